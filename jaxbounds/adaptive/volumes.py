"""The policy for a volume: the lowest level that is expected to meet the gap, within a budget."""

import numpy as np

from jaxbounds.memory import TooLargeError
from jaxbounds.methods.fitted import Fitted
from jaxbounds.methods.refinement import Policy, Search, Step
from jaxbounds.methods.voxels.problem import LEAST_MODULUS
from jaxbounds.physics.gap import INDEFINITE
from jaxbounds.physics.problems import CellProblem
from jaxbounds.physics.volume import Conductor

# On porous scans: the usual gap at level 0, and the gap of each level over that.
_FIRST_GAP = 0.1
_GAP_RATIOS = (1.0, 0.23, 0.07, 0.03, 0.015, 8e-3, 5e-3, 3e-3, 2e-3, 1e-3)
CHEAPEST = Fitted(0, tolerance=1e-2, max_iterations=10)


def levels(problem: CellProblem, search: Search) -> Policy:
    """The `Policy` that yields levels of `Fitted`, each with a tolerance for its expected gap."""
    medium, rtol, budget = problem.media[0], search.rtol, search.budget
    assert isinstance(medium, Conductor)
    if not medium.carries_waves:  # Nothing percolates, so there is no load to solve.
        yield Step(Fitted(0))
        return ""
    too_large: dict[int, str] = {}

    def planned(level: int, expected: float) -> Step | str:
        """The step for a level, or why the budget forbids it."""
        if too_large and level >= min(too_large):
            return too_large[min(too_large)]
        # Each iteration may leave a hundredth of the gap.
        method = Fitted(level, float(f"{np.clip(max(rtol, expected / 10) / 100, 2e-12, 1e-3):.0e}"))
        cost = method.discretize(problem).cost
        return budget.objection(Fitted(level), cost, on_device=True) or Step(
            method.limited((budget.left - cost.compiling - cost.fixed) / cost.step), method
        )

    def following(done: Fitted, gap: float) -> Step | str:
        """The step after the one that gave this gap, or why there is none."""
        # Where the iteration may be most of the gap, the same level is worth another try.
        again = gap < 20 * done.tolerance and done.tolerance > max(rtol / 50, 2e-12)
        if gap < 1e-9 and not again:
            return f"with {done} rounding decides the gap"
        level = done.level or 0
        higher = range(level + (not again), len(_GAP_RATIOS))
        expected = {k: 0.0 if again else gap * _GAP_RATIOS[k] / _GAP_RATIOS[level] for k in higher}
        wanted = next((k for k in higher if expected[k] <= rtol), len(_GAP_RATIOS) - 1)
        step: Step | str = f"{done} is the finest that it tries"
        for k in range(wanted, higher.start - 1, -1):
            if isinstance(step := planned(k, expected[k]), Step):
                break
        return step

    if isinstance(step := planned(0, _FIRST_GAP), str):
        step = Step(CHEAPEST, Fitted(0, CHEAPEST.tolerance))
    while isinstance(step, Step):
        try:
            last = yield step
        except TooLargeError as error:
            if search.best is None:
                raise
            too_large[step.method.level] = str(error)
        if search.gap <= rtol:
            return ""
        trivial = last.gap >= INDEFINITE
        if trivial and not np.isfinite(last.result.tensor.upper).all():
            return "a rigid body makes the upper bound infinite"
        if trivial and medium.survey.contrast > 1 / LEAST_MODULUS:
            return f"the lower bound takes moduli below {LEAST_MODULUS} of the largest as 0"
        step = following(last.method, last.gap)
    return step

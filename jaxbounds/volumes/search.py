"""`enclose` for a volume: the lowest level that is expected to meet the gap, within a budget."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbounds.geometry.voxels import Voxels
from jaxbounds.memory import size_failure
from jaxbounds.methods.base import Budget, Method
from jaxbounds.methods.fitted import Fitted
from jaxbounds.status import Status
from jaxbounds.volumes import planning
from jaxbounds.volumes.problem import FEEBLE
from jaxbounds.volumes.result import VolumeBounds

# The gap at each level as a part of that at level 0, on porous scans.
_FALL = (1.0, 0.23, 0.07, 0.03, 0.015, 8e-3, 5e-3, 3e-3, 2e-3, 1e-3)
_USUAL = 0.1


def widest_gap(result: VolumeBounds, cell: Voxels, known: planning.Survey) -> float:
    """Along the direction that was solved, or else the largest over those that percolate."""
    if not result.ok:
        return math.inf
    if result.direction is not None:
        return float(result.modulus().gap)
    lower, upper = np.asarray(result.tensor.lower), np.asarray(result.tensor.upper)
    if not np.isfinite(upper).all():
        return 2.0
    sizes, ways = np.linalg.eigh(known.open)
    ways = ways[:, sizes > 0.5] / np.asarray(cell.spacing)[:, None]
    lower, upper = (ways.T @ x @ ways for x in (lower, upper))
    ratio = np.linalg.eigvals(np.linalg.solve(upper, lower)).real.min().clip(0)
    return float(2 * (1 - ratio) / (1 + ratio))


def search(
    cell: Voxels,
    rtol: float,
    direction: Any,
    budget: Budget,
    solve: Callable[[Method, float, planning.Survey], VolumeBounds],
) -> tuple[VolumeBounds, float, str]:
    """The best result, its gap, and why it stopped if that is past `rtol`.

    `solve` takes a method, the best gap so far, and the cell's survey.
    """
    known = planning.survey(cell)
    loads = planning.loads_for(cell, known, direction)
    if not len(loads):
        return solve(Fitted(0), math.inf, known), 0.0, ""

    # Why a level proved too large when it ran.
    failed: dict[int, str] = {}

    def planned(level: int, expected: float) -> Fitted | str:
        # Each iteration may leave a hundredth of the gap.
        tolerance = float(f"{np.clip(max(rtol, expected / 10) / 100, 2e-12, 1e-3):.0e}")
        method = Fitted(level, tolerance)
        cost = planning.estimate(cell, known, method, loads)
        if failed and level >= min(failed):
            return failed[min(failed)]
        if cost.memory > (memory := budget.memory_for(compiled=True)):
            return f"Fitted({level}) would exceed max_memory = {memory:.3g} bytes"
        if cost.seconds > budget.left():
            return f"Fitted({level}) would exceed max_seconds = {budget.seconds:.3g}"
        return method.limited((budget.left() - cost.fixed) / cost.step)

    def following(done: Fitted, gap: float) -> Fitted | str:
        """The step after the one that gave this gap, or why there is none."""
        # Where the iteration may be most of the gap, the same level is worth another try.
        again = gap < 20 * done.tolerance and done.tolerance > max(rtol / 50, 2e-12)
        if gap < 1e-9 and not again:
            return f"with {done} rounding decides the gap"
        level = done.level or 0
        higher = range(level + (not again), len(_FALL))
        expected = {k: 0.0 if again else gap * _FALL[k] / _FALL[level] for k in higher}
        wanted = next((k for k in higher if expected[k] <= rtol), len(_FALL) - 1)
        step: Fitted | str = f"{done} is the finest that it tries"
        for k in range(wanted, higher.start - 1, -1):
            if isinstance(step := planned(k, expected[k]), Fitted):
                break
        return step

    first = planned(0, _USUAL)
    method = first if isinstance(first, Fitted) else Fitted(0, 1e-2, 10)
    best, least = None, math.inf
    while True:
        try:
            result, done = solve(method, least, known), method
        except Exception as error:
            level = method.level or 0
            if best is None or (reason := size_failure(Fitted(level), error)) is None:
                raise
            failed[level] = reason
        else:
            if result.status == Status.OK:  # Its limit on the steps was never reached.
                result = replace(result, method=Fitted(method.level, method.tolerance))
            gap = widest_gap(result, cell, known)
            if best is None or gap < least:
                best, least = result, gap
        if least <= rtol:
            return best, least, ""
        if gap >= 2 and not np.isfinite(result.tensor.upper).all():
            return best, least, "a rigid body makes the upper bound infinite"
        if gap >= 2 and known.contrast > 1 / FEEBLE:
            return best, least, f"the lower bound takes moduli below {FEEBLE} of the largest as 0"
        if isinstance(step := following(done, gap), str):
            return best, least, step
        method = step

"""Choose the next mesh and order from where the gap sits.

The meshes, and the highest order on each, depend on the cell and not on `rtol`. That only says how
far along them to go, so a smaller one never ends with a wider interval.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbounds.discretization import Cost
from jaxbounds.fem import costs
from jaxbounds.fem.solve import reference_solution, space_for
from jaxbounds.mesh.build import build, refined, within_limit
from jaxbounds.mesh.model import Mesh, Source
from jaxbounds.mesh.torus import MeshError, TooLarge
from jaxbounds.mesh.uncertainty import contact_uncertainty
from jaxbounds.methods.refinement import Attempt, Budget, Policy, Step
from jaxbounds.physics.laws import Law

# A typical gap at order 4; and the usual, the least and the greatest gain of each further order.
_GAP, _GAIN, _LEAST_GAIN, _MOST_GAIN = 1.5e-4, 8.5, 2.0, 40.0
# The order at which a mesh is first judged, and the one past which only cutting is tried.
_FIRST, _LAST = 6, 12
_STEPS, _SMALL = 80, 300
# The elements that are cut hold all but this part of the gap.
_SPARED = 0.05
# Elements are cut, and the order stays, if this part of them holds nearly all the gap.
_FEW = 0.12
# For each vertex: the mesher's seconds, and the bytes of the least solve.
_SECONDS, _BYTES = 6e-4, 2e4


def _orders(ratio: float, gain: float = _GAIN) -> int:
    """How many orders cut the gap by that ratio."""
    return math.ceil(math.log(ratio, gain))


def _marked(indicators: np.ndarray) -> np.ndarray:
    """The fewest elements without which the gap would be much smaller."""
    order = np.argsort(indicators)
    spared = np.cumsum(indicators[order]) <= indicators.sum() * _SPARED
    # Elements that are each other's image stay so.
    return indicators >= 0.999 * indicators[order[~spared]].min(initial=np.inf)


def _obstacle(mesh: Mesh, indicators: np.ndarray) -> str:
    """Where most of the gap sits, in words."""
    corners = [row for group in mesh.groups for row in group.corners.tolist()]
    worst = corners[int(indicators.argmax())]
    cusps = [vertex for vertex in worst if vertex in mesh.cusps]
    place = mesh.geometry.points[:, (cusps or worst)[0]]
    x, y = mesh.source.size * mesh.source.basis @ ((place + 0.5) % 1 - 0.5)
    return f"{'at the cusp where outlines touch, ' if cusps else ''}near ({x:.3g}, {y:.3g})"


@dataclass
class Refinement:
    """The policy that refines a mesh and its order for one cell, until the gap is within `rtol`.

    Attributes:
        laws: The cell's laws, the hardest first.
        method_of: Makes the method from a mesh and an order.
        mesh: The last mesh that was made, if any.
        solved: Whether any step has given a bound.
        settled: Whether no method can do much better than the last step.
        slowness: How many times its estimate the last long step took.
    """

    source: Source
    laws: list[Law]
    rtol: float
    budget: Budget
    method_of: Callable[[Mesh, int], Any]
    mesh: Mesh | None = None
    solved: bool = False
    settled: bool = False
    slowness: float = 1.0

    def _guard(self, vertices: int) -> None:
        within_limit(vertices)
        cost = Cost(0.0, vertices * _SECONDS, memory=vertices * _BYTES)
        if objection := self.budget.objection("a mesh", cost, on_device=False):
            raise TooLarge(objection)

    def _cost(self, mesh: Mesh, order: int) -> Cost:
        spaces = [space_for(mesh, order, law) for law in self.laws]
        return Cost(
            0.0,
            self.slowness * sum(map(costs.seconds, spaces)),
            memory=costs.host_memory(spaces[0]),
        )

    def _indicators(self, attempt: Attempt) -> np.ndarray:
        """Each element's part of the gap, [2, element]: by its fields, and by its allowance."""
        mesh, order = attempt.method.mesh, attempt.method.order
        fields = attempt.fields or [reference_solution(mesh, order, law) for law in self.laws]
        with np.errstate(all="ignore"):
            return np.sum([field.indicators for field in fields], axis=0)

    def _affordable(self, mesh: Mesh, order: int, least: int) -> Any:
        """The method of the highest order, from `order` down to `least`, that the budget allows."""
        what = f"Meshed at order {least} on {len(mesh)} elements"
        for lower in range(order, least - 1, -1):
            if not (objection := self.budget.objection(what, self._cost(mesh, lower), False)):
                return self.method_of(mesh, lower)
        raise TooLarge(objection)

    def last_resort(self) -> Any:
        """The cheapest method, whatever the budget."""
        return self.method_of(self.mesh or build(self.source), 1)

    def steps(self, cheapest: bool = True) -> Policy:
        """The policy. With `cheapest` it also tries orders below the first that meets `rtol`."""
        try:
            return (yield from self._steps(cheapest))
        except MeshError as error:
            return str(error)

    def _solve(self, method: Any) -> Generator[Step, Attempt, Attempt]:
        before = self.budget.spent
        attempt = yield Step(method)
        self.solved |= math.isfinite(attempt.gap)
        if self.budget.seconds < math.inf and (spent := self.budget.spent - before) > 1:
            expected = self._cost(method.mesh, method.order).seconds / self.slowness
            self.slowness = max(spent / expected, 1.0)
        return attempt

    def _climb(
        self, mesh: Mesh, low: int, guess: int, top: int, cheapest: bool
    ) -> Generator[Step, Attempt, Attempt]:
        """Solve orders from `low` to `top`, until one meets `rtol`, and return the last attempt.

        On a small mesh a further solve costs little, and the order that just suffices sweeps best.
        So there the orders below the guess are tried too, if the `cheapest` is wanted.
        """
        method = self._affordable(mesh, min(max(guess, low), top), low)
        top = min(top, method.order) if method.order < guess else top
        attempt = yield from self._solve(method)
        while self.rtol < attempt.gap < math.inf and method.order < top:
            low = min(method.order + max(_orders(attempt.gap / self.rtol, _MOST_GAIN), 1), top)
            try:
                method = self._affordable(mesh, low, method.order + 1)
            except TooLarge:
                break
            attempt = yield from self._solve(method)
        order, gap = method.order, attempt.gap
        while cheapest and gap * _LEAST_GAIN <= self.rtol and order > low and len(mesh) < _SMALL:
            order -= 1
            gap = (yield Step(self._affordable(mesh, order, order))).gap
        return attempt

    def _steps(self, cheapest: bool) -> Policy:
        self.mesh = mesh = build(self.source, self._guard)
        elastic = space_for(mesh, _FIRST, self.laws[0]).components == 2
        typical, few = (4 * _GAP, 2 * _FEW) if elastic else (_GAP, _FEW)
        typical = typical / 2.5 if len(mesh) < _SMALL else typical
        orders = 1, max(4 + _orders(typical / self.rtol), 2), _FIRST
        best, idle, last, fruitful = math.inf, 0, None, len(mesh)
        for _ in range(_STEPS):
            attempt = yield from self._climb(mesh, *orders, cheapest)
            method, gap = attempt.method, attempt.gap
            if gap <= self.rtol:
                return ""
            if not math.isfinite(gap):
                return f"rounding spoils {method}"
            errors, slack = self._indicators(attempt)
            # Along a rigid body one bound is infinite; the indicators are for the other direction.
            estimate, order = float(errors.sum() + slack.sum()), method.order
            idle, best = (0 if estimate < 0.8 * best else idle + 1), min(best, estimate)
            fruitful = fruitful if idle else len(mesh)
            self.settled = gap < 0.1 or estimate < 1e-3
            if gap >= 2 and estimate <= self.rtol:
                return f"with {method} one bound is trivial"
            if any(contact_uncertainty(mesh)) and estimate < gap / 4:
                return f"with {method} rounding decides whether two outlines meet"
            if not estimate > self.rtol / 4 or (idle and errors.sum() < 0.1 * slack.sum()):
                return f"with {method} rounding decides the gap"
            indicators = errors + slack * (slack.sum() < errors.sum())
            if idle > (3 if estimate < 1e-3 else 12) or len(mesh) > 2 * fruitful + 300:
                return f"with {method} finer elements no longer help, {_obstacle(mesh, indicators)}"

            marked = _marked(indicators)
            slow = last is not None and last[1] < estimate * 3.5 ** (order - last[0])
            cut = (marked.mean() <= few or slow) and idle < 2
            if cut or order >= _LAST:
                self.mesh = mesh = refined(mesh, marked, self._guard)
                orders, last = (1 if len(mesh) < _SMALL else order, order, order), None
            else:
                guess = order + _orders(gap / self.rtol)
                orders, last = (order + 1, guess, min(order + 2, _LAST)), (order, estimate)
        return f"{method} is the finest that it tries"

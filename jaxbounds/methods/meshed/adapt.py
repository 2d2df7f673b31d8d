"""Choose the next mesh and order from where the gap sits.

The meshes, and the highest order on each, depend on the cell and not on `rtol`. That only says how
far along them to go, so a smaller one never ends with a wider interval.
"""

import math
from collections.abc import Generator

import numpy as np

from jaxbounds.mesh.build import build, refined, within_limit
from jaxbounds.mesh.doubt import doubt_of
from jaxbounds.mesh.model import Mesh, Source
from jaxbounds.mesh.torus import MeshError, TooLarge
from jaxbounds.methods.base import Budget, Task
from jaxbounds.methods.meshed import costs, matrix_solution
from jaxbounds.methods.meshed.method import Meshed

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


def _marked(shares: np.ndarray) -> np.ndarray:
    """The fewest elements without which the gap would be much smaller."""
    order = np.argsort(shares)
    spared = np.cumsum(shares[order]) <= shares.sum() * _SPARED
    # Elements that are each other's image stay so.
    return shares >= 0.999 * shares[order[~spared]].min(initial=np.inf)


def _obstacle(mesh: Mesh, shares: np.ndarray) -> str:
    """Where most of the gap sits, in words."""
    corners = [row for group in mesh.groups for row in group.corners.tolist()]
    worst = corners[int(shares.argmax())]
    cusps = [vertex for vertex in worst if vertex in mesh.cusps]
    place = mesh.geometry.points[:, (cusps or worst)[0]]
    x, y = mesh.source.size * mesh.source.basis @ ((place + 0.5) % 1 - 0.5)
    return f"{'at the cusp where outlines touch, ' if cusps else ''}near ({x:.3g}, {y:.3g})"


class Refinement:
    """Meshes and orders for one cell, until its gap is within `rtol`.

    Attributes:
        mesh: The last mesh that was made, if any.
        solved: Whether any step has given a bound.
        settled: Whether no method can do much better than the last step.
        slowness: How many times its estimate the last long step took.
    """

    def __init__(self, source: Source, rtol: float, budget: Budget, task: Task = ()) -> None:
        self.source, self.rtol, self.budget, self.task = source, rtol, budget, task or (None,)
        self.mesh: Mesh | None = None
        self.solved, self.settled, self.slowness = False, False, 1.0

    def _guard(self, vertices: int) -> None:
        within_limit(vertices)
        if vertices * _BYTES > self.budget.memory:
            raise TooLarge(f"a mesh would exceed max_memory = {self.budget.memory:.3g} bytes")
        if vertices * _SECONDS > self.budget.left():
            raise TooLarge(f"a mesh would exceed max_seconds = {self.budget.seconds:.3g}")

    def _seconds(self, method: Meshed) -> float:
        return sum(costs.seconds(method.space_for(laws)) for laws in self.task)

    def shares(self, method: Meshed) -> tuple[np.ndarray, np.ndarray]:
        """Each element's part of the gap: through its trial fields, and through its allowance."""
        each = [matrix_solution.shares_at_home(method.space_for(laws), laws) for laws in self.task]
        errors, slack = np.sum(each, axis=0)
        return errors, slack

    def _affordable(self, mesh: Mesh, order: int, least: int) -> Meshed:
        for lower in range(order, least - 1, -1):
            method = Meshed(mesh, lower, rtol=self.rtol)
            if costs.host_memory(method.space_for(self.task[0])) > self.budget.memory:
                reason = f"max_memory = {self.budget.memory:.3g} bytes"
            elif self.slowness * self._seconds(method) > self.budget.left():
                reason = f"max_seconds = {self.budget.seconds:.3g}"
            else:
                return method
        raise TooLarge(f"Meshed at order {least} on {len(mesh)} elements would exceed {reason}")

    def last_resort(self) -> Meshed:
        """The cheapest method, whatever the budget."""
        return Meshed(self.mesh or build(self.source), 1, rtol=self.rtol)

    def steps(self) -> Generator[Meshed, float, str]:
        """Yield methods and take their gaps; return why it ends, if it does short of `rtol`."""
        try:
            return (yield from self._steps())
        except MeshError as error:
            return str(error)

    def _solve(self, method: Meshed) -> Generator[Meshed, float, float]:
        before = self.budget.left()
        gap = yield method
        self.solved |= math.isfinite(gap)
        if before < math.inf and (spent := before - self.budget.left()) > 1:
            self.slowness = max(spent / self._seconds(method), 1.0)
        return gap

    def _climb(
        self, mesh: Mesh, low: int, guess: int, top: int
    ) -> Generator[Meshed, float, tuple[Meshed, float]]:
        """Solve orders from `low` to `top`, until one meets `rtol`. Returns the last, and its gap.

        On a small mesh a further solve costs little, and the order that just suffices sweeps best.
        So there the orders below the guess are tried too.
        """
        method = self._affordable(mesh, min(max(guess, low), top), low)
        top = min(top, method.order) if method.order < guess else top
        gap = yield from self._solve(method)
        while self.rtol < gap < math.inf and method.order < top:
            low = min(method.order + max(_orders(gap / self.rtol, _MOST_GAIN), 1), top)
            try:
                method = self._affordable(mesh, low, method.order + 1)
            except TooLarge:
                break
            gap = yield from self._solve(method)
        order, lower = method.order, gap
        while lower * _LEAST_GAIN <= self.rtol and order > low and len(mesh) < _SMALL:
            order -= 1
            lower = yield self._affordable(mesh, order, order)
        return method, gap

    def _steps(self) -> Generator[Meshed, float, str]:
        self.mesh = mesh = build(self.source, self._guard)
        elastic = Meshed(mesh).space_for(self.task[0]).components == 2
        typical, few = (4 * _GAP, 2 * _FEW) if elastic else (_GAP, _FEW)
        typical = typical / 2.5 if len(mesh) < _SMALL else typical
        orders = 1, max(4 + _orders(typical / self.rtol), 2), _FIRST
        best, idle, last, fruitful = math.inf, 0, None, len(mesh)
        for _ in range(_STEPS):
            method, gap = yield from self._climb(mesh, *orders)
            if gap <= self.rtol:
                return ""
            if not math.isfinite(gap):
                return f"rounding spoils {method}"
            errors, slack = self.shares(method)
            # Along a rigid body one bound is infinite, and the shares tell of the other direction.
            own, order = float(errors.sum() + slack.sum()), method.order
            idle, best = (0 if own < 0.8 * best else idle + 1), min(best, own)
            fruitful = fruitful if idle else len(mesh)
            self.settled = gap < 0.1 or own < 1e-3
            if gap >= 2 and own <= self.rtol:
                return f"with {method} one bound is trivial"
            if any(doubt_of(mesh)) and own < gap / 4:
                return f"with {method} rounding decides whether two outlines meet"
            if not own > self.rtol / 4 or (idle and errors.sum() < 0.1 * slack.sum()):
                return f"with {method} rounding decides the gap"
            shares = errors + slack * (slack.sum() < errors.sum())
            if idle > (3 if own < 1e-3 else 12) or len(mesh) > 2 * fruitful + 300:
                return f"with {method} finer elements no longer help, {_obstacle(mesh, shares)}"

            marked = _marked(shares)
            slow = last is not None and last[1] < own * 3.5 ** (order - last[0])
            cut = (marked.mean() <= few or slow) and idle < 2
            if cut or order >= _LAST:
                self.mesh = mesh = refined(mesh, marked, self._guard)
                orders, last = (1 if len(mesh) < _SMALL else order, order, order), None
            else:
                guess = order + _orders(gap / self.rtol)
                orders, last = (order + 1, guess, min(order + 2, _LAST)), (order, own)
        return f"{method} is the finest that it tries"


def meshed_within(source: Source, rtol: float, budget: Budget, task: Task = ()) -> Meshed:
    """The first method whose gap is within `rtol`, or else the best that was found."""
    refinement, best, least = Refinement(source, rtol, budget, task), None, math.inf
    steps = refinement.steps()
    method = next(steps, None)
    while method is not None:
        gap = float(np.sum(refinement.shares(method)))
        if gap <= rtol:
            return method
        best, least = (method, gap) if gap < least else (best, least)
        try:
            method = steps.send(gap)
        except StopIteration:
            break
    return best or refinement.last_resort()


def meshed_for(source: Source, order: int, rtol: float | None, task: Task = ()) -> Meshed:
    """A new method: refined to `rtol` if there is one, and else of that order."""
    if rtol is None:
        return Meshed(build(source), order)
    return meshed_within(source, rtol, Budget.of_memory(), task)

"""`enclose`: pick a method, and refine it until the gap is small enough."""

import math
import time
import warnings
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Layout
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.geometry.voxels import Voxels
from jaxbounds.memory import device_memory, machine_memory, size_failure
from jaxbounds.methods.base import Budget, Method
from jaxbounds.methods.ladders import Ladder, Rivals, Rung, merged
from jaxbounds.methods.stages import Stages
from jaxbounds.phases import named_physics
from jaxbounds.physics.problems import posed
from jaxbounds.result import Bounds
from jaxbounds.solve import bounds, is_volume, require_cell
from jaxbounds.status import Status

# A step that is not expected to get below this gap leaves most of the time to the next ladder.
_PROMISING = 1e-2
# The share of the budget by which such a step, or a probe of a rival, must have ended.
_SHARE = 0.4


class GapWarning(UserWarning):
    """`enclose` or `sweep` stopped short of `rtol`. The bounds hold all the same."""


def widest_gap(result: Bounds, scale: float) -> float:
    """The largest relative gap over all directions, for one cell.

    Where pores block a direction the lower bound is 0, and a relative gap has no meaning. There
    the upper bound is compared with a thousandth of `scale`, the largest modulus.
    """
    lower, upper = np.asarray(result.tensor.lower), np.asarray(result.tensor.upper)
    if not result.ok:
        return math.inf
    if len(upper) == 6 and upper[2, 2] == np.inf and lower[2, 2] > 1e3 * scale:
        # A rigid rod makes C33 infinite in truth.
        lower, upper = (np.delete(np.delete(x, 2, 0), 2, 1) for x in (lower, upper))
    if not np.isfinite(upper).all():
        return 2.0
    strengths, directions = np.linalg.eigh(lower)
    if strengths[0] < -1e-12 * max(strengths[-1], scale):
        return 1.99
    blocked = directions[:, strengths <= 1e-14 * strengths[-1]]
    middle = (upper + lower) / 2 + 1e-3 * scale * blocked @ blocked.T
    return float(np.linalg.eigvals(np.linalg.solve(middle, upper - lower)).real.max())


def _excess(gap: float) -> float:
    """`upper / lower - 1`, which goes on growing where the gap levels off at 2."""
    return max(gap, 1e-16) / max(1 - gap / 2, 1e-3)


def _expected(ladder: Ladder, gaps: dict[int, float], index: int) -> float:
    """A rung's gap: the typical one, put right by the two nearest that have been measured."""
    typical = [math.log(rung.gap) for rung in ladder.rungs]
    nearest = sorted(gaps, key=lambda known: abs(known - index))[:2]
    if not nearest:
        return ladder.rungs[index].gap
    measured, pace = [math.log(_excess(gaps[k])) for k in nearest], 1.0
    if len(nearest) == 2:
        pace = (measured[0] - measured[1]) / (typical[nearest[0]] - typical[nearest[1]])
    return math.exp(measured[0] + min(max(pace, 0.3), 3.0) * (typical[index] - typical[nearest[0]]))


def _dead_end(names: list[str], gaps: dict[int, float]) -> str | None:
    """Why no higher rung can help, if none can."""
    *_, before, last = [-1, -1, *sorted(gaps)]
    if last < 0:
        return None
    if gaps[last] == 2:
        return f"with {names[last]} one bound is trivial"
    if gaps[last] > 2 or 0.9 * gaps.get(before, math.inf) < gaps[last] < 1e-7:
        return f"with {names[last]} rounding decides the gap"
    return f"{names[last]} is the finest that it tries" if last == len(names) - 1 else None


@dataclass
class _Search:
    """The budget of one call, and the best that it has found.

    Attributes:
        overhead: What each step spends on the cell itself, before its method begins.
        scale: The largest finite modulus.
        slowness: How many times its estimate the last long step took.
        measured: The gap of each method that has run, by its name.
        too_large: The least estimate of memory at which a step has failed for its size, and why;
            for compiled kernels (True) and for the host (False).
    """

    cell: Cell | Pixels
    rtol: float
    budget: Budget
    report: Callable[[Method, float], None] | None
    solver: Callable[[Any, Method], Bounds]
    scale: float
    overhead: float = 0.0
    best: Bounds | None = None
    gap: float = math.inf
    slowness: float = 1.0
    reasons: list[str] = field(default_factory=list)
    measured: dict[str, float] = field(default_factory=dict)
    too_large: dict[bool, tuple[float, str]] = field(default_factory=dict)

    def plan(self, layout: Layout, rung: Rung, share: float = 1.0) -> Method | str:
        """The method, made to end within that share of the budget; or why it cannot."""
        method, cost, budget = rung.method, rung.method.cost(layout), self.budget
        needed, compiled = method.memory(layout), method.compiles(layout)
        if compiled in self.too_large and needed >= self.too_large[compiled][0]:
            return self.too_large[compiled][1]
        if needed > (memory := budget.memory_for(compiled)):
            return f"{method} would exceed max_memory = {memory:.3g} bytes"
        spared = (1 - share) * budget.seconds if budget.seconds < math.inf else 0.0
        left = (budget.left() - spared - self.overhead - cost.compiling) / self.slowness
        if left < rung.seconds(layout):
            return f"{method} would exceed max_seconds = {budget.seconds:.3g}"
        return method.limited((left - cost.fixed) / cost.step) if cost.step else method

    def solve(self, method: Method, named: Method | None = None) -> float:
        """Keep the result if it meets `rtol` or is the best, and return its gap."""
        if self.report is not None:
            self.report(method, self.gap)
        result = jax.block_until_ready(self.solver(self.cell, method))
        if named is not None and method is not named and result.status == Status.OK:
            result = replace(result, method=named)  # Its limit was never reached.
        gap = widest_gap(result, self.scale)
        if self.best is None or gap <= max(self.gap, self.rtol):
            self.best, self.gap = result, gap
        return gap

    def run(self, layout: Layout, method: Method, unlimited: Method) -> float | None:
        """`solve` for a rung, which also shows how good the estimates of time are.

        If the rung proves too large there is no gap, and `plan` refuses its like from then on.
        """
        before, cost = time.monotonic(), method.cost(layout)
        try:
            gap = self.measured[repr(unlimited)] = self.solve(method, unlimited)
        except Exception as error:
            if (reason := size_failure(unlimited, error)) is None:
                raise
            self.too_large[method.compiles(layout)] = unlimited.memory(layout), reason
            return None
        if cost.fixed > cost.compiling and not cost.step:
            spent = time.monotonic() - before - self.overhead
            self.slowness = max(spent / (cost.fixed + cost.compiling), 1.0)
        return gap

    def follow(self, steps: Generator[Method, float, str]) -> None:
        """Run the steps of a trial space that chooses each from the last."""
        method: Method | str = "meshing"
        try:
            method = next(steps)
            while True:
                method = steps.send(self.solve(method))
        except StopIteration as end:
            self.reasons.append(end.value)
        except Exception as error:
            if (reason := size_failure(method, error)) is None:
                raise
            self.reasons.append(reason)

    def weigh(self, layout: Layout, rivals: list[Ladder]) -> Ladder:
        """Try one rung of each rival, and join them into one ladder by what that shows."""
        if len(rivals) == 1:
            return rivals[0]
        factor, weighed = 1.0, []
        for ladder in rivals:
            rung = ladder.rungs[ladder.probe]
            method = self.plan(layout, rung, _SHARE)
            if isinstance(method, Method) and self.gap > self.rtol:
                gap = self.run(layout, method, rung.method)
                factor = factor if gap is None else _excess(gap) / rung.gap
            weighed.append(ladder.scaled(factor))
        return merged(weighed, layout)

    def climb(self, layout: Layout, ladder: Ladder, last: bool) -> None:
        """Find the lowest rung that meets `rtol`, or else get as high as the budget allows."""
        names, count = [repr(rung.method) for rung in ladder.rungs], len(ladder.rungs)
        while True:
            gaps = {k: self.measured[name] for k, name in enumerate(names) if name in self.measured}
            enough = min((k for k, gap in gaps.items() if gap <= self.rtol), default=count)
            short = max((k for k in gaps if k < enough), default=-1)
            if self.gap <= self.rtol:
                if short + 1 == enough or self.gap * ladder.gain > self.rtol:
                    return
            elif reason := _dead_end(names, gaps):
                self.reasons.append(reason)
                return
            expected = {k: _expected(ladder, gaps, k) for k in range(short + 1, enough)}
            wanted = next((k for k, gap in expected.items() if gap <= self.rtol), enough - 1)
            for index in range(wanted, short, -1):
                if expected[index] > 1 and not last:
                    return
                whole = last or expected[index] < _PROMISING
                method = self.plan(layout, ladder.rungs[index], 1.0 if whole else _SHARE)
                if isinstance(method, Method):
                    break
            else:
                self.reasons.append(str(method))
                return
            self.run(layout, method, ladder.rungs[index].method)


def _budget(name: str, value: Any, holds: Callable[[Any], Any], wanted: str) -> float:
    """A budget, which may be infinite."""
    return float(checks.require(name, checks.real(name, value, ()), holds, wanted))


def _budget_of(max_seconds: float, max_memory: float | None, moduli: Any = None) -> Budget:
    """The devices that count are those of the `moduli`, if these are sharded."""
    started = time.monotonic()
    seconds = _budget("max_seconds", max_seconds, lambda x: x >= 0, "zero or positive")
    host, device = machine_memory(), device_memory(moduli)
    if max_memory is None:
        host, device = host / 2, device / 2
    else:
        memory = _budget("max_memory", max_memory, lambda x: x > 0, "positive")
        host, device = min(memory, host), min(memory, device)
    return Budget(seconds, host, lambda: seconds - (time.monotonic() - started), device)


def _search_plane(search: _Search, physics: str) -> tuple[Bounds, float, str]:
    """The best result, its gap, and why no stage did better."""
    before = time.monotonic()
    stages = Stages(search.cell, search.rtol, search.budget, posed(search.cell, physics))
    for stage in stages:
        if not isinstance(stage, Rivals):
            search.follow(stage.steps())
        elif search.gap > stage.floor:
            search.overhead = max(search.overhead, time.monotonic() - before)
            search.climb(stage.layout, search.weigh(stage.layout, stage.ladders), stage.last)
        if search.gap <= search.rtol:
            break
        before = time.monotonic()
    if search.best is None:
        search.solve(stages.last_resort())
    assert search.best is not None
    return search.best, search.gap, "; ".join(search.reasons)


def enclose(
    cell: Cell | Pixels | Voxels,
    rtol: float = 1e-6,
    max_seconds: float | None = None,
    max_memory: float | None = None,
    report: Callable[[Method, float], None] | None = None,
    solver: Callable[..., Bounds] = bounds,
    *,
    physics: str = "scalar",
    direction: Any = None,
) -> Bounds:
    """Bounds whose gap is within `rtol` in every direction, by the cheapest method that does it.

    This runs on the host. For `jit`, `vmap` or `grad`, pass the result's `method` to `bounds`.
    If it has to stop short, it returns the best valid bounds and gives a `GapWarning`.

    Args:
        cell: A `Cell`, `Pixels` or `Voxels` with concrete values.
        rtol: The relative gap wanted on the modulus. That on the speed is half of it.
        max_seconds: No step is begun that is expected to end later. If that leaves none, the
            cheapest of all is taken. By default 40, and one more for every 2,500 pixels; or
            120, and one more for every 10,000 voxels.
        max_memory: In bytes; by default half of the devices' for a compiled kernel, and half of
            the host's for work there. A step that runs out all the same is dropped.
        report: Called before each step with its method and the best gap so far.
        solver: Called in place of `bounds` for each step.
        physics: As for `bounds`. The gap is then the widest over all strains.
        direction: As for `bounds`. The gap is then that along it.
    """
    volume = is_volume(cell, physics, direction)
    if not checks.is_concrete(cell if volume else require_cell(cell)):
        raise TypeError(
            "enclose cannot be traced. Under jit, vmap or grad use bounds(cell, method)."
        )
    rtol, physics = float(checks.positive("rtol", rtol, ())), named_physics(physics)
    best: Bounds
    if isinstance(cell, Voxels):
        from jaxbounds.volumes import search, solve

        def step(method: Method, gap: float, known: Any) -> Any:
            if report is not None:
                report(method, gap)
            own = partial(solve.volume_bounds, known=known) if solver is bounds else solver
            return own(cell, method, direction=direction)

        seconds = 120 + cell.mu.size / 10_000 if max_seconds is None else max_seconds
        budget = _budget_of(seconds, max_memory, cell.mu)
        best, gap, why = search.search(cell, rtol, direction, budget, step)
    else:
        mu = np.asarray(cell.levels())
        budget = _budget_of(40 + mu.size / 2500 if max_seconds is None else max_seconds, max_memory)
        solver = solver if physics == "scalar" else partial(solver, physics=physics)
        scale = float(np.max(mu, where=np.isfinite(mu), initial=0)) or 1.0
        best, gap, why = _search_plane(_Search(cell, rtol, budget, report, solver, scale), physics)
    if gap > rtol:
        warnings.warn(
            f"enclose stopped at a gap of {gap:.2g}, short of rtol = {rtol:.2g}: {why}. The bounds "
            "hold.",
            GapWarning,
            stacklevel=2,
        )
    return best

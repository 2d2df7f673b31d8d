"""`enclose`: pick a method, and refine it until the gap is small enough."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Layout
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.methods import fitted
from jaxbounds.methods.base import Method
from jaxbounds.methods.fitted import Fitted
from jaxbounds.methods.mm import MM
from jaxbounds.methods.pwe import PWE
from jaxbounds.result import Bounds
from jaxbounds.solve import bounds, require_cell

# About what compiling one more method takes.
_COMPILE_SECONDS = 3.0
_ORDERS = (4, 8, 16, 32, 64, 128, 256, 512)


class GapWarning(UserWarning):
    """`enclose` stopped short of `rtol`. The bounds that it returned hold all the same."""


def widest_gap(result: Bounds, scale: float) -> float:
    """The largest relative gap over all directions, for one cell.

    Where pores block a direction the lower bound is 0, and a relative gap has no meaning. There
    the upper bound is compared with a thousandth of `scale`, the largest modulus.
    """
    lower, upper = np.asarray(result.tensor.lower), np.asarray(result.tensor.upper)
    if not result.ok:
        return math.inf
    if not np.isfinite(upper).all():
        return 2.0
    strengths, directions = np.linalg.eigh(lower)
    blocked = directions[:, strengths <= 1e-14 * strengths[1]]
    middle = (upper + lower) / 2 + 1e-3 * scale * blocked @ blocked.T
    return float(np.linalg.eigvals(np.linalg.solve(middle, upper - lower)).real.max())


@dataclass
class _Search:
    """The budget of one call, and the best that it has found."""

    cell: Cell | Pixels
    layout: Layout
    rtol: float
    max_seconds: float
    max_memory: float
    report: Callable[[Method, float], None] | None
    solver: Callable[[Any, Method], Bounds]
    started: float = field(default_factory=time.monotonic)
    best: Bounds | None = None
    gap: float = math.inf
    slowness: float = 1.0
    reasons: list[str] = field(default_factory=list)

    def obstacle(self, method: Method) -> str | None:
        """Why the method is out of reach, if it is."""
        if method.memory(self.layout) > self.max_memory:
            return f"{method} would exceed max_memory = {self.max_memory:.3g} bytes"
        needed = self.slowness * method.seconds(self.layout) + _COMPILE_SECONDS
        if time.monotonic() - self.started + needed > self.max_seconds:
            return f"{method} would exceed max_seconds = {self.max_seconds:.3g}"
        return None

    def run(self, method: Method) -> float:
        """Solve, keep the result if it is the best, and return its gap."""
        if self.report is not None:
            self.report(method, self.gap)
        before = time.monotonic()
        result = jax.block_until_ready(self.solver(self.cell, method))
        expected = method.seconds(self.layout)
        if expected > 1:
            spent = time.monotonic() - before - _COMPILE_SECONDS
            self.slowness = max(spent / expected, 0.3)
        mu = np.asarray(self.cell.phases()[0])
        gap = widest_gap(result, float(np.max(mu, where=np.isfinite(mu), initial=0)) or 1.0)
        if self.best is None or gap < self.gap:
            self.best, self.gap = result, gap
        return gap

    def climb(self, rungs: list[Method], first: int, gain: float) -> None:
        """Go up a ladder of methods, each of which cuts the gap by about `gain`."""
        done, wanted, last = -1, first, math.inf
        while self.gap > self.rtol:
            if done == len(rungs) - 1:
                self.reasons.append(f"{rungs[-1]} is the finest that it tries")
                return
            wanted = min(wanted, len(rungs) - 1)
            fitting = [k for k in range(done + 1, wanted + 1) if not self.obstacle(rungs[k])]
            if not fitting and self.best is not None:
                self.reasons.append(str(self.obstacle(rungs[done + 1])))
                return
            done = fitting[-1] if fitting else 0
            gap = self.run(rungs[done])
            if gap >= 2 or 0.9 * last < gap < 1e-7:
                cause = "one bound is trivial" if gap == 2 else "rounding decides the gap"
                self.reasons.append(f"with {rungs[done]} {cause}")
                return
            last, wanted = gap, done + max(1, math.ceil(math.log(max(gap / self.rtol, 1), gain)))


def enclose(
    cell: Cell | Pixels,
    rtol: float = 1e-6,
    max_seconds: float | None = None,
    max_memory: float | None = None,
    report: Callable[[Method, float], None] | None = None,
    solver: Callable[[Any, Method], Bounds] = bounds,
) -> Bounds:
    """Bounds whose gap is within `rtol` in every direction, by the best method for the cell.

    This runs on the host. For `jit`, `vmap` or `grad`, pass the result's `method` to `bounds`.
    If it has to stop short, it returns the best valid bounds and gives a `GapWarning`.

    Args:
        cell: A `Cell` or `Pixels` with concrete values.
        rtol: The relative gap wanted on the modulus. That on the speed is half of it.
        max_seconds: No step is begun that is expected to end later, but one is always taken. By
            default 40, and one more for every 2,500 pixels.
        max_memory: In bytes; by default half of the machine's.
        report: Called before each step with its method and the best gap so far.
        solver: Called in place of `bounds` for each step.
    """
    if not checks.is_concrete(require_cell(cell)):
        raise TypeError(
            "enclose cannot be traced. Under jit, vmap or grad use bounds(cell, method)."
        )
    layout, mu = cell.layout(), cell.phases()[0]
    seconds = 40 + mu.size / 2500 if max_seconds is None else max_seconds
    memory = checks.machine_memory() / 2 if max_memory is None else max_memory
    search = _Search(
        cell,
        layout,
        float(checks.positive("rtol", rtol, ())),
        float(
            checks.require(
                "max_seconds",
                checks.real("max_seconds", seconds, ()),
                lambda x: x >= 0,
                "zero or positive",
            )
        ),
        min(float(checks.positive("max_memory", memory, ())), checks.machine_memory()),
        report,
        solver,
    )
    digits, covered, pixels = -math.log10(rtol), fitted.covers(layout), fitted.is_pixels(layout)
    if covered and pixels:
        # The iteration need only stop well inside the gap that is asked for.
        rungs: list[Method] = [Fitted(level, min(rtol / 20, 1e-4)) for level in fitted.LEVELS]
        search.climb(rungs, int(np.searchsorted([1.2, 2.2, 3.6], digits)), 10)
    elif covered:
        search.climb(
            [Fitted(level) for level in fitted.LEVELS], max(2, math.ceil(digits / 1.3)), 60
        )
    # Harmonics gain nothing on a gap that is already far below 1/N.
    if search.gap > max(rtol, 1e-3 * covered) and not (covered and pixels):
        harmonic: Any = PWE if pixels else MM
        search.climb([harmonic(order) for order in _ORDERS], 1, 2)
    assert search.best is not None
    if search.gap > rtol:
        warnings.warn(
            f"enclose stopped at a gap of {search.gap:.2g}, short of rtol = {rtol:.2g}: "
            f"{'; '.join(search.reasons)}. The bounds hold.",
            GapWarning,
            stacklevel=2,
        )
    return search.best

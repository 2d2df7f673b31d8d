"""Ladders of methods from coarse to fine, and the policy that climbs them within a budget."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxbounds.discretization import Cost, Discretization, Execution
from jaxbounds.memory import TooLargeError
from jaxbounds.methods.refinement import Attempt, Policy, Search, Step

# A step that is not expected to get below this gap leaves most of the time to the next ladder.
_PROMISING = 1e-2
# The share of the budget by which such a step, or a probe of a rival, must have ended.
_SHARE = 0.4


class Rung(NamedTuple):
    """A discretization, its gap on a typical cell, and the steps that it needs if it iterates."""

    space: Discretization
    gap: float
    steps: float = 0.0

    @property
    def seconds(self) -> float:
        """How long it takes, compiling apart."""
        return self.space.cost._replace(steps=self.steps).seconds


class Ladder(NamedTuple):
    """Rungs whose cost rises as their gap falls.

    Attributes:
        rungs: From coarse to fine.
        gain: No rung cuts the gap by less than this, so the one below need not always be tried.
        probe: Among rival ladders, the rung that shows how this one does on the cell.
    """

    rungs: list[Rung]
    gain: float = 1.0
    probe: int = 0

    def scaled(self, factor: float) -> "Ladder":
        """The ladder with gaps that many times as wide."""
        return self._replace(rungs=[rung._replace(gap=factor * rung.gap) for rung in self.rungs])


def _merged(rivals: list[Ladder]) -> Ladder:
    """One ladder, without the rungs for which another is both finer and cheaper."""
    rungs, kept = [rung for ladder in rivals for rung in ladder.rungs], list[Rung]()
    for rung in sorted(rungs, key=lambda rung: (rung.gap, rung.seconds)):
        if not kept or (rung.gap > kept[0].gap and rung.seconds < kept[0].seconds):
            kept.insert(0, rung)
    return rivals[0]._replace(rungs=kept)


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
class Climber:
    """Climbs ladders for one search, and learns from each step how good the estimates are.

    Attributes:
        overhead: The seconds that each step spends on the cell itself, before its method begins.
        slowness: How many times its estimate the last long step took.
        measured: The gap of each method that has run, by its name.
        too_large: The least estimate of memory at which a step has failed for its size, and why;
            for JAX's devices (True) and for the host (False).
    """

    search: Search
    overhead: float = 0.0
    slowness: float = 1.0
    measured: dict[str, float] = field(default_factory=dict)
    too_large: dict[bool, tuple[float, str]] = field(default_factory=dict)

    def _plan(self, rung: Rung, share: float) -> Step | str:
        """The rung's method, made to end within that share of the budget; or why it cannot."""
        method, cost, budget = rung.space.method, rung.space.cost, self.search.budget
        on_device = rung.space.execution is not Execution.HOST
        if on_device in self.too_large and cost.memory >= self.too_large[on_device][0]:
            return self.too_large[on_device][1]
        spared = (1 - share) * budget.seconds if budget.seconds < math.inf else 0.0
        before = spared + self.overhead + cost.compiling
        whole = Cost(before, self.slowness * rung.seconds, memory=cost.memory)
        if objection := budget.objection(method, whole, on_device):
            return objection
        left = (budget.left - before) / self.slowness - cost.fixed
        return Step(method.limited(left / cost.step), method) if cost.step else Step(method)

    def _run(self, rung: Rung, step: Step) -> Generator[Step, Attempt, float | None]:
        """The rung's gap. If it proves too large there is none, and its like are then refused."""
        space, cost, before = rung.space, rung.space.cost, self.search.budget.spent
        try:
            gap = self.measured[repr(space.method)] = (yield step).gap
        except TooLargeError as error:
            self.too_large[space.execution is not Execution.HOST] = cost.memory, str(error)
            return None
        if cost.fixed > cost.compiling and not cost.step:
            spent = self.search.budget.spent - before - self.overhead
            self.slowness = max(spent / (cost.fixed + cost.compiling), 1.0)
        return gap

    def _weigh(self, rivals: list[Ladder]) -> Generator[Step, Attempt, Ladder]:
        """Try one rung of each rival, and join them into one ladder by what that shows."""
        factor, weighed = 1.0, []
        for ladder in rivals:
            step = self._plan(rung := ladder.rungs[ladder.probe], _SHARE)
            if isinstance(step, Step) and self.search.gap > self.search.rtol:
                gap = yield from self._run(rung, step)
                factor = factor if gap is None else _excess(gap) / rung.gap
            weighed.append(ladder.scaled(factor))
        return _merged(weighed)

    def climb(self, rivals: list[Ladder], last: bool) -> Policy:
        """Find the lowest rung that meets `rtol`, or else get as high as the budget allows.

        Args:
            rivals: Ladders for one cell, of which the better rungs are taken.
            last: Whether they may take all the time that is left.
        """
        ladder = rivals[0] if len(rivals) == 1 else (yield from self._weigh(rivals))
        names, search = [repr(rung.space.method) for rung in ladder.rungs], self.search
        while True:
            gaps = {k: self.measured[name] for k, name in enumerate(names) if name in self.measured}
            enough = min((k for k, gap in gaps.items() if gap <= search.rtol), default=len(names))
            short = max((k for k in gaps if k < enough), default=-1)
            if search.gap <= search.rtol:
                if short + 1 == enough or search.gap * ladder.gain > search.rtol:
                    return ""
            elif reason := _dead_end(names, gaps):
                return reason
            expected = {k: _expected(ladder, gaps, k) for k in range(short + 1, enough)}
            wanted = next((k for k, gap in expected.items() if gap <= search.rtol), enough - 1)
            for index in range(wanted, short, -1):
                if expected[index] > 1 and not last:
                    return ""
                whole = last or expected[index] < _PROMISING
                if isinstance(
                    step := self._plan(ladder.rungs[index], 1.0 if whole else _SHARE), Step
                ):
                    break
            else:
                return str(step)
            yield from self._run(ladder.rungs[index], step)

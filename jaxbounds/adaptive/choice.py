"""The one choice of method: which ones suit a cell, for `enclose`, for a sweep and for a design."""

import abc
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from jaxbounds.adaptive.backed import LEVELS as BACKED_LEVELS
from jaxbounds.adaptive.backed import Backed
from jaxbounds.adaptive.ladders import Climber, Ladder, Rung
from jaxbounds.geometry.arrange import NeedsMesh
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Layout
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.methods.base import Method
from jaxbounds.methods.fitted import Fitted
from jaxbounds.methods.levels import LEVELS, LevelSpace
from jaxbounds.methods.mm import MM
from jaxbounds.methods.named import DEFAULT_ORDER, new_mesh
from jaxbounds.methods.pwe import PWE
from jaxbounds.methods.refinement import Budget, Policy, Search
from jaxbounds.physics.problems import CellProblem
from jaxbounds.solve import solve_by

if TYPE_CHECKING:
    from jaxbounds.methods.meshed.adapt import Refinement

# Asks a question of a family's cell problem, as it is when the family's parameters are traced.
Inspect = Callable[[Callable[[CellProblem], Any]], Any]

# `Fitted` never beats a mesh on more curves than this, so such a cell need not be laid out to ask.
_FEW = 40
# A mesh is no rival on a picture of more pixels than the first, if `Fitted` takes it. It comes
# first on one of as few as the second, if the laws are matrices.
_LARGE, _TINY = 32**2, 8**2
# Past these seconds a case, a mesh is a cheaper way to a gap than a higher level.
_MESH_SECONDS = 0.05
_HARMONICS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
# A sweep's first cell must have a gap this many times below `rtol`, so that others are served.
_RESERVE = 5


@dataclass
class Candidates(abc.ABC):
    """The methods that may bring one concrete cell within `rtol`."""

    problem: CellProblem
    rtol: float
    budget: Budget

    @abc.abstractmethod
    def policies(self, search: Search) -> Iterator[Policy]:
        """What `enclose` tries. Each is asked for only if those before have not met `rtol`."""

    @abc.abstractmethod
    def last_resort(self) -> Method:
        """The cheapest method of all, for a budget that allows no step."""

    @abc.abstractmethod
    def for_family(self) -> Method:
        """One method for traced cells like this one."""

    @abc.abstractmethod
    def for_design(self, inspect: Inspect) -> list[Method]:
        """The methods with which a design that starts at this cell descends, coarse to fine."""

    def for_sweep(self, begun: str | None = None) -> Method:
        """The default of a sweep, whose store may have been `begun` with a method of that name."""
        return self.for_family()


class VolumeCandidates(Candidates):
    """The levels of `Fitted`, which is the one method for `Voxels`."""

    def policies(self, search: Search) -> Iterator[Policy]:
        from jaxbounds.adaptive.volumes import levels

        yield levels(self.problem, search)

    def last_resort(self) -> Method:
        from jaxbounds.adaptive.volumes import CHEAPEST

        return CHEAPEST

    def for_family(self) -> Method:
        return Fitted().discretize(self.problem).method

    def for_design(self, inspect: Inspect) -> list[Method]:
        return [self.for_family()]


class PlaneCandidates(Candidates):
    """`Fitted` where it beats a mesh; else a sparse solve on pixels, a mesh, and the harmonics."""

    @cached_property
    def _contrast(self) -> float:
        return self.problem.media[0].contrast

    @cached_property
    def _pixels(self) -> int:
        """How many the cell has; 0 if it is made of shapes."""
        return math.prod(self.problem.cell.shape) if isinstance(self.problem.cell, Pixels) else 0

    @cached_property
    def _layout(self) -> Layout | None:
        """The cell's layout, unless only a mesh can take it."""
        try:
            return self.problem.cell.layout()
        except NeedsMesh:
            return None

    @cached_property
    def _fitted(self) -> LevelSpace | None:
        """The space of `Fitted` that covers the cell, at its default level."""
        return None if self._layout is None else Fitted().space_on(self._layout, self.problem.kind)

    @cached_property
    def _leading(self) -> LevelSpace | None:
        """The space of `Fitted`, if it beats a mesh."""
        cell = self.problem.cell
        if isinstance(cell, Cell) and len(cell.outlines()[1].center) > _FEW:
            return None
        return self._fitted if self._fitted and self._fitted.beats_a_mesh(self._contrast) else None

    @property
    def _needs_factors(self) -> bool:
        """Whether it is a picture on which `Fitted` would iterate too long, or has no bound."""
        return self._pixels > _TINY and self.problem.kind.is_matrix and not self._leading

    @cached_property
    def _refinement(self) -> "Refinement | None":
        """The steps of `Meshed`, unless the cell is past its limits and another method takes it."""
        from jaxbounds.mesh.source import source_of
        from jaxbounds.methods.meshed.adapt import Refinement
        from jaxbounds.methods.meshed.method import Meshed

        try:
            source, meshed = source_of(self.problem.cell), partial(Meshed, rtol=self.rtol)
        except ValueError:
            if self._layout is None:
                raise
            return None
        return Refinement(source, self.problem.laws(), self.rtol, self.budget, meshed)

    def _levels(self, space: LevelSpace) -> Ladder:
        gaps = space.typical_gaps(self._contrast)
        if not space.is_picture:
            rungs = [Rung(replace(space, method=Fitted(k)), gaps[k]) for k in LEVELS]
            dear = space.beats_a_mesh(self._contrast)
            return Ladder(
                rungs[:2] + [r for r in rungs[2:] if not dear or r.seconds < _MESH_SECONDS]
            )
        # An iteration ends about ten times closer than its tolerance. If the level that should do
        # has not done, the iteration may be to blame.
        enough, steps = sum(gap > self.rtol for gap in gaps), min(10 + 2 * self._contrast**0.5, 100)
        methods = [Fitted(k, min(self.rtol / (2 if k <= enough else 20), 1e-3)) for k in LEVELS]
        return Ladder(
            [Rung(replace(space, method=methods[k]), gaps[k], steps if k else 8) for k in LEVELS],
            gain=8,
        )

    def _factorized(self, layout: Layout) -> Ladder:
        from jaxbounds.methods.factorized import LEVELS, Factorized

        spaces = [Factorized(k).on(layout, self.problem.kind) for k in range(len(LEVELS))]
        return Ladder(
            [Rung(space, level.gap) for space, level in zip(spaces, LEVELS, strict=True)], gain=10
        )

    def _harmonics(self, layout: Layout) -> list[Ladder]:
        """PWE, which is quick to try, and MM, whose lead at one N depends much on the cell."""
        lead, steps = 3.0 if layout.symmetry.isotropic else 1.5, min(14 * self._contrast**0.5, 3000)
        kind = self.problem.kind
        rivals = [[Rung(PWE(n).on(layout, kind), lead / n, steps) for n in _HARMONICS]]
        if not kind.is_matrix:
            rivals.append([Rung(MM(n).on(layout, kind), 1 / n) for n in _HARMONICS])
        return [Ladder(rungs, 1.1, _HARMONICS.index(8)) for rungs in rivals]

    def policies(self, search: Search) -> Iterator[Policy]:
        climber, before = Climber(search), self.budget.spent
        picture = self._pixels > _LARGE and self._fitted is not None
        # Holes and rigid phases leave plane waves and `Fitted` with one trivial bound.
        one_sided = self.problem.kind.is_matrix and self._contrast == math.inf

        def climb(rivals: list[Ladder], last: bool) -> Iterator[Policy]:
            nonlocal before
            climber.overhead = max(climber.overhead, self.budget.spent - before)
            yield climber.climb(rivals, last)
            before = self.budget.spent

        if self._leading:
            yield from climb([self._levels(self._leading)], picture)
        if self._needs_factors and self._layout is not None:
            yield from climb([self._factorized(self._layout)], picture)
        if not picture and self._refinement:
            yield self._refinement.steps()
            if self._refinement.settled or (one_sided and self._refinement.solved):
                return
            before = self.budget.spent
        if self._fitted and not self._leading and not one_sided:
            yield from climb([self._levels(self._fitted)], False)
        # Harmonics gain nothing on a gap that is already far below 1/N.
        if self._layout is not None and search.gap > (0.5 if picture else 1e-3):
            yield from climb(self._harmonics(self._layout), True)

    def last_resort(self) -> Method:
        """The two means, or linear elements where shapes overlap."""
        return (
            self._refinement.last_resort() if self._layout is None and self._refinement else PWE(0)
        )

    def for_family(self) -> Method:
        if self._leading and self._leading.serves_families:
            return self._leading.method
        if self._needs_factors and self._layout is not None:
            return self._factorized(self._layout).rungs[0].space.method
        return (
            MM(DEFAULT_ORDER) if self._pixels > _LARGE else new_mesh(self.problem, None, self.rtol)
        )

    def for_design(self, inspect: Inspect) -> list[Method]:
        def levels(traced: CellProblem) -> list[Method]:
            if (space := Fitted().space_on(traced.cell.layout(), traced.kind)) is None:
                return []
            first, *finer = (
                replace(space, method=Fitted(k)) for k in LEVELS[1 if space.is_picture else 3 :]
            )
            return [first.method, *(space.method for space in finer if space.cost.seconds < 1)]

        if self._leading and self._leading.serves_families:
            return inspect(levels) or new_meshes(self.rtol)
        if self._needs_factors and self._layout is not None:
            return [rung.space.method for rung in self._factorized(self._layout).rungs[:2]]
        return new_meshes(self.rtol)

    def for_sweep(self, begun: str | None = None) -> Method:
        """`Fitted` for shapes is backed by meshes. A store keeps the default that it began with."""
        earlier = (
            MM(7),
            *map(Fitted, (2, 4, 5)),
            *(Backed(k, self.rtol) for k in (4, *BACKED_LEVELS)),
        )
        for method in (method for method in earlier if repr(method) == begun):
            return method
        space = self._leading
        if space and space.serves_families and not space.is_picture:
            return Backed(space.level, self.rtol)
        for level in BACKED_LEVELS if space and not space.serves_families and not begun else ():
            result = solve_by(self.problem, Fitted(level))[0]
            if self.problem.physics.gap(self.problem, result) <= self.rtol / _RESERVE:
                return Backed(level, self.rtol)
        return self.for_family()


def candidates(
    problem: CellProblem, rtol: float = 1e-6, budget: Budget | None = None
) -> Candidates:
    """The candidates for a concrete cell; by default with half of the memory, and any time."""
    kind = VolumeCandidates if problem.kind.dimension == 3 else PlaneCandidates
    return kind(problem, rtol, budget or Budget.of())


def new_meshes(rtol: float) -> list[Method]:
    """A mesh for every cell of a design, coarse to fine.

    A new mesh changes the loss by a part of the gap, so the last is finer than `rtol`.
    """
    from jaxbounds.methods.meshed.remeshed import Remeshed

    return [Remeshed(rtol=gap) for gap in sorted({max(1e-4, rtol / 10), rtol / 10})[::-1]]

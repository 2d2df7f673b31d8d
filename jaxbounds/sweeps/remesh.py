"""New meshes for the points of a sweep that its own method does not serve.

Where one new mesh fits enough of them to pay for compiling, it gets a kernel. The others get a
mesh each, on the host. The choice rests on the chunk alone, so a resumed sweep makes the same.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxbounds.fem.solve import reference_solution
from jaxbounds.mesh.source import source_of
from jaxbounds.methods.base import Method
from jaxbounds.methods.meshed.method import Meshed, meshed_for
from jaxbounds.methods.meshed.remeshed import Remeshed
from jaxbounds.physics.gap import TRIVIAL
from jaxbounds.physics.problems import CellProblem
from jaxbounds.physics.scalar import Isotropic
from jaxbounds.solve import solve_by
from jaxbounds.status import Status
from jaxbounds.sweeps.model import Model
from jaxbounds.sweeps.space import Space

Results = dict[str, np.ndarray]
Points = dict[str, np.ndarray]
# Compiling takes about as long as this many cases with a mesh of their own.
_WORTH = 60
_SAMPLES = 12
# A shared mesh is refined this much further, so that it serves a range.
_RESERVE = 5
# How far a parameter is moved to see either side of a kink, as a part of its size.
_NUDGE = 1e-7
# The most points at once on each device, for a method that serves only part of a chunk.
_PARTIAL_BATCH = 8


def _gaps(results: Results) -> np.ndarray:
    """Each point's gap; infinite where its mesh failed, and 0 for a cell that no mesh can help."""
    failed = (results["status"] == Status.MISFIT) | (results["status"] == Status.ROUNDING)
    return np.where(failed, np.inf, np.where(results["gap"] < TRIVIAL, results["gap"], 0.0))


@dataclass
class Remeshing:
    """One chunk of a sweep whose method has a `fallback`.

    Attributes:
        run: Gives a method's results at a list of points, in batches of at most that many.
    """

    model: Model
    method: Any
    gradient: tuple[str, ...]
    points: Points
    run: Callable[[Method, Space, int], Results]

    def __post_init__(self) -> None:
        self.order, self.rtol, self.meshed = self.method.fallback

    def _inspect(self, question: Callable[[CellProblem], Any]) -> Any:
        return self.model.inspect(
            Space(self.points, True), lambda cell: question(self.model.physics.pose(cell))
        )

    @cached_property
    def _first(self) -> Results:
        every = np.arange(len(next(iter(self.points.values()))))
        if self.meshed is not None:
            return self._morphed(self.meshed, every)
        results = self._solved(self.method, every)
        if "shear_lower" in results:
            # A mesh may do better on a cell that was refused, or on which one side says nothing.
            served = (results["shear_lower"] > 0) & (results["shear_upper"] < np.inf)
            served |= results["status"] == Status.INVALID_MATERIAL
            results["status"][~served] = Status.MISFIT
        return results

    @cached_property
    def _target(self) -> float:
        """The `rtol`; or else a few times the gap that the mesh has on the cell it was made for."""
        if self.rtol:
            return self.rtol
        # A mesh knows the moduli of its own cell, but not their other constants.
        if self._inspect(lambda problem: problem.kind.is_matrix):
            gaps = _gaps(self._first)
            return max(4 * gaps[gaps > 0].min(initial=1e-3), 1e-11)
        source = self.meshed.mesh.source
        with np.errstate(all="ignore"):
            law = Isotropic.of(source.mu).scaled_law(source.basis).law
            return max(4 * reference_solution(self.meshed.mesh, self.order, law).gap, 1e-11)

    def _serves(self, method: Meshed, problem: CellProblem) -> bool:
        if not method.fits(problem.cell):
            return False
        result = solve_by(problem, method)[0]
        return problem.physics.gap(problem, result) <= self._target

    def _some(self, index: np.ndarray, side: int = 0) -> Points:
        """Some points; to one `side` of themselves, in the parameters of the gradient."""
        some = {name: values[index] for name, values in self.points.items()}
        for k, name in enumerate(self.gradient if side else ()):
            size = np.abs(self.points[name]).max(where=np.isfinite(self.points[name]), initial=0)
            some[name] = some[name] + side * _NUDGE * (size or 1.0) / (1 + 0.618 * k)
        return some

    def _solved(
        self, method: Method, index: np.ndarray, side: int = 0, batch: int = _PARTIAL_BATCH
    ) -> Results:
        return self.run(method, Space(self._some(index, side), True), batch)

    def _morphed(self, method: Meshed, index: np.ndarray) -> Results:
        """Results on one mesh; a misfit where a derivative would part outlines that coincide."""
        solved = self._solved(method, index)
        if self.gradient and (method.mesh.segments.coincide or method.mesh.source.empty.any()):
            parted = (self._solved(method, index, 1)["status"] != 0) & (solved["status"] == 0)
            solved["status"][parted] = Status.MISFIT
        return solved

    def _shared(self, index: np.ndarray) -> Meshed | None:
        """A mesh for the middle one of these points, if it serves enough of them."""
        with suppress(ValueError):
            like = self.model.problem(self._some(index[len(index) // 2]))
            method = meshed_for(
                source_of(like.cell), self.order, self.rtol and self.rtol / _RESERVE, like.laws()
            )
            served = 0
            for k in index[np.linspace(0, len(index) - 1, _SAMPLES).astype(int)]:
                served += self._serves(method, self.model.problem(self._some(k)))
            return method if served * len(index) >= _WORTH * _SAMPLES else None
        return None

    def _is_kinked(self, k: np.ndarray) -> bool:
        with suppress(ValueError):
            method = Meshed(self.model.cell(self._some(k)), 1)
            return not method.fits(self.model.cell(self._some(k, 1)))
        return True

    def _singly(self, index: np.ndarray) -> Results:
        """Results on a mesh each. At a kink, a derivative is the mean over the valid sides."""
        method = Remeshed(self.order, self.rtol)
        solved = self._solved(method, index, batch=1)
        kinked = np.flatnonzero([bool(self.gradient) and self._is_kinked(k) for k in index])
        if len(kinked):
            sides = [self._solved(method, index[kinked], side, 1) for side in (-1, 1)]
            for name in (name for name in solved if name.startswith("d_")):
                left, right = (side[name] for side in sides)
                solved[name][kinked] = (np.fmin(left, right) + np.fmax(left, right)) / 2
        return solved

    def results(self) -> Results:
        """The results at every point."""
        results, target = self._first, self._target
        count = len(results["status"])

        def wanting(index: np.ndarray) -> np.ndarray:
            return index[_gaps(results)[index] > target]

        def keep(index: np.ndarray, solved: Results) -> None:
            better = (_gaps(solved) <= _gaps(results)[index]) & (solved["status"] != Status.MISFIT)
            better &= (solved["status"] == 0) | (results["status"][index] != 0)
            for name, values in results.items():
                values[index[better]] = solved[name][better]

        every = np.arange(count)
        levels_first = self.meshed is None and len(wanting(every)) >= _WORTH
        for finer in self._inspect(self.method.finer_levels) if levels_first else ():
            if len(left := wanting(every)) >= _WORTH:
                keep(left, self._solved(finer, left))
        # A range that no one mesh serves is halved, down to ranges that are not worth a kernel.
        ranges = [every]
        for span in ranges:
            if len(left := wanting(span)) >= _WORTH:
                if (method := self._shared(left)) is not None:
                    open_points = wanting(every)
                    keep(open_points, self._morphed(method, open_points))
                ranges += np.array_split(left, 2) if len(left) >= 2 * _WORTH else []
        if len(left := wanting(every)):
            keep(left, self._singly(left))
        return results

"""New meshes for the points of a sweep that its own method does not serve.

Where one new mesh fits enough of them to pay for compiling, it gets a kernel. The others get a
mesh each, on the host. The choice rests on the chunk alone, so a resumed sweep makes the same.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxbounds.methods.base import Method
from jaxbounds.methods.meshed import solution
from jaxbounds.methods.meshed.adapt import meshed_for
from jaxbounds.methods.meshed.method import DEFAULT_DEGREE, Meshed, source_of
from jaxbounds.methods.meshed.remeshed import Remeshed
from jaxbounds.physics.medium import Medium, medium_of
from jaxbounds.physics.problems import posed
from jaxbounds.result import WAVES
from jaxbounds.solve import bounds
from jaxbounds.status import Status
from jaxbounds.sweeps.backed import Backed, finer_levels
from jaxbounds.sweeps.model import Model
from jaxbounds.sweeps.space import Region, Space

Results = dict[str, np.ndarray]
Points = dict[str, np.ndarray]
# Compiling takes about as long as this many cases with a mesh of their own.
_WORTH = 60
_SAMPLES = 12
# A shared mesh is refined this much further, so that it serves a range.
_RESERVE = 5
# How far a parameter is moved to see either side of a kink, as a part of its size.
_NUDGE = 1e-7
_MODULI = dict.fromkeys(("modulus", "young", "bulk", "shear"), 1) | {f"{w}_speed": 2 for w in WAVES}


def _gaps(results: Results) -> np.ndarray:
    """The widest gap of a modulus; infinite where the mesh failed, and 0 where no mesh can help."""
    status, gaps = results["status"], []
    for name, power in _MODULI.items():
        if f"{name}_lower" in results:
            lower, upper = (results[f"{name}_{side}"] ** power for side in ("lower", "upper"))
            finite = (lower > 0) & (upper < np.inf)
            gaps.append(np.divide(upper - lower, upper, np.zeros(len(status)), where=finite))
    return np.where(
        (status == Status.MISFIT) | (status == Status.ROUNDING), np.inf, np.max(gaps, 0)
    )


def rtol_of(method: Any) -> float | None:
    """The gap to which a sweep with this method refines its points, if it does."""
    return method.rtol if isinstance(method, Meshed | Backed) else None


def missed(arrays: Mapping[str, Any], region: Region, rtol: float) -> np.ndarray:
    """The gaps past `rtol`, of the valid points in a region."""
    names = {"status", *(f"{name}_{side}" for name in _MODULI for side in ("lower", "upper"))}
    gaps = _gaps({name: np.ravel(arrays[name][region]) for name in names & arrays.keys()})
    return gaps[(gaps > rtol) & (gaps < np.inf)]


@dataclass
class Remeshing:
    """One chunk. `run(method, space)` gives the results of a method at a list of points."""

    model: Model
    method: Meshed | Backed
    gradient: tuple[str, ...]
    points: Points
    run: Callable[[Method, Space], Results]

    @cached_property
    def _first(self) -> Results:
        every = np.arange(len(next(iter(self.points.values()))))
        if isinstance(self.method, Meshed):
            return self._followed(self.method, every)
        found = self._solved(self.method, every)
        if "shear_lower" not in found:
            return found
        # A mesh may do better on a cell that was refused, or on which one side says nothing.
        served = (found["shear_lower"] > 0) & (found["shear_upper"] < np.inf)
        found["status"][~served & (found["status"] != Status.INVALID_MATERIAL)] = Status.MISFIT
        return found

    def _finer_levels(self) -> list[Method]:
        """Those of `Fitted` to try before a mesh."""
        if not isinstance(method := self.method, Backed):
            return []
        question = partial(finer_levels, method, self.model.physics)
        return self.model.inspect(Space(self.points, True), question)

    @property
    def _order(self) -> int:
        return self.method.order if isinstance(self.method, Meshed) else DEFAULT_DEGREE

    @cached_property
    def _target(self) -> float:
        if self.method.rtol:
            return self.method.rtol
        assert isinstance(self.method, Meshed)
        # A mesh knows the moduli of its own cell, but not their other constants.
        general = self.model.inspect(
            Space(self.points, True),
            lambda cell: isinstance(medium_of(cell, self.model.physics), Medium),
        )
        gaps = _gaps(self._first)
        own = (
            gaps[gaps > 0].min(initial=1e-3) if general else solution.at_home(self.method.space).gap
        )
        return max(4 * own, 1e-11)

    def _serves(self, method: Meshed, cell: Any) -> bool:
        if not method.fits(cell):
            return False
        result = bounds(cell, method, physics=self.model.physics)
        return all(result.modulus(wave=wave).gap <= self._target for wave in result.waves)

    def _some(self, index: np.ndarray, side: int = 0) -> Points:
        """Some points; to one `side` of themselves, in the parameters of the gradient."""
        some = {name: values[index] for name, values in self.points.items()}
        for k, name in enumerate(self.gradient if side else ()):
            size = np.abs(self.points[name]).max(where=np.isfinite(self.points[name]), initial=0)
            some[name] = some[name] + side * _NUDGE * (size or 1.0) / (1 + 0.618 * k)
        return some

    def _solved(self, method: Method, index: np.ndarray, side: int = 0) -> Results:
        return self.run(method, Space(self._some(index, side), True))

    def _followed(self, method: Meshed, index: np.ndarray) -> Results:
        """Where a parameter parts outlines that coincide, the mesh has the wrong slope."""
        found = self._solved(method, index)
        if self.gradient and (method.mesh.pieces.coincide or method.mesh.source.empty.any()):
            parted = (self._solved(method, index, 1)["status"] != 0) & (found["status"] == 0)
            found["status"][parted] = Status.MISFIT
        return found

    def _shared(self, index: np.ndarray) -> Meshed | None:
        """A mesh for the middle one of these points, if it serves enough of them."""
        with suppress(ValueError):
            like = self.model.cell(self._some(index[len(index) // 2]))
            finer = self.method.rtol and self.method.rtol / _RESERVE
            method = meshed_for(
                source_of(like), self._order, finer, posed(like, self.model.physics).task
            )
            served = 0
            for k in index[np.linspace(0, len(index) - 1, _SAMPLES).astype(int)]:
                served += self._serves(method, self.model.cell(self._some(k)))
            return method if served * len(index) >= _WORTH * _SAMPLES else None
        return None

    def _is_kinked(self, k: np.ndarray) -> bool:
        with suppress(ValueError):
            method = Meshed(self.model.cell(self._some(k)), 1)
            return not method.fits(self.model.cell(self._some(k, 1)))
        return True

    def _singly(self, index: np.ndarray) -> Results:
        """At a kink, a slope is the mean of those on the sides where the cell is valid."""
        method = Remeshed(self._order, self.method.rtol)
        found = self._solved(method, index)
        kinked = np.flatnonzero([bool(self.gradient) and self._is_kinked(k) for k in index])
        if len(kinked):
            sides = [self._solved(method, index[kinked], side) for side in (-1, 1)]
            for name in (name for name in found if name.startswith("d_")):
                left, right = (side[name] for side in sides)
                found[name][kinked] = (np.fmin(left, right) + np.fmax(left, right)) / 2
        return found

    def results(self) -> Results:
        """The results at every point."""
        results, target = self._first, self._target
        count = len(results["status"])

        def wanting(index: np.ndarray) -> np.ndarray:
            return index[_gaps(results)[index] > target]

        def keep(index: np.ndarray, found: Results) -> None:
            better = (_gaps(found) <= _gaps(results)[index]) & (found["status"] != Status.MISFIT)
            better &= (found["status"] == 0) | (results["status"][index] != 0)
            for name, values in results.items():
                values[index[better]] = found[name][better]

        every = np.arange(count)
        for finer in self._finer_levels() if len(wanting(every)) >= _WORTH else ():
            if len(left := wanting(every)) >= _WORTH:
                keep(left, self._solved(finer, left))
        # A range that no one mesh serves is halved, down to ranges that are not worth a kernel.
        ranges = [every]
        for span in ranges:
            if len(left := wanting(span)) >= _WORTH:
                if (method := self._shared(left)) is not None:
                    open_points = wanting(every)
                    keep(open_points, self._followed(method, open_points))
                ranges += np.array_split(left, 2) if len(left) >= 2 * _WORTH else []
        if len(left := wanting(every)):
            keep(left, self._singly(left))
        return results

"""The points of a sweep, cut into chunks. The grid itself is never formed."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Region = tuple[slice, ...]


def _column(name: Any, values: Any) -> np.ndarray:
    if not isinstance(name, str) or not name or "/" in name or name.startswith((".", "__")):
        raise ValueError(f"a parameter needs a plain name, without '/', got {name!r}")
    array = np.atleast_1d(np.asarray(values))
    if array.dtype.kind not in "iuf" or array.ndim != 1 or not array.size:
        raise ValueError(
            f"the values of {name!r} must be a list of one or more real numbers, "
            f"got {array.dtype} of shape {array.shape}"
        )
    return array.astype(np.float64 if array.dtype.kind == "f" else np.int64, copy=False)


@dataclass(frozen=True)
class Space:
    """The points of a sweep: a Cartesian grid of the columns; or, if `listed`, their rows."""

    columns: dict[str, np.ndarray]
    listed: bool

    @classmethod
    def of(cls, parameters: Any) -> "Space":
        """The points of a mapping from names to values, a list of mappings, or a DataFrame."""
        listed = not isinstance(parameters, Mapping)
        if hasattr(parameters, "columns"):
            parameters = {name: parameters[name] for name in parameters.columns}
        elif listed:
            rows: Any = parameters if isinstance(parameters, Sequence) else [None]
            if not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
                raise TypeError(
                    "parameters must be {name: values} for a grid, or a list of points that "
                    "are each {name: value} with the same names"
                )
            parameters = {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}
        if not parameters:
            raise ValueError("a sweep needs at least one parameter and one point")
        return cls({name: _column(name, values) for name, values in parameters.items()}, listed)

    @classmethod
    def joined(cls, parts: list["Space"]) -> "Space":
        """The points of several chunks, one after the other."""
        if len(parts) == 1:
            return parts[0]
        points = [part.at(np.arange(part.size)) for part in parts]
        return cls({name: np.concatenate([p[name] for p in points]) for name in points[0]}, True)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes."""
        return ("point",) if self.listed else tuple(self.columns)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes."""
        return tuple(len(values) for values in self.columns.values())[: len(self.dims)]

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    def part(self, region: Region) -> "Space":
        """The points of one chunk."""
        cuts = region * len(self.columns) if self.listed else region
        pairs = zip(self.columns.items(), cuts, strict=True)
        return Space({name: values[cut] for (name, values), cut in pairs}, self.listed)

    def at(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters of the points with these flat indices."""
        indices = [flat] * len(self.columns) if self.listed else np.unravel_index(flat, self.shape)
        pairs = zip(self.columns.items(), indices, strict=True)
        return {name: values[index] for (name, values), index in pairs}

    def digests(self) -> list[list[str]]:
        """Each column's name, and a hash of its values."""
        return [
            [name, hashlib.sha256(np.ascontiguousarray(values, "<f8").data).hexdigest()]
            for name, values in self.columns.items()
        ]


def chunk_shape(shape: tuple[int, ...], points: int) -> tuple[int, ...]:
    """A block of at most that many points, whole along the last axes, and evenly filled."""
    sides: list[int] = []
    for length in reversed(shape):
        pieces = math.ceil(length / max(1, points // math.prod(sides)))
        sides.insert(0, math.ceil(length / pieces))
    return tuple(sides)


def regions(shape: tuple[int, ...], chunks: tuple[int, ...]) -> Iterator[Region]:
    """The chunks of an array, in order."""
    sizes = list(zip(shape, chunks, strict=True))
    for index in np.ndindex(*(math.ceil(length / side) for length, side in sizes)):
        yield tuple(
            slice(k * side, min(k * side + side, length))
            for k, (length, side) in zip(index, sizes, strict=True)
        )

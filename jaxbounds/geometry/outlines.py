"""A cell as the bare curves that bound its shapes, however they overlap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbounds.checks import Array, namespace
from jaxbounds.geometry.curves import LINE, OVAL, Curve
from jaxbounds.geometry.lattice import Lattice, adjugate, determinant
from jaxbounds.geometry.overlap import following
from jaxbounds.geometry.shapes import (
    Circle,
    Circles,
    CurvedShape,
    Ellipse,
    Rectangle,
    Shape,
    position,
)

# For functions that give NumPy arrays when they are given them, and that can also be traced.
AnyArray = TypeVar("AnyArray", np.ndarray, Array)


class Curves(NamedTuple):
    """The curves `center + axes @ b(τ)` of a cell, where b is the basis of each one's `Curve`.

    `axes` is padded with zeros to the largest basis. The methods take the curves `index`, which may
    repeat, with one value of τ for each.
    """

    center: Float[Array, "curve 2"]
    axes: Float[Array, "curve 2 basis"]
    structure: Structure

    @property
    def curved(self) -> Bool[np.ndarray, " curve"]:
        """Whether each is a closed curve, and not a line."""
        return self.structure.curved

    def by_kind(self, method: Callable[..., Any], index: np.ndarray, *values: Array) -> Any:
        """The rows of `method(kind, center, axes, *values)`, from one call for each kind."""
        kinds, kind, results = self.structure.kinds, self.structure.kind[index], []
        present = np.flatnonzero(np.bincount(kind))
        if len(present) < 2:
            only = kinds[present[0]] if len(present) else OVAL
            return method(only, self.center[index], self.axes[index, :, : only.size], *values)
        for k in present:
            rows = np.flatnonzero(kind == k)
            results.append(self.by_kind(method, index[rows], *(x[rows] for x in values)))
        xp, order = namespace(results), np.argsort(np.argsort(kind, kind="stable"))
        return jax.tree.map(lambda *parts: xp.concatenate(parts)[order], *results)

    def at(self, index: np.ndarray, tau: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The points at τ, and their derivatives in τ."""
        xp, kind = namespace(self.center, self.axes, tau), self.structure.kind[index]
        if xp is np or len(present := np.unique(kind)) < 2:
            return self.by_kind(lambda kind, *x: kind.at(*x), index, tau)
        # To evaluate every kind everywhere compiles faster than to sort the rows.
        center, axes = self.center[index], self.axes[index]
        both: Any = None
        for k, each in ((k, self.structure.kinds[k]) for k in present):
            new = each.at(center, axes[..., : each.size], tau)
            both = jax.tree.map(partial(xp.where, (kind == k)[:, None]), new, both) if both else new
        return both

    def basis(self, index: np.ndarray, tau: np.ndarray, count: int) -> np.ndarray:
        """`Curve.basis`, padded as `axes` is: the derivative in `axes` of a point, and so on."""
        width = self.axes.shape[2]
        return self.by_kind(lambda k, _, __, t: _padded(k.basis(t, count), width), index, tau)

    def series(self, index: np.ndarray, span: Array) -> tuple[Array, Array]:
        """`Curve.series` of the arcs with these ends in τ, [2, arc]."""
        half = (span[1] - span[0]) / 2
        return self.by_kind(lambda kind, *x: kind.series(*x), index, span[0] + half, half)

    def remainder(self, index: np.ndarray, span: AnyArray) -> AnyArray:
        """`Curve.remainder` of the arcs with these ends in τ, [2, arc]."""
        middle, half = (span[0] + span[1]) / 2, namespace(span).abs(span[1] - span[0]) / 2
        return self.by_kind(lambda kind, _, __, *x: kind.remainder(*x), index, middle, half)

    def foot(self, index: np.ndarray, tau: AnyArray, points: Array, steps: int) -> AnyArray:
        """τ of the nearest place to each point, from a guess; fast where the point is close."""
        xp = namespace(self.center, self.axes, tau, points)
        for _ in range(steps):
            place, tangent = self.at(index, tau)
            speed = (tangent**2).sum(1)
            step = ((points - place) * tangent).sum(1) / xp.where(speed > 0, speed, 1.0)
            tau = tau + xp.where(self.curved[index], xp.clip(step, -0.7, 0.7), step)
        return tau

    def mapped(self, matrix: Array) -> Curves:
        """The image under a linear map."""
        return Curves(self.center @ matrix.T, matrix @ self.axes, self.structure)


@dataclass(frozen=True)
class Structure:
    """What a family of cells has in common.

    Attributes:
        shapes: For each shape, the kind of its curves, and how many it has.
        pixels: The shape of the picture, if the cell is one.
        centered: Whether the cell was so built that a half turn maps it onto itself.
    """

    shapes: tuple[tuple[Curve, int], ...] = ()
    pixels: tuple[int, ...] | None = None
    centered: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        if self.pixels:
            return f"{self.pixels[0]}×{self.pixels[1]} pixels"
        names = [kind.describe(count) for kind, count in self.shapes]
        return ", ".join(names[:8] + ["..."] * (len(names) > 8))

    @cached_property
    def kinds(self) -> tuple[Curve, ...]:
        """The kinds of curve, each once."""
        return (LINE,) if self.pixels else tuple(dict.fromkeys(kind for kind, _ in self.shapes))

    @cached_property
    def kind(self) -> np.ndarray:
        """For each curve, its index in `kinds`."""
        if self.pixels:
            return np.zeros(2 * self.pixels[0] * self.pixels[1], int)
        return np.array([self.kinds.index(kind) for kind, _ in self.shapes])[self.phase - 1]

    @cached_property
    def curved(self) -> np.ndarray:
        """For each curve, whether it is closed, and not a line."""
        return np.array([kind.curved for kind in self.kinds])[self.kind]

    @property
    def probes(self) -> int:
        """The most `Curve.probes` of any kind."""
        return max(kind.probes for kind in self.kinds)

    @cached_property
    def phase(self) -> np.ndarray:
        """For each curve, the phase that its shape paints."""
        return np.repeat(np.arange(len(self.shapes)) + 1, [count for _, count in self.shapes])

    @cached_property
    def loop(self) -> np.ndarray:
        """For each curve, the number of the closed outline that it belongs to."""
        return np.cumsum(self.curved | (np.diff(self.phase, prepend=0) > 0)) - 1


def _padded(array: Array, width: int) -> Array:
    extra = width - array.shape[2]
    return namespace(array).pad(array, ((0, 0), (0, 0), (0, extra))) if extra else array


def _curves(shape: Shape) -> tuple[Curve, Array, Array]:
    if isinstance(shape, CurvedShape):
        return shape.curves()
    if isinstance(shape, Circles):
        return OVAL, shape.centers, shape.lengths[:, None, None] * np.eye(2)
    if isinstance(shape, Circle | Ellipse):
        return OVAL, position(shape)[None], shape.axes[None]
    return LINE, shape.vertices, (following(shape.vertices) - shape.vertices)[:, :, None]


def is_centered(shapes: tuple[Shape, ...]) -> bool:
    """Whether a half turn maps the shapes onto themselves, whatever their numbers are."""
    return all(
        isinstance(s, Circle | Ellipse | Rectangle) and (len(shapes) == 1 or s.center is None)
        for s in shapes
    )


def structure_of(shapes: tuple[Shape, ...]) -> Structure:
    """The structure of a cell of these shapes."""
    kinds = tuple((kind, len(center)) for kind, center, _ in map(_curves, shapes))
    return Structure(kinds, centered=is_centered(shapes))


def shape_curves(shapes: tuple[Shape, ...], lattice: Lattice) -> Curves:
    """The outlines of the shapes, in lattice coordinates."""
    xp, (kinds, centers, axes) = namespace(shapes), zip(*map(_curves, shapes), strict=True)
    width = max(2, *(kind.size for kind in kinds))
    padded = xp.concatenate([_padded(x, width) for x in axes])
    curves = Curves(xp.concatenate(centers), padded, structure_of(shapes))
    return curves.mapped(adjugate(lattice.basis) / determinant(lattice.basis))


def pixel_curves(shape: tuple[int, ...]) -> Curves:
    """The two lower edges of every pixel, in lattice coordinates."""
    corners = np.indices(shape).reshape(2, -1).T / shape - 0.5
    axes = np.zeros((2, len(corners), 2, 2))
    axes[0, :, 0, 0], axes[1, :, 1, 0] = 1 / np.array(shape)
    return Curves(np.tile(corners, (2, 1)), axes.reshape(-1, 2, 2), Structure(pixels=shape))


def loop_areas(curves: Curves, structure: Structure) -> Array:
    """The signed area within each closed outline."""
    xp, loop = namespace(curves.center, curves.axes), structure.loop
    local = curves._replace(center=curves.center - curves.center[np.searchsorted(loop, loop)])
    terms = local.by_kind(lambda kind, *x: kind.area(*x), np.arange(len(loop)))
    return np.bincount(loop, terms) if xp is np else xp.zeros(loop[-1] + 1).at[loop].add(terms)

"""A cell as the bare curves that bound its shapes, however they overlap."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxbounds.checks import Array, namespace
from jaxbounds.geometry.lattice import Lattice, adjugate, determinant
from jaxbounds.geometry.overlap import following
from jaxbounds.geometry.shapes import Circle, Circles, Ellipse, Rectangle, Shape, position

# For functions that give NumPy arrays when they are given them, and that can also be traced.
AnyArray = TypeVar("AnyArray", np.ndarray, Array)


class Curves(NamedTuple):
    """Ellipses `center + axes @ (cos τ, sin τ)`, and lines `center + axes @ (τ, 0)`.

    On a line τ runs from 0 to 1. `oval` marks the ellipses, and is never traced.
    """

    center: Float[Array, "curve 2"]
    axes: Float[Array, "curve 2 2"]
    oval: Bool[np.ndarray, " curve"]

    def at(self, index: np.ndarray, tau: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The points at τ on the curves `index`, and their derivatives in τ."""
        xp, oval = namespace(self.center, self.axes, tau), self.oval[index]
        first, second = self.axes[index, :, 0], self.axes[index, :, 1]
        cos, sin = xp.cos(tau), xp.sin(tau)
        along, pace = xp.where(oval, cos, tau)[:, None], xp.where(oval, -sin, 1.0)[:, None]
        point = self.center[index] + (first * along + second * sin[:, None])
        return point, first * pace + second * cos[:, None]

    def foot(self, index: np.ndarray, tau: AnyArray, points: Array, steps: int) -> AnyArray:
        """τ of the nearest place to each point, from a guess; fast where the point is close."""
        xp = namespace(self.center, self.axes, tau, points)
        for _ in range(steps):
            place, tangent = self.at(index, tau)
            speed = (tangent**2).sum(1)
            step = ((points - place) * tangent).sum(1) / xp.where(speed > 0, speed, 1.0)
            tau = tau + xp.where(self.oval[index], xp.clip(step, -0.7, 0.7), step)
        return tau

    def mapped(self, matrix: Array) -> Curves:
        """The image under a linear map."""
        return Curves(self.center @ matrix.T, matrix @ self.axes, self.oval)


@dataclass(frozen=True)
class Structure:
    """What a family of cells has in common.

    Attributes:
        shapes: For each shape, whether it is made of ellipses, and how many curves it has.
        pixels: The shape of the picture, if the cell is one.
        centered: Whether the cell was so built that a half turn maps it onto itself.
    """

    shapes: tuple[tuple[bool, int], ...] = ()
    pixels: tuple[int, ...] | None = None
    centered: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        if self.pixels:
            return f"{self.pixels[0]}×{self.pixels[1]} pixels"
        names = [
            ("an oval" if n == 1 else f"{n} circles") if oval else f"a {n}-gon"
            for oval, n in self.shapes
        ]
        return ", ".join(names[:8] + ["..."] * (len(names) > 8))

    @cached_property
    def oval(self) -> np.ndarray:
        """For each curve, whether it is an ellipse."""
        if self.pixels:
            return np.zeros(2 * self.pixels[0] * self.pixels[1], bool)
        return np.repeat(*np.array(self.shapes, int).T).astype(bool)

    @cached_property
    def phase(self) -> np.ndarray:
        """For each curve, the phase that its shape paints."""
        return np.repeat(np.arange(len(self.shapes)) + 1, [count for _, count in self.shapes])

    @cached_property
    def loop(self) -> np.ndarray:
        """For each curve, the number of the closed outline that it belongs to."""
        return np.cumsum(self.oval | (np.diff(self.phase, prepend=0) > 0)) - 1


def _curves(shape: Shape) -> tuple[Array, Array]:
    if isinstance(shape, Circles):
        return shape.centers, shape.lengths[:, None, None] * np.eye(2)
    if isinstance(shape, Circle | Ellipse):
        return position(shape)[None], shape.axes[None]
    return shape.vertices, (following(shape.vertices) - shape.vertices)[:, :, None] * np.eye(2)[0]


def is_centered(shapes: tuple[Shape, ...]) -> bool:
    """Whether a half turn maps the shapes onto themselves, whatever their numbers are."""
    return all(
        isinstance(s, Circle | Ellipse | Rectangle) and (len(shapes) == 1 or s.center is None)
        for s in shapes
    )


def structure_of(shapes: tuple[Shape, ...]) -> Structure:
    """The structure of a cell of these shapes."""
    ovals = Circle | Circles | Ellipse
    kinds = tuple((isinstance(s, ovals), len(_curves(s)[0])) for s in shapes)
    return Structure(kinds, centered=is_centered(shapes))


def shape_curves(shapes: tuple[Shape, ...], lattice: Lattice) -> Curves:
    """The outlines of the shapes, in lattice coordinates."""
    xp, (centers, axes) = namespace(shapes), zip(*map(_curves, shapes), strict=True)
    curves = Curves(xp.concatenate(centers), xp.concatenate(axes), structure_of(shapes).oval)
    return curves.mapped(adjugate(lattice.basis) / determinant(lattice.basis))


def pixel_curves(shape: tuple[int, ...]) -> Curves:
    """The two lower edges of every pixel, in lattice coordinates."""
    corners = np.indices(shape).reshape(2, -1).T / shape - 0.5
    axes = np.zeros((2, len(corners), 2, 2))
    axes[0, :, 0, 0], axes[1, :, 1, 0] = 1 / np.array(shape)
    return Curves(np.tile(corners, (2, 1)), axes.reshape(-1, 2, 2), Structure(pixels=shape).oval)


def loop_areas(curves: Curves, structure: Structure) -> Array:
    """The signed area within each closed outline."""
    xp, loop = namespace(curves.center, curves.axes), structure.loop
    start = curves.center - curves.center[np.searchsorted(loop, loop)]
    run = curves.axes[:, :, 0]
    swept = (start[:, 0] * run[:, 1] - start[:, 1] * run[:, 0]) / 2
    terms = xp.where(curves.oval, np.pi * determinant(curves.axes), swept)
    return np.bincount(loop, terms) if xp is np else xp.zeros(loop[-1] + 1).at[loop].add(terms)

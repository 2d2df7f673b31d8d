"""The kinds of curve that bound shapes.

A curve is `x(τ) = center + axes @ b(τ)`. Its kind supplies the basis functions b, and its shape the
numbers. An ellipse has `b = (cos τ, sin τ)`; a spline has its B-splines, with the control points as
`axes`. Since x is linear in those numbers, a linear map acts on them alone, and a derivative in x
pulls back to them through b.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxbounds.checks import EPS, Array, namespace
from jaxbounds.geometry.lattice import determinant
from jaxbounds.geometry.overlap import cross, is_simple

# An arc is held as its Taylor series in x from -1 to 1: its chord, and the terms of these powers.
POWERS = np.arange(2, 18)
# The `remainder` that is below rounding, 3e-18. An ellipse has it over a span of 1.6.
NEGLIGIBLE = 0.8**18 / math.factorial(18)
_FACTORIALS = np.array([float(math.factorial(n)) for n in range(18)])


def bisect(f: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A zero of f in each interval, by bisection, which cannot leave it."""
    rising = f(low) < 0
    for _ in range(56):
        middle = (low + high) / 2
        before = (f(middle) < 0) == rising
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return (low + high) / 2


def _angle(first: Array, second: Array) -> np.ndarray:
    return np.arctan2(np.abs(cross(first, second)), (first * second).sum(-1))


class Curve(ABC):
    """A kind of closed curve, of period 2π in τ, with a continuous tangent and no self-crossing.

    A subclass gives `size`, `basis` and `remainder`, and `knots` if it has any. It is made a frozen
    dataclass, whose fields must be hashable. The other methods work for any basis, and are
    overridden only by closed forms. They take many curves at once: `center` [curve, 2], `axes`
    [curve, 2, size], and one value of τ for each.

    Attributes:
        curved: False only for a `Line`, which is also the only kind that is not closed.
        probes: At how many inner points two arcs with the same ends must agree to be taken for one.
        least_loop: A shorter span of τ whose ends coincide is taken for a point.
    """

    curved = True
    probes = len(POWERS)
    least_loop = 1e-4

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True)(cls)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of basis functions."""

    @abstractmethod
    def basis(self, tau: Float[Array, " curve"], count: int) -> Float[Array, "curve count size"]:
        """The basis functions, none above 1 in size, and their first `count - 1` derivatives.

        τ is any real number, and may be traced.
        """

    @abstractmethod
    def remainder(self, middle: Array, half: Array) -> Array:
        """A bound on how far any basis function is from its Taylor polynomial of degree 17.

        That is taken at `middle`, and the bound holds for `|τ - middle| <= half`. Both may be
        traced. The bounds on a cell rest on this: a mesh has no arc where it is above `NEGLIGIBLE`.
        """

    @property
    def knots(self) -> np.ndarray:
        """The τ at which some derivative jumps. A mesh keeps a vertex at each."""
        return np.zeros(0)

    @property
    def grid(self) -> np.ndarray:
        """Even values of τ that resolve the curve, and avoid its points of symmetry."""
        count = max(128, 16 * self.size)
        return 2 * np.pi * (np.arange(count) + 0.381966) / count

    def describe(self, count: int) -> str:
        """How a message names a shape of that many curves."""
        return repr(self) if count == 1 else f"{count} of {self!r}"

    def at(self, center: Array, axes: Array, tau: Array) -> tuple[Array, Array]:
        """The point and its derivative in τ, each [curve, 2]."""
        both = self.basis(tau, 2) @ axes.mT
        return center + both[:, 0], both[:, 1]

    def series(self, center: Array, axes: Array, middle: Array, half: Array) -> tuple[Array, Array]:
        """An arc's Taylor terms [curve, 2, power], and its area to the right of its chord."""
        n = np.arange(1, len(_FACTORIALS))
        scales = namespace(half).cumprod(half[:, None] * np.ones(len(n)), axis=1) / _FACTORIALS[n]
        terms = axes @ self.basis(middle, len(n) + 1)[:, 1:].mT * scales[:, None]
        # Green's formula for the arc (xᵐ, xⁿ), which encloses nothing if m + n is even.
        m = n[:, None]
        swept = 2 * ((m % 2) * n - (n % 2) * m) / (m + n) * ((m + n) % 2)
        return terms[..., 1:], (terms[:, 0] @ swept * terms[:, 1]).sum(1)

    def area(self, center: Array, axes: Array) -> Array:
        """`∫ x × dx / 2`. Only its sign is used, and whether it is 0."""
        x, pace = self.basis(self.grid, 2).swapaxes(0, 1)[:, None] @ axes.mT
        terms = cross(x, pace) * np.pi / len(self.grid)
        # Two lobes that cancel must not pass for a shape of no area.
        return terms.sum(1) + (terms.sum(1) == 0) * EPS * namespace(terms).abs(terms).sum(1)

    def disk(self, center: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The center and the radius of a disk that about holds the curve."""
        x = np.asarray(self.basis(self.grid, 1)[:, 0] @ axes.mT)
        return center + x.mean(1), np.linalg.norm(x - x.mean(1, keepdims=True), axis=2).max(1)

    def crosses_itself(self, center: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Whether it plainly does, which spares the mesher from finding that out slowly."""
        return np.array([not is_simple(x) for x in self.basis(self.grid, 1)[:, 0] @ axes.mT])

    def turn(self, center: Array, axes: Array, low: Array, high: Array) -> np.ndarray:
        """The angle through which an arc's tangent turns, counting both senses."""
        tangents = np.array([self.at(center, axes, t)[1] for t in np.linspace(low, high, 9)])
        return _angle(tangents[:-1], tangents[1:]).sum(0)

    def bisector(self, center: Array, axes: Array, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """τ at which an arc crosses the perpendicular bisector of its chord."""
        start, end = (self.at(center, axes, tau)[0] for tau in (low, high))

        def past(tau: np.ndarray) -> np.ndarray:
            return np.sum((self.at(center, axes, tau)[0] - (start + end) / 2) * (end - start), 1)

        return bisect(past, low, high)


class Oval(Curve):
    """An ellipse, `center + axes @ (cos τ, sin τ)`."""

    size = 2
    # Five points fix a conic, and the tip of a needle may be thinner than rounding.
    probes, least_loop = 1, 3.0

    def basis(self, tau: Array, count: int) -> Array:
        xp = namespace(tau)
        cos, sin = xp.cos(tau), xp.sin(tau)
        return xp.stack([cos, -sin, -cos, sin], 1)[:, (np.arange(count)[:, None] - [0, 1]) % 4]

    def remainder(self, middle: Array, half: Array) -> Array:
        return half**18 / float(math.factorial(18))

    def describe(self, count: int) -> str:
        return "an oval" if count == 1 else f"{count} circles"

    def at(self, center: Array, axes: Array, tau: Array) -> tuple[Array, Array]:
        xp, first, second = namespace(tau), axes[..., 0], axes[..., 1]
        cos, sin = xp.cos(tau)[:, None], xp.sin(tau)[:, None]
        return center + (first * cos + second * sin), second * cos - first * sin

    def series(self, center: Array, axes: Array, middle: Array, half: Array) -> tuple[Array, Array]:
        xp = namespace(axes, middle, half)
        radial, tangent = self.at(np.zeros(2), axes, middle)
        powers = xp.cumprod(half[:, None] * np.ones(POWERS[-1]), axis=1)[:, None, 1:]
        scales = powers * ((-1) ** (POWERS // 2) / _FACTORIALS[POWERS])
        terms = xp.where(POWERS % 2 == 0, radial[..., None], tangent[..., None]) * scales
        return terms, determinant(axes) * (half - xp.sin(2 * half) / 2)

    def area(self, center: Array, axes: Array) -> Array:
        return np.pi * determinant(axes)

    def disk(self, center: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return center, np.linalg.norm(axes, 2, (1, 2))

    def crosses_itself(self, center: np.ndarray, axes: np.ndarray) -> np.ndarray:
        return np.zeros(len(center), bool)

    def turn(self, center: Array, axes: Array, low: Array, high: Array) -> np.ndarray:
        return _angle(self.at(center, axes, low)[1], self.at(center, axes, high)[1])

    def bisector(self, center: Array, axes: Array, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        tau, half = (low + high) / 2, (high - low) / 2
        point, tangent = self.at(center, axes, tau)
        lean = ((point - center) * tangent).sum(1) / (tangent**2).sum(1)
        return tau + (np.arcsin(lean * np.cos(half) / np.hypot(1, lean)) - np.arctan(lean))


class Line(Curve):
    """A side of a polygon, `center + axes[:, 0] τ` for τ from 0 to 1."""

    size, curved, probes = 1, False, 1

    def basis(self, tau: Array, count: int) -> Array:
        return tau[:, None, None] * np.eye(count, 1) + np.eye(count, 1, -1)

    def remainder(self, middle: Array, half: Array) -> Array:
        return 0 * half

    def describe(self, count: int) -> str:
        return f"a {count}-gon"

    def at(self, center: Array, axes: Array, tau: Array) -> tuple[Array, Array]:
        return center + axes[..., 0] * tau[:, None], axes[..., 0]

    def area(self, center: Array, axes: Array) -> Array:
        return cross(center, axes[..., 0]) / 2

    def disk(self, center: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return center + axes[..., 0] / 2, 0.501 * np.linalg.norm(axes, 2, (1, 2))

    def crosses_itself(self, center: np.ndarray, axes: np.ndarray) -> np.ndarray:
        return np.zeros(len(center), bool)

    def turn(self, center: Array, axes: Array, low: Array, high: Array) -> np.ndarray:
        return np.zeros(len(low))

    def bisector(self, center: Array, axes: Array, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return (low + high) / 2


OVAL, LINE = Oval(), Line()

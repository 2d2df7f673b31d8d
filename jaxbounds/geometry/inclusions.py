"""Cells of ellipses and polygons, as a matrix plus a jump inside each outline."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.geometry.grid import SLIVER
from jaxbounds.geometry.lattice import determinant
from jaxbounds.geometry.layout import Layout, strips
from jaxbounds.geometry.overlap import cross
from jaxbounds.numerics.special import jinc, norm, phasor, sinc


class Ovals(eqx.Module):
    """Ellipses `center + axes @ u`. `phases` is the phase inside and the one that it replaces.

    A shape that is painted over has the same phase twice.
    """

    center: Array
    axes: Array
    phases: Array

    @property
    def area(self) -> Array:
        """The area of each."""
        return np.pi * abs(determinant(self.axes))


class Edges(eqx.Module):
    """The edges of polygons, relative to each polygon's `anchor`.

    `phases` is as for `Ovals` if the polygon runs counterclockwise, and reversed otherwise.
    """

    anchor: Array
    start: Array
    end: Array
    phases: Array

    @property
    def area(self) -> Array:
        """Each edge's share of the signed area."""
        return cross(self.start, self.end) / 2


def _jumps(part: Ovals | Edges, values: Array) -> Array:
    values = jnp.asarray(values, float)
    return values[part.phases[:, 0]] - values[part.phases[:, 1]]


def _total(term: Callable[[Any], Array], parts: Any, size: int) -> Array:
    """Sum a term of `size` entries over the parts, one at a time if all at once is large."""
    if size * len(jax.tree.leaves(parts)[0]) <= 2**18:
        return jax.vmap(term)(parts).sum(0)
    result = jax.eval_shape(term, jax.tree.map(lambda x: x[0], parts))
    add = jax.checkpoint(lambda total, part: (total + term(part), None))
    return jax.lax.scan(add, jnp.zeros(result.shape, result.dtype), parts)[0]


class Inclusions(Layout):
    """Outlines that nest or stay apart, so that their jumps add up to the painted cell.

    Attributes:
        ovals: The circles and ellipses, in the order painted, or None.
        edges: The edges of rectangles and polygons, or None.
        tips: The values of ξ1 at which an outline starts, ends or bends.
        extent: A limit on how far a shape reaches from its middle along either axis.
        circular: Whether every oval is known to be a circle.
    """

    ovals: Ovals | None
    edges: Edges | None
    tips: Array
    extent: float = eqx.field(static=True)
    circular: bool = eqx.field(static=True)

    @property
    def _parts(self) -> list[Ovals | Edges]:
        return [part for part in (self.ovals, self.edges) if part is not None]

    def mean(self, values: Array) -> Array:
        # Summing areas by phase first keeps a tiny phase from being lost against a large jump.
        return jnp.sum(self._areas(len(values)) * values)

    def _areas(self, count: int) -> Array:
        areas = jnp.asarray(np.arange(count) == 0, float)
        for part in self._parts:
            marks = jax.nn.one_hot(part.phases, count)
            areas = areas + jnp.sum(part.area[:, None] * (marks[:, 0] - marks[:, 1]), axis=0)
        return areas

    def magnitude(self, values: Array) -> Array:
        total = values[0]
        if self.ovals is not None:
            total += jnp.sum(abs(_jumps(self.ovals, values)) * self.ovals.area)
        if self.edges is not None:
            lengths = abs(self.edges.end - self.edges.start).sum(1)
            total += jnp.sum(abs(_jumps(self.edges, values)) * lengths) / 4
        return total

    def occupies(self, phases: Array) -> Array:
        return jnp.any(phases & (self._areas(len(phases)) > 0))

    def largest_argument(self, g: np.ndarray) -> float:
        """A limit on `2π |axesᵀ g|` over the ovals and the wave vectors g."""
        round_ = self.circular and self.symmetry.lattice == "square"
        return 2 * np.pi * self.extent * float(np.linalg.norm(g, 2 if round_ else 1, -1).max())

    def spectrum(self, values: Array, first: np.ndarray, second: np.ndarray) -> Array:
        g = jnp.stack(jnp.meshgrid(first * 1.0, second * 1.0, indexing="ij"), axis=-1)
        largest = self.largest_argument(np.array([abs(first).max(), abs(second).max()]))
        zero, mirrored = (g == 0).all(-1), self.symmetry.mirrored

        def dot(vector: Array) -> Array:
            return g[..., 0] * vector[0] + g[..., 1] * vector[1]

        def shifted(point: Array) -> Array:
            return jnp.outer(phasor(first * point[0]), phasor(second * point[1]))

        def oval(part: tuple[Ovals, Array]) -> Array:
            shape, jump = part
            x = 2 * np.pi * norm(jnp.stack([dot(shape.axes[:, 0]), dot(shape.axes[:, 1])], -1))
            term = shape.area * jinc(x, largest)
            return jump * (term if mirrored else term * shifted(shape.center))

        def edge(part: tuple[Edges, Array]) -> Array:
            # The divergence theorem turns the integral over a polygon into one over its edges.
            shape, jump = part
            run = shape.end - shape.start
            flux = cross(g, run) / (2 * np.pi * jnp.where(zero, 1.0, (g**2).sum(-1)))
            middle = shape.anchor + (shape.start + shape.end) / 2
            term = jnp.where(zero, shape.area, 1j * flux * sinc(dot(run)) * shifted(middle))
            return jump * (term.real if mirrored else term)

        total = values[0] * zero
        for term, part in ((oval, self.ovals), (edge, self.edges)):
            if part is not None:
                total = total + _total(term, (part, _jumps(part, values)), zero.size)
        return total

    @property
    def layers(self) -> int:
        return len(self.tips) + self.symmetry.mirrored

    def breaks(self) -> Array:
        if self.symmetry.mirrored:
            tips = jnp.where(self.tips > 0.5, 0.5, self.tips)
            return jnp.concatenate([jnp.zeros(1), jnp.sort(tips), jnp.full(1, 0.5)])
        tips = jnp.sort(self.tips % 1)
        return jnp.append(tips, tips[0] + 1)

    def sections(self, values: Array, start: Array, width: Array, at: Array, count: int) -> Array:
        frequencies, middle = np.arange(count + 1), start + width / 2
        images = math.ceil(self.extent - 0.5)
        along = width * (at - 0.5)

        def layers(center: Array) -> Array:
            """The layer's middle, seen from each image of a shape that may reach it."""
            offset = middle - center
            return (offset - jnp.round(offset) + np.arange(-images, images + 1))[:, None]

        def oval(part: tuple[Ovals, Array]) -> Array:
            shape, jump = part
            x = layers(shape.center[0]) + along
            reach = jnp.sum(shape.axes[0] ** 2)
            cut = reach > x**2
            reach = jnp.where(reach > 0, reach, 1.0)
            root = jnp.where(cut, jnp.sqrt(jnp.where(cut, reach - x**2, 1.0)), 0.0)
            chord = 2 * shape.area / np.pi * root / reach
            level = shape.center[1] + x * (shape.axes[0] @ shape.axes[1]) / reach
            return jump * strips(frequencies, level, chord, False).sum(0)

        def edge(part: tuple[Edges, Array]) -> Array:
            shape, jump = part
            x, run = layers(shape.anchor[0]), shape.end - shape.start
            sign = 1.0 * (shape.end[0] <= x) - (shape.start[0] <= x)
            passed = (x + along - shape.start[0]) / jnp.where(sign == 0, 1.0, run[0])
            height = shape.start[1] + passed * run[1]
            under = strips(frequencies, shape.anchor[1] + height / 2, height, False)
            return jump * (sign[..., None] * under).sum(0)

        total = jnp.zeros((len(at), count + 1), complex)
        for term, part in ((oval, self.ovals), (edge, self.edges)):
            if part is not None:
                total = total + _total(term, (part, _jumps(part, values)), total.size)
        # Between edges that coincide up to rounding, the jumps need not add up to any phase.
        return values[0] * (frequencies == 0) + jnp.where(width > 2 * SLIVER, total, 0.0)

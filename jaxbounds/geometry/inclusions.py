"""Cells of ellipses and polygons, as a matrix plus a jump inside each outline."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxbounds.checks import Array, absolute, namespace
from jaxbounds.geometry.lattice import determinant
from jaxbounds.geometry.layout import Layout, Strata, strips
from jaxbounds.geometry.overlap import cross
from jaxbounds.numerics.small import root
from jaxbounds.numerics.special import jinc, multiples, norm, phasor, sinc


class Ovals(eqx.Module):
    """Ellipses `center + axes @ u`. `phases` is the phase inside and the one that it replaces.

    A shape that is painted over has the same phase twice.
    """

    center: Float[Array, "oval 2"]
    axes: Float[Array, "oval 2 2"]
    phases: Int[Array, "oval 2"]

    @property
    def area(self) -> Array:
        """The area of each ellipse."""
        return np.pi * absolute(determinant(self.axes))

    @property
    def reach(self) -> Array:
        """How far each ellipse extends from its center along ξ1."""
        return root((self.axes[..., 0, :] ** 2).sum(-1))


class Edges(eqx.Module):
    """The edges of polygons, relative to each polygon's `anchor`.

    `phases` is as for `Ovals` if the polygon runs counterclockwise, and reversed otherwise.
    """

    anchor: Float[Array, "edge 2"]
    start: Float[Array, "edge 2"]
    end: Float[Array, "edge 2"]
    phases: Int[Array, "edge 2"]

    @property
    def area(self) -> Array:
        """Each edge's share of the signed area."""
        return cross(self.start, self.end) / 2


class Spans(NamedTuple):
    """The layers that each oval, and then each edge, runs through.

    Attributes:
        first: The layer at its left end; negative in the half that a mirrored layout leaves out.
        layers: How many layers it spans.
        left: Where its left end is, on the scale of the layers' starts.
        run: The piece's length along ξ1.
        sign: 1 if it runs to the right, else -1.
    """

    first: Array
    layers: Array
    left: Array
    run: Array
    sign: Array


class Slices(NamedTuple):
    """The layers of a cell, and the outlines in them."""

    strata: Strata
    spans: Spans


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
        slices: The layers along ξ1, which end where an outline starts, ends or bends.
        extent: A limit on how far a shape reaches from its middle along either axis.
        circular: Whether every oval is known to be a circle.
    """

    ovals: Ovals | None
    edges: Edges | None
    slices: Slices
    extent: float = eqx.field(static=True)
    circular: bool = eqx.field(static=True)

    @property
    def _parts(self) -> list[Ovals | Edges]:
        return [part for part in (self.ovals, self.edges) if part is not None]

    def mean(self, values: Array) -> Array:
        # Summing areas by phase first keeps a tiny phase from being lost against a large jump.
        return (self._areas(len(values)) * values).sum()

    def _areas(self, count: int) -> Array:
        areas = 1.0 * (np.arange(count) == 0)
        for part in self._parts:
            marks = 1.0 * (part.phases[..., None] == np.arange(count))
            areas = areas + (part.area[:, None] * (marks[:, 0] - marks[:, 1])).sum(0)
        return namespace(self).asarray(areas)

    def magnitude(self, values: Array) -> Array:
        total = values[0]
        if self.ovals is not None:
            total += jnp.sum(absolute(_jumps(self.ovals, values)) * self.ovals.area)
        if self.edges is not None:
            lengths = absolute(self.edges.end - self.edges.start).sum(1)
            total += jnp.sum(absolute(_jumps(self.edges, values)) * lengths) / 4
        return total

    def occupies(self, phases: Array) -> Array:
        return (phases & (self._areas(len(phases)) > 0)).any()  # type: ignore[return-value]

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
            along = phasor(multiples(first, point[0]))
            return jnp.outer(along, phasor(multiples(second, point[1])))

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
        return len(self.slices.strata.widths)

    @property
    def pieces(self) -> int:
        return len(self.slices.spans.first)

    @property
    def tied(self) -> Array:
        return (self.slices.strata.widths == 0).any()

    def strata(self) -> Strata:
        return self.slices.strata

    def _passed(self, layer: Array, at: Array) -> tuple[Array, Array]:
        """`[piece, image, point]`: whether the piece is in the layer, and how far along it is."""
        strata, spans = jax.tree.map(jnp.asarray, self.slices)
        first, count, left, run, _ = (x[:, None, None] for x in spans)
        laps: Array | int = 0
        if not self.symmetry.mirrored:
            laps = (layer < first) + np.arange(math.ceil(2 * self.extent))[:, None]
        steps = layer - first + laps * self.layers
        offset = (strata.starts[layer] - left) + laps + strata.widths[layer] * at
        upright = run == 0
        passed = jnp.where(upright, steps + at, offset)
        part = passed / jnp.where(upright, count + (count == 0), run)
        present = (steps >= 0) & (steps < count)
        return jnp.broadcast_to(present, part.shape), jnp.where(present, part, 0.5)

    def _chords(self, layer: Array, at: Array) -> tuple[Array, Array]:
        """`[piece, image, point]`: the middle and the signed length of what each piece adds.

        An oval adds its chord. An edge adds the way from its polygon's anchor to itself.
        """
        present, part = self._passed(layer, at)
        split = 0 if self.ovals is None else len(self.ovals.center)
        middles, lengths = [], []
        if self.ovals is not None:
            u, axes = part[:split], self.ovals.axes
            reach = jnp.where(self.ovals.reach > 0, self.ovals.reach, 1.0)
            tilt = jnp.sum(axes[:, 0] * axes[:, 1], axis=1) / reach
            middles.append(self.ovals.center[:, 1:, None] + (2 * u - 1) * tilt[:, None, None])
            lengths.append((4 / np.pi * self.ovals.area / reach)[:, None, None] * root(u * (1 - u)))
        if self.edges is not None:
            u, sign = part[split:], self.slices.spans.sign[split:, None, None]
            start, end = self.edges.start[:, 1:, None], self.edges.end[:, 1:, None]
            # Measured from the left end, an edge that two polygons share is the same in both.
            left, right = jnp.where(sign > 0, start, end), jnp.where(sign > 0, end, start)
            height = left + u * (right - left)
            middles.append(self.edges.anchor[:, 1:, None] + height / 2)
            lengths.append(-sign * height)
        return jnp.concatenate(middles), jnp.where(present, jnp.concatenate(lengths), 0.0)

    def sections(self, values: Array, layer: Array, at: Array, count: int) -> Array:
        frequencies, (middles, lengths) = np.arange(count + 1), self._chords(layer, at)
        jumps = jnp.concatenate([_jumps(part, values) for part in self._parts])

        def piece(part: tuple[Array, Array, Array]) -> Array:
            return part[2] * strips(frequencies, part[0], part[1], False).sum(0)

        total = _total(piece, (middles, lengths, jumps), middles[0].size * (count + 1))
        mean = jnp.broadcast_to(values[0], len(at))
        if self.pieces > 1:
            # Outlines that touch may overlap by rounding, and there the jumps add up to no phase,
            # perhaps to a negative modulus. A length l of that takes at most (count + 1) l times
            # its depth off any harmonic's energy.
            phases = jnp.concatenate([part.phases for part in self._parts])
            ambiguous = _ambiguous_length(*jax.lax.stop_gradient((middles, lengths)), phases)
            depth = jnp.sum(abs(jumps)[:, None, None] * (lengths != 0), axis=(0, 1))
            mean += jax.lax.stop_gradient(depth * jnp.minimum((count + 1) * ambiguous, 1.0))
        return total + mean[:, None] * (frequencies == 0)


def _ambiguous_length(middles: Array, lengths: Array, phases: Array) -> Array:
    """For each point, how much of its cross-section is in no one phase.

    The jumps are summed for each phase's number and for its square. These are whole numbers, and
    the second is the square of the first only where exactly one phase is left.
    """
    ends = jnp.stack([middles - lengths / 2, middles + lengths / 2])
    powers = [phases[:, 0] ** k - phases[:, 1] ** k for k in (1, 2)]
    steps = [jnp.stack([1.0 * p, -1.0 * p])[..., None, None] * (lengths != 0) for p in powers]
    ends, *steps = (x.reshape(-1, x.shape[-1]).T for x in (ends, *steps))
    laps = jnp.floor(ends)
    rising, *met = jax.lax.sort((ends - laps, *steps), is_stable=False)
    number, square = (
        jnp.cumsum(m, axis=1) - jnp.sum(s * laps, axis=1, keepdims=True)
        for m, s in zip(met, steps, strict=True)
    )
    gaps = jnp.diff(rising, append=rising[:, :1] + 1)
    return jnp.sum(jnp.where(number**2 == square, 0.0, gaps), axis=1)

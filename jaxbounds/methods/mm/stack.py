"""MM for any cell: an explicit field through the whole stack of layers, and its energy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.cuts import stretch
from jaxbounds.geometry.grid import Grid
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods.base import CRACK, allowance
from jaxbounds.methods.mm import chain, curved, families
from jaxbounds.methods.mm.curved import Curved
from jaxbounds.methods.mm.layers import Straight
from jaxbounds.numerics.stationary import stationary

_WAVES = {"period": families.both, "along": families.cosines, "across": families.sines}


def is_straight(layout: Layout) -> bool:
    """Whether no layer changes along ξ1, which is at right angles to ξ2."""
    return isinstance(layout, Grid) and layout.symmetry.orthogonal


def elements(layout: Layout, order: int) -> int:
    """How many elements each layer is cut into."""
    return 1 if is_straight(layout) else len(curved.mesh_ends(order)) - 1


class _Stack(NamedTuple):
    """The elements of a cell, in order.

    Attributes:
        layer: The layer that each lies in.
        shares: Its share of that layer's width.
        element: Makes the element of an index.
    """

    layer: np.ndarray
    shares: np.ndarray
    element: Callable[[Array], Straight | Curved]

    def each(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """`function(element, *rows)` for one element after another."""
        run = jax.checkpoint(lambda part: function(self.element(part[0]), *part[1:]))
        return jax.lax.map(run, (np.arange(len(self.layer)), *arrays))


def _stack(layout: Layout, values: Array, n: Array, order: int, ends: chain.Ends) -> _Stack:
    waves, symmetry = _WAVES[ends](order), layout.symmetry
    widths, metric = jnp.asarray(layout.strata().widths), jnp.asarray(layout.metric)
    # Each layer is rounded on its own scale. Harmonics past the constant also carry a stiff
    # layer's rounding into the soft ones.
    magnitude = layout.magnitude(values)
    shared = magnitude * jnp.where(n > 0, 1.0, EPS)

    def raised(coefficients: Array, own: Array) -> Array:
        extra = allowance(shared + own, len(waves.frequency))
        return coefficients + np.eye(1, 2 * order + 1)[0] * extra

    if is_straight(layout):
        assert isinstance(layout, Grid)
        columns, square = layout.columns(values, 2 * order), symmetry.lattice == "square"

        def column(index: Array) -> Straight:
            section = raised(columns[index], columns[index, 0].real)
            return Straight(section, widths[index], metric, waves, n, square)

        return _Stack(np.arange(layout.layers), np.ones(layout.layers), column)

    mesh = curved.mesh(order, getattr(layout, "extent", 0.5))
    count, own = len(mesh.width), 0.0 if isinstance(layout, Grid) else magnitude

    def element(index: Array) -> Curved:
        layer, piece = index // count, jax.tree.map(lambda x: jnp.asarray(x)[index % count], mesh)
        sections = layout.sections(values, layer, piece.nodes, 2 * order)
        sections = sections.real if symmetry.mirrored else sections
        sections = raised(sections, jnp.maximum(own, sections[:, 0].real.max()))
        width = widths[layer] * piece.width
        return Curved(sections, piece, width, metric, waves, n, symmetry.orthogonal)

    layers = np.repeat(np.arange(layout.layers), count)
    return _Stack(layers, np.tile(mesh.width, layout.layers), element)


def least_energy(
    layout: Layout, values: Array, order: int, n: Any, ends: chain.Ends
) -> tuple[Array, Array]:
    """The energy of the best field that was found, and 1 unless the search for it broke down."""

    def minimizer(data: tuple[Layout, Array, Array]) -> tuple[tuple[chain.Faces, Array], Array]:
        stack, magnitude = _stack(*data, order, ends), data[0].magnitude(data[1])
        widths = jnp.asarray(data[0].strata().widths)[stack.layer] * stack.shares
        forms, scale = stack.each(lambda element: element.form()), jax.lax.stop_gradient(magnitude)
        faces = chain.solve(widths, forms, scale, _WAVES[ends](order), data[2], ends)
        # A layer of no width has no energy, but its strain is the derivative's.
        size, t = len(faces.last), faces.slopes
        density = jnp.sum(t * (forms[:, :size, :size] @ t), axis=(1, 2))
        crack = jax.lax.stop_gradient((widths == 0) * density / (CRACK * scale))
        faces = faces._replace(slopes=t / jnp.maximum(crack, 1.0)[:, None, None])
        field = (
            faces,
            stack.each(lambda element, z: element.interior(z), faces.states(widths, ends)),
        )
        # Any field gives a bound, that of the load alone too.
        found = jnp.all(jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(field)]))
        return jax.tree.map(lambda x: jnp.where(found, x, 0.0), field), found

    def energy(data: tuple[Layout, Array, Array], field: tuple[chain.Faces, Array]) -> Array:
        stack, (_, widths, blur) = _stack(*data, order, ends), data[0].strata()
        slack = jnp.asarray(widths * stretch(widths, blur))
        # A shape that is too thin to have a layer of its own still conducts along its length.
        lost = jnp.where((widths == 0) & (not isinstance(data[0], Grid)), blur, 0.0)
        widths, slack, lost = (
            (x[stack.layer] * stack.shares)[:, None, None]
            for x in (jnp.asarray(widths), slack, lost)
        )
        states = field[0].states(widths[:, 0, 0], ends)
        normal, along, mixed = stack.each(lambda element, *z: element.energy(*z), states, field[1])
        rounding = jax.lax.stop_gradient(slack * (normal + along) + lost * along)
        total = jnp.sum(widths * (normal + along + mixed) + rounding, axis=0)
        total = total * (1 + 2 * np.sqrt(len(widths)) * EPS * np.eye(len(total)))
        return (total + total.T) / (2 if ends == "period" else 1)

    return stationary(energy, minimizer, (layout, values, jnp.asarray(n, float)))

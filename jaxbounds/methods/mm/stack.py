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
from jaxbounds.methods.mm import chain, curved, families
from jaxbounds.methods.mm.curved import Curved, Elements
from jaxbounds.methods.mm.layers import Straight
from jaxbounds.methods.shared import CRACK, spectral_allowance
from jaxbounds.numerics.stationary import stationary

_WAVES = {"period": families.fourier, "along": families.cosines, "across": families.sines}


def is_straight(layout: Layout) -> bool:
    """Whether no layer changes along ξ1, which is at right angles to ξ2."""
    return isinstance(layout, Grid) and layout.symmetry.orthogonal


def elements(layout: Layout, order: int) -> int:
    """How many elements each layer is cut into."""
    return 1 if is_straight(layout) else len(curved.mesh_ends(order)) - 1


class _Stack(NamedTuple):
    """The elements of a cell, in order.

    Attributes:
        sections: The coefficients of each element's cross-sections, with their allowance.
        widths: Each element's width.
        slack: The part of that width which covers the rounding of its layer's.
        lost: For an element of no width, the width that rounding may have taken from a shape.
        metric: The layout's metric.
        n: The order N.
        scale: The size of the moduli.
    """

    sections: Array
    widths: Array
    slack: Array
    lost: Array
    metric: Array
    n: Array
    scale: Array


def _stack(layout: Layout, values: Array, order: int, n: Any, mesh: Elements | None) -> _Stack:
    _, widths, blur = jax.tree.map(jnp.asarray, layout.strata())
    scale, is_grid = jax.lax.stop_gradient(layout.magnitude(values)), isinstance(layout, Grid)
    if mesh is None:
        assert isinstance(layout, Grid)
        shares, sections = np.ones(1), layout.columns(values, 2 * order)[:, None]
    else:
        shares, nodes = mesh.width, jnp.asarray(mesh.nodes)

        @jax.checkpoint
        def cut(at: tuple[Array, Array]) -> Array:
            sections = layout.sections(values, at[0], nodes[at[1]], 2 * order)
            return sections.real if layout.symmetry.mirrored else sections

        sections = jax.lax.map(cut, np.divmod(np.arange(layout.layers * len(shares)), len(shares)))
    # Each layer is rounded on its own scale. Harmonics past the constant also carry a stiff
    # layer's rounding into the soft ones.
    level = jnp.maximum(sections[..., :1].real.max(1, keepdims=True), 0.0 if is_grid else scale)
    extra = spectral_allowance(level + scale * jnp.where(n > 0, 1.0, EPS), 4 * order + 1)
    sections = sections + np.eye(1, 2 * order + 1) * extra
    lost = jnp.where((widths == 0) & (not is_grid), blur, 0.0)
    lengths = widths, widths * stretch(widths, blur), lost
    widths, slack, lost = ((x[:, None] * shares).ravel() for x in lengths)
    metric = jnp.asarray(layout.metric)
    return _Stack(sections, widths, slack, lost, metric, jnp.asarray(n, float), scale)


def least_energy(
    layout: Layout, values: Array, order: int, n: Any, ends: chain.Ends
) -> tuple[Array, Array]:
    """The energy of the best field that was found, and 1 unless the search for it broke down."""
    waves, symmetry = _WAVES[ends](order), layout.symmetry
    mesh = None if is_straight(layout) else curved.mesh(order, getattr(layout, "extent", 0.5))

    def each(stack: _Stack, function: Callable[..., Any], *arrays: Array) -> Any:
        """`function(element, *rows)` for one element after another."""

        def run(part: tuple[Array, ...]) -> Any:
            (index, sections, width, *rows), common = part, (stack.metric, waves, stack.n)
            if mesh is None:
                square = symmetry.lattice == "square"
                return function(Straight(sections[0], width, *common, square), *rows)
            piece = jax.tree.map(lambda x: jnp.asarray(x)[index % len(x)], mesh)
            return function(Curved(sections, piece, width, *common, symmetry.orthogonal), *rows)

        indices = np.arange(len(stack.widths))
        return jax.lax.map(run, (indices, stack.sections, stack.widths, *arrays))

    def minimizer(stack: _Stack) -> tuple[tuple[chain.Faces, Array], Array]:
        forms = each(stack, lambda element: element.form())
        faces = chain.solve(stack.widths, forms, stack.scale, waves, stack.n, ends)
        # A layer of no width has no energy, but its strain is the derivative's.
        size, t = len(faces.last), faces.gradients
        density = jnp.sum(t * (forms[:, :size, :size] @ t), axis=(1, 2))
        crack = jax.lax.stop_gradient((stack.widths == 0) * density / (CRACK * stack.scale))
        faces = faces._replace(gradients=t / jnp.maximum(crack, 1.0)[:, None, None])
        states = faces.states(stack.widths, ends)
        field = faces, each(stack, lambda element, state: element.interior(state), states)
        # Any field gives a bound, that of the load alone too.
        finite = jnp.all(jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(field)]))
        return jax.tree.map(lambda x: jnp.where(finite, x, 0.0), field), finite

    def energy(stack: _Stack, field: tuple[chain.Faces, Array]) -> Array:
        states = field[0].states(stack.widths, ends)

        def parts(element: Straight | Curved, *z: Array) -> tuple[Array, Array, Array]:
            return jax.checkpoint(element.energy)(*z)

        normal, along, mixed = each(stack, parts, states, field[1])
        widths, slack, lost = (x[:, None, None] for x in (stack.widths, stack.slack, stack.lost))
        # A shape that is too thin to have a layer of its own still conducts along its length.
        rounding = jax.lax.stop_gradient(slack * (normal + along) + lost * along)
        total = jnp.sum(widths * (normal + along + mixed) + rounding, axis=0)
        total = total * (1 + 2 * np.sqrt(len(widths)) * EPS * np.eye(len(total)))
        return (total + total.T) / (2 if ends == "period" else 1)

    return stationary(energy, minimizer, _stack(layout, values, order, n, mesh))

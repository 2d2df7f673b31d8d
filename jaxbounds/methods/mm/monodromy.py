"""The paper's monodromy matrix, literally: (022), and the integrators of Appendix A.2."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

from jaxbounds.checks import Array
from jaxbounds.geometry.grid import Grid
from jaxbounds.geometry.layout import Layout
from jaxbounds.numerics import quadrature

INTEGRATORS = ("expm", "product", "peano")
_NODES = 8
_PEANO_TERMS = 24
_PRODUCT_DOUBLINGS = 40


def _generators(sections: Array, metric: Array, n: Any) -> Array:
    """Q_N of (022) at each node, from mu's coefficients 0 to 2N there."""
    order = (sections.shape[-1] - 1) // 2
    harmonic = np.arange(-order, order + 1)
    step, kept = harmonic[:, None] - harmonic, abs(harmonic) <= n
    toeplitz = jnp.where(step >= 0, sections[:, np.abs(step)], sections[:, np.abs(step)].conj())
    toeplitz = jnp.where(kept & kept[:, None], toeplitz, np.eye(len(step)))
    wavenumber = 2 * np.pi * jnp.where(kept, harmonic, 1)
    zero = jnp.zeros_like(toeplitz)
    compliance = jnp.linalg.inv(metric[0, 0] * toeplitz)
    stiffness = metric[1, 1] * wavenumber[:, None] * toeplitz * wavenumber
    return jnp.block([[zero, compliance], [stiffness, zero]])


def _squared(increment: Array, times: int) -> Array:
    """`(I + increment)^(2^times)`, squared without the identity, which would swamp it."""
    increment = jax.lax.scan(lambda e, _: (2 * e + e @ e, None), increment, length=times)[0]
    return jnp.eye(len(increment)) + increment


def _step(rates: Array, integrator: str, halvings: int) -> Array:
    """The propagator over one step, from `Q dξ1` at its Gauss nodes.

    A constant step is first cut into `2^halvings` equal parts.
    """
    nodes, weights = quadrature.gauss(len(rates))
    identity, rates = jnp.eye(rates.shape[-1]), rates / 2**halvings
    mean = jnp.tensordot(weights, rates, 1)
    if integrator == "product":
        return _squared(mean / 2**_PRODUCT_DOUBLINGS, _PRODUCT_DOUBLINGS + halvings)
    if integrator == "expm":
        # Magnus's fourth-order exponent, which is exact where Q is constant.
        tilt = jnp.tensordot(weights * (nodes - 0.5), rates, 1)
        return _squared(expm(mean + tilt @ mean - mean @ tilt) - identity, halvings)
    project = (quadrature.polynomials(nodes, len(nodes)) * weights[:, None]).T
    integrate = quadrature.primitives(nodes, len(nodes)) @ project

    def deeper(partial_sum: Array, _: None) -> tuple[Array, None]:
        return identity + jnp.tensordot(integrate, rates @ partial_sum, 1), None

    series = jax.lax.scan(deeper, identity + 0 * rates, length=_PEANO_TERMS)[0]
    return _squared(jnp.tensordot(weights, rates @ series, 1), halvings)


def _pieces(layout: Layout, half: bool) -> tuple[Array, Array, Array, Array]:
    """The way from ξ1 = 0 to 1 or 1/2: each piece's layer, its width, and its ends in the layer."""
    starts, widths, _ = jax.tree.map(jnp.asarray, layout.strata())
    if layout.symmetry.mirrored:
        layers: Array = np.arange(layout.layers)
        layers = layers if half else np.concatenate([layers, layers[::-1]])
        back = 1.0 * (np.arange(len(layers)) >= layout.layers)
        return jnp.asarray(layers), widths[layers], jnp.asarray(back), jnp.asarray(1 - back)
    # The layer that holds the origin comes both first and last.
    order, end = jnp.argsort(starts % 1), 0.5 if half else 1.0
    layers = jnp.append(order[-1], order)
    lines = (starts % 1)[layers].at[0].add(-1)
    ends = jnp.concatenate([jnp.zeros(1), jnp.minimum(lines[1:], end), jnp.full(1, end)])
    empty = (widths[layers] == 0) | (lines >= end)
    near, far = (
        jnp.where(empty, whole, (x - lines) / jnp.where(empty, 1.0, widths[layers]))
        for whole, x in enumerate((ends[:-1], ends[1:]))
    )
    return layers, jnp.diff(ends), near, far


@partial(jax.jit, static_argnames=("order", "half", "integrator", "steps"))
def propagate(
    layout: Layout, values: Array, order: int, n: Any, half: bool, integrator: str, steps: int
) -> Array:
    """M_N from ξ1 = 0 to 1, or to 1/2, in a cell of unit area.

    Each stretch of a curved cell between two tips takes `steps` steps, uniform in θ.
    """
    straight, pieces = isinstance(layout, Grid), _pieces(layout, half)
    steps = 1 if straight else steps
    angle = (np.arange(steps)[:, None] + quadrature.gauss(_NODES)[0]) * np.pi / (2 * steps)
    at, density = np.sin(angle) ** 2, np.sin(2 * angle) * np.pi / (2 * steps)
    # JAX's expm loses digits near its scaling thresholds, so it is given a small, balanced matrix.
    halvings = math.ceil(math.log2(order + 1)) + 12 if straight else 0

    def advance(matrix: jax.Array, part: tuple[Array, Array]) -> tuple[Any, None]:
        layer, width, near, far = (x[part[0]] for x in pieces)
        nodes = near + (far - near) * jnp.asarray(at)[part[1]]
        sections = layout.sections(values, layer, nodes, 2 * order)
        sections = sections.real if layout.symmetry.mirrored else sections
        rates = width * _generators(sections, layout.metric, n)
        if not straight:
            rates = rates * jnp.asarray(density)[part[1], :, None, None]
        impedance = jax.lax.stop_gradient(sections[0, 0].real) * 2 * np.pi * max(order, 1)
        scale = jnp.repeat(jnp.stack([1.0, impedance]), 2 * order + 1)
        step = _step(rates * scale / scale[:, None], integrator, halvings)
        return (step * scale[:, None] / scale) @ matrix, None

    parts = np.divmod(np.arange(len(pieces[0]) * steps), steps)
    identity = jnp.eye(4 * order + 2, dtype=float if layout.symmetry.mirrored else complex)
    return jax.lax.scan(advance, identity, parts)[0]


def default_steps(order: int, integrator: str) -> int:
    """Steps between two tips. The product formula is of second order there, the others higher."""
    return (order + 4) * (128 if integrator == "product" else 16)


def literal_modulus(layout: Layout, values: Array, order: int, n: Any) -> Array:
    """mu_N by (031) for a mirrored layout, and by (024) otherwise."""
    size, half = 2 * order + 1, layout.symmetry.mirrored
    matrix = propagate(layout, values, order, n, half, "expm", default_steps(order, "expm"))
    if half:
        return jnp.linalg.solve(matrix[:size, size:], np.eye(size)[order])[order] / 2
    # M - I has the null vector w1 and the left null vector w2: drop that column and that row.
    rows, columns = (np.delete(np.arange(2 * size), k) for k in (size + order, order))
    system = (matrix - np.eye(2 * size))[rows][:, columns]
    return jnp.linalg.solve(system, np.eye(2 * size - 1)[order])[size + order - 1].real

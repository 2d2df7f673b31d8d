"""One uniform rectangle, with its interior condensed onto its vertices and edges.

On the unit square in (s, t) the energy is `a ∫u_s² + b ∫u_t²`. It splits by the parities p in s
and q in t. In each class the field is

    v ℓ(s) ℓ(t) + Σ α_i e_i(s) ℓ(t) + Σ β_j ℓ(s) e_j(t) + Σ x_ij e_i(s) e_j(t),

with the end functions ℓ and the bubbles e of `numerics.bubbles`. Each x_ij appears in just two
squares, `a σ_j² (x + α_i γ_j)²` and `b σ_i² (x + γ_i β_j)²` with `γ = overlap / σ`, and taking
it out leaves a multiple of `(α_i γ_j - γ_i β_j)²`. No large terms are left to cancel.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array, namespace
from jaxbounds.numerics.bubbles import END_MASS, END_STIFFNESS, graded
from jaxbounds.numerics.lanes import batch_last, column
from jaxbounds.numerics.tiling import tile_for, tiled


class TileBasis(NamedTuple):
    """How many times the interior is graded, and how many modes of each parity an edge has."""

    depth: int
    modes: int


def block(space: TileBasis, p: int, q: int, ratio: Array) -> Array:
    """The energy of one parity class in `(v, α, β)`, where `a = ratio` and `b = 1 / ratio`.

    Any axes of `ratio` come last in the result.
    """
    (first, along), (second, across) = (graded(parity, *space) for parity in (p, q))
    xp, fixed = namespace(ratio), partial(column, case=ratio)
    a, b, size = ratio, 1 / ratio, 1 + 2 * space.modes

    def edge(modes: np.ndarray, diagonal: Array) -> Array:
        return xp.tensordot(modes.T[:, None] * modes.T, diagonal, 1)

    bend_s, bend_t = a * END_STIFFNESS[p], b * END_STIFFNESS[q]
    g_s, g_t = first.sigma * first.overlap, second.sigma * second.overlap
    square_s, square_t = fixed(first.sigma**2), fixed(second.sigma**2)
    share = 1 / (square_t[:, None] * a + square_s * b)
    sums = xp.tensordot(np.vstack([second.overlap**2, g_t * across.T]), share, 1)
    others = xp.sum(fixed(first.overlap**2) * share, axis=1)

    edge_s = edge(along, a * second.rest + square_s * (bend_t + sums[0]))
    edge_t = edge(across, b * first.rest + square_t * (bend_s + others))
    mixed = -xp.tensordot(g_s * along.T, sums[1:], (1, 1))
    vertex = bend_s * END_MASS[q] + bend_t * END_MASS[p]
    row = xp.concatenate([bend_t * fixed(g_s @ along), bend_s * fixed(g_t @ across)])
    edges = [[edge_s, mixed], [mixed.swapaxes(0, 1), edge_t]]
    edges = xp.concatenate([xp.concatenate(pair, axis=1) for pair in edges])
    top = xp.concatenate([vertex[None], row])[None]
    whole = xp.concatenate([top, xp.concatenate([row[:, None], edges], axis=1)])
    # Raising the diagonal allows for the rounding of the entries, and of the sum over them.
    return whole * fixed(1 + 32 * EPS * np.sqrt(size) * np.eye(size))


def blocks(space: TileBasis, p: int, q: int, ratios: Array) -> Array:
    """The energy matrix `block` for each of an array of ratios, whose axes come first."""
    one = partial(block, space, p, q)

    def with_grad(ratio: Array) -> tuple[Array, tuple[Array]]:
        value, derivative = jax.jvp(one, (ratio,), (jnp.ones_like(ratio),))
        return value, (derivative,)

    tile = tile_for(len(graded(p, *space)[0].sigma) ** 2 // 3 + 1)
    kernel = tiled(one, tile, (batch_last(one), batch_last(with_grad)))
    result = jax.vmap(kernel)(ratios.ravel())
    return result.reshape(ratios.shape + result.shape[1:])


def widened(tensor: Array, mean: Array, metric: Array, tiles: int) -> Array:
    """Allow for the rounding of the differences from which a field's energy is summed.

    They are off by eps of the load's own rise, which can be all that is left of a load that the
    cell blocks. Against the other load's field that error is of first order.
    """
    scale = jnp.diag(metric)
    size = jnp.sqrt(mean * jnp.max(jnp.diag(tensor) / scale))
    return tensor + jax.lax.stop_gradient(jnp.diag(16 * EPS * tiles**0.25 * size * scale))

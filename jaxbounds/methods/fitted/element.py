"""One uniform rectangle, with its interior condensed onto its vertices and edges.

On the unit square in (s, t) the energy is `a ∫u_s² + b ∫u_t²`. It splits by the parities p in s
and q in t. In each class the field is

    v ℓ(s) ℓ(t) + Σ α_i e_i(s) ℓ(t) + Σ β_j ℓ(s) e_j(t) + Σ x_ij e_i(s) e_j(t),

with the end functions ℓ and the bubbles e of `numerics.bubbles`. Each x_ij appears in just two
squares, `a σ_j² (x + α_i γ_j)²` and `b σ_i² (x + γ_i β_j)²` with `γ = overlap / σ`, and taking
it out leaves a multiple of `(α_i γ_j - γ_i β_j)²`. No large terms are left to cancel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.numerics.bubbles import END_MASS, END_STIFFNESS, graded


class Space(NamedTuple):
    """How many times the interior is graded, and how many modes of each parity an edge has."""

    depth: int
    modes: int


def block(space: Space, p: int, q: int, a: Array, b: Array) -> Array:
    """The energy of one parity class in `(v, α, β)`, for arrays a and b of one shape."""
    (first, along), (second, across) = (graded(parity, *space) for parity in (p, q))
    a, b = a[..., None], b[..., None]
    bend_s, bend_t = a * END_STIFFNESS[p], b * END_STIFFNESS[q]
    g_s, g_t = first.sigma * first.overlap, second.sigma * second.overlap
    share = 1 / (second.sigma**2 / b[..., None] + first.sigma[:, None] ** 2 / a[..., None])
    sums = share @ np.column_stack([second.overlap**2, g_t[:, None] * across])

    def edge(modes: np.ndarray, diagonal: Array) -> Array:
        return jnp.tensordot(diagonal, modes[:, :, None] * modes[:, None, :], 1)

    own_s = edge(along, a * second.rest + first.sigma**2 * (bend_t + sums[..., 0]))
    own_t = edge(across, b * first.rest + second.sigma**2 * (bend_s + first.overlap**2 @ share))
    mixed = -(g_s[:, None] * along).T @ sums[..., 1:]
    vertex = bend_s * END_MASS[q] + bend_t * END_MASS[p]
    row = jnp.concatenate([bend_t * (g_s @ along), bend_s * (g_t @ across)], axis=-1)
    edges = jnp.block([[own_s, mixed], [mixed.mT, own_t]])
    whole = jnp.block([[vertex[..., None], row[..., None, :]], [row[..., None], edges]])
    # Raising the diagonal allows for the rounding of the entries, and of the sum over them.
    size = 1 + 2 * space.modes
    return whole + jax.lax.stop_gradient(whole) * (32 * EPS * np.sqrt(size) * np.eye(size))


def widened(tensor: Array, mean: Array, metric: Array, tiles: int) -> Array:
    """Allow for the rounding of the differences from which a field's energy is summed.

    They are off by eps of the load's own rise, which can be all that is left of a load that the
    cell blocks. Against the other load's field that error is of first order.
    """
    scale = jnp.diag(metric)
    size = jnp.sqrt(mean * jnp.max(jnp.diag(tensor) / scale))
    return tensor + jax.lax.stop_gradient(jnp.diag(16 * EPS * tiles**0.25 * size * scale))

"""The profiles along ξ1 inside a straight layer, and what they take off its energy.

In a layer of unit width with the mass M and the stiffness K, profile i has the pivot
`M + σ_i² K`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.numerics import dense, lanes
from jaxbounds.numerics.bubbles import END_MASS, Bubbles, decaying


def profiles(parity: int, order: int, square: bool) -> Bubbles:
    """Profiles in ξ1 that follow every decaying solution in a straight layer.

    Harmonic N decays at about the rate 2πN, times the cell's aspect ratio; thin stiff walls add
    rates a few times higher. The count leaves about 1e-9 of mu_N at a contrast of 100.
    """
    rate = 2 * np.pi * max(order, 2) * (1 if square else 32)
    return decaying(parity, 4 * rate, math.ceil(2.1 * math.log(rate)))


def end_mass(parity: int, size: int) -> np.ndarray:
    """`∫ℓ²` for each entry of K. The relief cancels most of it, so the diagonal is raised."""
    return END_MASS[parity] * (1 + 4 * math.sqrt(size) * EPS * np.eye(size))


def _factors(sigma: Array, mass: Array, stiffness: Array) -> Array:
    return dense.cholesky(mass + sigma[:, None, None] ** 2 * stiffness)


def relief(sigma: Array, overlap: Array, mass: Array, stiffness: Array, pull: Array) -> Array:
    """`Σ (σ overlap)² pullᵀ (M + σ² K)⁻¹ pull`: the energy that the profiles take off ℓ's.

    With all profiles, and K for the pull, this sum turns `M + K / 12` into the paper's
    `λ/2 coth(λ/2)`. Yet it needs no eigenvalues, whose derivatives fail where they repeat.
    """
    right = (sigma * overlap)[:, None, None] * pull
    halves = dense.forward(_factors(sigma, mass, stiffness), right).reshape(-1, pull.shape[1])
    return halves.T @ halves


def relief_in_lanes(sigma: Array, overlap: Array, mass: Array, stiffness: Array) -> Array:
    """The energy `relief` with K for the pull, for tiny matrices with the batch last."""

    def add(rows: list[Array], pole: tuple[Array, Array]) -> tuple[list[Array], None]:
        halves = lanes.eliminate(mass + pole[0] * stiffness, stiffness)[1]
        return [r + pole[1] * sum(h[i] * h[i:] for h in halves) for i, r in enumerate(rows)], None

    # The sum is symmetric, so each row is taken from its diagonal on.
    start = [0 * mass[i, i:] for i in range(len(mass))]
    rows = jax.lax.scan(add, start, (sigma**2, (sigma * overlap) ** 2))[0]
    upper = np.zeros(mass.shape[:2], int)
    upper[np.triu_indices(len(mass))] = np.arange(sum(map(len, rows)))
    return lanes.kept(jnp.concatenate(rows))[np.maximum(upper, upper.T)]


def responses(sigma: Array, mass: Array, stiffness: Array, pull: Array) -> Array:
    """`(M + σ² K)⁻¹ pull` for each profile."""
    factors = _factors(sigma, mass, stiffness)
    pulls = jnp.broadcast_to(pull, (len(factors), *pull.shape))
    return dense.backward(factors, dense.forward(factors, pulls))

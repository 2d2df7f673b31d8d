"""A layer that does not change along ξ1, on an orthogonal lattice.

A layer of width h has the energy `h zᵀ W z` in `z = (t, c, e2)`. Here c holds the harmonics on
its far face, `c - h t` those on its near face, and e2 is the load along ξ2. W is smooth in h down
to h = 0. The layer is Galerkin in ξ1, so it can only raise the paper's mu_N.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.methods.mm.families import Waves, gram, idle, products
from jaxbounds.numerics import dense
from jaxbounds.numerics.bubbles import END_MASS, Bubbles, decaying


def profiles(parity: int, order: int, square: bool) -> Bubbles:
    """Profiles in ξ1 that follow every decaying solution in a straight layer.

    Harmonic N decays at about the rate 2πN, times the cell's aspect ratio; thin stiff walls add
    rates a few times higher. The count leaves about 1e-9 of mu_N at a contrast of 100.
    """
    rate = 2 * np.pi * max(order, 2) * (1 if square else 32)
    return decaying(parity, 4 * rate, math.ceil(2.1 * math.log(rate)))


def _factors(mass: Array, stiffness: Array, bubbles: Bubbles) -> Array:
    """The Cholesky factor of `M + σ² K` for each profile."""
    return dense.cholesky(mass + bubbles.sigma[:, None, None] ** 2 * stiffness)


def relief(mass: Array, stiffness: Array, width: Array, bubbles: Bubbles) -> Array:
    """`h² Σ (σ overlap)² K (M + σ² h² K)⁻¹ K`: the energy that the profiles take off ℓ's.

    With all profiles this sum turns `M + h² K / 12` into the paper's `λh/2 coth(λh/2)`, yet it
    needs no eigenvalues, whose derivatives fail where they repeat. K may have a last row and
    column for the load.
    """
    rows = stiffness[: len(mass)]
    right = (bubbles.sigma * bubbles.overlap)[:, None, None] * rows
    factors = _factors(mass, width**2 * rows[:, : len(mass)], bubbles)
    halves = dense.forward(factors, right).reshape(-1, len(stiffness))
    return width**2 * (halves.T @ halves)


def responses(mass: Array, stiffness: Array, pull: Array, bubbles: Bubbles) -> Array:
    """`(M + σ² K)⁻¹ pull` for each profile."""
    factors = _factors(mass, stiffness, bubbles)
    pulls = jnp.broadcast_to(pull, (len(factors), *pull.shape))
    return dense.backward(factors, dense.forward(factors, pulls))


def end_mass(parity: int, size: int) -> Array:
    """`∫ℓ²` for each entry of K. The relief cancels most of it, so the diagonal is raised."""
    return END_MASS[parity] * (1 + 4 * math.sqrt(size) * EPS * np.eye(size))


class Straight(NamedTuple):
    """One layer, from the coefficients of its cross-section.

    The field is `c - h t/2` times the even end function, plus `h t/2` times the odd one, plus h
    times its interior: an amplitude for each profile of either parity.
    """

    section: Array
    width: Array
    metric: Array
    waves: Waves
    n: Any
    square: bool

    def _profiles(self) -> Bubbles:
        """Those of both parities, along a first axis."""
        both = (profiles(p, len(self.section) // 2, self.square) for p in (0, 1))
        return Bubbles(*map(np.array, zip(*both, strict=True)))

    def _matrices(self) -> tuple[Array, Array]:
        waves, slopes = self.waves, self.waves.slopes()
        mass = self.metric[0, 0] * gram(self.section, waves, waves, self.n) + idle(waves, self.n)
        return mass, self.metric[1, 1] * gram(self.section, slopes, slopes, self.n)

    def _ends(self, state: Array) -> Array:
        """The amplitudes of the even and the odd end function, each with its load along ξ2."""
        odd = jnp.pad(self.width / 2 * state[: len(state) // 2], ((0, 1), (0, 0)))
        return jnp.stack([state[len(state) // 2 :] - odd, odd])

    def form(self) -> Array:
        """W."""
        (mass, stiffness), width = self._matrices(), self.width
        size = len(mass)
        taken = jax.vmap(lambda bubbles: relief(mass, stiffness, width, bubbles))(self._profiles())
        even, odd = (end_mass(p, size + 1) * stiffness - taken[p] for p in (0, 1))
        slope = mass + width**2 / 4 * (even + odd)[:size, :size]
        mixed = -width / 2 * even[:size]
        return jnp.block([[slope, mixed], [mixed.T, even]])

    def interior(self, state: Array) -> Array:
        """The best interior for the given `(t, c, e2)`: [parity, profile, harmonic, load]."""
        mass, stiffness = self._matrices()

        def one(ends: Array, bubbles: Bubbles) -> Array:
            bending, pull = self.width**2 * stiffness[:-1, :-1], self.width * stiffness[:-1] @ ends
            weights = (bubbles.sigma * bubbles.overlap)[:, None, None]
            return -weights * responses(mass, bending, pull, bubbles)

        return jax.vmap(one)(self._ends(state), self._profiles())

    def energy(self, state: Array, interior: Array) -> tuple[Array, Array, Array]:
        """The mean energy of `∂u/∂ξ1`, of `∂u/∂ξ2`, and of their product."""
        sigma, overlap, rest = self._profiles()
        ends, (size, loads) = self._ends(state), interior.shape[2:]
        slopes = jnp.concatenate([state[None, :size], interior.reshape(-1, size, loads)])
        inside = self.width * sigma[..., None, None] * interior
        values = overlap[..., None, None] * ends[:, None] + jnp.pad(
            inside, ((0, 0), (0, 0), (0, 1), (0, 0))
        )
        left_over = np.sqrt(rest + 8 * EPS)[:, None, None] * ends
        values = jnp.concatenate([values.reshape(-1, size + 1, loads), left_over])
        first, second, section = (
            (slopes, self.waves),
            (values, self.waves.slopes()),
            self.section[None],
        )
        along = self.metric[1, 1] * products(section, *second, *second)
        return self.metric[0, 0] * products(section, *first, *first), along, jnp.zeros_like(along)

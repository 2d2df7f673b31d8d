"""A layer that does not change along ξ1, on an orthogonal lattice.

A layer of width h has the energy `h zᵀ W z` in `z = (t, c, e2)`. Here c holds the harmonics on
its far face, `c - h t` those on its near face, and e2 is the load along ξ2. W is smooth in h down
to h = 0. The layer is Galerkin in ξ1, so it can only raise the paper's mu_N.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.methods.mm.families import Waves, gram, idle, sampled, squares, weighted
from jaxbounds.methods.mm.profiles import end_mass, profiles, relief, responses
from jaxbounds.numerics.bubbles import Bubbles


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
        """The profiles along ξ1 of both parities, along a first axis."""
        parities = (profiles(p, len(self.section) // 2, self.square) for p in (0, 1))
        return jax.tree.map(lambda *x: jnp.asarray(np.array(x)), *parities)

    def _matrices(self) -> tuple[Array, Array]:
        waves, derivatives = self.waves, self.waves.derivatives()
        mass = self.metric[0, 0] * gram(self.section, waves, waves, self.n) + idle(waves, self.n)
        return mass, self.metric[1, 1] * gram(self.section, derivatives, derivatives, self.n)

    def _ends(self, state: Array) -> Array:
        """The amplitudes of the even and the odd end function, each with its load along ξ2."""
        odd = jnp.pad(self.width / 2 * state[: len(state) // 2], ((0, 1), (0, 0)))
        return jnp.stack([state[len(state) // 2 :] - odd, odd])

    def form(self) -> Array:
        """The matrix W of the energy `h zᵀ W z` in `z = (t, c, e2)`, the interior condensed."""
        (mass, stiffness), width = self._matrices(), self.width
        size = len(mass)
        (sigma, overlap, _), bending = self._profiles(), width**2 * stiffness[:-1, :-1]
        by_parity = jax.vmap(relief, (0, 0, None, None, None))
        taken = by_parity(sigma, overlap, mass, bending, width * stiffness[:-1])
        even, odd = (end_mass(p, size + 1) * stiffness - taken[p] for p in (0, 1))
        normal = mass + width**2 / 4 * (even + odd)[:size, :size]
        mixed = -width / 2 * even[:size]
        return jnp.block([[normal, mixed], [mixed.T, even]])

    def interior(self, state: Array) -> Array:
        """The best interior for the given `(t, c, e2)`: [parity, profile, harmonic, load]."""
        mass, stiffness = self._matrices()

        def one(ends: Array, bubbles: Bubbles) -> Array:
            bending, pull = self.width**2 * stiffness[:-1, :-1], self.width * stiffness[:-1] @ ends
            weights = (bubbles.sigma * bubbles.overlap)[:, None, None]
            return -weights * responses(bubbles.sigma, mass, bending, pull)

        return jax.vmap(one)(self._ends(state), self._profiles())

    def energy(self, state: Array, interior: Array) -> tuple[Array, Array, Array]:
        """The mean energy of `∂u/∂ξ1`, of `∂u/∂ξ2`, and of their product."""
        sigma, overlap, rest = self._profiles()
        ends, (size, loads) = self._ends(state), interior.shape[2:]
        gradients = jnp.concatenate([state[None, :size], interior.reshape(-1, size, loads)])
        inside = self.width * sigma[..., None, None] * interior
        padding = (0, 0), (0, 0), (0, 1), (0, 0)
        values = overlap[..., None, None] * ends[:, None] + jnp.pad(inside, padding)
        left_over = jnp.sqrt(rest + 8 * EPS)[:, None, None] * ends
        values = jnp.concatenate([values.reshape(-1, size + 1, loads), left_over])
        first = gradients.mT @ sampled(self.waves, self.section)
        second = values.mT @ sampled(self.waves.derivatives(), self.section)
        normal, along = (squares(weighted(self.section)[None], x) for x in (first, second))
        return self.metric[0, 0] * normal, self.metric[1, 1] * along, jnp.zeros_like(along)

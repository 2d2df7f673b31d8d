"""Join layers across the period without forming the monodromy matrix.

That matrix grows like exp(2πN). What is carried instead is a quadratic form in `(σ, c, e2)`: the
stationary value of `energy - 2 σ·u(0)` over fields that end in the harmonics c. Its blocks are a
compliance, a transmission and an impedance, which all stay bounded.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.methods.mm.families import Waves, idle
from jaxbounds.numerics import dense


def join(layer: Callable[[Any], tuple[Array, Array]], parts: Any, size: int) -> Array:
    """Carry the form through the layers. `layer(part)` gives a width and its W."""
    face = slice(size, 2 * size)

    def step(form: Array, part: Any) -> tuple[Array, None]:
        # The near face is c - h t. Every term with t has a factor h, so h = 0 is no special case.
        width, energy = layer(part)
        coupling = jnp.pad(energy[:size, size:], ((0, 0), (size, 0))) - form[face]
        pivot = energy[:size, :size] + width * form[face, face]
        own = jnp.pad(energy[size:, size:], (size, 0))
        return form + width * (own - dense.inverse_form(pivot, coupling)), None

    start = np.zeros((2 * size + 1, 2 * size + 1))
    start[:size, face] = start[face, :size] = -np.eye(size)
    return jax.lax.scan(jax.checkpoint(step), jnp.asarray(start), parts)[0]


def full_period(form: Array, waves: Waves, n: Any) -> Array:
    """The tensor for `u(1) = u(0) + e1`: the paper's (024), and the load along ξ2 too."""
    size = len(waves.frequency)
    # The constraint adds 2 σ·(c - e1). The constant in c is free, and its slot is given to e1.
    order = np.r_[size + 1 : 2 * size, size, 2 * size]
    tie = np.eye(size, size + 1)
    tie[0, 0] = 0
    coupling = (form[:size, size:] + tie).at[:, 0].set(-np.eye(size)[0])[:, order - size]
    rest = form[order][:, order] + jnp.pad(idle(waves, n)[1:, 1:], (0, 2))
    return dense.condense(rest + dense.inverse_form(-form[:size, :size], coupling), 2)


def half_period_along(form: Array, size: int) -> Array:
    """The energy for the load along ξ1, where `u(0) = 0` and `u(1/2) = 1/2`: the paper's (031)."""
    return dense.inverse_form(-form[:size, :size], np.eye(size, 1))[0, 0] / 2


def half_period_across(form: Array, waves: Waves, n: Any) -> Array:
    """The energy for the load along ξ2, where both faces are free."""
    size = len(waves.frequency)
    return 2 * dense.condense(form[size:, size:] + jnp.pad(idle(waves, n), (0, 1)), 1)[0, 0]

"""The energy inside an ellipse: the harmonic extension of the trace on its outline."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.inclusions import Inclusions
from jaxbounds.methods.shared import CRACK
from jaxbounds.numerics import dense
from jaxbounds.numerics.stationary import stationary


def coated(core: Array, mu: Array, thickness: Array, m: Array) -> Array:
    """The modulus of the uniform disk that a coated one acts as in the modes m.

    The moduli are relative to the matrix's, and `thickness` is the logarithm of the radii's ratio.
    """
    # The thickness is known to a few eps, which is a large part of a thin ring: it is moved to
    # whichever side is stiffer. A ring of rounding thickness has none, but keeps its derivative.
    known = jax.lax.stop_gradient(thickness)
    closed = known <= 8 * EPS
    moved = thickness + jnp.where(closed, -known, jnp.where(mu > core, 6 * EPS, -6 * EPS))
    mu = jnp.where(closed, jax.lax.stop_gradient(jnp.clip(mu, core / CRACK, core * CRACK)), mu)
    tanh = jnp.tanh(m * moved)
    return mu * ((core + mu * tanh) / (mu + core * tanh)) * (1 + 4 * EPS)


def mode_costs(layout: Inclusions, radii: Array, impedance: Array, m: np.ndarray) -> Array:
    """`[cosine or sine, shape, mode]`: the energy of a unit mode, with θ = 0 on the first axis."""
    if layout.circular:
        return jnp.broadcast_to(np.pi * m * impedance, (2, len(radii), len(m)))
    flat = (radii[:, :1] - radii[:, 1:]) / radii.sum(1, keepdims=True)
    power = jnp.cumprod(jnp.broadcast_to(flat, (len(radii), m[-1])), axis=1)[:, m - 1]
    sides = jnp.stack([1 - power, 1 + power])
    slack = jax.lax.stop_gradient(8 * EPS * m * abs(power))
    return np.pi * m * impedance * (sides + slack) / jnp.maximum(sides[::-1] - slack, EPS**2)


def least_with_traces(form: dense.Form, traces: Array, loads: Array, costs: Array) -> Array:
    """The least of `form + Σ costs (traces x + loads e)²`."""
    size = len(form.matrix)

    def energy(data: Any, x: Array) -> Array:
        form, traces, loads, costs = data
        amplitude = traces @ x + loads
        total = form.at(x) + amplitude.T @ (costs[:, None] * amplitude)
        if len(total) == 1:
            return total
        # The loads' entries are rounded apart, which a sum of loads must not see as a gain.
        return total + jax.lax.stop_gradient(jnp.diag(8 * EPS * jnp.diag(form.matrix) @ x**2))

    def minimizer(data: Any) -> tuple[Array, float]:
        # Plane waves are nearly dependent outside the inclusions, so the system may be nearly
        # singular. Any x gives a bound, since its energy is computed afresh.
        form, traces, loads, costs = data
        weighted = (costs[:, None] * traces).T
        inside = weighted @ traces * (1 + 4 * math.sqrt(size) * EPS * jnp.eye(size))
        return -dense.solve(form.matrix + inside, form.loads + weighted @ loads), 0.0

    return stationary(energy, minimizer, (form, traces, loads, costs))[0]

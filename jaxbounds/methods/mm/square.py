"""MM for one centered square in a square cell, tuned for sweeps.

Half a period has two layers. The field vanishes on the square's middle line, so only its odd
part counts there; the matrix layer beyond is diagonal, and known in closed form.
"""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.methods.mm import families
from jaxbounds.methods.mm.layers import profiles, relief
from jaxbounds.numerics import dense, lanes
from jaxbounds.numerics.bubbles import Bubbles

# Past this order LAPACK's cost for each call no longer matters.
_LANES_UP_TO = 12


def _single(bubbles: Bubbles, mass: Array, bending: Array, support: Array) -> Array:
    """The least `tᵀ (M + B/12 - relief/4 + diag(support)) t` with `t_0 = 1`.

    `bending` and `support` leave out the constant harmonic, for which they vanish.
    """
    reduced = mass[1:, 1:] - jnp.outer(mass[0, 1:], mass[0, 1:]) / mass[0, 0]
    added = bending / 12 - relief(reduced, bending, 1.0, bubbles) / 4 + jnp.diag(support)
    return mass[0, 0] - dense.inverse_form(mass[1:, 1:] + added, mass[1:, :1])[0, 0]


def _outer(first: Array, second: Array) -> Array:
    return first[:, None] * second


def _summed(terms: Array) -> Array:
    """Sum over the profiles, which are the second axis from the end, as one fused loop."""
    return sum(terms[..., k, :] for k in range(terms.shape[-2]))


def _bulk(bubbles: Bubbles, slopes: bool, mass: Array, bending: Array, support: Array) -> Any:
    """`_single` with the batch last; with its gradient too if `slopes`."""
    n = len(bending)
    nu = bubbles.sigma[:, None] ** 2
    weight = nu * bubbles.overlap[:, None] ** 2 / 4
    reduced = mass[1:, 1:] - _outer(mass[0, 1:], mass[0, 1:] / mass[0, 0])
    spread = bending[:, :, None]
    rows = lanes.eliminate(reduced[:, :, None] + nu * spread, np.sqrt(weight) * spread)
    halves = [row[-n:] for row in rows]
    added = bending / 12 - _summed(sum(_outer(half, half) for half in halves))
    system = mass[1:, 1:] + added + np.eye(n)[..., None] * support
    last = lanes.eliminate(jax.lax.optimization_barrier(system), mass[1:, :1])
    value = mass[0, 0] - sum(row[-1] ** 2 for row in last)
    if not slopes:
        return value

    # The value is a minimum, so its gradient is that of the energy at the fixed minimiser:
    # t on the face, and y = √w (M + σ² B)⁻¹ B t for each profile.
    t = -lanes.substitute(last, [row[-1] for row in last])
    y = lanes.substitute(rows, [sum(half[k] * t[k] for k in range(n)) for half in halves])
    y = jax.lax.optimization_barrier(y)
    y_0 = -sum(mass[0, k + 1] * y[k] for k in range(n)) / mass[0, 0]
    whole_t, whole_y = jnp.concatenate([jnp.ones_like(t[:1]), t]), jnp.concatenate([y_0[None], y])
    pull = _outer(t, _summed(np.sqrt(weight) * y))
    by_mass = _outer(whole_t, whole_t) + _summed(_outer(whole_y, whole_y))
    by_bending = _outer(t, t) / 12 - pull - pull.swapaxes(0, 1) + _summed(nu * _outer(y, y))
    return value, (by_mass, by_bending, t**2)


@cache
def _impedance(order: int) -> Any:
    """`_single`, which under a large `vmap` runs in lanes, as does its first derivative."""
    bubbles = profiles(1, order, True)
    single = partial(_single, bubbles)
    if order > _LANES_UP_TO:
        return single
    both = jax.value_and_grad(single, (0, 1, 2))
    value = jax.custom_jvp(lanes.in_lanes(single, partial(_bulk, bubbles, False)).__call__)
    value_and_slopes = jax.custom_jvp(lanes.in_lanes(both, partial(_bulk, bubbles, True)).__call__)
    value_and_slopes.defjvp(partial(jax.jvp, both))

    @value.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        result, slopes = value_and_slopes(*primals)
        return result, sum(jnp.sum(s * t) for s, t in zip(slopes, tangents, strict=True))

    return value


def modulus(coefficients: Array, matrix: Array, widths: Array, n: Any) -> Array:
    """The paper's mu_N, from the coefficients through the square and the two layers' widths."""
    order = (len(coefficients) - 1) // 2
    # At f = 1 the matrix layer is infinitely stiff, and this keeps it a number.
    inner, outer = widths[0], widths[1] + 1e-40
    impedance = coefficients[0]
    if order > 0:
        waves = families.cosines(order)
        slopes = families.Waves(*(part[1:-1] for part in waves.slopes()))
        mass = families.gram(coefficients, waves, waves, n) + families.idle(waves, n)
        bending = 4 * inner**2 * families.gram(coefficients, slopes, slopes, n)
        rate = 2 * np.pi * slopes.frequency
        support = inner * matrix * rate * (1 + 2 * jnp.exp(-2 * rate * outer) / -jnp.expm1(-2 * rate * outer))
        impedance = _impedance(order)(mass, bending, support)
    return 0.5 / (inner / impedance + outer / matrix)

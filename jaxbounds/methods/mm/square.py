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
from jaxbounds.geometry.grid import Grid
from jaxbounds.methods.base import HOLE, allowance
from jaxbounds.methods.mm import families
from jaxbounds.methods.mm.layers import end_mass, profiles, relief
from jaxbounds.numerics import dense, lanes
from jaxbounds.numerics.bubbles import Bubbles
from jaxbounds.numerics.lanes import outer
from jaxbounds.numerics.tiling import tile_for, tiled

# Past this order LAPACK's cost for each call no longer matters.
_LANES_UP_TO = 16


def _single(bubbles: Bubbles, mass: Array, bending: Array, support: Array) -> Array:
    """The least `tᵀ (M + B/12 - relief/4 + diag(support)) t` with `t_0 = 1`.

    `bending` and `support` leave out the constant harmonic, for which they vanish.
    """
    reduced = mass[1:, 1:] - jnp.outer(mass[0, 1:], mass[0, 1:]) / mass[0, 0]
    bent = end_mass(1, len(bending)) * bending - relief(reduced, bending, 1.0, bubbles)
    added = bent / 4 + jnp.diag(support)
    return mass[0, 0] - dense.inverse_form(mass[1:, 1:] + added, mass[1:, :1])[0, 0]


def _bulk(bubbles: Bubbles, slopes: bool, mass: Array, bending: Array, support: Array) -> Any:
    """`_single` with the batch last; with its gradient too if `slopes`."""
    n = len(bending)
    poles = bubbles.sigma**2, (bubbles.sigma * bubbles.overlap) ** 2 / 4
    lean = mass[0, 1:] / mass[0, 0]
    reduced = mass[1:, 1:] - outer(mass[0, 1:], lean)

    def relieve(system: Array, pole: tuple[Array, Array]) -> tuple[Array, None]:
        halves = lanes.eliminate(reduced + pole[0] * bending, bending)[1]
        return system - pole[1] * sum(outer(half, half) for half in halves), None

    system = mass[1:, 1:] + bending * end_mass(1, n)[..., None] / 4 + np.eye(n)[..., None] * support
    rows, pulled = lanes.eliminate(jax.lax.scan(relieve, system, poles)[0], mass[1:, 0])
    value = mass[0, 0] - sum(part**2 for part in pulled)
    if not slopes:
        return value

    # The value is a minimum, so its gradient is that of the energy at the fixed minimiser:
    # t on the face, and y = (M + σ² B)⁻¹ B t for each profile.
    t = -lanes.substitute(rows, pulled)
    bent = sum(bending[k] * t[k] for k in range(n))

    def gather(sums: tuple[Array, Array], pole: tuple[Array, Array]) -> tuple[Any, None]:
        y = lanes.substitute(*lanes.eliminate(reduced + pole[0] * bending, bent))
        by_bending = pole[0] * outer(y, y) - outer(t, y) - outer(y, t)
        return (sums[0] + pole[1] * outer(y, y), sums[1] + pole[1] * by_bending), None

    by_reduced, by_bending = jax.lax.scan(gather, (0 * bending, outer(t, t) / 12), poles)[0]
    leaned: Array = sum(by_reduced[k] * lean[k] for k in range(n))
    corner: Array = 1 + sum(leaned[k] * lean[k] for k in range(n))
    side = t - leaned
    top = jnp.concatenate([corner[None], side])[None]
    rest = jnp.concatenate([side[:, None], by_reduced + outer(t, t)], axis=1)
    return value, (jnp.concatenate([top, rest]), by_bending, t**2)


@cache
def _impedance(order: int) -> Any:
    """`_single`, which under a large `vmap` runs in lanes, as does its first derivative."""
    bubbles = profiles(1, order, True)
    single = partial(_single, bubbles)
    if order > _LANES_UP_TO:
        return tiled(single, tile_for(len(bubbles.sigma) * order**2))
    value, both = (lanes.batch_last(partial(_bulk, bubbles, slopes)) for slopes in (False, True))
    return tiled(single, 256, (value, both))


def modulus(layout: Grid, values: Array, order: int, n: Any) -> Array:
    """The paper's mu_N."""
    (_, widths, blur), (coefficients, outer) = layout.strata(), layout.columns(values, 2 * order)
    coefficients += np.eye(1, 2 * order + 1)[0] * allowance(coefficients[0], order)
    # The thinner the matrix layer, the stiffer. At f = 1 it is rigid, and is kept a number.
    inner, matrix = widths[0], outer[0]
    beyond = widths[1] + jnp.where(widths[1] > 0, -blur[1], HOLE * 1e-20)
    impedance = coefficients[0]
    if order > 0:
        waves = families.cosines(order)
        slopes = families.Waves(*(part[1:-1] for part in waves.slopes()))
        mass = families.gram(coefficients, waves, waves, n) + families.idle(waves, n)
        bending = 4 * inner**2 * families.gram(coefficients, slopes, slopes, n)
        rate = 2 * np.pi * slopes.frequency
        decay = jnp.expm1(-2 * rate * beyond)
        support = inner * matrix * rate * (2 + decay) / -decay
        impedance = _impedance(order)(mass, bending, support)
    return 0.5 / (inner / impedance + beyond / matrix)

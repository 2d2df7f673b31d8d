"""Bessel functions and sinc, accurate to rounding and smooth under differentiation.

`jax.scipy.special.bessel_jn` is NaN near 0 and wrong past 40, so the functions are tabulated on
the host as one polynomial for each unit interval. A value then costs the same at any argument.
"""

import math
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array

# No derivative of these functions exceeds 1, so on |t| <= 1/2 the first Taylor term left out is
# below 2^-15 / 15! = 2e-17.
_TERMS = 15


def _taylor(weights: np.ndarray, angles: np.ndarray, centers: int) -> np.ndarray:
    """Taylor coefficients, [center, power, function], of `Re Σ_q weights[q] exp(i x sin θ_q)`."""
    sines = np.sin(angles)
    powers = np.stack([(1j * sines) ** k / math.factorial(k) for k in range(_TERMS)], axis=1)
    terms = (powers[:, :, None] * weights[:, None, :]).reshape(len(angles), -1)
    rows = [
        (np.exp(1j * np.outer(block, sines)) @ terms).real
        for block in np.array_split(np.arange(centers), 1 + centers // 256)
    ]
    return np.concatenate(rows).reshape(centers, _TERMS, -1)


def negligible_order(argument: float) -> int:
    """An order past which `J_m(x)` is below 1e-17 for every x up to `argument`."""
    return math.ceil(argument + 12 * argument ** (1 / 3) + 4)


def _circle(harmonics: int) -> np.ndarray:
    """Nodes of the trapezoid rule, which is exact for Bessel's integral up to aliasing."""
    return 2 * np.pi * (np.arange(harmonics) - harmonics // 2) / harmonics


@lru_cache(maxsize=32)
def _bessel_table(orders: tuple[int, ...], centers: int) -> np.ndarray:
    angles = _circle(negligible_order(centers) + max(orders) + _TERMS)
    steps = np.arange(len(angles)) - len(angles) // 2
    turns = np.outer(steps, orders) % len(angles) / len(angles)
    return _taylor(np.exp(-2j * np.pi * turns) / len(angles), angles, centers)


@lru_cache(maxsize=32)
def _jinc_table(centers: int) -> np.ndarray:
    angles = _circle(negligible_order(centers) + 2 + _TERMS)
    return _taylor(2 * np.cos(angles)[:, None] ** 2 / len(angles), angles, centers)


def _evaluate(table: np.ndarray, x: Array) -> Array:
    center = jax.lax.stop_gradient(jnp.round(x))
    rows = jnp.asarray(table).at[center.astype(jnp.int32)].get(mode="clip")
    t = (x - center)[..., None]
    value = rows[..., -1, :]
    for power in range(_TERMS - 2, -1, -1):
        value = value * t + rows[..., power, :]
    return value


def bessel(orders: tuple[int, ...], x: Array, largest: float) -> Array:
    """`J_m(x)` for `0 <= x <= largest`, with the orders m along a new last axis."""
    return _evaluate(_bessel_table(orders, math.ceil(largest) + 2), x)


def jinc(x: Array, largest: float) -> Array:
    """`2 J_1(x) / x` for `0 <= x <= largest`: the Fourier transform of a disk over its area."""
    return _evaluate(_jinc_table(math.ceil(largest) + 2), x)[..., 0]


def sinc(x: Array) -> Array:
    """`sin(x) / x`. A series near 0 keeps the derivatives from cancelling."""
    small = jnp.abs(x) < 0.05
    square, safe = x * x, jnp.where(small, 1.0, x)
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)))
    return jnp.where(small, series, jnp.sin(safe) / safe)


def norm(vectors: Array) -> Array:
    """The length along the last axis, with derivative 0 at the zero vector."""
    square = vectors[..., 0] ** 2 + vectors[..., 1] ** 2
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)

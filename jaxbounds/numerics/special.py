"""Bessel and circular functions, accurate to rounding and smooth under differentiation.

`jax.scipy.special.bessel_jn` is NaN near 0 and wrong past 40, so the functions are tabulated on
the host as one polynomial for each unit interval. A value then costs the same at any argument.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbounds.checks import Array

# No derivative of these functions exceeds 1, so on |t| <= 1/2 the first Taylor term left out is
# below 2^-15 / 15! = 2e-17.
_TERMS = 15


def negligible_order(argument: float) -> int:
    """An order past which `J_m(x)` is below 1e-11 for every x up to `argument`."""
    return math.ceil(argument + 8.5 * argument ** (1 / 3) + 3)


@lru_cache(maxsize=32)
def _bessel_table(orders: tuple[int, ...], centers: int) -> np.ndarray:
    """Taylor coefficients about the integers, [center, power, order]."""
    import scipy.special

    lowest = min(orders) - _TERMS
    terms = scipy.special.jv(
        np.arange(lowest, max(orders) + _TERMS + 1), np.arange(centers)[:, None]
    )
    table = []
    for power in range(_TERMS):
        table.append(terms[:, np.array(orders) - lowest - power])
        terms = (terms[:, :-2] - terms[:, 2:]) / (2 * (power + 1))  # 2 J_m' = J_(m-1) - J_(m+1)
    return np.stack(table, axis=1)


@lru_cache(maxsize=32)
def _jinc_table(centers: int) -> np.ndarray:
    """The series of `2 J_1` over that of x, so that the error falls with the function."""
    table = 2 * _bessel_table((1,), centers)
    table[0] = np.append(table[0, 1:], 0)[:, None]
    for power in range(_TERMS):
        earlier = table[1:, power - 1] if power else 0
        table[1:, power] = (table[1:, power] - earlier) / np.arange(1, centers)[:, None]
    return table


def _horner(terms: Sequence[Any], x: Array) -> Array:
    """A polynomial, highest power first. Bare `lax` calls trace several times faster."""
    value = terms[0]
    for term in terms[1:]:
        value = lax.add(lax.mul(value, x), term)
    return value


def _evaluate(table: np.ndarray, x: Array) -> Array:
    """The piecewise polynomial. Its derivative is another, so AD never enters Horner's rule."""

    @jax.custom_jvp
    def piecewise(x: Array) -> Array:
        center = jnp.round(x)
        rows = jnp.asarray(table).at[center.astype(jnp.int32)].get(mode="clip")
        terms = jnp.unstack(rows, axis=-2)[::-1]
        return _horner(terms, jnp.broadcast_to((x - center)[..., None], terms[0].shape))

    def derivative(change: Array, _: Array, x: Array) -> Array:
        derived = table[:, 1:] * np.arange(1, table.shape[1])[:, None]
        return change[..., None] * _evaluate(derived, x)

    piecewise.defjvps(derivative)
    return piecewise(jnp.asarray(x))


def bessel(orders: tuple[int, ...], x: Array, largest: float) -> Array:
    """`J_m(x)` for `0 <= x <= largest`, with the orders m along a new last axis."""
    return _evaluate(_bessel_table(orders, math.ceil(largest) + 2), x)


def jinc(x: Array, largest: float) -> Array:
    """`2 J_1(x) / x` for `0 <= x <= largest`: the Fourier transform of a disk over its area."""
    return _evaluate(_jinc_table(math.ceil(largest) + 2), x)[..., 0]


@partial(jax.jit, static_argnums=1)
def _half_turns(x: Array, parity: int) -> Array:
    """The Taylor series of cos πx or sin πx about the nearest integer.

    XLA calls the C library for each float64 sine. This is vectorised, and reduces x exactly.
    """
    whole = jnp.round(x)
    rest = x - whole
    powers = range(22 - parity, -1, -2)
    terms = [(-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in powers]
    value = _horner(terms, rest * rest)
    return (1 - 2 * whole + 4 * jnp.floor(whole / 2)) * (value * rest if parity else value)


@jax.custom_jvp
def sinpi(x: Array) -> Array:
    """`sin πx`."""
    return _half_turns(x, 1)


@jax.custom_jvp
def cospi(x: Array) -> Array:
    """`cos πx`."""
    return _half_turns(x, 0)


sinpi.defjvps(lambda change, _, x: change * (math.pi * cospi(x)))
cospi.defjvps(lambda change, _, x: change * (-math.pi * sinpi(x)))


def multiples(whole: Array, x: Array) -> Array:
    """`whole * x` less its nearest integer, with an error that does not grow with the product."""
    coarse = jnp.round(lax.stop_gradient(x) * 2.0**26) / 2.0**26
    exact = whole * coarse
    return (exact - jnp.round(exact)) + whole * (x - coarse)


def phasor(turns: Array) -> jax.Array:
    """`exp(-2πi turns)`."""
    return lax.complex(cospi(2 * turns), -sinpi(2 * turns))


def sinc(x: Array) -> Array:
    """`sin(πx) / πx`. A series near 0 keeps the derivatives from cancelling."""
    small = jnp.abs(x) < 0.016
    square, safe = (math.pi * x) ** 2, jnp.where(small, 1.0, x)
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)))
    return jnp.where(small, series, sinpi(safe) / (math.pi * safe))


def norm(vectors: Array) -> Array:
    """The length along the last axis, with derivative 0 at the zero vector."""
    square = vectors[..., 0] ** 2 + vectors[..., 1] ** 2
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)

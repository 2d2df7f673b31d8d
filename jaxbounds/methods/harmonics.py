"""The energy of plane waves, as a real quadratic form."""

from __future__ import annotations

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxbounds.checks import Array
from jaxbounds.numerics.dense import Form


def shell(g: Int[np.ndarray, "*wave 2"], lattice: str) -> Int[np.ndarray, " *wave"]:
    """The least N that keeps each harmonic: a hexagon on a hexagonal lattice, else a square."""
    sign = {"hexagonal": -1, "hexagonal120": 1}.get(lattice, 0)
    return np.maximum(abs(g).max(-1), abs(g[..., 0] + sign * g[..., 1]))


def box(first: int, second: int) -> Int[np.ndarray, "g1 g2 2"]:
    """The harmonics with `|g1| <= first` and `|g2| <= second`, on their grid."""
    axes = np.arange(-first, first + 1), np.arange(-second, second + 1)
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def within(order: int, lattice: str) -> Int[np.ndarray, "wave 2"]:
    """The harmonics that PWE keeps, shell by shell from g = 0."""
    g = box(order, order).reshape(-1, 2)
    shells = shell(g, lattice)
    return g[np.argsort(shells, kind="stable")][: np.sum(shells <= order)]


def quarter(first: int, second: int) -> Int[np.ndarray, "wave 2"]:
    """The harmonics with `0 < g1 <= first` and `0 <= g2 <= second`, as in `mirrored_form`."""
    return box(first, second)[first + 1 :, second:].reshape(-1, 2)


def full_form(coefficients: Array, g: Int[np.ndarray, "wave 2"], metric: Array) -> Form:
    """The form for the basis `cas(2π g·ξ) / 2π`, with `cas = cos + sin`, and two loads.

    This is the paper's (013) in real arithmetic. `coefficients` reach twice as far as g.
    """
    flat = jnp.asarray(g @ [coefficients.shape[1], 1], jnp.int32)
    table, middle = coefficients.ravel(), coefficients.size // 2
    mass = table.real[middle + flat[:, None] - flat] + table.imag[middle + flat[:, None] + flat]
    waves = jnp.asarray(g, float) @ metric
    means = (table.real + table.imag)[middle + flat]
    return Form(mass * (waves @ g.T), means[:, None] * waves, table.real[middle] * metric)


@lru_cache(maxsize=16)
def products(order: int, axis: int) -> np.ndarray:
    """`[p, kind, i, k]`: the weight of coefficient p in the products of one axis's factors.

    Kind 0 is for `∂u/∂ξ1` and kind 1 for `∂u/∂ξ2`. Along ξ1 the factors are sines, and ξ1
    itself for i = 0, which is the load. Along ξ2 they are cosines.
    """
    i, p = np.arange(order + 1), np.arange(2 * order + 1)[:, None, None]
    difference, total = 1.0 * (abs(i[:, None] - i) == p), 1.0 * (i[:, None] + i == p)
    kinds = np.stack([difference + total, difference - total], axis=1) / 2
    wavenumber = np.maximum(i, 1 - axis)
    kinds[:, axis] *= np.outer(wavenumber, wavenumber)
    return kinds


def mirrored_form(cosines: Float[Array, "g1 g2"], metric: Float[Array, "2 2"]) -> Form:
    """The form for the basis `sin(2π i ξ1) cos(2π j ξ2) / 2π` and the load `(1, 0)`.

    With two mirror lines the corrector has this symmetry. `cosines` are the coefficients with
    `g >= 0`, to twice the highest harmonic. The matrix is a sum of Kronecker products, which two
    small matrix products fill far faster than a gather does.
    """
    along, across = (products(n // 2, axis) for axis, n in enumerate(cosines.shape))
    rows = jnp.tensordot(cosines, across, 1) * jnp.diag(metric)[:, None, None]
    matrix = jnp.tensordot(along[..., 1:, 1:], rows, ((0, 1), (0, 1))).transpose(0, 2, 1, 3)
    first, count = matrix.shape[:2]
    loads = metric[0, 0] * np.arange(1, first + 1)[:, None] * cosines[1 : first + 1, :count]
    size = first * count
    return Form(matrix.reshape(size, size), loads.reshape(size, 1), metric[:1, :1] * cosines[0, 0])

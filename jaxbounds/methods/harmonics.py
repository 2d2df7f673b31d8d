"""The energy of plane waves, as a real matrix whose last rows and columns are the loads.

A load is the harmonic g = 0 with a unit vector for its gradient, so one formula fills it all.
"""

import math
from functools import lru_cache

import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array


def shell(g: np.ndarray, lattice: str) -> np.ndarray:
    """The least N that keeps each harmonic: a hexagon on a hexagonal lattice, else a square."""
    sign = {"hexagonal": -1, "hexagonal120": 1}.get(lattice, 0)
    return np.maximum(abs(g).max(-1), abs(g[..., 0] + sign * g[..., 1]))


def box(first: int, second: int) -> np.ndarray:
    """The harmonics with `|g1| <= first` and `|g2| <= second`, on their grid."""
    axes = np.arange(-first, first + 1), np.arange(-second, second + 1)
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def within(order: int, lattice: str) -> np.ndarray:
    """The harmonics that PWE keeps, shell by shell from g = 0."""
    g = box(order, order).reshape(-1, 2)
    shells = shell(g, lattice)
    return g[np.argsort(shells, kind="stable")][: np.sum(shells <= order)]


def quarter(first: int, second: int) -> np.ndarray:
    """The harmonics of `mirrored_form`, in its order and without the load."""
    return box(first, second)[:first:-1, second:].reshape(-1, 2)


def full_form(coefficients: Array, g: np.ndarray, metric: Array) -> Array:
    """The form for the basis `cas(2π g·ξ) / 2π|g|`, with `cas = cos + sin`, and two loads.

    This is the paper's (013) in real arithmetic. `coefficients` reach twice as far as g.
    """
    vectors = np.concatenate([g / np.linalg.norm(g, axis=1, keepdims=True), np.eye(2)])
    flat = jnp.asarray(np.append(g @ [coefficients.shape[1], 1], [0, 0]), jnp.int32)
    table, middle = coefficients.ravel(), coefficients.size // 2
    mass = table.real[middle + flat[:, None] - flat] + table.imag[middle + flat[:, None] + flat]
    return mass * ((jnp.asarray(vectors) @ metric) @ vectors.T)


@lru_cache(maxsize=16)
def _products(order: int, falling: bool) -> np.ndarray:
    """`[kind, i, k, p]`: the weight of coefficient p in `<mu cos_i cos_k>` or `<mu sin_i sin_k>`."""
    i = np.arange(order + 1)[:: -1 if falling else 1]
    p = np.arange(2 * order + 1)
    difference = abs(i[:, None] - i)[..., None] == p
    total = (i[:, None] + i)[..., None] == p
    return np.stack([1.0 * difference + total, 1.0 * difference - total]) / 2


def mirrored_form(cosines: Array, metric: Array) -> Array:
    """The form for the basis `sin(2π i ξ1) cos(2π j ξ2) / 2π|g|` and the load `(1, 0)`.

    With two mirror lines the corrector has this symmetry. `cosines` are the coefficients with
    `g >= 0`, to twice the highest harmonic. The matrix is a sum of Kronecker products, which two
    small contractions fill far faster than a gather does.
    """
    first, second = ((count - 1) // 2 for count in cosines.shape)
    along, across = _products(first, True), _products(second, False)
    g = box(first, second)[: first - 1 if first else None : -1, second:]
    length = np.linalg.norm(g, axis=-1)
    unit = g / np.where(length > 0, length, 1)[..., None]
    unit[-1, 0, 0] = 1
    size = first * (second + 1) + 1
    form = 0.0
    for kind in (0, 1):
        rows = cosines @ across[kind].reshape(-1, 2 * second + 1).T
        mass = along[kind].reshape(-1, 2 * first + 1) @ rows
        mass = mass.reshape(first + 1, first + 1, second + 1, second + 1).transpose(0, 2, 1, 3)
        mass = mass.reshape(2 * (math.prod(length.shape),))[:size, :size]
        slope = jnp.asarray(unit[..., kind].ravel()[:size])
        form = form + metric[kind, kind] * slope[:, None] * slope * mass
    return form

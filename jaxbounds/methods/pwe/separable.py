"""PWE for a few centered rectangles, tuned for sweeps.

Their coefficients are `first.T @ second` for factors of a few rows, so the matrix of
`harmonics.mirrored_form` is a short sum of Kronecker products.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.methods.harmonics import products
from jaxbounds.numerics import dense


@lru_cache(maxsize=16)
def _spread(order: int, in_shells: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`products` for each axis, with the last index spread over the matrix's columns; and (i, j).

    The load (0, 0) ends the matrix. With i falling, the rows come out in this order as they are.
    """
    down, j = np.divmod(np.arange(order * (order + 1) + 1), order + 1)
    if in_shells:
        index = np.append(np.argsort(np.maximum(order - down, j)[:-1], kind="stable"), len(j) - 1)
        down, j = down[index], j[index]
    along = products(order, 0)[..., ::-1, ::-1][..., down]
    return along, products(order, 1)[..., j], np.stack([order - down, j])


def _factor(first: Array, second: Array, metric: Array, in_shells: bool = False) -> Array:
    """The Cholesky factor of the form, whose last entry is the root of the least energy."""
    order = first.shape[1] // 2
    down, right, (i, j) = _spread(order, in_shells)
    along, across = jnp.tensordot(first, down, 1), jnp.tensordot(second, right, 1)
    # Whole rows are multiplied at once, which XLA vectorises; a Kronecker product it does not.
    terms = [(row, kind) for row in range(len(first)) for kind in (0, 1)]
    matrix: Any
    if in_shells:
        matrix = sum(metric[t[1], t[1]] * along[t][order - i] * across[t][j] for t in terms)
        return dense.cholesky(matrix)
    matrix = sum(metric[t[1], t[1]] * along[t][:, None] * across[t] for t in terms)
    return dense.cholesky(matrix.reshape(-1, len(j))[: len(j)])


def every_order(first: Array, second: Array, metric: Array) -> Array:
    """mu_nn for each n up to N: leaving out the outer shells gives back their squares."""
    order = first.shape[1] // 2
    shells = np.append(_spread(order, True)[2].max(0)[:-1], order + 1)
    return (shells > np.arange(order + 1)[:, None]) @ _factor(first, second, metric, True)[-1] ** 2


def _energy(field: Array, first: Array, second: Array, metric: Array) -> Array:
    order = len(field) - 1
    along, across = (jnp.tensordot(f, products(order, k), 1) for k, f in enumerate((first, second)))
    return jnp.sum(jnp.diag(metric)[:, None, None] * along * (field @ across @ field.T))


@jax.custom_jvp
def least_energy(first: Array, second: Array, metric: Array) -> Array:
    """The paper's mu_NN for the load `(1, 0)`."""
    return _factor(first, second, metric)[-1, -1] ** 2


@least_energy.defjvp
def _(primals: tuple[Array, Array, Array], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # The minimiser x has 1 for the load and solves Lᵀ x = (0, ..., 0, L_nn). The energy is
    # stationary in x, so it changes as that of the same x does.
    factor, order = _factor(*primals), primals[0].shape[1] // 2
    x = dense.backward(factor, factor[-1, -1] * np.eye(len(factor))[:, -1:])
    field = jnp.pad(x[:, 0], (0, order)).reshape(order + 1, order + 1)[::-1]
    return factor[-1, -1] ** 2, jax.jvp(lambda *data: _energy(field, *data), primals, tangents)[1]

"""Tiny matrices in bulk, with the batch along the last axis.

LAPACK spends about a microsecond on each call, more than the arithmetic of an 8×8 matrix.
Written out row by row with the batch last, the same work fills the vector lanes instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.numerics import dense, small

# Past this many unknowns LAPACK's cost for each call no longer matters.
SMALL = 16


def kept(arrays: Any) -> Any:
    """The arrays, held in memory. This has no derivative.

    On a CPU, XLA computes a product or a transpose again inside each user, whatever that does to
    the user's loop, and drops `optimization_barrier` before it decides. It cannot see through a
    loop that is never entered.
    """

    def through_loop(arrays: Any) -> Any:
        probe = next(x for x in jax.tree.leaves(arrays) if x.size).ravel()[0]
        state = probe < probe, arrays
        negated = partial(jax.tree.map, lambda x: ~x if x.dtype == bool else -x)
        return jax.lax.while_loop(lambda s: s[0], negated, state)[1]

    return jax.lax.platform_dependent(arrays, cpu=through_loop, default=lambda arrays: arrays)


def batch_last(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a kernel that wants the batch last to arrays that have it first."""

    def batch_first(*args: Array) -> Any:
        results = kept(kernel(*kept([jnp.moveaxis(x, 0, -1) for x in args])))
        return jax.tree.map(lambda y: jnp.moveaxis(y, -1, 0), results)

    return batch_first


def column(constant: Array, case: Array) -> Array:
    """The constant, with further axes to broadcast against those of `case`."""
    return constant.reshape(constant.shape + (1,) * np.ndim(case))


def outer(first: Array, second: Array) -> Array:
    """The outer product of two vectors."""
    return first[:, None] * second


def total(rows: Array) -> Array:
    """The sum over a short first axis, which XLA's own reduction does not vectorise."""
    return small.total(jnp.unstack(rows))


def eliminate(system: Array, right: Array) -> tuple[list[Array], list[Array]]:
    """For `system = L Lᵀ`: the rows of Lᵀ, each from its diagonal on, and those of `L⁻¹ right`."""
    rows: list[Array] = []
    halves: list[Array] = []
    for j in range(len(system)):
        row, half = system[j, j:], right[j]
        for k, (above, earlier) in enumerate(zip(rows, halves, strict=True)):
            row, half = row - above[j - k] * above[j - k :], half - above[j - k] * earlier
        # XLA keeps a quotient in memory, as it would not a product.
        root = jnp.sqrt(row[0])
        rows.append(row / root)
        halves.append(half / root)
    return rows, halves


def substitute(rows: list[Array], right: list[Array]) -> Array:
    """`L⁻ᵀ right`, for the rows that `eliminate` gave."""
    solution: list[Array] = []
    for row, value in zip(reversed(rows), reversed(right), strict=True):
        for offset, known in enumerate(solution, start=1):
            value = value - row[offset] * known
        solution.insert(0, value / row[0])
    return jnp.stack(solution)


def solve(system: Array, right: Array) -> Array:
    """`system⁻¹ right` for one vector, [unknown, case]."""
    if len(system) <= SMALL:
        return substitute(*eliminate(system, right))
    # The matrix is symmetric, so turning all its axes round only moves the batch.
    return kept(dense.solve(kept(system).T, right.T[..., None])[..., 0].T)

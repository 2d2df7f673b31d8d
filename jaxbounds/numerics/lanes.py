"""Tiny matrices in bulk, with the batch along the last axis.

LAPACK spends about a microsecond on each call, more than the arithmetic of an 8×8 matrix.
Written out row by row with the batch last, the same work fills the vector lanes instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbounds.checks import Array


def batch_last(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a kernel that wants the batch last to arrays that have it first."""

    def batch_first(*args: Array) -> Any:
        results = kernel(*(jnp.moveaxis(x, 0, -1) for x in args))
        return jax.tree.map(lambda y: jnp.moveaxis(y, -1, 0), results)

    return batch_first


def outer(first: Array, second: Array) -> Array:
    """The outer product of two vectors."""
    return first[:, None] * second


def total(rows: Array) -> Array:
    """The sum over a short first axis, which XLA's own reduction does not vectorise."""
    return sum(jnp.unstack(rows))


def eliminate(system: Array, right: Array) -> tuple[list[Array], list[Array]]:
    """For `system = L Lᵀ`: the rows of Lᵀ, each from its diagonal on, and those of `L⁻¹ right`."""
    rows: list[Array] = []
    halves: list[Array] = []
    for j in range(len(system)):
        row, half = system[j, j:], right[j]
        for k, (above, earlier) in enumerate(zip(rows, halves, strict=True)):
            row, half = row - above[j - k] * above[j - k :], half - above[j - k] * earlier
        # XLA keeps a quotient in memory, but would compute a product again for each user.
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

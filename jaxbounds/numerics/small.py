"""Matrices of a few rows on the last two axes, written out entry by entry. In NumPy or JAX."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxbounds.checks import EPS, Array, namespace, stop_gradient

# The built-in `sum`, for one array or more.
total: Callable[[Iterable[Array]], Array] = sum  # type: ignore[assignment]


def diagonal(matrix: Array) -> Array:
    """The diagonal of each matrix."""
    return namespace(matrix).diagonal(matrix, axis1=-2, axis2=-1)


def root(square: Array) -> Array:
    """The square root, with the value and the derivative 0 unless the square is positive."""
    xp = namespace(square)
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1.0)), 0.0)


def vector(entries: Sequence[Array | float]) -> Array:
    """The entries, broadcast, along a new last axis."""
    xp = namespace(entries)
    return xp.stack(xp.broadcast_arrays(*entries), axis=-1)


def matrix(rows: Sequence[Sequence[Array | float]]) -> Array:
    """The rows of entries, broadcast, on two new last axes."""
    flat = vector([entry for row in rows for entry in row])
    return flat.reshape(*flat.shape[:-1], len(rows), len(rows[0]))


def product(first: Array, second: Array) -> Array:
    """`first @ second`, which XLA can then fuse."""
    return total(first[..., k, None] * second[..., k, None, :] for k in range(first.shape[-1]))


def factor(square: Array) -> tuple[Array, Array]:
    """Cholesky's U with `square = Uᵀ U`, and whether there is one. If not, U is finite junk."""
    xp, size = namespace(square), square.shape[-1]
    rows: list[Array] = []
    definite: Any = True
    for j in range(size):
        row = square[..., j, :] - sum(above[..., j, None] * above for above in rows)
        definite = definite & (row[..., j] > 0)
        row = xp.where(definite[..., None], row * (np.arange(size) >= j), np.eye(size)[j])
        rows.append(row / xp.sqrt(row[..., j, None]))
    return xp.stack(rows, axis=-2), definite


def whitened(upper: Array, right: Array) -> Array:
    """`U⁻ᵀ right` for an upper triangular U. Squared, it is `rightᵀ (Uᵀ U)⁻¹ right`."""
    rows: list[Array] = []
    for j in range(upper.shape[-1]):
        known = sum(upper[..., k, j, None] * row for k, row in enumerate(rows))
        rows.append((right[..., j, :] - known) / upper[..., j, j, None])
    return namespace(rows).stack(rows, axis=-2)


def congruent(tensor: Array, change: Array, sign: int, sizes: Array | None = None) -> Array:
    """`changeᵀ tensor change`, moved up or down past its rounding.

    Entry ij of the tensor is a sum of terms of at most `√(sizes_i sizes_j)`; by default the
    sizes are its diagonal.
    """
    turned = product(change.mT, product(tensor, change))
    roots = abs(stop_gradient(diagonal(tensor) if sizes is None else sizes)) ** 0.5
    reach = (abs(stop_gradient(change)) * roots[..., None]).sum(-2)
    count = change.shape[-1]
    return (turned + turned.mT) / 2 + sign * 8 * count * EPS * reach[..., None] ** 2 * np.eye(count)

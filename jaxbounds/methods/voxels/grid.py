"""Neighbours, blocks and sums on a grid, in the forms that XLA vectorises and shards."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import FULL_PRECISION, Array

Offset = Sequence[int] | np.ndarray
AXES = np.eye(3, dtype=int)


def halo(x: Array, wraps: bool, before: Offset = (1, 1, 1), after: Offset = (1, 1, 1)) -> Array:
    """x with more layers round it: its periodic images, or else zeros."""
    widths = [(0, 0)] * (x.ndim - 3) + list(zip(before, after, strict=True))
    return jnp.pad(x, widths, "wrap" if wraps else "constant")


def window(x: Array, start: Offset, shape: Sequence[int]) -> Array:
    """The part of the grid that begins at `start` and has that shape."""
    index: Any = ..., *(slice(at, at + count) for at, count in zip(start, shape, strict=True))
    return x[index]


def neighbours(
    x: Array, wraps: bool, before: Offset = (1, 1, 1), after: Offset = (1, 1, 1)
) -> Callable[[Offset], Array]:
    """Gives x as seen at an offset. Slices of one padded copy are thrice as fast as `roll`."""
    padded = halo(x, wraps, before, after)
    return lambda offset: window(padded, np.add(before, offset).tolist(), x.shape[-3:])


def along(axis: int, values: Array) -> Array:
    """One value for each layer, shaped to broadcast against the grid."""
    return values.reshape([-1 if k == axis else 1 for k in range(3)])


def block_sums(x: Array, factors: Offset) -> Array:
    """Sums over blocks. The last along an axis may be short."""
    sides = (1,) * (x.ndim - 3) + tuple(factors)
    spare = [(0, -count % side) for count, side in zip(x.shape, sides, strict=True)]
    return jax.lax.reduce_window(x, np.zeros((), x.dtype), jax.lax.add, sides, sides, spare)


def repeated(x: Array, factors: Offset, shape: Sequence[int]) -> Array:
    """Each block's value in all its cells."""
    for axis, factor in enumerate(factors):
        x = jnp.repeat(x, factor, axis - 3) if factor > 1 else x
    return window(x, (0, 0, 0), shape)


def dot(first: Any, second: Any) -> jax.Array:
    """The inner product of two pytrees. Only a layer is summed in their own precision."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    layers = (jnp.einsum("...jk,...jk", x, y, precision=FULL_PRECISION) for x, y in pairs)
    return jnp.asarray(sum(sums.astype(float).sum() for sums in layers))


def total(x: Array) -> Array:
    """The sum over the grid, axis by axis, so that its rounding grows only with the sides."""
    return x.sum(-1).sum(-1).sum(-1)


def reciprocal(x: Array) -> jax.Array:
    """`1 / x`, or 0 where x is not positive."""
    return jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1), 0)

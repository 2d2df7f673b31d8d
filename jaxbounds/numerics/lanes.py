"""Tiny matrices in bulk, with the batch along the last axis.

LAPACK spends about a microsecond on each call, more than the arithmetic of an 8×8 matrix.
Written out row by row with the batch last, the same work fills the vector lanes instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxbounds.checks import Array

# Smaller batches do not repay the longer compile. A tile's working set stays in the L2 cache.
_LEAST_BATCH = 64
_TILE = 128


def in_lanes(single: Callable[..., Any], bulk: Callable[..., Any]) -> Callable[..., Any]:
    """Return `single`, with `bulk` in its place under a large `vmap`, however nested.

    `bulk` computes the same, with one more axis at the end of every argument and result. The
    returned function cannot be differentiated in reverse: give it a derivative rule.
    """

    @custom_vmap
    def flat(*args: Array) -> Any:
        count = len(args[0])
        if count < _LEAST_BATCH:
            return jax.vmap(single)(*args)
        tiles = -(-count // _TILE)
        width = -(-count // (8 * tiles)) * 8

        def split(x: Array) -> Array:
            filler = jnp.broadcast_to(x[:1], (tiles * width - count, *x.shape[1:]))
            return jnp.concatenate([x, filler]).reshape(tiles, width, *x.shape[1:])

        def tile(args: list[Array]) -> Any:
            turned = jax.lax.optimization_barrier([jnp.moveaxis(x, 0, -1) for x in args])
            return jax.tree.map(lambda y: jnp.moveaxis(y, -1, 0), bulk(*turned))

        results = jax.lax.map(tile, [split(x) for x in args])
        return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], results)

    def spread(size: int, batched: list[bool], args: tuple[Array, ...]) -> list[Array]:
        return [
            x if has else jnp.broadcast_to(x, (size, *x.shape))
            for x, has in zip(args, batched, strict=True)
        ]

    @flat.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> Any:
        results = flat(*(x.reshape(-1, *x.shape[2:]) for x in spread(size, batched, args)))
        results = jax.tree.map(lambda y: y.reshape(size, -1, *y.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    one = custom_vmap(single)

    @one.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> Any:
        results = flat(*spread(size, batched, args))
        return results, jax.tree.map(lambda _: True, results)

    return one


def eliminate(system: Array, right: Array) -> list[Array]:
    """The rows of `L⁻¹ [system | right]`, each from its diagonal on, where `system = L Lᵀ`."""
    rows: list[Array] = []
    matrix = jnp.concatenate([system, right], axis=1)
    for j in range(len(matrix)):
        row = matrix[j, j:]
        for k, above in enumerate(rows):
            row = row - above[j - k] * above[j - k :]
        # The barriers stop XLA from computing a row again inside each of its users.
        scale = jax.lax.optimization_barrier(1 / jnp.sqrt(row[0]))
        rows.append(jax.lax.optimization_barrier(row * scale))
    return rows


def substitute(rows: list[Array], right: list[Array]) -> Array:
    """`L⁻ᵀ right`, for the rows that `eliminate` gave."""
    solution: list[Array] = []
    for row, value in zip(reversed(rows), reversed(right), strict=True):
        for offset, known in enumerate(solution, start=1):
            value = value - row[offset] * known
        solution.insert(0, value / row[0])
    return jnp.stack(solution)

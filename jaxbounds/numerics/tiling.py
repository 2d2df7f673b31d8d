"""Run a large `vmap` tile by tile.

Batched in the plain way, each step of a kernel streams the whole batch through memory, which
costs several times its arithmetic. A tile stays in the cache from the first step to the last.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxbounds.checks import Array

Kernel = Callable[..., Any]

# Smaller batches gain nothing, and compile faster without.
_LEAST_BATCH = 64
# XLA hands independent work to other threads once more than eight pieces are ready.
_WAYS = 10


def _spread(size: int, batched: list[bool], args: tuple[Array, ...]) -> list[Array]:
    return [
        x if has else jnp.broadcast_to(x, (size, *x.shape))
        for x, has in zip(args, batched, strict=True)
    ]


def _all_batched(results: Any) -> tuple[Any, Any]:
    return results, jax.tree.map(lambda _: True, results)


def _tiled(single: Kernel, bulk: Kernel, tile: int, ways: int = 1) -> Kernel:
    """`single`, for which any nest of `vmap` becomes one flat batch and calls `bulk` on tiles."""

    @custom_vmap
    def flat(*args: Array) -> Any:
        count = len(args[0])
        if count < _LEAST_BATCH:
            return jax.vmap(single)(*args)
        abreast = ways if count >= 4 * ways * tile else 1
        rounds = -(-count // (abreast * tile))
        width = min(tile, -(-count // (8 * rounds * abreast)) * 8)

        def split(x: Array) -> Array:
            padding = [(0, rounds * abreast * width - count)] + [(0, 0)] * (x.ndim - 1)
            x = jnp.pad(x, padding, constant_values=1)
            return x.reshape(rounds, abreast, width, *x.shape[1:])

        def one_round(parts: list[Array]) -> Any:
            run = jax.jit(bulk)
            results = [run(*(x[way] for x in parts)) for way in range(abreast)]
            return jax.tree.map(lambda *y: jnp.concatenate(y), *results)

        def in_tiles(*args: Array) -> Any:
            results = jax.lax.map(one_round, [split(x) for x in args])
            return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], results)

        # A GPU wants the whole batch at once.
        return jax.lax.platform_dependent(*args, cpu=in_tiles, default=bulk)

    @flat.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> Any:
        results = flat(
            *(x.reshape(size * x.shape[1], *x.shape[2:]) for x in _spread(size, batched, args))
        )
        return _all_batched(
            jax.tree.map(lambda y: y.reshape(size, len(y) // size, *y.shape[1:]), results)
        )

    one = custom_vmap(single)
    one.def_vmap(lambda size, batched, *args: _all_batched(flat(*_spread(size, batched, args))))
    return lambda *args: one(*args)


def tiled(
    single: Kernel, tile: int, bulk: tuple[Kernel, Kernel] | None = None, threads: bool = False
) -> Kernel:
    """Return the scalar function `single`, made to run in tiles with its first derivative.

    Args:
        single: A function of float arrays, which closes over no traced value.
        tile: How many cases a tile holds.
        bulk: Faster forms of `vmap(single)` and `vmap(value_and_grad(single))`, if any.
        threads: Run several tiles of values at once. That suits a kernel which is mostly one call
            to LAPACK, since each tile's other work is compiled anew.
    """

    def both(*args: Array) -> Any:
        return jax.value_and_grad(single, tuple(range(len(args))))(*args)

    bulk = bulk or (jax.vmap(single), jax.vmap(both))
    value = jax.custom_jvp(_tiled(single, bulk[0], tile, _WAYS if threads else 1))
    value_and_slopes = jax.custom_jvp(_tiled(both, bulk[1], tile))
    value_and_slopes.defjvp(partial(jax.jvp, both))

    @value.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        result, slopes = value_and_slopes(*primals)
        return result, sum(jnp.sum(s * t) for s, t in zip(slopes, tangents, strict=True))

    return value


def tiled_values(single: Kernel, tile: int, threads: bool = False) -> Kernel:
    """The same for any array-valued function, whose derivatives run as a plain `vmap`."""
    value = jax.custom_jvp(_tiled(single, jax.vmap(single), tile, _WAYS if threads else 1))
    value.defjvp(partial(jax.jvp, single))
    return value


def tiled_curve(single: Kernel, tile: int) -> Kernel:
    """The same for an array-valued function of one number."""

    def both(x: Array) -> Any:
        return jax.jvp(single, (x,), (jnp.ones_like(x),))

    value = jax.custom_jvp(_tiled(single, jax.vmap(single), tile))
    value_and_slope = jax.custom_jvp(_tiled(both, jax.vmap(both), tile))
    value_and_slope.defjvp(partial(jax.jvp, both))

    @value.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        result, slope = value_and_slope(*primals)
        return result, slope * tangents[0]

    return value


def tile_for(entries: int) -> int:
    """How many matrices of that many entries fit the L2 cache, with their temporaries."""
    return max(1, min(256, 2**15 // entries))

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
from jax.custom_derivatives import SymbolicZero

from jaxbounds.checks import Array
from jaxbounds.memory import batch_memory
from jaxbounds.numerics.rules import all_batched, broadcast_batch, sparse_jvp, with_rule

Kernel = Callable[..., Any]

# Smaller batches gain nothing, and compile faster without.
_LEAST_BATCH = 64
# XLA hands independent work to other threads once more than eight pieces are ready.
_WAYS = 10


def _in_tiles(single: Kernel, bulk: Kernel | None, tile: int, ways: int = 1) -> Kernel:
    """`single`, for which any nest of `vmap` becomes one flat batch and calls `bulk` on tiles."""
    # Each further `vmap` asks for these again, and `jit` saves tracing them.
    single = jax.jit(single)
    run = jax.jit(bulk or jax.vmap(single))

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
            results = [run(*(x[way] for x in parts)) for way in range(abreast)]
            return jax.tree.map(lambda *y: jnp.concatenate(y), *results)

        def in_turn(*args: Array) -> Any:
            results = jax.lax.map(one_round, [split(x) for x in args])
            return jax.tree.map(lambda y: jax.lax.collapse(y, 0, 2)[:count], results)

        # A GPU wants the whole batch at once.
        return jax.lax.platform_dependent(*args, cpu=in_turn, default=run)

    @flat.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> Any:
        whole = broadcast_batch(size, batched, list(args))
        results = flat(*(x.reshape(size * x.shape[1], *x.shape[2:]) for x in whole))
        count = whole[0].shape[1]
        return all_batched(jax.tree.map(lambda y: y.reshape(size, count, *y.shape[1:]), results))

    one = custom_vmap(single)
    one.def_vmap(
        lambda size, batched, *args: all_batched(flat(*broadcast_batch(size, batched, list(args))))
    )
    return lambda *args: one(*args)


def tiled_values(
    single: Kernel, tile: int, bulk: Kernel | None = None, threads: bool = False
) -> Kernel:
    """Return `single`, made to run in tiles. Its derivatives run as a plain `vmap`.

    Args:
        single: A function of float arrays, which closes over no traced value.
        tile: How many cases a tile holds.
        bulk: A faster form of `vmap(single)`, if any.
        threads: Run several tiles at once. That suits a kernel which is mostly one call to
            LAPACK, since each tile's other work is compiled anew.
    """
    return with_rule(
        _in_tiles(single, bulk, tile, _WAYS if threads else 1), partial(jax.jvp, single)
    )


def tiled(
    single: Kernel,
    tile: int,
    bulk: tuple[Kernel | None, Kernel | None] = (None, None),
    threads: bool = False,
) -> Kernel:
    """Return `single`, made to run in tiles with its first derivative.

    `single` takes one number or returns one. `bulk` has faster forms of `vmap(single)` and
    `vmap(value_and_grad(single))`, if any. The other arguments are those of `tiled_values`.
    """
    single = jax.jit(single)

    def with_derivatives(*args: Array) -> Any:
        if len(args) == 1 and args[0].ndim == 0:
            result, derivative = jax.jvp(single, args, (jnp.ones_like(args[0]),))
            return result, (derivative,)
        return jax.value_and_grad(single, tuple(range(len(args))))(*args)

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        result, derivatives = tiled_values(with_derivatives, tile, bulk[1])(*primals)
        # XLA drops the derivatives that nothing uses.
        pairs = zip(derivatives, tangents, strict=True)
        changes = [s * t for s, t in pairs if not isinstance(t, SymbolicZero)]
        return result, sum((c if result.ndim else c.sum() for c in changes), jnp.zeros_like(result))

    return with_rule(_in_tiles(single, bulk[0], tile, _WAYS if threads else 1), rule, zeros=True)


def _in_rounds(function: Kernel, size: int, rounds: int, batched: list[bool]) -> Kernel:
    """`vmap(function)` over the marked arguments, as that many batches one after the other."""
    whole = jax.vmap(function, [0 if has else None for has in batched])
    if rounds == 1:
        return whole
    width = -(-size // rounds)

    def split(x: Array) -> Array:
        # A round takes every so many cases, so that a sharded batch keeps all its devices busy.
        x = jnp.pad(x, [(0, rounds * width - size)] + [(0, 0)] * (x.ndim - 1), "edge")
        return x.reshape(width, rounds, *x.shape[1:]).swapaxes(0, 1)

    def in_turn(*args: Array) -> Any:
        def one_round(parts: dict[int, Array]) -> Any:
            return whole(*(parts.get(k, x) for k, x in enumerate(args)))

        results = jax.lax.map(one_round, {k: split(x) for k, x in enumerate(args) if batched[k]})
        return jax.tree.map(lambda y: jax.lax.collapse(y.swapaxes(0, 1), 0, 2)[:size], results)

    return in_turn


def _bounded(function: Kernel, case_bytes: float) -> Kernel:
    """A function of arrays, under which each `vmap` holds as many cases at once as fit."""
    run = custom_vmap(function)

    @run.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> Any:
        tile = max(1, min(size, int(batch_memory() / case_bytes)))
        rounds = max(1, -(-size // tile))
        tiles = _in_rounds(function, size, rounds, batched)
        return all_batched(_bounded(tiles, case_bytes * tile)(*args))

    return lambda *args: run(*args)


def within_memory(function: Kernel, case_bytes: float) -> Kernel:
    """Return `function`, made to run in tiles under any nest of `vmap` that would not fit.

    A batch within `batch_memory` runs as a plain `vmap`, and so do all derivatives.

    Args:
        function: A function of pytrees, which closes over no traced value.
        case_bytes: About the memory that one case takes.
    """

    def of_trees(*trees: Any) -> Any:
        leaves, structure = jax.tree.flatten(trees)
        # The function and its rule then share one trace.
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        run = with_rule(_bounded(flat, case_bytes), partial(sparse_jvp, flat), zeros=True)
        return run(*leaves)

    return of_trees


def tile_for(entries: int) -> int:
    """How many matrices of that many entries fit the L2 cache, with their temporaries."""
    return max(1, min(256, 2**15 // entries))

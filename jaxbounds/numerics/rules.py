"""Derivative rules that hold under any nest of `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxbounds.checks import Array


def broadcast_batch(size: int, batched: Any, arrays: Any) -> Any:
    """In a rule for `vmap`, give every array the batch axis."""
    return jax.tree.map(
        lambda has, x: x if has else jnp.broadcast_to(x, (size, *jnp.shape(x))), batched, arrays
    )


def all_batched(results: Any) -> tuple[Any, Any]:
    """What a rule for `vmap` returns when every result has the batch axis."""
    return results, jax.tree.map(lambda _: True, results)


@custom_vmap
def _leading(results: Any, args: Any) -> Any:
    return results


@_leading.def_vmap
def _(size: int, batched: Any, results: Any, args: Any) -> Any:
    # The arguments have shown that this `vmap` reaches them, and may yet show it of an outer one.
    return all_batched(_leading(broadcast_batch(size, batched[0], results), args))


@jax.custom_jvp
def _batch_first(results: Any, args: Any) -> Any:
    return _leading(results, args)


_batch_first.defjvp(lambda primals, tangents: (_batch_first(*primals), tangents[0]))


def with_rule(
    function: Callable[..., Any], rule: Callable[..., Any], zeros: bool = False
) -> Callable[..., Any]:
    """`function`, with `rule(primals, tangents)` in place of its `jax.jvp`.

    JAX batches a function and its rule apart, and takes it on trust that both put the batch on
    the same axis. Where they do not, a shape is wrong, or worse, two axes of one length are
    swapped. Here both put it first. With `zeros`, a tangent that is known to vanish is a
    `SymbolicZero`.
    """

    def ruled(primals: Any, tangents: Any) -> tuple[Any, Any]:
        results, changes = rule(primals, tangents)
        return _batch_first(results, primals), changes

    wrapped = jax.custom_jvp(lambda *args: _batch_first(function(*args), args))
    wrapped.defjvp(ruled, symbolic_zeros=zeros)
    return wrapped


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in those leaves alone whose tangents are no `SymbolicZero`."""
    leaves = jax.tree.leaves(primals)
    tree: Any = jax.tree.structure(primals)
    changes = tree.flatten_up_to(tangents)
    live = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def of(*moved: Array) -> Any:
        given = dict(zip(live, moved, strict=True))
        return function(*tree.unflatten([given.get(k, x) for k, x in enumerate(leaves)]))

    return jax.jvp(of, [leaves[k] for k in live], [changes[k] for k in live])


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether the flag is set in any case of the batch, so that a `cond` on it stays a branch."""
    return jnp.any(flag)


anywhere.def_vmap(lambda size, batched, flag: (anywhere(flag), False))


def centered(function: Callable[[Any], Any], first: Any, second: Any, kinked: Array) -> Any:
    """`function(first)`; where `kinked`, its derivative is the mean of those at both arguments.

    The two must stand for one point, as seen from either side of a kink. The second is worked
    out only for derivatives, and only if some case of the batch needs it.
    """

    def averaged(first: Any, second: Any, kinked: Array) -> tuple[Any, Any]:
        shapes = jax.eval_shape(run, first)

        def if_needed(case: tuple[Any, Array]) -> Any:
            return jax.lax.cond(
                case[1], run, lambda _: jax.tree.map(jnp.zeros_like, shapes), case[0]
            )

        cases = jax.tree.map(lambda *x: jnp.stack(x), first, second)
        results = jax.lax.map(if_needed, (cases, jnp.stack([True, anywhere(kinked)])))

        def mean(y: Array) -> Array:
            inexact = jnp.issubdtype(y.dtype, jnp.inexact)
            return jnp.where(kinked, (y[0] + y[1]) / 2, y[0]) if inexact else y[0]

        return jax.tree.map(mean, results), jax.tree.map(lambda y: y[0], results)

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        _, change, result = jax.jvp(averaged, primals, tangents, has_aux=True)
        return result, change

    run = jax.jit(function)
    return with_rule(lambda first, *_: run(first), rule)(first, second, kinked)


@jax.custom_jvp
def first_order(x: Array) -> Array:
    """x, for first derivatives. Higher ones take it as a constant."""
    return x


first_order.defjvp(lambda primals, tangents: (jax.lax.stop_gradient(primals[0]), tangents[0]))

"""Calls from a kernel to NumPy and SciPy on the host."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np


def require_cpu_backend() -> None:
    """Raise unless JAX has a CPU device, on which it places the arguments of a callback."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise ValueError(
            "this method solves on the host, which needs JAX's CPU backend, and that is switched "
            "off. Add cpu to the platforms, as in JAX_PLATFORMS=cuda,cpu, or leave them unset."
        ) from error


def _word_shape(array: Any) -> jax.ShapeDtypeStruct:
    if array.dtype.itemsize == 8:
        return jax.ShapeDtypeStruct((*array.shape, 2), np.uint32)
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _to_words(array: Any) -> Any:
    """A 64-bit array as its low and high halves, on a new last axis. In NumPy or JAX.

    A bitcast straight to the narrower type would be shorter, but when XLA folds that into
    a constant, it scrambles the entries of one that is stored transposed.
    """
    if array.dtype.itemsize != 8:
        return array
    bits = array.view(np.uint64)
    halves = [(bits >> np.uint64(shift)).astype(np.uint32) for shift in (0, 32)]
    return (np if isinstance(array, np.ndarray) else jnp).stack(halves, axis=-1)


def _from_words(words: Any, dtype: np.dtype) -> Any:
    """Join the halves that `_to_words` made into an array of `dtype`."""
    if dtype.itemsize != 8:
        return words
    halves = words.astype(np.uint64)
    return (halves[..., :1] | halves[..., 1:] << np.uint64(32)).view(dtype)[..., 0]


def host_call(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """`function(*arguments)` on the host, for each case of a `vmap` in turn. It has no derivative.

    JAX runs a callback in a thread of its own, which does not see a `with jax.enable_x64()`, and
    there it would round the arguments and the results to 32 bits. So each 64-bit number travels as
    two 32-bit words.

    Args:
        function: Takes trees of NumPy arrays, and returns one.
        shapes: The tree that it returns, of `jax.ShapeDtypeStruct`.
        arguments: Trees of real or integer arrays, which may be traced.
    """
    require_cpu_backend()
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    wanted, result_structure = jax.tree.flatten(shapes)
    dtypes = [leaf.dtype for leaf in leaves]

    def on_host(*words: Any) -> list[np.ndarray]:
        given = map(_from_words, map(np.asarray, words), dtypes)
        with jax.enable_x64(True):
            results = function(*jax.tree.unflatten(structure, given))
        results = jax.tree.map(lambda x, like: np.asarray(x, like.dtype), results, shapes)
        return [_to_words(x) for x in jax.tree.leaves(results)]

    @jax.custom_jvp
    def call(*leaves: Any) -> list[Any]:
        words = [_to_words(jnp.asarray(x)) for x in leaves]
        results = jax.pure_callback(
            on_host, [_word_shape(x) for x in wanted], *words, vmap_method="sequential"
        )
        return [_from_words(x, like.dtype) for x, like in zip(results, wanted, strict=True)]

    @call.defjvp
    def _(primals: Any, tangents: Any) -> NoReturn:
        # Without this rule, the derivative through the words would be a silent 0.
        raise ValueError(
            "this method solves on the host, and has no derivative of this order. Use "
            "Meshed(cell), or take differences of the first derivative."
        )

    return jax.tree.unflatten(result_structure, call(*leaves))

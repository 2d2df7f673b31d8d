"""Arrays on a device mesh with explicit axes, which is what `jax.make_mesh` makes.

On such a mesh an array's type holds its sharding, and JAX refuses every gather, scatter or reshape
for which it cannot infer that of the result. The kernels leave all sharding to the compiler, so
they run on the same devices with the axes switched to automatic.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def explicit_mesh(*trees: Any) -> AbstractMesh | None:
    """The mesh with explicit axes on which a traced leaf lies, if there is one."""
    for leaf in filter(_is_traced, jax.tree.leaves(trees)):
        for mesh in (jax.typeof(leaf).sharding.mesh, jax.sharding.get_abstract_mesh()):
            if mesh.explicit_axes:
                return mesh
    return None


def _automatic(mesh: Mesh) -> Mesh:
    """A mesh of the same devices and names, with the explicit axes made automatic."""
    kinds = (AxisType.Auto if kind == AxisType.Explicit else kind for kind in mesh.axis_types)
    return Mesh(mesh.devices, mesh.axis_names, axis_types=tuple(kinds))


def _is_concrete_and_explicit(leaf: Any) -> bool:
    placed = _is_array(leaf) and not _is_traced(leaf)
    return placed and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def _on_automatic_mesh(leaf: Any) -> Any:
    """A concrete array, with its shards where they are, on a mesh with automatic axes."""
    if not _is_concrete_and_explicit(leaf):
        return leaf
    sharding = NamedSharding(_automatic(leaf.sharding.mesh), leaf.sharding.spec)
    shards = [shard.data for shard in leaf.addressable_shards]
    return jax.make_array_from_single_device_arrays(leaf.shape, sharding, shards)


def with_automatic_axes(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The function, made to take arrays on a mesh with explicit axes, and to run under one.

    Concrete arguments stay concrete. Traced results are replicated, but for an axis of `vmap`,
    which keeps its sharding.
    """

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        mesh = explicit_mesh(args, kwargs) or jax.sharding.get_abstract_mesh()
        if any(map(_is_concrete_and_explicit, jax.tree.leaves((args, kwargs)))):
            args, kwargs = jax.tree.map(_on_automatic_mesh, (args, kwargs))
        if not mesh.explicit_axes:
            return function(*args, **kwargs)
        traced, merge = _split((args, kwargs), _is_traced)
        merge_results = []

        def flat(*leaves: Any) -> list[Any]:
            args, kwargs = merge(leaves)
            results, merge_result = _split(function(*args, **kwargs), _is_array)
            merge_results.append(merge_result)
            return results

        automatic = jax.sharding.auto_axes(
            flat, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        with jax.sharding.use_abstract_mesh(mesh):
            results = automatic(*traced)
        return merge_results[0](results)

    return wrapped


def replicated(tree: Result) -> Result:
    """The tree, with a whole copy of each traced leaf on every device of an explicit mesh.

    An axis of `vmap` keeps its sharding.
    """
    if (mesh := explicit_mesh(tree)) is None:
        return tree
    traced, merge = _split(tree, _is_traced)
    with jax.sharding.use_abstract_mesh(mesh):
        return merge(jax.sharding.reshard(traced, PartitionSpec()))


def no_ambient_mesh() -> AbstractContextManager[Any]:
    """A context that sets aside the mesh of a `jax.set_mesh`, for code that makes its own."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.set_mesh(Mesh(np.empty((), object), ()))


def _split(tree: Any, chosen: Callable[[Any], bool]) -> tuple[list[Any], Callable[[Any], Any]]:
    """The chosen leaves, and a function that rebuilds the tree with others in their place."""
    leaves, structure = jax.tree.flatten(tree)

    def merge(others: Any) -> Any:
        given = iter(others)
        return jax.tree.unflatten(structure, [next(given) if chosen(x) else x for x in leaves])

    return list(filter(chosen, leaves)), merge


class AutomaticNumpy:
    """`jax.numpy`, with each function under `with_automatic_axes`."""

    def __init__(self, module: Any = jnp) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._module, name)
        if isinstance(member, type(jnp)):
            return AutomaticNumpy(member)
        is_function = callable(member) and not isinstance(member, type)
        return with_automatic_axes(member) if is_function else member

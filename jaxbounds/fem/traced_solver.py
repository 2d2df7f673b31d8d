"""Find the field under a trace: multifrontally in JAX for a small cell, else on the host."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.fem import host_solver, multifrontal
from jaxbounds.fem.assembly import Case, assemble_vector
from jaxbounds.fem.costs import sizes
from jaxbounds.fem.space import Space
from jaxbounds.numerics import dense
from jaxbounds.numerics.callbacks import host_call
from jaxbounds.numerics.rules import with_rule
from jaxbounds.numerics.stationary import stationary
from jaxbounds.numerics.tiling import tiled_values

# The most shared DOFs of a dense solve, and the most slender element that it can take.
_DENSE, _SLENDER = 1500, 1e6
_TILE = 8


@lru_cache(maxsize=4)
def is_small(space: Space) -> bool:
    """Whether the space is solved in the kernel itself, with no call to the host."""
    mesh = space.mesh
    if sizes(space).shared > _DENSE:
        return False
    for group in mesh.groups:
        squares = (mesh.vectors[group.sides] ** 2).sum(-1).max(1)
        if (squares > _SLENDER * group.areas(mesh.geometry)).any():
            return False
    return True


def seconds(space: Space) -> float:
    """About how long a case takes in the kernel, if `is_small`."""
    shared, entries, points = sizes(space)
    return 1e-8 * entries + 5e-8 * points + shared**2 * (1e-8 + 2e-11 * shared)


def _direct_field(space: Space, case: Case) -> Array:
    """The field of least energy, by static condensation and a multifrontal solve."""
    entries, factored = [], []
    for part in case.matrices(space):
        factor = dense.cholesky(part.interior)
        half = dense.across(factor, part.coupling.mT)
        factored.append((part, factor, half))
        entries.append((part.boundary - half @ half.mT).ravel())
    symbolic = multifrontal.symbolic_factorization(space)
    factors = symbolic.factorize(jnp.concatenate(entries), case.scales)

    def completed(shared: Array, driven: list[Any], loaded: bool) -> Array:
        parts = [shared]
        for (part, factor, half), force in zip(factored, driven, strict=True):
            boundary = part.to_columns(part.block.boundary(shared, loaded))
            interior = part.to_rows(dense.backward(factor, force - (boundary.mT @ half).mT))
            parts.append(interior.reshape(2, space.loads, interior.size // (2 * space.loads)))
        return jnp.concatenate(parts, axis=-1)

    field = completed(symbolic.solve(factors), [0.0] * len(factored), True)
    if not space.symmetric:
        return field
    # With holes the dual is also driven by the primal field, which is known only now.
    forces, driven = -case.forces(space, field), []
    shared = forces[..., : space.shared + 1]
    for part, factor, half in factored:
        driven.append(dense.forward(factor, part.to_columns(part.block.interior(forces))))
        shared = shared - assemble_vector(space, part.block, part.to_rows(half @ driven[-1]))
    return field + completed(symbolic.response(factors, shared), driven, False)


def _on_host(space: Space, solve: Callable[..., np.ndarray], *arguments: Any) -> Array:
    def call(*arguments: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            try:
                if all(np.isfinite(x).all() for x in jax.tree.leaves(arguments)):
                    return solve(space, *arguments)
            except (np.linalg.LinAlgError, RuntimeError):  # SuperLU raises the latter.
                pass
        return np.full((2, space.loads, space.size), np.nan)

    result = jax.ShapeDtypeStruct((2, space.loads, space.size), np.float64)
    return host_call(call, result, *arguments)


def _hosted_field(space: Space, case: Case) -> Array:
    """The field of least energy, by a call to the host, with a rule for its derivatives."""

    def rule(primals: tuple[Case], changes: tuple[Case]) -> tuple[Array, Array]:
        # The forces stay zero, so the field changes by the response to their change.
        (case,), field = primals, find(*primals)

        def response(forces: Array) -> Array:
            return jax.lax.custom_linear_solve(
                lambda x: case.forces(space, x, False),
                forces,
                lambda _, right: _on_host(space, host_solver.response, case, right),
                symmetric=True,
            )

        pushed = jax.jvp(lambda case: case.forces(space, field), primals, changes)[1]
        change = response(-pushed)
        if space.symmetric:
            # The change of the primal field drives the dual in turn.
            left = jax.jvp(partial(case.forces, space), (field,), (change,))[1]
            change = change + response(-pushed - left)
        return field, change

    find = with_rule(partial(_on_host, space, host_solver.minimizer), rule)
    return find(case)


def _tiled(function: Callable[..., Any], like: Any) -> Callable[..., Any]:
    """A function of trees like these, made to run a large batch in tiles."""
    structure = jax.tree.structure(like)
    run = tiled_values(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), _TILE)
    return lambda *trees: run(*map(jnp.asarray, jax.tree.leaves(trees)))


def upper_tensors(space: Space, case: Case) -> Array:
    """The upper tensor of either side, [side, load, load], for a traced case."""

    def energy(case: Case, field: Array) -> Array:
        return case.energy(space, field)

    note: Any = 0.0
    if not is_small(space):
        return stationary(energy, lambda case: (_hosted_field(space, case), note), case)[0]
    find, total = _tiled(partial(_direct_field, space), (case,)), _tiled(energy, (case, 0.0))
    return stationary(total, lambda case: (find(case), note), case)[0]

"""Find the field under a trace: densely in JAX for a small cell, else by a call to the host."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.mesh.maps import tangents
from jaxbounds.methods.meshed import host
from jaxbounds.methods.meshed.energy import Case, element_forms, forces, scattered, tensors
from jaxbounds.methods.meshed.solution import sizes
from jaxbounds.methods.meshed.unknowns import Space
from jaxbounds.numerics import dense
from jaxbounds.numerics.rules import with_rule
from jaxbounds.numerics.stationary import stationary

# The most shared unknowns of a dense solve, and the most slender element that it can take.
_DENSE, _SLENDER = 1500, 1e6


@lru_cache(maxsize=4)
def is_small(space: Space) -> bool:
    """Whether the kernel needs no host."""
    mesh = space.mesh
    if sizes(space).shared > _DENSE:
        return False
    for group in mesh.groups:
        squares = (mesh.vectors[group.sides] ** 2).sum(-1).max(1)
        if (squares > _SLENDER * group.areas(mesh.geometry)).any():
            return False
    return True


def seconds(space: Space) -> float:
    """About how long a small case takes."""
    shared, entries, points = sizes(space)
    return 1e-8 * entries + 5e-8 * points + shared**2 * (1e-8 + 2e-11 * shared)


def _dense_field(space: Space, case: Case) -> Array:
    size = space.shared + 1
    matrix, loads, lifts = jnp.zeros(2 * size**2), 0.0, []
    for block, shape, modulus in case.parts(space):
        element, rim = block.element, block.element.rim
        own = element.stiffness(*tangents(shape, element.coarse.tangents))
        factor = dense.cholesky(own[:, rim:, rim:])
        half = dense.forward(factor, own[:, rim:, :rim])
        lifts.append((factor, half))
        rows = block.with_first(own[:, :rim, :rim] - half.mT @ half)
        pull = (block.steps[..., None] * rows[:, : block.group.count - 1]).sum(-2)
        loads = loads - scattered(block.index, pull * block.sign * modulus[:, None, :, None], size)
        whole = block.with_first(rows.mT) * (block.sign[:, None] * block.sign[..., None])
        at = (block.index[..., None] + size * np.arange(2)[:, None, None, None]) * size
        at = at + block.index[..., None, :]
        matrix = matrix.at[at.ravel()].add((whole * modulus[..., None, None]).ravel())
    matrix = matrix.reshape(2, size, size)[:, :-1, :-1]
    diagonal = np.eye(size - 1, dtype=bool)
    matrix = jnp.where(diagonal, matrix * (1 + 64 * EPS) + space.spare[..., None], matrix)
    shared = jnp.pad(dense.solve(matrix, loads[..., :-1].mT).mT, ((0, 0), (0, 0), (0, 1)))
    parts = [shared]
    for block, (factor, half) in zip(space.blocks, lifts, strict=True):
        rim = jnp.moveaxis(block.rim(shared).reshape(4, len(half), -1), 0, -1)
        inner = dense.backward(factor, half @ rim)
        parts.append(-jnp.moveaxis(inner, -1, 0).reshape(2, 2, len(half) * block.element.inner))
    return jnp.concatenate(parts, axis=-1)


def _on_host(space: Space, solve: Any, *arguments: Any) -> Array:
    def call(*arguments: Any) -> np.ndarray:
        arguments = jax.tree.map(np.asarray, arguments)
        with np.errstate(all="ignore"):
            try:
                if all(np.isfinite(x).all() for x in jax.tree.leaves(arguments)):
                    return solve(space, *arguments)
            except (np.linalg.LinAlgError, RuntimeError):  # SuperLU raises the latter.
                pass
        return np.full((2, 2, space.size), np.nan)

    result = jax.ShapeDtypeStruct((2, 2, space.size), np.float64)
    return jax.pure_callback(call, result, *arguments, vmap_method="sequential")


def _hosted_field(space: Space, case: Case) -> Array:
    def rule(primals: tuple[Case], changes: tuple[Case]) -> tuple[Array, Array]:
        # The forces stay zero, so the field changes by the response to their change.
        (case,), field = primals, find(*primals)
        pushed = jax.jvp(lambda case: forces(space, case, field), primals, changes)[1]
        change = jax.lax.custom_linear_solve(
            lambda x: forces(space, case, x, False),
            -pushed,
            lambda _, right: _on_host(space, host.response, case, right),
            symmetric=True,
        )
        return field, change

    find = with_rule(partial(_on_host, space, host.least_field), rule)
    return find(case)


def upper_tensors(space: Space, case: Case) -> Array:
    """The upper tensor of either side."""
    find = _dense_field if is_small(space) else _hosted_field

    def energy(case: Case, field: Array) -> Array:
        form, slack = element_forms(space, case, field)
        return tensors(form + slack)

    return stationary(energy, lambda case: (find(space, case), 0.0), case)[0]

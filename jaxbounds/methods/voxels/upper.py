"""The upper bound: the energy of a potential that is continuous through every face."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array, absolute, namespace
from jaxbounds.methods.voxels import energies, grid
from jaxbounds.methods.voxels.dof_map import Field
from jaxbounds.methods.voxels.elements import Element
from jaxbounds.methods.voxels.problem import Problem
from jaxbounds.methods.voxels.systems import column, dof_map_of


def _lift(values: Array, longest: int) -> Array:
    """A power of two far above the values, which drift in a part that floats."""
    needed = jnp.clip(2 * jnp.nan_to_num(absolute(values).max()), 16 * longest, 2.0**40)
    return (1 << jnp.frexp(needed)[1].astype(int)).astype(float)


@jax.jit
def flattened(problem: Problem, field: Field, load: Array) -> tuple[Field, Array]:
    """The field made exactly constant on each rigid body, and whether that failed.

    The highest value on a body spreads over it, or else that of a fixed end. The load is along an
    axis and the values are rounded to a binary grid, so all sums are exact. On a body that
    percolates they rise without end.
    """
    dofs, rigid = dof_map_of(problem, False), problem.mu == np.inf
    corners, longest = dofs.first(1), max(problem.mu.shape)
    lift = _lift(field[0].astype(float), longest)
    rise = column(np.array(corners.entities[0].offsets) @ load)
    fixed = problem.fixed(corners.entities[0], load)
    start = field[0].astype(float).clip(-lift / 2, lift / 2) + lift * (1 + 2 * fixed)

    def sweep(state: tuple[jax.Array, Any, Any]) -> tuple[jax.Array, Any, Any]:
        values, _, count = state
        highest = reduce(jnp.maximum, corners.gather((values,)) + rise)
        (raised,) = corners.scatter(jnp.where(rigid, highest - rise, 0), jnp.maximum)
        return jnp.maximum(values, raised), (raised > values).any(), count + 1

    def unfinished(state: tuple[jax.Array, Any, Any]) -> Array:
        values, moving, count = state
        bounded = (values - start).max() < (2 * longest if problem.wraps else np.inf)
        return moving & bounded & (count < 16 * sum(problem.mu.shape))

    quantum = 8 * lift * EPS
    start = jnp.round(start / quantum) * quantum
    values, moving, _ = jax.lax.while_loop(unfinished, sweep, (start, rigid.any(), 0))
    values = values - lift * jnp.where(values > 2 * lift, 3, 1)
    touched = dofs.scatter(rigid.astype(np.int8))[1:]
    rest = (jnp.where(on > 0, 0, x) for x, on in zip(field[1:], touched, strict=True))
    flat = jnp.where(rigid.any(), values, field[0]), *rest
    return flat, moving | (fixed & (values != 0)).any()


def _form(problem: Problem, element: Element, case: Any) -> energies.Terms:
    local = energies.differences(problem, element, case[0], case[1], False)
    weight = jnp.where(problem.mu == np.inf, 0.0, problem.mu)
    sums = jnp.einsum("uijk,ijk->uij", local, weight).sum(-1).sum(-1)
    mean_flux = energies.linear_fields(element) @ element.majorant @ sums
    return energies.Terms(weight, element.majorant, local, mean_flux)


@jax.jit
def _totals(problem: Problem) -> tuple[Array, Array]:
    rigid = problem.mu == np.inf
    return grid.total(jnp.where(rigid, 0.0, problem.mu)), rigid.any()


def tensor(
    problem: Problem, element: Element, fields: Field, loads: Array, failed: Array
) -> tuple[Array, Array]:
    """The energy as a form in the mean gradient, and the axes along which it is infinite instead.

    The loads are orthogonal. Across them the field is the mean one alone.
    """
    gram, means = energies.gram(_form, problem, element, (fields, loads))
    xp, lines = namespace(gram, loads), energies.linear_fields(element)
    mass, rigid = map(xp.asarray, _totals(problem))
    parts = loads / (loads**2).sum(1, keepdims=True)
    rest, plain = np.eye(3) - loads.T @ parts, mass * (lines @ element.majorant @ lines.T)
    mixed = parts.T @ means @ rest
    form = parts.T @ gram @ parts + mixed + mixed.T + rest.T @ plain @ rest
    form = form * np.eye(3) if problem.plan.mirror else form

    # A difference is off by a part of the load, and a sum by a part of its terms.
    energy = xp.diag(gram) @ parts**2 + xp.diag(plain) @ rest**2
    noise = 4 * EPS * (mass * absolute(element.majorant).sum()) ** 0.5 * np.ones(3)
    slack = energies.diagonal_above(noise, energy**0.5 + noise, energy)
    slack += 8 * EPS * (sum(problem.mu.shape) + 16) * energy
    slack += 16 * EPS * xp.trace(plain) * ((loads != 0).sum() > len(loads))
    infinite = (xp.asarray(failed) @ (loads != 0)) | (rigid & (xp.diag(rest) > 0))
    return form + xp.diag(slack), infinite

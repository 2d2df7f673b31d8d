"""Both sides of the bound under each load, from the moduli to two forms in voxels."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxbounds import checks
from jaxbounds.checks import Array, absolute, namespace, stop_gradient
from jaxbounds.methods.voxels import control_flow, elements, grid, lower, systems, upper
from jaxbounds.methods.voxels.control_flow import Progress, Report, Stop
from jaxbounds.methods.voxels.derivatives import differentiable
from jaxbounds.methods.voxels.dof_map import Field
from jaxbounds.methods.voxels.elements import Element
from jaxbounds.methods.voxels.multigrid import Hierarchy
from jaxbounds.methods.voxels.problem import LEAST_MODULUS, Problem, SolverPlan, hierarchy


class KernelInputs(eqx.Module):
    """One volume with its elements and loads, as the kernels take it.

    Attributes:
        weights: One over the square of a voxel's side, for each axis.
        loads: The rise of the mean field over one voxel.
        rigid: Whether some voxel may be rigid.
    """

    mu: Float[Array, "i j k"]
    weights: Float[Array, " 3"]
    potential: Element
    flux: Element
    loads: Float[Array, "load 3"]
    stop: Stop
    plan: SolverPlan = eqx.field(static=True)
    rigid: bool = eqx.field(static=True)


class Forms(NamedTuple):
    """Both bounds as quadratic forms in the rise over one voxel, summed over the voxels.

    Attributes:
        infinite: Marks the axes along which the upper bound is infinite.
        unit: The modulus by which both are to be multiplied.
    """

    lower: Float[Array, "3 3"]
    upper: Float[Array, "3 3"]
    infinite: Bool[Array, " 3"]
    unit: Float[Array, ""]
    converged: Array | np.bool_


class _Minimum(NamedTuple):
    field: Field
    energy: Array
    converged: Array
    levels: Hierarchy


class _Trial(NamedTuple):
    """One side's fields under one load, or under each along a first axis."""

    minimizer: Field | None  # Kept only for derivatives.
    admissible: Field  # The potential made constant on rigid bodies, or the equilibrated flux.
    defect: Array | np.bool_  # Whether no such potential was found, or the flux's ρ.
    converged: Array


@partial(jax.jit, static_argnums=3)
def _scaled_problem(
    mu: Array, weights: Array, stop: Stop, plan: SolverPlan
) -> tuple[Problem, Array]:
    """The problem, and the unit of its moduli."""
    top = stop_gradient(mu.max(where=mu < np.inf, initial=0))
    top = jnp.where(top > 0, top, 1.0)
    scaled = jnp.where(mu > 0, jnp.maximum(mu / top, 1e-100), 0.0)
    # A finite modulus for a rigid voxel costs either bound its inverse square, and slows the solve.
    # Beside pores the solve stalls at a lower contrast.
    softest = stop_gradient(scaled.min(where=scaled > 0, initial=1))
    most = jnp.where((mu == 0).any(), jnp.maximum(1e6 * softest, 1e4), 1e7)
    stiffest = jnp.clip(100 / stop.tolerance**0.5, 1e4, most)
    # Its rounding must not drown the softest phase.
    stiffest = jnp.clip(softest / LEAST_MODULUS, 1e2, stiffest)
    return Problem(jnp.pad(scaled, (0, int(plan.mirror))), weights, stiffest, plan), top


def _stage(progress: Progress | None, name: str, load: Array) -> Report | None:
    if progress is None:
        return None
    name += f" along x{absolute(load).argmax() + 1}" if np.count_nonzero(load) == 1 else ""
    progress(name, 0.0)
    return partial(progress, name)


def _minimized(
    problem: Problem, element: Element, load: Array, flux: bool, stop: Stop, report: Report | None
) -> _Minimum:
    """The best field, its energy, whether the iteration converged, and the multigrid."""
    level, piecewise = problem.plan.level, problem.plan.piecewise
    localize = level > 0 and not flux
    element = elements.localized(element, level) if localize else element
    smoother = systems.smoother_of(element, level, flux)
    levels = hierarchy(problem, load, flux)
    system, state, energy = systems.assemble(problem, element, smoother, levels, load, flux)
    state, converged = control_flow.converge(system, state, energy, stop, piecewise, report)
    field, energy = state.x, namespace(state).subtract(energy, state.fallen)
    del state
    if localize:
        field = systems.in_basis(system, elements.localizing(level), field)
    return _Minimum(field, energy, converged, levels)


def _upper(
    inputs: KernelInputs, problem: Problem, progress: Progress | None
) -> tuple[tuple[Array, Array], Field, Array]:
    """The form with the axes where it is infinite, the minimizers, and whether they converged."""
    concrete, element = checks.is_concrete(problem), stop_gradient(inputs.potential)

    def solve(load: Array) -> _Trial:
        report = _stage(progress, "upper bound", load)
        field, _, converged, _ = _minimized(problem, element, load, False, inputs.stop, report)
        flat, failed = upper.flattened(problem, field, load) if inputs.rigid else (field, np.False_)
        return _Trial(None if concrete else field, flat, failed, converged)

    fields, flat, failed, converged = control_flow.each(solve, inputs.loads, concrete)
    return upper.tensor(problem, element, flat, inputs.loads, failed), fields, converged.all()


def _lower(
    inputs: KernelInputs, problem: Problem, progress: Progress | None
) -> tuple[Array, Field, Array]:
    """The form, the minimizers, and whether they converged."""
    concrete, element, stop = checks.is_concrete(problem), stop_gradient(inputs.flux), inputs.stop

    def solve(load: Array) -> _Trial:
        report = _stage(progress, "lower bound", load)
        field, energy, converged, levels = _minimized(problem, element, load, True, stop, report)
        flux = lower.flux_of(problem, element, field, load)
        report, kept = _stage(progress, "balance", load), None if concrete else field
        del field
        flux, left, done = lower.equilibrated(problem, levels, flux, load, energy, stop, report)
        return _Trial(kept, flux, left, converged & done)

    fields, fluxes, left, converged = control_flow.each(solve, inputs.loads, concrete)
    return lower.tensor(problem, element, fluxes, inputs.loads, left), fields, converged.all()


def solve(inputs: KernelInputs, progress: Progress | None = None) -> Forms:
    """Bound a volume from both sides. On concrete arrays the host drives each iteration."""
    loads, stop = inputs.loads, inputs.stop
    problem, unit = _scaled_problem(inputs.mu, inputs.weights, stop, inputs.plan)
    frozen = stop_gradient(problem)
    (high, infinite), potentials, first = _upper(inputs, frozen, progress)
    low, multipliers, second = _lower(inputs, frozen, progress)
    if not checks.is_concrete(problem):
        high = differentiable(False, high, (problem, inputs.potential), potentials, loads, stop)
        low = differentiable(True, low, (problem, inputs.flux), multipliers, loads, stop)
    return Forms(low, high, infinite, unit, first & second)


# `solve` as one program, which XLA can partition or differentiate.
in_one_kernel = jax.jit(solve)


def local_flux(inputs: KernelInputs, rise: Array) -> np.ndarray:
    """The mean flux in each voxel, [axis, i, j, k], for that mean rise over one voxel."""
    shape, spacing = inputs.mu.shape, inputs.weights**-0.5
    fluxes = np.zeros((3, *shape), np.float32)
    problem, unit = _scaled_problem(inputs.mu, inputs.weights, inputs.stop, inputs.plan)
    for load in inputs.loads:
        field = _minimized(problem, inputs.flux, load, True, inputs.stop, None).field
        means = lower.voxel_means(problem, lower.flux_of(problem, inputs.flux, field, load))
        part = float(unit) * (load @ rise) / (load @ load)
        for axis, mean in enumerate(means):
            fluxes[axis] += part * spacing[axis] * grid.window(np.asarray(mean), (0, 0, 0), shape)
    return fluxes * (np.asarray(inputs.mu) > 0)

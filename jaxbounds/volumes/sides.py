"""Both sides of the bound under each load, from the moduli to two forms in voxels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array, held, namespace
from jaxbounds.geometry.voxels import MAX_ASPECT, Voxels
from jaxbounds.methods.fitted import Fitted
from jaxbounds.sharding import with_automatic_axes
from jaxbounds.volumes import driving, elements, grid, lower, planning, slopes, systems, upper
from jaxbounds.volumes.driving import Progress, Stop
from jaxbounds.volumes.elements import Element
from jaxbounds.volumes.problem import FEEBLE, Plan, Problem, hierarchy
from jaxbounds.volumes.result import unit_vector


@partial(jax.jit, static_argnums=3)
def _posed(mu: Array, weights: Array, stop: Stop, plan: Plan) -> tuple[Problem, Array]:
    """The problem, and the unit of its moduli."""
    top = held(mu.max(where=mu < np.inf, initial=0))
    top = jnp.where(top > 0, top, 1.0)
    scaled = jnp.where(mu > 0, jnp.maximum(mu / top, 1e-100), 0.0)
    # A finite modulus for a rigid voxel costs either bound its inverse square, and slows the solve.
    # Beside pores the solve stalls at a lower contrast.
    softest = held(scaled.min(where=scaled > 0, initial=1))
    most = jnp.where((mu == 0).any(), jnp.maximum(1e6 * softest, 1e4), 1e7)
    stiffest = jnp.clip(100 / stop.tolerance**0.5, 1e4, most)
    # Its rounding must not drown the softest phase.
    stiffest = jnp.clip(softest / FEEBLE, 1e2, stiffest)
    return Problem(jnp.pad(scaled, (0, int(plan.mirror))), weights, stiffest, plan), top


def _stage(progress: Progress | None, name: str, load: Array) -> Callable[[float], None] | None:
    if progress is None:
        return None
    name += f" along x{abs(load).argmax() + 1}" if np.count_nonzero(load) == 1 else ""
    progress(name, 0.0)
    return partial(progress, name)


def _minimized(
    problem: Problem, element: Element, load: Array, flux: bool, stop: Stop, report: Any
) -> tuple[Any, ...]:
    """The best field, its energy, whether the iteration converged, and the multigrid."""
    level, piecewise = problem.plan.level, problem.plan.piecewise
    localize = level > 0 and not flux
    element = elements.localized(element, level) if localize else element
    smoother = systems.smoother_of(element, level, flux)
    levels = hierarchy(problem, load, flux)
    system, state, energy = systems.assemble(problem, element, smoother, levels, load, flux)
    state, converged = driving.converge(system, state, energy, stop, piecewise, report)
    field, energy = state.x, namespace(state).subtract(energy, state.fallen)
    del state
    if localize:
        field = systems.in_basis(system, elements.localizing(level), field)
    return field, energy, converged, levels


def _upper(
    problem: Problem,
    element: Element,
    loads: Array,
    stop: Stop,
    rigid: bool,
    progress: Progress | None,
) -> tuple[Any, ...]:
    concrete = checks.is_concrete(problem)

    def solve(load: Array) -> tuple[Any, ...]:
        report = _stage(progress, "upper bound", load)
        field, _, converged, _ = _minimized(problem, element, load, False, stop, report)
        flat = upper.flattened(problem, field, load) if rigid else (field, np.True_)
        return None if concrete else field, *flat, converged

    fields, flat, possible, converged = driving.each(solve, loads, concrete)
    return *upper.tensor(problem, element, flat, loads, possible), fields, converged.all()


def _lower(
    problem: Problem, element: Element, loads: Array, stop: Stop, progress: Progress | None
) -> tuple[Any, ...]:
    concrete = checks.is_concrete(problem)

    def solve(load: Array) -> tuple[Any, ...]:
        report = _stage(progress, "lower bound", load)
        field, energy, converged, levels = _minimized(problem, element, load, True, stop, report)
        flux, report = (
            lower.flux_of(problem, element, field, load),
            _stage(progress, "balance", load),
        )
        field = None if concrete else field
        flux, left, closed = lower.closed(problem, levels, flux, load, energy, stop, report)
        return field, flux, left, converged & closed

    fields, fluxes, left, converged = driving.each(solve, loads, concrete)
    return lower.tensor(problem, element, fluxes, loads, left), fields, converged.all()


def host_driven(
    mu: Array,
    weights: Array,
    both: tuple[Element, Element],
    loads: Array,
    stop: Stop,
    plan: Plan,
    rigid: bool,
    *,
    progress: Progress | None = None,
) -> tuple[Array, ...]:
    """The two forms, the axes on which the upper is infinite, their unit, and if all converged."""
    problem, top = _posed(mu, weights, stop, plan)
    still = held(problem)
    high, endless, potentials, first = _upper(still, held(both[0]), loads, stop, rigid, progress)
    low, multipliers, second = _lower(still, held(both[1]), loads, stop, progress)
    if not checks.is_concrete(problem):
        high = slopes.differentiable(False, high, (problem, both[0]), potentials, loads, stop)
        low = slopes.differentiable(True, low, (problem, both[1]), multipliers, loads, stop)
    return low, high, endless, top, first & second


# All in one program, which XLA can partition or differentiate.
whole = jax.jit(host_driven, static_argnums=(5, 6))


def arguments(
    cell: Voxels, known: planning.Survey, method: Fitted, loads: Array
) -> tuple[Any, ...]:
    """Those of `whole`."""
    weights, plan = scaled_spacing(cell) ** -2.0, planning.plan_for(cell, known, method)
    both = (
        elements.potential_element(plan.level, weights),
        elements.flux_element(plan.level, weights),
    )
    stop = Stop(np.float64(method.tolerance), np.int64(method.max_iterations))
    return cell.mu, weights, both, loads, stop, plan, known.rigid


def scaled_spacing(cell: Voxels) -> Array:
    """A voxel's sides, over the shortest."""
    spacing = cell.spacing / held(cell.spacing.min())
    return namespace(spacing).where(is_sized(cell), spacing, 1.0)


def is_sized(cell: Voxels) -> Array:
    """Whether the sides are sound, for traced values too."""
    shortest, longest = cell.spacing.min(), cell.spacing.max()
    return (shortest > 0) & (longest <= 1.001 * MAX_ASPECT * shortest) & (longest < np.inf)


@with_automatic_axes
def local_flux(cell: Voxels, direction: Any = (1, 0, 0)) -> np.ndarray:
    """The flux in each voxel under a unit mean gradient, [axis, i, j, k], by a rough solve."""
    known, method = planning.survey(cell), Fitted(0, 1e-3, 200)
    unit, spacing = unit_vector(direction), scaled_spacing(cell)
    found, loads = np.zeros((3, *cell.shape), np.float32), planning.loads_for(cell, known, unit)
    mu, weights, (_, element), _, stop, plan, _ = arguments(cell, known, method, loads)
    problem, top = _posed(mu, weights, stop, plan)
    for load in loads:
        field = _minimized(problem, element, load, True, stop, None)[0]
        means = lower.voxel_means(problem, lower.flux_of(problem, element, field, load))
        part = float(top) * (load @ (unit * spacing)) / (load @ load)
        for axis, mean in enumerate(means):
            found[axis] += (
                part * spacing[axis] * grid.window(np.asarray(mean), (0, 0, 0), cell.shape)
            )
    return found * (np.asarray(cell.mu) > 0)

"""The lower bound: a flux that is continuous through every face and zero on pores.

For any such flux q, and the true field u of energy E, `E >= 2 ∫ q·∇u - ∫ q²/mu`. If q has no
sources, `∫ q·∇u` is the load times the sum of q. The iteration leaves some in each voxel. Solves
on the network of voxels take them to nearly nothing, and what is left, 2ρ in all, is paid for:

- In a mirrored volume u lies between its values on the ends, so the error is at most `2ρ` times
  the length.
- In a periodic one the sources can be led to each other along a spanning tree, on which no face
  carries more than ρ. That flux is bounded without being built.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array, absolute, namespace
from jaxbounds.methods.voxels import control_flow, energies, grid, iteration, multigrid
from jaxbounds.methods.voxels.control_flow import Report, Stop
from jaxbounds.methods.voxels.dof_map import Field
from jaxbounds.methods.voxels.elements import Element, entities
from jaxbounds.methods.voxels.grid import AXES, neighbours, reciprocal
from jaxbounds.methods.voxels.problem import Problem
from jaxbounds.methods.voxels.systems import mix

# For each axis, [mode, i, j, k]: the flux along it through the first face of each voxel.
Flux = tuple[Array, ...]
_ROUNDS = 8


@jax.jit
def flux_of(problem: Problem, element: Element, field: Field, load: Array) -> Flux:
    """The flux through each face: a mean of the voxels' on either side, nearer the softer one's."""
    mu, flux = problem.moduli(True), []
    local = energies.differences(problem, element, field, load, True)
    outflows = mix(element.stiffness, local).reshape(3, 2, -1, *mu.shape)
    faces = entities(problem.plan.level, True)
    for axis, entity, (first, last) in zip(AXES, faces, outflows, strict=True):
        before, reaching = (neighbours(x, problem.wraps, axis, 0 * axis)(-axis) for x in (mu, last))
        inner = mu * (before * reciprocal(mu + before)) * (reaching - first)
        flux.append(jnp.where(problem.fixed(entity, load), before * reaching - mu * first, inner))
    return tuple(flux)


def _next(problem: Problem, flux: Flux) -> list[Array]:
    """The flux through each voxel's last faces."""
    pairs = zip(flux, AXES, strict=True)
    return [neighbours(x, problem.wraps, 0 * axis, axis)(axis) for x, axis in pairs]


def voxel_means(problem: Problem, flux: Flux) -> list[Array]:
    """The mean of the flux through the two faces along each axis."""
    return [(x[0] + y[0]) / 2 for x, y in zip(flux, _next(problem, flux), strict=True)]


def _cancelling_sum(first: Array, *others: Array) -> Array:
    """A sum with the rounding of each addition added back, by Knuth's two-sum."""
    total, lost = first, jnp.zeros(())
    for term in others:
        before, total = total, total + term
        taken = total - before
        lost += (before - (total - taken)) + (term - taken)
    return total + lost


@jax.jit
def _imbalance(problem: Problem, flux: Flux) -> tuple[iteration.State, Array, Array]:
    """The start of a solve for what leaves each voxel, over ρ; ρ; and its part that is rounding."""
    means, conducts = tuple(x[:1] for x in flux), problem.moduli(True) > 0
    faces = [(-x[0], y[0]) for x, y in zip(means, _next(problem, means), strict=True)]
    # The sources of a closed part must sum to 0, however small they are, or their solve diverges.
    net = jnp.where(conducts, _cancelling_sum(*(x for pair in faces for x in pair)), 0)
    rounding = EPS * grid.total(jnp.where(conducts, sum(abs(x + y) for x, y in faces), 0))
    left = (grid.total(abs(net)) / 2 + rounding) * (1 + 1e-9)
    return (
        iteration.begin((net * reciprocal(left)).astype(problem.plan.dtype)[None]),
        left,
        rounding,
    )


@jax.jit
def _source_costs(problem: Problem) -> tuple[Array, Array]:
    """What a unit of ρ can cost: in the sum of the flux along an axis, and in the energy's root."""
    if problem.plan.mirror:
        return jnp.array(2.0 * np.array(problem.plan.counts)), jnp.zeros(())
    mu = problem.moduli(True)
    resistance = grid.total(reciprocal(mu)) * (1 / problem.weights).sum()
    return jnp.full(3, (mu > 0).sum(), float), resistance**0.5 * (1 + 1e-9)


class _Poisson(NamedTuple):
    """The network of voxels as a system for `control_flow.converge`."""

    levels: multigrid.Hierarchy

    def apply(self, x: Array) -> Array:
        return self.levels.network.apply(x)

    def sources(self, residual: Array) -> Array:
        return residual

    def response(self, _: Array, potentials: Array) -> Array:
        return potentials

    def remaining(self, state: iteration.State, _: Array) -> Array:
        return grid.total(abs(state.residual[0])).astype(float) / 2


@jax.jit
def _corrected(
    problem: Problem, network: multigrid.Network, flux: Flux, x: Array, size: Array, load: Array
) -> Flux:
    mu, corrected = problem.moduli(True), []
    x = jnp.where(mu > 0, x[0].astype(float) * size, 0)
    at, near = neighbours(x, problem.wraps, after=(0, 0, 0)), neighbours(mu, problem.wraps)
    for a, entity in enumerate(entities(0, True)):
        links = grid.window(network.links[a][0, 0], (0, 0, 0), mu.shape)
        ends = 2 * problem.weights[a] * (mu + near(-AXES[a]))
        change = jnp.where(problem.fixed(entity, load), ends, links) * (x - at(-AXES[a]))
        corrected.append(flux[a] + change * (np.arange(len(flux[a])) == 0).reshape(-1, 1, 1, 1))
    return tuple(corrected)


class _Round(NamedTuple):
    """Where the removal of a flux's sources stands."""

    flux: Flux
    start: iteration.State  # The start of the next solve.
    left: Array  # ρ now.
    before: Array | float  # ρ a round ago.
    number: Array | int
    converged: Array | bool


def equilibrated(
    problem: Problem,
    levels: multigrid.Hierarchy,
    flux: Flux,
    load: Array,
    energy: Array,
    stop: Stop,
    report: Report | None = None,
) -> tuple[Flux, Array, Array]:
    """The flux with so few sources that they cost about the tolerance; its ρ; and if that held."""
    start, first, rounding = _imbalance(problem, flux)
    xp = namespace(first, energy, stop)
    (reach, resistance), first = map(xp.asarray, _source_costs(problem)), xp.asarray(first)
    energy = xp.maximum(energy, 1e-300)
    wanted = stop.tolerance * energy / (3 * (reach @ abs(load) + resistance * energy**0.5) + 1e-300)
    wanted = xp.maximum(wanted, 8 * xp.asarray(rounding))
    system, piecewise = _Poisson(levels), problem.plan.piecewise
    deepest = 1e-4 if problem.plan.single else 1e-6

    def unfinished(state: _Round) -> Array:
        return (state.left > wanted) & (state.left < state.before / 2) & (state.number < _ROUNDS)

    def advance(state: _Round) -> _Round:
        flux, start, left, _, number, _ = state
        inner = Stop(xp.clip(0.8 * wanted / left, deepest, 0.3), xp.maximum(stop.steps, 100))
        end, converged = control_flow.converge(system, start, np.float64(0), inner, piecewise)
        tried = _corrected(problem, levels.network, flux, end.x, left, load)
        start, now, _ = _imbalance(problem, tried)
        flux, now = control_flow.either(now < left, (tried, now), (flux, left))
        if report is not None:
            report(math.log(max(now, wanted) / first) / math.log(wanted / first))
        return _Round(flux, start, xp.asarray(now), left, number + 1, converged)

    last = control_flow.loop(unfinished, advance, _Round(flux, start, first, np.inf, 0, True))
    return last.flux, last.left, last.converged | (last.left <= wanted)


def _form(problem: Problem, element: Element, flux: Flux) -> energies.Terms:
    faces = zip(flux, _next(problem, flux), strict=True)
    local = jnp.concatenate([x for first, last in faces for x in (-first, last)])
    conducts = problem.moduli(True) > 0
    # The higher modes of a face add to one voxel's mean what they take from the next.
    means = jnp.stack([grid.total(jnp.where(conducts, x, 0)) for x in voxel_means(problem, flux)])
    sizes = jnp.stack([grid.total(abs(x[0])) for x in flux])
    weight = jnp.where(conducts, reciprocal(problem.mu), 0)
    return energies.Terms(weight, element.majorant, local, jnp.stack([means, sizes]))


def tensor(problem: Problem, element: Element, fluxes: Flux, loads: Array, left: Array) -> Array:
    """The lower bound as a form in the mean gradient, where `left` is each load's ρ."""
    gram, probes = energies.gram(_form, problem, element, fluxes)
    xp, rounding = namespace(gram, loads, left), 8 * EPS * (sum(problem.mu.shape) + 16)
    (reach, resistance), energy = map(xp.asarray, _source_costs(problem)), xp.diag(gram)
    means, sizes = (probes[:, k] * (absolute(loads) if problem.plan.mirror else 1) for k in (0, 1))
    # Where the iteration was cut short, a smaller flux may give more.
    scales = xp.clip((means * loads).sum(1) / xp.maximum(energy, 1e-200), 0, 1)
    parts = scales[:, None] * loads / (loads**2).sum(1, keepdims=True)
    form = parts.T @ means + means.T @ parts - parts.T @ gram @ parts

    lost, roots = left @ abs(parts), energy**0.5 @ abs(parts)
    if problem.plan.mirror:
        slack = 2 * reach * lost + rounding * (roots**2 + (sizes * parts).sum(0))
        return xp.diag(xp.maximum(xp.diag(form) - slack, 0))
    scale = xp.where(roots > 0, roots, roots.max()) ** 2
    slack = rounding * roots**2
    slack += energies.diagonal_above(lost, reach + resistance * (roots + resistance * lost), scale)
    for part, size in zip(abs(parts), sizes, strict=True):
        slack += energies.diagonal_above(part, rounding / 4 * size, scale)
    return form - xp.diag(slack)

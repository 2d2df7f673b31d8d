"""What both sides of the bound start from: the scaled moduli, one load, and a network of voxels."""

import math
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.methods.voxels import grid, islands, multigrid
from jaxbounds.methods.voxels.elements import Entity, potential_dofs
from jaxbounds.methods.voxels.grid import AXES, neighbours, reciprocal

# A modulus below this part of the largest is solved at this size above, and as a pore below.
LEAST_MODULUS = 1e-12


class SolverPlan(NamedTuple):
    """All that is settled before tracing.

    Attributes:
        counts: The voxels along each axis. A mirrored volume has pores past them.
        steps: The blocks of the multigrid's levels.
        slots: The most slots that a vertex has in the DOF map.
        single: Whether to iterate in float32. The energies are summed in float64 all the same.
        steep: Whether the moduli that conduct may differ much.
    """

    counts: tuple[int, ...]
    mirror: bool
    level: int
    steps: multigrid.Steps
    slots: int
    single: bool
    steep: bool

    @property
    def dtype(self) -> type:
        """The precision of the iterations."""
        return np.float32 if self.single else np.float64

    @property
    def piecewise(self) -> bool:
        """Whether the host should call each part of a step, so that one cycle serves all systems.

        That saves a third of the compiling and slows the steps by a seventh, which pays if they
        are few and cheap.
        """
        work = math.prod(self.counts) * potential_dofs(self.level)
        return bool(self.steps) and work < 4e7


class Problem(eqx.Module):
    """One volume, in the solver's units.

    Attributes:
        mu: The moduli, of which the largest finite one is 1.
        weights: One over the square of a voxel's side, for each axis.
        stiffest: The modulus with which a rigid voxel is solved.
    """

    mu: Array
    weights: Array
    stiffest: Array
    plan: SolverPlan = eqx.field(static=True)

    @property
    def wraps(self) -> bool:
        """Whether the grid is periodic."""
        return not self.plan.mirror

    def moduli(self, flux: bool) -> jax.Array:
        """The moduli that one side iterates with."""
        feeble = (self.mu > 0) & (self.mu < LEAST_MODULUS)
        mu = jnp.where(feeble, 0.0 if flux else LEAST_MODULUS, self.mu)
        return jnp.where(mu == np.inf, self.stiffest, mu)

    def layer(self, axis: int, index: int) -> Array:
        """Marks one layer of voxels along an axis."""
        return grid.along(axis, jnp.arange(self.mu.shape[axis]) == index)

    def fixed(self, entity: Entity, load: Array) -> Array | np.bool_:
        """Marks the DOFs on the two ends of a mirrored volume, where the potential is given."""
        ends = (
            (self.layer(a, 0) | self.layer(a, self.plan.counts[a])) & (load[a] != 0)
            for a in entity.across
        )
        return reduce(jnp.logical_or, ends) if self.plan.mirror else np.False_


def _series(first: Array, second: Array) -> Any:
    """The conductance from the middle of a voxel to that of the next."""
    return 2 * first * (second * reciprocal(first + second))


def _bridged(mu: Array, wraps: bool) -> list[jax.Array]:
    """Links that also join stiff voxels which touch along an edge or at a vertex.

    A continuous potential joins them. Without these links the network would take such bodies as
    loose, and the iteration would slow with the contrast.
    """
    at, links = neighbours(mu, wraps), []
    for axis in AXES:
        square = [np.array(o) - 1 for o in np.ndindex(3, 3, 3) if np.dot(o, axis) == 1]
        here, before = (reduce(jnp.maximum, [at(o - k * axis) for o in square]) for k in (0, 1))
        contacts = [jnp.minimum(mu, before), jnp.minimum(at(-axis), here)]
        for corner in (o for o in square if abs(o).sum() == 2):
            # The face is on a path between two voxels that meet only at this vertex of it.
            first, second = (corner * step for step in AXES if step @ axis == 0)
            ring = [at(o - k * axis) for o in (0 * corner, corner) for k in (0, 1)]
            for a, b in ((first, second), (second, first)):
                pair = jnp.minimum(at(a), at(b - axis))
                others = reduce(jnp.maximum, [*ring, at(b), at(a - axis)])
                contacts.append(jnp.where(pair > others, pair, 0))
        bridge = jnp.where((mu > 0) & (at(-axis) > 0), reduce(jnp.maximum, contacts) / 4, 0)
        links.append(jnp.maximum(_series(mu, at(-axis)), bridge))
    return links


def network(problem: Problem, load: Array, flux: bool) -> multigrid.Network:
    """The two-point scheme, which is close to either side's problem on all but the finest scale."""
    mu, plan = problem.moduli(flux).astype(problem.plan.dtype), problem.plan
    weights, at = problem.weights.astype(mu.dtype), neighbours(mu, problem.wraps)
    links = [_series(mu, at(-axis)) for axis in AXES]
    if plan.steep and not flux:
        links = _bridged(mu, problem.wraps)
    links = [(weights[a] * (mu.shape[a] > 1) * links[a])[None, None] for a in range(3)]
    ground = None
    if plan.mirror:
        ends = (
            jnp.where(problem.layer(a, end) & (load[a] != 0), 2 * weights[a], 0)
            for a in range(3)
            for end in (0, plan.counts[a] - 1)
        )
        ground = (mu * sum(ends))[None]
    return multigrid.Network.of(links, None, ground, problem.wraps)


_network = jax.jit(network, static_argnums=2)
_levels = jax.jit(multigrid.hierarchy, static_argnums=1)


def hierarchy(problem: Problem, load: Array, flux: bool) -> multigrid.Hierarchy:
    """The multigrid of one side's `network`. Both sides and all levels share its compiled code."""
    levels = _levels(_network(problem, load, flux or not problem.plan.steep), problem.plan.steps)
    if not (problem.plan.steep and levels.levels and checks.is_concrete(levels)):
        return levels
    finest = checks.in_numpy(levels.network)
    links: list[Any] = [grid.window(w[0, 0], (0, 0, 0), problem.mu.shape) for w in finest.links]
    ground = np.zeros_like(links[0]) if finest.ground is None else finest.ground[0]
    return levels._replace(islands=islands.find(links, ground))

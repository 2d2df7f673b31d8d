"""The linear system of either side, and its preconditioner.

Both sides minimise `Σ mu uᵀ S u` over the voxels. For the flux, u is the potential on the faces,
which is the multiplier that makes the flux continuous.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import FULL_PRECISION, Array, namespace, stop_gradient
from jaxbounds.methods.voxels import elements, grid, iteration, multigrid
from jaxbounds.methods.voxels.dof_map import Field, Sharing
from jaxbounds.methods.voxels.elements import Element
from jaxbounds.methods.voxels.grid import reciprocal
from jaxbounds.methods.voxels.problem import Problem

# The weight of a voxel's own response beside the network's, and the shift that makes it finite, for
# the potential and for the flux. They gave the fewest steps on porous volumes.
_OWN, _HOLD = 0.65, (0.08, 1.5)


def mix(matrix: Array, local: Array) -> Array:
    """A matrix times the unknowns of each voxel."""
    return jnp.tensordot(matrix.astype(local.dtype), local, 1, precision=FULL_PRECISION)


def column(values: Array) -> Array:
    """One value for each unknown, shaped to broadcast against the grid."""
    return values[..., None, None, None]


def sharing_of(problem: Problem, flux: bool) -> Sharing:
    """The unknowns of one side."""
    plan = problem.plan
    return Sharing.of(elements.kinds(plan.level, flux), problem.mu > 0, plan.slots, problem.wraps)


class System(eqx.Module):
    """One side under one load.

    Attributes:
        shares: For each unknown, one over the sum of the moduli round it; 0 where it is fixed.
        smoother: About the inverse of one voxel's matrix; or at level 0, of its diagonal.
        contrast: That of the moduli.
        steep: As in the plan.
    """

    mu: Array
    sharing: Sharing
    stiffness: Array
    constant: Array
    shares: Field
    smoother: Array
    levels: multigrid.Hierarchy
    contrast: Array
    steep: bool = eqx.field(static=True)

    def apply(self, field: Field) -> Field:
        """The operator."""
        local = self.sharing.spread(field)
        if self.steep:
            # A part that floats may drift far, and the rounding of that would drive it further.
            local -= column(self.constant) * local[0]
        return self.sharing.collect(self.mu * mix(self.stiffness, local))

    def remaining(self, state: iteration.State, energy: Array) -> Array:
        """The part of the energy that is still to be lost."""
        if not self.steep:
            return iteration.remaining(state, energy)
        return iteration.remaining(state, energy, self.least(state.residual), self.contrast)

    def least(self, residual: Field) -> Array:
        """Energy that is sure to be lost: the operator is at most a row sum over `shares`."""
        return grid.dot(residual, self._shared(residual)) / abs(self.stiffness).sum(1).max()

    def _shared(self, field: Field) -> Field:
        return tuple(map(jnp.multiply, field, self.shares))

    def sources(self, residual: Field) -> Array:
        """The current that a residual puts into each voxel of the network."""
        pieces = self.sharing.pieces(self._shared(residual))
        if self.smoother.ndim == 1:
            return self.mu * sum(pieces)
        return self.mu * mix(self.constant[None], jnp.concatenate(pieces))

    def response(self, residual: Field, potentials: Array) -> Field:
        """Each voxel's own response, plus the network's as a constant in each, then averaged."""
        shared = self._shared(residual)
        if self.smoother.ndim == 1:
            means = self._shared(self.sharing.collect(self.mu * potentials[0]))
            return tuple(w * x + y for w, x, y in zip(self.smoother, shared, means, strict=True))
        local = mix(self.smoother, self.sharing.spread(shared)) + column(self.constant) * potentials
        return self._shared(self.sharing.collect(self.mu * local))


def smoother_of(element: Element, level: int, flux: bool) -> Array:
    """See `System`."""
    xp, stiffness, constant = namespace(element), stop_gradient(element.stiffness), element.constant
    if level == 0:
        return _OWN / (xp.diagonal(stiffness)[::2] if flux else stiffness[:1, 0])
    if not flux:
        return _OWN * xp.linalg.inv(stiffness + _HOLD[0] * xp.diag(xp.diagonal(stiffness)))
    softest = xp.diagonal(element.rises @ stiffness @ element.rises.T).min()
    return _OWN * xp.linalg.inv(stiffness + _HOLD[1] * softest * xp.diag(constant))


@partial(jax.jit, static_argnums=5)
def assemble(
    problem: Problem,
    element: Element,
    smoother: Array,
    levels: multigrid.Hierarchy,
    load: Array,
    flux: bool,
) -> tuple[System, iteration.State, Array]:
    """The system, the start of its iteration, and the energy there."""
    dtype, sharing = problem.plan.dtype, sharing_of(problem, flux)
    mu, rise = problem.solved(flux).astype(dtype), load @ element.rises
    shares = tuple(
        jnp.where(problem.fixed(kind, load), 0, reciprocal(sums))
        for kind, sums in zip(sharing.kinds, sharing.collect(mu), strict=True)
    )
    pull = element.stiffness @ rise
    stiffness, constant = (x.astype(dtype) for x in (element.stiffness, element.constant))
    contrast = mu.max() / mu.min(where=mu > 0, initial=np.inf)
    smoother, steep = smoother.astype(dtype), problem.plan.steep
    system = System(mu, sharing, stiffness, constant, shares, smoother, levels, contrast, steep)
    right = sharing.collect(-mu * column(pull.astype(dtype)))
    return system, iteration.begin(right), grid.total(problem.solved(flux)) * (rise @ pull)


@jax.jit
def in_basis(system: System, change: Array, field: Field) -> Field:
    """The field after a change of basis in each voxel. The mean of what they say is continuous."""
    sums = system.sharing.collect(system.mu * mix(change, system.sharing.spread(field)))
    return tuple(map(jnp.multiply, sums, system.shares))

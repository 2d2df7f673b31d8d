"""The linear system of either side, and its preconditioner.

Both sides minimise `Σ mu uᵀ S u` over the voxels. For the flux, u is the potential on the faces,
which is the multiplier that makes the flux continuous.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import FULL_PRECISION, Array, absolute, namespace, stop_gradient
from jaxbounds.methods.voxels import elements, grid, iteration
from jaxbounds.methods.voxels.dof_map import DofMap, Field
from jaxbounds.methods.voxels.elements import Element
from jaxbounds.methods.voxels.grid import reciprocal
from jaxbounds.methods.voxels.multigrid import Hierarchy
from jaxbounds.methods.voxels.problem import Problem

# The weight of a voxel's own response beside the network's, and the shift that makes it finite, for
# the potential and for the flux. They gave the fewest steps on porous volumes.
_LOCAL, _SHIFT = 0.65, (0.08, 1.5)


def mix(matrix: Array, local: Array) -> Array:
    """A matrix times the local DOFs of each voxel."""
    return jnp.tensordot(matrix.astype(local.dtype), local, 1, precision=FULL_PRECISION)


def column(values: Array) -> Array:
    """One value for each local DOF, shaped to broadcast against the grid."""
    return values[..., None, None, None]


def dof_map_of(problem: Problem, flux: bool) -> DofMap:
    """The DOF map of the flux or of the potential."""
    plan = problem.plan
    return DofMap.of(elements.entities(plan.level, flux), problem.mu > 0, plan.slots, problem.wraps)


class System(eqx.Module):
    """The linear system of one side under one load.

    Attributes:
        scaling: For each DOF, one over the sum of the moduli round it; 0 where it is fixed.
        smoother: About the inverse of one voxel's matrix; or at level 0, of its diagonal.
        contrast: The largest modulus over the least that is positive.
        steep: Whether the moduli that conduct may differ much.
    """

    mu: Array
    dofs: DofMap
    stiffness: Array
    constant: Array
    scaling: Field
    smoother: Array
    levels: Hierarchy
    contrast: Array
    steep: bool = eqx.field(static=True)

    def apply(self, field: Field) -> Field:
        """The stiffness matrix times a field, without assembling the matrix."""
        local = self.dofs.gather(field)
        if self.steep:
            # A part that floats may drift far, and the rounding of that would drive it further.
            local -= column(self.constant) * local[0]
        return self.dofs.scatter(self.mu * mix(self.stiffness, local))

    def remaining(self, state: iteration.State, energy: Array) -> Array:
        """The part of the energy that is still to be lost."""
        if not self.steep:
            return iteration.remaining(state, energy)
        return iteration.remaining(state, energy, self.least(state.residual), self.contrast)

    def least(self, residual: Field) -> Array:
        """Energy that is sure to be lost: the operator is at most a row sum over `scaling`."""
        return grid.dot(residual, self._scaled(residual)) / absolute(self.stiffness).sum(1).max()

    def _scaled(self, field: Field) -> Field:
        return tuple(map(jnp.multiply, field, self.scaling))

    def sources(self, residual: Field) -> Array:
        """The current that a residual puts into each voxel of the network."""
        pieces = self.dofs.pieces(self._scaled(residual))
        if self.smoother.ndim == 1:
            return self.mu * sum(pieces)
        return self.mu * mix(self.constant[None], jnp.concatenate(pieces))

    def response(self, residual: Field, potentials: Array) -> Field:
        """Each voxel's own response, plus the network's as a constant in each, then averaged."""
        scaled = self._scaled(residual)
        if self.smoother.ndim == 1:
            means = self._scaled(self.dofs.scatter(self.mu * potentials[0]))
            return tuple(w * x + y for w, x, y in zip(self.smoother, scaled, means, strict=True))
        local = mix(self.smoother, self.dofs.gather(scaled)) + column(self.constant) * potentials
        return self._scaled(self.dofs.scatter(self.mu * local))


def smoother_of(element: Element, level: int, flux: bool) -> Array:
    """About the inverse of one voxel's stiffness; or at level 0, of its diagonal."""
    xp, stiffness, constant = namespace(element), stop_gradient(element.stiffness), element.constant
    if level == 0:
        return _LOCAL / (xp.diagonal(stiffness)[::2] if flux else stiffness[:1, 0])
    if not flux:
        return _LOCAL * xp.linalg.inv(stiffness + _SHIFT[0] * xp.diag(xp.diagonal(stiffness)))
    softest = xp.diagonal(element.rises @ stiffness @ element.rises.T).min()
    return _LOCAL * xp.linalg.inv(stiffness + _SHIFT[1] * softest * xp.diag(constant))


@partial(jax.jit, static_argnums=5)
def assemble(
    problem: Problem, element: Element, smoother: Array, levels: Hierarchy, load: Array, flux: bool
) -> tuple[System, iteration.State, Array]:
    """The system, the start of its iteration, and the energy there."""
    dtype, dofs = problem.plan.dtype, dof_map_of(problem, flux)
    mu, rise = problem.moduli(flux).astype(dtype), load @ element.rises
    scaling = tuple(
        jnp.where(problem.fixed(entity, load), 0, reciprocal(sums))
        for entity, sums in zip(dofs.entities, dofs.scatter(mu), strict=True)
    )
    pull = element.stiffness @ rise
    stiffness: Array = element.stiffness.astype(dtype)
    constant: Array = element.constant.astype(dtype)
    contrast = mu.max() / mu.min(where=mu > 0, initial=np.inf)
    smoother, steep = smoother.astype(dtype), problem.plan.steep
    system = System(mu, dofs, stiffness, constant, scaling, smoother, levels, contrast, steep)
    right = dofs.scatter(-mu * column(pull.astype(dtype)))
    return system, iteration.begin(right), grid.total(problem.moduli(flux)) * (rise @ pull)


@jax.jit
def in_basis(system: System, change: Array, field: Field) -> Field:
    """The field after a change of basis in each voxel, averaged so that it is continuous."""
    sums = system.dofs.scatter(system.mu * mix(change, system.dofs.gather(field)))
    return tuple(map(jnp.multiply, sums, system.scaling))

"""The trial space of `Fitted` for a volume: its plan, its cost, and its tensors."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import EPS, Array, namespace, stop_gradient
from jaxbounds.discretization import Cost, Discretization, Execution
from jaxbounds.geometry.layout import Frame, Symmetry
from jaxbounds.geometry.voxels import Voxels, is_sharded, mean_over
from jaxbounds.methods.voxels import elements, multigrid, sides
from jaxbounds.methods.voxels.control_flow import Progress, Stop
from jaxbounds.methods.voxels.problem import SolverPlan
from jaxbounds.physics.laws import Solution
from jaxbounds.physics.problems import CellProblem
from jaxbounds.physics.volume import Conductor, Survey, VolumeLaw
from jaxbounds.status import Status

# Past this many voxels a volume is large, and up to that many it is small.
LARGE, _SMALL = 64**3, 256


def _plan(cell: Voxels, survey: Survey, method: Any) -> SolverPlan:
    """What is settled before the solve is traced, for a `Fitted` with a level."""
    sized = checks.is_concrete(cell.size)
    spacing = cell.spacing if sized else np.ones(3)
    aspect = spacing.max() / spacing.min() if sized else math.inf
    # Small volumes all take the most careful plan, so that they share their compiled code.
    small = math.prod(cell.shape) <= _SMALL
    mild = survey.contrast * aspect**2 <= 1e3 and not (survey.rigid or small)
    steep = survey.rigid or survey.contrast > 30 or small
    # In a sparse phase, two channels that a coarse level joins are a short cut that matters.
    apart = steep or survey.part < 0.4
    # Three voxels that touch only along edges are rare. At level 0 of a large, dense volume, two of
    # them stay joined at their vertex: that moves the upper bound little, and halves its cost.
    # In a sparse phase such a joint is a path that the multigrid lacks, which takes many steps.
    thrifty = math.prod(cell.shape) > LARGE and method.level == 0 and method.tolerance >= 1e-6
    return SolverPlan(
        counts=cell.shape,
        mirror=cell.mirror,
        level=method.level,
        steps=multigrid.coarsening(tuple(n + cell.mirror for n in cell.shape), spacing, apart),
        slots=(2 if thrifty and not apart else 4) if survey.part < 1 or small else 1,
        single=bool(mild and method.tolerance >= 1e-6 and method.level < 4),
        steep=steep,
    )


def _projected(tensor: Array, infinite: Array, ways: np.ndarray, side: int) -> Array:
    """The form without the directions that do not percolate, in which the true one vanishes."""
    reached = np.diag(ways) > 0
    tensor = tensor * np.outer(reached, reached)
    if np.array_equal(ways, ways.round()):
        return tensor
    slack = side * 64 * EPS * stop_gradient(checks.absolute(tensor).sum()) * np.diag(reached)
    return namespace(tensor, infinite).where(infinite.any(), tensor, ways @ tensor @ ways + slack)


class VoxelSpace(Discretization[VolumeLaw]):
    """A conforming potential for the upper bound, and a flux without sources for the lower.

    Attributes:
        spacing: The sides of a voxel, over the shortest.
        medium: The moduli, their survey and the loads, on which the plan and the cost rest.
        progress: Called with the stage and the part of it that is done, on a concrete volume.
    """

    spacing: Array
    medium: Conductor
    plan: SolverPlan = eqx.field(static=True)
    progress: Progress | None = eqx.field(static=True, default=None)
    execution: ClassVar[Execution] = Execution.STEPWISE

    @classmethod
    def of(cls, method: Any, problem: CellProblem) -> "VoxelSpace":
        """The space of a `Fitted` that has a level."""
        cell, medium, spacing = problem.cell, problem.media[0], problem.cell.relative_spacing
        assert isinstance(medium, Conductor)
        status = namespace(cell.valid).where(cell.valid, 0, int(Status.INVALID_GEOMETRY))
        frame = Frame(spacing * np.eye(3), status, Symmetry("rectangular"))
        return cls(method, frame, medium.kind, spacing, medium, _plan(cell, medium.survey, method))

    @property
    def cost(self) -> Cost:
        """The cost on two CPU cores, as measured on porous scans; the memory is for all devices."""
        plan, survey, loads = self.plan, self.medium.survey, len(self.medium.loads)
        if not loads:
            return Cost(0.0, 0.0)
        count, width = math.prod(plan.counts), np.dtype(plan.dtype).itemsize
        dofs, fluxes = elements.potential_dofs(plan.level), loads * 3 * (plan.level + 1) ** 2
        memory = (
            count * (60 + 16 * fluxes + dofs * (10 + 4.5 * width)) + 80.0 * (plan.level + 2) ** 6
        )
        step = loads * count * width * (20e-9 + dofs * (3e-9 + 5e-12 * dofs))
        contrast = min(1e4 if survey.rigid else survey.contrast, 1e6)
        # No islands are sought in a volume that is sharded.
        slowing = contrast ** (0.2 if self._is_sharded else 0.13) / 2
        steps = (4 + plan.level - math.log10(self.method.tolerance) * 2) * max(1, slowing)
        compiling = 6.0 + 2.5 * len(plan.steps) + 1e-7 * (plan.level + 2) ** 7
        return Cost(compiling, 10 * step, step, steps * (1.5 if survey.part < 0.4 else 1), memory)

    @property
    def _is_sharded(self) -> bool:
        return checks.is_concrete(self.medium.levels) and is_sharded(self.medium.levels)

    def require_memory(self) -> None:
        if checks.is_concrete(self.medium.levels) and not self._is_sharded:
            what = f"{self.method} on {math.prod(self.plan.counts):,} voxels"
            remedy = "Lower the level, give one direction, or crop the volume."
            checks.require_memory(what, self.cost.memory, remedy, on_device=True)

    def inputs(self, law: VolumeLaw | None = None) -> sides.KernelInputs:
        """All that the kernels take to solve a law, by default that of its own medium."""
        law = law or VolumeLaw(self.medium.levels, self.medium.loads)
        weights, level = self.spacing**-2.0, self.plan.level
        potential, flux = (
            elements.potential_element(level, weights),
            elements.flux_element(level, weights),
        )
        stop = Stop(np.float64(self.method.tolerance), np.int64(self.method.max_iterations))
        return sides.KernelInputs(
            law.mu, weights, potential, flux, law.loads, stop, self.plan, self.medium.survey.rigid
        )

    def _forms(self, law: VolumeLaw) -> sides.Forms:
        if len(law.loads):
            inputs = self.inputs(law)
            whole = self._is_sharded or not checks.is_concrete(inputs)
            return checks.in_numpy(
                sides.in_one_kernel(inputs) if whole else sides.solve(inputs, self.progress)
            )
        # Nothing percolates along the direction. Along the others the mean modulus is a bound.
        rigid = self.medium.survey.rigid
        voigt = mean_over(law.mu) * (1 + 1e-12) * law.mu.size * self.spacing**-2.0
        upper = np.eye(3) * (1.0 if rigid else voigt)
        return sides.Forms(np.zeros((3, 3)), upper, np.full(3, rigid), np.ones(()), np.True_)

    def solve(self, law: VolumeLaw, weights: Sequence[Array]) -> Solution:
        forms, ways, spacing = self._forms(law), self.medium.survey.open, self.spacing
        xp, infinite = namespace(forms, spacing), forms.infinite & (np.diag(ways) > 0)
        scale = forms.unit * (spacing[:, None] * spacing / law.mu.size)
        lower = _projected(forms.lower, np.zeros(3, bool), ways, -1) * scale
        upper = _projected(forms.upper, infinite, ways, 1) * scale
        unbounded = xp.stack([infinite * np.eye(3), np.zeros((3, 3))])
        status = xp.where(forms.converged, 0, int(Status.UNCONVERGED))
        means = checks.in_numpy([mean_over(weight) for weight in weights])
        return Solution(xp.stack([upper, lower]), status, unbounded, means)

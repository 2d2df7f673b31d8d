"""The trial spaces of `Fitted` for circles and ellipses."""

import math
from typing import ClassVar

import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.discretization import Cost, Execution
from jaxbounds.geometry.inclusions import Inclusions
from jaxbounds.methods.inclusions import ellipse, ovals, rods
from jaxbounds.methods.levels import LevelSpace, falling
from jaxbounds.physics.laws import MatrixLaw, Solution

# For each level: the order of the plane waves, the number of multipoles, and the highest order of
# the forces on an ellipse.
_ORDERS = (2, 3, 5, 7, 10, 14, 20, 28, 40, 56)
_MULTIPOLES = (2, 4, 6, 9, 13, 18, 28, 44, 72, 120)
_FORCES = (2, 3, 4, 6, 8, 11, 15, 20, 28, 40)


class OvalSpace(LevelSpace):
    """Harmonic fields in circles and ellipses; multipoles or plane waves between them."""

    layout: Inclusions
    default_level: ClassVar[int] = 4

    def typical_gaps(self, contrast: float) -> list[float]:
        if ovals.is_one_disk(self.layout):
            return falling(2e-5, 100.0)
        # Many shapes share the plane waves.
        return falling(0.1 * self.layout.pieces, 20**self.layout.pieces**-0.5)

    def covers(self) -> bool:
        return not checks.is_concrete(self.layout) or bool(ovals.covered(self.layout))

    def beats_a_mesh(self, contrast: float) -> bool:
        if not ovals.is_one_disk(self.layout):
            return False
        # Multipoles cannot resolve the neck between disks that all but touch.
        assert self.layout.ovals is not None
        radius = np.sqrt(self.layout.ovals.area.max() / np.pi)
        return bool(contrast < 5 or radius < 0.499 * np.linalg.norm(self.layout.basis[:, 0]))

    @property
    def needs_tiles(self) -> bool:
        return not (self.layout.symmetry.mirrored or ovals.is_one_disk(self.layout))

    @property
    def _resolution(self) -> ovals.Resolution:
        return ovals.Resolution(_ORDERS[self.level], _MULTIPOLES[self.level])

    @property
    def side_memory(self) -> float:
        unknowns, rows = ovals.size(self.layout, self._resolution)
        return unknowns * (48.0 * unknowns + 100 * rows)

    @property
    def cost(self) -> Cost:
        unknowns, rows = ovals.size(self.layout, self._resolution)
        seconds = unknowns * (unknowns * (6e-11 * (unknowns + 6 * rows) + 1e-7) + 1e-7 * rows)
        return Cost(
            2.0 if ovals.is_one_disk(self.layout) else 5.0, seconds, memory=self.side_memory
        )

    def solve_side(self, values: Array, rigid: Array | None) -> Solution:
        return ovals.solve_side(self.layout, values, rigid, self._resolution)


class RodSpace(OvalSpace):
    """Elastic multipoles, for one disk of an isotropic solid in another."""

    def typical_gaps(self, contrast: float) -> list[float]:
        return falling(3e-3, 60.0)

    def covers(self) -> bool:
        return self.layout.pieces == 1 and not (self.kind.extreme or self.kind.anisotropic)

    def beats_a_mesh(self, contrast: float) -> bool:
        return super().beats_a_mesh(contrast) and contrast < 1e8

    @property
    def cost(self) -> Cost:
        unknowns, rows = rods.size(
            self.layout.symmetry.lattice != "square", _MULTIPOLES[self.level]
        )
        return Cost(4.0, unknowns * rows * (1e-7 + 1e-9 * unknowns), memory=200.0 * unknowns * rows)

    def solve_matrices(self, law: MatrixLaw) -> Solution:
        return rods.solve_matrices(self.layout, law, _MULTIPOLES[self.level])


class EllipseSpace(LevelSpace):
    """Forces on the outline of one ellipse of an isotropic solid in another, in the plane."""

    layout: Inclusions
    default_level: ClassVar[int] = 5
    serves_families: ClassVar[bool] = False
    execution: ClassVar[Execution] = Execution.HOST

    def covers(self) -> bool:
        kind = self.kind
        return self.layout.pieces == 1 and not (kind.extreme or kind.anisotropic or kind.axial)

    @property
    def needs_tiles(self) -> bool:
        return False

    def _shape(self) -> tuple[float, float]:
        """The ellipse's width over its length, and its size over that at which images touch."""
        assert self.layout.ovals is not None
        axes = np.asarray(self.layout.ovals.axes[0])
        radii = np.linalg.norm(np.asarray(self.layout.basis) @ axes, axis=0)
        if not radii.min() > 0:
            return 0.0, 0.0
        steps = np.array([step for step in np.ndindex(7, 4) if step != (3, 0)]) - [3, 0]
        nearest = np.linalg.norm(np.linalg.solve(axes, steps.T), axis=0).min()
        return float(radii.min() / radii.max()), float(2 / nearest)

    def beats_a_mesh(self, contrast: float) -> bool:
        width, closeness = self._shape()
        return width > 0.1 and closeness < 0.93 and contrast < 1e5

    def typical_gaps(self, contrast: float) -> list[float]:
        closeness = max(self._shape()[1], 0.3)
        fall = closeness / (1 + math.sqrt(max(1 - closeness**2, 1e-3)))
        return [fall ** (4 * count) for count in _FORCES]

    @property
    def cost(self) -> Cost:
        size = ellipse.points(_FORCES[self.level])
        return Cost(0.0, size**2 * (2e-7 + 2e-9 * size), memory=600.0 * size**2)

    def solve_matrices(self, law: MatrixLaw) -> Solution:
        return ellipse.solve_matrices(self.layout, law, _FORCES[self.level])

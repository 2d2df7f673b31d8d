"""The trial spaces of `Fitted` for pictures."""

import math
from typing import ClassVar

from jaxbounds.checks import Array
from jaxbounds.discretization import Cost
from jaxbounds.geometry.grid import Grid
from jaxbounds.methods.levels import LevelSpace, falling
from jaxbounds.methods.pixels import isotropic, mosaic
from jaxbounds.methods.pixels.patch import Recipe
from jaxbounds.methods.tiles.element import TileBasis
from jaxbounds.methods.tiles.spaces import DEPTHS, MODES
from jaxbounds.physics.laws import MatrixLaw, Solution

# For matrix laws: each level's powers on an edge, and its gap on a scan of steel and epoxy.
_FINE = (1.6, 0.65, 0.36, 0.17, 2.6, 0.5, 4.2, 0.85, 0.08)
_POWERS = ((), (0.56,), (1.2, 0.42), (1.5, 0.62, 0.35), *(_FINE[:k] for k in range(4, 10)))
_GAPS = (0.3, 8e-3, 1.7e-3, 7e-4, 3e-4, 1.5e-4, 7e-5, 4e-5, 2e-5, 1e-5)


class _Picture(LevelSpace):
    layout: Grid
    default_level: ClassVar[int] = 2
    is_picture: ClassVar[bool] = True

    @property
    def _pixels(self) -> int:
        return self.layout.layers * self.layout.pieces

    @property
    def _stop(self) -> tuple[float, int]:
        return self.method.tolerance, self.method.max_iterations


class PixelSpace(_Picture):
    """The edge modes of rectangles on pixels with one modulus each, by conjugate gradients."""

    def typical_gaps(self, contrast: float) -> list[float]:
        return falling(3e-2, 11.0)

    def beats_a_mesh(self, contrast: float) -> bool:
        return contrast <= 100 or self._pixels > 16**2

    @property
    def cost(self) -> Cost:
        unknowns = self._pixels * (1.0 + 4 * MODES[self.level])
        step = unknowns * (1.2e-7 + 2e-9 * MODES[self.level])
        return Cost(
            9.0 if self.level and step > 0.01 else 6.0, 8 * step, step, 32, 160.0 * unknowns
        )

    def solve_side(self, values: Array, rigid: Array | None) -> Solution:
        element = TileBasis(DEPTHS[-1 if self.level else 0], MODES[self.level])
        return isotropic.solve_side(self.layout, values, rigid, element, *self._stop)


class MosaicSpace(_Picture):
    """Edge modes on pixels whose laws are matrices, on any lattice."""

    def typical_gaps(self, contrast: float) -> list[float]:
        strength = min(math.log(max(contrast, 1.1)) / math.log(50), 1.0)
        return [gap * strength ** min(1.5 + level / 2, 3) for level, gap in enumerate(_GAPS)]

    def beats_a_mesh(self, contrast: float) -> bool:
        return contrast <= 300 and self._pixels > 8**2

    @property
    def _recipe(self) -> Recipe:
        return Recipe(_POWERS[self.level], 0.12 / 2**self.level)

    @property
    def cost(self) -> Cost:
        phases, loads, dofs = (
            self.kind.phases,
            self.kind.loads,
            self.kind.components * self._recipe.boundary,
        )
        step = self._pixels * loads * dofs * (4e-8 + 1e-9 * dofs * (1 if phases <= 4 else 1.5))
        memory = self._pixels * dofs * (40.0 * loads + 2.5 * dofs) + 16.0 * phases * dofs**2
        return Cost(10.0, 5 * step + 4e-9 * phases * dofs**3, step, 35, memory)

    def solve_matrices(self, law: MatrixLaw) -> Solution:
        return mosaic.solve_matrices(self.layout, law, self._recipe, *self._stop)

"""The trial space of `Fitted` for upright rectangles."""

from typing import ClassVar

from jaxbounds.checks import Array
from jaxbounds.discretization import Cost
from jaxbounds.geometry.grid import Grid
from jaxbounds.methods.levels import LevelSpace, falling
from jaxbounds.methods.tiles import rectangles
from jaxbounds.methods.tiles.element import TileBasis
from jaxbounds.physics.laws import Solution

# For each level: the modes of each parity on an edge, and the grading of a rectangle's interior.
MODES = (0, 1, 2, 3, 4, 6, 9, 14, 26, 44)
DEPTHS = (0, 3, 4, 5, 5, 8, 10, 12, 14, 14)


class TileSpace(LevelSpace):
    """Edge modes on the grid that rectangles make, solved directly."""

    layout: Grid
    default_level: ClassVar[int] = 5

    def typical_gaps(self, contrast: float) -> list[float]:
        return falling(3e-2, 20.0)

    def beats_a_mesh(self, contrast: float) -> bool:
        # Without mirror lines tiles can meet at a corner, which is hard at a high contrast.
        few = self.layout.layers * self.layout.pieces <= 36
        return few and (self.layout.symmetry.mirrored or contrast <= 100)

    @property
    def needs_tiles(self) -> bool:
        # A mirrored cell has tiles of its own, but not where a phase may be rigid.
        return not self.layout.symmetry.mirrored or self.cost.memory > 1e6

    @property
    def follows_edges(self) -> bool:
        return True

    @property
    def _element(self) -> TileBasis:
        return TileBasis(DEPTHS[self.level], MODES[self.level])

    @property
    def cost(self) -> Cost:
        unknowns, rows = rectangles.size(self.layout, self._element)
        seconds = unknowns**2 * (2e-11 * unknowns + 1e-7) + 2e-8 * rows * DEPTHS[self.level] ** 2
        compiling = 4.0 if self.layout.symmetry.mirrored else 6.0
        return Cost(compiling, seconds, memory=48.0 * unknowns**2 + 1e3 * rows)

    def solve_side(self, values: Array, rigid: Array | None) -> Solution:
        return rectangles.solve_side(self.layout, values, rigid, self._element)

"""Trial spaces that follow the interfaces, and so converge exponentially."""

from typing import Any, ClassVar

import equinox as eqx

from jaxbounds import checks
from jaxbounds.discretization import Discretization
from jaxbounds.geometry.grid import Grid
from jaxbounds.geometry.inclusions import Inclusions
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods.base import Method
from jaxbounds.methods.inclusions.ovals import is_one_disk
from jaxbounds.methods.inclusions.spaces import EllipseSpace, OvalSpace, RodSpace
from jaxbounds.methods.levels import LEVELS, LevelSpace
from jaxbounds.methods.pixels.spaces import MosaicSpace, PixelSpace
from jaxbounds.methods.shared import limit_within
from jaxbounds.methods.tiles.spaces import TileSpace
from jaxbounds.physics.laws import LawKind
from jaxbounds.physics.problems import CellProblem

_TOLERANCE = 1e-12
_ITERATIONS = 2000
# The default tolerance on a large volume.
_LOOSE = 1e-4


def _space_type(layout: Layout, kind: LawKind) -> type[LevelSpace] | None:
    if isinstance(layout, Inclusions) and layout.edges is None:
        return (RodSpace if is_one_disk(layout) else EllipseSpace) if kind.is_matrix else OvalSpace
    if not isinstance(layout, Grid):
        return None
    if kind.is_matrix:
        return MosaicSpace if layout.phases is None else None
    if layout.symmetry.orthogonal:
        return PixelSpace if layout.phases is None else TileSpace
    return None


class Fitted(Method):
    """Bounds whose gap falls exponentially with the level. This method is not the paper's.

    It covers cells of circles and ellipses on any lattice, in which only concentric circles
    nest; and cells of axis-aligned rectangles, or pixels, on a rectangular lattice. For elasticity
    it covers pixels, and one disk or ellipse. It is the one method for `Voxels`.

    Args:
        level: From 0 to 9. By default, one that suits the kind of cell. For pixels, level 0 is
            plain bilinear elements.
        tolerance: For pixels, the iteration stops once the energy falls by less than this part.
        max_iterations: For pixels, it stops here at the latest. The result is still a bound.
    """

    level: int | None = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    takes_matrices: ClassVar[bool] = True
    takes_volumes: ClassVar[bool] = True

    def __init__(
        self,
        level: int | None = None,
        tolerance: float = _TOLERANCE,
        max_iterations: int = _ITERATIONS,
    ) -> None:
        self.level = None if level is None else checks.whole("level", level)
        if self.level is not None and self.level not in LEVELS:
            raise ValueError(f"level must be from 0 to {LEVELS[-1]}, got {level}")
        self.tolerance = float(checks.positive("tolerance", tolerance, ()))
        self.max_iterations = checks.whole("max_iterations", max_iterations)

    def __repr__(self) -> str:
        parts = [] if self.level is None else [str(self.level)]
        for name, default in (("tolerance", _TOLERANCE), ("max_iterations", _ITERATIONS)):
            if getattr(self, name) != default:
                parts.append(f"{name}={getattr(self, name):g}")
        return f"Fitted({', '.join(parts)})"

    def limited(self, steps: float) -> "Fitted":
        return Fitted(self.level, self.tolerance, limit_within(steps, self.max_iterations))

    def spec(self) -> dict[str, Any]:
        level = {} if self.level is None else {"level": self.level}
        return super().spec() | {"tolerance": self.tolerance} | level

    def discretize(self, problem: CellProblem) -> Discretization:
        if problem.kind.dimension == 3:
            return self.on_volume(problem)
        return self.on(problem.cell.layout(), problem.kind)

    def space_on(self, layout: Layout, kind: LawKind) -> LevelSpace | None:
        """The trial space that covers a 2D layout for laws of that kind, if there is one."""
        if (space_type := _space_type(layout, kind)) is None:
            return None
        default = Fitted(space_type.default_level, self.tolerance, self.max_iterations)
        space = space_type(default if self.level is None else self, layout, kind)
        return space if space.covers() else None

    def on(self, layout: Layout, kind: LawKind) -> Discretization:
        """`discretize`, for a 2D cell that is already laid out and a law of that kind."""
        if (space := self.space_on(layout, kind)) is None and kind.is_matrix:
            raise ValueError(
                f"Fitted does not cover {kind.name} on this cell. It takes pixels, and "
                "one ellipse of an isotropic solid in another; for the whole stiffness that must "
                "be a disk on a square or hexagonal lattice. Use Meshed, PWE or enclose."
            )
        if space is None:
            raise ValueError(
                "Fitted does not cover this cell. It takes circles and ellipses, of which only "
                "concentric circles may nest; or rectangles or pixels on a rectangular lattice. "
                "Use MM, PWE or enclose, or Meshed for a tight bound."
            )
        if not (space.is_picture and kind.extreme):
            return space
        from jaxbounds.methods import factorized

        level = min(max(space.level - 2, 0), len(factorized.LEVELS) - 1)
        return factorized.Factorized(level).on(layout, kind)

    def on_volume(self, problem: CellProblem) -> Discretization:
        """`discretize` for `Voxels`. A large volume defaults to level 0 and a loose tolerance."""
        from jaxbounds.methods.voxels.space import LARGE, VoxelSpace

        large = problem.cell.mu.size > LARGE
        tolerance = _LOOSE if large and self.tolerance == _TOLERANCE else self.tolerance
        level = int(not large) if self.level is None else self.level
        return VoxelSpace.of(Fitted(level, tolerance, self.max_iterations), problem)

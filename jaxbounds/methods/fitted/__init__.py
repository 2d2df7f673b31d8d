"""Trial spaces that follow the interfaces, and so converge exponentially."""

import equinox as eqx

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.grid import Grid
from jaxbounds.geometry.inclusions import Inclusions
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods.base import Cost, Method, Upper, limit_within
from jaxbounds.methods.fitted import ovals, pixels, rectangles
from jaxbounds.methods.fitted.element import Space

# For each level: the order of the plane waves, the number of multipoles, the modes of each parity
# on an edge, and the grading of a rectangle's interior. Pixels always take the deepest grading.
_ORDERS = (2, 3, 5, 7, 10, 14, 20, 28, 40, 56)
_MULTIPOLES = (2, 4, 6, 9, 13, 18, 28, 44, 72, 120)
_MODES = (0, 1, 2, 3, 4, 6, 9, 14, 26, 44)
_DEPTHS = (0, 3, 4, 5, 5, 8, 10, 12, 14, 14)
LEVELS = range(len(_ORDERS))
_TOLERANCE = 1e-12
_ITERATIONS = 2000


def is_pixels(layout: Layout) -> bool:
    """Whether the layout is that of `Pixels`."""
    return isinstance(layout, Grid) and layout.phases is None


def covers(layout: Layout) -> bool:
    """Whether `Fitted` can take the cell, as far as is known before it runs."""
    if not isinstance(layout, Inclusions):
        return layout.symmetry.orthogonal
    if layout.edges is not None:
        return False
    return not checks.is_concrete(layout) or bool(ovals.covered(layout))


def typical_gaps(layout: Layout) -> list[float]:
    """About the gap of each level, on a cell of this kind at a contrast of 50."""
    first, gain = (3e-2, 11.0) if is_pixels(layout) else (3e-2, 20.0)
    if isinstance(layout, Inclusions):
        # Many shapes share the plane waves.
        first, gain = (
            (2e-5, 100.0)
            if ovals.is_one_disk(layout)
            else (0.1 * layout.pieces, 20**layout.pieces**-0.5)
        )
    return [first / gain**level for level in LEVELS]


class Fitted(Method):
    """Bounds whose gap falls exponentially with the level. This method is not the paper's.

    It covers cells of circles and ellipses on any lattice, in which only concentric circles
    nest; and cells of axis-aligned rectangles, or pixels, on a rectangular lattice.

    Args:
        level: From 0 to 9. By default, one that suits the kind of cell. For pixels, level 0 is
            plain bilinear elements.
        tolerance: For pixels, the iteration stops once the energy falls by less than this part.
        max_iterations: For pixels, it stops here at the latest. The result is still a bound.
    """

    level: int | None = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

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

    def fit(self, layout: Layout) -> "Fitted":
        if not covers(layout):
            raise ValueError(
                "Fitted does not cover this cell. It takes circles and ellipses, of which only "
                "concentric circles may nest; or rectangles or pixels on a rectangular lattice. "
                "Use MM, PWE or enclose."
            )
        if self.level is not None:
            return self
        level = 2 if is_pixels(layout) else 5 if isinstance(layout, Grid) else 4
        return Fitted(level, self.tolerance, self.max_iterations)

    def follows_edges(self, layout: Layout) -> bool:
        return isinstance(layout, Grid)

    @property
    def _resolution(self) -> ovals.Resolution:
        return ovals.Resolution(_ORDERS[self.level or 0], _MULTIPOLES[self.level or 0])

    def _space(self, layout: Layout) -> Space:
        level = self.level or 0
        return Space(_DEPTHS[-1 if is_pixels(layout) and level else level], _MODES[level])

    def _size(self, layout: Layout) -> tuple[int, int]:
        """The number of unknowns, and of the rows that are summed into their matrix."""
        if isinstance(layout, Grid):
            return rectangles.size(layout, self._space(layout))
        assert isinstance(layout, Inclusions)
        return ovals.size(layout, self._resolution)

    def _planes(self, layout: Layout) -> float:
        """The number of unknowns of a picture."""
        return layout.layers * layout.pieces * (1.0 + 4 * self._space(layout).modes)

    def memory(self, layout: Layout) -> float:
        if is_pixels(layout):
            return 160.0 * self._planes(layout)
        unknowns, rows = self._size(layout)
        if isinstance(layout, Grid):
            return 48.0 * unknowns**2 + 1e3 * rows
        return unknowns * (48.0 * unknowns + 100 * rows)

    def cost(self, layout: Layout) -> Cost:
        if is_pixels(layout):
            step = self._planes(layout) * (1.2e-7 + 2e-9 * self._space(layout).modes)
            return Cost(9.0 if self.level and step > 0.01 else 6.0, 8 * step, step)
        if isinstance(layout, Grid):
            return Cost(4.0 if layout.symmetry.mirrored else 6.0, self.seconds(layout))
        assert isinstance(layout, Inclusions)
        return Cost(2.0 if ovals.is_one_disk(layout) else 5.0, self.seconds(layout))

    def seconds(self, layout: Layout) -> float:
        if is_pixels(layout):
            return 40 * self.cost(layout).step
        unknowns, rows = self._size(layout)
        if isinstance(layout, Grid):
            return (
                unknowns**2 * (2e-11 * unknowns + 1e-7)
                + 2e-8 * rows * self._space(layout).depth ** 2
            )
        return unknowns * (unknowns * (6e-11 * (unknowns + 6 * rows) + 1e-7) + 1e-7 * rows)

    def limited(self, steps: float) -> "Fitted":
        return Fitted(self.level, self.tolerance, limit_within(steps, self.max_iterations))

    def upper(self, layout: Layout, values: Array, rigid: Array | None) -> Upper:
        if isinstance(layout, Inclusions):
            return ovals.upper(layout, values, rigid, self._resolution)
        assert isinstance(layout, Grid)
        if is_pixels(layout):
            stop = self.tolerance, self.max_iterations
            return pixels.upper(layout, values, rigid, self._space(layout), *stop)
        return rectangles.upper(layout, values, rigid, self._space(layout))

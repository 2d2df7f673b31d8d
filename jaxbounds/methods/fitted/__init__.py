"""Trial spaces that follow the interfaces, and so converge exponentially."""

import equinox as eqx

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods.base import Cost, Method, Upper, limit_within
from jaxbounds.methods.fitted.spaces import LEVELS, MosaicSpace, PixelSpace, TrialSpace, space_for
from jaxbounds.methods.laws import MatrixLaws

_TOLERANCE = 1e-12
_ITERATIONS = 2000


def is_pixels(layout: Layout) -> bool:
    """Whether `Fitted` takes the layout as a picture."""
    return isinstance(space_for(layout), PixelSpace | MosaicSpace)


def covers(layout: Layout) -> bool:
    """Whether `Fitted` can take the cell, as far as is known before it runs."""
    return (space := space_for(layout)) is not None and space.covers()


def _space(layout: Layout) -> TrialSpace:
    space = space_for(layout)
    assert space is not None
    return space


class Fitted(Method):
    """Bounds whose gap falls exponentially with the level. This method is not the paper's.

    It covers cells of circles and ellipses on any lattice, in which only concentric circles
    nest; and cells of axis-aligned rectangles, or pixels, on a rectangular lattice. For elasticity
    it covers pixels, and one disk or ellipse.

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

    def fit(self, layout: Layout) -> Method:
        from jaxbounds.methods import factorized

        if layout.equation is not None and not covers(layout):
            raise ValueError(
                f"Fitted does not cover {layout.equation.name} on this cell. It takes pixels, and "
                "one ellipse of an isotropic solid in another; for the whole stiffness that must "
                "be a disk on a square or hexagonal lattice. Use Meshed, PWE or enclose."
            )
        if not covers(layout):
            raise ValueError(
                "Fitted does not cover this cell. It takes circles and ellipses, of which only "
                "concentric circles may nest; or rectangles or pixels on a rectangular lattice. "
                "Use MM, PWE or enclose, or Meshed for a tight bound."
            )
        if is_pixels(layout) and layout.equation is not None and layout.equation.extreme:
            level = 0 if self.level is None else self.level - 2
            return factorized.Factorized(min(max(level, 0), len(factorized.LEVELS) - 1))
        default = _space(layout).default_level
        return Fitted(default, self.tolerance, self.max_iterations) if self.level is None else self

    def compiles(self, layout: Layout) -> bool:
        return _space(layout).compiles

    def follows_edges(self, layout: Layout) -> bool:
        return _space(layout).follows_edges

    def memory(self, layout: Layout) -> float:
        return _space(layout).memory(self.level or 0)

    def needs_tiles(self, layout: Layout) -> bool:
        return _space(layout).needs_tiles(self.level or 0)

    def cost(self, layout: Layout) -> Cost:
        return _space(layout).cost(self.level or 0)

    def seconds(self, layout: Layout) -> float:
        cost = self.cost(layout)
        return 40 * cost.step or cost.fixed

    def limited(self, steps: float) -> "Fitted":
        return Fitted(self.level, self.tolerance, limit_within(steps, self.max_iterations))

    def upper(self, layout: Layout, values: Array, rigid: Array | None) -> Upper:
        stop = self.tolerance, self.max_iterations
        return _space(layout).upper(self.level or 0, stop, values, rigid)

    def both_general(self, layout: Layout, laws: MatrixLaws) -> Upper:
        stop = self.tolerance, self.max_iterations
        return _space(layout).both_general(self.level or 0, stop, laws)

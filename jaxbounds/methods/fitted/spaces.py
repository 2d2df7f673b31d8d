"""The trial spaces of `Fitted`: what each covers and costs, and how fast its gap falls."""

import abc
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.grid import Grid
from jaxbounds.geometry.inclusions import Inclusions
from jaxbounds.geometry.layout import Frame
from jaxbounds.methods.base import Cost, Upper
from jaxbounds.methods.fitted import ellipse, mosaic, ovals, pixels, rectangles, rods
from jaxbounds.methods.fitted.element import Space
from jaxbounds.methods.fitted.patch import Recipe
from jaxbounds.methods.laws import MatrixLaws

# For each level: the order of the plane waves, the number of multipoles, that of the orders of the
# forces on an ellipse, the modes of each parity on an edge, and the grading of a rectangle's
# interior. Pixels always take the deepest grading.
_ORDERS = (2, 3, 5, 7, 10, 14, 20, 28, 40, 56)
_MULTIPOLES = (2, 4, 6, 9, 13, 18, 28, 44, 72, 120)
_FORCES = (2, 3, 4, 6, 8, 11, 15, 20, 28, 40)
_MODES = (0, 1, 2, 3, 4, 6, 9, 14, 26, 44)
_DEPTHS = (0, 3, 4, 5, 5, 8, 10, 12, 14, 14)
# For pixels whose laws are matrices: each level's powers on an edge, and its gap on a scan of steel
# and epoxy.
_FINE = (1.6, 0.65, 0.36, 0.17, 2.6, 0.5, 4.2, 0.85, 0.08)
_POWERS = ((), (0.56,), (1.2, 0.42), (1.5, 0.62, 0.35), *(_FINE[:k] for k in range(4, 10)))
_GAPS = (0.3, 8e-3, 1.7e-3, 7e-4, 3e-4, 1.5e-4, 7e-5, 4e-5, 2e-5, 1e-5)
LEVELS = range(len(_ORDERS))
Stop = tuple[float, int]


class TrialSpace(abc.ABC):
    """A family of trial fields on one layout, by level."""

    layout: Any
    default_level: int
    follows_edges = True
    # Whether a concrete cell is solved by JAX, and whether a sweep or a design should take it
    # unasked, as it may wander far from the first cell.
    compiles, roams = True, True

    @property
    @abc.abstractmethod
    def rate(self) -> tuple[float, float]:
        """About the gap of level 0 at a contrast of 50, and the gain of each level."""

    @abc.abstractmethod
    def memory(self, level: int) -> float:
        """As `Method.memory`."""

    @abc.abstractmethod
    def cost(self, level: int) -> Cost:
        """As `Method.cost`."""

    def upper(self, level: int, stop: Stop, values: Array, rigid: Array | None) -> Upper:
        """As `Method.upper`. An iteration stops at this tolerance, or number of steps."""
        raise NotImplementedError

    def both_general(self, level: int, stop: Stop, laws: MatrixLaws) -> Upper:
        """As `Method.both_general`."""
        raise NotImplementedError

    def needs_tiles(self, level: int) -> bool:
        """As `Method.needs_tiles`."""
        return True

    def covers(self) -> bool:
        """Whether it takes this very cell, as far as is known before it runs."""
        return True

    @abc.abstractmethod
    def leads(self, contrast: float) -> bool:
        """Whether it is better than a mesh, on a concrete cell."""

    def typical_gaps(self, contrast: float) -> list[float]:
        """About the gap of each level."""
        first, gain = self.rate
        return [first / gain**level for level in LEVELS]


@dataclass
class OvalSpace(TrialSpace):
    """Harmonic fields in circles and ellipses; multipoles or plane waves between them."""

    layout: Inclusions
    default_level = 4
    follows_edges = False

    @property
    def rate(self) -> tuple[float, float]:
        if ovals.is_one_disk(self.layout):
            return 2e-5, 100.0
        # Many shapes share the plane waves.
        return 0.1 * self.layout.pieces, 20**self.layout.pieces**-0.5

    def covers(self) -> bool:
        return not checks.is_concrete(self.layout) or bool(ovals.covered(self.layout))

    def leads(self, contrast: float) -> bool:
        if not ovals.is_one_disk(self.layout):
            return False
        # Multipoles cannot resolve the neck between disks that all but touch.
        assert self.layout.ovals is not None
        radius = np.sqrt(self.layout.ovals.area.max() / np.pi)
        return bool(contrast < 5 or radius < 0.499 * np.linalg.norm(self.layout.basis[:, 0]))

    def needs_tiles(self, level: int) -> bool:
        return not (self.layout.symmetry.mirrored or ovals.is_one_disk(self.layout))

    @staticmethod
    def _resolution(level: int) -> ovals.Resolution:
        return ovals.Resolution(_ORDERS[level], _MULTIPOLES[level])

    def memory(self, level: int) -> float:
        unknowns, rows = ovals.size(self.layout, self._resolution(level))
        return unknowns * (48.0 * unknowns + 100 * rows)

    def cost(self, level: int) -> Cost:
        unknowns, rows = ovals.size(self.layout, self._resolution(level))
        seconds = unknowns * (unknowns * (6e-11 * (unknowns + 6 * rows) + 1e-7) + 1e-7 * rows)
        return Cost(2.0 if ovals.is_one_disk(self.layout) else 5.0, seconds)

    def upper(self, level: int, stop: Stop, values: Array, rigid: Array | None) -> Upper:
        return ovals.upper(self.layout, values, rigid, self._resolution(level))


@dataclass
class TileSpace(TrialSpace):
    """Edge modes on the grid that rectangles make, solved directly."""

    layout: Grid
    default_level = 5

    @property
    def rate(self) -> tuple[float, float]:
        return 3e-2, 20.0

    def leads(self, contrast: float) -> bool:
        # Without mirror lines tiles can meet at a corner, which is hard at a high contrast.
        few = self.layout.layers * self.layout.pieces <= 36
        return few and (self.layout.symmetry.mirrored or contrast <= 100)

    def needs_tiles(self, level: int) -> bool:
        # A mirrored cell has tiles of its own, but not where a phase may be rigid.
        return not self.layout.symmetry.mirrored or self.memory(level) > 1e6

    @staticmethod
    def _element(level: int) -> Space:
        return Space(_DEPTHS[level], _MODES[level])

    def memory(self, level: int) -> float:
        unknowns, rows = rectangles.size(self.layout, self._element(level))
        return 48.0 * unknowns**2 + 1e3 * rows

    def cost(self, level: int) -> Cost:
        unknowns, rows = rectangles.size(self.layout, self._element(level))
        seconds = unknowns**2 * (2e-11 * unknowns + 1e-7) + 2e-8 * rows * _DEPTHS[level] ** 2
        return Cost(4.0 if self.layout.symmetry.mirrored else 6.0, seconds)

    def upper(self, level: int, stop: Stop, values: Array, rigid: Array | None) -> Upper:
        return rectangles.upper(self.layout, values, rigid, self._element(level))


@dataclass
class PixelSpace(TrialSpace):
    """The same modes on pixels, solved by conjugate gradients."""

    layout: Grid
    default_level = 2

    @property
    def rate(self) -> tuple[float, float]:
        return 3e-2, 11.0

    def leads(self, contrast: float) -> bool:
        return contrast <= 100 or self.layout.layers * self.layout.pieces > 16**2

    def _unknowns(self, level: int) -> float:
        return self.layout.layers * self.layout.pieces * (1.0 + 4 * _MODES[level])

    def memory(self, level: int) -> float:
        return 160.0 * self._unknowns(level)

    def cost(self, level: int) -> Cost:
        step = self._unknowns(level) * (1.2e-7 + 2e-9 * _MODES[level])
        return Cost(9.0 if level and step > 0.01 else 6.0, 8 * step, step)

    def upper(self, level: int, stop: Stop, values: Array, rigid: Array | None) -> Upper:
        element = Space(_DEPTHS[-1 if level else 0], _MODES[level])
        return pixels.upper(self.layout, values, rigid, element, *stop)


@dataclass
class RodSpace(OvalSpace):
    """Elastic multipoles, for one disk of an isotropic solid in another."""

    @property
    def rate(self) -> tuple[float, float]:
        return 3e-3, 60.0

    def covers(self) -> bool:
        equation, one = self.layout.equation, self.layout.pieces == 1
        plain = equation is not None and not (equation.extreme or equation.anisotropic)
        return plain and one and ovals.is_one_disk(self.layout)

    def leads(self, contrast: float) -> bool:
        return super().leads(contrast) and contrast < 1e8

    def memory(self, level: int) -> float:
        unknowns, rows = rods.size(self.layout.symmetry.lattice != "square", _MULTIPOLES[level])
        return 200.0 * unknowns * rows

    def cost(self, level: int) -> Cost:
        unknowns, rows = rods.size(self.layout.symmetry.lattice != "square", _MULTIPOLES[level])
        return Cost(4.0, unknowns * rows * (1e-7 + 1e-9 * unknowns))

    def both_general(self, level: int, stop: Stop, laws: MatrixLaws) -> Upper:
        return rods.both(self.layout, laws, _MULTIPOLES[level])


@dataclass
class EllipseSpace(OvalSpace):
    """Forces on the outline of one ellipse of an isotropic solid in another, in the plane."""

    default_level = 5
    compiles, roams = False, False

    def covers(self) -> bool:
        equation = self.layout.equation
        assert equation is not None
        plain = not (equation.extreme or equation.anisotropic or equation.axial)
        return plain and self.layout.pieces == 1

    def needs_tiles(self, level: int) -> bool:
        return False

    def _shape(self) -> tuple[float, float]:
        """Its width over its length, and the part of its size at which it touches an image."""
        assert self.layout.ovals is not None
        axes = np.asarray(self.layout.ovals.axes[0])
        radii = np.linalg.norm(np.asarray(self.layout.basis) @ axes, axis=0)
        if not radii.min() > 0:
            return 0.0, 0.0
        steps = np.array([step for step in np.ndindex(7, 4) if step != (3, 0)]) - [3, 0]
        nearest = np.linalg.norm(np.linalg.solve(axes, steps.T), axis=0).min()
        return float(radii.min() / radii.max()), float(2 / nearest)

    def leads(self, contrast: float) -> bool:
        width, closeness = self._shape()
        return width > 0.1 and closeness < 0.93 and contrast < 1e5

    def typical_gaps(self, contrast: float) -> list[float]:
        closeness = max(self._shape()[1], 0.3)
        fall = closeness / (1 + math.sqrt(max(1 - closeness**2, 1e-3)))
        return [fall ** (4 * count) for count in _FORCES]

    def memory(self, level: int) -> float:
        return 600.0 * ellipse.points(_FORCES[level]) ** 2

    def cost(self, level: int) -> Cost:
        size = ellipse.points(_FORCES[level])
        return Cost(0.0, size**2 * (2e-7 + 2e-9 * size))

    def both_general(self, level: int, stop: Stop, laws: MatrixLaws) -> Upper:
        return ellipse.both(self.layout, laws, _FORCES[level])


@dataclass
class MosaicSpace(TrialSpace):
    """Edge modes on pixels whose laws are matrices, on any lattice."""

    layout: Grid
    default_level = 2

    @property
    def rate(self) -> tuple[float, float]:
        return _GAPS[0], _GAPS[0] / _GAPS[1]

    def typical_gaps(self, contrast: float) -> list[float]:
        strength = min(math.log(max(contrast, 1.1)) / math.log(50), 1.0)
        return [gap * strength ** min(1.5 + level / 2, 3) for level, gap in enumerate(_GAPS)]

    def leads(self, contrast: float) -> bool:
        return contrast <= 300 and self.layout.layers * self.layout.pieces > 8**2

    @staticmethod
    def recipe(level: int) -> Recipe:
        """That of a level's pixels."""
        return Recipe(_POWERS[level], 0.12 / 2**level)

    def _sizes(self, level: int) -> tuple[int, int, int, int]:
        """The pixels, phases and loads, and the functions on a pixel's rim."""
        equation = self.layout.equation
        assert equation is not None
        rim = equation.components * self.recipe(level).rim
        return self.layout.layers * self.layout.pieces, equation.phases, equation.loads, rim

    def memory(self, level: int) -> float:
        pixels, phases, loads, rim = self._sizes(level)
        return pixels * rim * (40.0 * loads + 2.5 * rim) + 16.0 * phases * rim**2

    def cost(self, level: int) -> Cost:
        pixels, phases, loads, rim = self._sizes(level)
        step = pixels * loads * rim * (4e-8 + 1e-9 * rim * (1 if phases <= 4 else 1.5))
        return Cost(10.0, 5 * step + 4e-9 * phases * rim**3, step)

    def both_general(self, level: int, stop: Stop, laws: MatrixLaws) -> Upper:
        return mosaic.both(self.layout, laws, self.recipe(level), *stop)


def space_for(layout: Frame) -> TrialSpace | None:
    """The space for this kind of cell, if there is one."""
    if layout.equation is not None:
        if isinstance(layout, Grid) and layout.phases is None:
            return MosaicSpace(layout)
        if not isinstance(layout, Inclusions) or layout.edges is not None:
            return None
        return RodSpace(layout) if ovals.is_one_disk(layout) else EllipseSpace(layout)
    if isinstance(layout, Grid) and layout.symmetry.orthogonal:
        return PixelSpace(layout) if layout.phases is None else TileSpace(layout)
    return OvalSpace(layout) if isinstance(layout, Inclusions) and layout.edges is None else None

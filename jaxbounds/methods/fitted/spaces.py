"""The trial spaces of `Fitted`: what each covers and costs, and how fast its gap falls."""

import abc
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.grid import Grid
from jaxbounds.geometry.inclusions import Inclusions
from jaxbounds.geometry.layout import Frame
from jaxbounds.methods.base import Cost, Upper
from jaxbounds.methods.fitted import ovals, pixels, rectangles
from jaxbounds.methods.fitted.element import Space

# For each level: the order of the plane waves, the number of multipoles, the modes of each parity
# on an edge, and the grading of a rectangle's interior. Pixels always take the deepest grading.
_ORDERS = (2, 3, 5, 7, 10, 14, 20, 28, 40, 56)
_MULTIPOLES = (2, 4, 6, 9, 13, 18, 28, 44, 72, 120)
_MODES = (0, 1, 2, 3, 4, 6, 9, 14, 26, 44)
_DEPTHS = (0, 3, 4, 5, 5, 8, 10, 12, 14, 14)
LEVELS = range(len(_ORDERS))
Stop = tuple[float, int]


class TrialSpace(abc.ABC):
    """A family of trial fields on one layout, by level."""

    layout: Any
    default_level: int
    follows_edges = True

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

    @abc.abstractmethod
    def upper(self, level: int, stop: Stop, values: Array, rigid: Array | None) -> Upper:
        """As `Method.upper`. An iteration stops at this tolerance, or number of steps."""

    def covers(self) -> bool:
        """Whether it takes this very cell, as far as is known before it runs."""
        return True

    @abc.abstractmethod
    def leads(self, contrast: float) -> bool:
        """Whether it is better than a mesh, on a concrete cell."""

    def typical_gaps(self) -> list[float]:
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


def space_for(layout: Frame) -> TrialSpace | None:
    """The space for this kind of cell, if there is one."""
    if isinstance(layout, Grid) and layout.symmetry.orthogonal:
        return PixelSpace(layout) if layout.phases is None else TileSpace(layout)
    return OvalSpace(layout) if isinstance(layout, Inclusions) and layout.edges is None else None

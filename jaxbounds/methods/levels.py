"""What the trial spaces of `Fitted` share: ten levels, and how fast the gap falls along them."""

import abc
from typing import ClassVar

from jaxbounds.discretization import LayoutDiscretization

LEVELS = range(10)


class LevelSpace(LayoutDiscretization):
    """The trial fields of one level of `Fitted`, for one kind of cell.

    Attributes:
        default_level: The level of a `Fitted` that names none.
        serves_families: Whether a sweep or a design may take it unasked, since it stays tight on
            cells that are far from the first.
        is_picture: Whether the cell is made of pixels.
    """

    default_level: ClassVar[int]
    serves_families: ClassVar[bool] = True
    is_picture: ClassVar[bool] = False

    @property
    def level(self) -> int:
        """The method's level, or the default."""
        return self.default_level if self.method.level is None else self.method.level

    @property
    def needs_tiles(self) -> bool:
        return True

    def covers(self) -> bool:
        """Whether it takes this very cell, as far as is known before it runs."""
        return True

    @abc.abstractmethod
    def beats_a_mesh(self, contrast: float) -> bool:
        """Whether it reaches a gap sooner than `Meshed`, on a concrete cell of that contrast."""

    @abc.abstractmethod
    def typical_gaps(self, contrast: float) -> list[float]:
        """About the gap of each level, on a concrete cell of that contrast."""


def falling(first: float, gain: float) -> list[float]:
    """Gaps that start at `first`, and that each level divides by `gain`."""
    return [first / gain**level for level in LEVELS]

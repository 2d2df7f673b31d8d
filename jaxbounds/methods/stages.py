"""Which methods `enclose` tries on a cell, and in what order."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxbounds.geometry.arrange import NeedsMesh
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Equation, Layout
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.methods import ladders
from jaxbounds.methods.base import Budget, Method, Task
from jaxbounds.methods.fitted.spaces import TrialSpace, space_for
from jaxbounds.methods.ladders import Rivals
from jaxbounds.methods.meshed.adapt import Refinement
from jaxbounds.methods.meshed.method import source_of
from jaxbounds.methods.pwe import PWE

# `Fitted` never leads on more curves than this, so such a cell need not be laid out to ask.
_FEW = 40
# A mesh is no rival on a picture of more pixels, if `Fitted` takes it.
_PIXELS = 32**2
# It comes first on one of this many, if the laws are matrices.
_TINY = 8**2


class Posed(NamedTuple):
    """What a physics makes of a concrete cell; by default, the scalar one of isotropic phases.

    Attributes:
        contrast: That of the laws, where it is not the contrast of the phases' moduli.
    """

    equation: Equation | None = None
    task: Task = ()
    contrast: float = 1.0


SCALAR = Posed()


class Stages:
    """The stages for one concrete cell. Each is tried only if those before have not done."""

    def __init__(
        self, cell: Cell | Pixels, rtol: float, budget: Budget, posed: Posed = SCALAR
    ) -> None:
        self.cell, self.rtol, self.budget, self.posed = cell, rtol, budget, posed
        self.mu = np.asarray(cell.levels())
        self.large = isinstance(cell, Pixels) and self.mu.size > _PIXELS
        top, bottom = float(self.mu.max()), float(self.mu.min())
        self.contrast = max(
            top / bottom if 0 < bottom <= top < math.inf else math.inf, posed.contrast
        )

    @cached_property
    def layout(self) -> Layout | None:
        """The cell's layout, unless only a mesh can take it."""
        try:
            layout = self.cell.layout()
        except NeedsMesh:
            return None
        return replace(layout, equation=self.posed.equation) if self.posed.equation else layout

    @property
    def direct(self) -> bool:
        """Whether it is a picture on which `Fitted` would iterate too long, or has no bound."""
        picture = isinstance(self.cell, Pixels) and self.mu.size > _TINY
        return picture and self.posed.equation is not None and not self.leading

    @property
    def one_sided(self) -> bool:
        """Whether holes or rigid phases leave plane waves and `Fitted` with one trivial bound."""
        return self.posed.equation is not None and self.contrast == math.inf

    @cached_property
    def fitted(self) -> TrialSpace | None:
        """The space of `Fitted` that covers the cell."""
        space = None if self.layout is None else space_for(self.layout)
        return space if space is not None and space.covers() else None

    @cached_property
    def leading(self) -> TrialSpace | None:
        """That space, if it is better than a mesh."""
        if isinstance(self.cell, Cell) and len(self.cell.outlines()[1].oval) > _FEW:
            return None
        return self.fitted if self.fitted and self.fitted.leads(self.contrast) else None

    @cached_property
    def refinement(self) -> Refinement | None:
        """The steps of `Meshed`, unless the cell is past its limits and another method takes it."""
        try:
            return Refinement(source_of(self.cell), self.rtol, self.budget, self.posed.task)
        except ValueError:
            if self.layout is None:
                raise
            return None

    def __iter__(self) -> Iterator[Rivals | Refinement]:
        picture = self.large and self.fitted
        if self.leading:
            yield ladders.fitted(self.leading, self.rtol, self.contrast, last=bool(picture))
        if self.direct and self.layout is not None:
            yield ladders.factorized(self.layout, last=bool(picture))
        if not picture and self.refinement:
            yield self.refinement
            if self.refinement.settled or (self.one_sided and self.refinement.solved):
                return
        if self.fitted and not self.leading and not self.one_sided:
            yield ladders.fitted(self.fitted, self.rtol, self.contrast, last=False)
        if self.layout is not None:
            # Harmonics gain nothing on a gap that is already far below 1/N.
            yield ladders.harmonic(self.layout, self.contrast, 0.5 if picture else 1e-3)

    def last_resort(self) -> Method:
        """The cheapest method of all: the two means, or linear elements where shapes overlap."""
        return self.refinement.last_resort() if self.layout is None and self.refinement else PWE(0)

"""The methods that suit a cell, from coarse to fine, for `enclose` to climb."""

import math
from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods import fitted
from jaxbounds.methods.base import Method
from jaxbounds.methods.fitted import Fitted
from jaxbounds.methods.mm import MM
from jaxbounds.methods.pwe import PWE

_ORDERS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
# The cheapest method of all: it needs only the mean of each phase.
LAST_RESORT = PWE(0)


class Rung(NamedTuple):
    """A method, its gap on a typical cell, and the steps that it needs if it iterates."""

    method: Method
    gap: float
    steps: float = 0.0

    def seconds(self, layout: Layout) -> float:
        """How long it takes, compiling apart."""
        cost = self.method.cost(layout)
        return cost.fixed + self.steps * cost.step


class Ladder(NamedTuple):
    """Rungs whose cost rises as their gap falls.

    Attributes:
        rungs: The rungs.
        gain: No rung cuts the gap by less than this, so the one below need not always be tried.
        floor: The ladder is not worth trying on a gap that is already below this.
        probe: Among rival ladders, the rung that shows how this one does on the cell.
    """

    rungs: list[Rung]
    gain: float = 1.0
    floor: float = 0.0
    probe: int = 0

    def scaled(self, factor: float) -> "Ladder":
        """With gaps that many times as wide."""
        return self._replace(rungs=[rung._replace(gap=factor * rung.gap) for rung in self.rungs])


def merged(rivals: list[Ladder], layout: Layout) -> Ladder:
    """One ladder, without the rungs for which another is both finer and cheaper."""
    rungs, kept = [rung for ladder in rivals for rung in ladder.rungs], list[Rung]()
    for rung in sorted(rungs, key=lambda rung: (rung.gap, rung.seconds(layout))):
        if not kept or (rung.gap > kept[0].gap and rung.seconds(layout) < kept[0].seconds(layout)):
            kept.insert(0, rung)
    return rivals[0]._replace(rungs=kept)


def _fitted(layout: Layout, rtol: float, contrast: float) -> Ladder:
    space = fitted.space_for(layout)
    assert space is not None
    gaps = space.typical_gaps()
    if not fitted.is_pixels(layout):
        return Ladder([Rung(Fitted(level), gaps[level]) for level in fitted.LEVELS])
    # An iteration ends about ten times closer than its tolerance. If the level that should do has
    # not done, the iteration may be to blame.
    enough = sum(gap > rtol for gap in gaps)
    steps = min(10 + 2 * math.sqrt(contrast), 100)
    tolerances = [min(rtol / (2 if level <= enough else 20), 1e-3) for level in fitted.LEVELS]
    rungs = [Rung(Fitted(k, tolerances[k]), gaps[k], steps if k else 8) for k in fitted.LEVELS]
    return Ladder(rungs, gain=8)


def _harmonic(layout: Layout, contrast: float, floor: float) -> list[Ladder]:
    """PWE, which is quick to try, and MM, whose lead at one N depends much on the cell."""
    lead, steps = 3.0 if layout.symmetry.isotropic else 1.5, min(14 * math.sqrt(contrast), 3000)
    both = [Rung(PWE(n), lead / n, steps) for n in _ORDERS], [Rung(MM(n), 1 / n) for n in _ORDERS]
    return [Ladder(rungs, 1.1, floor, _ORDERS.index(8)) for rungs in both]


def ladders(layout: Layout, mu: Array, rtol: float) -> list[list[Ladder]]:
    """The ladders for a concrete cell: groups of rivals, in the order in which to try them."""
    top, bottom = float(np.max(mu)), float(np.min(mu))
    contrast = top / bottom if 0 < bottom <= top < math.inf else math.inf
    if not fitted.covers(layout):
        return [_harmonic(layout, contrast, 0.0)]
    # Harmonics gain nothing on a gap that is already far below 1/N.
    floor = 0.5 if fitted.is_pixels(layout) else 1e-3
    return [[_fitted(layout, rtol, contrast)], _harmonic(layout, contrast, floor)]

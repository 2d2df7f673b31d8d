"""The method of a sweep whose cells `Fitted` suits only in part, as it does a disk near contact."""

import equinox as eqx
import numpy as np

from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Layout
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.methods.base import Budget, Method
from jaxbounds.methods.fitted import Fitted
from jaxbounds.methods.fitted.spaces import space_for
from jaxbounds.methods.stages import Stages
from jaxbounds.physics.medium import medium_of
from jaxbounds.physics.problems import posed
from jaxbounds.solve import bounds, laid_out

# Lower levels serve too narrow a range, and higher ones gain little on a mesh.
LEVELS = (5, 6, 7)
# The given cell's gap must be this many times below the target, so that those round it are served.
_RESERVE = 5
# For the points that a level leaves too wide, so long as one takes no more seconds than this.
_FINER, _CHEAP = (7, 9), 0.01


class Backed(Fitted):
    """`Fitted`, and in a sweep a higher level or a mesh for the points that stay past `rtol`."""

    rtol: float = eqx.field(static=True)

    def __init__(self, level: int, rtol: float) -> None:
        super().__init__(level)
        self.rtol = rtol

    def __repr__(self) -> str:
        return f"{super().__repr__()} or Meshed(rtol={self.rtol:g})"


def finer_levels(method: Backed, physics: str, cell: Cell | Pixels) -> list[Method]:
    """The higher levels that are cheaper than a mesh, on cells like this one."""
    layout = laid_out(cell, method, medium_of(cell, physics))[0]
    assert isinstance(layout, Layout)
    space = space_for(layout)
    levels = [k for k in _FINER if k > (method.level or 0)] if space and space.roams else []
    return [Fitted(k) for k in levels if Fitted(k).seconds(layout) < _CHEAP]


def backed_for(cell: Cell | Pixels, rtol: float, physics: str) -> Backed | None:
    """The cheapest that serves this concrete cell, if it is of such a kind."""
    space = Stages(cell, rtol, Budget.of_memory(), posed(cell, physics)).leading
    for level in LEVELS if space and not space.roams else ():
        result = bounds(cell, Fitted(level), physics=physics)
        angles = np.arange(8) * np.pi / 8
        if all(np.all(result.modulus(angles, wave=w).gap <= rtol / _RESERVE) for w in result.waves):
            return Backed(level, rtol)
    return None

"""The method of a sweep whose cells `Fitted` suits only in part, as it does a disk near contact."""

from dataclasses import replace

import equinox as eqx

from jaxbounds.methods.base import Fallback, Method
from jaxbounds.methods.fitted import Fitted
from jaxbounds.physics.problems import CellProblem

# For a space that serves no family: lower levels serve too narrow a range, and higher ones gain
# little on a mesh.
LEVELS = (5, 6, 7)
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

    @property
    def fallback(self) -> Fallback:
        # With an rtol, the order of a new mesh is chosen for it.
        return Fallback(1, self.rtol)

    def finer_levels(self, problem: CellProblem) -> list[Method]:
        """The higher levels that are cheaper than a mesh, on cells like that of the problem."""
        space = self.space_on(problem.cell.layout(), problem.kind)
        if space is None or not space.serves_families:
            return []
        finer = [Fitted(k) for k in _FINER if k > space.level]
        return [method for method in finer if replace(space, method=method).cost.seconds < _CHEAP]

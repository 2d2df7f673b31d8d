"""`Meshed`: one mesh and one order."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxbounds import checks
from jaxbounds.fem.solve import reference_solution
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.outlines import is_centered
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.mesh.build import build
from jaxbounds.mesh.model import Mesh, Source
from jaxbounds.mesh.source import source_of
from jaxbounds.methods.base import Fallback, Method
from jaxbounds.methods.meshed.adapt import Refinement
from jaxbounds.methods.meshed.space import MeshSpace, MorphedMesh, morphed
from jaxbounds.methods.refinement import Attempt, Budget, Search, Step
from jaxbounds.physics.laws import Law, LawKind
from jaxbounds.physics.problems import CellProblem, pose
from jaxbounds.status import Status

DEFAULT_DEGREE, HIGHEST = 6, 14


@lru_cache(maxsize=4)
def _whole(mesh: Mesh) -> Mesh:
    return replace(mesh, turn=None)


class Meshed(Method):
    """Bounds for any cell, whose gap falls exponentially with the order. This is not the paper's.

    Shapes may overlap in any way, and holes and rigid phases are exact. The mesh is made for
    `like`, and follows any cell of the same structure that is near enough. A cell that it does
    not fit gets the status `MISFIT`. A concrete cell is solved with no compiling.

    Args:
        like: A concrete `Cell` or `Pixels`.
        order: The degree of the elements, from 1 to 14.
        rtol: The gap to which new meshes are refined; `enclose` sets it. `sweep` then keeps every
            point within it or warns, and `bounds` makes a new mesh for a concrete cell
            that it must.
    """

    mesh: Mesh = eqx.field(static=True)
    order: int = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    takes_matrices: ClassVar[bool] = True
    holds_contacts: ClassVar[bool] = True

    def __init__(
        self, like: Cell | Pixels | Mesh, order: int = DEFAULT_DEGREE, *, rtol: float | None = None
    ) -> None:
        self.order = checks.whole("order", order, 1)
        if self.order > HIGHEST:
            raise ValueError(f"order must be from 1 to {HIGHEST}, got {order}")
        self.rtol = None if rtol is None else float(checks.positive("rtol", rtol, ()))
        self.mesh = like if isinstance(like, Mesh) else build(source_of(like))

    def __repr__(self) -> str:
        gap = "" if self.rtol is None else f", rtol={self.rtol:g}"
        return f"Meshed(order={self.order}{gap})"

    def spec(self) -> dict[str, Any]:
        return {"name": "meshed"} | ({"rtol": self.rtol} if self.rtol else {"order": self.order})

    @property
    def fallback(self) -> Fallback:
        return Fallback(self.order, self.rtol, self)

    def fits(self, cell: Cell | Pixels) -> bool:
        """Whether the mesh can follow a concrete cell."""
        made, other = self.mesh.source, source_of(cell)
        if made.structure != other.structure:
            return False
        kinds = [1 * (s.mu > 0) + (s.mu == np.inf) for s in (made, other)]
        alike = np.array_equal(*(kind[self.mesh.phase] for kind in kinds))
        alike &= made.mu.all() == other.mu.all()
        return alike and bool(self.without_turn(cell).lay_out(cell).status != Status.MISFIT)

    def without_turn(self, cell: Cell | Pixels) -> "Meshed":
        """The method on the whole mesh, if that has a half turn which the cell may lose.

        A cell that names its shapes' centers can move them, if only in a derivative.
        """
        if self.mesh.turn is None or (isinstance(cell, Cell) and is_centered(cell.shapes)):
            return self
        return Meshed(_whole(self.mesh), self.order, rtol=self.rtol)

    def for_cell(
        self, cell: Cell | Pixels, laws: Callable[[], list[Law]] | None = None
    ) -> "Meshed":
        """The method itself; or a new one, if it has an `rtol` and a concrete cell misfits.

        The new mesh is refined for the cell's `laws`, by default those of the scalar equation.
        """
        method = self.without_turn(cell)
        if self.rtol is None or not checks.is_concrete(cell) or method.fits(cell):
            return method
        return meshed_for(source_of(cell), self.order, self.rtol, (laws or pose(cell).laws)())

    def lay_out(self, cell: Cell | Pixels) -> MorphedMesh:
        """The mesh, moved onto the cell."""
        return morphed(self.mesh, cell)

    def discretize(self, problem: CellProblem) -> MeshSpace:
        method = self.for_cell(problem.cell, problem.laws)
        return method.on(method.lay_out(problem.cell), problem.kind)

    def on(self, layout: MorphedMesh, kind: LawKind) -> MeshSpace:
        """`discretize`, for a mesh that is already on its cell and a law of that kind."""
        return MeshSpace(self, layout, kind)


def refined_within(
    source: Source, rtol: float, laws: list[Law], budget: Budget | None = None
) -> Attempt:
    """The first mesh and order that meet `rtol` for these laws, or else the best that was found.

    No cell problem is at hand, so the sum of the error indicators stands for the gap. It is between
    the widest gap and about twice that.
    """

    def attempt(method: Meshed) -> Attempt:
        fields = [reference_solution(method.mesh, method.order, law) for law in laws]
        return Attempt(method, sum(field.gap for field in fields), None, fields)

    search = Search(rtol, budget or Budget.of(), attempt)
    refinement = Refinement(source, laws, rtol, search.budget, partial(Meshed, rtol=rtol))
    search.follow(refinement.steps(cheapest=False))
    if search.best is None or not search.gap < np.inf:
        return search.solve(Step(refinement.last_resort()))
    return search.best


def meshed_for(source: Source, order: int, rtol: float | None, laws: list[Law]) -> Meshed:
    """A new method: refined to `rtol` for these laws if there is one, and else of that order."""
    return (
        Meshed(build(source), order) if rtol is None else refined_within(source, rtol, laws).method
    )

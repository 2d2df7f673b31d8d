"""`Meshed`: one mesh and one order."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import EPS, Array, in_numpy
from jaxbounds.geometry.arrange import unit_basis
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Equation, Frame, Symmetry
from jaxbounds.geometry.outlines import Curves, is_centered
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.mesh.build import build, within_limit
from jaxbounds.mesh.contacts import contacts_of
from jaxbounds.mesh.doubt import doubt_of
from jaxbounds.mesh.elements import Geometry
from jaxbounds.mesh.follow import follow, misses
from jaxbounds.mesh.model import Mesh, Source
from jaxbounds.mesh.torus import upright
from jaxbounds.methods.base import HOLE, Laws, Method, Task, Upper
from jaxbounds.methods.laws import MatrixLaws
from jaxbounds.methods.meshed import costs, matrix_solution, solution, traced
from jaxbounds.methods.meshed.energy import Case
from jaxbounds.methods.meshed.general import MatrixCase
from jaxbounds.methods.meshed.parting import derivative_mark, generic
from jaxbounds.methods.meshed.unknowns import Space, space_of
from jaxbounds.status import Status

DEFAULT_DEGREE, HIGHEST = 6, 14
# A shape that is thinner than this part of the cell is lost in the rounding of its place.
_THINNEST = 1e-14


class Placed(Frame):
    """A cell, as the place of a mesh on it. Every result is multiplied by `derivative_mark`."""

    geometry: Geometry
    mark: Array
    mesh: Mesh = eqx.field(static=True)

    def mean(self, values: Array) -> Array:
        """The cell average."""
        areas = [group.areas(self.geometry) for group in self.mesh.groups]
        areas = checks.namespace(areas).concatenate(areas)
        return areas @ values.ravel()[self.mesh.phase] * self.mark


@partial(jax.jit, static_argnums=0)
def _follow_traced(mesh: Mesh, center: Array, axes: Array) -> tuple[Geometry, Array]:
    return follow(mesh, Curves(center, axes, mesh.source.curves.oval))


def _miss_sums(mesh: Mesh, curves: Curves, _: Any) -> Array:
    """The misses for `derivative_mark`."""
    each, tangent = misses(mesh, curves), contacts_of(mesh).tangent
    tangent = np.pad(tangent, (0, len(each) - len(tangent)))
    return np.stack([~tangent, tangent]) @ (each * generic(*each.shape)).sum(1)


@lru_cache(maxsize=4)
def _whole(mesh: Mesh) -> Mesh:
    return replace(mesh, turn=None)


@lru_cache(maxsize=1)
def _follow_concrete(mesh: Mesh, center: bytes, axes: bytes) -> tuple[Geometry, Array]:
    """It is kept, since `bounds` asks first whether the mesh fits, and then where it lies."""
    own = mesh.source.curves
    arrays = np.frombuffer(center).reshape(-1, 2), np.frombuffer(axes).reshape(-1, 2, 2)
    if all(map(np.array_equal, arrays, own)):
        return mesh.geometry, True
    with np.errstate(all="ignore"):
        return follow(mesh, Curves(*arrays, own.oval))


def hedged(mesh: Mesh, frame: Frame, laws: Laws | MatrixLaws, found: Upper) -> Upper:
    """The result, widened for outlines of which rounding decides whether they meet."""
    if not any(doubt := doubt_of(mesh)):
        return found
    xp, laws = checks.namespace(frame, laws, found), checks.held(laws)
    rigid = np.zeros(2, bool) if laws.rigid is None else laws.rigid.reshape(2, -1).any(1)
    # The stiffest phase bounds any cell.
    if isinstance(laws, MatrixLaws):
        values = (laws.roots**2).sum((2, 3))
        contrast = 10 * values[0].max() / xp.maximum(values[0].min(), HOLE)
        top = values.max(1)[:, None, None] * (laws.loads @ laws.loads.T)
    else:
        values = laws.values.reshape(2, -1)
        contrast, top = (
            values[0].max() / values[0].min(),
            values.max(1)[:, None, None] * frame.metric,
        )
    part = doubt.part(xp.where(rigid.any(), np.inf, contrast))
    sure, top = part < np.inf, top * (1 + 16 * EPS) + 0 * found.tensor
    tensor = xp.where(sure, found.tensor * (1 + xp.where(sure, part, 0.0)), top)
    return Upper(tensor, found.status, rigid[:, None, None] * np.eye(2))


def source_of(cell: Cell | Pixels) -> Source:
    """What the mesher takes of a concrete cell."""
    if not isinstance(cell, Cell | Pixels):
        raise TypeError(f"like must be a Cell or Pixels, got {cell!r:.60}")
    if not checks.is_concrete(cell):
        raise TypeError(
            "like must be a concrete cell. Make Meshed(like) outside jit, vmap or grad, and pass "
            "the traced cell to bounds."
        )
    cell = in_numpy(cell)
    within_limit((mu := np.ravel(cell.levels())).size)
    (structure, curves), (phases, labels) = cell.outlines(), cell.palette()
    kinds = phases.kinds if labels is None else phases.kinds[labels.ravel()]
    size = float(cell.lattice.area**0.5)
    source = Source(structure, curves, unit_basis(cell.lattice), mu, size, kinds)
    if isinstance(cell, Cell):
        cell.require_resolved(max(_THINNEST, 40 * EPS * source.reach))
    return source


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

    @property
    def space(self) -> Space:
        """The trial fields for the scalar equation in isotropic phases."""
        return space_of(self.mesh, self.order)

    def space_for(self, laws: Laws | MatrixLaws | Equation | None) -> Space:
        """Those for any laws."""
        if isinstance(laws, MatrixLaws | Equation):
            return space_of(self.mesh, self.order, (laws.components, laws.axial))
        return self.space

    def compiles(self, layout: Any) -> bool:
        return False

    @property
    def holds_contacts(self) -> bool:
        return True

    def fits(self, cell: Cell | Pixels) -> bool:
        """Whether the mesh can follow a concrete cell."""
        own, other = self.mesh.source, source_of(cell)
        if own.structure != other.structure:
            return False
        kinds = [1 * (s.mu > 0) + (s.mu == np.inf) for s in (own, other)]
        alike = np.array_equal(*(kind[self.mesh.phase] for kind in kinds))
        alike &= own.mu.all() == other.mu.all()
        return alike and bool(self.without_turn(cell).lay_out(cell).status != Status.MISFIT)

    def without_turn(self, cell: Cell | Pixels) -> "Meshed":
        """The method on the whole mesh, if that has a half turn which the cell may lose.

        A cell that names its shapes' centers can move them, if only in a derivative.
        """
        if self.mesh.turn is None or (isinstance(cell, Cell) and is_centered(cell.shapes)):
            return self
        return Meshed(_whole(self.mesh), self.order, rtol=self.rtol)

    def for_cell(self, cell: Cell | Pixels, task: Callable[[], Task] = tuple) -> "Meshed":
        from jaxbounds.methods.meshed.adapt import meshed_for

        method = self.without_turn(cell)
        if self.rtol is None or not checks.is_concrete(cell) or method.fits(cell):
            return method
        return meshed_for(source_of(cell), self.order, self.rtol, task())

    def lay_out(self, cell: Cell | Pixels) -> Placed:
        cell = in_numpy(cell)
        (structure, curves), source = cell.outlines(), self.mesh.source
        if structure != source.structure:
            raise ValueError(
                f"this Meshed was made for a cell of {source.structure}, and cannot follow one "
                f"of {structure}. Make another with Meshed(cell)."
            )
        fits: Array
        mark: Array = np.ones(())
        if not checks.is_concrete(curves):
            geometry, fits = _follow_traced(self.mesh, curves.center, curves.axes)
            if isinstance(cell, Cell) and (self.mesh.pieces.coincide or source.empty.any()):
                mark = derivative_mark(cell.drawing(), partial(_miss_sums, self.mesh))
        else:
            geometry, fits = _follow_concrete(
                self.mesh, curves.center.tobytes(), curves.axes.tobytes()
            )
        xp = checks.namespace(fits, valid := cell.valid)
        status = xp.where(fits, 0, int(Status.MISFIT))
        status = xp.where(valid, status, int(Status.INVALID_GEOMETRY))
        frame = unit_basis(cell.lattice), status, Symmetry("oblique")
        return Placed(*frame, geometry, mark, self.mesh)

    def _upper(self, layout: Placed, laws: Any, case: Any, alike: Array) -> Upper:
        space, xp = self.space_for(laws), checks.namespace(case, alike)
        if xp is not np:
            tensors = traced.upper_tensors(space, case)
        elif alike and layout.status == Status.OK and all(np.isfinite(x).all() for x in case[1:]):
            tensors = (matrix_solution.solved_general if space.general else solution.solved)(
                space, case
            ).tensors
        else:
            tensors = np.full((2, space.loads, space.loads), np.nan)
        status = xp.where(alike, 0, int(Status.MISFIT))
        found = Upper(tensors * layout.mark + HOLE * np.eye(space.loads), status, space.winding)
        return hedged(self.mesh, layout, laws, found)

    def _is_alike(self, rigid: Array | None) -> Array:
        """The unknowns are numbered for the holes and the rigid phases of the mesh's own cell."""
        used = np.unique(self.mesh.phase)
        own = np.stack([self.mesh.source.mu[used] == extreme for extreme in (np.inf, 0)])
        return (own == (False if rigid is None else rigid.reshape(2, -1)[:, used])).all()

    def both(self, layout: Placed, laws: Laws) -> Upper:
        case = Case(layout.geometry, upright(layout.basis), laws.values.reshape(2, -1))
        return self._upper(layout, laws, case, self._is_alike(laws.rigid))

    def both_general(self, layout: Placed, laws: MatrixLaws) -> Upper:
        rigid = checks.namespace(laws).stack([laws.painted(own) for own in laws.rigid])
        alike = self._is_alike(rigid) & (laws.symmetric == self.space_for(laws).symmetric)
        return self._upper(layout, laws, MatrixCase.of(layout.geometry, laws), alike)

    def memory(self, layout: Any = None) -> float:
        space = self.space_for(layout and layout.equation)
        return costs.memory(space) + traced.is_small(space) * 24.0 * costs.sizes(space).shared ** 2

    def seconds(self, layout: Any = None) -> float:
        space = self.space_for(layout and layout.equation)
        return traced.seconds(space) if traced.is_small(space) else costs.seconds(space)

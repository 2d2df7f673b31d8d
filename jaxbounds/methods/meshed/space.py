"""The trial space of `Meshed`: a mesh that is moved onto a cell, and the elements on it."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import EPS, Array, in_numpy
from jaxbounds.discretization import Cost, Discretization, Execution
from jaxbounds.fem import costs, traced_solver
from jaxbounds.fem.contact_derivatives import derivative_mark, generic
from jaxbounds.fem.solve import case_of, solve_on_host, space_for
from jaxbounds.geometry.arrange import unit_basis
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Frame, Symmetry
from jaxbounds.geometry.outlines import Curves
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.mesh.contacts import contacts_of
from jaxbounds.mesh.elements import Geometry
from jaxbounds.mesh.model import Mesh
from jaxbounds.mesh.morph import misses, morph
from jaxbounds.mesh.uncertainty import contact_uncertainty
from jaxbounds.physics.laws import HOLE, Law, MatrixLaw, Solution
from jaxbounds.status import Status


class MorphedMesh(Frame):
    """A mesh whose nodes lie on a cell. Every result is multiplied by the `derivative_mark`."""

    geometry: Geometry
    mark: Array
    mesh: Mesh = eqx.field(static=True)

    def mean(self, values: Array) -> Array:
        """The cell average."""
        areas = [group.areas(self.geometry) for group in self.mesh.groups]
        areas = checks.namespace(areas).concatenate(areas)
        return areas @ values.ravel()[self.mesh.phase] * self.mark


@partial(jax.jit, static_argnums=0)
def _morph_traced(mesh: Mesh, center: Array, axes: Array) -> tuple[Geometry, Array]:
    return morph(mesh, Curves(center, axes, mesh.source.structure))


def _miss_sums(mesh: Mesh, curves: Curves, _: Any) -> Array:
    """How far outlines that should touch are apart, summed as `derivative_mark` takes it."""
    each, tangent = misses(mesh, curves), contacts_of(mesh).tangent
    tangent = np.pad(tangent, (0, len(each) - len(tangent)))
    return np.stack([~tangent, tangent]) @ (each * generic(*each.shape)).sum(1)


@lru_cache(maxsize=1)
def _morph_concrete(mesh: Mesh, center: bytes, axes: bytes) -> tuple[Geometry, Array | bool]:
    """`morph`, cached: `bounds` asks first whether the mesh fits, then where it lies."""
    reference = mesh.source.curves
    arrays = np.frombuffer(center).reshape(-1, 2), np.frombuffer(axes).reshape(reference.axes.shape)
    if all(map(np.array_equal, arrays, reference[:2])):
        return mesh.geometry, True
    with np.errstate(all="ignore"):
        return morph(mesh, Curves(*arrays, reference.structure))


def morphed(mesh: Mesh, cell: Cell | Pixels) -> MorphedMesh:
    """The mesh, morphed onto a cell of its structure. The status is `MISFIT` if that fails."""
    cell = in_numpy(cell)
    (structure, curves), source = cell.outlines(), mesh.source
    if structure != source.structure:
        raise ValueError(
            f"this Meshed was made for a cell of {source.structure}, and cannot follow one "
            f"of {structure}. Make another with Meshed(cell)."
        )
    fits: Array | bool
    mark: Array = np.ones(())
    if not checks.is_concrete(curves):
        geometry, fits = _morph_traced(mesh, curves.center, curves.axes)
        if isinstance(cell, Cell) and (mesh.segments.coincide or source.empty.any()):
            mark = derivative_mark(cell.drawing(), partial(_miss_sums, mesh))
    else:
        geometry, fits = _morph_concrete(mesh, curves.center.tobytes(), curves.axes.tobytes())
    xp = checks.namespace(fits, valid := cell.valid)
    status = xp.where(fits, 0, int(Status.MISFIT))
    status = xp.where(valid, status, int(Status.INVALID_GEOMETRY))
    frame = unit_basis(cell.lattice), status, Symmetry("oblique")
    return MorphedMesh(*frame, geometry, mark, mesh)


def widened_for_contacts(mesh: Mesh, frame: Frame, law: Law, solution: Solution) -> Solution:
    """The solution, widened for outlines of which rounding decides whether they meet."""
    if not any(uncertainty := contact_uncertainty(mesh)):
        return solution
    xp, law = checks.namespace(frame, law, solution), checks.stop_gradient(law)
    rigid = np.zeros(2, bool) if law.rigid is None else law.rigid.reshape(2, -1).any(1)
    # The stiffest phase bounds any cell.
    if isinstance(law, MatrixLaw):
        values = (law.roots**2).sum((2, 3))
        contrast = 10 * values[0].max() / xp.maximum(values[0].min(), HOLE)
        top = values.max(1)[:, None, None] * (law.loads @ law.loads.T)
    else:
        values = law.values.reshape(2, -1)
        contrast = values[0].max() / values[0].min()
        top = values.max(1)[:, None, None] * frame.metric
    part = uncertainty.part(xp.where(rigid.any(), np.inf, contrast))
    sure, top = part < np.inf, top * (1 + 16 * EPS) + 0 * solution.tensor
    tensor = xp.where(sure, solution.tensor * (1 + xp.where(sure, part, 0.0)), top)
    return solution._replace(tensor=tensor, unbounded=rigid[:, None, None] * np.eye(2))


class MeshSpace(Discretization[Law]):
    """Finite elements of one order on a mesh. A concrete solution keeps its fields."""

    layout: MorphedMesh
    execution: ClassVar[Execution] = Execution.HOST

    @property
    def cost(self) -> Cost:
        space = space_for(self.layout.mesh, self.method.order, self.kind)
        if not traced_solver.is_small(space):
            return Cost(4.0, costs.seconds(space), memory=costs.memory(space))
        memory = costs.memory(space) + 24.0 * costs.sizes(space).shared ** 2
        return Cost(4.0, traced_solver.seconds(space), memory=memory)

    def _has_same_constraints(self, law: Law, symmetric: bool) -> Array:
        """Whether the holes and rigid phases are those for which the DOFs were numbered."""
        mesh, rigid = self.layout.mesh, law.rigid
        if isinstance(law, MatrixLaw):
            rigid = checks.namespace(law).stack([law.painted(side) for side in law.rigid])
        used = np.unique(mesh.phase)
        numbered = np.stack([mesh.source.mu[used] == extreme for extreme in (np.inf, 0)])
        same = (numbered == (False if rigid is None else rigid.reshape(2, -1)[:, used])).all()
        return same & (law.symmetric == symmetric) if isinstance(law, MatrixLaw) else same

    def solve(self, law: Law, weights: Sequence[Array]) -> Solution:
        layout, mesh, fields = self.layout, self.layout.mesh, None
        space = space_for(mesh, self.method.order, law)
        case = case_of(layout.geometry, layout.basis, law)
        fits = self._has_same_constraints(law, space.symmetric)
        xp = checks.namespace(case, fits)
        if xp is not np:
            tensors = traced_solver.upper_tensors(space, case)
        elif fits and layout.status == Status.OK and all(np.isfinite(x).all() for x in case[1:]):
            fields = solve_on_host(space, case)
            tensors = fields.tensors
        else:
            tensors = np.full((2, space.loads, space.loads), np.nan)
        tensors = tensors * layout.mark + HOLE * np.eye(space.loads)
        status = xp.where(fits, 0, int(Status.MISFIT))
        solution = widened_for_contacts(
            mesh, layout, law, Solution(tensors, status, space.percolation)
        )
        means = [layout.mean(w) if w.ndim else w for w in weights]
        return solution._replace(means=means, fields=fields)

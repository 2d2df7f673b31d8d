"""A new mesh for every case, made on the host while the kernel runs."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array, in_numpy
from jaxbounds.discretization import Cost, Discretization
from jaxbounds.fem.contact_derivatives import derivative_mark
from jaxbounds.fem.sensitivities import Parameters, miss_gradient, sensitivities
from jaxbounds.fem.solve import MeshSolution, reference_solution
from jaxbounds.geometry.arrange import unit_basis
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Frame, Symmetry
from jaxbounds.geometry.outlines import Curves, Structure
from jaxbounds.mesh.build import build
from jaxbounds.mesh.model import Source
from jaxbounds.mesh.source import source_of
from jaxbounds.mesh.torus import MeshError, upright
from jaxbounds.methods.base import Method
from jaxbounds.methods.meshed.method import DEFAULT_DEGREE, meshed_for, refined_within
from jaxbounds.methods.meshed.space import widened_for_contacts
from jaxbounds.numerics.callbacks import host_call
from jaxbounds.numerics.rules import with_rule
from jaxbounds.phases import distinct
from jaxbounds.physics.laws import HOLE, Law, MatrixLaw, ModulusLaw, Solution
from jaxbounds.physics.problems import CellProblem
from jaxbounds.status import Status


class Outlined(Frame):
    """A cell's curves; and its `Cell.drawing`, unless it is pixels."""

    center: Array
    axes: Array
    structure: Structure = eqx.field(static=True)
    drawing: Any


def _linear_misses(curves: Curves, gradient: Array) -> Array:
    """How far outlines that should touch are apart, to first order, for `derivative_mark`."""
    return jnp.append(curves.center, curves.axes) @ gradient * np.eye(2)[0]


class Remeshed(Method):
    """What `sweep` and `optimize` turn to where one mesh does not do. It has first derivatives.

    Args:
        order: The degree of the elements, if there is no `rtol`.
        rtol: The gap to which each case is refined.
    """

    order: int = eqx.field(static=True, default=DEFAULT_DEGREE)
    rtol: float | None = eqx.field(static=True, default=None)
    takes_matrices: ClassVar[bool] = True
    holds_contacts: ClassVar[bool] = True

    def __repr__(self) -> str:
        return f"Remeshed({f'order={self.order}' if self.rtol is None else f'rtol={self.rtol:g}'})"

    def spec(self) -> dict[str, Any]:
        return {"name": "meshed"} | ({"rtol": self.rtol} if self.rtol else {"order": self.order})

    def discretize(self, problem: CellProblem) -> Discretization:
        if checks.is_concrete(problem.cell):
            meshed = meshed_for(source_of(problem.cell), self.order, self.rtol, problem.laws())
            return meshed.on(meshed.lay_out(problem.cell), problem.kind)
        cell = in_numpy(problem.cell)
        (structure, curves), valid = cell.outlines(), cell.valid
        status = checks.namespace(valid).where(valid, 0, int(Status.INVALID_GEOMETRY))
        frame = unit_basis(cell.lattice), status, Symmetry("oblique")
        drawing = cell.drawing() if isinstance(cell, Cell) else None
        layout = Outlined(*frame, curves.center, curves.axes, structure, drawing)
        return RemeshedSpace(self, layout, problem.kind)


def _solve_on_new_mesh(
    method: Remeshed, structure: Structure, given: Parameters, rigid: np.ndarray
) -> tuple[MeshSolution, Law]:
    """The solution for the concrete numbers of one case, and its law."""
    law: Law = ModulusLaw(given.values, rigid)
    sizes, kinds = np.asarray(given.values[0]), None
    if given.values.ndim > 2:
        law = MatrixLaw(given.values, rigid, rigid[1].any() & (given.values.shape[-1] > 3), None)
        sizes, kinds = (sizes**2).sum((1, 2)), distinct(sizes.reshape(len(sizes), -1))[1]
    mu = np.where(rigid[0], np.inf, np.where(rigid[1], 0.0, sizes))
    curves = Curves(given.center, given.axes, structure)
    source = Source(structure, curves, np.asarray(given.plane), mu, 1.0, kinds)
    if method.rtol is None:
        return reference_solution(build(source), method.order, law), law
    return refined_within(source, method.rtol, [law]).fields[0], law


def _on_host(
    method: Remeshed, structure: Structure, loads: int, derived: bool, *arguments: Any
) -> Any:
    """One case's tensors and means as a flat vector, with its status; and their derivatives."""
    *numbers, rigid, wanted = map(np.asarray, arguments)
    given, (i, j) = Parameters(*numbers), np.triu_indices(loads)
    count = 2 * len(i) + len(given.weights)
    results, unbounded, status = np.full(count, np.nan), np.zeros((2, 2, 2)), Status.OK
    derivatives = Parameters(*(np.full((count, *x.shape), np.nan) for x in given))
    parting = np.zeros(given.center.size + given.axes.size)
    if wanted and all(np.isfinite(x).all() for x in given):
        try:
            with np.errstate(all="ignore"):
                fields, law = _solve_on_new_mesh(method, structure, given, rigid)
                derivatives = sensitivities(fields, given.weights) if derived else derivatives
                mesh = fields.space.mesh
                frame = Frame(given.plane, np.zeros((), int), Symmetry("oblique"))
                solution = Solution(fields.tensors, 0, fields.space.percolation)
                solution = widened_for_contacts(mesh, frame, law, solution)
            results = np.append(solution.tensor[:, i, j], given.weights[:, mesh.phase] @ mesh.areas)
            unbounded, parting = np.asarray(solution.unbounded), miss_gradient(mesh)
        except MeshError:
            status = Status.UNSUPPORTED
    return (results, unbounded, np.float64(status), parting), derivatives if derived else ()


class RemeshedSpace(Discretization[Law]):
    """The trial fields of a traced cell, on a mesh that a call to the host makes for each case."""

    layout: Outlined

    @property
    def cost(self) -> Cost:
        curves = len(self.layout.center)
        return Cost(4.0, 0.05 + 0.02 * curves, memory=1e6 + 1e3 * curves)

    def solve(self, law: Law, weights: Sequence[Array]) -> Solution:
        layout = self.layout
        if isinstance(law, MatrixLaw):
            painted = slice(None) if law.labels is None else law.labels.ravel()
            loads, values, rigid = len(law.loads), law.roots[:, painted], law.rigid[:, painted]
        else:
            loads, values = 2, law.values.reshape(2, -1)
            rigid = jnp.zeros(values.shape, bool) if law.rigid is None else law.rigid.reshape(2, -1)
        each = jnp.stack([jnp.broadcast_to(w.ravel(), rigid.shape[1:]) for w in weights])
        given = Parameters(layout.center, layout.axes, upright(layout.basis), values, each)
        i, j = np.triu_indices(loads)
        count, index = 2 * len(i) + len(weights), np.zeros((2, loads, loads), int)
        index[:, i, j] = index[:, j, i] = np.arange(2 * len(i)).reshape(2, -1)

        def call(derived: bool, given: Parameters, *flags: Array) -> Any:
            def like(*shape: int) -> Any:
                return jax.ShapeDtypeStruct(shape, np.float64)

            changes = Parameters(*(like(count, *x.shape) for x in given)) if derived else ()
            parting = like(given.center.size + given.axes.size)
            shapes = (like(count), like(2, 2, 2), like(), parting), changes
            host = partial(_on_host, self.method, layout.structure, loads, derived)
            return host_call(host, shapes, *given, *flags)

        def rule(primals: Any, changes: Any) -> Any:
            outcome, derivatives = call(True, *primals)
            pairs = zip(derivatives, changes[0], strict=True)
            change = sum(rate.reshape(count, -1) @ step.ravel() for rate, step in pairs)
            return outcome, (change, *map(jnp.zeros_like, outcome[1:]))

        run = with_rule(lambda *arguments: call(False, *arguments)[0], rule)
        results, unbounded, status, parting = run(given, rigid, layout.status == 0)
        results = results * derivative_mark(layout.drawing, _linear_misses, parting)
        means = [m if w.ndim else w for w, m in zip(weights, results[2 * len(i) :], strict=True)]
        return Solution(results[index] + HOLE * np.eye(loads), status.astype(int), unbounded, means)

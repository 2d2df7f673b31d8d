"""A new mesh for every case, made on the host while the kernel runs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array, in_numpy
from jaxbounds.geometry.arrange import unit_basis
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Frame, Symmetry
from jaxbounds.geometry.outlines import Curves, Structure
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.mesh.model import Source
from jaxbounds.mesh.torus import MeshError, upright
from jaxbounds.methods.base import HOLE, Laws, Method, Task, Upper
from jaxbounds.methods.laws import MatrixLaws
from jaxbounds.methods.meshed import matrix_solution, solution
from jaxbounds.methods.meshed.adapt import meshed_for
from jaxbounds.methods.meshed.energy import Case
from jaxbounds.methods.meshed.general import MatrixCase
from jaxbounds.methods.meshed.method import hedged, source_of
from jaxbounds.methods.meshed.parting import derivative_mark
from jaxbounds.methods.meshed.slopes import Slopes, miss_gradient, slopes
from jaxbounds.numerics.callbacks import host_call
from jaxbounds.numerics.rules import with_rule
from jaxbounds.phases import distinct
from jaxbounds.status import Status


class Outlined(Frame):
    """A cell, as its bare curves; and as `Cell.drawing` gives it, unless it is pixels."""

    center: Array
    axes: Array
    structure: Structure = eqx.field(static=True)
    drawing: Any


def _held_together(curves: Curves, gradient: Array) -> Array:
    """The misses for `derivative_mark`, to first order."""
    return jnp.append(curves.center, curves.axes) @ gradient * np.eye(2)[0]


class Remeshed(Method):
    """What `sweep` and `optimize` turn to where one mesh does not do. It has first derivatives.

    Args:
        order: The degree of the elements, if there is no `rtol`.
        rtol: The gap to which each case is refined.
    """

    order: int = eqx.field(static=True, default=6)
    rtol: float | None = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        return f"Remeshed({f'order={self.order}' if self.rtol is None else f'rtol={self.rtol:g}'})"

    def for_cell(self, cell: Cell | Pixels, task: Callable[[], Task] = tuple) -> Method:
        concrete = checks.is_concrete(cell)
        return meshed_for(source_of(cell), self.order, self.rtol, task()) if concrete else self

    def lay_out(self, cell: Cell | Pixels) -> Outlined:
        cell = in_numpy(cell)
        (structure, curves), valid = cell.outlines(), cell.valid
        status = checks.namespace(valid).where(valid, 0, int(Status.INVALID_GEOMETRY))
        frame = unit_basis(cell.lattice), status, Symmetry("oblique")
        drawing = cell.drawing() if isinstance(cell, Cell) else None
        return Outlined(*frame, curves.center, curves.axes, structure, drawing)

    def _solved(self, structure: Structure, given: Slopes, rigid: np.ndarray) -> tuple[Any, Any]:
        """The solution on a new mesh, and the laws."""
        laws: Laws | MatrixLaws = Laws(given.values, rigid)
        sizes, kinds = given.values[0], None
        if given.values.ndim > 2:
            laws = MatrixLaws(
                given.values, rigid, rigid[1].any() and given.values.shape[-1] > 3, None
            )
            sizes, kinds = (sizes**2).sum((1, 2)), distinct(sizes.reshape(len(sizes), -1))[1]
        mu = np.where(rigid[0], np.inf, np.where(rigid[1], 0.0, sizes))
        source = Source(
            structure, Curves(given.center, given.axes, structure.oval), given.plane, mu, 1.0, kinds
        )
        space = meshed_for(source, self.order, self.rtol, (laws,)).space_for(laws)
        if isinstance(laws, MatrixLaws):
            return matrix_solution.solved_general(space, MatrixCase.of(space.geometry, laws)), laws
        return solution.solved(space, Case(space.geometry, given.plane, given.values)), laws

    def _on_host(self, structure: Structure, loads: int, sloped: bool, *arguments: Any) -> Any:
        *numbers, rigid, wanted = map(np.asarray, arguments)
        given, (i, j) = Slopes(*numbers), np.triu_indices(loads)
        count = 2 * len(i) + len(given.weights)
        results, winding, status = np.full(count, np.nan), np.zeros((2, 2, 2)), Status.OK
        found = Slopes(*(np.full((count, *x.shape), np.nan) for x in given))
        parting = np.zeros(given.center.size + given.axes.size)
        if wanted and all(np.isfinite(x).all() for x in given):
            try:
                with np.errstate(all="ignore"):
                    solved, laws = self._solved(structure, given, rigid)
                    found = slopes(solved, given.weights) if sloped else found
                    mesh, frame = solved.space.mesh, Frame(given.plane, 0, Symmetry("oblique"))
                    own = hedged(mesh, frame, laws, Upper(solved.tensors, 0, solved.space.winding))
                results = np.append(own.tensor[:, i, j], given.weights[:, mesh.phase] @ mesh.areas)
                winding, parting = np.asarray(own.unbounded), miss_gradient(mesh)
            except MeshError:
                status = Status.UNSUPPORTED
        return (results, winding, np.float64(status), parting), found if sloped else ()

    def _hosted(
        self, layout: Outlined, loads: int, values: Array, rigid: Array, weights: list[Array]
    ) -> tuple[Upper, list[Array]]:
        each = jnp.stack([jnp.broadcast_to(w.ravel(), rigid.shape[1:]) for w in weights])
        given = Slopes(layout.center, layout.axes, upright(layout.basis), values, each)
        i, j = np.triu_indices(loads)
        count, index = 2 * len(i) + len(weights), np.zeros((2, loads, loads), int)
        index[:, i, j] = index[:, j, i] = np.arange(2 * len(i)).reshape(2, -1)

        def call(sloped: bool, given: Slopes, *flags: Array) -> Any:
            def like(*shape: int) -> Any:
                return jax.ShapeDtypeStruct(shape, np.float64)

            changes = Slopes(*(like(count, *x.shape) for x in given)) if sloped else ()
            shapes = (like(count), like(2, 2, 2), like(), like(6 * len(given.center))), changes
            host = partial(self._on_host, layout.structure, loads, sloped)
            return host_call(host, shapes, *given, *flags)

        def rule(primals: Any, changes: Any) -> Any:
            outcome, found = call(True, *primals)
            pairs = zip(found, changes[0], strict=True)
            change = sum(slope.reshape(count, -1) @ step.ravel() for slope, step in pairs)
            return outcome, (change, *map(jnp.zeros_like, outcome[1:]))

        run = with_rule(lambda *arguments: call(False, *arguments)[0], rule)
        results, winding, status, parting = run(given, rigid, layout.status == 0)
        results = results * derivative_mark(layout.drawing, _held_together, parting)
        means = [
            mean if w.ndim else w for w, mean in zip(weights, results[2 * len(i) :], strict=True)
        ]
        return Upper(results[index] + HOLE * np.eye(loads), status.astype(int), winding), means

    def solve(self, layout: Outlined, laws: Laws, rho: Array) -> tuple[Upper, Array]:
        values = laws.values.reshape(2, -1)
        rigid = jnp.zeros(values.shape, bool) if laws.rigid is None else laws.rigid.reshape(2, -1)
        both, (density,) = self._hosted(layout, 2, values, rigid, [rho])
        return both, density

    def solve_general(
        self, layout: Outlined, laws: MatrixLaws, weights: list[Array]
    ) -> tuple[Upper, list[Array]]:
        own = slice(None) if laws.labels is None else laws.labels.ravel()
        return self._hosted(
            layout, len(laws.loads), laws.roots[:, own], laws.rigid[:, own], weights
        )

    @property
    def is_general(self) -> bool:
        return True

    @property
    def holds_contacts(self) -> bool:
        return True

    def memory(self, layout: Outlined) -> float:
        return 1e6 + 1e3 * len(layout.center)

    def seconds(self, layout: Outlined) -> float:
        return 0.05 + 0.02 * len(layout.center)

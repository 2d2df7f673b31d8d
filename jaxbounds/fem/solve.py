"""The way into the finite elements: a space for a law, and its solution on the host."""

import numpy as np

from jaxbounds.checks import Array
from jaxbounds.fem.error_indicators import MatrixSolution, ScalarSolution
from jaxbounds.fem.host_solver import minimizer
from jaxbounds.fem.matrix_forms import MatrixCase
from jaxbounds.fem.scalar_forms import ScalarCase
from jaxbounds.fem.space import Space, space_of
from jaxbounds.mesh.elements import Geometry
from jaxbounds.mesh.model import Mesh
from jaxbounds.mesh.torus import upright
from jaxbounds.physics.laws import Law, LawKind, MatrixLaw

MeshSolution = ScalarSolution | MatrixSolution


def space_for(mesh: Mesh, order: int, law: Law | LawKind) -> Space:
    """The finite element space of that order, with as many components as the law has."""
    if isinstance(law, MatrixLaw) or (isinstance(law, LawKind) and law.is_matrix):
        return space_of(mesh, order, (law.components, law.axial))
    return space_of(mesh, order)


def case_of(geometry: Geometry, basis: Array, law: Law) -> ScalarCase | MatrixCase:
    """A law on a mesh whose nodes lie at `geometry`, on the lattice `basis`."""
    if isinstance(law, MatrixLaw):
        return MatrixCase.of(geometry, law)
    return ScalarCase(geometry, upright(basis), law.values.reshape(2, -1))


def solve_on_host(space: Space, case: ScalarCase | MatrixCase) -> MeshSolution:
    """The fields of least energy for a concrete case, by NumPy and SciPy."""
    with np.errstate(all="ignore"):
        field = minimizer(space, case)
    if isinstance(case, MatrixCase):
        return MatrixSolution(space, case, field)
    return ScalarSolution(space, case, field)


def reference_solution(mesh: Mesh, order: int, law: Law) -> MeshSolution:
    """The solution for a concrete law on the cell that the mesh was made for."""
    space = space_for(mesh, order, law)
    return solve_on_host(space, case_of(space.geometry, mesh.source.basis, law))

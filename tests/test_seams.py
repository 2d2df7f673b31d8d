"""The core is extended from outside the package: by a physics, and by a discretization."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.discretization import Cost, Discretization, LayoutDiscretization
from jaxbounds.methods.base import Method
from jaxbounds.physics.laws import ISOTROPIC, Solution
from jaxbounds.physics.medium import Medium
from jaxbounds.physics.problems import Physics
from jaxbounds.physics.scalar import Anisotropic, Isotropic
from tests.reference import assert_encloses, multipole


class Extreme(Method):
    """Each bound from whichever of two methods has the less energy."""

    first: Method
    second: Method

    def discretize(self, problem):
        first, second = self.first.discretize(problem), self.second.discretize(problem)
        return Better(self, first.layout, problem.kind, (first, second))


class Better(Discretization):
    spaces: tuple

    def solve(self, law, weights):
        first, second = (space.solve(law, weights) for space in self.spaces)
        better = jax.numpy.trace(first.tensor - second.tensor, axis1=1, axis2=2) < 0
        tensor = jax.numpy.where(better[:, None, None], first.tensor, second.tensor)
        return first._replace(tensor=tensor, status=jax.numpy.maximum(first.status, second.status))

    @property
    def cost(self):
        first, second = (space.cost for space in self.spaces)
        return first._replace(fixed=first.seconds + second.seconds)


def test_a_discretization_that_wraps_two_others():
    def disk(f):
        return jb.nested_circles(f, [M(1), M(9)])

    best = jb.bounds(disk(0.4), jb.Fitted(2)).tensor
    method = Extreme(jb.PWE(1), jb.Fitted(2))
    assert_encloses(result := jb.bounds(disk(0.4), method), multipole(0.4, [1, 9]), 1e-13)
    assert_allclose(jax.tree.leaves(result.tensor), jax.tree.leaves(best), 1e-12, 1e-15)
    swept = jb.sweep(disk, {"f": [0.4]}, method, ["f"])
    exact = (multipole(0.4001, [1, 9]) - multipole(0.3999, [1, 9])) / 2e-4
    assert_allclose(swept.d_modulus_upper_d_f, exact, 1e-6)


class Uniform(LayoutDiscretization):
    """The zero trial field, for matrix laws. It knows nothing of holes."""

    cost = Cost(1.0, 1e-6, memory=1e3)

    def solve_matrices(self, law):
        means = jax.numpy.tensordot(jax.vmap(self.mean)(np.eye(2)), law.matrices, (0, 1))
        return Solution(law.loads @ means @ law.loads.T * (1 + 1e-13))


class Means(Method):
    takes_matrices = True

    def discretize(self, problem):
        return Uniform(self, problem.cell.layout(), problem.kind)


class Named(Means):
    def fit(self):
        """A helper that happens to have the name of a member of release 0.2.0."""


@pytest.mark.parametrize("inner", [M.elastic(9, 0.2), jb.materials.VOID])
def test_an_elastic_method_that_leaves_constraints_to_the_core(inner):
    cell = jb.nested_squares(0.25, [M.elastic(1, 0.3), inner])
    ours, theirs = (jb.bounds(cell, m, physics="plane stress") for m in (jb.PWE(0), Named()))
    assert_allclose(*(jax.tree.leaves(x.tensor) for x in (ours, theirs)), 1e-9, 1e-9)


class Darcy(Physics):
    """Each material's `mu` is taken as a resistance, and the tensor is the permeability."""

    def media(self, cell):
        return (Isotropic.of(1 / cell.levels()),)


class Laminated(Medium):
    """Each phase is made of fine layers across x1: half its own material, half of modulus 1."""

    def _homogenized(self):
        across, along = 2 / (1 / self.levels + 1), (self.levels + 1) / 2
        mu = across[:, None, None] * np.diag([1, 0]) + along[:, None, None] * np.diag([0, 1])
        return Anisotropic(self.levels, self.kind, mu, None)

    def scaled_law(self, basis):
        return self._homogenized().scaled_law(basis)

    def enclosure(self, frame, scaled, solution):
        return self._homogenized().enclosure(frame, scaled, solution)


class Layered(Physics):
    def media(self, cell):
        kind = replace(ISOTROPIC, name="layers", is_matrix=True, anisotropic=True)
        return (Laminated(cell.levels(), kind),)


def test_a_physics_of_ones_own_is_refined_and_swept():
    darcy = Darcy("Darcy", 2, ("antiplane",))
    result = jb.enclose(jb.nested_circles(0.4, [M(1), M(9)]), 1e-6, physics=darcy)
    assert_encloses(result, multipole(0.4, [1, 1 / 9]), 1e-13)
    assert result.modulus().gap < 1e-6
    swept = jb.sweep(lambda mu: jb.Pixels([[1.0], [mu]]), {"mu": [3.0]}, jb.PWE(0), physics=darcy)
    assert_allclose(swept.modulus_lower, 1 / 2)


def test_a_law_of_ones_own():
    """Coarse layers across x2, of the two laminates: the closed form of a rank-two laminate."""
    cell = jb.Cell(M(3), [jb.Rectangle((1.0, 0.5), M(9))])
    result = jb.enclose(cell, 1e-9, physics=Layered("layers", 2, ("antiplane",)))
    assert_encloses(result, np.diag([(1.5 + 1.8) / 2, 2 / (1 / 2 + 1 / 5)]))
    assert result.modulus(np.array([0, np.pi / 2])).gap.max() < 1e-9
    with pytest.raises(ValueError, match="MM does not cover layers"):
        jb.bounds(cell, jb.MM(1), physics=Layered("layers", 2, ("antiplane",)))

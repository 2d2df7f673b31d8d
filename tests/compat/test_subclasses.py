"""Subclasses of `Method` as they were written for releases 0.1.0 and 0.2.0.

This file passes with 0.2.0 too.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds.methods.base import HOLE, Cost, Method, Truncated, Upper, allowance
from jaxbounds.methods.laws import MatrixLaws

SOLIDS = [jb.Material.elastic(2.6, 0.3), jb.Material.elastic(26, 0.3, 3)]
SQUARE, DISK = jb.nested_squares(0.25, SOLIDS), jb.nested_circles(0.25, SOLIDS)


class Means(Method):
    """The bounds of Voigt and Reuss, with the three members that 0.1.0 asked for."""

    def upper(self, layout, values, rigid):
        mean = layout.mean(values) + allowance(layout.magnitude(values), 1) + HOLE
        return Upper(mean * layout.metric)

    def memory(self, layout):
        return 1e3

    def seconds(self, layout):
        return 1e-6


class ElasticMeans(Means):
    def both_general(self, layout, laws: MatrixLaws):
        assert layout.equation.components == laws.components
        laws, unbounded = laws.unconstrained(layout)
        means = jax.vmap(jax.vmap(layout.mean, 1))(laws.matrices.reshape(2, 2, -1))
        means = means.reshape(2, *laws.matrices.shape[2:]) * (1 + 1e-13)
        return Upper(laws.loads @ means @ laws.loads.T, jnp.zeros(2, int), unbounded)

    def cost(self, layout):
        return Cost(1.0, self.seconds(layout))


class Loose(Method):
    """Another method's bounds, each a tenth wider."""

    inner: Method

    def fit(self, layout):
        return Loose(self.inner.fit(layout))

    def upper(self, layout, values, rigid):
        tensor, status, unbounded = self.inner.upper(layout, values, rigid)
        return Upper(1.1 * tensor, status, unbounded)

    def memory(self, layout):
        return self.inner.memory(layout)

    def seconds(self, layout):
        return self.inner.seconds(layout)


class LoosePWE(jb.PWE):
    def upper(self, layout, values, rigid):
        result = super().upper(layout, values, rigid)
        return result._replace(tensor=1.1 * result.tensor)


class Margin:
    def both(self, layout, laws):
        result = super().both(layout, laws)
        return result._replace(tensor=1.1 * result.tensor)


class LooseMeshed(Margin, jb.Meshed):
    """Its one member comes from a mixin."""


class Harmonics(Truncated):
    name: str = eqx.field(static=True, default="mine")

    def upper(self, layout, values, rigid):
        return jb.PWE(self.n, self.order).upper(layout, values, rigid)

    memory, seconds = Means.memory, Means.seconds


def ends(result):
    return np.array([result.modulus().lower, result.modulus().upper])


def test_the_two_means_with_a_derivative_and_a_hole():
    assert_allclose(ends(result := jb.bounds(SQUARE, Means())), [1 / 0.775, 3.25])
    assert result.method == Means() and result.density == pytest.approx(1.5)
    upper = jax.grad(lambda f: jb.bounds(jb.nested_squares(f, SOLIDS), Means()).modulus().upper)
    assert_allclose(upper(0.25), 9)
    porous = jb.nested_squares(0.25, [jb.Material(1), jb.materials.VOID])
    assert_allclose(ends(jb.bounds(porous, Means())), [0, 0.75])


def test_only_a_method_with_both_general_takes_elasticity():
    with pytest.raises(ValueError, match="Means does not cover plane strain"):
        jb.bounds(SQUARE, Means(), physics="plane strain")
    with pytest.raises(ValueError, match="does not cover Voxels"):
        jb.bounds(jb.Voxels(np.ones((2, 2, 2))), Means())
    ours, theirs = (jb.bounds(SQUARE, m, physics="elastic") for m in (jb.PWE(0), ElasticMeans()))
    assert_allclose(*(jax.tree.leaves(x.tensor) for x in (ours, theirs)), 1e-9, 1e-9)


@pytest.mark.parametrize(
    ("plain", "loose"),
    [
        (jb.PWE(1), Loose(jb.PWE(1))),
        (jb.Fitted(), Loose(jb.Fitted())),
        (jb.PWE(1), LoosePWE(1)),
        (jb.Meshed(DISK, 2), LooseMeshed(DISK, 2)),
    ],
    ids=["round PWE", "round Fitted", "from PWE", "from Meshed"],
)
def test_a_method_that_is_built_on_another(plain, loose):
    assert_allclose(ends(jb.bounds(DISK, loose)), ends(jb.bounds(DISK, plain)) * [1 / 1.1, 1.1])


def test_a_sweep_over_the_order_of_a_truncated_method():
    swept = jb.sweep(lambda: SQUARE, {"N": [0, 1]}, Harmonics(1))
    assert_allclose(swept.modulus_upper, [3.25, jb.bounds(SQUARE, jb.PWE(1)).modulus().upper])

"""The paper's numbers and theorems."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxbounds as jb
from tests.reference import NESTED, assert_encloses, materials, nested
from tests.tiers import thorough


def pair(result):
    modulus = result.modulus()
    return np.stack([modulus.lower, modulus.upper], axis=-1)


def over_orders(cell, method, orders):
    return pair(jax.vmap(lambda n: jb.bounds(cell, method(n)))(jnp.array(orders)))


@pytest.mark.parametrize("case", NESTED, ids=lambda c: f"{c['shape']}-{c['f']}")
def test_reference_values(case):
    cell = nested(case)
    assert_allclose(over_orders(cell, jb.PWE, list(case["pwe"])), list(case["pwe"].values()), 1e-10)
    small = [n for n in case["mm"] if n <= 16]
    large = [pair(jb.bounds(cell, jb.MM(n))) for n in case["mm"] if n > 16]
    found = np.array([*over_orders(cell, jb.MM, small), *large])
    outward = (found / list(case["mm"].values()) - 1) * [-1, 1]
    assert outward.min() > -1e-10
    assert outward.max() < (1e-8 if case["shape"] == "squares" else 1e-4)


@pytest.mark.parametrize(
    ("cell", "stored"),
    [
        (jb.nested_squares(0.36, materials([1, 11])), [1.8116522562090065, 2.2064919274547488]),
        (jb.nested_circles(np.pi / 4, materials([1, 11])), [5.982661897059528, 7.843019500999794]),
    ],
)
@pytest.mark.parametrize("use_symmetry", [True, False])
def test_values_stored_by_ffthompy(cell, stored, use_symmetry):
    assert_allclose(pair(jb.bounds(cell, jb.PWE(2, use_symmetry=use_symmetry))), stored, 1e-10)


def strip_bound(kind, f, mu, shares):
    """`<<mu>_2⁻¹>_1⁻¹`, by adaptive quadrature."""
    areas = f * np.cumsum(shares[::-1])[::-1] / shares.sum()
    halves = np.sqrt(areas / (4 if kind == "squares" else np.pi))

    def mean(x):
        chords = 2 * (
            halves * (x < halves) if kind == "squares" else np.sqrt(np.maximum(halves**2 - x**2, 0))
        )
        return -np.diff([1, *chords, 0]) @ mu

    ends = [0, *halves[::-1], 0.5]
    spans = pairwise(ends)
    return 0.5 / sum(
        quad(
            lambda t, a=a, b=b: 2 * t * (b - a) / mean(b - (b - a) * t**2),
            0,
            1,
            points=[1e-6, 1e-3],
        )[0]
        for a, b in spans
    )


@pytest.mark.parametrize(
    ("kind", "phases"), [("squares", 2), thorough("squares", 4), thorough("circles", 3)]
)
def test_theorems_on_random_cells(kind, phases):
    rng = np.random.default_rng(phases)
    f = rng.uniform(0.02, 0.98 if kind == "squares" else 0.77, 16)
    mu, shares = 10 ** rng.uniform(-3, 3, (16, phases)), rng.uniform(0.1, 1, (16, phases - 1))
    mu[0, :2], mu[1, :2] = (1e-3, 1e3), (1e3, 1e-3)

    def solve(method):
        def one(f, mu, shares, n):
            return jb.bounds(getattr(jb, f"nested_{kind}")(f, materials(mu), shares), method(n))

        by_order = jax.vmap(one, (None, None, None, 0))
        return pair(jax.jit(jax.vmap(by_order, (0, 0, 0, None)))(f, mu, shares, jnp.arange(5)))

    pwe, mm = solve(lambda n: jb.PWE(n, 4)), solve(lambda n: jb.MM(n, 4))
    chain = np.stack([pwe[..., 0], mm[..., 0], mm[..., 1], pwe[..., 1]])
    assert np.diff(np.log(chain), axis=0).min() > 0
    for values in (pwe, mm):
        assert (np.diff(np.log(values), axis=1) * [1, -1]).min() > 0

    areas = np.column_stack([1 - f, f[:, None] * shares / shares.sum(1, keepdims=True)])
    assert_allclose(pwe[:, 0].T, [1 / (areas / mu).sum(1), (areas * mu).sum(1)], 1e-11)
    strips = [
        [1 / strip_bound(kind, a, 1 / b, c), strip_bound(kind, a, b, c)]
        for a, b, c in zip(f, mu, shares, strict=True)
    ]
    assert_allclose(mm[:, 0], strips, 1e-10 if kind == "squares" else 1e-3)
    assert_allclose(solve(lambda n: jb.MM(n, 4, use_symmetry=False)), mm, 1e-6)


@pytest.mark.thorough
def test_mm_still_tightens_at_order_256():
    cell = jb.nested_squares(0.25, materials([1.48, 80]))
    coarse, fine = (jb.bounds(cell, jb.MM(n)) for n in (128, 256))
    assert_encloses(fine, jb.exact.obnosov(1.48, 80))
    assert 0.45 < fine.modulus().gap / coarse.modulus().gap < 0.55


def test_matrix_free_pwe():
    cell = jb.nested_squares(0.25, materials([1.48, 80]))
    assert_allclose(pair(jb.bounds(cell, jb.PWE(127))), [2.501615, 2.518218], atol=5e-7)


@pytest.mark.parametrize("use_symmetry", [True, thorough(False)])
def test_literal_scheme_agrees_or_says_that_it_is_spoiled(use_symmetry):
    case = NESTED[0]
    method = jb.MM(1, use_symmetry=use_symmetry, scheme="expm")
    assert_allclose(pair(jb.bounds(nested(case), method)), case["mm"][1], 1e-9)
    spoiled = jb.bounds(nested(case), jb.MM(24 if use_symmetry else 7, 16, use_symmetry, "expm"))
    assert spoiled.status == jb.Status.ROUNDING
    assert np.isnan(pair(spoiled)).all()


@pytest.mark.parametrize("integrator", ["expm", "product", "peano"])
@pytest.mark.parametrize(
    ("case", "order"), [(NESTED[0], 1), (NESTED[3], 2)], ids=["square", "disk"]
)
def test_monodromy_matrix_gives_the_half_period_formula(case, order, integrator):
    half = np.asarray(jb.monodromy_matrix(nested(case), order, half=True, integrator=integrator))
    size = 2 * order + 1
    assert_allclose(np.linalg.inv(half[:size, size:])[order, order] / 2, case["mm"][order][1], 1e-6)


def test_monodromy_matrix_of_a_uniform_cell_in_its_own_units():
    cell = jb.Cell(jb.Material(3e9), [], jb.Lattice.rectangular(2e-3, 5e-3))
    matrix, rate = np.asarray(jb.monodromy_matrix(cell, 1)), 2 * np.pi / 5e-3
    assert_allclose(matrix[1, 4], 2e-3 / 3e9, 1e-12)
    assert_allclose(matrix[5, 2], 3e9 * rate * np.sinh(rate * 2e-3), 1e-12)


def test_monodromy_matrix_starts_at_the_origin():
    centered = jb.nested_circles(0.3, materials([1, 5]))
    given = jb.Cell(jb.Material(1), [jb.Circle(centered.shapes[0].radius, jb.Material(5), (1, 0))])
    assert_allclose(jb.monodromy_matrix(given, 1), jb.monodromy_matrix(centered, 1), 1e-5, 1e-8)

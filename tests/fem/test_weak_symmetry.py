"""Honeycombs and perforated plates: the lower bound, whose stress must be symmetric."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.fem import traced_solver
from jaxbounds.materials import ALUMINUM, VOID
from jaxbounds.refine import widest_gap
from tests.physics.elastic.known import LATTICES, honeycomb, random_holes, square
from tests.tiers import thorough

STRESS, STRAIN, SHEET = "plane stress", "plane strain", M.elastic(1, 0.33)
TURNS = np.arange(1, 9) * np.pi / 4
STAR = np.tile([0.66, 0.3], 4)[:, None] * np.stack([np.cos(TURNS), np.sin(TURNS)], 1)
# C11, C12 and C66 from below and from above, by NGSolve with exactly symmetric stresses.
PERFORATED = {
    "square": (
        jb.Rectangle(0.95, VOID),
        (0.050375620657491, 0.0009861947311847613, 6.515350820536599e-05),
        (0.050375624895350045, 0.000986195991922149, 6.515354044044961e-05),
    ),
    "star": (
        jb.Polygon(STAR, VOID),
        (0.1602157099044801, 0.006781604856080084, 0.0004303301732907922),
        (0.16021571366502013, 0.006781606995873087, 0.00043033028386840646),
    ),
}


def gap_of(found):
    return widest_gap(found, 1.0)


def assert_meet(first, second):
    for lower, upper in ((first[0], second[1]), (second[0], first[1])):
        assert np.linalg.eigvalsh(upper - lower)[0] > 0


@pytest.mark.parametrize("name", PERFORATED)
def test_perforated_sheets_meet_an_independent_solver(name):
    hole, *sides = PERFORATED[name]
    found = jb.enclose(jb.Cell(SHEET, [hole]), 1e-6, physics=STRESS)
    assert gap_of(found) <= 1e-6
    assert_meet((found.tensor.lower, found.tensor.upper), [square(*side) for side in sides])


@pytest.mark.parametrize("name", LATTICES)
def test_a_smaller_rtol_is_met_and_never_widens_the_interval(name):
    tolerances = [1e-1, 1e-2, 1e-3, 3e-4, 1e-4, 1e-5, 3e-6, 1e-6]
    found = [jb.enclose(LATTICES[name], rtol, physics=STRESS) for rtol in tolerances]
    gaps = np.array([gap_of(each) for each in found])
    assert (gaps <= tolerances).all() and (np.diff(gaps) <= 0).all()
    for each in found[:-1]:
        assert_meet(*((b.tensor.lower, b.tensor.upper) for b in (each, found[-1])))


def test_thin_walls_tend_to_the_beam_theory_of_gibson_and_ashby():
    solid = jb.bounds(jb.Cell(ALUMINUM), jb.PWE(0), physics=STRESS).young().mid
    found = jb.enclose(honeycomb(0.005), 1e-5, physics=STRESS).young().mid
    assert found / solid == pytest.approx(4 / 3**0.5 * (0.005 * 3**0.5) ** 3, 2e-2)


@pytest.mark.parametrize("physics", [STRAIN, "elastic"])
@pytest.mark.parametrize("core", [M.elastic(1e3, 0.499), M(np.inf, 1), M.cubic(9, 2, 1, angle=0.4)])
def test_every_order_holds_the_truth_beside_a_second_phase(core, physics):
    shapes = [jb.Ellipse((0.35, 0.2), VOID, (0, 0), 0.3), jb.Circle(0.15, core, (0.3, 0.25))]
    cell = jb.Cell(SHEET, shapes)
    true, mesh = jb.enclose(cell, 1e-5, physics=physics), jb.Meshed(cell).mesh
    finite = np.ix_(*[np.isfinite(np.diag(true.tensor.upper))] * 2)
    for order in (1, 2, 3, 5):
        own = jb.bounds(cell, jb.Meshed(mesh, order), physics=physics).tensor
        assert np.linalg.eigvalsh((true.tensor.upper - own.lower)[finite])[0] > 0


@pytest.mark.parametrize("hosted", [thorough(False), thorough(True)])
def test_the_lower_bound_has_the_derivatives_of_the_truth(hosted, monkeypatch):
    monkeypatch.setattr(traced_solver, "is_small", lambda space: not hosted)
    method = jb.Meshed(jb.Cell(SHEET, [jb.Circle(0.46, VOID)]), 9 + hosted)

    def shear(radius):
        found = jb.bounds(jb.Cell(SHEET, [jb.Circle(radius, VOID)]), method, physics=STRESS)
        return jnp.stack([found.shear().lower, found.shear().upper])

    def with_slope(radius):
        return jax.jvp(shear, (radius,), (1.0,))

    (value, slope), (_, curvature) = jax.jit(lambda r: jax.jvp(with_slope, (r,), (1.0,)))(0.46)
    before, here, after = (shear(0.46 + step)[1] for step in (-1e-4, 0, 1e-4))
    assert np.allclose(value, shear(0.46), 1e-9, 0) and value[0] > (1 - 1e-5) * here
    assert np.allclose(slope, (after - before) / 2e-4, 1e-4, 0)
    assert np.allclose(curvature, (before - 2 * here + after) / 1e-8, 1e-3, 0)


@pytest.mark.thorough
def test_a_hundred_holes_reach_four_digits_in_two_gigabytes():
    assert gap_of(jb.enclose(random_holes(100), 1e-4, 600, 2e9, physics=STRAIN)) <= 1e-4


@pytest.mark.thorough
def test_four_hundred_holes_keep_to_the_memory():
    """The interpreter and its libraries take 0.25 GB of the budget."""
    tracemalloc.start()
    try:
        with pytest.warns(jb.GapWarning, match="max_memory"):
            found = jb.enclose(random_holes(400), 1e-4, 600, 0.5e9, physics=STRAIN)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.ok and peak < 0.25e9


@pytest.mark.parametrize("radius", [0.05, 0.14, 0.15])
def test_a_rod_that_needs_no_vertex_inside_carries_stress(radius):
    rod, hole = (
        jb.Circle(radius, M.elastic(2, 0.2), (-0.1, 0.25)),
        jb.Rectangle((0.3, 0.2), VOID, (0, -0.1), angle=0.3),
    )
    cell = jb.Cell(SHEET, [rod, hole])
    assert gap_of(jb.bounds(cell, jb.Meshed(cell, 9), physics=STRAIN)) < 1e-4

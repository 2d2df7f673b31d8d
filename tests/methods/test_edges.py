"""Holes, thin walls, and edges that coincide: where bounds and slopes go wrong first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds import Material as M
from tests.reference import assert_encloses, materials, multipole

HOLE = 0.23031794566927  # A circular hole at f = 0.6 in a square lattice, by multipoles.


def regular(sides, radius, angle=0.0):
    angles = angle + 2 * np.pi * np.arange(sides) / sides
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def pair(cell, method):
    modulus = jb.bounds(cell, method).modulus()
    return jnp.stack([modulus.lower, modulus.upper])


def test_mm_on_round_holes_and_rigid_disks():
    f = np.tile(np.linspace(0.2, 0.75, 12), 4)
    mu = np.repeat([0, np.inf, 1e-10, 1e10], 12)
    found = jax.jit(jax.vmap(lambda f, mu: pair(jb.nested_circles(f, [M(1), M(mu)]), jb.MM(7))))(
        f, mu
    )
    exact = np.array([multipole(a, [1, min(b, 1e100)]) for a, b in zip(f, mu, strict=True)])
    assert np.all((found[:, 0] <= exact) & (exact <= found[:, 1]))
    assert_allclose(exact[8], HOLE, 1e-13)
    # Harmonics need follow no kink at a hole, so that side is tight.
    assert_allclose(found[8, 1], HOLE, 1e-9)


@pytest.mark.parametrize("method", [jb.MM(7), jb.MM(7, use_symmetry=False)], ids=repr)
def test_a_thin_wall_round_a_hole_conducts_at_least_its_width(method):
    t = 4.3168e-4
    frame = jb.Cell(M(1), [jb.Rectangle(1 - t, M(0)), jb.Rectangle(0.5, M(0))])
    assert t <= pair(frame, method)[1] < 1.001 * t


@pytest.mark.thorough
def test_the_honeycomb():
    hole = jb.Polygon(regular(6, 0.95 / np.sqrt(3), np.pi / 6), M(0))
    result = jb.bounds(jb.Cell(M(80), [hole], jb.Lattice.hexagonal()), jb.MM(32))
    assert_encloses(result, 4.0724404)
    assert result.modulus(np.radians(150)).upper < 4.073


@pytest.mark.parametrize("matrix", [0, 1e-12])
@pytest.mark.parametrize("digits", [20, 12], ids=["as computed", "snapped"])
def test_a_layer_of_rounding_width_has_its_true_materials(matrix, digits):
    shapes = [jb.Rectangle((1, 0.5), M(1)), jb.Polygon(regular(12, 0.2).round(digits), M(1))]
    lower, upper = pair(jb.Cell(M(matrix), shapes), jb.MM(4))
    assert lower <= (1 + matrix) / 2 <= upper < 0.5 + 1e-11


@pytest.mark.thorough
def test_shapes_that_overlap_by_rounding_open_no_crack():
    # Where they overlap, the two jumps from 2 down to 1 add up to a hole.
    def cell(overlap):
        halves = [jb.Rectangle((0.25 + overlap, 1), M(1), (x, 0)) for x in (-0.125, 0.125)]
        halves = [jb.Polygon(half.vertices, M(1)) for half in halves]
        return jb.Cell(M(2), [*halves, jb.Circle(0.1, M(2), (0.5, 0))])

    lower, upper = jax.vmap(lambda x: pair(cell(x), jb.MM(1)))(np.arange(5) * 5e-16).T
    assert np.all((lower <= 4 / 3) & (upper >= 4 / 3) & (upper < 4 / 3 + 1e-12))


@pytest.mark.parametrize("method", [jb.MM(7), jb.Fitted(3)], ids=repr)
@pytest.mark.parametrize("matrix", [0, np.inf])
def test_a_square_that_fills_the_cell_hides_the_matrix(method, matrix):
    lower, upper = pair(jb.nested_squares(1.0, [M(matrix), M(1)]), method)
    assert lower <= 1 <= upper < lower + 1e-12


def test_a_speck_in_a_void_far_from_the_origin():
    def speck(x):
        shapes = [
            jb.Rectangle((6.4, 0.0), M(0), (0.0, -0.1)),
            jb.Rectangle((1e-5, 5e-10), M(1), (16 * x, x)),
        ]
        return pair(jb.Cell(M(0), shapes, jb.Lattice.rectangular(16, 1)), jb.PWE(3))

    found = jax.jit(jax.vmap(speck))(np.append(np.linspace(-1, 1, 2001), -0.1 - 0.2))
    assert np.all((found[:, 0] == 0) & (found[:, 1] >= 0) & (found[:, 1] < 1e-14))


def test_no_direction_is_negative_where_two_loads_cancel_in_a_hole():
    def rod(gap):
        shape = jb.Ellipse((0.05, 0.5 - gap), M(1), (-0.1, 0.1), angle=0.0)
        return pair(jb.Cell(M(0), [shape], jb.Lattice((1, 0), (1, 1))), jb.MM(4))

    found = jax.jit(jax.vmap(rod))(np.geomspace(1e-12, 1e-3, 20))
    assert np.all((found[:, 0] == 0) & (found[:, 1] > 0) & (found[:, 1] < 1e-5))


def test_round_holes_are_tight_to_rounding_and_touching_ones_conduct_nothing():
    lower, upper = pair(jb.nested_circles(0.6, materials([1, 0])), jb.Fitted(4))
    assert lower <= HOLE + 1e-14 and HOLE - 1e-14 <= upper < lower + 1e-12
    assert pair(jb.nested_circles(np.pi / 4, materials([1, 0])), jb.Fitted(4))[0] == 0


def slopes(make, method, points):
    """Both bounds, and their gradients, at each point."""

    def both(x):
        return (pair(make(x), method),) * 2

    return jax.jit(jax.vmap(jax.jacrev(both, has_aux=True)))(np.array(points))[::-1]


def test_slopes_round_a_square_hole_are_not_drowned_in_rounding():
    f = np.linspace(0.4, 0.6, 20)
    points = np.concatenate([f - 1e-4, f, f + 1e-4])
    values, found = slopes(lambda f: jb.nested_squares(f, [M(1), M(0)]), jb.MM(7), points)
    assert_allclose(found[20:40, 1], (values[40:, 1] - values[:20, 1]) / 2e-4, 4e-5)


def test_a_vertex_above_another_and_an_upright_edge():
    def make(x):
        # With its left vertex at 0 the diamond is a triangle.
        return jb.Cell(M(1), [jb.Polygon([(0.3, 0), (x[0], 0.3), (x[1], x[2]), (0, -0.3)], M(10))])

    step = 1e-6
    points = [(0, -0.3, 0), (0, 0, -0.3), (step, 0, -0.3), (-step, 0, -0.3)]
    values, found = slopes(make, jb.MM(4), points)
    assert_allclose(found[0, :, 0], 0, atol=1e-10)
    assert_allclose(found[1, :, 0], (values[2] - values[3]) / (2 * step), 1e-5)


@pytest.mark.thorough
def test_two_disks_one_above_the_other():
    def make(x):
        return jb.Cell(M(1), [jb.Circle(0.2, M(10), (x, 0.25)), jb.Circle(0.2, M(10), (0, -0.25))])

    assert_allclose(slopes(make, jb.MM(4), [0.0])[1], 0, atol=1e-9)


def test_rectangles_whose_edges_are_in_line():
    def make(h):
        shapes = [
            jb.Rectangle((0.2, h), M(10), (-0.25, 0)),
            jb.Rectangle((0.3, 0.4), M(10), (0.25, 0)),
        ]
        return jb.Cell(M(1), shapes)

    values, found = slopes(make, jb.Fitted(3), 0.4 + np.array([0, 1e-16, 1e-14, 1e-11, 1e-8]))
    assert_allclose(found[:2], 0.3379, 1e-3)
    # Just beside the line the slope is the bound's own, and no width is too thin for it.
    assert_allclose(found[2:], [found[-1]] * 3, 1e-3)
    assert_allclose(values, [values[0]] * 5, 1e-8)


@pytest.mark.parametrize("method", [jb.MM(2), jb.Fitted(1)], ids=repr)
def test_the_slope_of_a_strip_that_is_about_to_open(method):
    # The matrix opens as two thin layers, one in series and one in parallel.
    found = slopes(lambda f: jb.nested_squares(f, materials([2, 50])), method, [1.0])[1]
    assert_allclose(found, (50**2 / 2 - 2) / 2, 1e-9)


def test_the_slope_of_a_coating_that_is_about_to_open():
    def make(share):
        return jb.nested_circles(0.4, materials([1, 30, 3]), [share, 1])

    exact = multipole(0.4, [1, 30, 3], np.array([1e-30j, 1])).imag / 1e-30
    assert_allclose(slopes(make, jb.Fitted(3), [0.0])[1], exact, 1e-8)


def test_the_slope_in_the_modulus_of_a_void_coating_on_a_rigid_core():
    def make(mu):
        return jb.nested_circles(0.3, [M(1), M(mu), M(np.inf)], [0.4, 0.6])

    exact = multipole(0.3, [1, 1e-30j, 1e30], [0.4, 0.6]).imag / 1e-30
    assert_allclose(slopes(make, jb.Fitted(3), [0.0])[1][0, 1], exact, 1e-8)

"""`Meshed` on concrete cells, against closed forms and other solvers."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.fem import singular_basis
from jaxbounds.fem.space import space_of
from jaxbounds.physics.problems import pose
from jaxbounds.refine import widest_gap
from jaxbounds.solve import solve
from soak import overlaps
from tests.methods.meshed.cells import HARD, KNOWN, SOFT, in_soft
from tests.reference import DISK_HOLE, FOUR_TILES, assert_encloses, fibers, four_tiles, multipole
from tests.tiers import thorough

pytestmark = pytest.mark.filterwarnings("error::jaxbounds.GapWarning")


def meshed(cell, order=6):
    return jb.bounds(cell, jb.Meshed(cell, order))


def enclose(cell, rtol):
    result = jb.enclose(cell, rtol, max_seconds=500)
    assert isinstance(result.method, jb.Meshed) and widest_gap(result, 1.0) <= rtol
    return result


@pytest.mark.parametrize("name", KNOWN)
def test_six_digits(name):
    cell, tensor, error = KNOWN[name]
    assert_encloses(enclose(cell, 1e-6), tensor, error)


@pytest.mark.parametrize("name", ["tilted ellipse", "two disks", "off-center core"])
def test_nine_digits_on_smooth_cells(name):
    cell, tensor, error = KNOWN[name]
    assert_encloses(enclose(cell, 1e-9), tensor, error)


@pytest.mark.parametrize("order", range(1, 15))
def test_every_order_holds_the_closed_forms(order):
    obnosov = 1.48 * np.sqrt((1.48 + 240) / (4.44 + 80))
    for cell, value in (
        (jb.nested_squares(0.25, [SOFT, HARD]), obnosov),
        (jb.nested_circles(0.5, [SOFT, HARD]), multipole(0.5, [1.48, 80])),
    ):
        result = meshed(cell, order)
        assert_encloses(result, value, 1e-14)
        assert result.modulus().gap < max(10 * 5.0**-order, 1e-10)


def test_a_concrete_cell_compiles_nothing():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compiled.append(name)
    )
    enclose(KNOWN["split ring"][0], 1e-4).speed(0.3)
    jax.monitoring.clear_event_listeners()
    assert not compiled


def test_tilings_and_pixels_on_any_lattice():
    assert_encloses(meshed(four_tiles(), 8), FOUR_TILES, 1e-14)
    mu, lattice = np.array([[1.0, 4, 0], [9, 1, 2]]), jb.Lattice((1, 0.2), (0.4, 0.9))
    corners = (
        np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) + np.argwhere(mu >= 0)[:, None]
    ) / mu.shape
    tiles = [
        jb.Polygon(c @ lattice.basis.T, M(m, 1 + m)) for c, m in zip(corners, mu.flat, strict=True)
    ]
    pixels, tiled = (
        enclose(jb.Pixels(mu, 1 + mu, lattice), 1e-6),
        meshed(jb.Cell(M(7), tiles, lattice)),
    )
    assert_encloses(tiled, pixels.tensor.mid, 1e-6)
    assert_allclose([pixels.density, tiled.density], 1 + mu.mean(), 1e-14)


def test_holes_and_rigid_phases_are_exact():
    for mu, value in ((0, DISK_HOLE), (np.inf, 1 / DISK_HOLE)):
        result = meshed(jb.nested_circles(0.5, [M(1), M(mu)]), 9)
        assert_encloses(result, value, 1e-13)
        assert result.modulus().gap < 1e-9
    # Bodies that meet at a point between holes pass nothing, and an island has no effect.
    board = jb.Cell(M(0), [jb.Rectangle(0.5, M(1), (x, x)) for x in (0, 0.5)])
    assert meshed(board).tensor.upper.max() < 1e-20
    ring = jb.Cell(
        M(1), [jb.Circle((0.5 / np.pi) ** 0.5, M(0)), jb.Circle(0.2, M(np.inf), (0.1, 0))]
    )
    assert_encloses(meshed(ring), DISK_HOLE, 1e-13)


@pytest.mark.parametrize("width", [0.3, 1e-5, 1e-12])
@pytest.mark.parametrize("mu", [0, 1e-9, 1e9, np.inf])
def test_a_slanted_layer_of_any_width(width, mu):
    layer = jb.Polygon([[0, 0], [width, 0], [1 + width, 1], [1, 1]], M(mu))
    exact = (1 + width) - 1
    with np.errstate(divide="ignore"):
        along, across = 1 - exact + exact * mu, 1 / (1 - exact + exact / np.float64(mu))
    found = meshed(jb.Cell(M(1), [layer]), 3).modulus(np.array([1, 3]) * np.pi / 4)
    assert np.all(found.lower <= np.array([along, across]) * (1 + 1e-15))
    assert np.all(found.upper >= np.array([along, across]) * (1 - 1e-15))
    assert mu > 1e15 * width or found.gap[0] < 1e-4


@pytest.mark.parametrize("mu", [1e7, 1e13, np.inf])
def test_a_layer_that_is_slanted_in_the_lattice_and_upright_in_the_plane(mu):
    """The stiff direction must cancel in the change of axes, and leave the soft one."""
    for a, b in np.random.default_rng(0).uniform(0.2, 0.8, (6, 2)):
        lattice = jb.Lattice((a, b), (1 - a, -b))
        found = meshed(jb.Cell(M(1), [jb.Rectangle((1, b / 4), M(mu))], lattice), 2).modulus(
            np.pi / 2
        )
        assert found.lower <= 1 / (0.75 + 0.25 / mu) <= found.upper
        assert found.gap < (0.1 if mu == 1e13 else 1e-5)


def cracked(width, mu=0):
    cover = jb.Rectangle((0.2, 0.5), M(1), (width, 0))
    return jb.Cell(M(1), [jb.Rectangle((0.2, 0.5), M(mu)), cover])


def pinched(width, mu=0):
    """Two wedges whose tips all but meet."""
    wedge = np.array([[width / 2, 0], [0.3, -0.2], [0.3, 0.2]])
    return jb.Cell(M(1), [jb.Polygon(wedge, M(mu)), jb.Polygon(-wedge, M(mu))])


@pytest.mark.parametrize("make", [cracked, pinched])
@pytest.mark.parametrize("mu", [0, np.inf, 1e-12])
def test_a_gap_that_rounding_may_open_or_close_is_bounded_either_way(make, mu):
    angles = np.array([0, np.pi / 2])
    with warnings.catch_warnings(action="error"):
        closed, opened = (meshed(make(w, mu), 2).modulus(angles) for w in (1e-16, 1e-13))
    assert mu or ((opened.upper < closed.lower) | (closed.upper < opened.lower)).any()
    for width in (2e-15, 6e-15):
        with pytest.warns(jb.InputWarning, match="rounding decides whether they meet"):
            found = meshed(make(width, mu), 2).modulus(angles)
        for other in (closed, opened) if mu != 1e-12 else (closed,):
            assert (found.lower <= other.upper).all()
            assert (found.upper >= other.lower).all()


def test_outlines_that_are_meant_to_coincide_are_in_no_doubt():
    hexagon = jb.Polygon.regular(6, 3**-0.5, M(1), angle=np.pi / 6)
    with warnings.catch_warnings(action="error"):
        assert meshed(jb.Cell(M(0), [hexagon], jb.Lattice.hexagonal()), 2).modulus().gap < 1e-9
        assert meshed(cracked(1e-16, 50), 2).modulus().gap < 1e-9


def test_disks_that_touch():
    found = enclose(jb.Cell(M(1), [jb.Circle(0.5, M(50))]), 1e-6).modulus()
    # More of the stiffer phase can only raise the modulus.
    near = [
        enclose(jb.Cell(M(1), [jb.Circle(0.5 + d, M(50))]), 1e-6).modulus() for d in (-1e-8, 1e-8)
    ]
    assert near[0].lower < found.upper and found.lower < near[1].upper < 1.001 * near[0].lower
    assert meshed(jb.Cell(M(1), [jb.Circle(0.5, M(0))])).tensor.upper.max() < 1e-20
    assert np.isinf(meshed(jb.Cell(M(1), [jb.Circle(0.5, M(np.inf))])).modulus().upper)


@pytest.mark.filterwarnings("ignore::jaxbounds.GapWarning")
@pytest.mark.parametrize("mu", [1e12, 1e18, 1e30, 1e-30, 1e200])
def test_a_huge_contrast_meets_its_limit(mu):
    def cell(mu):
        return jb.Cell(M(1), [jb.Circles([[0, 0], [0.4, 0.3]], 0.2, M(mu))])

    found = jb.bounds(
        cell(mu), jb.Meshed(cell(mu), 4, rtol=1e-4).for_cell(cell(0)).for_cell(cell(mu))
    )
    assert_encloses(found, enclose(cell(np.inf if mu > 1 else 0), 1e-8).tensor.mid, 1e-8)
    assert not 1 < mu < 1e20 or found.modulus().gap < 1e-4


def test_a_long_cell_is_a_laminate_of_short_ones():
    def excess(height):
        shape = jb.Ellipse((0.3, 0.2), M(9), angle=1)
        found = enclose(jb.Cell(M(1), [shape], jb.Lattice.rectangular(1, height)), 1e-9)
        return (1 / found.tensor.mid[1, 1] - 1) * height

    assert excess(150) == pytest.approx(excess(10), 1e-5)


def test_a_shape_far_from_the_origin():
    near, far = (in_soft(jb.Ellipse((0.6, 0.2), HARD, (x, 0), 0.4)) for x in (0, 1000))
    assert_encloses(meshed(far, 4), meshed(near, 8).tensor.mid, 1e-7)


def test_an_ellipse_and_its_circle_of_curvature():
    cell = in_soft(jb.Ellipse((0.4, 0.2), HARD), jb.Circle(0.1, M(9), (0.3, 0)))
    inner = in_soft(jb.Ellipse((0.4, 0.2), HARD), jb.Circle(0.1 - 1e-7, M(9), (0.3, 0)))
    assert_encloses(meshed(cell, 4), enclose(inner, 1e-6).tensor.mid, 2e-6)


def test_fibers_obey_kellers_relation():
    centers, radius = fibers(30, 0.5)
    one, other = (
        enclose(jb.Cell(a, [jb.Circles(centers, radius, b)]), 1e-6)
        for a, b in ((SOFT, HARD), (HARD, SOFT))
    )
    middle = other.tensor.mid
    assert_encloses(one, 1.48 * 80 * middle / np.linalg.det(middle), 1e-6)
    assert_encloses(
        jb.bounds(jb.Cell(SOFT, [jb.Circles(centers, radius, HARD)]), jb.PWE(3)), one.tensor.mid
    )


@pytest.mark.parametrize("number", [0, 1, 3, 4, 5, 6, 7, 8, thorough(2)])
def test_random_overlapping_cells(number):
    rng = np.random.default_rng([1, number])
    assert overlaps.fault(rng, *overlaps.draw(rng)) is None


def test_half_a_symmetric_mesh_gives_what_the_whole_does():
    for mu in (5, 0, np.inf):
        cell = in_soft(
            jb.Ellipse((0.45, 0.2), M(mu), angle=0.4), jb.Rectangle((0.7, 0.1), HARD, angle=1.6)
        )
        half = jb.Meshed(cell, 4)
        whole = jb.Meshed(replace(half.mesh, turn=None), 4)
        assert space_of(half.mesh, 4).shared < 0.55 * space_of(whole.mesh, 4).shared
        assert_allclose(
            *(jax.tree.leaves(jb.bounds(cell, m).tensor) for m in (half, whole)), 1e-6, 1e-7
        )


def test_the_error_indicators_add_up_to_the_gap():
    cell = KNOWN["overlapping disks"][0]
    method = jb.Meshed(cell, 4)
    result, (fields,) = solve(problem := pose(cell), method.discretize(problem))
    tensor = result.tensor
    gaps = np.trace(np.linalg.solve(tensor.mid, tensor.upper - tensor.lower))
    assert np.sum(fields.indicators) == pytest.approx(gaps, rel=1e-2)


@pytest.mark.parametrize("least", [0.6, 1e-3])
def test_the_radial_functions_and_their_closed_forms(least):
    powers = singular_basis.exponents(6, least)
    (value, slope), (z, weights) = (
        singular_basis.coefficients(powers),
        singular_basis.quadrature(powers, True),
    )
    basis, near = (
        singular_basis.basis(powers, z),
        singular_basis.basis(powers, np.array([0, 0.3 - 1e-6, 0.3, 0.3 + 1e-6])),
    )
    assert_allclose(basis * weights @ basis.T, np.eye(len(powers)), atol=1e-13)
    assert_allclose(value @ near[:, 0], np.eye(len(powers))[0], atol=1e-13)
    assert_allclose(value @ (near[:, 1] - near[:, 3]) / 2e-6, slope @ near[:, 2], atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: jb.Meshed(c, 15), "order must be from 1 to 14"),
        (lambda c: jb.Meshed(6), "like must be a Cell or Pixels"),
        (lambda c: jax.jit(lambda r: jb.Meshed(in_soft(jb.Circle(r, HARD))))(0.2), "concrete"),
        (lambda c: jb.bounds(KNOWN["triangle"][0], jb.Meshed(c)), "an oval.*a 3-gon"),
        (
            lambda c: jb.Meshed(in_soft(jb.Rectangle((1e-16, 1), M(0), (0.1, 0)))),
            "rounding would lose",
        ),
        *[
            (lambda c, m=m: jb.bounds(c, m), "Only Meshed")
            for m in (jb.PWE(1), jb.MM(1), jb.Fitted())
        ],
        (lambda c: jb.Circles([[0, 0], [1, 1]], [0.1, 0.2, 0.3], HARD), "radii of Circles"),
        (lambda c: jb.Polygon.regular(2, 0.1, HARD), "sides must be a whole number, 3 or more"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(KNOWN["disk over its images"][0])

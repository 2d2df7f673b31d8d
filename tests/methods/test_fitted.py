import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from tests.reference import FOUR_TILES, assert_encloses, materials, multipole

CONTRASTS = np.array([1 + 1e-9, 1 + 1e-5, 1.1, 3, 54, 1e4, 1e6, 1e8])
CONTRASTS = np.concatenate([CONTRASTS, 1 / CONTRASTS])


def batch(make, method, *columns):
    modulus = jax.jit(jax.vmap(lambda *row: jb.bounds(make(*row), method).modulus()))(*columns)
    return np.asarray(modulus.lower), np.asarray(modulus.upper)


@pytest.mark.parametrize("level", [4, 9])
def test_squares_never_miss_obnosov(level):
    lower, upper = batch(
        lambda c: jb.nested_squares(0.25, materials([1, c])), jb.Fitted(level), CONTRASTS
    )
    exact = np.sqrt((1 + 3 * CONTRASTS) / (3 + CONTRASTS))
    assert np.all((lower <= exact) & (exact <= upper))
    assert np.max(upper / lower - 1) < (2e-6 if level == 4 else 1e-11)


@pytest.mark.parametrize("level", [3, 7])
def test_coated_disks_never_miss_the_multipole_value(level):
    rng = np.random.default_rng(level)
    f = np.concatenate([rng.uniform(0.05, 0.7, 12), [1e-8] * 4])
    f = np.concatenate([rng.permutation(f), rng.permutation(f)])
    core, coat = np.tile(CONTRASTS, 2), np.concatenate([CONTRASTS, rng.permutation(CONTRASTS)])
    share = np.where(rng.random(32) < 0.4, 1e-6, rng.uniform(0.1, 1, 32))

    def make(f, coat, core, share):
        return jb.nested_circles(f, materials([1, coat, core]), [share, 1])

    lower, upper = batch(make, jb.Fitted(level), f, coat, core, share)
    rows = zip(f, coat, core, share, strict=True)
    exact = np.array([multipole(a, [1, b, c], [d, 1]) for a, b, c, d in rows])
    assert np.all((lower <= exact) & (exact <= upper))
    assert np.max((upper / lower - 1)[f > 1e-3]) < (1e-2 if level == 3 else 1e-6)


@pytest.mark.thorough
def test_thin_layers_and_specks_of_rectangles():
    width = np.repeat([1e-6, 0.3], 16)
    contrast = np.tile(CONTRASTS, 2)

    def laminate(width, contrast):
        return jb.Cell(
            jb.Material(1), [jb.Rectangle((width, 1), jb.Material(contrast), (0.3, 0))] * 2
        )

    lower, upper = batch(laminate, jb.Fitted(3), width, contrast)
    exact = 1 / (1 - width + width / contrast)
    assert np.all((lower <= exact) & (exact <= upper))

    def framed(f, contrast):
        return jb.nested_squares(f, materials([1, contrast, 2]), [1e-6, 1])

    f = np.repeat([1e-8, 0.4], 16)
    fitted, mm = (batch(framed, method, f, contrast) for method in (jb.Fitted(7), jb.MM(4)))
    assert np.all(np.maximum(fitted[0], mm[0]) <= np.minimum(fitted[1], mm[1]))


def test_slope_equals_the_multipole_solver_s():
    def speed(f):
        return jb.bounds(jb.nested_circles(f, materials([1.48, 80])), jb.Fitted()).speed().upper

    exact = np.sqrt(multipole(0.5 + 1e-30j, [1.48, 80])).imag / 1e-30
    assert_allclose(jax.jit(jax.grad(speed))(0.5), exact, 1e-7)


def test_square_holes_and_rigid_squares_are_tight_on_both_sides():
    for mu, exact in ((0, 3**-0.5), (np.inf, 3**0.5)):
        result = jb.bounds(jb.nested_squares(0.25, materials([1, mu])), jb.Fitted(6))
        assert_encloses(result, exact)
        assert result.modulus().gap < 1e-7


def test_a_slit_blocks_one_direction_only():
    slit = jb.Cell(jb.Material(2), [jb.Rectangle((1, 0.25), jb.Material(0))])
    result = jb.bounds(slit, jb.Fitted(1))
    assert_allclose(result.tensor.lower, np.diag([1.5, 0]), 1e-6)
    assert_encloses(result, np.diag([1.5, 0]))


@pytest.mark.parametrize(
    "shape",
    [jb.Rectangle((0.8, 0.3), jb.Material(30)), jb.Ellipse((0.5, 0.3), jb.Material(30))],
    ids=["rectangle", "ellipse"],
)
@pytest.mark.thorough
def test_the_mirrored_path_agrees_with_the_general_one(shape):
    def solve(*shapes):
        cell = jb.Cell(jb.Material(1), shapes, jb.Lattice.rectangular(1.3, 1))
        return jb.bounds(cell, jb.Fitted(4)).tensor

    # A shape of no size, off the center, takes the symmetry away and nothing else.
    speck = type(shape)((0, 0), jb.Material(5), (0.4, 0.15))
    mirrored, general = solve(shape), solve(shape, speck)
    assert_allclose([mirrored.lower, mirrored.upper], [general.mid] * 2, 2e-5, 1e-9)


def test_cells_that_it_does_not_cover():
    def eccentric(x):
        disks = [jb.Circle(0.4, jb.Material(2)), jb.Circle(0.1, jb.Material(9), (x, 0))]
        return jb.bounds(jb.Cell(jb.Material(1), disks), jb.Fitted(0))

    with pytest.raises(ValueError, match="Use MM, PWE or enclose"):
        eccentric(0.1)
    assert jax.vmap(eccentric)(np.array([0, 0.1])).status.tolist() == [0, jb.Status.UNSUPPORTED]


@pytest.mark.parametrize(
    ("mu", "exact"),
    [
        ([[1, 9], [1, 9]], np.diag([5, 1.8])),
        ([[80, 1.48], [1.48, 1.48]], 1.48 * np.sqrt((1.48 + 240) / (4.44 + 80))),
        ([[5, 10], [4, 1]], FOUR_TILES),
        ([[1, 0], [1, 0]], np.diag([0.5, 0])),
        ([[1, 0], [0, 1]], np.zeros((2, 2))),
        ([[0, 1], [1, 1]], 3**-0.5),
    ],
    ids=["laminate", "Obnosov", "four tiles", "slit", "pores at corners", "hole"],
)
def test_pixels_enclose_closed_forms(mu, exact):
    result = jb.bounds(jb.Pixels(mu), jb.Fitted(4))
    assert_encloses(result, exact)
    assert_allclose(result.tensor.lower, result.tensor.upper, 1e-5, 1e-6)
    if not np.all(mu):  # The allowance of a blocked load follows that of the open one.
        assert np.diag(result.tensor.upper).min() >= 1e-15 * result.tensor.upper.max()


def test_pixels_are_a_bound_wherever_the_iteration_stops():
    mu = np.kron([[5, 10], [4, 1]], np.ones((6, 4)))
    result = jb.bounds(jb.Pixels(mu, lattice=jb.Lattice.square()), jb.Fitted(1, max_iterations=2))
    assert result.status == jb.Status.UNCONVERGED
    assert_encloses(result, FOUR_TILES)


@pytest.mark.thorough
def test_a_stack_of_porous_images():
    rng = np.random.default_rng(5)
    stack = (rng.random((8, 7, 5)) > 0.3) * rng.uniform(1, 3, (8, 7, 5))
    stack[0] = 1
    stack[1] = np.roll(np.eye(7, 5), 1, 1) + 1
    stack[1, 3] = 0

    def modulus(mu):
        interval = jb.bounds(jb.Pixels(mu), jb.Fitted(2)).modulus()
        return interval.mid, interval

    slopes, found = jax.jit(jax.vmap(jax.grad(modulus, has_aux=True)))(stack)
    assert_allclose(slopes[0], 1 / 35, 1e-10)
    assert np.isfinite(slopes).all()
    assert found.lower[1] == 0 and found.upper[1] < 1e-9
    assert np.all(found.lower <= found.upper) and np.max(found.upper - found.lower) < 5e-3
    # Pores conduct less than any solid does, and an ordinary solve needs none of their machinery.
    soft = jax.vmap(lambda mu: jb.bounds(jb.Pixels(mu), jb.MM(3)).modulus())(stack + 1e-6)
    assert np.all(found.lower <= soft.upper)

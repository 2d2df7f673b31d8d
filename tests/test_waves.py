"""Closed forms, other kinds of wave, and the Floquet branches."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxbounds as jb
from tests.reference import CELLS


def test_closed_forms():
    means = jb.exact.voigt_reuss([1, 4], [0.75, 0.25])
    assert_allclose([means.lower, means.upper], [16 / 13, 7 / 4])
    narrow = jb.exact.hashin_shtrikman([1, 10], [0.5, 0.5])
    assert_allclose(
        [narrow.lower, narrow.upper], [1 + 0.5 / (1 / 9 + 0.25), 10 + 0.5 / (-1 / 9 + 0.025)]
    )
    assert_allclose(jb.exact.hashin_shtrikman([0, 3], [1, 1]).upper, 1)
    assert_allclose(jb.exact.separable([1, 3], [2], [1, 1]), np.diag([3, 4]))
    assert jb.exact.dykhne(2, 8) == 4
    assert_allclose(jb.exact.obnosov(2, 7) * jb.exact.obnosov(1 / 2, 1 / 7), 1)


def test_sound_and_light():
    def speed(matrix, inclusion):
        return jb.bounds(jb.nested_squares(0.25, [matrix, inclusion]), jb.PWE(2)).speed()

    wood = speed(jb.Material.fluid(1000, 2e9), jb.Material.fluid(1000, 1e9))
    assert_allclose(wood.mid, (1000 * (0.75 / 2e9 + 0.25 / 1e9)) ** -0.5, 1e-12)
    along = speed(*(jb.Material.dielectric(eps, "Ez") for eps in (1, 13)))
    assert_allclose(along.mid, 0.5, 1e-12)
    across = speed(*(jb.Material.dielectric(eps, "Hz") for eps in (1, 13)))
    assert across.lower < np.sqrt(jb.exact.obnosov(1, 1 / 13)) < across.upper


@pytest.mark.parametrize(
    "cell",
    [
        CELLS["triangle"][0],
        jb.nested_circles(
            0.4, [jb.materials.EPOXY, jb.materials.STEEL], None, jb.Lattice.hexagonal(0.01)
        ),
    ],
    ids=["triangle", "hexagonal"],
)
def test_the_first_branch_starts_at_the_upper_speed(cell):
    size = np.array([1e-4, 1e-9]) / np.linalg.norm(cell.lattice.a1)
    omega = jb.dispersion(cell, np.outer(size, [np.cos(0.7), np.sin(0.7)]), 4)
    assert_allclose(omega[:, 0] / size, jb.bounds(cell, jb.PWE(4)).speed(0.7).upper, 1e-8)


def test_branches_of_a_laminate_follow_rytov():
    mu, rho, k = np.array([1.0, 1.5]), np.array([1.0, 3.0]), 2.0
    cell = jb.Pixels(mu[:, None], rho[:, None], jb.Lattice.rectangular(1, 0.1))

    def mismatch(omega):
        a, b = omega / 2 * np.sqrt(rho / mu)
        ratio = np.sqrt(mu[0] * rho[0] / (mu[1] * rho[1]))
        return np.cos(a) * np.cos(b) - (ratio + 1 / ratio) / 2 * np.sin(a) * np.sin(b) - np.cos(k)

    exact = np.array([brentq(mismatch, *ends) for ends in ((0.1, 2.6), (2.6, 5))])
    found, at_rest = jb.dispersion(cell, [[k, 0], [0, 0]], 8, bands=2)
    assert np.all(found > exact) and np.all(found < 1.003 * exact)
    assert at_rest[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("order", [8, 16])
def test_a_hole_has_no_branches_of_its_own(order):
    """The frequencies are from finite elements on the solid alone."""
    cell = jb.Cell(jb.Material(1, 1), [jb.Circle(0.48, jb.materials.VOID)])
    at_rest, slow = jb.dispersion(cell, [[0, 0], [1e-5, 0]], order)
    true = np.array([0, 5.9495, 6.4655, 6.4655])
    assert np.all(at_rest >= true) and np.all(at_rest < 1.00002 * true + 1e-9)
    assert_allclose(slow[0] / 1e-5, jb.bounds(cell, jb.PWE(order)).speed().upper, 1e-5)


def test_every_branch_of_a_thin_strip_is_above_the_truth():
    width, along = 0.05, 1 + 2 * np.pi * np.arange(-60, 61)
    strip = jb.Rectangle((width, 1), jb.Material(1, 1, poisson=0))
    cell = jb.Cell(jb.materials.VOID, [strip])
    found = jb.dispersion(cell, [0, 1.0], 5, 121)
    true = np.sort(np.hypot(along, np.pi / width * np.arange(9)[:, None]).ravel())[:121]
    assert np.all(found >= true) and np.isinf(found[-1])
    # In its plane it is a beam and a bar.
    beam = np.sort(along**2)[:3] * width * (2 / 12) ** 0.5
    found = jb.dispersion(cell, [0, 1.0], 5, physics="plane stress")
    assert_allclose(found, np.sort([*beam, 2**0.5]), 0.05)

"""The one measure of a gap, against a search over directions and SciPy's eigenvalues."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh

import jaxbounds as jb
from jaxbounds.physics.gap import widest_gap


def bare(lower, upper, status=0):
    return jb.Bounds(jb.Interval(np.array(lower), np.array(upper)), 1.0, np.array(status), None)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_no_direction_is_wider(size):
    rng = np.random.default_rng(size)
    roots, extra = rng.normal(size=(2, 20, size, 2 * size))
    lower = roots @ roots.mT
    upper = lower + 10.0 ** rng.integers(-9, 0, (20, 1, 1)) * extra @ extra.mT
    gaps, loads = widest_gap(bare(lower, upper), 1.0), rng.normal(size=(1000, size))
    width, middle = (((loads @ x) * loads).sum(-1) for x in (upper - lower, (upper + lower) / 2))
    sampled = (width / middle).max(1)
    assert np.all(sampled <= gaps * (1 + 1e-9))
    pencils = zip(upper - lower, (upper + lower) / 2, strict=True)
    assert_allclose(gaps, [eigvalsh(*pencil)[-1] for pencil in pencils], 1e-9)
    assert widest_gap(bare(lower[3], upper[3]), 1.0) == gaps[3]
    quick, wide = widest_gap(bare(lower, upper), 1.0, 1e-5), gaps > 1e-5
    assert np.array_equal(quick[wide], gaps[wide])
    assert np.all((gaps * (1 - 1e-6) <= quick) & (quick <= 1e-5) | wide)


def test_blocked_rigid_and_invalid_cases_in_one_batch():
    lower = [np.diag([1.0, 0]), np.eye(2), np.diag([1.0, -1]), np.full((2, 2), np.nan)]
    upper = [np.diag([1.0, 1e-9]), np.diag([np.inf, 1]), np.eye(2), np.full((2, 2), np.nan)]
    gaps = widest_gap(bare(lower, upper, [0, 0, 0, 2]), [10.0, 1, 1, 1], 1e-3)
    assert_allclose(gaps, [1e-7, 2, 1.99, np.inf], 1e-6)


def test_a_rigid_rod_leaves_out_the_stiffness_along_it():
    lower, upper = np.diag([1, 1, 1e8, 1, 1, 1]), np.diag([1, 1.002, np.inf, 1, 1, 1])
    assert widest_gap(bare(lower, upper), 1.0) == pytest.approx(0.002 / 1.001)

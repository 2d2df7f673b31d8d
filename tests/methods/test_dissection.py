"""The direct solver of `Factorized`, and the memory that it takes."""

import cProfile
import pstats
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxbounds as jb
from jaxbounds.methods.factorized import dissection


def periodic_grid(shape, rng):
    """Random springs between each pixel's corners, some pores, and two loads."""
    own = np.arange(np.prod(shape)).reshape(shape)
    corners = np.stack([np.roll(own, (-i, -j), (0, 1)).ravel() for i, j in np.ndindex(2, 2)], 1)
    rims = np.zeros((own.size, 3, own.size + 2))
    for k in range(3):
        rims[own.ravel(), k, corners[:, k + 1]] += 1
        rims[own.ravel(), k, corners[:, 0]] -= 1
    rims[:, :, -2:] = [[0, 1], [1, 0], [1, 1]]
    roots = rng.normal(size=(3, 3, 5))
    phase = rng.choice([-1, 0, 1, 2], shape, p=[0.55, 0.15, 0.15, 0.15])
    return rims, roots @ roots.mT, phase


@pytest.mark.parametrize("allowance", [0, 2e3, np.inf])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (13, 10), (16, 17)])
def test_the_least_energy_is_that_of_a_dense_solve(shape, allowance, monkeypatch):
    """Also with bodies that float, and if factors are dropped and computed again."""
    monkeypatch.setattr(dissection, "_LEAF", 9)
    monkeypatch.setattr(dissection, "_BLOCK", 20)
    rims, matrices, phase = periodic_grid(shape, np.random.default_rng(sum(shape)))
    flat = rims.reshape(-1, rims.shape[-1])
    each = matrices[phase.ravel()] * (phase.ravel() >= 0)[:, None, None]
    whole = flat.T @ (each @ rims).reshape(flat.shape)
    best = np.linalg.lstsq(whole[:-2, :-2], whole[:-2, -2:], 1e-11)[0]
    field = dissection.NestedDissection(sparse.csr_array(flat), matrices, phase, 2).solve(allowance)
    assert_allclose(field.T @ whole @ field, whole[-2:, -2:] - whole[-2:, :-2] @ best, 1e-9, 1e-9)


@pytest.mark.parametrize("pivot", [0, -1e-15])
def test_a_lost_pivot_does_not_stop_the_elimination(pivot):
    matrix = np.array([[1.0, 1, 2], [1, 1 + pivot, 2], [2, 2, 7]])
    assert_allclose(dissection._schur(matrix, 2)[1], [[3]])


def test_superlu_and_its_limit_of_71_million_entries_are_not_used():
    pores = np.random.default_rng(0).random((24, 24)) < 0.1
    cell = jb.Pixels(1.0 * ~pores, poisson=0.3)
    with cProfile.Profile() as profile:
        result = jb.bounds(cell, jb.Factorized(0), physics="plane strain")
    called = pstats.Stats(profile).get_stats_profile().func_profiles
    assert result.bulk().gap < 0.01 and "_schur" in called and "splu" not in called


PROGRAM = """
import re, warnings
import jax, numpy as np, jaxbounds as jb

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
cell = jb.Pixels(1.0 * (np.random.default_rng(0).random((192, 192)) > 0.2), poisson=0.3)
result = jb.enclose(cell, max_seconds=500, max_memory=1.1e9, physics="plane strain")
print(result.bulk().gap, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
def test_a_porous_picture_keeps_within_max_memory():
    gap, kilobytes = map(float, subprocess.check_output([sys.executable, "-c", PROGRAM]).split())
    assert gap < 0.01 and 1024 * kilobytes < 1.1e9

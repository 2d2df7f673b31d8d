"""What release 0.2.0 wrote opens whole, and what it left half done resumes."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import jaxbounds as jb
from tests.compat import make_0_2_0 as make
from tests.reference import snapshot
from tests.tiers import thorough


@pytest.fixture
def old(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBOUNDS_CACHE", "")
    shutil.unpack_archive(Path(__file__).with_name("0.2.0.zip"), tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["disk", *map(thorough, ("picture", "mesh", "ellipse"))])
def test_stores(old, name):
    whole, half = old / f"{name}.zarr", old / f"half-{name}.zarr"
    stored, before = xr.load_dataset(whole, engine="zarr"), snapshot(whole)
    for store in (whole, half):
        if name in make.JOBS:
            make.sweep_file(old, name, store)
        else:
            arguments, physics = make.sweeps()[name]
            jb.sweep(*arguments, store, physics=physics)
    resumed = xr.load_dataset(half, engine="zarr")
    assert snapshot(whole) == before and not stored.status.any()
    xr.testing.assert_allclose(resumed, stored, rtol=1e-9)
    xr.testing.assert_equal(resumed.isel(x=slice(2)), stored.isel(x=slice(2)))
    assert (resumed.method, resumed.jaxbounds_version) == (stored.method, "0.2.0")
    assert resumed.resumed_by == f"jaxbounds {jb.__version__} with JAX {jax.__version__}"


@pytest.mark.thorough
def test_checkpoints(old):
    stored, steps = dict(np.load(old / "design.npz")), []
    resumed = make.design(old / "half-design.npz", report=lambda step, _: steps.append(step))
    assert steps[0] == 22 and np.array_equal(resumed.history[:21], stored["history"][0, :21])
    assert np.allclose(resumed.history, stored["history"][0], 1e-3)
    whole = make.design(old / "design.npz", report=pytest.fail)
    assert np.array_equal(whole.labels, stored["designs"][0])


@pytest.mark.parametrize("name", ["shapes.toml", "crystal.json", "tensor.toml"])
def test_cell_files(old, name):
    (cell, method, physics), job = make.cells()[name], jb.load_job(old / name)
    assert (repr(job.method), job.physics) == (repr(method), physics)
    loaded, made = (jb.bounds(x, jb.PWE(0), physics=physics) for x in (job.cell(), cell))
    assert jax.tree.structure(job.cell()) == jax.tree.structure(cell)
    assert all(map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(made)))

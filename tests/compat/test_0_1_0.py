"""What release 0.1.0 wrote opens whole, and what it left half done resumes."""

import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import jaxbounds as jb
from jaxbounds.sweeps.model import Model
from tests.compat import make_0_1_0 as make
from tests.reference import snapshot


@pytest.fixture
def old(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("0.1.0.zip"), tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", make.sweeps())
def test_stores(old, name):
    arguments, whole, half = make.sweeps()[name], old / f"{name}.zarr", old / f"half-{name}.zarr"
    stored, before = xr.load_dataset(whole, engine="zarr"), snapshot(whole)
    with warnings.catch_warnings(record=True, action="always") as caught:
        xr.testing.assert_equal(jb.sweep(*arguments, whole), stored)
        resumed = jb.sweep(*arguments, half).load()
        again = jb.sweep(*arguments, half)
    assert snapshot(whole) == before
    xr.testing.assert_allclose(resumed, stored, rtol=1e-10)
    first = {stored.status.dims[0]: slice(2)}
    xr.testing.assert_equal(resumed.isel(first), stored.isel(first))
    assert (again.format_version, again.jaxbounds_version) == (2, "0.1.0")
    assert again.resumed_by == f"jaxbounds {jb.__version__} with JAX {jax.__version__}"
    said = [w for w in caught if "have since been corrected: bounds from MM" in str(w.message)]
    assert len(said) == (3 if name == "points" else 0)


def test_an_old_store_of_the_transposed_picture_is_refused(old):
    before = snapshot(store := old / "half-picture.zarr")
    with pytest.raises(ValueError, match="materials or geometry"):
        jb.sweep(*make.sweeps(make.ELLIPSE.T)["picture"], store)
    assert snapshot(store) == before


def test_checkpoints_and_a_loss_that_differs_only_after_the_first_design(old):
    stored, steps = dict(np.load(old / "design.npz")), []
    whole = make.design(old / "design.npz", report=pytest.fail)
    assert np.array_equal(whole.labels, stored["designs"][0])
    assert np.array_equal(whole.history, stored["history"][0])
    resumed = make.design(old / "half-design.npz", report=lambda step, _: steps.append(step))
    assert steps[0] == 22 and np.array_equal(resumed.history[:21], whole.history[:21])
    assert resumed.loss == pytest.approx(whole.loss, 1e-3)
    assert np.load(old / "half-design.npz")["format_version"] == 2
    assert make.design(old / "half-design.npz", report=pytest.fail).loss == resumed.loss

    def penalised(b):
        return make.soft(b) + jax.nn.relu(b.modulus().lower + whole.history[:3].mean())

    for name in ("design.npz", "half-design.npz"):
        before = (old / name).read_bytes()
        with pytest.raises(ValueError, match="different loss"):
            make.design(old / name, penalised)
        assert (old / name).read_bytes() == before


@pytest.mark.filterwarnings("ignore::jaxbounds.InputWarning")
def test_cell_files(old):
    cells = {
        "shapes.toml": jb.Cell(jb.Material(1.5, 2), make.SHAPES),
        "pixels.json": jb.Pixels(make.ELLIPSE, 2.0, jb.Lattice.hexagonal()),
    }
    for name, cell in cells.items():
        loaded = jb.load_cell(old / name)
        # That release knew no second constant of a solid, so its files hold none.
        leaves = Model(jb.load_cell).leaves
        assert jax.tree.structure(loaded) == jax.tree.structure(cell)
        assert all(map(np.array_equal, leaves(loaded), leaves(cell)))
    assert jb.load_job(old / "shapes.toml").method == jb.MM(3)
    jobs = {path.stem: jb.load_job(path) for path in (old / "files").iterdir()}
    assert len(jobs) == 5 and jobs["rods"].cell().shapes[0].radius == 2e-3
    assert [len(values) for values in jobs["sweep"].grid().values()] in ([101, 3], [3, 101])

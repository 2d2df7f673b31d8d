"""With no method named, each point of a sweep meets rtol, or a warning counts it."""

import numpy as np
import pytest
import xarray as xr

import jaxbounds as jb
from jaxbounds.cli import main
from tests.reference import multipole
from tests.tiers import thorough

DISK = """
version = 1
parameters.f = 0.5
materials.soft = {{ mu = 1.0, rho = 1.0 }}
materials.hard = {{ mu = 80.0, rho = 1.0 }}
nested = {{ shape = "circles", fraction = "$f", materials = ["soft", "hard"] }}
sweep.grid.f = {}
"""


@pytest.fixture
def swept(tmp_path, monkeypatch, capsys):
    """The paths of a cell file and a store, and a function that sweeps the one into the other."""
    monkeypatch.setenv("JAXBOUNDS_CACHE", "")
    path, store = tmp_path / "a.toml", tmp_path / "a.zarr"

    def run():
        with pytest.raises(SystemExit) as ended:
            main(["sweep", str(path), "--out", str(store)])
        assert ended.value.code == 0
        return xr.open_zarr(store, chunks=None), capsys.readouterr().err

    return path, store, run


# Many wide points get a higher level, and a few get a mesh each.
@pytest.mark.parametrize("crowd", [0, thorough(64)])
def test_a_disk_that_nears_contact(crowd, swept):
    path, _, run = swept
    path.write_text(DISK.format([0.5, 0.78, 0.785, 0.9, *np.linspace(0.76, 0.77, crowd).tolist()]))
    found, said = run()
    lower, upper = found.modulus_lower.values, found.modulus_upper.values
    assert list(np.flatnonzero(found.status)) == [3] and "warning" not in said
    assert np.nanmax(1 - lower / upper) <= 1e-6
    assert lower[1] <= multipole(0.78, [1, 80], terms=200) <= upper[1]


def test_a_store_that_was_begun_at_one_level_resumes_and_counts_its_wide_points(swept):
    path, store, run = swept
    path.write_text(DISK.format([0.5, 0.78, 0.785]))
    job = jb.load_job(path)
    jb.sweep(job.cell, job.grid(), jb.Fitted(4), store=store)
    found, said = run()
    assert found.attrs["method"] == "Fitted(4)" and "wider than rtol at 2 of the points" in said

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds.sweeps.kernel import Kernel
from tests.reference import materials, snapshot

GRID = {"f": np.linspace(-0.1, 1, 12), "mu": np.array([0.1, 1, 3, 10, 80])}
METHOD = jb.PWE(1)


def squares(f, mu):
    return jb.nested_squares(f, materials([1, mu]))


def run(store=None, make=squares, grid=GRID, method=METHOD, **options):
    return jb.sweep(make, grid, method, ["f"], store, **{"chunk_size": 10, **options})


@pytest.fixture(scope="module")
def expected():
    return run()


def test_a_grid_equals_single_calls_and_counts_its_invalid_points(expected):
    def speed(f):
        return jb.bounds(squares(f, 80), METHOD).speed().upper

    point = expected.isel(f=5).sel(mu=80)
    assert_allclose(
        [point.speed_upper, point.d_speed_upper_d_f],
        jax.jit(jax.value_and_grad(speed))(GRID["f"][5]),
        1e-11,
    )
    assert (
        np.isnan(expected.speed_lower[0]).all() and np.isnan(expected.d_modulus_lower_d_f[0]).all()
    )
    assert expected.attrs["summary"] == "60 points: 55 ok, 5 invalid geometry"
    assert expected.attrs["method"] == "PWE(1)"


def test_points_orders_and_methods(tmp_path):
    points = [{"f": 0.25, "mu": 80 / 1.48, "N": n} for n in (0, 1)]
    found = jb.sweep(squares, points, [jb.PWE, jb.MM(0)], store=tmp_path / "run.zarr")
    assert_allclose(
        1.48 * found.modulus_upper, [[21.11, 6.268681376808], [2.856238749408, 2.7698571356]], 1e-9
    )
    assert found.modulus_upper.dims == ("method", "point") and found.N.values.tolist() == [0, 1]
    jb.sweeps.export(found, tmp_path / "run.nc")
    exported = xr.load_dataset(tmp_path / "run.nc")
    assert exported.method.values.tolist() == ["PWE(1)", "MM(1)"]
    assert np.array_equal(exported.speed_upper, found.speed_upper)


def test_exports_keep_every_digit(expected, tmp_path):
    jb.sweeps.export(expected.rename(mu="=mu"), tmp_path / "run.csv")
    table = pd.read_csv(
        tmp_path / "run.csv", converters={"speed_upper": lambda x: float(x or "nan")}
    )
    assert list(table.columns[:2]) == ["f", "'=mu"]
    assert np.array_equal(table.speed_upper, expected.speed_upper.values.ravel(), equal_nan=True)
    jb.sweeps.export(expected, tmp_path / "run.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "run.nc"), expected)


def test_a_failed_write_leaves_a_store_that_resumes_and_refuses_other_sweeps(
    expected, tmp_path, monkeypatch
):
    store, write, calls = tmp_path / "run.zarr", zarr.Array.__setitem__, []

    def failing(array, region, value):
        if array.name == "/status" and region[0].start == 4:
            raise OSError("no space left")
        write(array, region, value)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
        patch.setattr(zarr.Array, "__setitem__", failing)
        run(store)
    partial = xr.open_zarr(store).load()
    assert (partial.status[4:] == jb.Status.PENDING).all() and partial.speed_upper[
        4:
    ].isnull().all()

    before = snapshot(store)
    for other, reason in [
        (
            {"make": lambda f, mu: jb.nested_squares(f, materials([1 + 1e-9, mu]))},
            "materials or geometry",
        ),
        ({"make": lambda f, mu: jb.nested_circles(f, materials([1, mu]))}, "materials or geometry"),
        ({"grid": {**GRID, "mu": GRID["mu"] * 2}}, "parameters"),
        ({"method": jb.PWE(2)}, "methods"),
    ]:
        with pytest.raises(ValueError, match=reason):
            run(store, **other)
    assert snapshot(store) == before

    solve = Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda *args: calls.append(1) or solve(*args))
    xr.testing.assert_equal(run(store, chunk_size=None), expected)
    assert len(calls) == 4


def test_a_folder_that_is_no_store_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a jaxbounds store"):
        run(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"f": [], "mu": [1]}}, "one or more"),
        ({"grid": {"mu": [1]}}, "gradient names 'f'"),
        ({"grid": {**GRID, "N": [1]}, "method": jb.Fitted()}, "PWE or MM"),
        ({"make": lambda f, mu: squares(np.sqrt(f), mu)}, "jax.numpy"),
    ],
)
def test_bad_sweeps(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)


JOB = """
parameters = { f = 0.5 }
nested = { shape = "squares", fraction = "$f", materials = ["epoxy", "steel"] }
method = { name = "pwe", order = 1 }
sweep.grid.f = { start = 0, stop = 1, count = 2400 }
"""


@pytest.mark.thorough
def test_killed_interrupted_and_doubled_runs_on_four_devices(tmp_path):
    (job := tmp_path / "job.toml").write_text(JOB)
    store, environment = tmp_path / "run.zarr", {**os.environ, "JAX_NUM_CPU_DEVICES": "4"}
    command = [
        sys.executable,
        "-m",
        "jaxbounds",
        "sweep",
        job,
        "--out",
        store,
        "--chunk-size",
        "24",
    ]

    def done():
        return {
            path: path.stat().st_mtime_ns
            for path in Path(store, "status/c").glob("*")
            if path.name.isdigit()
        }

    for ending, more in ((signal.SIGKILL, 7), (signal.SIGINT, 3)):
        wanted = len(done()) + more
        with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE) as process:
            while len(done()) < wanted and process.poll() is None:
                time.sleep(0.003)
            process.send_signal(ending)
            assert b"Traceback" not in process.stderr.read()
        assert process.returncode == (130 if ending == signal.SIGINT else -ending)
    kept = done()
    assert 10 <= len(kept) < 100
    both = [subprocess.Popen(command, env=environment) for _ in range(2)]
    assert [process.wait() for process in both] == [0, 0]
    assert kept.items() <= done().items()

    loaded = jb.load_job(job)
    unbroken = jb.sweep(loaded.cell, loaded.grid(), loaded.method, chunk_size=24)
    xr.testing.assert_equal(xr.open_zarr(store).load(), unbroken)


@pytest.mark.thorough
def test_a_dask_cluster_that_loses_a_worker(expected, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    from jaxbounds.sweeps.tally import Tally

    def make(f, mu):  # A local function travels by value, as one from a user's script does.
        return jb.nested_squares(f, [jb.Material(1), jb.Material(mu)])

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        victims, count = [next(iter(client.run(os.getpid).values()))], Tally.add

        def after_a_chunk(tally, region, results):
            if victims and not (results["status"] == jb.Status.PENDING).any():
                os.kill(victims.pop(), signal.SIGKILL)
            return count(tally, region, results)

        monkeypatch.setattr(Tally, "add", after_a_chunk)
        found = run(tmp_path / "run.zarr", make, client=client)
    assert not victims
    xr.testing.assert_equal(found, expected)

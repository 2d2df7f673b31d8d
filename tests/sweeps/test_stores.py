"""A store holds one sweep's results, whole."""

import threading

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.sweeps import identity, store
from jaxbounds.sweeps.model import Model
from jaxbounds.sweeps.space import Space
from tests.reference import snapshot

X, Y = np.meshgrid(*2 * [(np.arange(64) + 0.5) / 64 - 0.5], indexing="ij")
ELLIPSE = (X / 0.45) ** 2 + (Y / 0.12) ** 2 < 1
GRID = {"f": np.linspace(0.1, 0.9, 14)}


def squares(f):
    return jb.nested_squares(f, [M(1), M(9)])


def run(path, make=squares, grid=GRID, **options):
    return jb.sweep(make, grid, jb.PWE(0), store=path, chunk_size=4, **options)


def differences(first, others, **grid):
    space = Space.of(grid)
    stored = identity.describe(Model(first), space)
    return [identity.difference(stored, Model(other), space) for other in others]


def test_a_transposed_picture_is_another_sweep(tmp_path):
    def of(picture):
        return lambda: jb.Pixels(1 + 79.0 * picture)

    run(tmp_path, of(ELLIPSE), grid := {"direction": [0, 1.0]})
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match="materials or geometry"):
        run(tmp_path, of(ELLIPSE.T), grid)
    assert snapshot(tmp_path) == before


def test_any_change_to_a_picture_shows_and_a_change_to_the_code_alone_does_not():
    def of(mask, matrix=1.0):
        return lambda mu: jb.Pixels(jnp.where(mask, mu, matrix))

    speck = np.ones((64, 64))
    speck[0, 5] += 1e-9
    changed = [of(ELLIPSE.T), of(np.roll(ELLIPSE, 1, 1)), of(ELLIPSE, speck)]
    rewritten = [lambda mu: jb.Pixels(1 + (mu - 1) * ELLIPSE), of(ELLIPSE.copy())]
    found = differences(of(ELLIPSE), changed + rewritten, mu=np.linspace(1, 9.1, 30))
    assert found == [identity.DIFFERENT] * 3 + [None] * 2
    constants = [lambda f: jb.nested_squares(f, [M(1), M(np.nextafter(9, 10))])]
    assert differences(squares, constants, **GRID) == [identity.DIFFERENT]


def test_changes_that_the_first_point_of_a_large_cell_does_not_show(monkeypatch):
    block = np.zeros((2048, 2048), bool)
    block[100:300, 100:300] = True

    def of(mask, above=1.0):
        return lambda mu: jb.Pixels(jnp.where(mask & (mu > above), mu, 1.0))

    assert all(differences(of(block), [of(np.roll(block, 500, 0))], mu=[1.0, 5.0]))
    # Where not every point can be compared, the code must be the same.
    monkeypatch.setattr(identity, "_NUMBERS", 1)
    found = differences(of(ELLIPSE), [of(ELLIPSE, 3.0), of(ELLIPSE.copy())], mu=[1.0, 2.0, 5.0])
    assert "too large to compare" in found[0] and found[1] is None


def cut(path):
    path.write_bytes(path.read_bytes()[:-5])


def flipped(path):
    data = bytearray(path.read_bytes())
    data[-8] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("harm", [cut, flipped, lambda p: p.unlink(), lambda p: p.write_bytes(b"")])
def test_damaged_chunks_are_solved_again(harm, tmp_path):
    whole = run(tmp_path).load()
    kept = (tmp_path / "density/c/2").stat().st_mtime_ns
    for name in ("speed_upper/c/0", "status/c/1", "modulus_lower/c/3"):
        harm(tmp_path / name)
    cut(tmp_path / "f/c/0")
    xr.testing.assert_identical(run(tmp_path), whole)
    assert (tmp_path / "density/c/2").stat().st_mtime_ns == kept


def test_a_store_records_each_version_that_adds_to_it(tmp_path, monkeypatch):
    made = run(tmp_path).jaxbounds_version
    monkeypatch.setattr(jb, "__version__", "9.0")
    assert "resumed_by" not in run(tmp_path).attrs
    (tmp_path / "status/c/1").unlink()
    found = run(tmp_path)
    assert found.jaxbounds_version == made and found.resumed_by.startswith("jaxbounds 9.0 with JAX")


def test_names_that_a_store_cannot_have(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for url in ("s3://bucket/run.zarr", "simplecache::gs://bucket/run.zarr"):
        with pytest.raises(ValueError, match="URL"):
            run(url)
    for grid in ({"r": [1], "R": [1]}, {"Status": [1]}, {"é": [1], "e\u0301": [1]}):
        with pytest.raises(ValueError, match="share one folder"):
            run("run.zarr", lambda **_: squares(0.5), grid)
    assert not list(tmp_path.glob("[!.]*"))


def test_a_waiting_run_names_the_lock(tmp_path, monkeypatch):
    said, lock = [], filelock.FileLock(tmp_path / ".run.zarr.lock", thread_local=False)
    monkeypatch.setattr(store, "say", lambda text: said.append(text) or lock.release())
    holder = threading.Thread(target=lock.acquire)
    holder.start(), holder.join()
    run(tmp_path / "run.zarr")
    assert str(tmp_path / ".run.zarr.lock") in said[0]


def test_the_same_call_compiles_once_and_sees_what_has_changed(tmp_path, monkeypatch):
    stiff, compiled = [M(9)], []

    def make(f):
        return jb.nested_squares(f, [M(1), stiff[0]])

    first, compile_ = run(tmp_path / "a", make), jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda s: compiled.append(1) or compile_(s))
    xr.testing.assert_equal(run(tmp_path / "b", lambda f: make(f)), first)
    assert not compiled
    stiff[0] = M(5)
    assert np.allclose(run(None, make).modulus_upper, 1 + 4 * GRID["f"]) and compiled


FILE = """
matrix = "epoxy"
parameters = {{ {name} = 0.1 }}
shapes = [{{ kind = "circle", radius = "${name}", material = "steel" }}]
sweep.grid.{name} = {values}
"""


@pytest.mark.parametrize("name", ["direction", "N"])
def test_a_files_parameter_reaches_its_cell_whatever_its_name(name, tmp_path):
    (path := tmp_path / "job.toml").write_text(FILE.format(name=name, values=[0.1, 0.4]))
    job = jb.load_job(path)
    found = jb.sweep(job.cell, job.grid(), jb.PWE(0)).density
    assert np.allclose(found, 1142 + (7780 - 1142) * np.pi * np.array([0.1, 0.4]) ** 2)
    path.write_text(FILE.format(name="N", values=[0.1]) + "sweep.orders = [1, 2]")
    with pytest.raises(ValueError, match="Rename"):
        jb.load_job(path).grid()


@pytest.mark.parametrize("values", ['["0.1 mm"]', '{ start = 0, stop = "0.4 mm", count = 3 }'])
def test_a_length_with_a_unit_needs_a_sized_lattice(values, tmp_path):
    (path := tmp_path / "job.toml").write_text(FILE.format(name="r", values=values))
    with pytest.raises(ValueError, match=r"sweep\.grid\.r.*in a \[lattice\] table"):
        jb.load_job(path).grid()


@pytest.mark.thorough
def test_a_store_resumes_on_a_mesh_of_another_order_for_the_same_rtol(tmp_path):
    def cell(mu):
        return jb.Cell(jb.Material(1), [jb.Polygon.regular(3, 0.3, jb.Material(mu))])

    def run(order, rtol):
        return jb.sweep(
            cell, {"mu": [2.0]}, jb.Meshed(cell(2), order, rtol=rtol), (), tmp_path / "a"
        )

    assert run(3, 1e-2).load().identical(run(4, 1e-2))
    with pytest.raises(ValueError, match="methods differ"):
        run(3, 1e-3)

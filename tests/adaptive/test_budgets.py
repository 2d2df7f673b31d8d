"""Budgets follow the devices' memory, and a step that runs out of it costs only that step."""

import math
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds import memory
from jaxbounds.sweeps import sizing
from jaxbounds.volumes.result import VolumeBounds

PIXELS = jb.Pixels(1 + 9.0 * (np.random.default_rng(0).random((64, 64)) < 0.3))
VOXELS = jb.Voxels(1 + np.random.default_rng(0).random((24, 24, 24)))
TRIANGLE = jb.Cell(jb.Material(1), [jb.Polygon([[0, 0], [0.5, 0], [0.1, 0.4]], jb.Material(50))])
EXHAUSTED = [
    MemoryError("Unable to allocate 62 GiB"),
    jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 byte"),
    ValueError("RESOURCE_EXHAUSTED: Failed to allocate request for 1GiB on device ordinal 0"),
]


def machine(monkeypatch, host, gpu):
    """A host and one GPU, with these bytes."""
    device = SimpleNamespace(
        platform="gpu", process_index=0, memory_stats=lambda: {"bytes_limit": gpu}
    )
    monkeypatch.setattr(memory, "_physical", lambda: host)
    monkeypatch.setattr(memory, "_devices_of", lambda array: [device])


def solver_up_to(highest, error=None):
    """Stands for `bounds`, with a gap that falls with the level; past `highest` it raises."""

    def solver(cell, method, **_):
        level = getattr(method, "level", None)
        if level is None or level > highest:
            raise error
        size = 3 if isinstance(cell, jb.Voxels) else 2
        tensor = jb.Interval(np.eye(size), (1 + 0.1 / 8**level) * np.eye(size))
        if size == 2:
            return jb.Bounds(tensor, 1.0, 0, method)
        return VolumeBounds(tensor, 1.0, 0, method, None, 1.0, 1.0, None)

    return solver


@pytest.mark.parametrize("cell", [PIXELS, VOXELS], ids=["2D", "3D"])
def test_kernels_are_budgeted_by_the_device_and_not_the_host(cell, monkeypatch):
    def level(host, gpu, **budget):
        machine(monkeypatch, host, gpu)
        with pytest.warns(jb.GapWarning):
            result = jb.enclose(cell, 1e-14, math.inf, solver=solver_up_to(9), **budget)
        return result.method.level

    roomy = level(1e12, 1e12)
    assert level(1e12, 2e7) < roomy
    assert level(2e7, 1e12) == level(2e7, 1e12, max_memory=5e11) == roomy
    assert level(1e12, 2e7, max_memory=5e11) < roomy


def test_work_on_the_host_heeds_the_host_beside_a_large_gpu(monkeypatch):
    machine(monkeypatch, 1e6, 1e12)
    with pytest.warns(jb.GapWarning, match=r"max_memory = 1e\+06"):
        jb.enclose(jb.Cell(jb.Material(1), [jb.Circle(0.55, jb.Material(80))]), 1e-9, 500, 1e11)
    porous = jb.Pixels.of(np.eye(12, dtype=int), [jb.Material(1, poisson=0.3), jb.Material(0, 0)])
    with pytest.raises(ValueError, match=r"Factorized\(0\) is too large"):
        jb.bounds(porous, jb.Fitted(), physics="plane strain")


@pytest.mark.parametrize("cell", [PIXELS, VOXELS], ids=["2D", "3D"])
def test_bounds_refuses_what_the_device_cannot_hold(cell, monkeypatch):
    machine(monkeypatch, 1e12, 1e5)
    with pytest.raises(ValueError, match=r"too large.* may take 0\.0001 GB"):
        jb.bounds(cell, jb.Fitted(2))


@pytest.mark.parametrize("error", EXHAUSTED, ids=lambda error: type(error).__name__)
@pytest.mark.parametrize("cell", [PIXELS, VOXELS], ids=["2D", "3D"])
def test_a_level_that_runs_out_of_memory_returns_the_one_before(cell, error):
    with pytest.warns(jb.GapWarning, match=r"Fitted\(2.* ran out of memory"):
        result = jb.enclose(cell, 1e-5, math.inf, solver=solver_up_to(1, error))
    assert result.method.level == 1


def test_a_mesh_that_runs_out_of_memory_returns_the_one_before():
    done = []

    def solver(cell, method):
        if done:
            raise MemoryError
        done.append(jb.bounds(cell, method))
        return done[0]

    with pytest.warns(jb.GapWarning, match="Meshed.* ran out of memory"):
        assert jb.enclose(TRIANGLE, 1e-12, math.inf, solver=solver) is done[0]


@pytest.mark.parametrize("cell", [PIXELS, VOXELS], ids=["2D", "3D"])
def test_other_errors_are_not_taken_for_a_want_of_memory(cell):
    with pytest.raises(RuntimeError, match="a fault"):
        jb.enclose(cell, 1e-5, math.inf, solver=solver_up_to(0, RuntimeError("a fault")))
    with pytest.raises(MemoryError):
        jb.enclose(cell, 1e-5, math.inf, solver=solver_up_to(-1, MemoryError()))


def test_batches_grow_with_the_memory_of_a_gpu(monkeypatch):
    machine(monkeypatch, 1e9, 8e10)
    assert sizing.Hardware.local().memory == memory.batch_memory() == 1e10

"""Chunks and batches suit the devices that run them, and workers are what the client is."""

import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxbounds as jb
from jaxbounds.sweeps import cluster, sizing
from jaxbounds.sweeps.model import Model
from jaxbounds.sweeps.space import Space, chunk_shape

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


def squares(f):
    return jb.nested_squares(f, [jb.Material(1), jb.Material(9)])


@pytest.mark.parametrize("devices", [1, 6, 12, 64])
def test_padding_wastes_under_a_tenth(devices):
    rng = np.random.default_rng(devices)
    for _ in range(60):
        shape = (int(rng.integers(200, 900)), *rng.integers(3, 40, 2).tolist())
        chunks = chunk_shape(shape, int(10 ** rng.uniform(1, 6)))
        limit = int(10 ** rng.uniform(0, 4))
        loads = sizing.grouping(shape, chunks, devices, limit)[1]
        batch = sizing.batch_for(loads, devices, limit)
        solved = sum(math.ceil(n / (batch * devices)) * batch * devices * k for n, k in loads)
        assert batch <= limit and math.prod(shape) <= solved < 1.1 * math.prod(shape)


def test_chunks_grow_with_the_devices_and_with_the_memory():
    def sizes(devices, memory=None, workers=1):
        space, hardware = Space.of({"f": np.zeros(10**7)}), sizing.Hardware(devices, True, workers)
        return sizing.sizes(Model(squares), space, [jb.PWE(16)], 0, memory, hardware)

    assert sizes(64)[0] == 64 * sizes(1)[0]
    chunk, (batch,) = sizes(6, 1e12)
    assert batch > 1000 * sizes(6)[1][0] and chunk >= 6 * batch
    assert sizes(64, 1e13, workers=10)[0] == 10**6


PROGRAM = """
import json, jax, numpy as np, jaxbounds as jb
from jaxbounds.sweeps.space import Space

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 64)
sizes, at, f = [], Space.at, np.linspace(0, 1, 1600)
Space.at = lambda space, flat: (flat.any() and sizes.append(len(flat))) or at(space, flat)
make = lambda f: jb.nested_squares(f, [jb.Material(1), jb.Material(9)])
solved = []
for chunk in (800, 100):
    found = jb.sweep(make, {"f": f}, jb.PWE(0), chunk_size=chunk)
    assert np.allclose(found.modulus_upper, 1 + 8 * f)
    solved.append(sum(size for size in sizes if size % 64 == 0))
    sizes.clear()
print(json.dumps(solved))
"""


@pytest.mark.thorough
def test_sixty_four_devices_solve_few_points_twice():
    solved = json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM]))
    assert all(1600 <= count < 1760 for count in solved)


def test_workers_of_another_version_with_more_devices_or_that_die(tmp_path, monkeypatch):
    parent, f = os.getpid(), {"f": np.linspace(0, 1, 40)}

    def deadly(f):
        if os.getpid() != parent:
            os._exit(1)
        return jb.nested_squares(f, [jb.Material(1), jb.Material(9)])

    def pretend(version, digest):
        import jaxbounds

        jaxbounds.__version__, jaxbounds.sources.DIGEST = version, digest

    options = {"n_workers": 1, "threads_per_worker": 1, "env": {"JAX_NUM_CPU_DEVICES": "6"}}
    options["scheduler_kwargs"] = {"allowed_failures": 0}
    with LocalCluster(**options, **LOOPBACK) as local, Client(local) as client:
        assert cluster.survey(client) == (6, True, 1, 2.5e8)
        for other, message in ((("0.1.0", ""), "0.1.0"), ((jb.__version__, ""), "other sources")):
            client.run(pretend, *other)
            with pytest.raises(ValueError, match=f"worker .* has jaxbounds.* {message}"):
                jb.sweep(deadly, f, jb.PWE(0), store=tmp_path / "run.zarr", client=client)
        # A worker that joins later is met by the same check in each job.
        with pytest.raises(ValueError, match="other sources"):
            next(cluster.scatter(client, [], [(0, 0, Space.of(f))]))
        assert not (tmp_path / "run.zarr").exists()
        client.run(pretend, jb.__version__, jb.sources.DIGEST)
        with pytest.raises(ChildProcessError, match=r"worker died .* f from 0 to 1"):
            jb.sweep(deadly, f, jb.PWE(0), client=client)

        local.scale(0)
        monkeypatch.setattr(cluster, "_PATIENCE", 0)
        while client.nthreads() or local.requested:
            local.scale(0)
        with pytest.raises(ChildProcessError, match="worker died"):
            next(cluster.scatter(client, [], [(0, 0, Space.of(f))]))

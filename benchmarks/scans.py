"""The jobs on TauFactor's electrode, each for a process of its own."""

import os
import time

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxbounds as jb
from jaxbounds.methods.voxels import sides
from jaxbounds.physics.problems import pose

# The file docs/notebooks/electrode.tiff of the repository tldr-group/taufactor.
ELECTRODE = os.environ.get("JAXBOUNDS_ELECTRODE")
X1 = (1, 0, 0)
PORES = (1.0, 0.0, 0.0)


def _piece(start, stop, mirror=True, moduli=PORES):
    phases = dict(zip((0, 85, 170), moduli, strict=True))
    return jb.read_volume(ELECTRODE, phases, crop=(slice(start, stop),) * 3, mirror=mirror)


def scan(start, stop, rtol, mirror, direction, again=False, moduli=PORES):
    cell, times = _piece(start, stop, mirror, moduli), []
    for _ in range(1 + again):
        begun = time.perf_counter()
        result = jb.enclose(cell, rtol, direction=direction)
        times.append(time.perf_counter() - begun)
    modulus, problem = result.modulus(X1), pose(cell, direction=direction)
    return {
        "seconds": times,
        "ends": [modulus.lower, modulus.upper],
        "gap": problem.physics.gap(problem, result),
        "level": result.method.level,
    }


def two_point_scan():
    from importlib.metadata import version

    import taufactor
    import tifffile

    pores = (tifffile.imread(ELECTRODE) == 0).astype(np.uint8)
    begun = time.perf_counter()
    solver = taufactor.Solver(pores, device="cpu")
    solver.solve(verbose=False)
    seconds = time.perf_counter() - begun
    return {"seconds": seconds, "value": np.ravel(solver.D_eff)[0], "version": version("taufactor")}


def spread_scan(size, devices):
    jax.config.update("jax_num_cpu_devices", devices)
    layers = NamedSharding(Mesh(np.array(jax.devices()), ("x1",)), PartitionSpec("x1"))
    cell = jb.Voxels(jax.device_put(_piece(0, size).mu, layers), mirror=True)
    task = jb.Fitted(0, 1e-6).discretize(pose(cell, direction=X1)).inputs()
    program = sides.in_one_kernel.lower(task).compile()
    lower, upper, *_ = program(task)
    memory = program.memory_analysis()
    return {
        "ends": [lower[0, 0] / size**3, upper[0, 0] / size**3],
        "each": memory.temp_size_in_bytes + memory.argument_size_in_bytes,
    }

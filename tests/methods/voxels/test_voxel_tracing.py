"""Volumes under `jit`, `vmap` and derivatives, on a GPU's compiler, and on several devices."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds import Fitted, Voxels
from tests.tiers import thorough

RNG = np.random.default_rng(0)
MU = (1 + 4 * RNG.random((3, 4, 2))) * RNG.choice([0, 1, 1, 1, 1], (3, 4, 2))
MU[1, 1, 0] = np.inf
PLAIN = (MU > 0) & (np.inf > MU)
CHANGE = RNG.normal(size=MU.shape) * PLAIN
SIZE, SLANT = np.array([1.0, 1.5, 0.8]), (1, 2, -1)


def ends(mu, size=SIZE, mirror=False, level=0, direction=None):
    found = jb.bounds(Voxels(mu, 2.0, size, mirror), Fitted(level), direction=direction)
    speed = found.speed(direction or SLANT)
    return jnp.stack([speed.lower, speed.upper])


@pytest.mark.parametrize(
    "options", [{}, thorough({"mirror": True, "level": 1, "direction": (0, 1, 0)})]
)
def test_a_batch_and_the_gradient_in_every_voxel(options):
    def both(mu):
        return (ends(mu, **options),) * 2

    step, bad = 1e-4, np.where(MU.max(where=PLAIN, initial=0) == MU, -1, MU)
    cases = np.stack([MU - step * CHANGE, MU, MU + step * CHANGE, bad, 0 * PLAIN])
    slope, value = jax.jit(jax.vmap(jax.jacrev(both, has_aux=True)))(cases)
    assert np.allclose((slope[1] * CHANGE).sum((1, 2, 3)), (value[2] - value[0]) / (2 * step), 1e-4)
    assert not slope[1][:, ~PLAIN].any() and (slope[1][:, PLAIN] >= 0).all()
    assert np.isnan(value[3]).all() and not value[4].any() and not slope[4].any()
    if options:
        assert np.allclose(value[1], ends(MU, **options), 1e-8)


@pytest.mark.thorough
def test_a_blocked_direction_is_not_iterated_past_rounding():
    def diagonals(mu, size):
        found = jb.bounds(Voxels(mu, size=size, mirror=True), Fitted(0)).tensor
        return jnp.diag(found.lower), jnp.diag(found.upper)

    mu = np.random.default_rng(0).choice([0.0, 4, 10, 10], (4096, 3, 2, 2))
    mu[0, :2], mu[:, 2] = [[[10, 0], [10, 10]], [[0, 10], [4, 0]]], 0
    lower, upper = jax.jit(jax.vmap(diagonals))(mu, np.tile([3.0, 2, 2], (len(mu), 1)))
    assert (lower <= upper).all() and not lower[:, 0].any() and upper[:, 0].max() < 1e-12


@pytest.mark.thorough
@pytest.mark.parametrize("mirror", [False, True])
def test_second_derivatives_in_the_moduli_and_the_sides(mirror):
    def along(x):
        mu = jnp.where(PLAIN, MU + x[0] * CHANGE, 0.0)
        return ends(mu, SIZE + x[1] * np.array([1, -1, 0.5]), mirror, int(mirror))

    def all_three(x):
        slope = jax.jacrev(lambda x: (along(x),) * 2, has_aux=True)
        return jax.jacfwd(lambda x: ((found := slope(x))[0], found), has_aux=True)(x)

    step = 1e-3
    places = step * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    second, (first, value) = jax.jit(jax.vmap(all_three))(places)
    assert np.allclose(first[0], (value[1:3] - value[3:]).T / (2 * step), 1e-4, 1e-6)
    assert np.allclose(
        second[0], np.moveaxis(first[1:3] - first[3:], 0, -1) / (2 * step), 1e-3, 1e-4
    )


@pytest.mark.thorough
def test_the_gradient_lowers_to_cuda():
    run = jax.jit(jax.vmap(jax.grad(lambda mu: ends(mu, mirror=True, level=1).sum())))
    assert (
        "callback"
        not in jax.export.export(run, platforms=["cuda"])(np.ones((2, 8, 7, 6))).mlir_module()
    )


PROGRAM = """
import json, jax, numpy as np, jaxbounds as jb
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxbounds.methods.voxels import sides
from jaxbounds.physics.problems import pose
from tests.methods.voxels.test_voxel_values import porous

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
mu, found = porous((128, 4, 4), part=0.95), []
mu[:, 0, 0] = 1
layers = NamedSharding(Mesh(np.array(jax.devices()), ("x",)), PartitionSpec("x"))
for array in (mu, jax.device_put(mu, layers)):
    cell, method = jb.Voxels(array, mirror=True), jb.Fitted(0, 1e-9)
    task = method.discretize(pose(cell, direction=(1, 0, 0))).inputs()
    memory = sides.in_one_kernel.lower(task).compile().memory_analysis()
    modulus = jb.bounds(cell, method, direction=(1, 0, 0)).modulus()
    found.append([float(modulus.lower), float(modulus.upper), memory.temp_size_in_bytes])
print(json.dumps(found))
"""


@pytest.mark.thorough
def test_four_devices_share_one_volume(pytestconfig):
    command = [sys.executable, "-c", PROGRAM]
    one, four = json.loads(subprocess.check_output(command, cwd=pytestconfig.rootpath))
    assert np.allclose(one[:2], four[:2], 1e-8, 0) and 0 < one[0] < one[1]
    # The coarsest level's matrices, of which each device has a copy, take up to 2 MB.
    assert four[2] - 2e6 < 0.3 * one[2]

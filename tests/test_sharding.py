"""Arrays on `jax.make_mesh`, whose axes are explicit, with and without `jax.set_mesh`.

The number of devices is fixed when JAX starts, so each check runs in a process of its own.
"""

import os
import subprocess
import sys
from contextlib import nullcontext

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds import Material as M
from tests.tiers import thorough

FRACTIONS = np.linspace(0.2, 0.35, 4)
MODULI = 1 + np.random.default_rng(0).random((8, 4, 4))


def sharded(array):
    return jax.device_put(array, NamedSharding(jax.make_mesh((2,), ("x",)), PartitionSpec("x")))


def with_and_without_a_mesh():
    for context in (nullcontext, lambda: jax.set_mesh(jax.make_mesh((2,), ("x",)))):
        with context():
            yield


def disk(f):
    return jb.nested_circles(f, [M(1), M(10)])


def batches():
    def speed(f):
        return jb.bounds(disk(f), jb.Fitted(1)).speed().upper

    run = jax.jit(jax.vmap(jax.value_and_grad(speed)))
    expected = run(FRACTIONS)
    for _ in with_and_without_a_mesh():
        found = run(sharded(FRACTIONS))
        assert found[0].sharding.spec == PartitionSpec("x")
        assert_allclose(found, expected, 1e-12)


def every_kind_of_cell():
    def solids(x):
        return M.elastic(1 + x, x), M.cubic(3, 1, 1 + x, angle=x)

    def shapes(x):
        lattice, solid = jb.Lattice((1, 0), (x, 1)), solids(x)[1]
        parts = [jb.Ellipse((x, 0.1), solid, angle=x), jb.Rectangle(0.1, solid, (0.5, x))]
        return jb.Cell(solids(x)[0], parts, lattice)

    cases = [
        (shapes, jb.PWE(1), "elastic"),
        (lambda x: jb.nested_squares(x, [M.fluid(1, x), M.fluid(x, 2)]), jb.MM(2), "scalar"),
        (lambda x: jb.Pixels.of(np.eye(3, dtype=int), solids(x)), jb.Fitted(0), "plane stress"),
        (lambda x: jb.Pixels(x * MODULI[0]), jb.Fitted(1), "scalar"),
        (disk, jb.Meshed(disk(0.3), 2), "scalar"),
        (lambda x: jb.Voxels(x + MODULI, size=(1, x, 1)), jb.Fitted(0), "scalar"),
    ]
    for make, method, physics in cases:

        def quantities(x, make=make, method=method, physics=physics):
            result = jb.bounds(make(x), method, physics=physics)
            each = [result.speed()] if result.tensor.lower.shape == (3, 3) else []
            return [interval.gap for interval in each or result.quantities(x).values()]

        for _ in with_and_without_a_mesh():
            found = jax.jit(jax.vmap(quantities)).trace(sharded(FRACTIONS)).out_info
            assert all(x.shape == (4,) and x.sharding.spec == PartitionSpec("x") for x in found)

    def waves(f):
        return jb.dispersion(disk(f), (1, 0), 1), jb.monodromy_matrix(disk(f), 1)

    full = jb.Meshed(jb.nested_squares(1.0, [M(1), M(4)]), 1)

    def touching(f):
        return jb.bounds(jb.nested_squares(f, [M(1), M(4)]), full).speed().mid

    for _ in with_and_without_a_mesh():
        found = (
            jax.jit(jax.vmap(lambda f: (*waves(f), jax.grad(touching)(f))))
            .trace(sharded(FRACTIONS))
            .out_info
        )
        assert all(x.sharding.spec[0] == "x" for x in found)


def volumes():
    def upper(mu):
        return jb.bounds(jb.Voxels(mu), jb.Fitted(0), direction=(1, 0, 0)).modulus().upper

    expected = upper(MODULI)
    for _ in with_and_without_a_mesh():
        assert_allclose(upper(sharded(MODULI)), expected, 1e-10)
        assert jax.jit(jax.grad(upper)).trace(sharded(MODULI)).out_info.sharding.spec[0] == "x"


def sweeps():
    picture = sharded(MODULI[0])

    def upper(make, f, method):
        return jb.sweep(make, {"f": f}, method).modulus_upper.values

    expected = upper(disk, FRACTIONS, jb.Fitted(1))
    for _ in with_and_without_a_mesh():
        assert_allclose(upper(disk, sharded(FRACTIONS), jb.Fitted(1)), expected, 1e-12)
        means = upper(lambda f: jb.Pixels(f * picture), FRACTIONS, jb.PWE(0))
        assert_allclose(means, FRACTIONS * MODULI[0].mean(), 1e-10)


@pytest.mark.parametrize(
    "check", ["batches", "sweeps", thorough("every_kind_of_cell"), thorough("volumes")]
)
def test_on_two_devices(check, pytestconfig):
    program = f"from tests import test_sharding; test_sharding.{check}()"
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-c", program]
    subprocess.run(command, cwd=pytestconfig.rootpath, env=environment, check=True)

"""A GPU takes float32 products in TF32 unless told otherwise, and iterations then break down."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds.methods.voxels import control_flow, iteration, sides
from jaxbounds.numerics.conjugate_gradients import iterate
from jaxbounds.physics.problems import pose


def assert_full_precision(traced):
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line or "convolution" in line]
    single = [line for line in products if "f32>" in line]
    assert single and all("[HIGHEST, HIGHEST]" in line for line in single)


@pytest.mark.parametrize(("level", "contrast"), [(0, 10), (1, 100)])
def test_every_float32_product_in_a_volume_sets_its_precision(level, contrast):
    cell = jb.Voxels(np.random.default_rng(0).choice([0, 1, contrast], (24, 24, 24)))
    task = jb.Fitted(level, 1e-4).discretize(pose(cell, direction=(1, 0, 0))).inputs()
    assert_full_precision(sides.in_one_kernel.trace(task))


def test_every_float32_product_in_pixels_sets_its_precision():
    def upper(mu):
        return jb.bounds(jb.Pixels(mu), jb.Fitted(5, 1e-4)).modulus().upper

    assert_full_precision(jax.jit(jax.grad(upper)).trace(np.ones((100, 100))))


POSITIVE, INDEFINITE = np.linspace(1, 9, 12), np.append(np.linspace(1, 9, 11), -40)
SPOILED = np.append(np.linspace(1, 9, 11), np.nan)


@pytest.mark.parametrize(
    ("operator", "preconditioner", "converges"),
    [
        (POSITIVE, 1.0, True),
        (INDEFINITE, 1.0, False),
        (SPOILED, 1.0, False),
        (POSITIVE, INDEFINITE, False),
        (POSITIVE, -1.0, False),
    ],
)
def test_conjugate_gradients_that_break_down_have_not_converged(
    operator, preconditioner, converges
):
    x, converged = iterate(
        lambda x: operator * x, lambda x: preconditioner * x, jnp.ones(12), 1e-10, 10**9
    )
    assert converged == converges == np.allclose(operator * x, 1, 1e-4)


@jax.tree_util.register_static
class Diagonal:
    """A system for `driving.converge`, without a multigrid."""

    levels = None

    def __init__(self, entries):
        self.entries = entries.reshape(1, 3, 4)

    def apply(self, x):
        return self.entries * x

    def sources(self, residual):
        return residual

    def response(self, residual, potentials):
        return residual

    def remaining(self, state, energy):
        return iteration.remaining(state, energy)


@pytest.mark.parametrize("driver", ["host", "piecewise", "traced"])
@pytest.mark.parametrize(
    ("entries", "converges"), [(POSITIVE, True), (INDEFINITE, False), (SPOILED, False)]
)
def test_a_volume_iteration_that_breaks_down_has_not_converged(
    entries, converges, driver, monkeypatch
):
    monkeypatch.setattr(control_flow, "_cycle", lambda levels, sources: sources)

    def run(right):
        stop, start = control_flow.Stop(1e-8, 10**9), iteration.begin(right)
        return control_flow.converge(Diagonal(entries), start, 1e3, stop, driver == "piecewise")

    state, converged = (jax.jit(run) if driver == "traced" else run)(jnp.ones((1, 3, 4)))
    assert converged == converges and state.steps < 20

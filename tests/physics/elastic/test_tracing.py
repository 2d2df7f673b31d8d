import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.materials import VOID
from jaxbounds.methods.meshed.remeshed import Remeshed
from tests.physics.elastic import known
from tests.physics.elastic.known import EPOXY, RIGID, STEEL
from tests.tiers import thorough

LABELS = np.array([[0, 1, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]])
CRYSTAL = known.random_crystal(np.random.default_rng(0)) / 10


def rods(x):
    return jb.nested_circles(0.4 + x, [M.elastic(4, 0.35 + x), M.elastic(200 + 90 * x, 0.3, 2)])


def ellipse(core):
    def make(x):
        shape = jb.Ellipse((0.33 + x, 0.25), core, angle=0.5 + 2 * x)
        return jb.Cell(M.crystal(CRYSTAL, angle=3 * x), [shape], jb.Lattice([1, x], [0.1, 1]))

    return make


def oval(x):
    shape = jb.Ellipse((0.33 + x, 0.34 - 2 * x), M.elastic(200 + 90 * x, 0.3), angle=0.5 + 2 * x)
    return jb.Cell(M.elastic(4, 0.35 + x), [shape], jb.Lattice([1, x], [0.1, 1]))


def triangle(core):
    return lambda x: jb.Cell(M.elastic(4, 0.3 + x), [jb.Polygon.regular(3, 0.3 + x, core, angle=x)])


def picture(core):
    return lambda x: jb.Pixels.of(
        LABELS, [M.cubic(9, 4, 5, angle=0.3 + 3 * x), core], jb.Lattice.rectangular(1, 1 + x)
    )


def each_pixel(x):
    return jb.Pixels(1 + LABELS * (9 + 20 * x) + x * LABELS.T, poisson=0.2 + x * LABELS)


def mesh_of(make, order):
    return lambda: jb.Meshed(make(0.0), order)


CASES = {
    "rods": (rods, lambda: jb.Fitted(2), "elastic"),
    "ellipse": (oval, lambda: jb.Fitted(6), "plane strain"),
    "mesh": (ellipse(STEEL), mesh_of(ellipse(STEEL), 3), "plane strain"),
    "mesh with a hole": (triangle(VOID), mesh_of(triangle(VOID), 4), "plane stress"),
    "mesh with a rigid body": (ellipse(RIGID), mesh_of(ellipse(RIGID), 4), "plane strain"),
    "mesh, whole": (triangle(STEEL), mesh_of(triangle(STEEL), 3), "elastic"),
    "mesh, anisotropic": (ellipse(VOID), mesh_of(ellipse(VOID), 3), "scalar"),
    "plane waves": (ellipse(STEEL), lambda: jb.PWE(2), "elastic"),
    "pixels": (picture(STEEL), lambda: jb.Fitted(1), "plane strain"),
    "a law for each pixel": (each_pixel, lambda: jb.Fitted(1), "plane stress"),
    "pores": (picture(VOID), jb.Fitted, "plane stress"),
}


def summary(make, method, physics):
    def numbers(x):
        found = jb.bounds(make(x), method, physics=physics)
        each = [found.speed(0.4, wave=wave) for wave in found.waves]
        each += [] if physics == "scalar" else [found.young(0.2)]
        return jnp.stack([side for own in each for side in (own.lower, own.upper)])

    return numbers


@pytest.mark.parametrize("name", [n if n == "mesh" else thorough(n) for n in CASES])
def test_a_batch_and_its_slopes(name):
    make, method, physics = CASES[name]
    numbers, step = summary(make, method(), physics), 1e-4
    value, slope = jax.jit(jax.vmap(lambda x: jax.jvp(numbers, (x,), (1.0,))))(
        0.01 + step * np.arange(-1, 2)
    )
    # What it costs to make the dual symmetric is held constant.
    rtol = 2e-2 if "hole" in name or name == "pores" else 1e-5
    assert np.allclose(slope[1], (value[2] - value[0]) / (2 * step), rtol, 1e-6)
    if "mesh" in name or name in ("pores", "ellipse"):
        assert np.allclose(value[1], numbers(0.01), 1e-6, 0)


@pytest.mark.parametrize("name", [thorough(n) for n in CASES if n != "pores"])
def test_the_gradient_lowers_to_cuda(name):
    make, method, physics = CASES[name]
    numbers = summary(make, method(), physics)
    run = jax.jit(jax.vmap(jax.grad(lambda x: numbers(x).sum())))
    assert "callback" not in jax.export.export(run, platforms=["cuda"])(np.zeros(64)).mlir_module()


@pytest.mark.parametrize(
    ("make", "physics"),
    [
        thorough(ellipse(RIGID), "plane strain"),
        thorough(triangle(VOID), "elastic"),
        thorough(ellipse(STEEL), "elastic"),
    ],
)
def test_slopes_on_new_meshes(make, physics):
    slope = jax.jit(jax.jacrev(summary(make, Remeshed(8), physics)))(0.0)
    numbers = summary(make, jb.Meshed(make(0.0), 8), physics)
    assert np.allclose(slope, (numbers(1e-3) - numbers(-1e-3)) / 2e-3, 3e-4, 1e-4)


@pytest.mark.thorough
def test_a_large_batch_of_rods_and_second_derivatives():
    numbers, x = summary(rods, jb.Fitted(2), "plane strain"), np.linspace(-0.2, 0.1, 301)
    value, slope = jax.jit(jax.vmap(lambda x: jax.jvp(numbers, (x,), (1.0,))))(x)
    assert np.allclose(value[200], numbers(0.0), 1e-12)
    assert np.allclose(slope[1:-1], (value[2:] - value[:-2]) / 2e-3, 2e-3, 1e-3)
    assert np.allclose(jax.jit(jax.hessian(numbers))(0.0), (slope[201] - slope[199]) / 2e-3, 1e-3)


def test_slopes_are_finite_where_the_two_speeds_meet():
    def speeds(x):
        tensor = jnp.array([[2 + x, 0, x], [0, 3, 0], [x, 0, 2 + 3 * x]])
        found = jb.Bounds(jb.Interval(tensor, tensor), 1.0, 0, None)
        return jnp.stack([found.modulus(wave=wave).upper for wave in found.waves])

    assert np.allclose(jax.jacrev(speeds)(0.0), 2)


@pytest.mark.thorough
def test_bad_cases_get_a_status_and_a_traced_order_works():
    def solve(poisson, mu, n):
        cell = jb.Cell(EPOXY, [jb.Circle(0.3, M(mu, poisson=poisson))])
        return jb.bounds(cell, jb.PWE(n, 2), physics="plane strain")

    cases = [0.3, 0.3, 0.6, 0.5, 0.3, 0.3, 0.3], [5, 5, 5, 5, -1, 0, np.inf], [1, 2, 1, 1, 1, 1, 1]
    found = jax.vmap(solve)(*map(np.array, cases))
    assert (
        found.status.tolist() == [0, 0, 2, 2, 2, 0, 0] and found.bulk().gap[1] < found.bulk().gap[0]
    )
    assert found.bulk().lower[5] == 0 and found.bulk().upper[6] == np.inf
    assert np.allclose(found.tensor.upper[0], solve(0.3, 5, 1).tensor.upper)

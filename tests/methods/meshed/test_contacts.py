"""Derivatives on a mesh whose outlines touch, coincide, or have a symmetry that a change loses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds import Circle, Rectangle
from jaxbounds import Material as M
from jaxbounds.materials import VOID
from jaxbounds.methods.meshed.remeshed import Remeshed
from tests.tiers import thorough


def solid(mu, rho=1):
    return M(mu, rho, poisson=0.3)


def numbers(shapes, method, physics="scalar"):
    """Both bounds along x1, and the density."""

    def at(x):
        found = jb.bounds(jb.Cell(solid(1), shapes(x)), method, physics=physics)
        return jnp.stack([found.tensor.lower[0, 0], found.tensor.upper[0, 0], found.density])

    return at


def meshed(shapes, x, order):
    return jb.Meshed(jb.Cell(solid(1), shapes(x)), order)


def test_a_second_derivative_moves_a_disk_off_the_center_of_a_symmetric_mesh():
    def nested(x):
        return [Circle(0.4, M(10)), Circle(0.25, M(0.1), None if x is None else (x, 0.0))]

    at = numbers(nested, meshed(nested, None, 4))
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(at)))(0.0)[:2], -8.10, 5e-3)
    moved = numbers(nested, meshed(nested, 0.01, 8))(0.01)
    assert at(0.01)[0] < moved[0] < moved[1] < at(0.01)[1]


TANGENT = {
    "inscribed": (lambda r: [Rectangle(0.6, solid(2, 3)), Circle(r, solid(0.5, 7))], 0.3),
    "beside a wall": (
        lambda r: [Circle(r, solid(9, 3), (0, 0)), Rectangle((0.3, 0.8), solid(0.3), (0.35, 0.02))],
        0.2,
    ),
    "in a disk": (lambda r: [Circle(0.4, solid(6)), Circle(r, solid(0.2, 2), (0.2, 0))], 0.2),
    "its image": (lambda r: [Circle(r, solid(2, 3))], 0.5),
    "a hole": (lambda r: [Rectangle(0.6, solid(2, 3)), Circle(r, VOID)], 0.3),
}


@pytest.mark.parametrize(
    ("name", "physics", "remeshed"),
    [
        ("beside a wall", "scalar", False),
        *((name, "scalar", True) for name in TANGENT),
        ("in a disk", "plane strain", True),
        thorough("inscribed", "plane strain", False),
        thorough("its image", "scalar", False),
    ],
)
def test_a_derivative_passes_through_a_tangency(name, physics, remeshed):
    shapes, radius = TANGENT[name]
    method = Remeshed(rtol=1e-6) if remeshed else meshed(shapes, radius, 6)
    apart = numbers(shapes, meshed(shapes, radius - 2e-6, 7), physics)
    slope = (apart(radius - 1.9e-6) - apart(radius - 2.1e-6)) / 2e-7
    assert_allclose(jax.jit(jax.jacrev(numbers(shapes, method, physics)))(radius), slope, 5e-3)


KINKED = {
    "edges": (
        lambda w: [Rectangle((w, 1), M(4), (-0.2, 0)), Rectangle((0.2, 1), M(9), (0.1, 0))],
        0.4,
    ),
    "corners": (
        lambda a: [Rectangle(a, M(9), (-0.25, -0.25)), Rectangle(0.5, M(9), (0.25, 0.25))],
        0.5,
    ),
    "holes": (lambda r: [Circle(r, VOID, (-0.2, 0)), Circle(0.2, VOID, (0.2, 0))], 0.2),
    "a coating": (lambda r: [Circle(0.3, M(4)), Circle(r, M(9))], 0.3),
    "no width": (lambda w: [Circle(0.2, M(4)), Rectangle((w, 0.3), M(9), (0.4, 0))], 0.0),
}


@pytest.mark.parametrize(
    ("name", "remeshed"),
    [*((name, True) for name in KINKED), thorough("holes", False), thorough("no width", False)],
)
def test_a_derivative_that_parts_outlines_is_nan(name, remeshed):
    shapes, x = KINKED[name]
    at = numbers(shapes, Remeshed(2) if remeshed else meshed(shapes, x, 2))
    forward, reverse = jax.jit(lambda x: (jax.jacfwd(at)(x), jax.jacrev(at)(x)))(x)
    assert np.isnan(forward).all() and np.isnan(reverse).all() and np.isfinite(at(x)).all()


def test_a_warning_says_how_to_get_the_derivative():
    shapes, x = KINKED["a coating"]
    with pytest.warns(jb.InputWarning, match="just to one side, or use sweep"):
        assert np.isnan(jax.grad(lambda x: numbers(shapes, meshed(shapes, 0.3, 1))(x)[0])(x))


def test_layers_that_stay_together_keep_their_derivatives():
    def layer(w):
        return [Rectangle((w, 1), M(4))]

    def sharing(w):
        return [Rectangle((w, 1), M(4), (-w / 2, 0)), Rectangle((0.2, 1), M(1), (0.1, 0))]

    # The harmonic mean is 1 / (1 - 3 w / 4).
    first, second = 0.75 / 0.7**2, 2 * 0.75**2 / 0.7**3
    alone, shared = (numbers(shapes, meshed(shapes, 0.4, 1)) for shapes in (layer, sharing))
    slopes = jax.jit(jax.value_and_grad(jax.grad(lambda w: alone(w)[1])))(0.4)
    assert_allclose(slopes, [first, second], 1e-9)
    assert_allclose(jax.jit(jax.vmap(jax.jacfwd(shared)))(np.array([0.4]))[0, :2], first, 1e-9)


@pytest.mark.thorough
def test_a_second_derivative_through_a_tangency_is_nan_unless_that_stays():
    def inscribed(p):
        return [Rectangle(p[0], M(2)), Circle(p[1], M(0.5))]

    def sliding(y):
        return [Circle(0.2, M(4), (-0.2, y)), Circle(0.2, M(4), (0.2, 0))]

    start, both = np.array([0.6, 0.3]), np.array([2.0, 1])
    at = numbers(inscribed, meshed(inscribed, start, 3))

    @jax.jit
    def curvature(way):
        return jax.jacfwd(jax.jacfwd(lambda t: at(start + t * way)))(0.0)

    differences = (at(start - 1e-4 * both) - 2 * at(start) + at(start + 1e-4 * both)) / 1e-8
    assert_allclose(curvature(both), differences, 1e-4, 1e-6)
    assert np.isnan(curvature(np.array([0.0, 1]))).all()
    assert np.isnan(jax.jit(jax.hessian(numbers(sliding, meshed(sliding, 0.0, 2))))(0.0)).all()


@pytest.mark.thorough
def test_a_kernel_with_contacts_lowers_to_cuda():
    shapes, x = KINKED["edges"]
    run = jax.jit(jax.vmap(jax.jacfwd(numbers(shapes, meshed(shapes, x, 1)))))
    assert "callback" not in jax.export.export(run, platforms=["cuda"])(np.ones(2)).mlir_module()


def test_a_design_starts_on_a_kink_and_keeps_a_shared_edge():
    def cell(w, v):
        shapes = [Rectangle((w, 1), M(4), (-w / 2, 0)), Rectangle((v, 1), M(4), (v / 2, 0))]
        return jb.Cell(M(1), [*shapes, Rectangle((0.1, 1), M(4), (0.25, 0))])

    start, limits = {"w": 0.1, "v": 0.2}, {"w": (0.05, 0.3), "v": (0.1, 0.3)}
    method = jb.Meshed(cell(**start), 1)
    found = jb.design.optimize(cell, start, limits, jb.design.fastest(), method)
    assert found.parameters["w"] == pytest.approx(0.3, abs=1e-4)

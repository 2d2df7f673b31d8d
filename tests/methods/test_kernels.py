"""The closed-form kernels: derivatives, large batches, rates, and lowering to CUDA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from tests.reference import CELLS, assert_encloses, materials, multipole
from tests.tiers import thorough


def squares(p):
    return jb.nested_squares(p[0], [jb.Material(p[1], p[3]), jb.Material(p[2], 2.0)])


def coated(make):
    def cell(p):
        phases = [jb.Material(p[1], p[3]), jb.Material(p[2]), jb.Material(p[1])]
        return make(p[0], phases, [p[3], 1.0])

    return cell


def tilted(p):
    shape = jb.Ellipse((p[0], 0.2), jb.Material(p[2]), (0.1, p[3]), angle=p[3])
    return jb.Cell(jb.Material(p[1]), [shape], jb.Lattice((1.0, 0.1 * p[3]), (p[0], 1.1)))


def triangle(p):
    shape = jb.Polygon([[-0.3, -0.2], [p[0], -0.1], [0.1 * p[3], 0.3]], jb.Material(p[2]))
    return jb.Cell(jb.Material(p[1]), [shape], jb.Lattice.rectangular(1.0, p[3]))


def cross(p):
    bars = [
        jb.Rectangle((p[0], 0.6), jb.Material(p[2]), (0.1 * p[3], 0)),
        jb.Rectangle((0.8, 0.3), jb.Material(p[2])),
    ]
    return jb.Cell(jb.Material(p[1]), bars)


def pixels(p):
    pattern = np.array([[1, 0, 0], [1, 1, 0]])
    return jb.Pixels(p[1] + (p[2] - p[1]) * pattern, p[3], jb.Lattice.rectangular(1.0, 3 * p[0]))


KERNELS = {
    "pwe square": (squares, jb.PWE(3)),
    "pwe polygon": (triangle, jb.PWE(2)),
    "pwe matrix-free": (tilted, jb.PWE(24)),
    "mm square": (squares, jb.MM(3)),
    "mm coated square": (coated(jb.nested_squares), jb.MM(2)),
    "mm ellipse": (tilted, jb.MM(1)),
    "fitted coated disk": (coated(jb.nested_circles), jb.Fitted(1)),
    "fitted ellipse": (tilted, jb.Fitted(1)),
    "fitted cross": (cross, jb.Fitted(1)),
    "fitted pixels": (pixels, jb.Fitted(1, tolerance=1e-18)),
}


QUICK = "pwe square", "mm square", "fitted coated disk"


@pytest.mark.parametrize("name", [k if k in QUICK else thorough(k) for k in KERNELS])
def test_derivatives_and_cuda_lowering(name):
    make, method = KERNELS[name]

    def speed(p):
        interval = jb.bounds(make(p), method).speed(0.3)
        return interval.lower + 2 * interval.upper

    def jet(p, direction):
        return jax.jvp(jax.value_and_grad(speed), (p,), (direction,))

    point, step = np.array([0.37, 1.5, 12.0, 1.2]), 1e-5
    points = np.concatenate(
        [point + step * np.eye(4), point - step * np.eye(4), np.tile(point, (4, 1))]
    )
    points = np.concatenate([points, [[0.37, 2.0, 2.0, 1.2]]])
    kernel = jax.jit(jax.vmap(jet))
    directions = np.tile(np.eye(4), (4, 1))[:13]
    (values, slopes), (forward, second) = kernel(points, directions)
    assert_allclose(slopes[8], (values[:4] - values[4:8]) / (2 * step), 1e-6, 1e-8)
    assert_allclose(forward[8:12], slopes[8], 1e-8, 1e-10)
    assert_allclose(second[8:12], (slopes[:4] - slopes[4:8]) / (2 * step), 1e-4, 1e-6)
    assert np.isfinite(slopes[12]).all() and np.isfinite(second[12]).all()  # equal materials
    exported = jax.export.export(kernel, platforms=["cuda"])(points, directions)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (jb.nested_squares, jb.MM(3)),
        thorough(jb.nested_squares, jb.PWE(3)),
        thorough(jb.nested_squares, jb.Fitted(2)),
        (jb.nested_circles, jb.Fitted(1)),
    ],
    ids=lambda x: getattr(x, "__name__", repr(x)),
)
def test_large_nested_batches_equal_single_cases(make, method):
    def speed(f, mu):
        return jb.bounds(make(f, materials([1.48, mu])), method).speed().mid

    one = jax.value_and_grad(speed, (0, 1))
    fs, mus = np.linspace(0.05, 0.75, 37), np.array([0.1, 80.0])
    kernel = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))
    batch, single = kernel(fs, mus), jax.jit(one)
    for j, i in [(0, 0), (1, 20), (1, 36)]:
        found = [leaf[j, i] for leaf in jax.tree.leaves(batch)]
        assert_allclose(found, jax.tree.leaves(single(fs[i], mus[j])), 1e-8)
    jax.export.export(kernel, platforms=["cuda"])(fs, mus)


@pytest.mark.thorough
def test_reverse_over_reverse():
    def speed(f):
        return jb.bounds(jb.nested_squares(f, materials([1.48, 80])), jb.MM(2)).speed().upper

    slope = jax.jit(jax.grad(speed))
    assert_allclose(jax.jit(jax.grad(slope))(0.4), (slope(0.4001) - slope(0.3999)) / 2e-4, 1e-6)


@pytest.mark.parametrize("method", [jb.PWE(3), jb.MM(3), jb.Fitted(3)], ids=repr)
def test_ends_of_the_range_and_units(method):
    def modulus(f, unit):
        return jb.bounds(jb.nested_squares(f, materials([2 * unit, 50 * unit])), method).modulus()

    for unit in (1.0, 1e11, 1e-30):
        for f, mu in ((0, 2), (1, 50)):
            found = modulus(f, unit)
            assert found.lower <= mu * unit <= found.upper
            assert found.gap < 1e-12
    slope = jax.jit(jax.grad(lambda f: modulus(f, 1.0).lower))
    # No trial space resolves a vanishing inclusion, so the slope is that of the harmonic mean.
    assert_allclose(slope(0.0), 2 * (1 - 2 / 50), 1e-4)


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize("method", [jb.PWE, thorough(jb.MM)])
def test_general_cells_are_enclosed_at_the_rate_one_over_n(name, method):
    cell, tensor = CELLS[name]
    results = jax.vmap(lambda n: jb.bounds(cell, method(n, 12)))(jnp.array([6, 12]))
    assert_encloses(results, tensor)
    coarse, fine = np.trace(results.tensor.upper - results.tensor.lower, axis1=1, axis2=2)
    assert 0.35 < fine / coarse < 0.65


@pytest.mark.parametrize("method", [jb.PWE(6), jb.MM(6)], ids=repr)
def test_closed_forms_are_enclosed(method):
    first, second = np.array([1.0, 7.0, 2.0]), np.array([3.0, 0.5])
    separable = jb.bounds(jb.Pixels(np.outer(first, second)), method)
    assert_encloses(separable, jb.exact.separable(first, second))
    hexagonal = jb.nested_circles(0.8, materials([1, 50]), lattice=jb.Lattice.hexagonal())
    assert_encloses(jb.bounds(hexagonal, method), 8.26001)
    touching = jb.bounds(jb.nested_circles(np.pi / 4, materials([1, 3])), method)
    assert_encloses(touching, multipole(np.pi / 4, [1, 3]), 1e-4)


@pytest.mark.parametrize("method", [jb.PWE(4), jb.MM(4)], ids=repr)
def test_holes_and_rigid_inclusions_give_a_valid_interval(method):
    hole, rigid = (
        jb.bounds(jb.nested_squares(0.25, materials([1, mu])), method) for mu in (0, np.inf)
    )
    assert hole.modulus().lower == 0 and 3**-0.5 < hole.modulus().upper < 0.7
    assert 1.4 < rigid.modulus().lower < 3**0.5
    assert rigid.speed(np.array([0, 0.3, np.pi / 2])).upper.tolist() == [np.inf] * 3
    assert hole.modulus().gap == rigid.modulus().gap == 2
    assert jb.bounds(jb.nested_squares(0, materials([1, 0])), method).modulus().gap < 1e-12


@pytest.mark.parametrize("method", [jb.PWE(32), thorough(jb.MM(32))], ids=repr)
def test_long_cells(method):
    def solve(a, b):
        shape = jb.Rectangle((0.5 * a, 0.5 * b), jb.Material(80))
        return jb.bounds(jb.Cell(jb.Material(1.48), [shape], jb.Lattice.rectangular(a, b)), method)

    tall, wide = solve(1, 20), solve(20, 1)
    for first, second in ((tall, wide), (wide, tall)):
        assert first.modulus().lower <= second.modulus(np.pi / 2).upper
        assert first.modulus().gap < 0.2

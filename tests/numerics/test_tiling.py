"""A large `vmap` runs in tiles, and gives what a plain one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.memory import batch_memory
from jaxbounds.numerics.tiling import within_memory


def solve(case, shared):
    x = jnp.linalg.solve(jnp.eye(3) * case["a"] + jnp.outer(shared, shared), case["b"])
    return {"x": x, "positive": (x > 0).sum(), "shared": shared * 2}


@pytest.mark.parametrize("tile", [0.5, 3, 8, 1000])
def test_any_nest_of_vmap_and_derivatives(tile):
    rng = np.random.default_rng(0)
    a, b, shared = 1 + rng.random((5, 7)), rng.normal(size=(7, 3)), rng.normal(size=(5, 3))
    a, b, shared = map(jnp.asarray, (a, b, shared))

    def results(function):
        def nested(a):
            inner = jax.vmap(function, ({"a": 0, "b": 0}, None))
            return jax.vmap(inner, ({"a": 0, "b": None}, 0))({"a": a, "b": b}, shared)

        def one(a):
            return function({"a": a, "b": b[0]}, shared[0])["x"]

        total = jax.grad(lambda a: nested(a)["x"].sum())
        return jax.jit(lambda: (nested(a), total(a), jax.vmap(jax.hessian(one))(a[0])))()

    tiled = within_memory(solve, batch_memory() / tile)
    jax.tree.map(lambda x, y: assert_allclose(x, y, 1e-12), results(tiled), results(solve))


def ellipse(x):
    solids = M(1, poisson=0.3), M(5, poisson=0.2)
    return jb.Cell(solids[0], [jb.Ellipse((x, 0.2), solids[1], (0.1, 0.2), angle=0.3)])


def disks(x):
    return jb.Cell(M(1), [jb.Circle(x / 2, M(5), (0.1, 0.2)), jb.Circle(0.1, M(3), (0.6, 0.5))])


def rectangles(x):
    shapes = [jb.Rectangle((x, 0.2), M(5), (0.1, 0.2)), jb.Rectangle(0.1, M(3), (0.6, 0.5))]
    return jb.Cell(M(1), shapes)


@pytest.mark.parametrize(
    ("make", "method", "physics"),
    [
        (ellipse, jb.PWE(10), "scalar"),
        pytest.param(ellipse, jb.PWE(6), "plane strain", marks=pytest.mark.thorough),
        pytest.param(ellipse, jb.MM(7), "scalar", marks=pytest.mark.thorough),
        pytest.param(disks, jb.Fitted(), "scalar", marks=pytest.mark.thorough),
        pytest.param(rectangles, jb.Fitted(), "scalar", marks=pytest.mark.thorough),
    ],
)
def test_ten_thousand_cells_without_symmetry_fit(make, method, physics):
    run = jax.jit(jax.vmap(lambda x: jb.bounds(make(x), method, physics=physics).tensor))
    compiled = run.lower(np.linspace(0.2, 0.3, 10_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 5e8

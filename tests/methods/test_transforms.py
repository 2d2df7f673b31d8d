"""Every specialised path under every nest of transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.numerics.rules import with_rule

A, B, C = M(1.5), M(40, 2), M(6, 3)
CELLS = {
    "square": lambda f: jb.nested_squares(f, [A, B]),
    "coated square": lambda f: jb.nested_squares(f, [A, B, C]),
    "square of a traced modulus": lambda f: jb.nested_squares(f, [A, M(f)]),
    "rectangle": lambda f: jb.Cell(A, [jb.Rectangle((f, 0.3), B)]),
    "rectangles": lambda f: jb.Cell(A, [jb.Rectangle(f, B), jb.Rectangle(0.2, C, (0.4, 0.1))]),
    "disk": lambda f: jb.nested_circles(f, [A, B]),
    "coated hexagonal disk": lambda f: jb.nested_circles(
        f, [A, B, C], lattice=jb.Lattice.hexagonal()
    ),
    "ellipse": lambda f: jb.Cell(A, [jb.Ellipse((f / 2, 0.2), B)]),
    "tilted ellipse": lambda f: jb.Cell(A, [jb.Ellipse((0.4, 0.2), B, angle=f)]),
    "triangle": lambda f: jb.Cell(A, [jb.Polygon([[0, 0], [f, 0], [0, 0.4]], B)]),
    "pixels": lambda f: jb.Pixels(1 + f * np.eye(3, 2)),
    "picture": lambda f: jb.Pixels(1 + f * np.eye(100, 101)),
}
METHODS = {
    "PWE(n)": lambda n: jb.PWE(n, max_order=3),
    "PWE(2)": lambda n: jb.PWE(2),
    "matrix-free PWE(n)": lambda n: jb.PWE(n, max_order=24),
    "MM(n)": lambda n: jb.MM(n, max_order=2),
    "literal MM(n)": lambda n: jb.MM(n, max_order=1, scheme="expm"),
    "Fitted": lambda n: jb.Fitted(1, tolerance=1e-4),
}
# One cell for each path that a method has.
PATHS = {
    "PWE(n)": ["square", "rectangle", "disk", "tilted ellipse"],
    "PWE(2)": ["square", "ellipse", "rectangles"],
    "matrix-free PWE(n)": ["pixels"],
    "MM(n)": ["square", "coated square", "rectangle", "pixels", "disk", "triangle"],
    "literal MM(n)": ["square"],
    "Fitted": [name for name in CELLS if name not in ("triangle", "disk", "pixels")],
}


def over_both(derived):
    return jax.vmap(jax.vmap(derived, (0, None)), (None, 0))


# No two axes have one length, so that a swap shows. 70 cases are enough to run in tiles.
F, N = np.linspace(0.1, 0.7, 70), np.arange(3)
TRANSFORMS = {
    "vmap of value_and_grad": (lambda c: over_both(jax.value_and_grad(c)), (F, N), (3, 70)),
    "jacfwd of vmap": (lambda c: jax.jacfwd(jax.vmap(c, (0, None))), (F[:5], 1), (5, 5)),
    "vmap of hessian": (lambda c: jax.vmap(jax.hessian(c)), (F[:3], N), (3,)),
}


def speed(cell, method):
    return lambda f, n: jb.bounds(CELLS[cell](f), METHODS[method](n)).speed(0.3).mid


# Tracing takes seconds for each. The first transform, and these paths, are in every run.
ALWAYS = [("PWE(n)", "square"), ("matrix-free PWE(n)", "pixels")]
CASES = [
    pytest.param(*path, name, marks=() if k == 0 or path in ALWAYS else pytest.mark.thorough)
    for path in [(method, cell) for method, cells in PATHS.items() for cell in cells]
    for k, name in enumerate(TRANSFORMS)
]


@pytest.mark.parametrize(("method", "cell", "name"), CASES)
def test_shapes(method, cell, name):
    transform, arguments, shape = TRANSFORMS[name]
    found = jax.eval_shape(transform(speed(cell, method)), *arguments)
    assert {leaf.shape for leaf in jax.tree.leaves(found)} == {shape}


@pytest.mark.parametrize("method", [jb.PWE, jb.MM])
def test_values_and_slopes_over_f_and_n(method):
    # With N + 1 = 2 and two sides, a swap of the two would change no shape.
    def c(f, n):
        return jb.bounds(CELLS["square"](f), method(n, max_order=1)).speed().upper

    values, slopes = jax.jit(over_both(jax.value_and_grad(c)))(F, N[:2])
    plain = jax.jit(over_both(c))
    before, here, after = (plain(F[::9] + step, N[:2]) for step in (-1e-5, 0, 1e-5))
    assert_allclose(values[:, ::9], here, 1e-12)
    assert_allclose(slopes[:, ::9], (after - before) / 2e-5, 1e-6)


def test_a_rule_may_put_the_batch_on_another_axis_than_its_function():
    matrix = np.array([[1.0, 2.0], [3.0, 5.0]])

    def rule(primals, tangents):
        return jnp.tensordot(matrix, primals[0], 1), matrix @ tangents[0]

    product = jax.jit(jax.vmap(with_rule(lambda x: (matrix * x).sum(1), rule)))
    x = np.array([[1.0, 7.0], [-2.0, 4.0]])
    assert_allclose(jax.jvp(product, (x,), (2 * x,)), [x @ matrix.T, 2 * x @ matrix.T])

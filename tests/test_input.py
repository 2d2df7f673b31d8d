"""Bad input raises at once with concrete values, and spoils only its own case under vmap."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from tests.reference import materials

PAIR = materials([1, 4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jb.Material(-1), "mu must be zero or positive.*-1"),
        (lambda: jb.Material(np.nan), "NaN"),
        (lambda: jb.Material(1 + 2j), "complex"),
        (lambda: jb.Material("steel"), "real number"),
        (lambda: jb.Material([1, 2]), "vmap"),
        (lambda: jb.Material(1, -2), "rho"),
        (lambda: jb.Material.dielectric(4, "TE"), "'Hz', 'Ez'"),
        (lambda: jb.materials.named("stel"), "nearest is 'steel'"),
        (lambda: jb.nested_squares(1.1, PAIR), "fraction f must be from 0 to 1"),
        (lambda: jb.nested_circles(0.8, PAIR), "0.785398"),
        (lambda: jb.nested_squares(0.5, PAIR, [1, 1]), "shares"),
        (lambda: jb.nested_squares(0.5, [1, 4]), "Material"),
        (lambda: jb.Pixels([[1, -1, 1], [1, 1, 1]]), r"index \[0, 1\]"),
        (lambda: jb.PWE(-1), "whole number"),
        (lambda: jb.MM(2.5), "whole number"),
        (lambda: jb.Fitted(10), "level"),
        (lambda: jb.bounds(jb.nested_squares(0.5, PAIR), jb.PWE(10**6)), "memory"),
        (lambda: jb.bounds(jb.nested_squares(0.5, PAIR), jb.MM(10**6)), "memory"),
        (lambda: jb.bounds(jb.nested_squares(0.5, PAIR), "mm"), "method"),
        (lambda: jb.enclose(jb.nested_squares(0.5, PAIR), 0), "rtol"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("method", [jb.PWE, jb.MM])
@pytest.mark.parametrize("make", [jb.nested_squares, jb.nested_circles])
def test_a_bad_case_leaves_its_neighbours_alone(make, method):
    rows = [
        ((0.3, 4, 1, 2), jb.Status.OK),
        ((0.3, -4, 1, 2), jb.Status.INVALID_MATERIAL),
        ((0.3, np.nan, 1, 2), jb.Status.INVALID_MATERIAL),
        ((0.3, 4, -1, 2), jb.Status.INVALID_MATERIAL),
        ((1.3, 4, 1, 2), jb.Status.INVALID_GEOMETRY),
        ((-0.1, 4, 1, 2), jb.Status.INVALID_GEOMETRY),
        ((0.3, 4, 1, 3), jb.Status.INVALID_ORDER),
        ((0.3, 4, 1, 1.5), jb.Status.INVALID_ORDER),
    ]

    def one(f, mu, rho, n):
        return jb.bounds(make(f, [PAIR[0], jb.Material(mu, rho)]), method(n, max_order=2))

    result = jax.jit(jax.vmap(one))(*np.array([row for row, _ in rows]).T)
    assert result.status.tolist() == [status for _, status in rows]
    assert result.ok.tolist() == [True] + 7 * [False]
    assert np.isnan(result.speed().upper[1:]).all() and np.isnan(result.speed().lower[1:]).all()
    assert_allclose(result.speed().upper[0], one(0.3, 4, 1, 2).speed().upper, 1e-12)


def test_any_kind_of_number_works_and_compiles_nothing_new(caplog):
    def solve(f, mu, n):
        return float(
            jb.bounds(jb.nested_squares(f, [PAIR[0], jb.Material(mu)]), jb.MM(n)).speed().upper
        )

    f, mu = jnp.asarray(0.25), jnp.asarray(4)
    expected = solve(0.25, 4.0, 2)
    with jax.log_compiles():
        assert solve(np.float32(0.25), 4, np.int64(2)) == solve(f, mu, 2.0) == expected
        assert solve(1, np.uint8(9), 2) == pytest.approx(3)
    assert "Compiling" not in caplog.text


def test_float64_is_asked_for_and_never_switched_on():
    program = (
        "import jaxbounds as jb; jb.bounds(jb.nested_squares(.5, [jb.Material(1)] * 2), jb.MM(1))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'jax.config.update("jax_enable_x64", True)' in done.stderr

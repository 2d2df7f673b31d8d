import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbounds.numerics.callbacks import host_call


def like(*shape, dtype=np.float64):
    return jax.ShapeDtypeStruct(shape, dtype)


def test_every_bit_goes_to_the_host_and_back():
    given = {
        "x": np.array([[np.pi, 1e-300, np.inf], [-1 / 3, 1e300, 0]]),
        "one": np.array([0.1, 0.2]),
        "n": np.array([2**40, -3]),
        "flag": np.array([True, False]),
        "empty": np.zeros((2, 0)),
    }
    shapes = jax.tree.map(lambda x: like(*x.shape[1:], dtype=x.dtype), given)
    found = jax.jit(jax.vmap(lambda tree: host_call(lambda same: same, shapes, tree)))(given)
    for name, values in given.items():
        assert found[name].dtype == values.dtype and np.array_equal(found[name], values)


def test_a_derivative_is_refused_and_not_zero():
    with pytest.raises(ValueError, match="no derivative of this order"):
        jax.grad(lambda x: host_call(np.sin, like(), x))(1.0)


def test_no_cpu_backend_names_the_setting(monkeypatch):
    def only_cuda(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", only_cuda)
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        jax.eval_shape(lambda x: host_call(np.sin, like(), x), 1.0)


PROGRAM = """
import jax, numpy as np, jax.numpy as jnp
from jaxbounds.numerics.callbacks import host_call

def third(x):
    assert x.dtype == jnp.zeros(1).dtype == np.float64
    return x / 3

with jax.enable_x64(True):
    shape = jax.ShapeDtypeStruct((), np.float64)
    run = jax.jit(lambda: host_call(third, shape, np.float64(0.1))).lower().compile()
# Whichever thread runs the callback now, float64 is off in it.
assert float(np.asarray(run())) == 0.1 / 3
"""


def test_float64_that_one_thread_switched_on_holds_in_the_callback():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True, timeout=100)


def test_a_constant_that_is_stored_transposed_reaches_the_host_in_order():
    values = np.arange(8.0).reshape(2, 2, 2)

    @jax.jit
    def returned(array):
        return host_call(lambda x: x, jax.ShapeDtypeStruct(array.shape, np.float64), array)

    found = jax.jit(lambda: returned(np.eye(2) @ jnp.stack([jnp.asarray(x) for x in values])))()
    assert np.array_equal(found, values)

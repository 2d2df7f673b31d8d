import jax
import numpy as np
import scipy.sparse.csgraph
import scipy.special
from numpy.testing import assert_allclose

from jaxbounds.numerics import special
from jaxbounds.numerics.components import components


def test_special_functions_and_their_slopes():
    x = np.concatenate([[1e-17, 1e-9, 0.5], np.random.default_rng(0).uniform(0, 300, 200)])
    orders = (1, 2, 45, 200)
    values, slopes = jax.jvp(lambda x: special.bessel(orders, x, 300), (x,), (np.ones_like(x),))
    assert_allclose(values, scipy.special.jv(orders, x[:, None]), atol=2e-14)
    assert_allclose(slopes, scipy.special.jvp(orders, x[:, None]), atol=2e-14)
    assert_allclose(special.jinc(x, 300), 2 * scipy.special.j1(x) / x, 0, 1e-15)
    assert_allclose(special.phasor(x), np.exp(-2j * np.pi * (x % 1)), 0, 2e-15)
    assert_allclose(special.sinc(x), np.sinc(x), 0, 1e-15)
    assert abs(jax.grad(special.sinc)(1e-17)) < 1e-15


def test_components_agree_with_scipy_and_know_their_winding():
    rng, label = np.random.default_rng(1), jax.jit(components)
    index = np.arange(9 * 12).reshape(9, 12)
    for share in (0.2, 0.4, 0.5, 0.7):
        linked = rng.random((2, 9, 12)) < share
        graph = np.zeros((index.size, index.size))
        for axis in (0, 1):
            graph[index[linked[axis]], np.roll(index, -1, axis)[linked[axis]]] = 1
        expected = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        root = np.asarray(label(linked).root)
        assert np.array_equal(root[:, None] == root, expected[:, None] == expected)

    stairs = np.zeros((2, 4, 4), bool)
    stairs[0], stairs[1] = np.eye(4), np.roll(np.eye(4), 1, 0)
    assert components(stairs).percolation.tolist() == [[1, 1], [1, 1]]
    stairs[0, 2, 2] = False
    assert not components(stairs).percolation.any()

"""Stiff bodies that float in a much softer phase, found on the host.

Jacobi's step hardly moves such a body as a whole, and the multigrid has no node for each of many
small ones. Every one that it lacks would cost the iteration some steps.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import coo_array, csgraph

from jaxbounds.checks import Array

# Below this contrast the multigrid does as well alone.
_CONTRAST = 200
# Bodies are sought by the links above each power of this ratio, and so many such sets are kept.
_RATIO, _LAYERS = 0.05, 3
# A body floats if its ties to the rest are this part of all its conductances.
_LOOSE = 0.02


class Islands(NamedTuple):
    """Each node's body, or an index past the last; and one over each body's ties to the rest."""

    bodies: Array
    weights: Array

    def shift(self, residual: Array) -> Array:
        """The potential that would drive each body's net current through its ties."""
        sums = jnp.zeros_like(self.weights).at[self.bodies].add(residual, mode="drop")
        return (sums * self.weights).at[self.bodies].get(mode="fill", fill_value=0)


def _parts(links: list[np.ndarray], least: float) -> np.ndarray:
    """The label of each node's connected part, by the links that are stronger than `least`."""
    index = np.arange(links[0].size, dtype=np.int32).reshape(links[0].shape)
    pairs = [(index[w > least], np.roll(index, 1, a)[w > least]) for a, w in enumerate(links)]
    first, second = (np.concatenate(ends) for ends in zip(*pairs, strict=True))
    graph = coo_array((np.ones(len(first), bool), (first, second)), (index.size,) * 2)
    return csgraph.connected_components(graph, directed=False)[1].reshape(index.shape)


class _Layer(NamedTuple):
    """The connected parts at one stiffness."""

    labels: np.ndarray  # Each node's part.
    leaving: np.ndarray  # Each node's ties to other parts and to the ground.
    ties: np.ndarray  # Their sum over each part; 0 for one that does not float.


def _layer(links: list[np.ndarray], ground: np.ndarray, labels: np.ndarray) -> _Layer:
    leaving, whole = ground.copy(), ground.copy()
    for axis, link in enumerate(links):
        cut = link * (labels != np.roll(labels, 1, axis))
        leaving += cut + np.roll(cut, -1, axis)
        whole += link + np.roll(link, -1, axis)
    ties, whole = (np.bincount(labels.ravel(), x.ravel()) for x in (leaving, whole))
    return _Layer(labels, leaving, ties * (ties < _LOOSE * whole))


def _crowding(layers: list[_Layer]) -> list[np.ndarray]:
    """How many times over each body would be moved, given layers from the stiffest.

    A body and one that holds it share ties, and may be all but the same. Their shifts add up, and
    a smoother that overshoots twofold stalls the iteration. These are Gershgorin's row sums.
    """
    sums = [np.ones(len(layer.ties)) for layer in layers]
    for (i, inner), (j, outer) in itertools.combinations(enumerate(layers), 2):
        holders = np.zeros(len(inner.ties), int)
        holders[inner.labels] = outer.labels
        shared = np.bincount(inner.labels.ravel(), outer.leaving.ravel())
        norms = np.sqrt(inner.ties * outer.ties[holders])
        cosines = np.divide(shared, norms, out=np.zeros_like(norms), where=norms > 0)
        sums[i] += cosines
        sums[j] += np.bincount(holders, cosines, len(outer.ties))
    return sums


def _floating(layer: _Layer, crowding: np.ndarray) -> Islands:
    """The floating bodies of a layer, in arrays whose shapes depend on the grid alone."""
    room = layer.labels.size // 8
    kept = np.flatnonzero(layer.ties)[:room]
    names, weights = np.full(len(layer.ties), room, np.int32), np.zeros(room, layer.leaving.dtype)
    names[kept], weights[: len(kept)] = np.arange(len(kept)), 1 / (layer.ties * crowding)[kept]
    return Islands(names[layer.labels][None], weights)


def find(links: list[np.ndarray], ground: np.ndarray) -> tuple[Islands, ...]:
    """The bodies at a few stiffnesses. `links` join each node to the one before it on an axis."""
    top = max(link.max() for link in links)
    bottom = min(link.min(where=link > 0, initial=np.inf) for link in links)
    # SciPy counts a graph's edges in 32 bits.
    if top < _CONTRAST * bottom or 3 * ground.size >= 2**31:
        return ()
    layers: list[_Layer] = []
    seen, least = 0, top * _RATIO
    while least > bottom:
        strong = sum(int(np.count_nonzero(link > least)) for link in links)
        if strong > 1.02 * seen:
            layers.append(_layer(links, ground, _parts(links, least)))
            if len(layers) > _LAYERS:
                del layers[np.argmin([np.count_nonzero(layer.ties) for layer in layers])]
            seen = strong
        least *= _RATIO
    layers = [layer for layer in layers if np.count_nonzero(layer.ties) > 2]
    return jax.device_put(tuple(map(_floating, layers, _crowding(layers))))

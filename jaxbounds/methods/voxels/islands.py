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
    """The label of each node's part, by the links that are stronger than that."""
    index = np.arange(links[0].size, dtype=np.int32).reshape(links[0].shape)
    pairs = [(index[w > least], np.roll(index, 1, a)[w > least]) for a, w in enumerate(links)]
    first, second = (np.concatenate(ends) for ends in zip(*pairs, strict=True))
    graph = coo_array((np.ones(len(first), bool), (first, second)), (index.size,) * 2)
    return csgraph.connected_components(graph, directed=False)[1].reshape(index.shape)


class _Layer(NamedTuple):
    """The parts at one stiffness.

    Attributes:
        labels: Each node's part.
        leaving: Each node's ties to other parts and to the ground.
        ties: Their sum over each part; 0 for one that does not float.
    """

    labels: np.ndarray
    leaving: np.ndarray
    ties: np.ndarray


def _layer(links: list[np.ndarray], ground: np.ndarray, labels: np.ndarray) -> _Layer:
    leaving, whole = ground.copy(), ground.copy()
    for axis, own in enumerate(links):
        cut = own * (labels != np.roll(labels, 1, axis))
        leaving += cut + np.roll(cut, -1, axis)
        whole += own + np.roll(own, -1, axis)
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
        both = np.sqrt(inner.ties * outer.ties[holders])
        cosines = np.divide(shared, both, out=np.zeros_like(both), where=both > 0)
        sums[i] += cosines
        sums[j] += np.bincount(holders, cosines, len(outer.ties))
    return sums


def _floating(layer: _Layer, crowding: np.ndarray) -> Islands:
    """The arrays' shapes are the grid's own, so that they share code."""
    room = layer.labels.size // 8
    kept = np.flatnonzero(layer.ties)[:room]
    names, weights = np.full(len(layer.ties), room, np.int32), np.zeros(room, layer.leaving.dtype)
    names[kept], weights[: len(kept)] = np.arange(len(kept)), 1 / (layer.ties * crowding)[kept]
    return Islands(names[layer.labels][None], weights)


def find(links: list[np.ndarray], ground: np.ndarray) -> tuple[Islands, ...]:
    """The bodies at a few stiffnesses. `links` join each node to the one before it on an axis."""
    top = max(own.max() for own in links)
    bottom = min(own.min(where=own > 0, initial=np.inf) for own in links)
    # SciPy counts a graph's edges in 32 bits.
    if top < _CONTRAST * bottom or 3 * ground.size >= 2**31:
        return ()
    found: list[_Layer] = []
    seen, least = 0, top * _RATIO
    while least > bottom:
        strong = sum(int(np.count_nonzero(own > least)) for own in links)
        if strong > 1.02 * seen:
            found.append(_layer(links, ground, _parts(links, least)))
            if len(found) > _LAYERS:
                del found[np.argmin([np.count_nonzero(layer.ties) for layer in found])]
            seen = strong
        least *= _RATIO
    found = [layer for layer in found if np.count_nonzero(layer.ties) > 2]
    return jax.device_put(tuple(map(_floating, found, _crowding(found))))

"""Stiff bodies that float in a much softer phase, found on the host.

Jacobi's step hardly moves such a body as a whole, and the multigrid has no node for each of many
small ones. Every one that it lacks would cost the iteration some steps.
"""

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


def _floating(links: list[np.ndarray], ground: np.ndarray, labels: np.ndarray) -> Islands:
    """Those parts that float. The arrays' shapes are the grid's own, so that they share code."""
    ties, whole = ground.copy(), ground.copy()
    for axis, own in enumerate(links):
        cut = own * (labels != np.roll(labels, 1, axis))
        ties += cut + np.roll(cut, -1, axis)
        whole += own + np.roll(own, -1, axis)
    ties, whole = (np.bincount(labels.ravel(), x.ravel()) for x in (ties, whole))
    room = labels.size // 8
    kept = np.flatnonzero((ties > 0) & (ties < _LOOSE * whole))[:room]
    names, weights = np.full(len(ties), room, np.int32), np.zeros(room, ground.dtype)
    names[kept], weights[: len(kept)] = np.arange(len(kept)), 1 / ties[kept]
    return Islands(names[labels][None], weights)


def find(links: list[np.ndarray], ground: np.ndarray) -> tuple[Islands, ...]:
    """The bodies at a few stiffnesses. `links` join each node to the one before it on an axis."""
    top = max(own.max() for own in links)
    bottom = min(own.min(where=own > 0, initial=np.inf) for own in links)
    # SciPy counts a graph's edges in 32 bits.
    if top < _CONTRAST * bottom or 3 * ground.size >= 2**31:
        return ()
    found, seen, least = [], 0, top * _RATIO
    while least > bottom:
        strong = sum(int(np.count_nonzero(own > least)) for own in links)
        if strong > 1.02 * seen:
            found.append(_floating(links, ground, _parts(links, least)))
            seen = strong
        least *= _RATIO
    found.sort(key=lambda islands: -np.count_nonzero(islands.weights))
    return jax.device_put(tuple(x for x in found[:_LAYERS] if np.count_nonzero(x.weights) > 2))

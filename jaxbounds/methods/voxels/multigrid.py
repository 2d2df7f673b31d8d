"""Multigrid for a network of conductances on a grid, by aggregates that follow the pores.

A coarse cell holds two nodes: the main part of its block that is strongly joined within the block,
and the rest. Channels that pass close by each other thus stay apart, as in algebraic multigrid,
while every level is still a stencil of fixed shape. Each coarse level takes two steps of conjugate
gradients, Notay's K-cycle, which keeps the rate from falling with the number of levels.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.methods.voxels import grid, iteration
from jaxbounds.methods.voxels.grid import AXES, neighbours, reciprocal, window
from jaxbounds.methods.voxels.islands import Islands

# So many nodes are solved directly.
_DIRECT = 256
# For each level, the sides of its blocks and the number of nodes that each becomes.
Steps = tuple[tuple[tuple[int, ...], int], ...]
# A link is strong if it has this part of the strongest at either end.
_STRONG = 0.05
_DAMPING = 0.8


class Network(eqx.Module):
    """Nodes [node, i, j, k], and the conductances that join them.

    Attributes:
        links: For each axis, [s, t]: between node s of a cell and node t of the cell before. They
            have one more layer along that axis, the first again or else zeros.
        inner: The links [s, t] between the nodes of one cell, or None.
        ground: Each node's conductance to a fixed potential, or None.
    """

    links: tuple[Array, ...]
    inner: Array | None
    ground: Array | None
    wraps: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, links: list[Array], inner: Array | None, ground: Array | None, wraps: bool
    ) -> "Network":
        """The network of links that lack the last layer."""
        padded = (grid.halo(w, wraps, (0, 0, 0), e) for w, e in zip(links, AXES, strict=True))
        return cls(tuple(padded), inner, ground, wraps)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with one value for each node."""
        return (len(self.links[0]), self.links[1].shape[-3], *self.links[0].shape[-2:])

    def sides(self) -> Iterator[tuple[np.ndarray, Array]]:
        """The offset of each neighbouring cell, and the links [s, t] to it."""
        for links, axis in zip(self.links, AXES, strict=True):
            yield -axis, window(links, (0, 0, 0), self.shape[1:])
            yield axis, window(links, axis, self.shape[1:]).swapaxes(0, 1)
        if self.inner is not None:
            yield 0 * AXES[0], self.inner

    def apply(self, x: Array) -> Array:
        """The current that leaves each node. Differences come first, for any contrast."""
        at = neighbours(x, self.wraps)
        terms = [w[:, t] * (x - at(to)[t]) for to, w in self.sides() for t in range(len(x))]
        return reduce(jnp.add, terms if self.ground is None else [*terms, self.ground * x])

    def joined(self, join: Callable[[Array, Array], Array]) -> Array:
        """The sum or the largest of each node's conductances."""
        terms = [w[:, t] for _, w in self.sides() for t in range(len(w))]
        return reduce(join, terms if self.ground is None else [*terms, self.ground])


class Level(eqx.Module):
    """A network, the weights of Jacobi's step, and each node's aggregate in the next level."""

    network: Network
    weights: Array
    parents: Array
    factors: tuple[int, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def restrict(self, x: Array) -> Array:
        """The sum over each aggregate."""
        if self.count == 1:
            return grid.block_sums(x, self.factors)
        each = np.arange(self.count, dtype=np.int8).reshape(-1, 1, 1, 1)
        parts = (jnp.where(parent == each, y, 0) for parent, y in zip(self.parents, x, strict=True))
        return grid.block_sums(reduce(jnp.add, parts), self.factors)

    def prolong(self, coarse: Array) -> Array:
        """Each aggregate's value at its nodes."""
        first, *others = grid.repeated(coarse, self.factors, self.parents.shape[1:])
        x = jnp.broadcast_to(first, self.parents.shape)
        for node, other in enumerate(others, start=1):
            x = jnp.where(self.parents == node, other, x)
        return x


class Hierarchy(NamedTuple):
    """The levels from the finest, the coarsest network with its inverse, and floating bodies."""

    levels: tuple[Level, ...]
    last: Network
    inverse: Array
    islands: tuple[Islands, ...] = ()

    @property
    def network(self) -> Network:
        """The finest network."""
        return self.levels[0].network if self.levels else self.last


def coarsening(shape: tuple[int, ...], spacing: Array, apart: bool) -> Steps:
    """The blocks of each level. Only the short sides of a cell grow, until it is about a cube.

    Few of the first blocks hold two channels. They get two nodes, which is dear, only if `apart`.
    """
    counts, sides, nodes = np.array(shape), np.array(spacing, float), 1
    steps: list[tuple[tuple[int, ...], int]] = []
    while counts.prod() * nodes > _DIRECT:
        nodes = 2 if apart or steps else 1
        factors = 1 + ((counts > 1) & (sides < 1.7 * sides[counts > 1].min()))
        counts, sides = -(-counts // factors), sides * factors
        steps.append((tuple(factors.tolist()), nodes))
    return tuple(steps)


def _within(shape: tuple[int, ...], factors: tuple[int, ...], offset: np.ndarray) -> Array:
    """Whether the cell at that offset is in the same block."""
    axis = int(abs(offset).argmax())
    index = np.arange(shape[axis])
    same = index // factors[axis] == (index + offset[axis]) % shape[axis] // factors[axis]
    return grid.along(axis, same)


def _labels(network: Network, factors: tuple[int, ...]) -> Array:
    """For each node, the first in its block that strong links lead to."""
    nodes, *shape = network.shape
    largest = network.joined(jnp.maximum)
    at, strong = neighbours(largest, network.wraps), []
    for to, links in network.sides():
        inside = _within(tuple(shape), factors, to)
        strong.append((to, inside & (links > _STRONG * jnp.maximum(largest[:, None], at(to)))))
    place = sum(
        grid.along(axis, jnp.arange(shape[axis]) % factors[axis] * math.prod(factors[axis + 1 :]))
        for axis in range(3)
    )
    start = (place * nodes + np.arange(nodes).reshape(-1, 1, 1, 1)).astype(np.int8)

    def propagate(_: int, labels: Array) -> Array:
        at = neighbours(labels, network.wraps)
        seen: list[Array] = [
            jnp.where(w[:, t], at(to)[t], labels) for to, w in strong for t in range(nodes)
        ]
        return reduce(jnp.minimum, seen)

    return jax.lax.fori_loop(0, 4 if nodes == 1 else 6, propagate, start)


def _parents(network: Network, factors: tuple[int, ...], count: int) -> Array:
    """The part of a block that is most strongly tied to others gets a node. The rest share one."""
    if count == 1:
        return jnp.zeros(network.shape, np.int8)
    labels, (nodes, *shape) = _labels(network, factors), network.shape
    ties = sum(
        jnp.where(_within(tuple(shape), factors, to), 0, links[:, t])
        for to, links in network.sides()
        for t in range(nodes)
    ) + 1e-3 * network.joined(jnp.maximum)
    every = nodes * math.prod(factors)
    best = jnp.argmax(Level(network, ties, labels, factors, every).restrict(ties), 0)
    return (labels != grid.repeated(best.astype(np.int8), factors, shape)).astype(np.int8)


def _coarser(level: Level) -> Network:
    """The network of the aggregates: links between the same two are in parallel."""
    network, parents, factors = level.network, level.parents, level.factors
    (nodes, *shape), each = network.shape, np.arange(level.count, dtype=np.int8)
    at = neighbours(parents, network.wraps)
    rows, columns = (each.reshape(-1, *[1] * more) for more in (4, 3))
    links, inner = [], jnp.zeros((), network.links[0].dtype)
    for to, w in (side for side in network.sides() if side[0].sum() <= 0):
        reached = reduce(jnp.add, [w[:, t, None] * (at(to)[t] == columns) for t in range(nodes)])
        joined = reduce(jnp.add, [reached[s] * (parents[s] == rows) for s in range(nodes)])
        inside = _within(tuple(shape), factors, to)
        inner += jnp.where(inside, joined, 0) * (1 if to.any() else 0.5)
        if to.any():
            links.append(grid.block_sums(jnp.where(inside, 0, joined), factors))
    summed = grid.block_sums(inner, factors)
    summed = jnp.where(rows == columns, 0, summed + summed.swapaxes(0, 1))
    ground = None if network.ground is None else level.restrict(network.ground)
    return Network.of(links, summed, ground, network.wraps)


def _inverse(network: Network) -> Array:
    """A generalised inverse, by elimination with no subtraction (Grassmann, Taksar and Heyman).

    A pivot is the sum of a node's remaining conductances. So it is right at any contrast, and
    exactly 0 for the last node of each part that floats.
    """
    size = math.prod(network.shape)
    index = np.arange(size).reshape(network.shape)
    links = jnp.zeros((size, size))
    for to, w in network.sides():
        links = links.at[index[:, None], np.roll(index, -to, (1, 2, 3))].add(w)
    ground = jnp.zeros(size) if network.ground is None else network.ground.ravel().astype(float)

    def eliminate(k: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        table, ground, pivots = state
        # Past the diagonal a row holds links, and up to it the inverse of the triangular factor.
        later = jnp.arange(size) > k
        row = jnp.where(jnp.arange(size) == k, 1.0, table[k])
        pivot = reciprocal(jnp.where(later, row, 0).sum() + ground[k])
        ratios = jnp.where(later, row * pivot, 0)
        added = ratios[:, None] * jnp.where(later & np.tri(size, dtype=bool), 0, row)
        return table + added, ground + ratios * ground[k], pivots.at[k].set(pivot)

    start = jnp.triu(links, 1), ground, jnp.zeros(size)
    table, _, pivots = jax.lax.fori_loop(0, size, eliminate, start)
    factor = jnp.tril(table, -1) + np.eye(size)
    return (factor.T * pivots) @ factor


def hierarchy(network: Network, steps: Steps) -> Hierarchy:
    """The levels that `coarsening` planned."""
    levels = []
    for factors, count in steps:
        weights = _DAMPING * reciprocal(network.joined(jnp.add))
        levels.append(Level(network, weights, _parents(network, factors, count), factors, count))
        network = _coarser(levels[-1])
    return Hierarchy(tuple(levels), network, _inverse(network))


def cycle(levels: Hierarchy, right: Array) -> Array:
    """One K-cycle: about the potentials that the currents `right` into the nodes give."""
    if not levels.levels:
        return (levels.inverse @ right.ravel()).reshape(right.shape).astype(right.dtype)
    level, below = levels.levels[0], Hierarchy(levels.levels[1:], levels.last, levels.inverse)

    def smoothed(residual: Array) -> Array:
        shifts = (_DAMPING * islands.shift(residual) for islands in levels.islands)
        return sum(shifts, level.weights * residual)

    x = smoothed(right)
    coarse = level.restrict(right - level.network.apply(x))
    if below.levels:
        advance = partial(iteration.step, below.network.apply, partial(cycle, below))
        count = 2 if math.prod(level.factors) > 2 else 1
        coarse = jax.lax.fori_loop(0, count, lambda _, s: advance(s), iteration.begin(coarse)).x
    else:
        coarse = cycle(below, coarse)
    x = x + level.prolong(coarse)
    return x + smoothed(right - level.network.apply(x))

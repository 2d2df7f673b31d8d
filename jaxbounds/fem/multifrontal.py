"""A direct solve in two levels, whose pattern is fixed before the kernel is compiled.

Elements of one phase are gathered into clusters. The unknowns inside each are eliminated in one
batch, for unit modulus and so once for both sides. What is left is a few times smaller than the
whole, and is factorised for each side. Laws that are matrices have clusters for each side.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.fem.space import Space
from jaxbounds.numerics import dense

# The elements in a cluster that are tried.
_SIZES = (3, 4, 6, 8, 11, 15, 20, 28, 40)


class Front(NamedTuple):
    """A cluster's elements, the sides that it serves, and its unknowns."""

    elements: list[int]
    sides: list[int]
    inside: np.ndarray
    rim: np.ndarray


class Transfer(NamedTuple):
    """Add `sign` times the entries `source` of one flat array to those at `target` of another."""

    source: np.ndarray
    target: np.ndarray
    sign: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[tuple[np.ndarray, ...]]) -> "Transfer":
        source, target, sign = (np.concatenate(x) for x in zip(*parts, strict=True))
        pairs, place = np.unique(target << 32 | source, return_inverse=True)
        sign = np.bincount(place, sign, len(pairs))
        target, source = np.divmod(pairs[sign != 0], 1 << 32)
        return cls(source.astype(np.int32), target.astype(np.int32), sign[sign != 0])

    def onto(self, start: Array, values: Array) -> Array:
        added = values.ravel()[self.source] * self.sign
        flat = start.ravel().at[self.target].add(added, indices_are_sorted=True)
        return flat.reshape(start.shape)


def _clusters(space: Space, size: int) -> list[list[int]]:
    """Join the smallest cluster to the neighbour with which it shares the most, while any fits."""
    sides = [row for block in space.blocks for row in block.group.sides.tolist()]
    owner = {h: element for element, row in enumerate(sides) for h in row}
    if space.mesh.turn is not None:
        owner = {int(space.mesh.turn.edge[h]): element for h, element in owner.items()} | owner
    members, phase = {k: [k] for k in range(len(sides))}, space.phase
    if space.general:
        phase = [1, 2] @ np.concatenate([block.active for block in space.blocks], axis=1)
    of, done = list(members), []
    while members:
        own = min(members, key=lambda k: len(members[k]))
        around = [of[owner[h ^ 1]] for element in members[own] for h in sides[element]]
        room = size - len(members[own])
        able = {k for k in around if k != own and phase[k] == phase[own] and k in members}
        able = {k for k in able if len(members[k]) <= room}
        elements = members.pop(own)
        if not able:
            done.append(elements)
            continue
        other = max(sorted(able), key=lambda k: around.count(k) / len(members[k]) ** 0.5)
        members[other] += elements
        for element in elements:
            of[element] = other
    return done


def _fronts(space: Space, size: int) -> list[Front]:
    found, clusters = [], _clusters(space, size)
    for sides in [[0, 1]] if space.alike else [[0], [1]]:
        index = [row for block in space.blocks for row in block.index[sides[0]]]
        active = np.concatenate([block.active[sides[0]] for block in space.blocks])
        own = [c for c in clusters if active[c[0]]]
        touched = [np.setdiff1d(np.concatenate([index[k] for k in c]), space.shared) for c in own]
        users = np.bincount(np.concatenate([[space.shared], *touched]))
        found += [
            Front(c, sides, t[users[t] == 1], t[users[t] > 1])
            for c, t in zip(own, touched, strict=True)
        ]
    return found


def _widths(fronts: list[Front]) -> tuple[int, int, int]:
    """The most unknowns inside a cluster, on its rim, and on all rims of one side."""
    top = max(len({k for f in fronts if side in f.sides for k in f.rim}) for side in (0, 1))
    inside, rim = (max((len(f[k]) for f in fronts), default=0) for k in (2, 3))
    return max(inside, 1), max(rim, 1), max(top, 1)


def _work(fronts: list[Front]) -> float:
    """Operations, with what it costs to move an entry."""
    p, r, top = _widths(fronts)
    each = p**3 / 3 + p * p * r + p * r * r + 40 * (p + r) ** 2
    return len(fronts) * each + 2 * (top**3 / 3 + 40 * top**2)


class Factors(NamedTuple):
    """The Cholesky factors of one case.

    Attributes:
        inside: Those of the unknowns inside each front.
        half: The rows of each front's rim and loads, divided by that factor.
        last: That of what each side has left on the rims.
        loads: The loads' forces there.
    """

    inside: Array
    half: Array
    last: Array
    loads: Array


class Plan:
    """Where every entry goes. Only lower triangles are kept, and each load is one more row.

    Attributes:
        phase: The phase of each front.
        margins: For each front and then each side, the part by which its diagonal is raised.
        gather: From the elements' matrices into the fronts.
        join: From what each side leaves of the fronts into its own matrix.
        rims: For each side and front, where the unknowns on its rim are in that matrix.
        order: Where each shared unknown is, among those of the matrix and those inside fronts.
    """

    def __init__(self, space: Space) -> None:
        fronts = min((_fronts(space, size) for size in _SIZES), key=_work)
        self.count, (p, r, top) = max(len(fronts), 1), _widths(fronts)
        self.inside, self.rim, self.top, self.loads = p, r, top, space.loads
        # Between holes a part may be free to turn, and that mode is not pinned.
        loose, extra = np.array([1 + 100 * space.symmetric, 1]), np.arange(space.loads)
        self.margins = [
            loose[np.resize([f.sides[0] for f in fronts], self.count).astype(int)],
            loose,
        ]
        self.phase = np.resize([space.phase[f.elements[0]] for f in fronts], self.count).astype(int)
        self.gather = self._gathering(space, fronts)

        self.rims = np.full((2, self.count, r), top)
        self.order = np.full((2, space.shared + 1), top)
        self.padding, self.spare = np.ones((self.count, p)), np.ones((2, top))
        parts = [(np.zeros(0, int),) * 3]
        for side in (0, 1):
            own = [(k, f) for k, f in enumerate(fronts) if side in f.sides]
            kept = np.unique(np.concatenate([np.zeros(0, int), *(f.rim for _, f in own)]))
            self.order[side, kept], self.spare[side, : len(kept)] = np.arange(len(kept)), 0
            for k, front in own:
                at, used = self.order[side, front.rim], len(front.inside)
                self.rims[side, k, : len(at)], self.padding[k, :used] = at, 0
                self.order[side, front.inside] = top + 1 + k * p + np.arange(used)
                rows, to = np.append(np.arange(len(at)), r + extra), np.append(at, top + extra)
                i, j = np.nonzero(to[:, None] >= at)
                source = (
                    (side * self.count * (not space.general) + k) * (r + len(extra)) + rows[i]
                ) * r + j
                parts.append(
                    (source, (side * (top + len(extra)) + to[i]) * top + at[j], np.ones(len(i)))
                )
        self.join = Transfer.of(parts)

    def _gathering(self, space: Space, fronts: list[Front]) -> Transfer:
        """The first corner, and the loads, are sums of the functions of an element's rim."""
        elements, start, width = [], 0, self.inside + self.rim
        for block in space.blocks:
            n, count = block.steps.shape[-1], len(block.group)
            stride, slots = count * n * n * space.general, block.with_first(np.eye(n))
            elements += [(block, k, slots, start + k * n * n, stride) for k in range(count)]
            start += count * n * n + stride
        parts = [(np.zeros(0, int),) * 3]
        for k, front in enumerate(fronts):
            side, place = front.sides[0], np.full(space.shared + 1, -1)
            place[front.inside] = np.arange(len(front.inside))
            place[front.rim] = self.inside + np.arange(len(front.rim))
            for block, e, slots, start, stride in (elements[e] for e in front.elements):
                to = np.append(place[block.index[side, e]], width + np.arange(self.loads))
                weights = np.hstack([slots * block.sign[side, 0, e], block.steps[side, :, e].T])
                own, column = np.nonzero(weights * (to >= 0))
                to, weight = to[column], weights[own, column]
                i, j = np.nonzero((to[:, None] >= to) & (to < width))
                entry = np.maximum(own[i], own[j]) * len(slots) + np.minimum(own[i], own[j])
                target = (k * (width + self.loads) + to[i]) * width + to[j]
                parts.append(
                    (start + side * stride + entry, target, weight[i] * weight[j] * block.copies[e])
                )
        return Transfer.of(parts)

    def factorized(self, elements: Array, scales: Array | None) -> Factors:
        """The factors for the rims' matrices and any moduli."""
        p, r, top, loads = self.inside, self.rim, self.top, self.loads
        fronts = self.gather.onto(jnp.zeros((self.count, p + r + loads, p + r)), elements)
        factor = dense.cholesky(_raised(fronts[:, :p, :p], self.padding, self.margins[0]))
        half = dense.across(factor, fronts[:, p:, :p])
        left = fronts[:, p:, p:] - (half @ half.mT)[..., :r]
        left = left if scales is None else left * scales[:, self.phase, None, None]
        whole = self.join.onto(jnp.zeros((2, top + loads, top)), left)
        last = dense.cholesky(_raised(whole[:, :top], self.spare, self.margins[1]))
        return Factors(factor, half, last, whole[:, top:].mT)

    def solve(self, factors: Factors) -> Array:
        """The shared unknowns [side, load, unknown] under the loads."""
        ones = np.tile(np.eye(self.loads), 2)
        driven = (ones.T @ factors.half[:, self.rim :]).mT
        return self._substituted(factors, -factors.loads, -driven)

    def response(self, factors: Factors, forces: Array) -> Array:
        """The same under forces on the shared unknowns, for laws that are matrices."""
        top, size = self.top, self.top + 1 + self.count * self.inside
        each = [jnp.zeros((size, self.loads)).at[self.order[k]].add(forces[k].T) for k in (0, 1)]
        inside = jnp.concatenate([own[top + 1 :] for own in each], axis=-1)
        inside = dense.forward(factors.inside, inside.reshape(self.count, self.inside, -1))
        passed = jnp.split(factors.half[:, : self.rim] @ inside, 2, axis=-1)
        kept = [each[k][: top + 1].at[self.rims[k]].add(-passed[k])[:top] for k in (0, 1)]
        return self._substituted(factors, jnp.stack(kept), inside)

    def _substituted(self, factors: Factors, condensed: Array, inside: Array) -> Array:
        """Back substitution, from the forces that are left on the rims and within the fronts."""
        kept = dense.backward(factors.last, dense.forward(factors.last, condensed))
        kept = jnp.pad(kept, ((0, 0), (0, 1), (0, 0)))
        rims = jnp.concatenate([kept[side][self.rims[side]] for side in (0, 1)], axis=-1)
        inside = inside - (rims.mT @ factors.half[:, : self.rim]).mT
        inside = dense.backward(factors.inside, inside).reshape(-1, 2, self.loads)
        both = [jnp.concatenate([kept[side], inside[:, side]])[self.order[side]] for side in (0, 1)]
        return jnp.stack(both).mT


def _raised(lower: Array, padding: np.ndarray, margins: np.ndarray) -> Array:
    """The matrix with this lower triangle, whose diagonal is raised by its rounding."""
    size = lower.shape[-1]
    whole = jnp.where(np.tri(size, dtype=bool), lower, lower.mT)
    margin = 1 + 2 * math.sqrt(size) * EPS * margins[:, None, None]
    return jnp.where(np.eye(size, dtype=bool), lower * margin + padding[..., None], whole)


@lru_cache(maxsize=4)
def plan_of(space: Space) -> Plan:
    """The plan for a space."""
    return Plan(space)

"""A multifrontal solve in two levels, whose pattern is fixed before the kernel is compiled.

Elements of one phase are gathered into clusters. The DOFs inside each are eliminated in one
batch, for unit modulus and so once for both sides. What is left is a few times smaller than the
whole, and is factorised for each side. Laws that are matrices have clusters for each side.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.fem.space import Space
from jaxbounds.numerics import dense

# The sizes of cluster that are tried, in elements.
_SIZES = (3, 4, 6, 8, 11, 15, 20, 28, 40)


class Front(NamedTuple):
    """A cluster's elements, the sides that it serves, and its interior and boundary DOFs."""

    elements: list[int]
    sides: list[int]
    interior: np.ndarray
    boundary: np.ndarray


class ExtendAdd(NamedTuple):
    """Add `sign` times the entries `source` of one flat array to those at `target` of another."""

    source: np.ndarray
    target: np.ndarray
    sign: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[tuple[np.ndarray, ...]]) -> "ExtendAdd":
        source, target, sign = (np.concatenate(x) for x in zip(*parts, strict=True))
        pairs, place = np.unique(target << 32 | source, return_inverse=True)
        sign = np.bincount(place, sign, len(pairs))
        target, source = np.divmod(pairs[sign != 0], 1 << 32)
        return cls(source.astype(np.int32), target.astype(np.int32), sign[sign != 0])

    def add_to(self, start: jax.Array, values: Array) -> jax.Array:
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
    if space.is_matrix:
        phase = [1, 2] @ np.concatenate([block.active for block in space.blocks], axis=1)
    of, done = list(members), []
    while members:
        least = min(members, key=lambda k: len(members[k]))
        around = [of[owner[h ^ 1]] for element in members[least] for h in sides[element]]
        room = size - len(members[least])
        able = {k for k in around if k != least and phase[k] == phase[least] and k in members}
        able = {k for k in able if len(members[k]) <= room}
        elements = members.pop(least)
        if not able:
            done.append(elements)
            continue
        other = max(sorted(able), key=lambda k: around.count(k) / len(members[k]) ** 0.5)
        members[other] += elements
        for element in elements:
            of[element] = other
    return done


def _fronts(space: Space, size: int) -> list[Front]:
    fronts, clusters = [], _clusters(space, size)
    for sides in [[0, 1]] if space.one_dof_map else [[0], [1]]:
        index = [row for block in space.blocks for row in block.dofs[sides[0]]]
        active = np.concatenate([block.active[sides[0]] for block in space.blocks])
        live = [c for c in clusters if active[c[0]]]
        touched = [np.setdiff1d(np.concatenate([index[k] for k in c]), space.shared) for c in live]
        users = np.bincount(np.concatenate([[space.shared], *touched]))
        fronts += [
            Front(c, sides, t[users[t] == 1], t[users[t] > 1])
            for c, t in zip(live, touched, strict=True)
        ]
    return fronts


def _widths(fronts: list[Front]) -> tuple[int, int, int]:
    """The most DOFs inside a front, on its boundary, and on all boundaries of one side."""
    top = max(len({k for f in fronts if side in f.sides for k in f.boundary}) for side in (0, 1))
    interior, boundary = (max((len(f[k]) for f in fronts), default=0) for k in (2, 3))
    return max(interior, 1), max(boundary, 1), max(top, 1)


def _work(fronts: list[Front]) -> float:
    """The operations of a factorisation with these fronts, counting 40 to move an entry."""
    p, r, top = _widths(fronts)
    each = p**3 / 3 + p * p * r + p * r * r + 40 * (p + r) ** 2
    return len(fronts) * each + 2 * (top**3 / 3 + 40 * top**2)


class Factors(NamedTuple):
    """The Cholesky factors of one case.

    Attributes:
        interior: The factor of each front's interior DOFs.
        coupling: The rows of each front's boundary and loads, divided by that factor.
        root: For each side, the factor of the matrix that is left on the fronts' boundaries.
        loads: The loads' forces on those boundaries.
    """

    interior: Array
    coupling: Array
    root: Array
    loads: Array


class SymbolicFactorization:
    """Where each matrix entry goes. Only lower triangles are kept, and each load is one more row.

    Attributes:
        phase: The phase of each front.
        margins: For each front and then each side, the part by which its diagonal is raised.
        gather: From the elements' matrices into the fronts.
        join: From what each side leaves of the fronts into its own matrix.
        boundaries: For each side and front, where the DOFs on its boundary are in that matrix.
        order: Where each shared DOF is, among those of the matrix and those inside fronts.
    """

    def __init__(self, space: Space) -> None:
        fronts = min((_fronts(space, size) for size in _SIZES), key=_work)
        self.count, (p, r, top) = max(len(fronts), 1), _widths(fronts)
        self.n_interior, self.n_boundary, self.top, self.loads = p, r, top, space.loads
        # Between holes a part may be free to turn, and that mode is not pinned.
        loose, extra = np.array([1 + 100 * space.symmetric, 1]), np.arange(space.loads)
        first_sides = np.resize([f.sides[0] for f in fronts], self.count).astype(int)
        self.margins = [loose[first_sides], loose]
        self.phase = np.resize([space.phase[f.elements[0]] for f in fronts], self.count).astype(int)
        self.gather = self._gathering(space, fronts)

        self.boundaries = np.full((2, self.count, r), top)
        self.order = np.full((2, space.shared + 1), top)
        self.padding, self.spare = np.ones((self.count, p)), np.ones((2, top))
        parts = [(np.zeros(0, int),) * 3]
        for side in (0, 1):
            served = [(k, f) for k, f in enumerate(fronts) if side in f.sides]
            kept = np.unique(np.concatenate([np.zeros(0, int), *(f.boundary for _, f in served)]))
            self.order[side, kept], self.spare[side, : len(kept)] = np.arange(len(kept)), 0
            for k, front in served:
                at, used = self.order[side, front.boundary], len(front.interior)
                self.boundaries[side, k, : len(at)], self.padding[k, :used] = at, 0
                self.order[side, front.interior] = top + 1 + k * p + np.arange(used)
                rows, to = np.append(np.arange(len(at)), r + extra), np.append(at, top + extra)
                i, j = np.nonzero(to[:, None] >= at)
                slot = side * self.count * (not space.is_matrix) + k
                source = (slot * (r + len(extra)) + rows[i]) * r + j
                target = (side * (top + len(extra)) + to[i]) * top + at[j]
                parts.append((source, target, np.ones(len(i))))
        self.join = ExtendAdd.of(parts)

    def _gathering(self, space: Space, fronts: list[Front]) -> ExtendAdd:
        """The map into the fronts. An element's first corner and loads are sums of functions."""
        elements, start, width = [], 0, self.n_interior + self.n_boundary
        for block in space.blocks:
            n, count = block.imposed.shape[-1], len(block.group)
            stride, slots = count * n * n * space.is_matrix, block.to_dofs(np.eye(n))
            elements += [(block, k, slots, start + k * n * n, stride) for k in range(count)]
            start += count * n * n + stride
        parts = [(np.zeros(0, int),) * 3]
        for k, front in enumerate(fronts):
            side, place = front.sides[0], np.full(space.shared + 1, -1)
            place[front.interior] = np.arange(len(front.interior))
            place[front.boundary] = self.n_interior + np.arange(len(front.boundary))
            for block, e, slots, start, stride in (elements[e] for e in front.elements):
                to = np.append(place[block.dofs[side, e]], width + np.arange(self.loads))
                weights = np.hstack([slots * block.sign[side, 0, e], block.imposed[side, :, e].T])
                row, column = np.nonzero(weights * (to >= 0))
                to, weight = to[column], weights[row, column]
                i, j = np.nonzero((to[:, None] >= to) & (to < width))
                entry = np.maximum(row[i], row[j]) * len(slots) + np.minimum(row[i], row[j])
                target = (k * (width + self.loads) + to[i]) * width + to[j]
                source = start + side * stride + entry
                parts.append((source, target, weight[i] * weight[j] * block.copies[e]))
        return ExtendAdd.of(parts)

    def factorize(self, elements: Array, scales: Array | None) -> Factors:
        """The numeric factors, for the condensed element matrices and any moduli."""
        p, r, top, loads = self.n_interior, self.n_boundary, self.top, self.loads
        fronts = self.gather.add_to(jnp.zeros((self.count, p + r + loads, p + r)), elements)
        factor = dense.cholesky(_raised(fronts[:, :p, :p], self.padding, self.margins[0]))
        coupling = dense.across(factor, fronts[:, p:, :p])
        left = fronts[:, p:, p:] - (coupling @ coupling.mT)[..., :r]
        left = left if scales is None else left * scales[:, self.phase, None, None]
        whole = self.join.add_to(jnp.zeros((2, top + loads, top)), left)
        root = dense.cholesky(_raised(whole[:, :top], self.spare, self.margins[1]))
        return Factors(factor, coupling, root, whole[:, top:].mT)

    def solve(self, factors: Factors) -> Array:
        """The shared DOFs [side, load, dof] under the loads."""
        ones = np.tile(np.eye(self.loads), 2)
        driven = (ones.T @ factors.coupling[:, self.n_boundary :]).mT
        return self._substituted(factors, -factors.loads, -driven)

    def response(self, factors: Factors, forces: Array) -> Array:
        """The shared DOFs [side, load, dof] under forces on them, for laws that are matrices."""
        top, size = self.top, self.top + 1 + self.count * self.n_interior
        each = [jnp.zeros((size, self.loads)).at[self.order[k]].add(forces[k].T) for k in (0, 1)]
        within = jnp.concatenate([x[top + 1 :] for x in each], axis=-1)
        interior = dense.forward(factors.interior, within.reshape(self.count, self.n_interior, -1))
        passed = jnp.split(factors.coupling[:, : self.n_boundary] @ interior, 2, axis=-1)
        kept = [each[k][: top + 1].at[self.boundaries[k]].add(-passed[k])[:top] for k in (0, 1)]
        return self._substituted(factors, jnp.stack(kept), interior)

    def _substituted(self, factors: Factors, condensed: Array, interior: Array) -> Array:
        """Back substitution, from the forces left on the fronts' boundaries and interiors."""
        kept = dense.backward(factors.root, dense.forward(factors.root, condensed))
        kept = jnp.pad(kept, ((0, 0), (0, 1), (0, 0)))
        boundaries = jnp.concatenate([kept[k][self.boundaries[k]] for k in (0, 1)], axis=-1)
        interior = interior - (boundaries.mT @ factors.coupling[:, : self.n_boundary]).mT
        interior = dense.backward(factors.interior, interior).reshape(-1, 2, self.loads)
        both = [jnp.concatenate([kept[k], interior[:, k]])[self.order[k]] for k in (0, 1)]
        return jnp.stack(both).mT


def _raised(lower: Array, padding: np.ndarray, margins: np.ndarray) -> Array:
    """The matrix with this lower triangle, whose diagonal is raised by its rounding."""
    size = lower.shape[-1]
    whole = jnp.where(np.tri(size, dtype=bool), lower, lower.mT)
    margin = 1 + 2 * math.sqrt(size) * EPS * margins[:, None, None]
    return jnp.where(np.eye(size, dtype=bool), lower * margin + padding[..., None], whole)


@lru_cache(maxsize=4)
def symbolic_factorization(space: Space) -> SymbolicFactorization:
    """The symbolic factorisation for a space, cached."""
    return SymbolicFactorization(space)

"""Number the unknowns of a mesh, for the primal and the dual side.

The unknown is the whole field, which steps by the load from one image of a vertex to the next.
A hole has no unknowns, and parts that meet only at a point between holes share none. A rigid
body has one. So neither is approximated by a modulus. Where a half turn maps the mesh onto itself
the field is odd, and one element of each pair stands for both.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.mesh.build import Mesh
from jaxbounds.mesh.elements import Group
from jaxbounds.mesh.graphs import groups, heights
from jaxbounds.mesh.turn import HalfTurn
from jaxbounds.methods.meshed import radial
from jaxbounds.methods.meshed.reference import Reference, reference


@dataclass(frozen=True, eq=False)
class Block:
    """A group of elements and their unknowns.

    A field is an array [side, load, unknown]: those that elements share, then a zero, then the
    interiors block by block.

    Attributes:
        index: The shared unknowns of each element, [side, element, function], corners first.
        sign: The sign with which each enters, [side, 1, element, function].
        steps: What the loads add at the corners but the first, [side, load, element, corner].
        active: Marks the elements that are neither hole nor rigid, [side, element].
        copies: How many elements of the mesh each stands for.
        inner: Where its interiors are in a field.
    """

    group: Group
    element: Reference
    index: np.ndarray
    sign: np.ndarray
    steps: np.ndarray
    active: np.ndarray
    copies: np.ndarray
    inner: slice

    def rim(self, field: Array, loaded: bool = True) -> Array:
        """The coefficients of each element's shared functions, [side, load, element, function]."""
        xp, count = namespace(field), self.group.count
        own = xp.stack([field[side][:, self.index[side]] for side in (0, 1)]) * self.sign
        corners = own[..., 1:count] - own[..., :1] + self.steps * loaded
        return xp.concatenate([corners, own[..., count:]], axis=-1)

    def local(self, field: Array, loaded: bool = True) -> Array:
        """Those of all its functions."""
        inner = field[..., self.inner].reshape(2, 2, len(self.group), self.element.inner)
        return namespace(field).concatenate([self.rim(field, loaded), inner], axis=-1)

    def with_first(self, rim: Array) -> Array:
        """Forces on the shared functions, as those on the unknowns `index`, less their signs."""
        first = -rim[..., : self.group.count - 1].sum(-1, keepdims=True)
        return namespace(rim).concatenate([first, rim], axis=-1)


class _Side(NamedTuple):
    """One side's numbering, by half-edge: of the corner at its start, and of its first mode.

    The value at a corner is `sign` times its unknown, plus the load along `offset`.
    """

    corner: np.ndarray
    sign: np.ndarray
    offset: np.ndarray
    mode: np.ndarray
    count: int
    winding: np.ndarray


class _HalfEdges(NamedTuple):
    """What is known of each half-edge. Those inside a quadrilateral have the phase -1."""

    start: np.ndarray
    after: np.ndarray
    shift: np.ndarray
    phase: np.ndarray
    modes: np.ndarray


def _numbered(edges: _HalfEdges, mu: np.ndarray, turn: HalfTurn | None) -> _Side:
    every = np.arange(len(edges.start))
    modulus = np.where(edges.phase >= 0, mu[edges.phase], 0.0)
    solid, rigid = modulus > 0, modulus == np.inf
    joined, stiff = every[solid & solid[every ^ 1]], every[rigid]
    first_stiff = np.zeros(len(every), int)
    first_stiff[edges.start[stiff]] = stiff
    # Rigid bodies that touch are one, whatever lies between them.
    links = [(joined, edges.after[joined ^ 1]), (stiff, first_stiff[edges.start[stiff]])]
    node = groups(len(every), *np.concatenate(links, axis=1))

    ends, rises = (
        node[[stiff, edges.after[stiff]]],
        edges.shift[stiff] - edges.shift[edges.after[stiff]],
    )
    root, height = heights(len(every), ends[0], ends[1], rises)
    loops = np.unique(height[ends[0]] + rises - height[ends[1]], axis=0)
    body, offset, sign = root[node], 1.0 * height[node], np.ones(len(every))
    active = every[solid & ~rigid]
    part = groups(len(every), body[active], body[edges.after[active]])
    free = np.zeros(len(every), bool)
    free[body[active]] = True
    sizes = edges.modes[::2] * (solid.reshape(-1, 2).any(1) & ~rigid.reshape(-1, 2).any(1))
    floating, leader = active, every[::2] // 2
    if turn is not None:
        # The values of a body and of its image add up to minus the load along `across`.
        image, across = body[turn.edge], np.zeros_like(offset)
        across[body] = offset + offset[turn.edge] + turn.shift[edges.start]
        offset -= across[body] * (np.sign(body - image) + 1)[:, None] / 2
        floating = active[part[body[active]] < part[image[active]]]
        free[body[body >= image]] = False
        sign, lead = np.where(body > image, -1.0, 1.0), np.minimum(body, image)
        leader = np.minimum(leader, turn.edge[::2] // 2)
        sizes = np.where(turn.edge[::2] == every[::2] + 1, sizes // 2, sizes)
        sizes = sizes * (leader == every[::2] // 2)
    else:
        lead = body

    # Each part that floats has one value fixed, where it is stiffest.
    ranked = floating[np.argsort(-modulus[floating], kind="stable")]
    free[lead[ranked[np.unique(part[body[ranked]], return_index=True)[1]]]] = False
    number = np.where(free, np.cumsum(free) - 1, -1)
    mode = np.where(sizes > 0, free.sum() + np.cumsum(sizes) - sizes, -1)[leader].repeat(2)
    count = int(free.sum() + sizes.sum())
    return _Side(number[lead], sign, edges.shift + offset, mode, count, 1.0 * loops.T @ loops)


@dataclass(frozen=True, eq=False)
class Space:
    """The trial fields of one order on a mesh."""

    mesh: Mesh
    order: int

    @cached_property
    def elements(self) -> list[Reference]:
        """The reference element of each group."""
        fans = any(group.family == "fan" for group in self.mesh.groups)
        powers = radial.exponents(self.order, self.mesh.exponent) if fans else ()
        return [
            reference(g.family, g.curved, self.order, powers if g.family == "fan" else ())
            for g in self.mesh.groups
        ]

    @cached_property
    def moduli(self) -> np.ndarray:
        """Those for which the mesh was made, [side, phase]."""
        with np.errstate(divide="ignore", over="ignore"):
            mu = self.mesh.source.mu
            return np.stack([mu, np.where(mu == 0, np.inf, np.minimum(1 / mu, 1e308))])

    @cached_property
    def alike(self) -> bool:
        """Whether one numbering serves both sides: no phase is so stiff that it must be pinned."""
        mu = self.moduli[0, self.mesh.phase]
        return bool(0 < mu.max() <= 1e5 * mu.min() < np.inf)

    @cached_property
    def _sides(self) -> list[_Side]:
        count = len(self.mesh.vectors)
        start, after, modes = np.zeros((3, count), int)
        edges = _HalfEdges(start, after, np.zeros((count, 2), int), np.full(count, -1), modes)
        for group, element in zip(self.mesh.groups, self.elements, strict=True):
            known = group.corners, np.roll(group.sides, -1, 1), group.shifts, group.phase[:, None]
            for array, values in zip(edges, (*known, element.modes), strict=True):
                array[group.sides] = values
        first = _numbered(edges, self.moduli[0], self.mesh.turn)
        return [first, first if self.alike else _numbered(edges, self.moduli[1], self.mesh.turn)]

    @cached_property
    def shared(self) -> int:
        """How many unknowns the elements share, on the side that has more."""
        return max(side.count for side in self._sides)

    @property
    def size(self) -> int:
        """The length of a field."""
        return self.blocks[-1].inner.stop

    @property
    def winding(self) -> np.ndarray:
        """For each side, `Σ w wᵀ` over lattice vectors along which a rigid body has no end."""
        return np.stack([side.winding for side in self._sides])

    def _modes(self, group: Group, element: Reference) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each element's modes: the half-edge, the place among its unknowns or -1, the sign."""
        side = np.repeat(np.arange(group.count), element.modes)
        rank = np.concatenate([np.arange(count) for count in element.modes])
        edge, sense, odd = group.sides[:, side], np.array(element.senses)[side], rank % 2 == 1
        place, sign, lead = np.broadcast_to(rank, edge.shape), np.ones(edge.shape), edge
        if self.mesh.turn is not None:
            image = self.mesh.turn.edge[edge]
            second = image // 2 < edge // 2
            sign, lead = np.where(second, -1.0, 1.0), np.where(second, image, edge)
            place = np.where(image == edge ^ 1, np.where(odd, rank // 2, -1), rank)
        return edge, place, sign * (1 - 2 * ((sense * (1 - 2 * (lead % 2)) < 0) & odd))

    @cached_property
    def blocks(self) -> list[Block]:
        """A block for each group."""
        found, end = [], self.shared + 1
        mesh = self.mesh
        for group, element, chosen in zip(mesh.distinct, self.elements, mesh.chosen, strict=True):
            copies = np.unique(chosen, return_counts=True)[1]
            edge, place, turned = self._modes(group, element)
            index, sign, steps = [], [], []
            for own in self._sides:
                modes = np.where((own.mode[edge] >= 0) & (place >= 0), own.mode[edge] + place, -1)
                index.append(np.concatenate([own.corner[group.sides], modes], axis=1))
                sign.append(np.concatenate([own.sign[group.sides], turned], axis=1))
                offset = np.moveaxis(own.offset[group.sides], -1, 0)
                steps.append(offset[..., 1:] - offset[..., :1])
            modulus = self.moduli[:, group.phase]
            start, end = end, end + len(group) * element.inner
            parts = np.array(index) % (self.shared + 1), np.array(sign)[:, None], np.array(steps)
            active = (modulus > 0) & (modulus < np.inf)
            found.append(Block(group, element, *parts, active, copies, slice(start, end)))
        return found

    @cached_property
    def phase(self) -> np.ndarray:
        """The phase of each element, through all the blocks."""
        return np.concatenate([block.group.phase for block in self.blocks])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a sum for each element of the blocks to each element's part of it in the mesh."""
        parts = np.split(values, np.cumsum([len(block.group) for block in self.blocks])[:-1])
        return np.concatenate([
            (part / block.copies)[np.unique(chosen, return_inverse=True)[1]]
            for part, block, chosen in zip(parts, self.blocks, self.mesh.chosen, strict=True)
        ])  # fmt: skip


@lru_cache(maxsize=4)
def space_of(mesh: Mesh, order: int) -> Space:
    """The space, with what has been worked out for it so far."""
    return Space(mesh, order)

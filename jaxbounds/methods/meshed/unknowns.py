"""The trial fields of one order on a mesh, element by element."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.mesh.elements import Group
from jaxbounds.mesh.model import Mesh
from jaxbounds.methods.meshed import radial
from jaxbounds.methods.meshed.numbering import HalfEdges, Side, numbered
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
    def plain(self) -> np.ndarray:
        """Marks the phases that are neither hole nor rigid."""
        return (self.moduli[0] > 0) & (self.moduli[0] < np.inf)

    @cached_property
    def alike(self) -> bool:
        """Whether one numbering serves both sides: no phase is so stiff that it must be pinned."""
        mu = self.moduli[0, self.mesh.phase]
        return bool(0 < mu.max() <= 1e5 * mu.min() < np.inf)

    @cached_property
    def _sides(self) -> list[Side]:
        count = len(self.mesh.vectors)
        start, after, modes = np.zeros((3, count), int)
        edges = HalfEdges(start, after, np.zeros((count, 2), int), np.full(count, -1), modes)
        for group, element in zip(self.mesh.groups, self.elements, strict=True):
            known = group.corners, np.roll(group.sides, -1, 1), group.shifts, group.phase[:, None]
            for array, values in zip(edges, (*known, element.modes), strict=True):
                array[group.sides] = values
        first = numbered(edges, self.moduli[0], self.mesh.turn)
        return [first, first if self.alike else numbered(edges, self.moduli[1], self.mesh.turn)]

    @cached_property
    def shared(self) -> int:
        """How many unknowns the elements share, on the side that has more."""
        return max(side.size for side in self._sides)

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

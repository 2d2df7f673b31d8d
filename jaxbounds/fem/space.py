"""The trial fields of one order on a mesh, element by element."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from jaxbounds.fem import singular_basis
from jaxbounds.fem.blocks import Arms, Block
from jaxbounds.fem.dof_map import (
    HalfEdges,
    Side,
    Unknowns,
    numbered,
    pivoted,
    way_of,
    with_components,
)
from jaxbounds.fem.elements import Reference, reference
from jaxbounds.fem.symmetry_correction import Routes
from jaxbounds.mesh.elements import Geometry, Group
from jaxbounds.mesh.model import Mesh
from jaxbounds.mesh.torus import length
from jaxbounds.physics.laws import TURN, loads_for

# About how many numbers the element matrices and the sampled fields of one batch have.
_BATCH = 1_000_000


@dataclass(frozen=True, eq=False)
class Space:
    """The trial fields of one order on a mesh.

    Attributes:
        general: Whether the laws are matrices. If not, there is one component and no axial load.
        turned: The mesh with its half turn, if the space does without that.
    """

    mesh: Mesh
    order: int
    general: bool = False
    components: int = 1
    axial: bool = False
    turned: Mesh | None = None

    @property
    def geometry(self) -> Geometry:
        """Where it lies on the mesh's own cell."""
        return (self.turned or self.mesh).geometry

    @property
    def loads(self) -> int:
        """How many there are."""
        return 1 + self.components + self.axial

    @property
    def symmetric(self) -> bool:
        """Whether the dual's gradient must be, since there are holes."""
        return self.components == 2 and not self.mesh.source.mu.all()

    @cached_property
    def elements(self) -> list[Reference]:
        """The reference element of each group."""
        mesh, mu = self.mesh, self.mesh.source.mu
        # A corner is more singular for elasticity, and for most anisotropic phases.
        least = mesh.exponent * (0.7 if self.general else 1.0)
        fans = any(group.family == "fan" for group in mesh.groups)
        powers = singular_basis.exponents(self.order, least) if fans else ()
        extra = 2 * int(self.components == 2 and not mu.max() <= 1e3 * mu.min())
        return [
            reference(g.family, g.curved, self.order, powers if g.family == "fan" else (), extra)
            for g in mesh.groups
        ]

    @cached_property
    def moduli(self) -> np.ndarray:
        """Those for which the mesh was made, [side, phase].

        In the dual for two components, a rigid phase is only very stiff.
        """
        with np.errstate(divide="ignore", over="ignore"):
            mu, least = self.mesh.source.mu, 1e-300 * (self.components - 1)
            return np.stack([mu, np.where(mu == 0, np.inf, np.clip(1 / mu, least, 1e308))])

    @cached_property
    def plain(self) -> np.ndarray:
        """Marks the phases that are neither hole nor rigid."""
        return (self.moduli[0] > 0) & (self.moduli[0] < np.inf)

    @cached_property
    def alike(self) -> bool:
        """Whether one numbering serves both sides: no phase is so stiff that it must be pinned."""
        mu = self.moduli[0, self.mesh.phase]
        return bool(0 < mu.max() <= 1e5 * mu.min() < np.inf) and not self.general

    @cached_property
    def _edges(self) -> HalfEdges:
        count = len(self.mesh.vectors)
        start, after, modes = np.zeros((3, count), int)
        edges = HalfEdges(start, after, np.zeros((count, 2), int), np.full(count, -1), modes)
        for group, element in zip(self.mesh.groups, self.elements, strict=True):
            known = group.corners, np.roll(group.sides, -1, 1), group.shifts, group.phase[:, None]
            for array, values in zip(edges, (*known, element.modes), strict=True):
                array[group.sides] = values
        return edges

    @cached_property
    def _sides(self) -> list[Side]:
        edges, turn = self._edges, self.mesh.turn
        first, phase = numbered(edges, self.moduli[0], turn), edges.phase.copy()
        if self.alike:
            return [first, first]
        # No field can be mended in a cusp, so there the stress is held at zero, as in a hole.
        for group in self.mesh.groups if self.symmetric else ():
            phase[group.sides[group.cusp]] = self.moduli.shape[1]
        dual = np.append(self.moduli[1], np.inf)
        return [first, numbered(edges._replace(phase=phase), dual, turn, self.symmetric)]

    @cached_property
    def _unknowns(self) -> list[Unknowns]:
        loads = loads_for(self.components, self.axial)
        return [with_components(own, loads, k == 1) for k, own in enumerate(self._sides)]

    @cached_property
    def shared(self) -> int:
        """How many unknowns the elements share, on the side that has more."""
        return max(own.size for own in self._unknowns)

    @cached_property
    def routes(self) -> Routes:
        """Those for mending the dual. Such a space has all the elements of the mesh."""
        pads = [((0, 0), (0, 4 - group.count)) for group in self.mesh.groups]
        sides = [
            np.pad(g.sides, pad, constant_values=-1)
            for g, pad in zip(self.mesh.groups, pads, strict=True)
        ]
        solid = np.concatenate([block.mended for block in self.blocks])
        return Routes.of(np.concatenate(sides), solid, length(self.mesh.vectors[::2]))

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

    def _arms(self, group: Group) -> Arms | None:
        """A rigid body turns about a point of its own, so that its levers stay short."""
        (primal, dual), edges, sides = self._sides, self._edges, group.sides
        turning, sliding = primal.body[sides] >= 0, dual.endless[sides]
        if self.components == 1 or not (turning.any() or sliding.any()):
            return None
        constant = pivoted(primal, edges, self.mesh.geometry.points.T)[sides] * turning[..., None]
        fixed = np.stack([constant, way_of(dual.winding) * sliding[..., None]]) @ TURN.T
        facing = edges.phase[sides ^ 1]
        beside = (facing >= 0) & (self.moduli[0, facing] == np.inf)
        return Arms(turning, np.moveaxis(fixed, -1, 1), beside)

    def _block(self, group: Group, element: Reference, copies: np.ndarray, start: int) -> Block:
        (edge, place, turned), arms = self._modes(group, element), self._arms(group)
        count, sides, size, found = self.components, group.sides, len(group), []
        for own, every in zip(self._sides, self._unknowns, strict=True):
            there = (own.mode[edge] >= 0) & (place >= 0)
            index, sign, steps = [], [], []
            for k in range(count):
                index += [
                    every.corner[k, sides],
                    np.where(there, count * (own.mode[edge] + place) + k, -1),
                ]
                sign += [own.sign[sides], turned]
                offset = np.moveaxis(own.offset[sides] @ every.loads[:, k].T, -1, 0)
                steps += [offset[..., 1:] - offset[..., :1], np.zeros((self.loads, *edge.shape))]
            if arms is not None:
                index.append(every.tied[sides])
                steps.append(every.forced[:, sides])
            if self.axial:
                index.append(np.full((size, 1), -1))
                steps.append(np.eye(self.loads)[-1, :, None, None] * np.ones((size, 1)))
            sign += [np.ones(tail.shape) for tail in index[2 * count :]]
            found.append([np.concatenate(x, axis=-1) for x in (index, sign, steps)])
        indices, signs, loads = map(np.array, zip(*found, strict=True))
        modulus = self.moduli[:, group.phase]
        active = (modulus > 0) & (modulus < np.inf)
        inner = slice(start, start + size * count * element.inner)
        tables = indices % (self.shared + 1), signs[:, None], loads
        return Block(group, element, *tables, active, copies, inner, count, arms)

    @cached_property
    def blocks(self) -> list[Block]:
        """A block for each group."""
        found, mesh = list[Block](), self.mesh
        for group, element, chosen in zip(mesh.distinct, self.elements, mesh.chosen, strict=True):
            start = found[-1].inner.stop if found else self.shared + 1
            found.append(
                self._block(group, element, np.unique(chosen, return_counts=True)[1], start)
            )
        return found

    @cached_property
    def batches(self) -> list[Block]:
        """The blocks, cut into runs whose temporary arrays are small. NumPy works on these."""
        found = []
        for block in self.blocks:
            element, sides = block.element, 1 + self.general
            values = (element.rim + element.inner) ** 2 + 8 * element.fine.unit.size
            count = max(_BATCH // (values * sides * self.components**2), 1)
            found += [block.take(k, k + count) for k in range(0, len(block.group), count)]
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
def space_of(mesh: Mesh, order: int, kind: tuple[int, bool] | None = None) -> Space:
    """The space, with what has been worked out for it so far.

    For laws that are matrices, `kind` has the components and whether there is an axial load.
    """
    if kind is None:
        return Space(mesh, order)
    mu = mesh.source.mu
    # A body's turn, and the mending of the dual, are laid out on the whole mesh.
    whole = kind[0] == 2 and mesh.turn is not None and not 0 < mu.min() <= mu.max() < np.inf
    return Space(
        replace(mesh, turn=None) if whole else mesh, order, True, *kind, mesh if whole else None
    )

"""The trial fields of one order on a mesh, element by element."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from jaxbounds.fem import dof_map, singular_basis
from jaxbounds.fem.blocks import Block, Constraints
from jaxbounds.fem.dof_map import ComponentDofs, DofMap, HalfEdges
from jaxbounds.fem.elements import Element, element_of
from jaxbounds.fem.symmetry_correction import CurlRoutes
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
        is_matrix: Whether the law is a matrix. If not, there is one component and no axial load.
        original: The mesh with its half turn, if the space does without that symmetry.
    """

    mesh: Mesh
    order: int
    is_matrix: bool = False
    components: int = 1
    axial: bool = False
    original: Mesh | None = None

    @property
    def geometry(self) -> Geometry:
        """Where the nodes lie on the cell that the mesh was made for."""
        return (self.original or self.mesh).geometry

    @property
    def loads(self) -> int:
        """The number of loads."""
        return 1 + self.components + self.axial

    @property
    def symmetric(self) -> bool:
        """Whether the dual's gradient must be symmetric, as for elasticity with holes."""
        return self.components == 2 and not self.mesh.source.mu.all()

    @cached_property
    def elements(self) -> list[Element]:
        """The reference element of each group."""
        mesh, mu = self.mesh, self.mesh.source.mu
        # A corner is more singular for elasticity, and for most anisotropic phases.
        least = mesh.exponent * (0.7 if self.is_matrix else 1.0)
        fans = any(group.family == "fan" for group in mesh.groups)
        powers = singular_basis.exponents(self.order, least) if fans else ()
        extra = 2 * int(self.components == 2 and not mu.max() <= 1e3 * mu.min())
        return [
            element_of(g.family, g.curved, self.order, powers if g.family == "fan" else (), extra)
            for g in mesh.groups
        ]

    @cached_property
    def moduli(self) -> np.ndarray:
        """The moduli for which the mesh was made, [side, phase].

        In the dual for two components, a rigid phase is only very stiff.
        """
        with np.errstate(divide="ignore", over="ignore"):
            mu, least = self.mesh.source.mu, 1e-300 * (self.components - 1)
            return np.stack([mu, np.where(mu == 0, np.inf, np.clip(1 / mu, least, 1e308))])

    @cached_property
    def regular(self) -> np.ndarray:
        """Marks the phases that are neither hole nor rigid."""
        return (self.moduli[0] > 0) & (self.moduli[0] < np.inf)

    @cached_property
    def one_dof_map(self) -> bool:
        """Whether one DOF map serves both sides: no phase is so stiff that it must be pinned."""
        mu = self.moduli[0, self.mesh.phase]
        return bool(0 < mu.max() <= 1e5 * mu.min() < np.inf) and not self.is_matrix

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
    def _dof_maps(self) -> list[DofMap]:
        edges, turn = self._edges, self.mesh.turn
        first, phase = dof_map.number_dofs(edges, self.moduli[0], turn), edges.phase.copy()
        if self.one_dof_map:
            return [first, first]
        # No stress can be made symmetric in a cusp, so there it is zero, as in a hole.
        for group in self.mesh.groups if self.symmetric else ():
            phase[group.sides[group.cusp]] = self.moduli.shape[1]
        dual = np.append(self.moduli[1], np.inf)
        edges = edges._replace(phase=phase)
        return [first, dof_map.number_dofs(edges, dual, turn, self.symmetric)]

    @cached_property
    def _components(self) -> list[ComponentDofs]:
        loads = loads_for(self.components, self.axial)
        return [dof_map.component_dofs(x, loads, k == 1) for k, x in enumerate(self._dof_maps)]

    @cached_property
    def shared(self) -> int:
        """The number of DOFs that elements share, on the side that has more."""
        return max(x.size for x in self._components)

    @cached_property
    def routes(self) -> CurlRoutes:
        """The routes of the symmetry correction. Such a space has all the elements of the mesh."""
        pad = partial(np.pad, constant_values=-1)
        sides = [pad(g.sides, ((0, 0), (0, 4 - g.count))) for g in self.mesh.groups]
        solid = np.concatenate([block.stressed for block in self.blocks])
        return CurlRoutes.of(np.concatenate(sides), solid, length(self.mesh.vectors[::2]))

    @property
    def size(self) -> int:
        """The number of entries of a field, for one side and load."""
        return self.blocks[-1].interior_dofs.stop

    @property
    def percolation(self) -> np.ndarray:
        """For each side, `Σ w wᵀ` over lattice vectors along which a rigid body has no end."""
        return np.stack([side.percolation for side in self._dof_maps])

    def _modes(self, group: Group, element: Element) -> tuple[np.ndarray, ...]:
        """For each element's modes: the half-edge, the place among its DOFs or -1, and the sign."""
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

    def _constraints(self, group: Group) -> Constraints | None:
        """A group's constraints. A body turns about a point on itself, to keep its levers short."""
        (primal, dual), edges, sides = self._dof_maps, self._edges, group.sides
        turning, sliding = primal.body[sides] >= 0, dual.percolating[sides]
        if self.components == 1 or not (turning.any() or sliding.any()):
            return None
        offsets = dof_map.pivot_offsets(primal, edges, self.mesh.geometry.points.T)[sides]
        way = dof_map.percolation_axis(dual.percolation)
        fixed = np.stack([offsets * turning[..., None], way * sliding[..., None]]) @ TURN.T
        facing = edges.phase[sides ^ 1]
        beside = (facing >= 0) & (self.moduli[0, facing] == np.inf)
        return Constraints(turning, np.moveaxis(fixed, -1, 1), beside)

    def _block(self, group: Group, element: Element, copies: np.ndarray, start: int) -> Block:
        (edge, place, turned), ties = self._modes(group, element), self._constraints(group)
        count, sides, size, each = self.components, group.sides, len(group), []
        for scalar, full in zip(self._dof_maps, self._components, strict=True):
            there = (scalar.mode[edge] >= 0) & (place >= 0)
            dofs, sign, imposed = [], [], []
            for k in range(count):
                modes = np.where(there, count * (scalar.mode[edge] + place) + k, -1)
                dofs += [full.corner[k, sides], modes]
                sign += [scalar.sign[sides], turned]
                offset = np.moveaxis(scalar.offset[sides] @ full.loads[:, k].T, -1, 0)
                imposed += [offset[..., 1:] - offset[..., :1], np.zeros((self.loads, *edge.shape))]
            if ties is not None:
                dofs.append(full.tied[sides])
                imposed.append(full.forced[:, sides])
            if self.axial:
                dofs.append(np.full((size, 1), -1))
                imposed.append(np.eye(self.loads)[-1, :, None, None] * np.ones((size, 1)))
            sign += [np.ones(tail.shape) for tail in dofs[2 * count :]]
            each.append([np.concatenate(x, axis=-1) for x in (dofs, sign, imposed)])
        indices, signs, loads = map(np.array, zip(*each, strict=True))
        modulus = self.moduli[:, group.phase]
        active = (modulus > 0) & (modulus < np.inf)
        interior = slice(start, start + size * count * element.n_interior)
        tables = indices % (self.shared + 1), signs[:, None], loads
        return Block(group, element, *tables, active, copies, interior, count, ties)

    @cached_property
    def blocks(self) -> list[Block]:
        """A block for each group."""
        blocks, mesh = list[Block](), self.mesh
        for group, element, chosen in zip(mesh.distinct, self.elements, mesh.primary, strict=True):
            start = blocks[-1].interior_dofs.stop if blocks else self.shared + 1
            copies = np.unique(chosen, return_counts=True)[1]
            blocks.append(self._block(group, element, copies, start))
        return blocks

    @cached_property
    def batches(self) -> list[Block]:
        """The blocks, cut into runs whose temporary arrays are small. NumPy works on these."""
        batches = []
        for block in self.blocks:
            element, sides = block.element, 1 + self.is_matrix
            values = (element.n_boundary + element.n_interior) ** 2 + 8 * element.fine.unit.size
            count = max(_BATCH // (values * sides * self.components**2), 1)
            batches += [block.take(k, k + count) for k in range(0, len(block.group), count)]
        return batches

    @cached_property
    def phase(self) -> np.ndarray:
        """The phase of each element, through all the blocks."""
        return np.concatenate([block.group.phase for block in self.blocks])

    def per_element(self, values: np.ndarray) -> np.ndarray:
        """Share out a value for each element of the blocks among the mesh's elements."""
        parts = np.split(values, np.cumsum([len(block.group) for block in self.blocks])[:-1])
        return np.concatenate([
            (part / block.copies)[np.unique(chosen, return_inverse=True)[1]]
            for part, block, chosen in zip(parts, self.blocks, self.mesh.primary, strict=True)
        ])  # fmt: skip


@lru_cache(maxsize=4)
def space_of(mesh: Mesh, order: int, kind: tuple[int, bool] | None = None) -> Space:
    """The `Space` of that order on a mesh. It is cached, with the tables that it has made.

    For laws that are matrices, `kind` has the components and whether there is an axial load.
    """
    if kind is None:
        return Space(mesh, order)
    mu = mesh.source.mu
    # A body's turn, and the dual's symmetry correction, are laid out on the whole mesh.
    if kind[0] == 2 and mesh.turn is not None and not 0 < mu.min() <= mu.max() < np.inf:
        return Space(replace(mesh, turn=None), order, True, *kind, mesh)
    return Space(mesh, order, True, *kind)

"""A mesh, and the cell that it was made for."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.geometry.outlines import Curves, Structure, loop_areas
from jaxbounds.mesh.elements import Geometry, Group
from jaxbounds.mesh.segments import Segments
from jaxbounds.mesh.torus import length, upright
from jaxbounds.mesh.turn import HalfTurn


@dataclass(frozen=True)
class Source:
    """What a mesh is made from.

    Attributes:
        structure: The cell's structure.
        curves: Its outlines, in lattice coordinates.
        basis: Its lattice, at unit area.
        mu: The modulus of each phase, which tells the singular corners.
        size: The root of the cell's area.
        kinds: Tells phases apart that have one modulus, and differ in other constants.
    """

    structure: Structure
    curves: Curves
    basis: np.ndarray
    mu: np.ndarray
    size: float = 1.0
    kinds: np.ndarray | None = None

    @property
    def arrays(self) -> tuple[Array, ...]:
        """All that a mesh depends on."""
        return *self.curves[:2], self.structure.kind, self.basis, self.mu, self.levels

    @cached_property
    def levels(self) -> np.ndarray:
        """The moduli, so nudged that only phases of one kind share one."""
        return self.mu if self.kinds is None else self.mu * (1 + 1e-12 * self.kinds)

    @cached_property
    def reach(self) -> float:
        """The size of the coordinates, which sets their rounding."""
        center, axes, structure = self.curves
        extent = abs(center) + np.abs(axes).sum(2) * structure.curved[:, None]
        return float(length(abs(upright(self.basis)) @ np.maximum(extent.max(0), 0.5)))

    @cached_property
    def empty(self) -> np.ndarray:
        """A mask of the closed outlines that have no area, and are left out."""
        if self.structure.pixels:
            return np.zeros(0, bool)
        return np.equal(loop_areas(self.curves, self.structure), 0)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Curved elements that tile the torus.

    Attributes:
        source: The cell that it was made for.
        segments: The boundary segments. Their points are the first vertices.
        vertices: The vertices, in the plane of `segments.torus`.
        vectors: The vector of each half-edge, in that plane.
        segment: The segment along each half-edge, or `FREE`.
        arcs: The segments that are curved, each once.
        groups: The elements, by kind.
        exponent: About the least power of the distance to a corner that the field holds.
        cusps: The vertices at which curves touch.
        turn: How a half turn maps it onto itself, if it is known to.
    """

    source: Source
    segments: Segments
    vertices: np.ndarray
    vectors: np.ndarray
    segment: np.ndarray
    arcs: np.ndarray
    groups: list[Group]
    exponent: float
    cusps: set[int]
    turn: HalfTurn | None

    def __len__(self) -> int:
        return sum(map(len, self.groups))

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self.digest == other.digest

    @cached_property
    def digest(self) -> str:
        """A hash of all that a solve takes from the mesh."""
        source = self.source
        arrays = [*source.arrays, self.vertices, np.array(self.turn is None)]
        arrays += [x for group in self.groups for x in (group.corners, group.sides)]
        total = hashlib.sha256(repr(source.structure).encode())
        for array in arrays:
            total.update(np.ascontiguousarray(array).tobytes())
        return total.hexdigest()

    @cached_property
    def geometry(self) -> Geometry:
        """The vertices and arcs on the cell that the mesh was made for."""
        segments = self.segments
        points = np.linalg.solve(segments.torus.basis, self.vertices.T)
        nodes = segments.nodes.take(segments.leader)
        points[:, : len(nodes.tau)] = self.source.curves.at(nodes.curve, nodes.tau)[0].T
        arcs = segments.curve[self.arcs], segments.span[:, self.arcs]
        geometry = geometry_of(self.source.curves, points, *arcs)
        return geometry if self.turn is None else self.turn.symmetrized(geometry, len(nodes.tau))[0]

    @cached_property
    def primary(self) -> list[np.ndarray]:
        """For each element of each group, the first of itself and its image under the turn."""
        firsts = []
        for group in self.groups:
            index, owner = np.arange(len(group)), np.zeros(len(self.vectors), int)
            owner[group.sides] = index[:, None]
            image = index if self.turn is None else owner[self.turn.edge[group.sides[:, 0]]]
            firsts.append(np.minimum(index, image))
        return firsts

    @cached_property
    def distinct(self) -> list[Group]:
        """The groups, with only one of each two elements that the half turn swaps."""
        return [
            g.take(np.unique(index)) for g, index in zip(self.groups, self.primary, strict=True)
        ]

    @cached_property
    def areas(self) -> np.ndarray:
        """The fraction of the cell that each element covers, before any morph."""
        return np.concatenate([group.areas(self.geometry) for group in self.groups])

    @cached_property
    def phase(self) -> np.ndarray:
        """The phase of each element, through all the groups."""
        return np.concatenate([group.phase for group in self.groups])


def geometry_of(curves: Curves, points: Array, curve: np.ndarray, span: Array) -> Geometry:
    """The geometry with these vertices, and arcs that span that range of τ on their curves."""
    xp, (bends, bulges) = namespace(curves, span), curves.series(curve, span)
    bends = xp.pad(bends.swapaxes(0, 1), ((0, 0), (0, 1), (0, 0)))
    return Geometry(points, bends, xp.pad(bulges, (0, 1)))

"""Make a mesh of a concrete cell, and refine it."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxbounds.checks import EPS, namespace
from jaxbounds.geometry.lattice import determinant
from jaxbounds.geometry.outlines import Curves, Structure, loop_areas
from jaxbounds.mesh import maps
from jaxbounds.mesh.corners import singular_points
from jaxbounds.mesh.crossings import Kind, Marks, first_marks
from jaxbounds.mesh.delaunay import FREE, Triangulation
from jaxbounds.mesh.elements import Geometry, Group, sorted_elements
from jaxbounds.mesh.fill import CROWDED, fill
from jaxbounds.mesh.marks import Pieces, subdivided
from jaxbounds.mesh.regions import painted
from jaxbounds.mesh.torus import Guard, MeshError, TooLarge, Torus, length, upright
from jaxbounds.mesh.turn import HalfTurn, Turned, partners

# Curves closer than this many roundings of their coordinates are taken to meet. A distance that
# is itself about that large can defeat the mesher, so there are others to try.
_TOUCH = (16, 8, 40, 4, 100)
# In a new mesh, the Jacobian of an element stays above this part of its greatest.
_EVEN = 0.2
_PASSES, _SYMMETRIC, _LARGE = 60, 200, 600
_MOST = 500_000


def _limit(vertices: int) -> None:
    if vertices > _MOST:
        raise TooLarge(f"its mesh would have more than {_MOST:,} vertices")


@dataclass(frozen=True)
class Source:
    """What a mesh is made from.

    Attributes:
        structure: The cell's structure.
        curves: Its outlines, in lattice coordinates.
        basis: Its lattice, at unit area.
        mu: The modulus of each phase, which tells the singular corners.
        size: The root of the cell's area.
    """

    structure: Structure
    curves: Curves
    basis: np.ndarray
    mu: np.ndarray
    size: float = 1.0

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """All that a mesh depends on."""
        return *self.curves, self.basis, self.mu

    @cached_property
    def reach(self) -> float:
        """The size of the coordinates, which sets their rounding."""
        extent = abs(self.curves.center) + abs(self.curves.axes).sum(2) * self.curves.oval[:, None]
        return float(length(abs(upright(self.basis)) @ np.maximum(extent.max(0), 0.5)))

    @cached_property
    def empty(self) -> np.ndarray:
        """Marks the closed outlines that have no area, and are left out."""
        if self.structure.pixels:
            return np.zeros(0, bool)
        return loop_areas(self.curves, self.structure) == 0


@dataclass(frozen=True, eq=False)
class Mesh:
    """Curved elements that tile the torus.

    Attributes:
        source: The cell that it was made for.
        pieces: The pieces of the outlines. Their points are the first vertices.
        places: The vertices, in the plane of `pieces.torus`.
        vectors: The vector of each half-edge, in that plane.
        piece: The piece along each half-edge, or `FREE`.
        arcs: The pieces that are curved, each once.
        groups: The elements, by kind.
        exponent: About the least power of the distance to a corner that the field holds.
        cusps: The vertices at which curves touch.
        turn: How a half turn maps it onto itself, if it is known to.
    """

    source: Source
    pieces: Pieces
    places: np.ndarray
    vectors: np.ndarray
    piece: np.ndarray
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
        arrays = [*source.arrays, self.places, np.array(self.turn is None)]
        arrays += [x for group in self.groups for x in (group.corners, group.sides)]
        total = hashlib.sha256(repr(source.structure).encode())
        for array in arrays:
            total.update(np.ascontiguousarray(array).tobytes())
        return total.hexdigest()

    @cached_property
    def geometry(self) -> Geometry:
        """Where it lies on its own cell."""
        pieces = self.pieces
        points = np.linalg.solve(pieces.torus.basis, self.places.T)
        marks = pieces.marks.take(pieces.leader)
        points[:, : len(marks.tau)] = self.source.curves.at(marks.curve, marks.tau)[0].T
        arcs = pieces.curve[self.arcs], pieces.span[:, self.arcs]
        geometry = geometry_of(self.source.curves, points, *arcs)
        return geometry if self.turn is None else self.turn.evened(geometry, len(marks.tau))[0]

    @cached_property
    def chosen(self) -> list[np.ndarray]:
        """For each element of each group, the first of itself and its image under the turn."""
        found = []
        for group in self.groups:
            own, owner = np.arange(len(group)), np.zeros(len(self.vectors), int)
            owner[group.sides] = own[:, None]
            image = own if self.turn is None else owner[self.turn.edge[group.sides[:, 0]]]
            found.append(np.minimum(own, image))
        return found

    @cached_property
    def distinct(self) -> list[Group]:
        """The groups, with only the elements that are chosen."""
        return [g.take(np.unique(own)) for g, own in zip(self.groups, self.chosen, strict=True)]

    @cached_property
    def areas(self) -> np.ndarray:
        """The part of its own cell that each element covers."""
        return np.concatenate([group.areas(self.geometry) for group in self.groups])

    @cached_property
    def phase(self) -> np.ndarray:
        """The phase of each element, through all the groups."""
        return np.concatenate([group.phase for group in self.groups])


def geometry_of(
    curves: Curves, points: np.ndarray, curve: np.ndarray, span: np.ndarray
) -> Geometry:
    """The geometry with these vertices, and arcs that span that range of τ on their curves."""
    xp, half = namespace(curves.center, curves.axes, points, span), (span[1] - span[0]) / 2
    middle, tangent = curves._replace(center=np.zeros(curves.center.shape)).at(
        curve, span[0] + half
    )
    bulges = determinant(curves.axes[curve]) * (half - xp.sin(2 * half) / 2)
    bends = xp.pad(maps.bends(middle, tangent, half), ((0, 0), (0, 1), (0, 0)))
    return Geometry(points, bends, xp.pad(bulges, (0, 1)))


class _Retry(NamedTuple):
    """The pieces that must be halved, and the free vertices to start from."""

    halve: np.ndarray
    free: np.ndarray


def _roomy(pieces: Pieces, free: np.ndarray) -> np.ndarray:
    """Those of the free vertices that crowd no piece."""
    if not len(free) or not len(pieces.first):
        return free
    piece, point, shift = pieces.torus.near(pieces.rim[0].mean(0), 0.7 * pieces.size, free)
    ways = pieces.rim[0][:, piece] - (free[point] + shift @ pieces.torus.basis.T)
    sizes = length(ways)
    crowded = (ways[0] * ways[1]).sum(1) <= CROWDED * sizes.prod(0)
    return np.delete(free, point[crowded | (sizes.min(0) < 0.1 * pieces.size[piece])], axis=0)


def _triangulated(pieces: Pieces, free: np.ndarray) -> tuple[Triangulation, np.ndarray]:
    """With every chord as an edge; and the half-edge along each piece."""
    points = np.concatenate([pieces.place, free])
    mesh = Triangulation(pieces.torus, points if len(points) else np.zeros((1, 2)))
    chief, sign, _ = pieces.twins
    chords = np.zeros(len(chief), int)
    own = np.flatnonzero(chief == np.arange(len(chief)))
    for piece, (start, end), step in zip(
        own.tolist(), pieces.ends.T[own].tolist(), pieces.step[own].tolist(), strict=True
    ):
        chords[piece] = mesh.constrain(start, *mesh.way(start, end, step), piece)
    return mesh, chords[chief] ^ (sign < 0)


def _turned(source: Source, pieces: Pieces, mesh: Triangulation) -> Turned | None:
    """Symmetry is worth keeping on a mesh that is small enough to sweep."""
    if not (source.structure.centered and len(pieces.size) and len(mesh.place) < _SYMMETRIC):
        return None
    center = pieces.curves.center[source.structure.loop == 0].mean(0)
    found = partners(pieces.torus, center, mesh.places())
    return Turned(mesh, center, found[0]) if found and pieces.size.min() > 1e-6 else None


def _half_turn(made: Mesh, images: Any, arc: np.ndarray, along: np.ndarray) -> HalfTurn | None:
    """The symmetry, if the outlines have it to rounding, and the kinds of element too."""
    vertex, shift, edge = images
    own = np.flatnonzero((arc >= 0) & (along > 0))
    own = edge[own[np.argsort(arc[own])]]
    turn = HalfTurn(vertex, shift, edge, np.append(arc[own], -1), np.append(along[own], 1))
    kind = np.full((len(edge), 2), -1)
    for index, group in enumerate(made.groups):
        kind[group.sides, 0], kind[group.sides, 1] = index, group.phase[:, None]
    moved = turn.evened(made.geometry, len(made.pieces.place))[1]
    return turn if np.array_equal(kind, kind[edge]) and moved < made.pieces.tol / 2 else None


def _attempt(source: Source, pieces: Pieces, free: np.ndarray, guard: Guard) -> Mesh | _Retry:
    """A mesh on these pieces, with these free vertices and more."""
    mesh, chords = _triangulated(pieces, _roomy(pieces, free))
    cornered = (pieces.marks.kind <= Kind.CROSSING).any()
    phase = np.zeros(len(mesh.origin), int)
    phase = painted(mesh, pieces, chords, source.structure) if cornered else phase
    exponents, cusps = singular_points(pieces, chords, phase, source.mu)
    between = np.isin(pieces.ends, list(exponents)).all(0)
    if between.any():
        return _Retry(np.flatnonzero(between), free)
    turned = _turned(source, pieces, mesh)
    fill(mesh, set(exponents), turned, guard)
    images = turned and turned.finish()

    piece = np.array(mesh.piece)
    arcs = np.unique(piece[piece != FREE])
    arcs = arcs[pieces.curves.oval[pieces.curve[arcs]]]
    arc, along = np.full(len(piece), -1), np.ones(len(piece), int)
    arc[chords[arcs]] = arc[chords[arcs] ^ 1] = np.arange(len(arcs))
    along[chords[arcs] ^ 1] = -1
    phase = painted(mesh, pieces, chords, source.structure)
    singular = np.isin(np.arange(len(mesh.place)), list(exponents))
    groups = sorted_elements(mesh, arc, along, phase, singular)
    exponent = min(exponents.values(), default=1.0)
    made = Mesh(
        source, pieces, mesh.places(), mesh.vectors(), piece, arcs, groups, exponent, cusps, None
    )

    halve, folded = [], False
    for index, group in enumerate(groups):
        shape = group.shape(made.geometry, pieces.torus.basis)
        if group.family == "triangle" and group.curved:
            groups[index] = group = replace(
                group, cusp=maps.are_cusps(shape, group.curved, pieces.tol)
            )
        proper, even = maps.soundness(shape, group.count, group.curved, group.cusp, pieces.tol)
        uneven, folded = even < _EVEN, folded or not proper.all()
        stuck = group.family == "fan" and singular[group.corners[:, 1:]].any()
        on = piece[group.sides[uneven]]
        if stuck or (on == FREE).all(1).any():
            raise MeshError("a triangle is too thin to tell its sides apart")
        sizes = np.where(on == FREE, 0.0, pieces.size[on] * (pieces.turn[on] + 1e-9))
        halve.append(on[sizes >= 0.3 * sizes.max(1, keepdims=True, initial=0)])
    wanted = np.concatenate(halve)
    # A large mesh is not made again for a few elements that are sound, and keeps what it has.
    large = len(made) > _LARGE
    if folded or len(wanted) > large * len(made) / 200:
        return _Retry(np.unique(wanted), made.places[len(pieces.place) :] if large else free)
    return replace(made, turn=_half_turn(made, images, arc, along)) if images else made


def _built(source: Source, tol: float, marks: Marks, free: np.ndarray, guard: Guard) -> Mesh:
    torus = Torus(upright(source.basis))
    curves = source.curves.mapped(torus.basis)
    counts = [math.inf] * 4
    while len(counts) < _PASSES:
        pieces = subdivided(curves, torus, tol, marks, guard)
        made = _attempt(source, pieces, free, guard)
        if isinstance(made, Mesh):
            return made
        counts.append(len(made.halve))
        # Where rounding folds the elements, halving them only makes more.
        if counts[-4] < counts[-3] < counts[-2] < counts[-1] > 20:
            break
        marks, free = pieces.marks.plus(pieces.halves(made.halve)), made.free
    raise MeshError("some of its elements stay folded")


def build(source: Source, guard: Guard = _limit) -> Mesh:
    """The coarsest sound mesh."""
    torus, structure = Torus(upright(source.basis)), source.structure
    curves = source.curves.mapped(torus.basis)
    live = np.arange(len(curves.oval))
    live = live if structure.pixels else live[~source.empty[structure.loop]]
    for touch in _TOUCH:
        tol = touch * EPS * source.reach
        try:
            marks = first_marks(curves, live, torus, tol, not structure.pixels)
            return _built(source, tol, marks, np.zeros((0, 2)), guard)
        except MeshError as error:
            if isinstance(error, TooLarge):
                raise
            reason = error
    raise MeshError(f"the cell cannot be meshed: {reason}")


def refined(mesh: Mesh, marked: np.ndarray, guard: Guard = _limit) -> Mesh:
    """The mesh with the long sides of the marked elements halved."""
    pieces, sizes = mesh.pieces, length(mesh.vectors)
    start, cut = np.zeros(len(sizes), int), np.zeros(len(sizes), bool)
    limit = np.full(len(mesh.places), np.inf)
    parts = np.split(marked, np.cumsum([len(group) for group in mesh.groups])[:-1])
    for group, own in zip(mesh.groups, parts, strict=True):
        start[group.sides] = group.corners
        sides = group.sides[own]
        longest = sizes[sides].max(1, keepdims=True, initial=0)
        cut[sides[sizes[sides] >= 0.9 * longest]] = True
        np.minimum.at(limit, group.corners[own], longest / 6)
    edges = 2 * np.flatnonzero(cut.reshape(-1, 2).any(1))
    free = edges[mesh.piece[edges] == FREE]
    points = np.concatenate(
        [mesh.places[len(pieces.place) :], mesh.places[start[free]] + mesh.vectors[free] / 2]
    )
    # A cusp has no fan, so its singularity is closed in on faster.
    at_cusp = np.isin(pieces.point, list(mesh.cusps))
    size = np.minimum(pieces.marks.size, np.where(at_cusp, limit[pieces.point], math.inf))
    halves = pieces.halves(np.isin(pieces.twins[0], mesh.piece[edges]))
    return _built(
        mesh.source, pieces.tol, pieces.marks._replace(size=size).plus(halves), points, guard
    )

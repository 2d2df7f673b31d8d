"""Make a mesh of a concrete cell, and refine it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxbounds.checks import EPS
from jaxbounds.mesh import folds
from jaxbounds.mesh.corners import singular_points
from jaxbounds.mesh.crossings import Kind, Marks, first_marks
from jaxbounds.mesh.delaunay import FREE, Triangulation
from jaxbounds.mesh.doubt import warn_if_doubtful
from jaxbounds.mesh.elements import Group, sorted_elements
from jaxbounds.mesh.fill import CROWDED, fill
from jaxbounds.mesh.marks import Pieces, subdivided
from jaxbounds.mesh.model import Mesh, Source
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


def within_limit(vertices: int) -> None:
    """The guard that holds whatever the budget."""
    if vertices > _MOST:
        raise TooLarge(f"its mesh would have more than {_MOST:,} vertices")


class _Retry(NamedTuple):
    """The pieces that must be halved, and the free vertices to start from."""

    halve: np.ndarray
    free: np.ndarray


def _encroached(pieces: Pieces, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a piece and a free vertex that is too close to it."""
    if not len(free) or not len(pieces.first):
        return np.zeros(0, int), np.zeros(0, int)
    piece, point, shift = pieces.torus.near(pieces.rim[0].mean(0), 0.7 * pieces.size, free)
    ways = pieces.rim[0][:, piece] - (free[point] + shift @ pieces.torus.basis.T)
    sizes = length(ways)
    crowded = (ways[0] * ways[1]).sum(1) <= CROWDED * sizes.prod(0)
    crowded |= sizes.min(0) < 0.1 * pieces.size[piece]
    return piece[crowded], point[crowded]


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


def _across_ears(made: Mesh, group: Group, shape: np.ndarray) -> np.ndarray:
    """The middles of the bases of solid triangles that have two sides on one smooth outline.

    Their map degenerates at the apex as a cusp's does. Beside holes they would carry no stress.
    """
    ears = group.cusp & folds.are_flat(shape, group.curved) & (made.source.mu[group.phase] > 0)
    ears &= made.piece[group.sides[:, 1]] == FREE
    first = np.unique(group.sides[ears, 1] // 2, return_index=True)[1]
    start, base = group.corners[ears, 1][first], group.sides[ears, 1][first]
    return made.places[start] + made.vectors[base] / 2


def _attempt(source: Source, pieces: Pieces, free: np.ndarray, guard: Guard) -> Mesh | _Retry:
    """A mesh on these pieces, with these free vertices and more."""
    roomy = np.delete(free, _encroached(pieces, free)[1], axis=0)
    mesh, chords = _triangulated(pieces, roomy)
    cornered = (pieces.marks.kind <= Kind.CROSSING).any()
    phase = np.zeros(len(mesh.origin), int)
    phase = painted(mesh, pieces, chords, source.structure) if cornered else phase
    exponents, cusps = singular_points(pieces, chords, phase, source.levels)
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

    halve, folded, added = [], False, np.zeros((0, 2))
    for index, group in enumerate(groups):
        shape = group.shape(made.geometry, pieces.torus.basis)
        if group.family == "triangle" and group.curved:
            groups[index] = group = replace(
                group, cusp=folds.are_cusps(shape, group.curved, pieces.tol)
            )
            if not source.mu.all():
                added = np.concatenate([added, _across_ears(made, group, shape)])
        proper, even = folds.soundness(shape, group.count, group.curved, group.cusp, pieces.tol)
        uneven, folded = even < _EVEN, folded or not proper.all()
        stuck = group.family == "fan" and singular[group.corners[:, 1:]].any()
        on = piece[group.sides[uneven]]
        if stuck or (on == FREE).all(1).any():
            raise MeshError("a triangle is too thin to tell its sides apart")
        sizes = np.where(on == FREE, 0.0, pieces.size[on] * (pieces.turn[on] + 1e-9))
        halve.append(on[sizes >= 0.3 * sizes.max(1, keepdims=True, initial=0)])
    added = np.delete(added, _encroached(pieces, added)[1], axis=0)
    wanted = np.concatenate(halve)
    # A large mesh is not made again for a few elements that are sound, and keeps what it has.
    large = len(made) > _LARGE
    if folded or len(wanted) > large * len(made) / 200:
        return _Retry(np.unique(wanted), made.places[len(pieces.place) :] if large else free)
    if len(added):
        return _Retry(wanted[:0], np.concatenate([made.places[len(pieces.place) :], added]))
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


def build(source: Source, guard: Guard = within_limit) -> Mesh:
    """The coarsest sound mesh."""
    torus, structure = Torus(upright(source.basis)), source.structure
    curves = source.curves.mapped(torus.basis)
    live = np.arange(len(curves.oval))
    live = live if structure.pixels else live[~source.empty[structure.loop]]
    guard(len(live) // 2)
    for touch in _TOUCH:
        tol = touch * EPS * source.reach
        try:
            marks = first_marks(curves, live, torus, tol, not structure.pixels)
            mesh = _built(source, tol, marks, np.zeros((0, 2)), guard)
        except MeshError as error:
            if isinstance(error, TooLarge):
                raise
            reason = error
        else:
            warn_if_doubtful(mesh)
            return mesh
    raise MeshError(f"the cell cannot be meshed: {reason}")


def refined(mesh: Mesh, marked: np.ndarray, guard: Guard = within_limit) -> Mesh:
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
    middles = mesh.places[start[free]] + mesh.vectors[free] / 2
    points = np.concatenate([mesh.places[len(pieces.place) :], middles])
    # A cusp has no fan, so its singularity is closed in on faster.
    at_cusp = np.isin(pieces.point, list(mesh.cusps))
    size = np.minimum(pieces.marks.size, np.where(at_cusp, limit[pieces.point], math.inf))
    # A new vertex that encroaches on a piece would be dropped. As Ruppert does, halve that piece.
    halved = np.append(mesh.piece[edges], pieces.twins[0][_encroached(pieces, middles)[0]])
    halves = pieces.halves(np.isin(pieces.twins[0], halved))
    return _built(
        mesh.source, pieces.tol, pieces.marks._replace(size=size).plus(halves), points, guard
    )

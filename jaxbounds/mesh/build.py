"""Make a mesh of a concrete cell, and refine it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxbounds.checks import EPS
from jaxbounds.mesh import folds
from jaxbounds.mesh.corners import singular_points
from jaxbounds.mesh.crossings import CurveNodes, NodeKind, first_nodes
from jaxbounds.mesh.delaunay import FREE, Triangulation
from jaxbounds.mesh.elements import Group, sorted_elements
from jaxbounds.mesh.fill import CROWDED, fill
from jaxbounds.mesh.model import Mesh, Source
from jaxbounds.mesh.regions import painted
from jaxbounds.mesh.segments import Segments, subdivided
from jaxbounds.mesh.torus import Guard, MeshError, TooLarge, Torus, length, upright
from jaxbounds.mesh.turn import HalfTurn, Symmetrizer, partners
from jaxbounds.mesh.uncertainty import warn_if_uncertain

# Curves closer than this many roundings of their coordinates are taken to meet. A distance that
# is itself about that large can defeat the mesher, so there are others to try.
_TOUCH = (16, 8, 40, 4, 100)
# In a new mesh, the Jacobian of an element stays above this part of its greatest.
_EVEN = 0.2
_PASSES, _SYMMETRIC, _LARGE = 60, 200, 600
_MOST = 500_000


def within_limit(vertices: int) -> None:
    """Raise `TooLarge` past the number of vertices that no budget may exceed."""
    if vertices > _MOST:
        raise TooLarge(f"its mesh would have more than {_MOST:,} vertices")


class _Retry(NamedTuple):
    """The segments that must be halved, and the free vertices to start from."""

    halve: np.ndarray
    free: np.ndarray


def _encroached(segments: Segments, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a segment and a free vertex that is too close to it."""
    if not len(free) or not len(segments.first):
        return np.zeros(0, int), np.zeros(0, int)
    ends, torus = segments.at_ends[0], segments.torus
    segment, point, shift = torus.near(ends.mean(0), 0.7 * segments.size, free)
    ways = ends[:, segment] - (free[point] + shift @ torus.basis.T)
    sizes = length(ways)
    crowded = (ways[0] * ways[1]).sum(1) <= CROWDED * sizes.prod(0)
    crowded |= sizes.min(0) < 0.1 * segments.size[segment]
    return segment[crowded], point[crowded]


def _triangulated(segments: Segments, free: np.ndarray) -> tuple[Triangulation, np.ndarray]:
    """A triangulation with every chord as an edge, and the half-edge along each segment."""
    points = np.concatenate([segments.place, free])
    mesh = Triangulation(segments.torus, points if len(points) else np.zeros((1, 2)))
    original, sign, _ = segments.duplicates
    chords = np.zeros(len(original), int)
    ends, steps = segments.ends.T.tolist(), segments.step.tolist()
    for k in np.flatnonzero(original == np.arange(len(original))).tolist():
        start, end = ends[k]
        chords[k] = mesh.constrain(start, *mesh.way(start, end, steps[k]), k)
    return mesh, chords[original] ^ (sign < 0)


def _symmetrizer(source: Source, segments: Segments, mesh: Triangulation) -> Symmetrizer | None:
    """What keeps a symmetric mesh so, if it is small enough to sweep; else None."""
    if not (source.structure.centered and len(segments.size) and len(mesh.place) < _SYMMETRIC):
        return None
    center = np.mean(segments.curves.center[source.structure.loop == 0], 0)
    images = partners(segments.torus, center, mesh.vertices())
    return Symmetrizer(mesh, center, images[0]) if images and segments.size.min() > 1e-6 else None


def _half_turn(mesh: Mesh, images: Any, arc: np.ndarray, along: np.ndarray) -> HalfTurn | None:
    """The symmetry, if the outlines have it to rounding, and the kinds of element too."""
    vertex, shift, edge = images
    forward = np.flatnonzero((arc >= 0) & (along > 0))
    forward = edge[forward[np.argsort(arc[forward])]]
    turn = HalfTurn(vertex, shift, edge, np.append(arc[forward], -1), np.append(along[forward], 1))
    kind = np.full((len(edge), 2), -1)
    for index, group in enumerate(mesh.groups):
        kind[group.sides, 0], kind[group.sides, 1] = index, group.phase[:, None]
    moved = turn.symmetrized(mesh.geometry, len(mesh.segments.place))[1]
    return turn if np.array_equal(kind, kind[edge]) and moved < mesh.segments.tol / 2 else None


def _across_ears(mesh: Mesh, group: Group, shape: np.ndarray) -> np.ndarray:
    """The middles of the bases of solid triangles that have two sides on one smooth outline.

    Their map degenerates at the apex as a cusp's does. Beside holes they would carry no stress.
    """
    ears = group.cusp & folds.are_flat(shape, group.curved) & (mesh.source.mu[group.phase] > 0)
    ears &= mesh.segment[group.sides[:, 1]] == FREE
    first = np.unique(group.sides[ears, 1] // 2, return_index=True)[1]
    start, base = group.corners[ears, 1][first], group.sides[ears, 1][first]
    return mesh.vertices[start] + mesh.vectors[base] / 2


def _attempt(source: Source, segments: Segments, free: np.ndarray, guard: Guard) -> Mesh | _Retry:
    """A mesh on these segments that includes the free vertices, or what to change for one."""
    roomy = np.delete(free, _encroached(segments, free)[1], axis=0)
    mesh, chords = _triangulated(segments, roomy)
    cornered = (segments.nodes.kind <= NodeKind.CROSSING).any()
    phase = np.zeros(len(mesh.origin), int)
    phase = painted(mesh, segments, chords, source.structure) if cornered else phase
    exponents, cusps = singular_points(segments, chords, phase, source.levels)
    between = np.isin(segments.ends, list(exponents)).all(0)
    if between.any():
        return _Retry(np.flatnonzero(between), free)
    turned = _symmetrizer(source, segments, mesh)
    fill(mesh, set(exponents), turned, guard)
    images = turned and turned.finish()

    segment = np.array(mesh.segment)
    arcs = np.unique(segment[segment != FREE])
    arcs = arcs[segments.curves.curved[segments.curve[arcs]]]
    arc, along = np.full(len(segment), -1), np.ones(len(segment), int)
    arc[chords[arcs]] = arc[chords[arcs] ^ 1] = np.arange(len(arcs))
    along[chords[arcs] ^ 1] = -1
    phase = painted(mesh, segments, chords, source.structure)
    singular = np.isin(np.arange(len(mesh.place)), list(exponents))
    groups = sorted_elements(mesh, arc, along, phase, singular)
    exponent = min(exponents.values(), default=1.0)
    edges = mesh.vertices(), mesh.vectors(), segment, arcs
    made = Mesh(source, segments, *edges, groups, exponent, cusps, None)

    halve, folded, added = [], False, np.zeros((0, 2))
    for index, group in enumerate(groups):
        shape = np.asarray(group.shape(made.geometry, segments.torus.basis))
        if group.family == "triangle" and group.curved:
            cusp = folds.are_cusps(shape, group.curved, segments.tol)
            groups[index] = group = replace(group, cusp=cusp)
            if not source.mu.all():
                added = np.concatenate([added, _across_ears(made, group, shape)])
        proper, even = folds.soundness(shape, group.count, group.curved, group.cusp, segments.tol)
        uneven, folded = even < _EVEN, folded or not proper.all()
        stuck = group.family == "fan" and singular[group.corners[:, 1:]].any()
        on = segment[group.sides[uneven]]
        if stuck or (on == FREE).all(1).any():
            raise MeshError("a triangle is too thin to tell its sides apart")
        sizes = np.where(on == FREE, 0.0, segments.size[on] * (segments.turn[on] + 1e-9))
        halve.append(on[sizes >= 0.3 * sizes.max(1, keepdims=True, initial=0)])
    added = np.delete(added, _encroached(segments, added)[1], axis=0)
    wanted = np.concatenate(halve)
    # A large mesh is not made again for a few elements that are sound, and keeps what it has.
    large = len(made) > _LARGE
    if folded or len(wanted) > large * len(made) / 200:
        return _Retry(np.unique(wanted), made.vertices[len(segments.place) :] if large else free)
    if len(added):
        return _Retry(wanted[:0], np.concatenate([made.vertices[len(segments.place) :], added]))
    return replace(made, turn=_half_turn(made, images, arc, along)) if images else made


def _built(source: Source, tol: float, nodes: CurveNodes, free: np.ndarray, guard: Guard) -> Mesh:
    torus = Torus(upright(source.basis))
    curves = source.curves.mapped(torus.basis)
    counts = [math.inf] * 4
    while len(counts) < _PASSES:
        segments = subdivided(curves, torus, tol, nodes, guard)
        made = _attempt(source, segments, free, guard)
        if isinstance(made, Mesh):
            return made
        counts.append(len(made.halve))
        # Where rounding folds the elements, halving them only makes more.
        if counts[-4] < counts[-3] < counts[-2] < counts[-1] > 20:
            break
        nodes, free = segments.nodes.plus(segments.halves(made.halve)), made.free
    raise MeshError("some of its elements stay folded")


def build(source: Source, guard: Guard = within_limit) -> Mesh:
    """The coarsest mesh of a cell in which no element folds or is badly distorted."""
    torus, structure = Torus(upright(source.basis)), source.structure
    curves = source.curves.mapped(torus.basis)
    live = np.arange(len(curves.center))
    live = live if structure.pixels else live[~source.empty[structure.loop]]
    guard(len(live) // 2)
    if curves.by_kind(lambda kind, *x: kind.crosses_itself(*x), live).any():
        raise MeshError("the cell cannot be meshed: an outline crosses itself")
    for touch in _TOUCH:
        tol = touch * EPS * source.reach
        try:
            nodes = first_nodes(curves, live, torus, tol, not structure.pixels)
            mesh = _built(source, tol, nodes, np.zeros((0, 2)), guard)
        except MeshError as error:
            if isinstance(error, TooLarge):
                raise
            reason = error
        else:
            warn_if_uncertain(mesh)
            return mesh
    raise MeshError(f"the cell cannot be meshed: {reason}")


def refined(mesh: Mesh, marked: np.ndarray, guard: Guard = within_limit) -> Mesh:
    """The mesh with the long sides of the marked elements halved."""
    segments, sizes = mesh.segments, length(mesh.vectors)
    start, cut = np.zeros(len(sizes), int), np.zeros(len(sizes), bool)
    limit = np.full(len(mesh.vertices), np.inf)
    parts = np.split(marked, np.cumsum([len(group) for group in mesh.groups])[:-1])
    for group, chosen in zip(mesh.groups, parts, strict=True):
        start[group.sides] = group.corners
        sides = group.sides[chosen]
        longest = sizes[sides].max(1, keepdims=True, initial=0)
        cut[sides[sizes[sides] >= 0.9 * longest]] = True
        np.minimum.at(limit, group.corners[chosen], longest / 6)
    edges = 2 * np.flatnonzero(cut.reshape(-1, 2).any(1))
    free = edges[mesh.segment[edges] == FREE]
    middles = mesh.vertices[start[free]] + mesh.vectors[free] / 2
    points = np.concatenate([mesh.vertices[len(segments.place) :], middles])
    # A cusp has no fan, so its singularity is closed in on faster.
    at_cusp = np.isin(segments.point, list(mesh.cusps))
    size = np.minimum(segments.nodes.size, np.where(at_cusp, limit[segments.point], math.inf))
    # A new vertex that encroaches on a segment would be dropped. As Ruppert does, halve that one.
    original = segments.duplicates[0]
    halved = np.append(mesh.segment[edges], original[_encroached(segments, middles)[0]])
    halves = segments.halves(np.isin(original, halved))
    nodes = segments.nodes._replace(size=size).plus(halves)
    return _built(mesh.source, segments.tol, nodes, points, guard)

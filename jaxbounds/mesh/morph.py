"""Morph a mesh onto another cell of the same structure.

Crossings are found again by Newton's method. The nodes between them keep their share of the way,
and the free vertices follow by fixed weights. What coincided must still coincide.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxbounds.checks import Array, namespace, stop_gradient
from jaxbounds.geometry.curves import NEGLIGIBLE
from jaxbounds.geometry.outlines import Curves, loop_areas
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh import folds
from jaxbounds.mesh.contacts import END_BENDS, contacts_of
from jaxbounds.mesh.crossings import NodeKind
from jaxbounds.mesh.elements import Geometry
from jaxbounds.mesh.model import Mesh, geometry_of
from jaxbounds.mesh.segments import Segments
from jaxbounds.mesh.torus import length

# Curves at a smaller angle than this do not fix a point between them.
_GRAZING = 1e-6
_STEPS, _WEIGHTS = 6, 16


class MorphMap(NamedTuple):
    """How each vertex moves with the curves. Nodes are those of the mesh's boundary segments.

    Attributes:
        crossing: The pairs of nodes, [2, pair], that fix a crossing.
        tied: The other nodes at crossings and corners, which are set by their leader.
        between: For each node, the two such nodes on either side of it, [2, node].
        share: How far it lies from the first to the second.
        doubled: The nodes between those that are set by a leader on another curve.
        guides: For each free vertex, the points whose motion it follows.
        weights: Their weights.
    """

    crossing: np.ndarray
    tied: np.ndarray
    between: np.ndarray
    share: np.ndarray
    doubled: np.ndarray
    guides: np.ndarray
    weights: np.ndarray


def _partners(segments: Segments) -> np.ndarray:
    nodes, leader = segments.nodes, segments.leader[segments.point]
    tangent = segments.curves.at(nodes.curve, nodes.tau)[1]
    sine = np.abs(cross(tangent, tangent[leader]))
    steep = sine > _GRAZING * length(tangent) * length(tangent[leader])
    able = np.flatnonzero(steep & (nodes.kind[leader] == NodeKind.CROSSING))
    able = able[np.lexsort((-sine[able] / length(tangent[able]), leader[able]))]
    able = able[np.diff(leader[able], prepend=-1) != 0]
    return np.stack([leader[able], able])


def _between(segments: Segments, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    curve, tau, index = segments.nodes.curve, segments.nodes.tau, np.arange(len(fixed))
    anchors = np.flatnonzero(fixed)
    between, share = np.stack([index, index]), np.zeros(len(fixed))
    low, high = (np.searchsorted(curve[anchors], curve, side) for side in ("left", "right"))
    riders = index[~fixed & (high > low)]
    low, high, after = low[riders], high[riders], np.searchsorted(anchors, riders)
    start = anchors[np.where(after > low, after - 1, high - 1)]
    end = anchors[np.where(after < high, after, low)]
    behind = tau[riders] - tau[start] + 2 * np.pi * (start > riders)
    ahead = tau[end] - tau[riders] + 2 * np.pi * (end < riders)
    between[:, riders], share[riders] = (start, end), behind / np.maximum(behind + ahead, 1e-300)
    return between, share


def _harmonic(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Floater's mean-value weights, which carry any affine motion, spread to the outlines."""
    bound, count = len(mesh.segments.place), len(mesh.vertices)
    parts = [(np.arange(bound), np.arange(bound), np.ones(bound))]
    for group in mesh.groups:
        out, back = mesh.vectors[group.sides], -mesh.vectors[np.roll(group.sides, 1, axis=1)]
        free = group.corners >= bound
        half = np.tan(np.arctan2(cross(out, back), (out * back).sum(-1)) / 2)
        for turn, arm in ((-1, out), (1, back)):
            other = np.roll(group.corners, turn, axis=1)
            parts.append((group.corners[free], other[free], (half / length(arm))[free]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    walk = csr_array((values / np.bincount(rows, values)[rows], (rows, columns)), (count, count))
    for _ in range(7):
        walk = walk @ walk
        walk.data[walk.data < 1e-3] = 0
        walk.eliminate_zeros()
    reached = walk[bound:, :bound].tocoo()
    order = np.lexsort((-reached.data, reached.row))
    row = reached.row[order]
    rank = np.arange(len(row)) - np.searchsorted(row, row)
    top, width = rank < _WEIGHTS, min(rank.max(initial=-1) + 1, _WEIGHTS)
    guides, weights = np.zeros((count - bound, width), int), np.zeros((count - bound, width))
    guides[row[top], rank[top]] = reached.col[order][top]
    weights[row[top], rank[top]] = reached.data[order][top]
    return guides, weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)


@lru_cache(maxsize=4)
def morph_map(mesh: Mesh) -> MorphMap:
    """How the nodes and the free vertices of a mesh move with its curves."""
    segments = mesh.segments
    kind, leader = segments.nodes.kind, segments.leader[segments.point]
    fixed = kind[leader] < NodeKind.PLAIN
    led = (leader != np.arange(len(kind))) & (kind != NodeKind.VERTEX)
    tied, doubled = np.flatnonzero(led & fixed), np.flatnonzero(led & ~fixed)
    between, share = _between(segments, fixed)
    return MorphMap(_partners(segments), tied, between, share, doubled, *_harmonic(mesh))


def _set(values: Array, index: np.ndarray, new: Array) -> Array:
    source = np.arange(len(values))
    source[index] = len(values) + np.arange(len(index))
    return namespace(values, new).concatenate([values, new])[source]


def _led(segments: Segments, curves: Curves, tau: Array, nodes: np.ndarray) -> Array:
    """Where the leaders of some nodes want them to be."""
    leader = segments.leader[segments.point[nodes]]
    return curves.at(segments.nodes.curve[leader], tau[leader])[0] + segments.lift[nodes]


def _parameters(segments: Segments, plan: MorphMap, curves: Curves) -> Array:
    """τ of every node."""
    xp, curve, start = namespace(curves), segments.nodes.curve, segments.nodes.tau

    def projected(tau: Array, nodes: np.ndarray) -> Array:
        if not len(nodes):
            return tau
        steps = _STEPS if curves.curved[curve[nodes]].any() else 1
        wanted = _led(segments, curves, tau, nodes)
        return _set(tau, nodes, curves.foot(curve[nodes], tau[nodes], wanted, steps))

    tau: Array = start
    if plan.crossing.size:
        pair, both = start[plan.crossing], curve[plan.crossing].ravel()
        for _ in range(_STEPS if curves.curved[both].any() else 1):
            point, tangent = (x.reshape(2, -1, 2) for x in curves.at(both, pair.ravel()))
            miss = point[0] + segments.lift[plan.crossing[1]] - point[1]
            pair = pair - xp.clip(cross(miss, tangent[::-1]) / cross(*tangent), -1, 1)
        tau = _set(tau, plan.crossing.ravel(), pair.ravel())
    tau = projected(tau, np.setdiff1d(plan.tied, plan.crossing))
    moved = (tau - start)[plan.between]
    return projected(start + moved[0] + plan.share * (moved[1] - moved[0]), plan.doubled)


def _placed(mesh: Mesh, curves: Curves) -> tuple[Array, Array]:
    """τ of every node, and at both ends of every segment."""
    segments = mesh.segments
    tau = _parameters(segments, morph_map(mesh), curves)
    ends = np.stack([segments.first, segments.last])
    return tau, segments.span + (tau - segments.nodes.tau)[ends]


def _misses(mesh: Mesh, curves: Curves, tau: Array, span: Array) -> Array:
    segments, led = mesh.segments, contacts_of(mesh).led
    at_nodes = curves.at(segments.nodes.curve[led], tau[led])[0] - _led(segments, curves, tau, led)
    between = segments.departures(curves, segments.lift, span, *segments.duplicates[:2])[1]
    return namespace(at_nodes, between).concatenate([at_nodes, between])


def misses(mesh: Mesh, curves: Curves) -> Array:
    """The vectors between places that the mesh takes for one, first those of `Contacts.led`."""
    return _misses(mesh, curves, *_placed(mesh, curves))


def _distances(mesh: Mesh, curves: Curves, tau: Array, span: Array) -> Array:
    return abs(_misses(mesh, curves, tau, span) @ mesh.segments.torus.basis.T).max(1)


def _through_tangencies(mesh: Mesh, geometry: Geometry, places: Array) -> Geometry:
    """The geometry, with the derivative of arcs whose tangency parts. `places` are the nodes'."""
    contacts, segments = contacts_of(mesh), mesh.segments
    miss = places[contacts.ends] - places[contacts.anchor[segments.point[contacts.ends]]]
    miss = miss - stop_gradient(miss)
    chord = places[segments.last[mesh.arcs]] - places[segments.first[mesh.arcs]]
    # The bulge is taken over the element's chord, which stays behind the arc's own.
    swept = cross(miss[0] + miss[1], chord / 2)
    xp = namespace(miss)
    bends = xp.pad(miss.T @ END_BENDS, ((0, 0), (0, 1), (0, 0)))
    bulges = geometry.bulges + xp.pad(swept, (0, 1))
    return Geometry(geometry.points, geometry.bends + bends, bulges)


def morph(mesh: Mesh, curves: Curves) -> tuple[Geometry, Array]:
    """The geometry of the mesh on these curves, and whether it fits them without a fold."""
    xp, segments, plan = namespace(curves.center, curves.axes), mesh.segments, morph_map(mesh)
    source, start = mesh.source, segments.nodes.tau
    (tau, span), contacts = _placed(mesh, curves), contacts_of(mesh)
    bound = curves.at(segments.nodes.curve[segments.leader], tau[segments.leader])[0].T
    if tangent := xp is not np and contacts.tangent.any():
        places = curves.at(segments.nodes.curve, tau)[0]
        shift = places[contacts.anchor].T - bound
        bound = bound + (shift - stop_gradient(shift))
    before = np.split(mesh.geometry.points, [len(segments.leader)], axis=1)
    free = before[1] + ((bound - before[0])[:, plan.guides] * plan.weights).sum(-1)
    points = xp.concatenate([bound, free], axis=1)
    geometry = geometry_of(curves, points, segments.curve[mesh.arcs], span[:, mesh.arcs])
    if tangent:
        geometry = _through_tangencies(mesh, geometry, places)

    still = Curves(stop_gradient(curves.center), stop_gradient(curves.axes), curves.structure)
    allowed = _distances(mesh, source.curves, start, segments.span) + segments.tol / 2
    fits = (_distances(mesh, still, stop_gradient(tau), stop_gradient(span)) <= allowed).all()
    remainder = still.remainder(segments.curve[mesh.arcs], stop_gradient(span[:, mesh.arcs]))
    fits &= (remainder <= NEGLIGIBLE).all()
    if source.empty.any():
        fits &= (loop_areas(still, source.structure)[source.empty] == 0).all()
    if mesh.turn is not None:
        geometry, moved = mesh.turn.symmetrized(geometry, len(segments.leader))
        fits &= moved <= segments.tol
    for group in mesh.distinct:
        shape = stop_gradient(group.shape(geometry, segments.torus.basis))
        fits &= folds.soundness(shape, group.count, group.curved, group.cusp, segments.tol)[0].all()
    return geometry, fits

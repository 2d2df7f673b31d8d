"""Move a mesh onto another cell of the same structure.

Crossings are found again by Newton's method. The marks between them keep their share of the way,
and the free vertices follow by fixed weights. What coincided must still coincide.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxbounds.checks import Array, namespace, stop_gradient
from jaxbounds.geometry.outlines import Curves, loop_areas
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh import folds, maps
from jaxbounds.mesh.contacts import END_BENDS, contacts_of
from jaxbounds.mesh.crossings import Kind
from jaxbounds.mesh.elements import Geometry
from jaxbounds.mesh.marks import Pieces
from jaxbounds.mesh.model import Mesh, geometry_of
from jaxbounds.mesh.torus import length

# Curves at a smaller angle than this do not fix a point between them.
_GRAZING = 1e-6
_STEPS, _WEIGHTS = 6, 16


class Plan(NamedTuple):
    """How each vertex follows. Marks are those of the mesh's pieces.

    Attributes:
        crossing: The pairs of marks, [2, pair], that fix a crossing.
        tied: The other marks at crossings and corners, which are set by their leader.
        between: For each mark, the two such marks on either side of it, [2, mark].
        share: How far it lies from the first to the second.
        doubled: The marks between those that are set by a leader on another curve.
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


def _partners(pieces: Pieces) -> np.ndarray:
    marks, leader = pieces.marks, pieces.leader[pieces.point]
    tangent = pieces.curves.at(marks.curve, marks.tau)[1]
    sine = abs(cross(tangent, tangent[leader]))
    steep = sine > _GRAZING * length(tangent) * length(tangent[leader])
    able = np.flatnonzero(steep & (marks.kind[leader] == Kind.CROSSING))
    able = able[np.lexsort((-sine[able] / length(tangent[able]), leader[able]))]
    able = able[np.diff(leader[able], prepend=-1) != 0]
    return np.stack([leader[able], able])


def _between(pieces: Pieces, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    curve, tau, own = pieces.marks.curve, pieces.marks.tau, np.arange(len(node))
    nodes = np.flatnonzero(node)
    between, share = np.stack([own, own]), np.zeros(len(node))
    low, high = (np.searchsorted(curve[nodes], curve, side) for side in ("left", "right"))
    riders = own[~node & (high > low)]
    low, high, after = low[riders], high[riders], np.searchsorted(nodes, riders)
    start = nodes[np.where(after > low, after - 1, high - 1)]
    end = nodes[np.where(after < high, after, low)]
    behind = tau[riders] - tau[start] + 2 * np.pi * (start > riders)
    ahead = tau[end] - tau[riders] + 2 * np.pi * (end < riders)
    between[:, riders], share[riders] = (start, end), behind / np.maximum(behind + ahead, 1e-300)
    return between, share


def _harmonic(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Floater's mean-value weights, which carry any affine motion, spread to the outlines."""
    bound, count = len(mesh.pieces.place), len(mesh.places)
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
    found = walk[bound:, :bound].tocoo()
    order = np.lexsort((-found.data, found.row))
    row = found.row[order]
    rank = np.arange(len(row)) - np.searchsorted(row, row)
    top, width = rank < _WEIGHTS, min(rank.max(initial=-1) + 1, _WEIGHTS)
    guides, weights = np.zeros((count - bound, width), int), np.zeros((count - bound, width))
    guides[row[top], rank[top]] = found.col[order][top]
    weights[row[top], rank[top]] = found.data[order][top]
    return guides, weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)


@lru_cache(maxsize=4)
def plan_of(mesh: Mesh) -> Plan:
    """How the mesh follows."""
    pieces = mesh.pieces
    kind, leader = pieces.marks.kind, pieces.leader[pieces.point]
    node = kind[leader] < Kind.PLAIN
    led = (leader != np.arange(len(kind))) & (kind != Kind.VERTEX)
    tied, doubled = np.flatnonzero(led & node), np.flatnonzero(led & ~node)
    return Plan(_partners(pieces), tied, *_between(pieces, node), doubled, *_harmonic(mesh))


def _set(values: Array, index: np.ndarray, new: Array) -> Array:
    source = np.arange(len(values))
    source[index] = len(values) + np.arange(len(index))
    return namespace(values, new).concatenate([values, new])[source]


def _led(pieces: Pieces, curves: Curves, tau: Array, marks: np.ndarray) -> Array:
    """Where the leaders of some marks want them to be."""
    leader = pieces.leader[pieces.point[marks]]
    return curves.at(pieces.marks.curve[leader], tau[leader])[0] + pieces.lift[marks]


def _parameters(pieces: Pieces, plan: Plan, curves: Curves) -> Array:
    """τ of every mark."""
    xp, curve, start = namespace(curves.center, curves.axes), pieces.marks.curve, pieces.marks.tau

    def projected(tau: Array, marks: np.ndarray) -> Array:
        if not len(marks):
            return tau
        steps = _STEPS if curves.oval[curve[marks]].any() else 1
        wanted = _led(pieces, curves, tau, marks)
        return _set(tau, marks, curves.foot(curve[marks], tau[marks], wanted, steps))

    tau: Array = start
    if plan.crossing.size:
        pair, both = start[plan.crossing], curve[plan.crossing].ravel()
        for _ in range(_STEPS if curves.oval[both].any() else 1):
            point, tangent = (x.reshape(2, -1, 2) for x in curves.at(both, pair.ravel()))
            miss = point[0] + pieces.lift[plan.crossing[1]] - point[1]
            pair = pair - xp.clip(cross(miss, tangent[::-1]) / cross(*tangent), -1, 1)
        tau = _set(tau, plan.crossing.ravel(), pair.ravel())
    tau = projected(tau, np.setdiff1d(plan.tied, plan.crossing))
    moved = (tau - start)[plan.between]
    return projected(start + moved[0] + plan.share * (moved[1] - moved[0]), plan.doubled)


def _placed(mesh: Mesh, curves: Curves) -> tuple[Array, Array]:
    """τ of every mark, and at both ends of every piece."""
    pieces = mesh.pieces
    tau = _parameters(pieces, plan_of(mesh), curves)
    return tau, pieces.span + (tau - pieces.marks.tau)[np.stack([pieces.first, pieces.last])]


def _misses(mesh: Mesh, curves: Curves, tau: Array, span: Array) -> Array:
    pieces, led = mesh.pieces, contacts_of(mesh).led
    found = [curves.at(pieces.marks.curve[led], tau[led])[0] - _led(pieces, curves, tau, led)]
    chief, sign, _ = pieces.twins
    curved = curves.oval[pieces.curve]
    twin = np.flatnonzero((chief != np.arange(len(chief))) & (curved | curved[chief]))
    if len(twin):
        middle, chief = (span[0] + span[1]) / 2, chief[twin]
        same = np.where(sign[twin] > 0, pieces.first[chief], pieces.last[chief])
        wanted = curves.at(pieces.curve[chief], middle[chief])[0]
        wanted = wanted + (pieces.lift[pieces.first[twin]] - pieces.lift[same])
        foot = curves.foot(pieces.curve[twin], middle[twin], wanted, _STEPS)
        found.append(curves.at(pieces.curve[twin], foot)[0] - wanted)
    return namespace(found).concatenate(found)


def misses(mesh: Mesh, curves: Curves) -> Array:
    """The vectors between places that the mesh takes for one, first those of `Contacts.led`."""
    return _misses(mesh, curves, *_placed(mesh, curves))


def _distances(mesh: Mesh, curves: Curves, tau: Array, span: Array) -> Array:
    return abs(_misses(mesh, curves, tau, span) @ mesh.pieces.torus.basis.T).max(1)


def _through_tangencies(mesh: Mesh, geometry: Geometry, places: Array) -> Geometry:
    """The geometry, with the derivative of arcs whose tangency parts. `places` are the marks'."""
    contacts, pieces = contacts_of(mesh), mesh.pieces
    miss = places[contacts.ends] - places[contacts.anchor[pieces.point[contacts.ends]]]
    miss = miss - stop_gradient(miss)
    chord = places[pieces.last[mesh.arcs]] - places[pieces.first[mesh.arcs]]
    # The bulge is taken over the element's chord, which stays behind the arc's own.
    swept = cross(miss[0] + miss[1], chord / 2)
    xp = namespace(miss)
    bends = xp.pad(miss.T @ END_BENDS, ((0, 0), (0, 1), (0, 0)))
    return Geometry(
        geometry.points, geometry.bends + bends, geometry.bulges + xp.pad(swept, (0, 1))
    )


def morph(mesh: Mesh, curves: Curves) -> tuple[Geometry, Array]:
    """Where the mesh lies on these curves, and whether it fits them."""
    xp, pieces, plan = namespace(curves.center, curves.axes), mesh.pieces, plan_of(mesh)
    source, start = mesh.source, pieces.marks.tau
    (tau, span), contacts = _placed(mesh, curves), contacts_of(mesh)
    bound = curves.at(pieces.marks.curve[pieces.leader], tau[pieces.leader])[0].T
    if tangent := xp is not np and contacts.tangent.any():
        places = curves.at(pieces.marks.curve, tau)[0]
        shift = places[contacts.anchor].T - bound
        bound = bound + (shift - stop_gradient(shift))
    before = np.split(mesh.geometry.points, [len(pieces.leader)], axis=1)
    free = before[1] + ((bound - before[0])[:, plan.guides] * plan.weights).sum(-1)
    points = xp.concatenate([bound, free], axis=1)
    geometry = geometry_of(curves, points, pieces.curve[mesh.arcs], span[:, mesh.arcs])
    if tangent:
        geometry = _through_tangencies(mesh, geometry, places)

    still = Curves(stop_gradient(curves.center), stop_gradient(curves.axes), curves.oval)
    allowed = _distances(mesh, source.curves, start, pieces.span) + pieces.tol / 2
    fits = (_distances(mesh, still, stop_gradient(tau), stop_gradient(span)) <= allowed).all()
    fits &= (abs(span[1] - span[0])[mesh.arcs] <= 2 * maps.WIDEST).all()
    if source.empty.any():
        fits &= (loop_areas(still, source.structure)[source.empty] == 0).all()
    if mesh.turn is not None:
        geometry, moved = mesh.turn.evened(geometry, len(pieces.leader))
        fits &= moved <= pieces.tol
    for group in mesh.distinct:
        shape = stop_gradient(group.shape(geometry, pieces.torus.basis))
        fits &= folds.soundness(shape, group.count, group.curved, group.cusp, pieces.tol)[0].all()
    return geometry, fits

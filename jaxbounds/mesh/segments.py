"""Cut curves into segments whose chords can stand for them in a triangulation.

Where two curves run close together, their nodes are made to face each other. The strip between
them then takes a few long elements, however thin it is. Away from small features the segments grow
geometrically.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbounds.checks import Array
from jaxbounds.geometry.curves import NEGLIGIBLE
from jaxbounds.geometry.outlines import Curves
from jaxbounds.mesh.crossings import CurveNodes, NodeKind
from jaxbounds.mesh.graphs import component_labels
from jaxbounds.mesh.torus import Guard, MeshError, Torus, length

# The most that a segment may turn, or span in τ; and its most length, in widths of the cell.
_TURN, _LONGEST = 1.05, 0.72
# A point encroaches on a segment if the angles at the two ends add up to less than this.
_LENS = np.pi / 3
# A segment may be this many times as long as a neighbour and the way to it.
_GROWTH = 2.5
# The most that an arc's series may leave out. A morph may then make the arc half as long again.
_REMAINDER = NEGLIGIBLE / 1.5**18
_ROUNDS = 600


@dataclass
class Segments:
    """Boundary segments: the parts of the curves between consecutive `CurveNodes`.

    Attributes:
        point: For each node, its point. Nodes that coincide on the torus share one.
        lift: For each node, the lattice shift from its point to itself.
        leader: For each point, the node that places it.
        place: Where each point is.
        first: For each segment, the node at which it starts.
        last: The node at which it ends.
        span: τ at both ends, [2, segment].
    """

    curves: Curves
    torus: Torus
    tol: float
    nodes: CurveNodes
    point: np.ndarray
    lift: np.ndarray
    leader: np.ndarray
    place: np.ndarray
    first: np.ndarray
    last: np.ndarray
    span: np.ndarray

    @classmethod
    def between(cls, curves: Curves, torus: Torus, tol: float, nodes: CurveNodes) -> "Segments":
        """The segments between consecutive nodes, once those are sorted and joined into points."""
        closed = curves.curved[nodes.curve]
        nodes = nodes._replace(tau=np.where(closed, nodes.tau % (2 * np.pi), nodes.tau))
        nodes = nodes.take(np.lexsort((nodes.tau, nodes.curve)))
        closed, count = curves.curved[nodes.curve], len(nodes.tau)
        at = curves.at(nodes.curve, nodes.tau)[0]
        i, j, shift = torus.near(at, np.full(count, 4 * tol), at)
        same = length(at[j] - at[i] + shift @ torus.basis.T) <= tol
        point = component_labels(count, i[same], j[same])
        order = np.lexsort((nodes.kind, point))
        leader = order[np.diff(point[order], prepend=-1) > 0]
        lift = torus.shift(at - at[leader][point])

        first = np.arange(count)
        final = np.diff(nodes.curve, append=-1) != 0
        last = np.where(final, np.searchsorted(nodes.curve, nodes.curve), first + 1)
        span = np.stack([nodes.tau, nodes.tau[last] + 2 * np.pi * final])
        least = np.array([kind.least_loop for kind in curves.structure.kinds])
        apart = (point != point[last]) | (lift != lift[last]).any(1)
        apart |= span[1] - span[0] > least[curves.structure.kind[nodes.curve]]
        real = apart & (closed | ~final)
        parts = point, lift, leader, at[leader], first[real], last[real], span[:, real]
        return cls(curves, torus, tol, nodes, *parts)

    @cached_property
    def curve(self) -> np.ndarray:
        """The curve of each segment."""
        return self.nodes.curve[self.first]

    @cached_property
    def ends(self) -> np.ndarray:
        """The points at both ends, [2, segment]."""
        return self.point[np.stack([self.first, self.last])]

    @cached_property
    def step(self) -> np.ndarray:
        """The lattice shift of the end, as seen from the start."""
        return self.lift[self.last] - self.lift[self.first]

    @cached_property
    def at_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The places and the tangents at both ends, [2, segment, 2]."""
        places, tangents = self.curves.at(np.tile(self.curve, 2), self.span.ravel())
        return places.reshape(2, -1, 2), tangents.reshape(2, -1, 2)

    @cached_property
    def size(self) -> np.ndarray:
        """The length of each chord."""
        return length(self.at_ends[0][1] - self.at_ends[0][0])

    @cached_property
    def turn(self) -> np.ndarray:
        """How far each segment turns; or its span in τ on a closed curve, if that is more."""
        angle = self.curves.by_kind(lambda kind, *x: kind.turn(*x), self.curve, *self.span)
        return np.maximum(angle, self.span[1] - self.span[0]) * self.curves.curved[self.curve]

    @cached_property
    def middle(self) -> np.ndarray:
        """τ on the bisector of each chord, so that segments which face each other agree on it."""
        tau = self.curves.by_kind(lambda kind, *x: kind.bisector(*x), self.curve, *self.span)
        return np.where(self.span[1] - self.span[0] < 4, tau, self.span.mean(0))

    @cached_property
    def duplicates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first segment with the same ends as each; ±1 by direction; whether they diverge."""
        (start, end), step = self.ends, self.step
        forward = (start < end) | ((start == end) & (step @ [1, 2**20] >= 0))
        sign = np.where(forward, 1, -1)
        keys = np.column_stack([self.ends.min(0), self.ends.max(0), step * sign[:, None]])
        order = np.lexsort(keys.T)
        fresh = np.diff(keys[order], axis=0, prepend=-1).any(1)
        original = np.empty_like(order)
        original[order] = order[fresh][np.cumsum(fresh) - 1]
        bulge = self.curves.at(self.curve, self.middle)[0] - self.at_ends[0].mean(0)
        parted = np.zeros(len(original), bool)
        parted[original[length(bulge - bulge[original]) > 1.5 * self.tol]] = True
        sign = sign * sign[original]
        if self.curves.structure.probes > 1:
            lift = self.lift @ self.torus.basis.T
            probed, vectors = self.departures(self.curves, lift, self.span, original, sign)
            parted[probed[length(vectors) > 1.5 * self.tol]] = True
        return original, sign, parted[original]

    def departures(
        self, curves: Curves, lift: np.ndarray, span: Array, original: np.ndarray, sign: np.ndarray
    ) -> tuple[np.ndarray, Array]:
        """At probes along arcs that have `duplicates`: the original, and the way from it to one.

        `lift` holds the nodes' lattice shifts in the coordinates of `curves`.
        """
        curved, count = curves.curved[self.curve], curves.structure.probes
        copy = np.flatnonzero((original != np.arange(len(original))) & (curved | curved[original]))
        if not len(copy):
            return copy, np.zeros((0, 2))
        copy, part = np.repeat(copy, count), np.tile((np.arange(count) + 0.5) / count, len(copy))
        original, forward = original[copy], sign[copy] > 0
        same = np.where(forward, self.first[original], self.last[original])
        tau = span[0, original] * (1 - part) + span[1, original] * part
        wanted = curves.at(self.curve[original], tau)[0] + (lift[self.first[copy]] - lift[same])
        part = np.where(forward, part, 1 - part)
        tau = span[0, copy] * (1 - part) + span[1, copy] * part
        foot = curves.foot(self.curve[copy], tau, wanted, 6)
        return original, curves.at(self.curve[copy], foot)[0] - wanted

    @cached_property
    def coincide(self) -> bool:
        """Whether more curves meet at some point than cross there, or than a corner has."""
        count, kind = np.bincount(self.point), self.nodes.kind[self.leader]
        corners = np.bincount(self.point, self.nodes.kind == NodeKind.VERTEX)
        usual = np.where(kind <= NodeKind.CROSSING, 2, 1)
        return bool(((count > usual) | (corners == 1)).any())

    def halves(self, which: np.ndarray) -> CurveNodes:
        """Nodes that halve some segments."""
        return CurveNodes.of(self.curve[which], self.middle[which])

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of a segment and a point near it, and where that image of the point is."""
        radii = self.size * (0.5 + 1 / _GROWTH)
        segment, point, shift = self.torus.near(self.at_ends[0].mean(0), radii, self.place)
        return segment, point, self.place[point] + shift @ self.torus.basis.T

    def over_chord(self, segment: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far along the chords some points are, as a part of each, and how far off it."""
        start, end = self.at_ends[0][:, segment]
        along = np.clip(((at - start) * (end - start)).sum(1) / self.size[segment] ** 2, 0, 1)
        return along, length(at - start - along[:, None] * (end - start))


def _feet(segments: Segments) -> CurveNodes:
    """For each segment on which points encroach, the foot of the one nearest to its middle."""
    segment, point, at = segments.neighbours
    along, off = segments.over_chord(segment, at)
    apart = length(at - segments.at_ends[0][:, segment]).min(0) > 2 * segments.tol
    close = apart & (along > 0) & (along < 1) & (off < 0.55 * segments.size[segment])
    segment, point, at, along = segment[close], point[close], at[close], along[close]
    curve, (low, high) = segments.curve[segment], segments.span[:, segment]
    ends = segments.at_ends[0][:, segment]
    tau = low + along * (high - low)
    for _ in range(6 if segments.curves.curved[curve].any() else 0):
        tau = np.clip(segments.curves.foot(curve, tau, at, 1), low, high)
    foot = segments.curves.at(curve, tau)[0]
    ways = length(foot - ends)
    angles = np.arctan2(length(at - foot), ways).sum(0)
    hit = np.flatnonzero((angles < _LENS) & (ways.min(0) > 1.5 * segments.tol))
    hit = hit[np.lexsort((abs(along[hit] - 0.5), segment[hit]))]
    hit = hit[np.diff(segment[hit], prepend=-1) > 0]

    # Round a point where segments meet, feet would spiral inward. Equal distances from it do not.
    count, side = len(segments.place), ways[:, hit].argmin(0)
    keys = np.concatenate([segments.ends.T @ [count, 1], segments.ends.T @ [1, count]])
    hub, origin = segments.ends[side, segment[hit]], segments.span[side, segment[hit]]
    stretch = length(at[hit] - ends[side, hit]) / ways[side, hit]
    spoke = np.isin(hub * count + point[hit], keys)
    tau = np.where(spoke, origin + (tau[hit] - origin) * stretch, tau[hit])
    return CurveNodes.of(curve[hit], tau)


def _too_long(segments: Segments) -> np.ndarray:
    """The segments that are long beside a point of a small scale."""
    scale = np.full(len(segments.place), np.inf)
    np.minimum.at(scale, segments.ends.ravel(), np.tile(segments.size, 2))
    np.minimum.at(scale, segments.point, segments.nodes.size / _GROWTH)
    # A corner also sets a scale by how close it comes to anything else.
    kind = segments.nodes.kind[segments.leader]
    corner = np.flatnonzero((kind <= NodeKind.CROSSING) & (scale < np.inf))
    i, j, shift = segments.torus.near(segments.place[corner], scale[corner], segments.place)
    way = length(segments.place[j] - segments.place[corner[i]] + shift @ segments.torus.basis.T)
    np.minimum.at(scale, corner[i], np.where(way > 0, way, np.inf))
    segment, point, at = segments.neighbours
    room = _GROWTH * (segments.over_chord(segment, at)[1] + scale[point])
    return np.unique(segment[segments.size[segment] > np.maximum(room, 8 * segments.tol)])


def subdivided(
    curves: Curves, torus: Torus, tol: float, nodes: CurveNodes, guard: Guard
) -> Segments:
    """Add nodes until no segment is too bent, too long, or encroached upon."""
    for _ in range(_ROUNDS):
        segments = Segments.between(curves, torus, tol, nodes)
        guard(len(segments.place))
        if not len(segments.first):
            return segments
        new = segments.halves(segments.turn > 1.8)
        # Feet come before halves, or two segments side by side would be cut at different places.
        new = new if len(new.tau) else _feet(segments)
        if not len(new.tau):
            crude = (segments.turn > _TURN) | (segments.size > _LONGEST * torus.width)
            crude |= segments.duplicates[2]
            crude |= curves.remainder(segments.curve, segments.span) > _REMAINDER
            crude[_too_long(segments)] = True
            new = segments.halves(crude)
        if not len(new.tau):
            return segments
        nodes = segments.nodes.plus(new)
    raise MeshError("its outlines could not be told apart")

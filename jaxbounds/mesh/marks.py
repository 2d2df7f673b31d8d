"""Cut curves into pieces whose chords can stand for them in a triangulation.

Where two curves run close together, their marks are made to face each other. The strip between
them then takes a few long elements, however thin it is. Away from small features the pieces grow
geometrically.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbounds.geometry.outlines import Curves
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh.crossings import Kind, Marks
from jaxbounds.mesh.graphs import groups
from jaxbounds.mesh.torus import Guard, MeshError, Torus, length

# The most that a piece may turn, or span in τ; and its most length, in widths of the cell.
_TURN, _LONGEST = 1.05, 0.72
# A point encroaches on a piece if the angles at the two ends add up to less than this.
_LENS = np.pi / 3
# A piece may be this many times as long as a neighbour and the way to it.
_GROWTH = 2.5
_ROUNDS = 600


@dataclass
class Pieces:
    """Marks in order along each curve, joined into points, and the pieces between them.

    Attributes:
        point: For each mark, its point. Marks that coincide on the torus share one.
        lift: For each mark, the lattice shift from its point to itself.
        leader: For each point, the mark that places it.
        place: Where each point is.
        first: For each piece, the mark at which it starts.
        last: The mark at which it ends.
        span: τ at both ends, [2, piece].
    """

    curves: Curves
    torus: Torus
    tol: float
    marks: Marks
    point: np.ndarray
    lift: np.ndarray
    leader: np.ndarray
    place: np.ndarray
    first: np.ndarray
    last: np.ndarray
    span: np.ndarray

    @classmethod
    def between(cls, curves: Curves, torus: Torus, tol: float, marks: Marks) -> "Pieces":
        """Sort and join the marks."""
        oval = curves.oval[marks.curve]
        marks = marks._replace(tau=np.where(oval, marks.tau % (2 * np.pi), marks.tau))
        marks = marks.take(np.lexsort((marks.tau, marks.curve)))
        oval, count = curves.oval[marks.curve], len(marks.tau)
        at = curves.at(marks.curve, marks.tau)[0]
        i, j, shift = torus.near(at, np.full(count, 4 * tol), at)
        same = length(at[j] - at[i] + shift @ torus.basis.T) <= tol
        point = groups(count, i[same], j[same])
        order = np.lexsort((marks.kind, point))
        leader = order[np.diff(point[order], prepend=-1) > 0]
        lift = torus.shift(at - at[leader][point])

        first = np.arange(count)
        final = np.diff(marks.curve, append=-1) != 0
        last = np.where(final, np.searchsorted(marks.curve, marks.curve), first + 1)
        span = np.stack([marks.tau, marks.tau[last] + 2 * np.pi * final])
        apart = (point != point[last]) | (lift != lift[last]).any(1) | (span[1] - span[0] > 3)
        real = apart & (oval | ~final)
        parts = point, lift, leader, at[leader], first[real], last[real], span[:, real]
        return cls(curves, torus, tol, marks, *parts)

    @cached_property
    def curve(self) -> np.ndarray:
        """The curve of each piece."""
        return self.marks.curve[self.first]

    @cached_property
    def ends(self) -> np.ndarray:
        """The points at both ends, [2, piece]."""
        return self.point[np.stack([self.first, self.last])]

    @cached_property
    def step(self) -> np.ndarray:
        """The lattice shift of the end, as seen from the start."""
        return self.lift[self.last] - self.lift[self.first]

    @cached_property
    def rim(self) -> tuple[np.ndarray, np.ndarray]:
        """The places and the tangents at both ends, [2, piece, 2]."""
        places, tangents = self.curves.at(np.tile(self.curve, 2), self.span.ravel())
        return places.reshape(2, -1, 2), tangents.reshape(2, -1, 2)

    @cached_property
    def size(self) -> np.ndarray:
        """The length of each chord."""
        return length(self.rim[0][1] - self.rim[0][0])

    @cached_property
    def turn(self) -> np.ndarray:
        """How far each piece turns; or its span in τ on an ellipse, if that is more."""
        start, end = self.rim[1]
        angle = np.arctan2(abs(cross(start, end)), (start * end).sum(1))
        return np.maximum(angle, self.span[1] - self.span[0]) * self.curves.oval[self.curve]

    @cached_property
    def middle(self) -> np.ndarray:
        """τ on the bisector of each chord, so that pieces which face each other agree on it."""
        tau, half = self.span.mean(0), (self.span[1] - self.span[0]) / 2
        place, tangent = self.curves.at(self.curve, tau)
        radial = place - self.curves.center[self.curve]
        lean = (radial * tangent).sum(1) / (tangent**2).sum(1)
        offset = np.arcsin(lean * np.cos(half) / np.hypot(1, lean)) - np.arctan(lean)
        return tau + np.where(self.curves.oval[self.curve] & (half < 2), offset, 0.0)

    @cached_property
    def twins(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first piece with the same ends as each; ±1 by their directions; and if they part."""
        (start, end), step = self.ends, self.step
        forward = (start < end) | ((start == end) & (step @ [1, 2**20] >= 0))
        sign = np.where(forward, 1, -1)
        keys = np.column_stack([self.ends.min(0), self.ends.max(0), step * sign[:, None]])
        order = np.lexsort(keys.T)
        fresh = np.diff(keys[order], axis=0, prepend=-1).any(1)
        chief = np.empty_like(order)
        chief[order] = order[fresh][np.cumsum(fresh) - 1]
        bulge = self.curves.at(self.curve, self.middle)[0] - self.rim[0].mean(0)
        parted = np.zeros(len(chief), bool)
        parted[chief[length(bulge - bulge[chief]) > 1.5 * self.tol]] = True
        return chief, sign * sign[chief], parted[chief]

    @cached_property
    def coincide(self) -> bool:
        """Whether more curves meet at some point than cross there, or than a corner has."""
        count, kind = np.bincount(self.point), self.marks.kind[self.leader]
        corners = np.bincount(self.point, self.marks.kind == Kind.VERTEX)
        usual = np.where(kind <= Kind.CROSSING, 2, 1)
        return bool(((count > usual) | (corners == 1)).any())

    def halves(self, which: np.ndarray) -> Marks:
        """Marks that halve some pieces."""
        return Marks.of(self.curve[which], self.middle[which])

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of a piece and a point near it, and where that image of the point is."""
        radii = self.size * (0.5 + 1 / _GROWTH)
        piece, point, shift = self.torus.near(self.rim[0].mean(0), radii, self.place)
        return piece, point, self.place[point] + shift @ self.torus.basis.T

    def over_chord(self, piece: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far along the chords some points are, as a part of each, and how far off it."""
        start, end = self.rim[0][:, piece]
        along = np.clip(((at - start) * (end - start)).sum(1) / self.size[piece] ** 2, 0, 1)
        return along, length(at - start - along[:, None] * (end - start))


def _feet(pieces: Pieces) -> Marks:
    """For each piece on which points encroach, the foot of the one nearest to its middle."""
    piece, point, at = pieces.neighbours
    along, off = pieces.over_chord(piece, at)
    apart = length(at - pieces.rim[0][:, piece]).min(0) > 2 * pieces.tol
    close = apart & (along > 0) & (along < 1) & (off < 0.55 * pieces.size[piece])
    piece, point, at, along = piece[close], point[close], at[close], along[close]
    curve, (low, high), ends = pieces.curve[piece], pieces.span[:, piece], pieces.rim[0][:, piece]
    tau = low + along * (high - low)
    for _ in range(6 if pieces.curves.oval[curve].any() else 0):
        tau = np.clip(pieces.curves.foot(curve, tau, at, 1), low, high)
    foot = pieces.curves.at(curve, tau)[0]
    ways = length(foot - ends)
    angles = np.arctan2(length(at - foot), ways).sum(0)
    hit = np.flatnonzero((angles < _LENS) & (ways.min(0) > 1.5 * pieces.tol))
    hit = hit[np.lexsort((abs(along[hit] - 0.5), piece[hit]))]
    hit = hit[np.diff(piece[hit], prepend=-1) > 0]

    # Round a point where pieces meet, feet would spiral inward. Equal distances from it do not.
    count, side = len(pieces.place), ways[:, hit].argmin(0)
    keys = np.concatenate([pieces.ends.T @ [count, 1], pieces.ends.T @ [1, count]])
    hub, origin = pieces.ends[side, piece[hit]], pieces.span[side, piece[hit]]
    stretch = length(at[hit] - ends[side, hit]) / ways[side, hit]
    spoke = np.isin(hub * count + point[hit], keys)
    return Marks.of(curve[hit], np.where(spoke, origin + (tau[hit] - origin) * stretch, tau[hit]))


def _too_long(pieces: Pieces) -> np.ndarray:
    """The pieces that are long beside a point of a small scale."""
    scale = np.full(len(pieces.place), np.inf)
    np.minimum.at(scale, pieces.ends.ravel(), np.tile(pieces.size, 2))
    np.minimum.at(scale, pieces.point, pieces.marks.size / _GROWTH)
    # A corner also sets a scale by how close it comes to anything else.
    corner = np.flatnonzero((pieces.marks.kind[pieces.leader] <= Kind.CROSSING) & (scale < np.inf))
    i, j, shift = pieces.torus.near(pieces.place[corner], scale[corner], pieces.place)
    way = length(pieces.place[j] - pieces.place[corner[i]] + shift @ pieces.torus.basis.T)
    np.minimum.at(scale, corner[i], np.where(way > 0, way, np.inf))
    piece, point, at = pieces.neighbours
    room = _GROWTH * (pieces.over_chord(piece, at)[1] + scale[point])
    return np.unique(piece[pieces.size[piece] > np.maximum(room, 8 * pieces.tol)])


def subdivided(curves: Curves, torus: Torus, tol: float, marks: Marks, guard: Guard) -> Pieces:
    """Add marks until no piece is too bent, too long, or encroached upon."""
    for _ in range(_ROUNDS):
        pieces = Pieces.between(curves, torus, tol, marks)
        guard(len(pieces.place))
        if not len(pieces.first):
            return pieces
        new = pieces.halves(pieces.turn > 1.8)
        # Feet come before halves, or two pieces side by side would be cut at different places.
        new = new if len(new.tau) else _feet(pieces)
        if not len(new.tau):
            crude = (pieces.turn > _TURN) | (pieces.size > _LONGEST * torus.width) | pieces.twins[2]
            crude[_too_long(pieces)] = True
            new = pieces.halves(crude)
        if not len(new.tau):
            return pieces
        marks = pieces.marks.plus(new)
    raise MeshError("its outlines could not be told apart")

"""Where curves cross, touch, or pass close to one another.

An end of a line that lies on another curve, and curves that coincide, need nothing here:
`segments` finds those as points at no distance from a segment.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxbounds.geometry.lattice import adjugate, determinant
from jaxbounds.geometry.outlines import Curves
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh.torus import Torus, length

# A passage is a neck if its width doubles within this many radians of an ellipse.
_NECK = 0.5


class NodeKind(IntEnum):
    """What fixes a node. Where nodes coincide, the first of these kinds leads."""

    VERTEX = 0
    CROSSING = 1
    TOUCH = 2
    PLAIN = 3


class CurveNodes(NamedTuple):
    """Places on curves at which the mesh has a vertex.

    Attributes:
        curve: The curve.
        tau: The parameter τ along it.
        kind: A `NodeKind`.
        size: A limit on the length of the segments that end there.
    """

    curve: np.ndarray
    tau: np.ndarray
    kind: np.ndarray
    size: np.ndarray

    @classmethod
    def of(
        cls, curve: np.ndarray, tau: object, kind: object = NodeKind.PLAIN, size: object = np.inf
    ) -> "CurveNodes":
        """Nodes on these curves. A single value stands for all of them."""
        return cls(curve, *(np.full(len(curve), x) for x in (tau, kind, size)))

    def take(self, index: np.ndarray) -> "CurveNodes":
        """Some of the nodes."""
        return CurveNodes(*(x[index] for x in self))

    def plus(self, *others: "CurveNodes") -> "CurveNodes":
        """These nodes and the others."""
        return CurveNodes(*map(np.concatenate, zip(self, *others, strict=True)))


def _candidates(curves: Curves, live: np.ndarray, torus: Torus) -> tuple[np.ndarray, ...]:
    """Pairs of curves that may come close, each once, and where the second is moved to."""
    oval, axes = curves.oval[live], curves.axes[live]
    middle = curves.center[live] + np.where(oval[:, None], 0.0, axes[:, :, 0] / 2)
    radius = np.linalg.norm(axes, 2, (1, 2)) * np.where(oval, 1 + _NECK**2, 0.501)
    i, j, shift = torus.near(middle, 2 * radius, middle)
    move = shift @ torus.basis.T
    rank = np.argsort(np.argsort(radius))
    once = (rank[j] < rank[i]) | ((i == j) & (shift @ [1, 2**20] > 0))
    keep = once & (length(middle[j] + move - middle[i]) <= radius[i] + radius[j])
    return live[i[keep]], live[j[keep]], move[keep]


def _lines(
    curves: Curves, i: np.ndarray, j: np.ndarray, move: np.ndarray, tol: float
) -> CurveNodes:
    first, second = curves.axes[i, :, 0], curves.axes[j, :, 0]
    offset = curves.center[j] - curves.center[i] + move
    heights = [
        np.stack([cross(run, start), cross(run, start + other)]) / length(run)
        for run, start, other in ((second, -offset, first), (first, offset, second))
    ]
    proper = np.all([(h.max(0) > tol) & (h.min(0) < -tol) for h in heights], axis=0)
    i, j, move, (start, end) = i[proper], j[proper], move[proper], heights[0][:, proper]
    tau = start / (start - end)
    # Where the angle is small, a second quotient would be another point.
    other = curves.foot(j, tau, curves.at(i, tau)[0] - move, 1)
    return CurveNodes.of(np.concatenate([i, j]), np.concatenate([tau, other]), NodeKind.CROSSING)


class _Height:
    """A function along ellipses, [pair, place], whose zeros are on other curves.

    For a line it is the distance. For an ellipse it is `|y|² - 1`, where y is the point in the
    frame that makes this the unit circle. Either way it holds only the harmonics 0, 1 and 2.
    """

    def __init__(self, curves: Curves, i: np.ndarray, j: np.ndarray, move: np.ndarray) -> None:
        self.oval, run = curves.oval[j][:, None], curves.axes[j, :, 0]
        turned = np.stack([run[:, ::-1] * [-1, 1], run], axis=1) / length(run)[:, None, None]
        area = np.where(curves.oval[j], determinant(curves.axes[j]), 1.0)[:, None, None]
        self.frame = np.where(self.oval[:, None], adjugate(curves.axes[j]) / area, turned)
        self.offset = self.frame @ (curves.center[i] - curves.center[j] - move)[..., None]
        self.axes = self.frame @ curves.axes[i]

    def point(self, tau: np.ndarray) -> np.ndarray:
        return self.offset + self.axes @ np.stack([np.cos(tau), np.sin(tau)], axis=1)

    def __call__(self, tau: np.ndarray) -> np.ndarray:
        y = self.point(tau)
        return np.where(self.oval, (y**2).sum(1) - 1, y[:, 0])

    def steepness(self, tau: np.ndarray) -> np.ndarray:
        """The size of the height's gradient in the plane."""
        return np.where(self.oval, 2 * length((self.frame.mT @ self.point(tau)).mT), 1.0)

    def derivatives(self, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The height's first and second derivative in τ."""
        y, pace = self.point(tau), self.axes @ np.stack([-np.sin(tau), np.cos(tau)], axis=1)
        turn = self.offset - y
        return (
            np.where(self.oval, 2 * (y * pace).sum(1), pace[:, 0]),
            np.where(self.oval, 2 * (pace**2 + y * turn).sum(1), turn[:, 0]),
        )

    def turning_points(self) -> np.ndarray:
        """Four rising values of τ in one period, between which the height is monotone."""
        wave = self.axes[..., 0] - 1j * self.axes[..., 1]
        oval = self.oval[:, 0]
        first = np.where(oval, 2 * (self.offset[..., 0] * wave).sum(1), wave[:, 0])
        second = np.where(oval, (wave**2).sum(1), 0.0)
        least = 1e-7 * abs(first) + 1e-30
        second = np.where(abs(second) > least, second, least)
        companion = np.tile(np.eye(4, k=-1, dtype=complex), (len(first), 1, 1))
        row = np.stack([-first, 0 * first, first.conj(), second.conj()], axis=1)
        companion[:, 0] = row / second[:, None]
        tau = np.angle(np.linalg.eigvals(companion))
        for _ in range(3):
            rate, bend = self.derivatives(tau)
            close = abs(rate) < 1e-3 * abs(bend)
            tau = tau - np.divide(rate, bend, np.zeros_like(tau), where=close)
        return np.sort(tau % (2 * np.pi), axis=1)

    def roots(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A zero of the height in each interval, by bisection, which cannot leave it."""
        rising = self(low) < 0
        for _ in range(56):
            middle = (low + high) / 2
            before = (self(middle) < 0) == rising
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        return (low + high) / 2


def _ellipses(
    curves: Curves, i: np.ndarray, j: np.ndarray, move: np.ndarray, tol: float
) -> CurveNodes:
    """The crossings, tangencies and necks of pairs whose first curve is an ellipse."""
    height = _Height(curves, i, j, move)
    turns = height.turning_points()
    value, (rate, bend) = height(turns), height.derivatives(turns)
    gap = abs(value) / np.maximum(height.steepness(turns), 1e-300)
    sign = np.sign(value) * (gap > tol)
    extreme = abs(rate) <= 1e-6 * abs(bend)
    span = np.sqrt(2 * abs(value) / np.maximum(abs(bend), 1e-300))
    speed = length(curves.at(np.repeat(i, 4), turns.ravel())[1]).reshape(-1, 4)
    touch = (sign == 0) & sign.any(1, keepdims=True)
    neck = extreme & (sign * bend > 0) & (span < _NECK) & (gap < span * speed)
    crosses = sign * np.roll(sign, -1, axis=1) < 0
    ends = np.concatenate([turns[:, 1:], turns[:, :1] + 2 * np.pi], axis=1)
    roots = height.roots(turns, ends) if crosses.any() else turns

    pair, column = np.nonzero(np.concatenate([crosses, touch | neck], axis=1))
    tau = np.concatenate([roots, turns], axis=1)[pair, column]
    is_neck = (column >= 4) & neck[pair, column % 4]
    kind = np.select([column < 4, is_neck], [NodeKind.CROSSING, NodeKind.PLAIN], NodeKind.TOUCH)
    size = np.where(is_neck, (span * speed)[pair, column % 4], np.inf)
    i, j, move, frame = i[pair], j[pair], move[pair], height.frame[pair]
    point, tangent = curves.at(i, tau)
    y = (frame @ (point - move - curves.center[j])[..., None])[..., 0]
    other = curves.foot(j, np.arctan2(y[:, 1], y[:, 0]), point - move, 3)

    # An end of a line that is on the ellipse, up to rounding, stands for a node close to it.
    run = curves.axes[j, :, 0]
    along = np.minimum(other, 1 - other) * length(run)
    sine = abs(cross(tangent, run)) / (length(tangent) * length(run))
    curvature = abs(determinant(curves.axes[i])) / length(tangent) ** 3
    keep = curves.oval[j] | ((along > tol) & (along * sine + curvature * along**2 / 2 > tol))
    # The far side of a neck gets its node as the foot of the near one.
    both = CurveNodes(i, tau, kind, size).take(keep)
    return both.plus(CurveNodes(j, other, kind, size).take(keep & ~is_neck))


def first_nodes(
    curves: Curves, live: np.ndarray, torus: Torus, tol: float, meet: bool
) -> CurveNodes:
    """The nodes that the geometry asks for, on the `live` curves: those that bound any area.

    The curves are in the plane of the torus, and touch if they are within `tol`. Unless `meet`,
    they are known to meet only at their ends.
    """
    oval = curves.oval
    nodes = CurveNodes.of(live[~oval[live]], 0.0, NodeKind.VERTEX)
    nodes = nodes.plus(nodes._replace(tau=nodes.tau + 1))
    long = live[length(curves.axes[live, :, 0]) > 0]
    if meet and len(long):
        i, j, move = _candidates(curves, long, torus)
        straight = ~(oval[i] | oval[j])
        nodes = nodes.plus(_lines(curves, i[straight], j[straight], move[straight], tol))
        # The frame of the thicker one rounds least.
        thickness = np.where(oval, np.linalg.norm(curves.axes, -2, (1, 2)), np.inf)
        swap = thickness[i] > thickness[j]
        i, j = np.where(swap, [j, i], [i, j])
        move = np.where(swap[:, None], -move, move)
        if not straight.all():
            nodes = nodes.plus(_ellipses(curves, i[~straight], j[~straight], move[~straight], tol))
    return nodes.plus(CurveNodes.of(np.setdiff1d(live, nodes.curve), 0.0))

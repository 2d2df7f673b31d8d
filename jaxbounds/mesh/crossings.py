"""Where curves cross, touch, or pass close to one another.

An end of a line that lies on another curve, and curves that coincide, need nothing here:
`segments` finds those as points at no distance from a segment.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxbounds.geometry.intersections import Height, heights
from jaxbounds.geometry.outlines import Curves
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh.torus import Torus, length

# A passage is a neck if its width doubles within this many radians of τ.
_NECK = 0.5


class NodeKind(IntEnum):
    """What fixes a node. Where nodes coincide, the first of these kinds leads."""

    VERTEX = 0
    CROSSING = 1
    TOUCH = 2
    KNOT = 3
    PLAIN = 4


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
    middle, radius = curves.by_kind(lambda kind, *x: kind.disk(*x), live)
    radius = radius * np.where(curves.curved[live], 1 + _NECK**2, 1.0)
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


def _along_curves(height: Height, tol: float) -> CurveNodes:
    """The crossings, tangencies and necks of pairs whose first curve is closed."""
    curves, i, j, move = height.curves, height.i, height.j, height.move
    turns = height.turning_points()
    (value, rate, bend, steepness), count = height(turns), turns.shape[1]
    gap = abs(value) / np.maximum(steepness, 1e-300)
    sign = np.sign(value) * (gap > tol)
    extreme = abs(rate) <= 1e-6 * abs(bend)
    span = np.sqrt(2 * abs(value) / np.maximum(abs(bend), 1e-300))
    speed = length(curves.at(np.repeat(i, count), turns.ravel())[1]).reshape(-1, count)
    touch = (sign == 0) & sign.any(1, keepdims=True)
    neck = extreme & (sign * bend > 0) & (span < _NECK) & (gap < span * speed)
    crosses = sign * np.roll(sign, -1, axis=1) < 0
    ends = np.concatenate([turns[:, 1:], turns[:, :1] + 2 * np.pi], axis=1)
    roots = height.roots(turns, ends) if crosses.any() else turns

    pair, column = np.nonzero(np.concatenate([crosses, touch | neck], axis=1))
    every = np.concatenate([roots, turns], axis=1)
    points = curves.at(np.repeat(i, 2 * count), every.ravel())[0].reshape(len(i), -1, 2)
    guess = height.feet((points - move[:, None]) @ [1, 1j])[pair, column]
    tau, is_turn = every[pair, column], column >= count
    is_neck = is_turn & neck[pair, column % count]
    kind = np.select([~is_turn, is_neck], [NodeKind.CROSSING, NodeKind.PLAIN], NodeKind.TOUCH)
    size = np.where(is_neck, (span * speed)[pair, column % count], np.inf)
    i, j, move = i[pair], j[pair], move[pair]
    point, tangent = curves.at(i, tau)
    other = curves.foot(j, guess, point - move, 3)

    # An end of a line that is on the curve, up to rounding, stands for a node close to it.
    run = curves.at(j, other)[1]
    along = np.minimum(other, 1 - other) * length(run)
    sine = abs(cross(tangent, run)) / (length(tangent) * length(run))
    second = (curves.basis(i, tau, 3) @ curves.axes[i].mT)[:, 2]
    curvature = abs(cross(tangent, second)) / length(tangent) ** 3
    keep = curves.curved[j] | ((along > tol) & (along * sine + curvature * along**2 / 2 > tol))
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
    nodes = CurveNodes.of(live[~curves.curved[live]], 0.0, NodeKind.VERTEX)
    nodes = nodes.plus(nodes._replace(tau=nodes.tau + 1))
    for k, kind in enumerate(curves.structure.kinds):
        curve, tau = np.meshgrid(live[curves.structure.kind[live] == k], kind.knots)
        nodes = nodes.plus(CurveNodes.of(curve.ravel(), tau.ravel(), NodeKind.KNOT))
    long = live[curves.axes[live].any((1, 2))]
    if meet and len(long):
        i, j, move = _candidates(curves, long, torus)
        bent = curves.curved[i] | curves.curved[j]
        nodes = nodes.plus(_lines(curves, i[~bent], j[~bent], move[~bent], tol))
        pairs = heights(curves, i[bent], j[bent], move[bent])
        nodes = nodes.plus(*(_along_curves(height, tol) for height in pairs))
    return nodes.plus(CurveNodes.of(np.setdiff1d(live, nodes.curve), 0.0))

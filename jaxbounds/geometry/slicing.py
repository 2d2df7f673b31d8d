"""Slice ellipses and polygons into layers along ξ1, at each tip and each vertex.

Which outlines cross a layer is read from the ranks of their ends, never from coordinates. So a
layer of rounding width, or of none, has the materials that it would have if it opened.
"""

from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array, absolute, namespace
from jaxbounds.geometry import cuts
from jaxbounds.geometry.inclusions import Edges, Ovals, Slices, Spans
from jaxbounds.geometry.layout import Strata


class Corners(NamedTuple):
    """How the edges of polygons join up. Each edge stands for the vertex that it starts at.

    Attributes:
        owner: The shape that each edge belongs to.
        step: How many places further on the next edge of its loop is.
        turn: 1 if the loop runs counterclockwise, else -1.
    """

    owner: np.ndarray
    step: np.ndarray
    turn: Array

    @property
    def following(self) -> np.ndarray:
        """The index of the next edge."""
        return np.arange(len(self.step)) + self.step


def _spans(turns: tuple[Array, Array], places: tuple[Array, Array], run: Array) -> Spans:
    """Pieces of outline, from the ranks of their two ends counted on through the periods."""
    xp = namespace(turns, places, run)
    sign = xp.where(turns[1] >= turns[0], 1, -1)
    first, left = (xp.where(sign > 0, *ends) for ends in (turns, places))
    return Spans(first, sign * (turns[1] - turns[0]), left, sign * run, sign)


def _sides(run: Array, rise: Array, corners: Corners, sliver: Array) -> tuple[Array, Array]:
    """Two signs for each vertex, which are 0 where there is nothing to say.

    The first is 1 if its polygon lies to the right of it, and the second if an upright edge
    rises from it.
    """
    xp, before = namespace(run, rise, corners, sliver), np.argsort(corners.following)
    upward = xp.where((run == 0) & (absolute(rise) > sliver), xp.sign(rise), 0)
    side, heading = -xp.sign(upward + upward[before]) * corners.turn, xp.sign(run)
    return xp.where(side == 0, xp.sign(heading - heading[before]), side), upward - upward[before]


def whole_period(
    ovals: Ovals | None,
    edges: Edges | None,
    corners: Corners | None,
    depth: Array,
    sliver: Array,
    lean: int,
) -> Slices:
    """The layers of one period.

    Where vertices coincide in ξ1, each polygon is shrunk a little, and more the deeper it is
    nested, so that no two come to overlap. What that leaves open is ordered by `lean`, 1 or -1.
    """
    xp = namespace(ovals, edges, depth, sliver)
    # An oval is cut at its middle too, so that it has the same mesh as in a mirrored layout.
    thirds, points = np.array([-1.0, 0.0, 1.0]), []
    if ovals is not None:
        points.append((ovals.center[:, :1] + ovals.reach[:, None] * thirds).ravel())
    tips = sum(map(len, points))
    if edges is not None:
        points.append(edges.anchor[:, 0] + edges.start[:, 0])
    merged = cuts.merge(xp.concatenate(points), sliver)

    near, far = np.arange(0, tips, 3), np.arange(2, tips, 3)
    if corners is not None:
        near = np.concatenate([near, tips + np.arange(len(corners.step))])
        far = np.concatenate([far, tips + corners.following])
    run = (merged.place[far] - merged.place[near]) + (merged.period[far] - merged.period[near])
    index, blank = np.arange(tips), np.zeros(tips)
    keys: list[Array] = [blank, lean * (index // 3), index % 3, blank]
    if edges is not None and corners is not None:
        side, rises = _sides(run[tips // 3 :], (edges.end - edges.start)[:, 1], corners, sliver)
        loop = tips + np.cumsum(np.roll(corners.step < 0, 1))
        # The two ends of an upright edge come next to each other, also past a repeated vertex.
        shrink = side * xp.asarray(depth)[corners.owner]
        vertex_keys = shrink, *(lean * x for x in (loop, edges.start[:, 1], rises))
        keys = [xp.concatenate(pair) for pair in zip(keys, vertex_keys, strict=True)]
    rank, starts, widths = cuts.ranked(merged.place, *keys)

    if xp is np and not np.any(_lost(ovals, edges, corners, run)):
        # With no derivative to come, a layer of no width counts for nothing.
        kept = widths > 0
        rank, starts, widths = (np.cumsum(kept) - kept)[rank], starts[kept], widths[kept]
    turns = rank + len(widths) * merged.period
    spans = _spans((turns[near], turns[far]), (merged.place[near], merged.place[far]), run)
    spans = spans._replace(first=spans.first % len(widths))
    return Slices(Strata(starts, widths, xp.full(len(widths), merged.blur)), spans)


def _lost(ovals: Ovals | None, edges: Edges | None, corners: Corners | None, run: Array) -> bool:
    """Whether a concrete shape is so thin that it lies in layers of no width alone."""
    count = 0 if ovals is None else len(ovals.center)
    lost = ovals is not None and np.any((run[:count] == 0) & (ovals.area > 0))
    if edges is not None and corners is not None:
        area, length = (np.bincount(corners.owner, x) for x in (edges.area, absolute(run[count:])))
        lost = lost or np.any((length == 0) & (area != 0))
    return bool(lost)


def half_period(
    ovals: Ovals | None, edges: Edges | None, corners: Corners | None, reach: Array, is_oval: Array
) -> Slices:
    """The layers from 0 to 1/2 of centered, upright shapes, which extend to `reach`."""
    xp = namespace(ovals, edges, reach)
    widths, covered = cuts.cut_half(2 * reach)
    ends, covered = xp.cumsum(widths), xp.asarray(covered)
    parts = []
    if ovals is not None:
        count = covered[np.flatnonzero(is_oval)]
        tip = ends[count - 1]
        parts.append(_spans((-count, count), (-tip, tip), 2 * tip))
    if edges is not None and corners is not None:
        # These edges are level or upright, so their ranks say all that there is to say.
        x, half = edges.start[:, 0], reach[corners.owner]
        inner = (ends <= absolute(x)[:, None] + cuts.SLIVER).sum(1)
        count = xp.where(absolute(x) >= half * (1 - 2 * cuts.SLIVER), covered[corners.owner], inner)
        turns, zero = xp.sign(x).astype(int) * count, xp.zeros(len(x))
        parts.append(_spans((turns, turns[corners.following]), (zero, zero), zero))
    starts = xp.concatenate([xp.zeros(1), ends[:-1]])
    spans = Spans(*map(xp.concatenate, zip(*parts, strict=True)))
    return Slices(Strata(starts, widths, cuts.half_blur(widths)), spans)

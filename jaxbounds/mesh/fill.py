"""Add vertices between the outlines, until the triangles are well shaped or in a thin strip."""

import math
from collections import Counter

import numpy as np

from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh.delaunay import FREE, Triangulation
from jaxbounds.mesh.torus import Guard, length
from jaxbounds.mesh.turn import Symmetrizer

# The sine of the least angle that is left alone, and the cosine of the widest at a corner.
_SINE, _COSINE = 1 / 2.8, math.cos(math.radians(95))
# A new vertex may see no segment of an outline under an angle whose cosine is below this.
CROWDED = -0.17
_SPOKES = 8
Point = tuple[int, int, int]


def _has_room(mesh: Triangulation, point: Point, clearance: float) -> bool:
    """Whether the point keeps off the vertices and segments that would be its neighbours."""
    x, y, after = mesh.x, mesh.y, mesh.after
    h, px, py = point[0], float(point[1]), float(point[2])
    cavity = []
    for _ in range(3):
        cavity.append((h, px, py))
        h, px, py = after[h], px - x[h], py - y[h]
    for h, px, py in cavity:
        qx, qy = px - x[h], py - y[h]
        near, dot = math.hypot(px, py), px * qx + py * qy
        if near < clearance:
            return False
        if mesh.segment[h] != FREE:
            if dot <= CROWDED * near * math.hypot(qx, qy):
                return False
            continue
        c = after[h ^ 1]
        d = after[c]
        if (x[c] * x[d] + y[c] * y[d]) * (px * qy - py * qx) > dot * (x[c] * y[d] - y[c] * x[d]):
            cavity += (c, px, py), (d, px - x[c], py - y[c])
    return True


def _try_insert(
    mesh: Triangulation, turned: Symmetrizer | None, h: int, px: float, py: float, clearance: float
) -> int | None:
    if turned is not None:
        (px, py), clearance = turned.snapped(h, px, py, clearance), 0.7 * clearance
    point = mesh.locate(h, int(px), int(py))
    return mesh.insert(*point) if point and _has_room(mesh, point, clearance) else None


def _split_thin(mesh: Triangulation, turned: Symmetrizer | None, h: int) -> int | None:
    """If h is a thin triangle's shortest side, insert its off-center, after Üngör."""
    x, y, a = mesh.x, mesh.y, mesh.after[h]
    b = mesh.after[a]
    hx, hy, ax, ay, bx, by = map(float, (x[h], y[h], x[a], y[a], x[b], y[b]))
    base, first, second = hx * hx + hy * hy, ax * ax + ay * ay, bx * bx + by * by
    area = float(x[h] * y[a] - y[h] * x[a])
    if base > min(first, second) or area >= _SINE * math.sqrt(first * second):
        return None
    if mesh.segment[a] != FREE and mesh.segment[b] != FREE:
        return None
    rise = min(-(ax * bx + ay * by) / (2 * area), 0.9 / _SINE)
    px, py = hx / 2 - rise * hy, hy / 2 + rise * hx
    return _try_insert(mesh, turned, h, px, py, 0.9 * math.sqrt(base))


def _split_wide(mesh: Triangulation, turned: Symmetrizer | None, h: int) -> int | None:
    """If the angle at the start of h is wide, insert a vertex on its bisector."""
    back = mesh.after[mesh.after[h]]
    first, second = complex(mesh.x[h], mesh.y[h]), -complex(mesh.x[back], mesh.y[back])
    turn = second / abs(second) / (first / abs(first))
    if turn.real >= _COSINE:
        return None
    radius = min(abs(first), abs(second))
    target = first / abs(first) * turn**0.5 * radius
    for part in (1.0, 0.7, 0.5):
        x, y = part * target.real, part * target.imag
        if (vertex := _try_insert(mesh, turned, h, x, y, 0.35 * part * radius)) is not None:
            return vertex
    return None


def fill(mesh: Triangulation, singular: set[int], turned: Symmetrizer | None, guard: Guard) -> None:
    """Refine without cutting a segment. No edge is left between two of the `singular` vertices."""
    origin, after, spokes = mesh.origin, mesh.after, Counter[int]()
    sides, queue = mesh.triangles(), np.flatnonzero(np.isin(origin, list(singular))).tolist()
    vectors = mesh.vectors()[sides]
    sizes = np.sort(length(vectors), axis=1)
    thin = cross(vectors[:, 0], vectors[:, 1]) < 1.01 * _SINE * sizes[:, 1] * sizes[:, 2]
    queue = sorted({*queue, *sides[thin].ravel().tolist()})
    for h in queue:
        vertex, start = _split_thin(mesh, turned, h), origin[h]
        if vertex is None and start in singular:
            if origin[h ^ 1] in singular and mesh.segment[h] == FREE:
                point = mesh.locate(h, mesh.x[h] // 2, mesh.y[h] // 2)
                vertex = mesh.insert(*point) if point else None
            elif spokes[start] < _SPOKES:
                vertex = _split_wide(mesh, turned, h)
                spokes[start] += vertex is not None
        if vertex is not None:
            guard(vertex)
            for new in dict.fromkeys([vertex, turned.repeat(vertex) if turned else vertex]):
                for out in mesh.around(new):
                    queue += out, after[out], after[after[out]]

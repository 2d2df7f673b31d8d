"""A constrained Delaunay triangulation of the torus, by flips, in exact arithmetic.

SciPy's triangulation is neither periodic nor constrained, and loses points that are closer than
about 1e-7 of the cell. Here coordinates are Python's whole numbers, so every test is exact. An
edge holds its own vector, so no point needs an image, and an edge may join a vertex to itself.
"""

import random
from collections.abc import Iterator

import numpy as np

from jaxbounds.mesh.torus import MeshError, Torus

# Coordinates are whole multiples of one part in this.
UNIT = 2.0**60
FREE = -1


def whole(vectors: np.ndarray) -> list[tuple[int, int]]:
    """Vectors as pairs of integers, in multiples of `1 / UNIT`."""
    return [(int(x), int(y)) for x, y in (vectors * UNIT).tolist()]


def _scattered(places: np.ndarray) -> np.ndarray:
    """An order in which to insert: coarse to fine at random, and each round along a snake."""
    count = len(places)
    level = np.log2(1 + np.random.default_rng(0).permutation(count)).astype(int) // 2
    row = (places[:, 1] * 2.0**level).astype(int)
    return np.lexsort((places[:, 0] * (1 - 2 * (row % 2)), row, level))


class Triangulation:
    """Half-edges, of which h and `h ^ 1` are one edge. Triangles run counterclockwise.

    Attributes:
        origin: The vertex at which each half-edge starts.
        after: The next half-edge of its triangle.
        x: The first component of its vector.
        y: The second.
        segment: The boundary segment that it runs along, or `FREE`.
        out: For each vertex, a half-edge that starts there.
        place: Where each vertex is.
    """

    def __init__(self, torus: Torus, points: np.ndarray) -> None:
        self.torus, self.lattice = torus, whole(torus.basis.T)
        self.random = random.Random(0)
        self.place = whole(points)
        inside, laps = torus.wrapped(points)
        order = _scattered(inside @ torus.inverse.T).tolist()
        (ax, ay), (bx, by) = map(self._vector, torus.steps.T.tolist())
        self.origin, self.after, self.segment = [order[0]] * 6, [2, 3, 4, 5, 0, 1], [FREE] * 6
        self.x = [ax, -ax, bx, -bx, -ax - bx, ax + bx]
        self.y = [ay, -ay, by, -by, -ay - by, ay + by]
        self.out = [0] * len(points)
        self._legalize([0, 2, 4])
        nearest = np.rint(np.diff(inside[order], axis=0) @ torus.inverse.T).astype(int)
        shifts = (-np.diff(laps[order], axis=0) - nearest) @ torus.steps.T
        for previous, vertex, shift in zip(order, order[1:], shifts.tolist(), strict=False):
            located = self.locate(self.out[previous], *self.way(previous, vertex, shift))
            assert located is not None
            self.insert(*located, vertex)

    def _vector(self, shift: list[int]) -> tuple[int, int]:
        (ax, ay), (bx, by) = self.lattice
        return ax * shift[0] + bx * shift[1], ay * shift[0] + by * shift[1]

    def way(self, start: int, end: int, shift: list[int]) -> tuple[int, int]:
        """The vector from one vertex to an image of another."""
        (x, y), (ax, ay), (bx, by) = self._vector(shift), self.place[start], self.place[end]
        return bx + x - ax, by + y - ay

    def around(self, vertex: int) -> Iterator[int]:
        """The half-edges that start at a vertex, counterclockwise."""
        after = self.after
        h = start = self.out[vertex]
        while True:
            yield h
            h = after[after[h]] ^ 1
            if h == start:
                return

    def locate(self, h: int, px: int, py: int) -> tuple[int, int, int] | None:
        """Walk to the point at (px, py) from the start of h; None if an outline is in the way.

        Returns a half-edge of its triangle, and the point as seen from the start of that.
        """
        x, y, after, segment = self.x, self.y, self.after, self.segment
        passed = 0
        for _ in range(3 * len(x) + 1000):
            if x[h] * py < y[h] * px:
                if segment[h] != FREE:
                    return None
                h, px, py, passed = h ^ 1, px - x[h], py - y[h], 0
            passed += 1
            if passed == 3:
                return h, px, py
            h, px, py = after[h], px - x[h], py - y[h]
        return None

    def insert(self, h: int, px: int, py: int, vertex: int | None = None) -> int:
        """Put a vertex where `locate` has found its place; a new one by default."""
        x, y, after, origin = self.x, self.y, self.after, self.origin
        if vertex is None:
            vertex, (ox, oy) = len(self.place), self.place[origin[h]]
            self.place.append((ox + px, oy + py))
            self.out.append(0)
        sides, base = [h, after[h], after[after[h]]], len(x)
        for k, side in enumerate(sides):
            if not (px or py):
                raise MeshError("two of its vertices coincide")
            x += px, -px
            y += py, -py
            origin += origin[side], vertex
            after += base + 2 * ((k - 1) % 3) + 1, side
            after[side] = base + 2 * ((k + 1) % 3)
            px, py = px - x[side], py - y[side]
        self.segment += [FREE] * 6
        self.out[vertex] = base + 1
        self._legalize(sides)
        return vertex

    def _flip(self, h: int) -> tuple[int, int, int, int]:
        """Flip an edge to the other diagonal of its two triangles, and return their other sides."""
        x, y, after, origin, g = self.x, self.y, self.after, self.origin, h ^ 1
        h1, g1 = after[h], after[g]
        h2, g2 = after[h1], after[g1]
        self.out[origin[h]], self.out[origin[g]] = g1, h1
        origin[h], origin[g] = origin[g2], origin[h2]
        x[g], y[g] = x[h2] + x[g1], y[h2] + y[g1]
        x[h], y[h] = -x[g], -y[g]
        after[h], after[h2], after[g1] = h2, g1, h
        after[g], after[g2], after[h1] = g2, h1, g
        return h1, h2, g1, g2

    def _legalize(self, stack: list[int]) -> None:
        x, y, after, segment = self.x, self.y, self.after, self.segment
        while stack:
            h = stack.pop()
            if segment[h] == FREE:
                a, c = after[h], after[h ^ 1]
                b, d = after[a], after[c]
                ax, ay, bx, by, cx, cy, dx, dy = x[a], y[a], x[b], y[b], x[c], y[c], x[d], y[d]
                # The two angles that face the edge add up to more than π.
                first, second = ax * bx + ay * by, cx * dx + cy * dy
                if (first > 0 or second > 0) and (
                    first * (cx * dy - cy * dx) + second * (ax * by - ay * bx) > 0
                ):
                    stack += self._flip(h)

    def _crossed(self, start: int, px: int, py: int) -> tuple[int, list[int]]:
        """The half-edge from a vertex by that vector if there is one, or else those in its way."""
        x, y, after = self.x, self.y, self.after
        for h in self.around(start):
            if x[h] == px and y[h] == py:
                return h, []
            back = after[after[h]]
            if x[h] * py > y[h] * px and x[back] * py > y[back] * px:
                break
        else:
            raise MeshError("a vertex lies on an outline that does not hold it")
        crossed, h, ox, oy = list[int](), after[h], x[h], y[h]
        while True:
            if self.segment[h] != FREE or len(crossed) > len(x):
                raise MeshError("two outlines cross where no crossing was found")
            crossed.append(h)
            h = after[h ^ 1]
            tx, ty = ox + x[h], oy + y[h]
            if tx == px and ty == py:
                return FREE, crossed
            if px * ty < py * tx:
                h, ox, oy = after[h], tx, ty

    def constrain(self, start: int, px: int, py: int, segment: int) -> int:
        """Make the chord of a segment an edge for good, and return its half-edge."""
        x, y, after, touched = self.x, self.y, self.after, list[int]()

        def convex(h: int) -> bool:
            pairs = (after[after[h]], after[h ^ 1]), (after[after[h ^ 1]], after[h])
            return all(x[a] * y[b] > y[a] * x[b] for a, b in pairs)

        for _ in range(20_000):
            h, crossed = self._crossed(start, px, py)
            if not crossed:
                self.segment[h] = self.segment[h ^ 1] = segment
                self._legalize(touched)
                return h
            flippable = [h for h in crossed if convex(h)]
            if not flippable:
                break
            h = self.random.choice(flippable)
            touched += h, *self._flip(h)
        raise MeshError("an outline could not be made an edge")

    def triangles(self) -> np.ndarray:
        """The half-edges of each triangle, [triangle, 3]."""
        after, h = np.array(self.after), np.arange(len(self.after))
        every = np.stack([h, after, after[after]], axis=1)
        return every[every.argmin(1) == 0]

    def vectors(self) -> np.ndarray:
        """Each half-edge's vector."""
        return np.array([self.x, self.y], float).T / UNIT

    def vertices(self) -> np.ndarray:
        """Where each vertex is."""
        return np.array(self.place, float) / UNIT

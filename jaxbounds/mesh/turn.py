"""Meshes that a half turn maps onto themselves. The field is then odd, and half of them will do."""

from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array, stop_gradient
from jaxbounds.mesh.delaunay import FREE, UNIT, Triangulation
from jaxbounds.mesh.elements import Geometry
from jaxbounds.mesh.maps import POWERS
from jaxbounds.mesh.torus import Torus, length

# Points this close to each other's image are taken for a pair.
_CLOSE = 1e-11
_LOCKED = -2


class HalfTurn(NamedTuple):
    """The image of each part of a mesh under a rotation by π.

    Attributes:
        vertex: The image of each vertex.
        shift: The lattice shift from there to the turned vertex.
        edge: The image of each half-edge.
        arc: The image of each arc, and last of the straight one.
        along: ±1, as an arc and its image run alike or not.
    """

    vertex: np.ndarray
    shift: np.ndarray
    edge: np.ndarray
    arc: np.ndarray
    along: np.ndarray

    def symmetrized(self, geometry: Geometry, bound: int) -> tuple[Geometry, Array]:
        """The mean of a geometry and its image, and how far its `bound` points and arcs moved."""
        points, bends, bulges = geometry
        doubled = points + points[:, self.vertex] + self.shift.T
        off = (doubled - doubled[:, :1]) / 2
        bent = (bends + bends[:, self.arc] * self.along[:, None] ** POWERS) / 2
        mean = Geometry(points - off, bends - bent, (bulges + bulges[self.arc] * self.along) / 2)
        return mean, stop_gradient(abs(off[:, :bound]).max() + abs(bent).max())


def partners(torus: Torus, center: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Each point's image among the points, and the shift to it; None if any has not just one."""
    point, image, shift = torus.near(2 * center - places, np.full(len(places), _CLOSE), places)
    return (image, shift) if np.array_equal(point, np.arange(len(places))) else None


class Symmetrizer:
    """Keeps a triangulation symmetric while it is filled."""

    def __init__(self, mesh: Triangulation, center: np.ndarray, image: np.ndarray) -> None:
        self.mesh, self.center, self.image = mesh, center, image.tolist()

    def snapped(self, h: int, px: float, py: float, clearance: float) -> tuple[float, float]:
        """A point that would be too close to its own image is moved to where they are one."""
        torus, start = self.mesh.torus, self.mesh.place[self.mesh.origin[h]]
        doubled = 2 * (np.array([start[0] + px, start[1] + py], float) / UNIT - self.center)
        apart = (doubled - torus.basis @ torus.shift(doubled)) * UNIT
        return (px - apart[0] / 2, py - apart[1] / 2) if length(apart) < clearance else (px, py)

    def repeat(self, vertex: int) -> int:
        """Insert the image of a vertex that has just been inserted, and return it."""
        mesh, torus = self.mesh, self.mesh.torus
        doubled = 2 * (np.array(mesh.place[vertex], float) / UNIT - self.center)
        if length(doubled - torus.basis @ torus.shift(doubled)) < _CLOSE:
            self.image.append(vertex)
            return vertex
        for spoke in mesh.around(vertex):
            if (other := mesh.origin[spoke ^ 1]) != vertex:
                for h in mesh.around(self.image[other]):
                    if located := mesh.locate(h, mesh.x[spoke], mesh.y[spoke]):
                        self.image += [mesh.insert(*located), vertex]
                        return self.image[vertex]
        self.image.append(vertex)
        return vertex

    def finish(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Break the ties of the triangulation alike on both halves.

        Returns the images of the vertices, their shifts and the images of the half-edges; or None
        if the mesh has not stayed symmetric.
        """
        mesh = self.mesh
        if (images := partners(mesh.torus, self.center, mesh.vertices())) is None:
            return None
        (vertex, shift), edge = images, np.full(len(mesh.origin), -1)
        # An edge that is not locked yet may be flipped, but keeps its number.
        for h in sorted(range(0, len(edge), 2), key=lambda h: mesh.segment[h] == FREE):
            if edge[h] >= 0:
                continue
            start, end = (int(vertex[mesh.origin[k]]) for k in (h, h ^ 1))
            x, y = mesh.way(start, end, [0, 0])
            miss = np.array([x + mesh.x[h], y + mesh.y[h]], dtype=np.float64) / UNIT
            way = mesh.way(start, end, mesh.torus.shift(-miss).tolist())
            same = [k for k in mesh.around(start) if (mesh.x[k], mesh.y[k]) == way]
            if (mesh.segment[h] != FREE) != bool(same and mesh.segment[same[0]] != FREE):
                edge[:] = -1
                break
            if mesh.segment[h] == FREE:
                mesh.segment[h] = mesh.segment[h ^ 1] = _LOCKED
                same = [mesh.constrain(start, *way, _LOCKED)]
            edge[[h, h ^ 1, same[0], same[0] ^ 1]] = same[0], same[0] ^ 1, h, h ^ 1
        mesh.segment[:] = [FREE if segment == _LOCKED else segment for segment in mesh.segment]
        return (vertex, shift, edge) if edge.min() >= 0 else None

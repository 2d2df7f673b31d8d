"""Sort triangles into the kinds of element, and give each its shape."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh.delaunay import FREE, Triangulation
from jaxbounds.mesh.maps import POWERS, Sides
from jaxbounds.mesh.torus import length

Family = Literal["triangle", "fan", "quadrilateral"]


class Geometry(NamedTuple):
    """Where a mesh lies, in lattice coordinates.

    Attributes:
        points: The vertices, [2, vertex].
        bends: The coefficients of each arc, [2, arc, power]; the last is straight.
        bulges: The area between each arc and its chord, positive to the right of it.
    """

    points: Array
    bends: Array
    bulges: Array


@dataclass(frozen=True, eq=False)
class Group:
    """Elements of one kind. Side k runs counterclockwise from corner k.

    A fan is a triangle whose apex is singular. A quadrilateral fills a thin strip.

    Attributes:
        corners: The vertices, [element, corner].
        shifts: The lattice shift of each corner's image, the first having none.
        sides: The half-edges.
        arcs: The arc along each side, or -1.
        along: 1 where a side runs as its arc does, and else -1.
        phase: The phase of each element.
        cusp: Whether its sides touch at the apex.
    """

    family: Family
    curved: Sides
    corners: np.ndarray
    shifts: np.ndarray
    sides: np.ndarray
    arcs: np.ndarray
    along: np.ndarray
    phase: np.ndarray
    cusp: np.ndarray

    def __len__(self) -> int:
        return len(self.phase)

    @property
    def count(self) -> int:
        """How many corners an element has."""
        return self.corners.shape[1]

    def take(self, index: np.ndarray) -> "Group":
        """Some of the elements."""
        arrays = self.corners, self.shifts, self.sides, self.arcs, self.along, self.phase, self.cusp
        return Group(self.family, self.curved, *(x[index] for x in arrays))

    def _offsets(self, geometry: Geometry) -> Array:
        points = geometry.points[:, self.corners]
        return points[..., 1:] - points[..., :1] + np.moveaxis(self.shifts[:, 1:], -1, 0)

    def shape(self, geometry: Geometry, basis: Array) -> Array:
        """What `maps` takes, [2, element, entry], in the plane of that basis."""
        shape = self._offsets(geometry)
        if self.curved:
            arcs, along = self.arcs[:, self.curved], self.along[:, self.curved]
            bends = geometry.bends[:, arcs] * along[..., None] ** POWERS
            shape = namespace(geometry).concatenate([shape, bends.reshape(2, len(self), -1)], -1)
        return basis[:, :1, None] * shape[0] + basis[:, 1:, None] * shape[1]

    def areas(self, geometry: Geometry) -> Array:
        """The part of the cell that each element covers."""
        x, y = self._offsets(geometry)
        straight = (x[:, :-1] * y[:, 1:] - y[:, :-1] * x[:, 1:]).sum(1) / 2
        return straight + (geometry.bulges[self.arcs] * self.along).sum(1)


def _strips(mesh: Triangulation, sizes: np.ndarray, singular: np.ndarray) -> np.ndarray:
    """Pairs of triangles between two pieces that face each other closely, by their four sides."""
    after, origin, fixed = np.array(mesh.after), np.array(mesh.origin), np.array(mesh.piece) != FREE
    diagonal = 2 * np.flatnonzero(~fixed[::2])
    a, c = after[diagonal], after[diagonal ^ 1]
    rim = np.stack([a, after[a], c, after[c]], axis=1)
    rim = np.where((sizes[a] > sizes[after[a]])[:, None], rim, np.roll(rim, 1, axis=1))
    thin = sizes[rim[:, 1::2]].max(1) < 0.6 * sizes[rim[:, ::2]].min(1)
    return rim[thin & fixed[rim[:, ::2]].all(1) & ~singular[origin[rim]].any(1)]


def sorted_elements(
    mesh: Triangulation,
    arc: np.ndarray,
    along: np.ndarray,
    phase: np.ndarray,
    singular: np.ndarray,
) -> list[Group]:
    """The groups that have any element, with no cusp marked yet.

    Args:
        mesh: The triangulation.
        arc: For each half-edge, its arc or -1.
        along: For each half-edge, ±1 by the direction of its arc.
        phase: For each half-edge, the phase to its left.
        singular: Marks the singular vertices.
    """
    vectors, places, origin = mesh.vectors(), mesh.places(), np.array(mesh.origin)
    fixed, sizes = np.array(mesh.piece) != FREE, length(vectors)
    step = mesh.torus.shift(places[origin] + vectors - places[origin[np.arange(len(origin)) ^ 1]])
    strips, triangles = _strips(mesh, sizes, singular), mesh.triangles()
    triangles = triangles[~np.isin(triangles, strips).any(1)]

    # The apex is a singular corner, or else the sharpest between two pieces, or faces an arc.
    before, facing = np.roll(triangles, 1, axis=1), np.roll(triangles, -1, axis=1)
    angle = np.arctan2(
        cross(vectors[before], vectors[triangles]), -(vectors[before] * vectors[triangles]).sum(-1)
    )
    score = 100 * singular[origin[triangles]] + 20 * (fixed[triangles] & fixed[before])
    apex = (score + 4 * (arc[facing] >= 0) * (score == 0) - angle).argmax(1)
    triangles = np.take_along_axis(triangles, (apex[:, None] + np.arange(3)) % 3, 1)
    fan = singular[origin[triangles[:, 0]]]

    found = []
    kinds: list[tuple[Family, np.ndarray]]
    kinds = [("triangle", triangles[~fan]), ("fan", triangles[fan]), ("quadrilateral", strips)]
    for family, every in kinds:
        for bent in (False, True):
            sides = every[(arc[every] >= 0).any(1) == bent]
            if len(sides):
                curved = tuple(np.flatnonzero((arc[sides] >= 0).any(0)).tolist())
                shifts = np.cumsum(step[sides], axis=1) - step[sides]
                parts = sides, arc[sides], along[sides], phase[sides[:, 0]]
                cusp = np.zeros(len(sides), bool)
                found.append(Group(family, curved, origin[sides], shifts, *parts, cusp))
    return found

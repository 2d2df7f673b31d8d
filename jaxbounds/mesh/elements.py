"""Sort triangles into the kinds of element, and give each its shape."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbounds.checks import Array, namespace
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh.delaunay import FREE, Triangulation
from jaxbounds.mesh.maps import POWERS, Sides
from jaxbounds.mesh.torus import length

Family = Literal["triangle", "fan", "quadrilateral"]


class Geometry(NamedTuple):
    """Where a mesh lies, in lattice coordinates.

    Attributes:
        points: The vertices.
        bends: The coefficients of each arc less its chord, in `maps.POWERS`; the last is straight.
        bulges: The area between each arc and its chord, positive to the right of it.
    """

    points: Float[Array, "2 vertex"]
    bends: Float[Array, "2 arc power"]
    bulges: Float[Array, " arc"]


@dataclass(frozen=True, eq=False)
class Group:
    """Elements of one kind. Side k runs counterclockwise from corner k.

    A fan is a triangle whose apex is singular. A quadrilateral fills a thin strip.

    Attributes:
        corners: The vertices.
        shifts: The lattice shift of each corner's image, the first having none.
        sides: The half-edges.
        arcs: The arc along each side, or -1.
        along: 1 where a side runs as its arc does, and else -1.
        phase: The phase of each element.
        cusp: Whether its sides touch at the apex.
    """

    family: Family
    curved: Sides
    corners: Int[np.ndarray, "element corner"]
    shifts: Int[np.ndarray, "element corner 2"]
    sides: Int[np.ndarray, "element side"]
    arcs: Int[np.ndarray, "element side"]
    along: Int[np.ndarray, "element side"]
    phase: Int[np.ndarray, " element"]
    cusp: Bool[np.ndarray, " element"]

    def __len__(self) -> int:
        return len(self.phase)

    @property
    def count(self) -> int:
        """How many corners an element has."""
        return self.corners.shape[1]

    def take(self, index: np.ndarray) -> Group:
        """Some of the elements."""
        arrays = self.corners, self.shifts, self.sides, self.arcs, self.along, self.phase, self.cusp
        return Group(self.family, self.curved, *(x[index] for x in arrays))

    def _offsets(self, geometry: Geometry) -> Array:
        points = geometry.points[:, self.corners]
        return points[..., 1:] - points[..., :1] + np.moveaxis(self.shifts[:, 1:], -1, 0)

    def shape(self, geometry: Geometry, basis: Array) -> Float[Array, "2 element entry"]:
        """The corners and bends that `maps` takes, in the plane of that basis."""
        shape = self._offsets(geometry)
        if self.curved:
            arcs, along = self.arcs[:, self.curved], self.along[:, self.curved]
            bends = geometry.bends[:, arcs] * along[..., None] ** POWERS
            shape = namespace(geometry).concatenate([shape, bends.reshape(2, len(self), -1)], -1)
        return basis[:, :1, None] * shape[0] + basis[:, 1:, None] * shape[1]

    def areas(self, geometry: Geometry) -> Array:
        """The fraction of the cell that each element covers."""
        x, y = self._offsets(geometry)
        straight = (x[:, :-1] * y[:, 1:] - y[:, :-1] * x[:, 1:]).sum(1) / 2
        return straight + (geometry.bulges[self.arcs] * self.along).sum(1)


def _strips(mesh: Triangulation, sizes: np.ndarray, singular: np.ndarray) -> np.ndarray:
    """Pairs of triangles between two segments that face each other closely, by their four sides."""
    after, origin = np.array(mesh.after), np.array(mesh.origin)
    fixed = np.array(mesh.segment) != FREE
    diagonal = 2 * np.flatnonzero(~fixed[::2])
    a, c = after[diagonal], after[diagonal ^ 1]
    sides = np.stack([a, after[a], c, after[c]], axis=1)
    sides = np.where((sizes[a] > sizes[after[a]])[:, None], sides, np.roll(sides, 1, axis=1))
    thin = sizes[sides[:, 1::2]].max(1) < 0.6 * sizes[sides[:, ::2]].min(1)
    return sides[thin & fixed[sides[:, ::2]].all(1) & ~singular[origin[sides]].any(1)]


def sorted_elements(
    mesh: Triangulation, arc: np.ndarray, along: np.ndarray, phase: np.ndarray, singular: np.ndarray
) -> list[Group]:
    """The groups that have any element, with no cusp marked yet.

    Args:
        mesh: The triangulation.
        arc: For each half-edge, its arc or -1.
        along: For each half-edge, ±1 by the direction of its arc.
        phase: For each half-edge, the phase to its left.
        singular: A mask of the singular vertices.
    """
    vectors, places, origin = mesh.vectors(), mesh.vertices(), np.array(mesh.origin)
    fixed, sizes = np.array(mesh.segment) != FREE, length(vectors)
    step = mesh.torus.shift(places[origin] + vectors - places[origin[np.arange(len(origin)) ^ 1]])
    strips, triangles = _strips(mesh, sizes, singular), mesh.triangles()
    triangles = triangles[~np.isin(triangles, strips).any(1)]

    # The apex is a singular corner, or else the sharpest between two segments, or faces an arc.
    before, facing = np.roll(triangles, 1, axis=1), np.roll(triangles, -1, axis=1)
    back, out = vectors[before], vectors[triangles]
    angle = np.arctan2(cross(back, out), -(back * out).sum(-1))
    score = 100 * singular[origin[triangles]] + 20 * (fixed[triangles] & fixed[before])
    apex = (score + 4 * (arc[facing] >= 0) * (score == 0) - angle).argmax(1)
    triangles = np.take_along_axis(triangles, (apex[:, None] + np.arange(3)) % 3, 1)
    fan = singular[origin[triangles[:, 0]]]

    groups = []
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
                groups.append(Group(family, curved, origin[sides], shifts, *parts, cusp))
    return groups

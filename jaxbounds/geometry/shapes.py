"""Shapes, in Cartesian lengths.

An argument left out stays None. That is how a cell is known to be symmetric when every number
in it is traced.
"""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.curves import Curve
from jaxbounds.geometry.overlap import is_simple
from jaxbounds.materials import Material, require_material

CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


def _center(value: Any) -> Array | None:
    return None if value is None else checks.finite("center", value, (2,))


def position(shape: "Circle | Ellipse | Rectangle") -> Array:
    """The center, which is the origin if none was given."""
    return np.zeros(2) if shape.center is None else shape.center


def _turn(angle: Array | None) -> Array:
    if angle is None:
        return np.eye(2)
    xp = checks.namespace(angle)
    return xp.cos(angle) * np.eye(2) + xp.sin(angle) * np.array([[0, -1], [1, 0]])


class Circle(eqx.Module):
    """A disk, centered on the origin by default."""

    radius: Array
    material: Material
    center: Array | None

    def __init__(self, radius: Any, material: Material, center: Any = None) -> None:
        self.radius = checks.nonnegative("a Circle's radius", radius, ())
        self.material = require_material("material", material)
        self.center = _center(center)

    @property
    def lengths(self) -> Array:
        """The semi-axes."""
        return self.radius * np.ones(2)

    @property
    def axes(self) -> Array:
        """The matrix that maps the unit disk onto the shape."""
        return self.radius * np.eye(2)


class Circles(eqx.Module):
    """Many disks of one material, such as fibers. They may overlap, and one may be listed twice.

    Args:
        centers: Of shape (n, 2).
        radii: One for each disk, or one for all.
        material: Their material.
    """

    centers: Array
    radii: Array
    material: Material

    def __init__(self, centers: Any, radii: Any, material: Material) -> None:
        self.centers = checks.finite("the centers of Circles", centers, (None, 2))
        if not len(self.centers):
            raise ValueError("Circles needs one center or more, got none")
        self.radii = checks.nonnegative("the radii of Circles", radii, (len(self.centers),), ())
        self.material = require_material("material", material)

    @property
    def lengths(self) -> Array:
        """The radius of each disk."""
        return self.radii * np.ones(len(self.centers))


class Ellipse(eqx.Module):
    """An ellipse with semi-axes `radii`, the first at `angle` radians counterclockwise from x1."""

    radii: Array
    material: Material
    center: Array | None
    angle: Array | None

    def __init__(
        self, radii: Any, material: Material, center: Any = None, angle: Any = None
    ) -> None:
        self.radii = checks.nonnegative("an Ellipse's radii", radii, (2,))
        self.material = require_material("material", material)
        self.center = _center(center)
        self.angle = None if angle is None else checks.finite("angle", angle, ())

    @property
    def lengths(self) -> Array:
        """The semi-axes."""
        return self.radii

    @property
    def axes(self) -> Array:
        """The matrix that maps the unit disk onto the shape."""
        return _turn(self.angle) * self.radii


class Rectangle(eqx.Module):
    """A rectangle. `size` is its width and height, or one number for a square.

    With an `angle` it is turned about its center, by that many radians counterclockwise.
    """

    size: Array
    material: Material
    center: Array | None
    angle: Array | None

    def __init__(
        self, size: Any, material: Material, center: Any = None, *, angle: Any = None
    ) -> None:
        self.angle = None if angle is None else checks.finite("angle", angle, ())
        pair = isinstance(size, tuple | list) and len(size) == 2
        if pair and size[0] is size[1] and not checks.is_concrete(size):
            size = size[0]
        self.size = checks.nonnegative("a Rectangle's size", size, (2,), ())
        self.material = require_material("material", material)
        self.center = _center(center)

    @property
    def lengths(self) -> Array:
        """The width and the height."""
        return self.size * np.ones(2)

    @property
    def upright(self) -> bool:
        """Whether it is known not to be turned."""
        return self.angle is None or (checks.is_concrete(self.angle) and bool(self.angle == 0))

    @property
    def corners(self) -> Array:
        """The corners, counterclockwise, as seen from the center."""
        return CORNERS * self.size if self.upright else CORNERS * self.size @ _turn(self.angle).T

    @property
    def vertices(self) -> Array:
        """The corners, counterclockwise."""
        return position(self) + self.corners


class Polygon(eqx.Module):
    """A polygon that does not cross itself. `vertices`, of shape (n, 2), may run either way."""

    vertices: Array
    material: Material

    def __init__(self, vertices: Any, material: Material) -> None:
        self.vertices = checks.finite("a Polygon's vertices", vertices, (None, 2))
        self.material = require_material("material", material)
        if len(self.vertices) < 3:
            raise ValueError(f"a Polygon needs 3 or more vertices, got {len(self.vertices)}")
        if checks.is_concrete(self.vertices) and not is_simple(self.vertices):
            raise ValueError(
                "the Polygon crosses itself (it is self-intersecting): vertices = "
                f"{np.array2string(np.asarray(self.vertices), threshold=24, separator=',')}. "
                "List the vertices in order around the outline.".replace("\n", "")
            )

    @classmethod
    def regular(
        cls, sides: int, radius: Any, material: Material, center: Any = None, angle: Any = 0.0
    ) -> "Polygon":
        """A regular polygon whose vertices lie at `radius`, the first at `angle` from x1."""
        count = checks.whole("sides", sides, 3)
        radius = checks.nonnegative("a Polygon's radius", radius, ())
        angle = checks.finite("angle", 0.0 if angle is None else angle, ())
        turns = 2 * np.pi * np.arange(count) / count
        ring = radius * np.column_stack([np.cos(turns), np.sin(turns)]) @ _turn(angle).T
        # A radius below 0 would give a sound polygon, turned round.
        ring = ring * checks.namespace(radius).where(radius >= 0, 1.0, np.nan)
        return cls(ring if center is None else ring + _center(center), material)


class CurvedShape(eqx.Module):
    """The base of shapes within any kind of closed `Curve`. Only `Meshed` takes them."""

    material: Material

    @abstractmethod
    def curves(self) -> tuple[Curve, Array, Array]:
        """The kind of its outlines, their centers [curve, 2], and their axes [curve, 2, size]."""

    @property
    def lengths(self) -> Array:
        """Bounds on how far it reaches from a center, along x1 and x2."""
        return checks.namespace(axes := self.curves()[2]).abs(axes).sum(2).max(0)


Shape = Circle | Circles | Ellipse | Rectangle | Polygon | CurvedShape

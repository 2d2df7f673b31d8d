"""Shapes, in Cartesian lengths.

An argument left out stays None. That is how a cell is known to be symmetric when every number
in it is traced.
"""

from typing import Any

import equinox as eqx
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.overlap import is_simple
from jaxbounds.materials import Material, require_material

CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


def _center(value: Any) -> Array | None:
    return None if value is None else checks.finite("center", value, (2,))


def position(shape: "Circle | Ellipse | Rectangle") -> Array:
    """The center, which is the origin if none was given."""
    return np.zeros(2) if shape.center is None else shape.center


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
        angle = 0.0 if self.angle is None else self.angle
        xp = checks.namespace(angle)
        turn = xp.cos(angle) * np.eye(2) + xp.sin(angle) * np.array([[0, -1], [1, 0]])
        return turn * self.radii


class Rectangle(eqx.Module):
    """An axis-aligned rectangle. `size` is its width and height, or one number for a square."""

    size: Array
    material: Material
    center: Array | None

    def __init__(self, size: Any, material: Material, center: Any = None) -> None:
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
    def vertices(self) -> Array:
        """The corners, counterclockwise."""
        return position(self) + CORNERS * self.size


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
                f"{np.array2string(self.vertices, threshold=24, separator=',')}. "
                "List the vertices in order around the outline.".replace("\n", "")
            )


Shape = Circle | Ellipse | Rectangle | Polygon

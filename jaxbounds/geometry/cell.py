"""Cells of shapes, and the paper's nested squares and circles."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import EPS, Array, namespace
from jaxbounds.geometry.arrange import LOST, NeedsMesh, are_valid, arrange, bare
from jaxbounds.geometry.lattice import Lattice, require_lattice
from jaxbounds.geometry.layout import Layout
from jaxbounds.geometry.outlines import Curves, Structure, shape_curves, structure_of
from jaxbounds.geometry.shapes import Circle, Circles, CurvedShape, Polygon, Rectangle, Shape
from jaxbounds.materials import (
    Material,
    of_kind,
    require_material,
    stacked,
    warn_if_mixed,
    with_constants,
)
from jaxbounds.phases import Phases, has_extremes, level, stacked_moduli

# An inclusion of area 0 is given this area. That is far inside the rounding allowance, and it
# gives sqrt(f), and so the bounds, their one-sided derivative at f = 0.
_SPECK = 1e-20


class Cell(eqx.Module):
    """Shapes in a matrix, repeated on a lattice (the unit square by default).

    Shapes may lie anywhere and overlap in any way, also with their own periodic images. A later
    one paints over an earlier one.
    """

    matrix: Material
    shapes: tuple[Shape, ...]
    lattice: Lattice

    def __init__(
        self, matrix: Material, shapes: Iterable[Shape] = (), lattice: Lattice | None = None
    ) -> None:
        self.matrix = require_material("matrix", matrix)
        self.shapes = (shapes,) if isinstance(shapes, Shape) else tuple(shapes)
        self.lattice = Lattice.square() if lattice is None else require_lattice(lattice)
        for index, shape in enumerate(self.shapes):
            if not isinstance(shape, Shape):
                raise TypeError(
                    f"shapes[{index}] must be a Circle, Circles, Ellipse, Rectangle or Polygon, "
                    f"got {shape!r}"
                )
        warn_if_mixed([self.matrix, *(shape.material for shape in self.shapes)])

    def _painted(self) -> tuple[Shape, ...]:
        if self.shapes:
            return self.shapes
        return ((Rectangle if self.lattice.follows_axes() else Circle)(0.0, self.matrix),)

    def layout(self, mirrors: bool = True) -> Layout:
        """The geometry for all methods but `Meshed`; reduced by its mirror lines if `mirrors`."""
        for index, shape in enumerate(self.shapes):
            if isinstance(shape, CurvedShape):
                name = f"shapes[{index}] ({type(shape).__name__})"
                raise NeedsMesh(f"Only Meshed takes the curves of {name}, and enclose picks it.")
        return arrange(self._painted(), self.lattice, mirrors)

    def drawing(self) -> tuple[tuple[Shape, ...], Lattice]:
        """The shapes without their materials, and the lattice."""
        return bare((self._painted(), self.lattice))

    def outlines(self) -> tuple[Structure, Curves]:
        """The structure and the curves of the shapes, which is all that `Meshed` takes of them."""
        shapes, lattice = self.drawing()
        return structure_of(shapes), shape_curves(shapes, lattice)

    @property
    def valid(self) -> Array:
        """Whether the shapes and the lattice are sound, for traced values too."""
        return are_valid(*bare((self.shapes, self.lattice)))

    def require_resolved(self, least: float) -> None:
        """Raise if a concrete shape is thinner than that part of the cell, and yet has an area."""
        for shape in self.shapes:
            if not isinstance(shape, Polygon):
                sizes = shape.lengths / np.sqrt(self.lattice.area)
                thin = sizes[sizes > 0] if isinstance(shape, Circles) else sizes[:, None].min(0)
                if ((thin > 0) & (thin < least)).any():
                    raise ValueError(LOST)

    def _materials(self) -> list[Material]:
        return [self.matrix, *(shape.material for shape in self._painted())]

    def phases(self) -> tuple[Array, Array]:
        """The modulus and the density of the matrix, then of each shape.

        If any modulus is a tensor, all are given as tensors.
        """
        rho = [m.rho for m in self._materials()]
        return stacked_moduli([m.mu for m in self._materials()]), namespace(rho).stack(rho)

    def palette(self) -> tuple[Phases, None]:
        """All the constants of the matrix and of each shape. Unlike pixels, they need no labels."""
        return stacked(self._materials()), None

    @property
    def extreme(self) -> bool:
        """Whether some phase is known to be a hole or rigid."""
        return has_extremes([m.mu for m in self._materials()])

    def levels(self) -> Array:
        """One modulus for each phase: the mean over all directions."""
        return level(self.phases()[0], 1)


def _root(area: Array) -> Array:
    return namespace(area).sqrt(area)


def _unless(speck: Array, matrix: Material, material: Material) -> Material:
    """The matrix at a `speck`, since a hole of no area must not make a bound trivial."""
    xp = namespace(speck, material, matrix)
    plain = Material(xp.where(speck, level(matrix.mu, 0), material.mu), material.rho)
    ratios = np.array([0.25, 1.0]) if matrix.stiffness is not None else matrix.ratios
    if not (checks.is_concrete(ratios, material.ratios) and np.all(ratios == material.ratios)):
        ratios = xp.where(speck, ratios, material.ratios)
    return of_kind(material.kind, with_constants(plain, ratios))


def _nest(
    f: Any, materials: Sequence[Material], shares: Any, limit: Array | float, reason: str
) -> tuple[Material, list[tuple[Array, Material]]]:
    """The matrix, and the area and material of each shape, outermost first."""
    if isinstance(materials, Material | str) or len(materials) < 2:
        raise ValueError(
            f"materials must list the matrix and at least one inclusion, got {materials!r}"
        )
    matrix, *inner = (require_material(f"materials[{k}]", m) for k, m in enumerate(materials))
    f = checks.real("the filling fraction f", f, ())
    shares = np.ones(len(inner)) if shares is None else checks.nonnegative("shares", shares)
    if shares.shape != (len(inner),):
        raise ValueError(
            f"shares must have one entry for each of the {len(inner)} materials after the "
            f"matrix, got shape {shares.shape}"
        )
    checks.require("shares", shares, lambda x: x.sum() > 0, "not all zero")

    def in_range(f: Array) -> Array:
        return (f >= 0) & (f <= limit * (1 + 4 * EPS))

    if checks.is_concrete(limit):
        checks.require("the filling fraction f", f, in_range, f"from 0 to {limit:.6g}{reason}")
    xp = namespace(f, shares, limit)
    within = namespace(shares).cumsum(shares[::-1])[::-1]
    areas = f * (within / within[0]) * xp.where(in_range(f) & (shares >= 0).all(), 1.0, np.nan)
    layers = []
    for k, material in enumerate(inner):
        empty = areas[k] == 0
        extreme = material.mu.ndim == 0 and (material.mu == 0) | (material.mu == np.inf)
        if not checks.is_concrete(extreme) or extreme:
            material = _unless(empty & extreme, matrix, material)
        layers.append((areas[k] + _SPECK * empty, material))
    return matrix, layers


def nested_squares(f: Any, materials: Sequence[Material], shares: Any = None) -> Cell:
    """Concentric squares in the unit square.

    Args:
        f: The area of the whole inclusion, from 0 to 1.
        materials: The matrix first, then inward.
        shares: How the inclusion's area is split, outermost first; equally by default.
    """
    matrix, layers = _nest(f, materials, shares, 1.0, "")
    return Cell(matrix, [Rectangle(_root(area), material) for area, material in layers])


def nested_circles(
    f: Any, materials: Sequence[Material], shares: Any = None, lattice: Lattice | None = None
) -> Cell:
    """Concentric circles on any lattice; other arguments as for `nested_squares`.

    The fraction `f` runs up to where the circles touch: π/4 on a square lattice.
    """
    lattice = Lattice.square() if lattice is None else require_lattice(lattice)
    steps = np.array([(i, j) for i in range(5) for j in range(-4, 5) if (i, j) > (0, 0)])
    limit = np.pi / 4 * ((steps @ lattice.basis.T) ** 2).sum(1).min() / lattice.area
    matrix, layers = _nest(f, materials, shares, limit, ", past which the circles overlap")
    circles = [Circle(_root(area * lattice.area / np.pi), material) for area, material in layers]
    return Cell(matrix, circles, lattice)

"""From shapes on a lattice to their `Layout`.

Symmetry is read from how the shapes were built, and from those numbers that are concrete at the
time of the call. It is never stored, so a cell whose numbers are replaced cannot keep a symmetry
that it has lost.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbounds.checks import EPS, Array, in_numpy, is_concrete, namespace, stop_gradient
from jaxbounds.geometry import painting, slicing
from jaxbounds.geometry.cuts import SLIVER
from jaxbounds.geometry.grid import Grid, tile
from jaxbounds.geometry.inclusions import Inclusions
from jaxbounds.geometry.lattice import Lattice, adjugate, determinant
from jaxbounds.geometry.layout import Layout, Symmetry
from jaxbounds.geometry.overlap import following, is_simple, signed_area
from jaxbounds.geometry.painting import Outline
from jaxbounds.geometry.shapes import Circle, Circles, Ellipse, Polygon, Rectangle, Shape, position
from jaxbounds.memory import machine_memory
from jaxbounds.status import Status

# How many cells a concrete shape may reach from its middle. A traced one may reach one.
_LONGEST = 16
# The bytes that it takes to relate two shapes.
_PAIR = 600
LOST = (
    "a shape has a size that is negative, not finite, or below 1e-14 of the cell, where rounding "
    "would lose it"
)


class NeedsMesh(ValueError):
    """The cell is sound, but only `Meshed` can take it."""


class _Choices(NamedTuple):
    """The static choices behind a layout."""

    symmetry: Symmetry
    tiled: bool
    extent: float
    concentric: bool


def lattice_symmetry(lattice: Lattice) -> Symmetry:
    """The symmetry of a cell of which only the lattice is known."""
    if not is_concrete(lattice):
        return Symmetry(lattice.family())
    ratio = np.linalg.norm(lattice.a1) / np.linalg.norm(lattice.a2)
    return Symmetry(lattice.family(), stretch=2.0 ** round(math.log2(ratio)))


def unit_basis(lattice: Lattice) -> Array:
    """The lattice vectors, scaled to a cell of unit area."""
    return lattice.basis / lattice.area**0.5


def _outline(shape: Shape, basis: Array) -> Outline:
    inverse = adjugate(basis) / determinant(basis)
    if isinstance(shape, Circle | Ellipse):
        return Outline(inverse @ position(shape), inverse @ shape.axes, None)
    if isinstance(shape, Rectangle):
        return Outline(inverse @ position(shape), None, shape.corners @ inverse.T)
    assert isinstance(shape, Polygon)
    vertices = shape.vertices @ inverse.T
    middle = (vertices.max(0) + vertices.min(0)) / 2
    return Outline(middle, None, vertices - middle)


def _is_box(shape: Shape, lattice: Lattice) -> bool:
    """Whether the shape is known to be a parallelogram along the lattice vectors."""
    if isinstance(shape, Rectangle):
        return shape.upright and lattice.follows_axes()
    if not isinstance(shape, Polygon) or not is_concrete(shape.vertices, lattice):
        return False
    outline = _outline(shape, lattice.basis)
    vertices: Any = outline.vertices
    run = np.abs(following(vertices) - vertices)
    filled = np.abs(signed_area(vertices)) >= (1 - 1e-12) * 4 * outline.extent.prod()
    slack = SLIVER * (1 + np.abs(outline.center).max())
    on_box = (outline.extent - abs(vertices)).min(1) <= slack
    return bool(filled and (run.min(1) <= slack).all() and on_box.all())


def _equal(first: Any, second: Any) -> bool:
    if first is second:
        return True
    return is_concrete(first, second) and bool(np.all(abs(first - second) <= 2 * EPS * abs(first)))


def _concentric(shapes: tuple[Any, ...], lattice: Lattice) -> bool:
    centers = [
        (s.vertices.max(0) + s.vertices.min(0)) / 2 if isinstance(s, Polygon) else position(s)
        for s in shapes
    ]
    return all(_equal(centers[0], center) for center in centers)


def _is_round(shape: Shape) -> bool:
    if isinstance(shape, Ellipse) and is_concrete(shape.radii):
        return _equal(*shape.radii)
    return isinstance(shape, Circle)


def _is_upright(shape: Shape, lattice: Lattice) -> bool:
    if isinstance(shape, Ellipse) and not _is_round(shape):
        unturned = shape.angle is None or (is_concrete(shape.angle) and shape.angle == 0)
        return bool(unturned) and lattice.follows_axes()
    return _is_round(shape) or _is_box(shape, lattice)


def _is_fourfold(shape: Shape, lattice: Lattice) -> bool:
    if not _is_box(shape, lattice):
        return _is_round(shape)
    if isinstance(shape, Rectangle):
        return shape.size.ndim == 0 or (is_concrete(shape.size) and _equal(*shape.size))
    return bool(np.ptp(_outline(shape, lattice.basis).extent) <= SLIVER)


def _plan(shapes: tuple[Shape, ...], lattice: Lattice, mirrors: bool) -> _Choices:
    symmetry = lattice_symmetry(lattice)
    concentric = _concentric(shapes, lattice)
    circles = all(_is_round(s) for s in shapes)
    upright = concentric and symmetry.orthogonal and all(_is_upright(s, lattice) for s in shapes)
    hexagonal = symmetry.lattice.startswith("hexagonal")
    fourfold = symmetry.lattice == "square" and all(_is_fourfold(s, lattice) for s in shapes)
    isotropic = concentric and (fourfold or (hexagonal and circles))
    symmetry = replace(symmetry, mirrored=mirrors and upright, isotropic=isotropic)
    # Shapes such as these meet their own images before they reach any further.
    if upright or (circles and symmetry.orthogonal):
        extent = 0.5
    elif circles and hexagonal:
        extent = 0.6
    elif is_concrete(shapes, lattice):
        longest = max(_outline(s, lattice.basis).extent.max() for s in shapes)
        extent = 0.5 if longest <= 0.5 else float(min(math.ceil(longest), _LONGEST))
    else:
        extent = 1.0
    return _Choices(symmetry, all(_is_box(s, lattice) for s in shapes), extent, concentric)


def are_valid(shapes: tuple[Shape, ...], lattice: Lattice) -> Array:
    """Whether shapes with no materials, and their lattice, are sound; for traced values too."""
    xp = namespace(shapes, lattice)
    valid = lattice.valid
    for leaf in jax.tree.leaves((shapes, lattice)):
        valid = valid & xp.isfinite(leaf).all()
    for shape in shapes:
        sound = is_simple(shape.vertices) if isinstance(shape, Polygon) else shape.lengths >= 0
        valid = valid & sound.all()
    return valid


def _refuse(names: list[str], clashes: np.ndarray, too_long: np.ndarray) -> None:
    for i, j in np.argwhere(clashes)[:1]:
        other = "its own periodic image" if i == j else f"{names[j]} or an image of it"
        raise NeedsMesh(
            f"{names[i]} overlaps {other} in part. Only Meshed takes such a cell, and enclose "
            "picks it. For the other methods shapes must nest or stay apart, unless both are "
            "upright rectangles."
        )
    for i in np.flatnonzero(too_long)[:1]:
        raise NeedsMesh(
            f"{names[i]} spans too many cells and may overlap its own periodic image. Use Meshed, "
            "or give the lattice by its two shortest vectors."
        )


def _single(shapes: tuple[Shape, ...]) -> tuple[tuple[Shape, ...], list[str], np.ndarray]:
    """The shapes with each `Circles` taken apart, their names, and the phase of each."""
    parts: list[tuple[Shape, str, int]] = []
    for index, shape in enumerate(shapes):
        name = f"shapes[{index}] ({type(shape).__name__})"
        if not isinstance(shape, Circles):
            parts.append((shape, name, index + 1))
            continue
        for k, (center, radius) in enumerate(zip(shape.centers, shape.lengths, strict=True)):
            parts.append((Circle(radius, shape.material, center), f"disk {k} of {name}", index + 1))
    single, names, phases = zip(*parts, strict=True)
    return single, list(names), np.array([0, *phases])


def _with_phases(layout: Any, phases: np.ndarray) -> Layout:
    """The layout of ovals and edges, with `phases[k]` in place of each phase k."""

    def renamed(part: Any) -> Any:
        return part and replace(part, phases=namespace(part).asarray(phases)[part.phases])

    twin = layout.twin and _with_phases(layout.twin, phases)
    return replace(layout, ovals=renamed(layout.ovals), edges=renamed(layout.edges), twin=twin)


def bare(shapes: Any) -> Any:
    """The shapes without their materials, and in NumPy where they are concrete."""
    shapes = jax.tree.map(
        lambda x: None if hasattr(x, "mu") else x, shapes, is_leaf=lambda x: hasattr(x, "mu")
    )
    return in_numpy(shapes)


def _twinned(make: Callable[[int], Layout], wanted: bool) -> Layout:
    """A layout, given for either order of the edges that coincide; with its twin if wanted."""
    return replace(make(1), twin=make(-1)) if wanted else make(1)


def _build(shapes: tuple[Shape, ...], lattice: Lattice, plan: _Choices, names: list[str]) -> Layout:
    xp, mirrored = namespace(shapes, lattice), plan.symmetry.mirrored
    basis, valid = unit_basis(lattice), are_valid(shapes, lattice)
    outlines = [_outline(shape, lattice.basis) for shape in shapes]
    # Far from the origin, coordinates are rounded more coarsely.
    farthest = abs(stop_gradient(xp.stack([o.center for o in outlines]))).max()
    sliver = SLIVER * xp.maximum(farthest, 1.0)
    # Concentric rectangles whose edges meet are the end of a range, such as a coating of no width.
    either = xp is not np and not mirrored and not (plan.tiled and plan.concentric)
    outlines = [
        o._replace(center=np.zeros(2) if mirrored else o.center - xp.round(o.center))
        for o in outlines
    ]
    extents = xp.stack([outline.extent for outline in outlines])
    if plan.tiled:
        if not mirrored:
            # A crack thinner than the rounding of its position would vanish from the grid.
            valid = valid & ~((extents > 0).all(1) & (extents <= sliver).any(1)).any()
        centers = xp.stack([outline.center for outline in outlines])
        status = xp.where(valid, 0, int(Status.INVALID_GEOMETRY))
        tiles = partial(tile, centers, 2 * extents, mirrored, sliver)
        return _twinned(lambda lean: Grid(basis, status, plan.symmetry, *tiles(lean)), either)

    circular = all(isinstance(s, Circle) for s in shapes)
    if circular and plan.concentric:
        radii = xp.stack([s.radius for s in shapes if isinstance(s, Circle)]) / lattice.area**0.5
        painted = painting.paint_rings(radii, basis, plan.extent)
    else:
        painted = painting.paint(outlines, plan.extent, basis if circular else None)
    rectangles = np.array([isinstance(s, Rectangle) and s.upright for s in shapes])
    exact = np.outer(rectangles, rectangles) & ~np.eye(len(shapes), dtype=bool)
    clashes = painted.partial & ~(exact & (painted.meets == 1))
    too_long = extents.max(1) > plan.extent * (1 + 8 * EPS)
    if xp is np:
        _refuse(names, clashes, too_long)
    status = xp.where(too_long.any(), int(Status.INVALID_GEOMETRY), 0)
    status = xp.where(clashes.any(), int(Status.OVERLAP), status)
    status = xp.where(valid, status, int(Status.INVALID_GEOMETRY))
    edges, corners = painting.edges(outlines, painted, rectangles, basis)
    ovals = painting.ovals(outlines, painted)

    def sliced(lean: int) -> Layout:
        if mirrored:
            is_oval = np.array([o.vertices is None for o in outlines])
            slices = slicing.half_period(ovals, edges, corners, extents[:, 0], is_oval)
        else:
            slices = slicing.whole_period(ovals, edges, corners, painted.depth, sliver, lean)
        return Inclusions(basis, status, plan.symmetry, ovals, edges, slices, plan.extent, circular)

    return _twinned(sliced, either and not (edges is None and plan.concentric))


@partial(jax.jit, static_argnums=2)
def _build_traced(shapes: tuple[Shape, ...], lattice: Lattice, plan: _Choices) -> Layout:
    return _build(shapes, lattice, plan, [])


def arrange(shapes: tuple[Shape, ...], lattice: Lattice, mirrors: bool = True) -> Layout:
    """Lay out shapes, in NumPy if their geometry is concrete.

    Args:
        shapes: One or more, in the order painted. Shape k has phase k + 1.
        lattice: The lattice on which they repeat.
        mirrors: Whether a symmetric cell may be reduced to a quarter.
    """
    count = sum(len(s.centers) if isinstance(s, Circles) else 1 for s in shapes)
    if _PAIR * count**2 > machine_memory():
        raise NeedsMesh(f"{count} shapes are too many to compare in pairs. Use Meshed or enclose.")
    single, names, phases = _single(shapes)
    single, lattice = bare((single, lattice))
    plan = _plan(single, lattice, mirrors)
    if is_concrete(single, lattice):
        layout = _build(single, lattice, plan, names)
        if layout.status != Status.OK:
            raise ValueError(LOST)
    else:
        layout = _build_traced(single, lattice, plan)
    return layout if count == len(shapes) else _with_phases(layout, phases)

"""Paint shapes in order: which are hidden, what each replaces, and which overlap in part."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array, absolute, is_concrete, namespace, stop_gradient
from jaxbounds.geometry import overlap
from jaxbounds.geometry.inclusions import Edges, Ovals
from jaxbounds.geometry.lattice import determinant
from jaxbounds.geometry.overlap import following, signed_area
from jaxbounds.geometry.shapes import CORNERS
from jaxbounds.geometry.slicing import Corners
from jaxbounds.numerics.small import root


class Outline(NamedTuple):
    """A shape in lattice coordinates: an ellipse by its `axes`, or `vertices` about its center."""

    center: Array
    axes: Array | None
    vertices: Array | None

    @property
    def extent(self) -> Array:
        """Half the size of the bounding box."""
        if self.vertices is not None:
            return absolute(self.vertices).max(0)
        return root((self.axes**2).sum(1))  # type: ignore[operator]

    @property
    def area(self) -> Array:
        """The area within the outline."""
        if self.vertices is not None:
            return absolute(signed_area(self.vertices))
        return np.pi * absolute(determinant(self.axes))  # type: ignore[arg-type]


class Painting(NamedTuple):
    """The outcome of painting, for each shape or each pair of shapes.

    Attributes:
        visible: The shape has area, and no later one covers it.
        under: The phase of the last visible earlier shape that holds it whole; 0 is the matrix.
        depth: How many visible shapes hold it, itself included.
        meets: `[i, j]`: how many images of shape j share area with shape i.
        offset: `[i, j]`: where that image is centered, seen from shape i.
        partial: `[i, j]`: they overlap in part.
    """

    visible: Array
    under: Array
    depth: Array
    meets: Array
    offset: Array
    partial: Array


def _padded(outlines: list[Outline], members: np.ndarray) -> Array:
    """The vertices of the members, stacked by repeating each one's last."""
    present: dict[int, Any] = {i: outlines[i].vertices for i in set(members.tolist())}
    count = max(map(len, present.values()))
    padded = [v[np.minimum(np.arange(count), len(v) - 1)] for v in present.values()]
    place = {index: k for k, index in enumerate(present)}
    return namespace(padded).stack(padded)[np.array([place[i] for i in members])]


def _relate(
    outlines: list[Outline], i: np.ndarray, j: np.ndarray, offset: Array, basis: Array | None
) -> overlap.Relation:
    """Relate pairs that are all of the same two kinds. `basis` is given if all are circles."""
    xp = namespace(outlines, offset)
    axes = xp.stack([np.eye(2) if o.axes is None else o.axes for o in outlines])
    if basis is not None:
        radii = xp.sqrt(((basis @ axes)[..., 0] ** 2).sum(-1))
        return overlap.circles(xp.sqrt(((offset @ basis.T) ** 2).sum(-1)), radii[i], radii[j])
    first_round, second_round = (outlines[k[0]].vertices is None for k in (i, j))
    if first_round and second_round:
        return overlap.ellipses(offset, axes[i], axes[j])
    if first_round:
        return overlap.ellipse_and_polygon(-offset, axes[i], _padded(outlines, j))
    if second_round:
        within, holds, apart = overlap.ellipse_and_polygon(offset, axes[j], _padded(outlines, i))
        return holds, within, apart
    return overlap.polygons(_padded(outlines, i), _padded(outlines, j) + offset[:, None])


def _summed(count: int, i: np.ndarray, j: np.ndarray, terms: Array) -> Array:
    shape = (count, count, *terms.shape[1:])
    if not is_concrete(terms):
        return jnp.zeros(shape).at[i, j].add(terms)
    total = np.zeros(shape)
    np.add.at(total, (i, j), terms)
    return total


def images(extent: float) -> np.ndarray:
    """The lattice steps at which two shapes may meet, once their centers are nearest."""
    steps = np.arange(-math.floor(2 * extent + 0.5), math.floor(2 * extent + 0.5) + 1)
    return np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)


def paint(outlines: list[Outline], extent: float, basis: Array | None) -> Painting:
    """Relate each shape to every image of itself and of the later ones."""
    count, concrete = len(outlines), is_concrete(outlines, basis)
    xp = np if concrete else jnp
    centers = xp.stack([o.center for o in outlines])
    steps = images(extent)
    i, j = np.triu_indices(count)
    if concrete:
        # Boxes that miss each other at their nearest miss at every step.
        extents = np.stack([o.extent for o in outlines])
        for at, half in zip(centers.T, extents.T, strict=True):
            near = abs((at[j] - at[i] + 0.5) % 1 - 0.5) <= half[i] + half[j] + 1e-9
            i, j = i[near], j[near]
    i, j = np.repeat(i, len(steps)), np.repeat(j, len(steps))
    step = np.tile(steps, (len(i) // len(steps), 1))
    offset = centers[j] - centers[i]
    offset = offset - xp.round(offset) + step
    wanted = (i != j) | (step @ [1, len(steps)] > 0)
    if concrete:
        wanted &= (abs(offset) < extents[i] + extents[j]).all(-1)
    else:
        outlines, basis = jax.lax.stop_gradient((outlines, basis))

    real = xp.stack([o.area for o in outlines]) > 0
    is_round = np.array([o.vertices is None for o in outlines])
    totals = xp.zeros((count, count, 6))
    for kinds in range(4):
        pairs = np.flatnonzero(wanted & (2 * is_round[i] + is_round[j] == kinds))
        if len(pairs):
            a, b, at = i[pairs], j[pairs], offset[pairs]
            within, holds, apart = _relate(outlines, a, b, stop_gradient(at), basis)
            meets = (within | holds | ~apart) & real[a] & real[b]
            flags = xp.stack([within, holds, ~(within | holds) | (a == b), meets], axis=1)
            terms = xp.concatenate([flags, at], axis=1) * meets[:, None]
            totals = totals + _summed(count, a, b, terms)

    within, holds, partial = (totals[..., k] > 0 for k in range(3))
    later = np.triu(np.ones((count, count), bool), 1)
    visible = real & ~(within & later).any(1)
    holders = holds & later & visible[:, None]
    under = xp.where(holders, np.arange(1, count + 1)[:, None], 0).max(0)
    partial = partial & visible & visible[:, None]
    return Painting(visible, under, 1 + holders.sum(0), totals[..., 3], totals[..., 4:], partial)


def paint_rings(radii: Array, basis: Array, extent: float) -> Painting:
    """Paint concentric circles, in the few operations that a sweep can afford.

    A traced circle that is as large as a later one stays visible, as a coating about to open.
    """
    xp, index, radii = namespace(radii, basis), np.arange(len(radii)), stop_gradient(radii)
    steps, later = images(extent), index > index[:, None]
    spacing = xp.sqrt(((steps[steps.any(1)] @ stop_gradient(basis).T) ** 2).sum(1).min())
    inner = xp.where(later, radii, 0.0).max(1)
    shown = ~overlap.circles(0.0, radii, inner)[0] | ((radii == inner) & (xp is not np))
    visible = (radii > 0) & shown
    holders = later & visible[:, None]
    under = xp.where(holders, index[:, None] + 1, 0).max(0)
    clash = visible & ~overlap.circles(spacing, radii, radii)[2]
    meets, offset = np.ones(later.shape), np.zeros((*later.shape, 2))
    return Painting(visible, under, 1 + holders.sum(0), meets, offset, clash & (later == later.T))


def ovals(outlines: list[Outline], painting: Painting) -> Ovals | None:
    """The painted circles and ellipses."""
    members = np.array([k for k, o in enumerate(outlines) if o.vertices is None], int)
    if not len(members):
        return None
    xp = namespace(outlines, painting)
    under = painting.under[members]
    return Ovals(
        xp.stack([outlines[k].center for k in members]),
        xp.stack([outlines[k].axes for k in members]),
        xp.stack([xp.where(painting.visible[members], members + 1, under), under], axis=1),
    )


def _loops(
    owner: int, anchor: Array, vertices: Array, phase: Array, under: Array
) -> tuple[Edges, Corners]:
    """The edges of polygons, (polygon, vertex, 2), that each paint `phase` over `under`."""
    xp, (loops, count) = namespace(anchor, vertices, phase, under), vertices.shape[:2]
    turn = xp.where(signed_area(vertices) < 0, -1, 1)
    phases = xp.stack(xp.broadcast_arrays(phase, under), axis=1)
    phases = xp.where(turn[:, None] < 0, phases[:, ::-1], phases)
    start, step = vertices.reshape(-1, 2), np.append(np.ones(count - 1, int), 1 - count)
    edges = Edges(
        xp.broadcast_to(anchor, start.shape),
        start,
        following(vertices).reshape(-1, 2),
        xp.repeat(phases, count, axis=0),
    )
    return edges, Corners(np.full(len(start), owner), np.tile(step, loops), xp.repeat(turn, count))


def _patches(
    outlines: list[Outline], painting: Painting, index: int, earlier: np.ndarray, basis: Array
) -> tuple[Array, Array]:
    """Cut a rectangle along the earlier ones that it overlaps: the patches, and what is under."""
    xp = namespace(outlines, painting, basis)
    vertices: list[Any] = [outline.vertices for outline in outlines]
    half = (vertices[index] @ basis.T)[2]
    halves = xp.stack([(vertices[k] @ basis.T)[2] for k in earlier])
    centers = -painting.offset[earlier, index] @ basis.T
    counts = painting.partial[earlier, index] & (earlier + 1 > painting.under[index])
    low, high = (xp.clip(centers + sign * halves, -half, half) for sign in (-1, 1))
    lines = xp.sort(xp.concatenate([-half[None], low, high, half[None]]), axis=0)

    def grid(along: Array) -> Array:
        return xp.stack(xp.meshgrid(along[:, 0], along[:, 1]), axis=-1).reshape(-1, 1, 2)

    middles, sizes = grid((lines[1:] + lines[:-1]) / 2), grid(lines[1:] - lines[:-1])
    covered = ((low < middles) & (middles < high)).all(-1) & counts
    under = xp.where(covered, earlier + 1, painting.under[index]).max(1)
    return (middles + CORNERS * sizes) @ xp.linalg.inv(basis).T, under


def edges(
    outlines: list[Outline], painting: Painting, rectangles: np.ndarray, basis: Array
) -> tuple[Edges, Corners] | tuple[None, None]:
    """The edges of the painted polygons, and of rectangles, which may overlap each other."""
    parts = []
    for index, outline in enumerate(outlines):
        if outline.vertices is None:
            continue
        earlier = np.flatnonzero(rectangles[:index] & rectangles[index])
        if is_concrete(painting.partial):
            earlier = earlier[painting.partial[earlier, index]]
        vertices, under = outline.vertices[None], painting.under[index : index + 1]
        if len(earlier):
            vertices, under = _patches(outlines, painting, index, earlier, basis)
        phase = namespace(painting).where(painting.visible[index], index + 1, under)
        parts.append(_loops(index, outline.center, vertices, phase, under))
    if not parts:
        return None, None
    return jax.tree.map(lambda *pieces: namespace(pieces).concatenate(pieces), *parts)

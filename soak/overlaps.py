"""Cells of shapes that overlap, touch and all but coincide, which only `Meshed` takes.

Each is solved as drawn, and again turned, mirrored, moved and on other lattice vectors. The two
intervals must meet, and the mean density must be that of a raster.
"""

import numpy as np
from matplotlib.path import Path

import jaxbounds as jb
from jaxbounds.mesh.source import source_of
from jaxbounds.methods.meshed.method import refined_within
from jaxbounds.methods.refinement import Budget
from jaxbounds.physics.problems import pose
from jaxbounds.refine import widest_gap
from soak import draws
from soak.search import DIRECTIONS, OneByOne

RTOL, SECONDS, SIDE = 1e-5, 60, 160
LATTICES = [[[1, 0], [0, 1]]] * 4 + [
    [[1, 0], [0.5, 0.75**0.5]],
    [[1.2, 0], [0, 0.8]],
    [[1, 0.1], [0.3, 0.9]],
]


def unit(angle):
    return np.stack([np.cos(angle), np.sin(angle)], -1)


def turned(angle):
    return np.array([unit(angle), unit(angle + np.pi / 2)]).T


def nudge(rng):
    """Nothing, or a distance down to 1e-12."""
    return rng.choice([0, 0, -1, 1]) * draws.thin(rng, (), 1e-12)


def fresh(rng):
    """An ellipse as (center, radii, angle), or a polygon as its vertices."""
    center, angle = draws.coordinates(rng, 2), draws.angles(rng, ())
    sizes = draws.either(rng, (1, rng.uniform(0.03, 0.6, 2)), (1, rng.integers(1, 6, 2) / 10))
    kind = rng.choice(["disk", "disk", "ellipse", "box", "turned box", "star", "spike"])
    if kind in ("disk", "ellipse"):
        return center, sizes[[0, int(kind == "ellipse")]], angle
    if kind == "star":
        count = rng.integers(3, 8)
        turns = (np.arange(count) + rng.uniform(0, 0.4, count)) * 2 * np.pi / count
        return center + unit(angle + turns) * rng.uniform(0.08, 0.5, (count, 1))
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * sizes
    if kind == "spike":
        corners = np.array([[0, 0], [1, 0], [rng.choice([1, 0.7]), draws.thin(rng, (), 1e-5)]])
        corners = corners * 2 * sizes[0]
    return center + corners @ turned(0.0 if kind == "box" else angle).T


def on_outline(rng, shape):
    """A point of a shape's outline, and a normal there."""
    if isinstance(shape, tuple):
        (center, radii, angle), way = shape, unit(draws.angles(rng, ()))
        point, normal = center + turned(angle) @ (radii * way), turned(angle) @ (way / radii)
    else:
        k = rng.integers(len(shape))
        run = shape[k] - shape[k - 1]
        point, normal = shape[k - 1] + rng.choice([0, 0.5, rng.random()]) * run, run[::-1] * [1, -1]
    return point, normal / np.hypot(*normal) * rng.choice([-1, 1])


def related(rng, shape):
    """A shape that coincides with another, touches it or has a corner on it; or nearly so."""
    kind, (point, normal) = rng.choice(["copy", "tangent", "side", "tip"]), on_outline(rng, shape)
    point, size = point + nudge(rng) * normal, rng.choice([0.1, 0.2, rng.uniform(0.02, 0.4)])
    along = normal[::-1] * [1, -1]
    if kind == "copy":
        move, scale = nudge(rng) * unit(draws.angles(rng, ())), 1 + nudge(rng)
        if isinstance(shape, tuple):
            return shape[0] + move, shape[1] * scale, shape[2] + nudge(rng)
        middle = shape.mean(0)
        return middle + move + scale * (shape - middle) @ turned(nudge(rng)).T
    if kind == "tangent":
        radii = np.array([size, rng.choice([size, size, 0.15])])
        return point + size * normal, radii, np.arctan2(normal[1], normal[0])
    if kind == "side":
        start = point - rng.choice([0, size / 2]) * along
        return start + size * np.array([0 * along, along, along + normal, normal])
    return point + size * np.array([0 * along, normal + 0.5 * along, normal - 0.2 * along])


def draw(rng):
    """A cell as plain numbers: its lattice, shapes and moduli."""
    shapes = [fresh(rng)]
    for _ in range(rng.integers(0, 4)):
        shapes.append(
            related(rng, shapes[rng.integers(len(shapes))]) if rng.random() < 0.6 else fresh(rng)
        )
    mu = 10 ** rng.uniform(0, rng.choice([1, 2, 2, 4]), len(shapes) + 1)
    mu = draws.either(rng, (8, mu), (3, mu[1]))
    if rng.random() < 0.25:
        mu[rng.integers(1, len(mu))] = rng.choice([0, 0, np.inf])
    return np.array(LATTICES[rng.integers(len(LATTICES))], float), shapes, mu


def cell_of(lattice, shapes, mu, turn=None, move=0.0):
    """The cell, or its image under an orthogonal map and a shift.

    The phases are materials, or moduli; phase k then has density k + 1.
    """
    materials = [
        x if isinstance(x, jb.Material) else jb.Material(x, k + 1) for k, x in enumerate(mu)
    ]
    turn, made = np.eye(2) if turn is None else turn, []
    for k, shape in enumerate(shapes, start=1):
        material = materials[k]
        if isinstance(shape, tuple):
            x, y = turn @ unit(shape[2])
            made.append(jb.Ellipse(shape[1], material, turn @ shape[0] + move, np.arctan2(y, x)))
        else:
            made.append(jb.Polygon(shape @ turn.T + move, material))
    return jb.Cell(materials[0], made, jb.Lattice(*(lattice @ turn.T)))


def rastered_density(lattice, shapes):
    index = np.arange(SIDE**2)
    points = (np.column_stack([index / SIDE**2, index * 0.6180339887498949 % 1]) - 0.5) @ lattice
    density = np.ones(len(points))
    for k, shape in enumerate(shapes, start=2):
        for step in np.ndindex(7, 7):
            image = points + (np.array(step) - 3) @ lattice
            if isinstance(shape, tuple):
                inside = (((image - shape[0]) @ turned(shape[2]) / shape[1]) ** 2).sum(1) < 1
            elif (image.max(0) > shape.min(0)).all() and (image.min(0) < shape.max(0)).all():
                inside = Path(shape).contains_points(image)
            else:
                continue
            density[inside] = k
    return density.mean()


def fault(rng, lattice, shapes, mu):
    """What is wrong with the bounds of a cell, if anything."""
    cell, turn = (
        cell_of(lattice, shapes, mu),
        turned(draws.angles(rng, ())) * [1, rng.choice([-1, 1])],
    )
    other = cell_of(
        [[1, 0], [rng.integers(-1, 2), 1]] @ lattice, shapes, mu, turn, rng.random(2) - 0.5
    )
    try:
        best = refined_within(source_of(cell), RTOL, pose(cell).laws(), Budget.of(SECONDS, 4e9))
        first = jb.bounds(cell, best.method)
        second = jb.bounds(other, jb.Meshed(other, 3))
    except ValueError as error:
        return "failures", str(error)
    if not (first.ok and second.ok):
        return "NaN", f"statuses {first.status} and {second.status}"
    x, y = turn @ unit(DIRECTIONS).T
    own, again = first.modulus(DIRECTIONS), second.modulus(np.arctan2(y, x))
    if (own.lower > again.upper).any() or (again.lower > own.upper).any():
        return (
            "misses",
            f"{own.lower[0]!r}, {own.upper[0]!r} and {again.lower[0]!r}, {again.upper[0]!r}",
        )
    densities = [first.density, second.density, rastered_density(lattice, shapes)]
    if abs(densities[0] - densities[1]) > 1e-12 or abs(densities[0] - densities[2]) > 0.02:
        return "misses", f"densities {densities}"
    gap = widest_gap(first, mu[np.isfinite(mu)].max(initial=1e-300))
    # Along a rigid body without end the true value is infinite, and no gap has a meaning.
    return (
        ("wide", f"gap {gap:.2g}") if gap > RTOL and np.isfinite(first.tensor.upper).all() else None
    )


def overlapping(rng):
    drawn = draw(rng)
    if found := fault(rng, *drawn):
        with np.printoptions(precision=17, floatmode="unique"):
            return found[0], found[1] if found[0] == "wide" else f"{found[1]}\n{drawn}"
    return None


FAMILIES = [
    OneByOne(name, 1, overlapping, wide=0.01)
    for name in ("overlapping shapes", "more overlapping shapes")
]

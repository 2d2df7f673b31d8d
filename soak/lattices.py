"""Everyday cells and thin-walled lattices, on which `enclose` must reach six digits; tangencies."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.methods.meshed.remeshed import Remeshed
from soak import draws, elastic, overlaps
from soak.search import OneByOne

RTOL = 1e-6


def solid(rng):
    return M.elastic(10 ** rng.uniform(-1.5, 1.5), rng.uniform(0, 0.45))


def checked(rng, lattice, shapes, materials, physics):
    """`enclose` meets rtol, and meets a low order on the cell turned and moved."""
    cell, angle = overlaps.cell_of(lattice, shapes, materials), draws.angles(rng, ())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jb.GapWarning)
        found = jb.enclose(cell, RTOL, 600, physics=physics).tensor
    own = np.array([[found.lower], [found.upper]])
    other = overlaps.cell_of(lattice, shapes, materials, overlaps.turned(angle), rng.random(2))
    again = elastic.tensors_of(other, jb.Meshed(other, rng.integers(2, 8)), physics)
    fault = elastic.fault_among([own, np.array(elastic.turned_back(again, [angle], physics))])
    short = [str(w.message) for w in caught if w.category is jb.GapWarning]
    return fault or (("wide", short[0]) if short else None)


def everyday_shape(rng):
    center, angle, kind = rng.uniform(-0.5, 0.5, 2), rng.uniform(0, 7), rng.integers(4)
    if kind < 2:
        return center, rng.uniform(0.04, 0.48, 2)[[0, kind]], angle
    if kind == 2:
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * rng.uniform(0.025, 0.45, 2)
        return center + corners @ overlaps.turned(angle * rng.integers(2)).T
    count = rng.integers(3, 8)
    turns = angle + (np.arange(count) + rng.uniform(0, 0.45, count)) * 2 * np.pi / count
    return center + rng.uniform(0.1, 0.5, (count, 1)) * overlaps.unit(turns)


def everyday(rng):
    """One to three shapes that overlap as they fall, a third of the time with a hole."""
    oblique = np.eye(2) + rng.uniform(-0.3, 0.3, (2, 2))
    lattice = np.array([np.eye(2), [[1, 0], [0.5, 0.75**0.5]], oblique][rng.integers(3)])
    shapes = [everyday_shape(rng) for _ in range(rng.integers(1, 4))]
    materials = [solid(rng) for _ in range(len(shapes) + 1)]
    if rng.random() < 1 / 3:
        materials[rng.integers(1, len(materials))] = jb.materials.VOID
    faults = (checked(rng, lattice, shapes, materials, p) for p in ("scalar", "plane strain"))
    return next(filter(None, faults), None)


def inset(vertices, distance):
    """A counterclockwise polygon, with each side moved inward."""
    run = np.roll(vertices, -1, 0) - vertices
    normal = run[:, ::-1] * [-1, 1] / np.hypot(*run.T)[:, None]
    before = np.roll(normal, 1, 0)
    return vertices + distance * (normal + before) / (1 + (normal * before).sum(1))[:, None]


def thin_walled(rng):
    """Hexagons, re-entrant or not, parallelograms, triangles or ellipses, with walls from 0.5%."""
    wall, kind = 10 ** rng.uniform(-2.3, -1), rng.integers(4)
    a, b = np.array([1.0, 0]), np.array([rng.choice([0, 0.5, rng.uniform(-0.3, 0.5)]), 1])
    b[1] = rng.uniform(0.8, 1.2)
    if kind == 0:
        side, rise = b[1] / 2, rng.choice([-1, 1]) * rng.uniform(0.05, 0.25)
        half = np.array([[0.5, -side], [0.5, side], [0, side + rise]])
        tiles, b = [np.vstack([half, -half])], np.array([0.5, 2 * side + rise])
    elif kind == 1:
        tiles = [np.array([0 * a, a, a + b, b])]
    elif kind == 2:
        tiles = [np.array([0 * a, a, b]), np.array([a, a + b, b])]
    else:
        tiles, b[0] = [], 0
    shapes = [inset(tile, wall / 2) for tile in tiles]
    shapes = shapes or [(np.zeros(2), (np.array([1, b[1]]) - wall) / 2, 0.0)]
    physics = rng.choice(["plane stress", "plane strain", "elastic"])
    materials = [solid(rng)] + [jb.materials.VOID] * len(shapes)
    return checked(rng, np.array([a, b]), shapes, materials, str(physics))


def tangent_cell(part, p, wall):
    """An ellipse on a disk, within it, or on a side of a square; `part` moves it off."""
    radii, angle, inside, mu = p
    way = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    center = way * (0.2 + jnp.where(inside, -1, 1) * (radii[0] + part))
    matrix, host, guest = (M(x, k + 1.0) for k, x in enumerate(mu))
    first = jb.Rectangle(0.4, host, angle=angle) if wall else jb.Circle(0.2, host)
    return jb.Cell(matrix, [first, jb.Ellipse(radii, guest, center, angle)])


@cache
def _derivative(wall):
    def modulus(part, p):
        return jb.bounds(tangent_cell(part, p, wall), Remeshed(rtol=RTOL)).modulus().mid

    return jax.jit(jax.grad(modulus))


def tangency(rng):
    """The derivative that parts a tangency is that of the cell just beside it."""
    radius, wall = rng.uniform(0.08, 0.14), bool(rng.integers(2))
    radii = radius * np.array([1, rng.choice([1, rng.uniform(0.7, 1.1)])])
    p = radii, rng.uniform(0, 7), rng.random() < 0.5, 10 ** rng.uniform(0, 0.7, 3)
    beside = jb.enclose(tangent_cell(2e-6, p, wall), 1e-8).method
    before, after = (jb.bounds(tangent_cell(x, p, wall), beside) for x in (1.9e-6, 2.1e-6))
    if not (before.ok and after.ok):
        return "unchecked", "the reference does not fit"
    true, found = (after.modulus().mid - before.modulus().mid) / 2e-7, _derivative(wall)(0.0, p)
    if not abs(found - true) <= 1e-2 * abs(true) + 1e-3 * after.modulus().mid:
        return "wrong slopes", f"{found} in place of {true}"
    return None


FAMILIES = [
    OneByOne("everyday cells", 1, everyday),
    OneByOne("thin-walled lattices", 0.5, thin_walled, elastic=True),
    OneByOne("tangencies", 0.3, tangency),
]

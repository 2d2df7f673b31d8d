"""The mesher by itself, against closed forms and topology. Nothing is solved or compiled."""

from functools import cache

import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds.mesh.build import build, refined
from jaxbounds.mesh.crossings import NodeKind
from jaxbounds.mesh.delaunay import Triangulation
from jaxbounds.mesh.morph import morph
from jaxbounds.mesh.source import source_of
from jaxbounds.mesh.torus import Torus

A, B, C = (jb.Material(mu) for mu in (1.0, 5.0, 20.0))
SIGNS = np.array([-1, 1])


def cap(radius, distance):
    """The area of a disk beyond a line at that distance from its center."""
    return radius**2 * np.arccos(distance / radius) - distance * np.sqrt(radius**2 - distance**2)


# Each gives a cell, and the area that shows of each shape.
def ellipse(r):
    lattice = jb.Lattice((1.0, 0.0), (0.3, 1.0))
    return jb.Cell(A, [jb.Ellipse((r, 0.1), B, (0.4, 0.3), 0.7)], lattice), [np.pi * r * 0.1]


def two_disks(r):
    shapes = [jb.Circle(r, B, (-0.1, 0.0)), jb.Circle(r, C, (0.2, 0.0))]
    return jb.Cell(A, shapes), [np.pi * r**2 - 2 * cap(r, 0.15), np.pi * r**2]


def disk_under_box(r):
    shapes = [jb.Circle(r, B), jb.Rectangle((0.3, 0.7), C, (0.25, 0.0))]
    return jb.Cell(A, shapes), [np.pi * r**2 - cap(r, 0.1), 0.21]


def disk_over_its_images(r):
    return jb.Cell(A, [jb.Circle(r + 0.3, B)]), [np.pi * (r + 0.3) ** 2 - 4 * cap(r + 0.3, 0.5)]


def crossed_bars(r):
    shapes = [jb.Rectangle((0.8, r), B, angle=0.3), jb.Rectangle((0.1, 0.7), C, angle=0.3)]
    return jb.Cell(A, shapes), [0.7 * r, 0.07]


def touching_disks(r):
    shapes = [jb.Circle(r, B, (-r, 0.0)), jb.Circle(0.1, C, (0.1, 0.0))]
    return jb.Cell(A, shapes), [np.pi * r**2, np.pi * 0.01]


def thin_coating(r):
    cell = jb.Cell(A, [jb.Circle(r + 1e-7, B), jb.Circle(r, C)])
    return cell, [np.pi * 1e-7 * (2 * r + 1e-7), np.pi * r**2]


FAMILIES = ellipse, two_disks, disk_under_box, disk_over_its_images, crossed_bars
each_family = pytest.mark.parametrize("family", [*FAMILIES, touching_disks, thin_coating])


@cache
def mesh_of(family):
    return build(source_of(family(0.25)[0]))


def assert_areas(mesh, geometry, shown):
    areas = np.concatenate([group.areas(geometry) for group in mesh.groups])
    assert (areas > 0).all()
    np.testing.assert_allclose(np.bincount(mesh.phase, areas), [1 - sum(shown), *shown], 0, 1e-14)


def assert_tiles_a_torus(mesh):
    sides = np.concatenate([group.sides.ravel() for group in mesh.groups])
    start = np.concatenate([group.corners.ravel() for group in mesh.groups])
    end = np.concatenate([np.roll(group.corners, -1, 1).ravel() for group in mesh.groups])
    order = np.argsort(sides)
    forward, back = order[::2], order[1::2]
    assert np.array_equal(sides[forward] ^ 1, sides[back])
    assert np.array_equal(start[forward], end[back])
    assert np.array_equal(end[forward], start[back])
    assert len(mesh.vertices) - len(forward) + len(mesh) == 0


@each_family
def test_elements_tile_the_torus_with_the_area_of_each_phase(family):
    mesh = mesh_of(family)
    assert_tiles_a_torus(mesh)
    assert_areas(mesh, mesh.geometry, family(0.25)[1])


@each_family
def test_refinement_keeps_the_areas(family):
    mesh = mesh_of(family)
    finer = refined(mesh, np.random.default_rng(0).random(len(mesh)) < 0.4)
    assert len(finer) > len(mesh)
    assert_tiles_a_torus(finer)
    assert_areas(finer, finer.geometry, family(0.25)[1])


@each_family
def test_a_morph_has_the_areas_of_the_new_cell(family):
    cell, shown = family(0.253)
    geometry, fits = morph(mesh_of(family), cell.outlines()[1])
    assert fits
    assert_areas(mesh_of(family), geometry, shown)


@pytest.mark.parametrize(
    ("family", "r"), [(two_disks, 0.14), (disk_under_box, 0.39), (disk_over_its_images, 0.15)]
)
def test_a_morph_that_would_change_the_crossings_is_refused(family, r):
    with np.errstate(all="ignore"):
        assert not morph(mesh_of(family), family(r)[0].outlines()[1])[1]


def test_a_morph_that_folds_is_refused():
    small, large = (jb.Cell(A, [jb.Circle(r, B)]) for r in (0.3, 0.51))
    assert not morph(build(source_of(small)), large.outlines()[1])[1]


@pytest.mark.parametrize(
    ("family", "kind", "wanted"),
    [
        (two_disks, NodeKind.CROSSING, 0.05 + 0.2j * SIGNS),
        (disk_under_box, NodeKind.CROSSING, 0.1 + 0.0525**0.5 * 1j * SIGNS),
        (touching_disks, NodeKind.TOUCH, [0.0]),
        (crossed_bars, NodeKind.CROSSING, np.exp(0.3j) * (0.05 * SIGNS + 0.125j * SIGNS[:, None])),
    ],
)
def test_crossings_are_where_the_closed_forms_put_them(family, kind, wanted):
    segments = mesh_of(family).segments
    points = segments.place[segments.nodes.kind[segments.leader] == kind] @ [1, 1j]
    np.testing.assert_allclose(points[np.argsort(points.imag)], np.ravel(wanted), 0, 1e-14)


@pytest.mark.parametrize("basis", [np.eye(2), np.array([[1.0, 2.3], [0.0, 0.6]])])
def test_no_point_lies_in_the_circumcircle_of_a_triangle(basis):
    points = np.random.default_rng(1).random((60, 2)) @ basis.T
    mesh = Triangulation(Torus(basis), points)
    triangles = mesh.triangles()
    assert len(triangles) == 2 * len(points)
    first, _, last = mesh.vectors()[triangles].swapaxes(0, 1)
    arms = np.stack([first, -last], axis=1)
    assert np.isclose(abs(np.linalg.det(arms)).sum() / 2, np.linalg.det(basis))
    radial = np.linalg.solve(arms, (arms**2).sum(2, keepdims=True) / 2)[..., 0]
    centers = points[np.array(mesh.origin)[triangles[:, 0]]] + radial
    images = (points[:, None] + np.mgrid[-6:7, -3:4].reshape(2, -1).T @ basis.T).reshape(-1, 2)
    nearest = np.linalg.norm(images - centers[:, None], axis=2).min(1)
    np.testing.assert_allclose(nearest, np.linalg.norm(radial, axis=1), 1e-9)


def test_pixels_keep_their_areas():
    mesh = build(source_of(jb.Pixels(np.random.default_rng(2).uniform(1, 9, (3, 4)))))
    assert_tiles_a_torus(mesh)
    assert_areas(mesh, mesh.geometry, [1 / 12] * 11)

"""Cells that are the same composite must give the same bounds."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from tests.reference import CELLS

A, B, C = jb.Material(1.5, 1), jb.Material(40, 3), jb.Material(0.2, 2)
TRIANGLE = np.array([[-0.35, -0.25], [0.3, -0.1], [0, 0.3]])


def assert_same(first, second, method, rtol=1e-10, turn=None):
    one, two = (jb.bounds(cell, method) for cell in (first, second))
    turn = np.eye(2) if turn is None else turn
    assert_allclose(one.density, two.density, 1e-12)
    for a, b in zip(jax.tree.leaves(one.tensor), jax.tree.leaves(two.tensor), strict=True):
        assert_allclose(turn @ a @ turn.T, b, rtol, rtol * np.trace(b))


def mixed(shift=(0, 0), angle=0.0, scale=1.0):
    turn = scale * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    shapes = [
        jb.Polygon((TRIANGLE + shift) @ turn.T, B),
        jb.Circle(0.08 * scale, C, turn @ shift),
        jb.Ellipse((0.2 * scale, 0.1 * scale), C, turn @ np.add(shift, 0.5), angle + 0.4),
    ]
    return jb.Cell(A, shapes, jb.Lattice(turn @ [1, 0], turn @ [0.1, 1.1])), turn / scale


@pytest.mark.parametrize("method", [jb.PWE(3), jb.MM(2)], ids=repr)
@pytest.mark.parametrize(
    "change", [{"shift": (7.43, -0.61)}, {"angle": 2.1}, {"scale": 1e-9}], ids=str
)
def test_shifted_turned_and_scaled(method, change):
    moved, turn = mixed(**change)
    assert_same(mixed()[0], moved, method, turn=turn)


@pytest.mark.parametrize("method", [jb.PWE(3), jb.MM(3)], ids=repr)
@pytest.mark.parametrize("size", [(0.5, 0.25), (0.5, 0.5)])
def test_rectangle_polygon_and_pixels(method, size):
    shape = jb.Rectangle(size, B, (0.25, 0.125))
    inside = np.outer(np.arange(4) < 4 * size[0], np.arange(4) < 4 * size[1])
    pixels = jb.Pixels(np.where(inside, B.mu, A.mu), np.where(inside, B.rho, A.rho))
    for other in (jb.Cell(A, [jb.Polygon(shape.vertices, B)]), pixels):
        assert_same(jb.Cell(A, [shape]), other, method, 1e-8)


def test_a_polygon_reversed_or_closed_and_a_disk_given_twice():
    plain = jb.Cell(A, [jb.Polygon(TRIANGLE, B)])
    for vertices in (TRIANGLE[::-1], TRIANGLE[[0, 1, 2, 0]]):
        assert_same(plain, jb.Cell(A, [jb.Polygon(vertices, B)]), jb.PWE(3))
    disk = jb.Circle(0.3, B, (0.4, 0.1))
    assert_same(jb.Cell(A, [disk]), jb.Cell(A, [disk, disk]), jb.PWE(3))
    three = jb.nested_circles(0.3, [A, C, B], [0, 1])
    assert_same(jb.nested_circles(0.3, [A, B]), three, jb.PWE(3))
    covered = [jb.Circle(0.1, C, (1.45, 0.1)), disk]
    assert_same(jb.Cell(A, [disk]), jb.Cell(A, covered), jb.PWE(3))


@pytest.mark.parametrize(
    "lattice", [jb.Lattice.square(), jb.Lattice.hexagonal()], ids=["square", "hex"]
)
@pytest.mark.parametrize("traced", [False, True])
def test_a_cross_of_two_rectangles_is_its_outline(lattice, traced):
    bars = jb.Cell(A, [jb.Rectangle((0.6, 0.2), B), jb.Rectangle((0.2, 0.6), B, (1, 0))], lattice)
    arm = np.array([[0.1, -0.1], [0.3, -0.1], [0.3, 0.1]])
    outline = np.concatenate([arm @ np.linalg.matrix_power([[0, 1], [-1, 0]], k) for k in range(4)])
    solve = jax.jit(jb.bounds) if traced else jb.bounds
    expected = jb.bounds(jb.Cell(A, [jb.Polygon(outline, B)], lattice), jb.PWE(3))
    assert_allclose(solve(bars, jb.PWE(3)).tensor.upper, expected.tensor.upper, 1e-10, 1e-10)


@pytest.mark.thorough
def test_a_doubled_cell_overlaps_the_single_one():
    single = jb.bounds(jb.Cell(A, [jb.Circle(0.3, B)]), jb.Fitted(3)).modulus()
    disks = [jb.Circle(0.3, B, (x, 0)) for x in (0, 1)]
    for method in (jb.MM(3), jb.Fitted(3)):
        double = jb.bounds(jb.Cell(A, disks, jb.Lattice.rectangular(2, 1)), method).modulus()
        assert max(single.lower, double.lower) <= min(single.upper, double.upper)


def test_hexagonal_isotropy_and_the_sign_of_mu_12():
    tensor = jb.bounds(jb.Cell(A, [jb.Circle(0.4, B)], jb.Lattice.hexagonal()), jb.PWE(3)).tensor
    for side in (tensor.lower, tensor.upper):
        assert_allclose(side, side[0, 0] * np.eye(2), atol=1e-11)
    tilted = jb.bounds(CELLS["tilted ellipse"][0], jb.PWE(8))
    assert tilted.modulus(np.pi / 4).lower > tilted.modulus(-np.pi / 4).upper


def test_a_cell_whose_numbers_are_replaced_loses_its_symmetry():
    cell = jb.Cell(A, [jb.Rectangle((0.5, 0.5), B)])
    changed = eqx.tree_at(lambda c: c.shapes[0].size, cell, np.array([0.8, 0.2]))
    assert_same(changed, jb.Cell(A, [jb.Rectangle((0.8, 0.2), B)]), jb.PWE(3))

"""Painting against a plain point-by-point rendering."""

import jax
import numpy as np
import pytest
from matplotlib.path import Path

import jaxbounds as jb

POINTS = np.stack(np.meshgrid(*2 * [(np.arange(200) + 0.5) / 200]), axis=-1).reshape(-1, 2)


def random_shape(rng, index):
    material, center, size = (
        jb.Material(1, index + 2),
        rng.uniform(-0.25, 0.25, 2),
        rng.choice([0.06, 0.2, 0.45]),
    )
    kind = rng.integers(4)
    if kind == 0:
        return jb.Circle(size, material, center)
    if kind == 1:
        return jb.Ellipse((size, size * rng.uniform(0.3, 1)), material, center, rng.uniform(0, 3))
    if kind == 2:
        return jb.Rectangle(size * rng.uniform(1, 2, 2), material, center)
    angles = np.arange(5) * 2 * np.pi / 5 + rng.uniform(0, 1)
    radii = size * rng.uniform(0.5, 1, (5, 1))
    return jb.Polygon(center + radii * np.column_stack([np.cos(angles), np.sin(angles)]), material)


def rendered(shape):
    inside = np.zeros(len(POINTS), bool)
    for step in ((0, 0), (1, 0), (0, 1), (1, 1)):
        if hasattr(shape, "axes"):
            local = np.linalg.solve(shape.axes, (POINTS - step - shape.center).T)
            inside |= (local**2).sum(0) < 1
        else:
            inside |= Path(shape.vertices).contains_points(POINTS - step)
    return inside


@pytest.mark.thorough
def test_random_shapes_are_painted_in_order_or_refused():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(150):
        shapes = [random_shape(rng, index) for index in range(3)]
        masks = [rendered(shape) for shape in shapes]
        cell, picture = jb.Cell(jb.Material(1, 1), shapes), np.ones(len(POINTS))
        for index, mask in enumerate(masks):
            picture[mask] = index + 2
        rho, density = cell.phases()[1], jb.bounds(cell, jb.Meshed(cell, 1)).density
        assert density == pytest.approx(picture.mean(), abs=0.015)
        try:
            layout = cell.layout()
        except ValueError as error:
            assert "overlaps" in str(error)
            outcomes.append(False)
            continue
        if hasattr(layout, "widths"):
            mean = layout.widths[0] @ rho[layout.phases] @ layout.widths[1]
        else:
            parts = [part for part in (layout.ovals, layout.edges) if part is not None]
            mean = 1 + sum(part.area @ rho[part.phases] @ [1, -1] for part in parts)
        assert mean == pytest.approx(density, 1e-12)
        outcomes.append(True)
    assert 30 < sum(outcomes) < 120


@pytest.mark.parametrize(
    "make",
    [
        lambda x: jb.Circle(0.2, jb.Material(3), (x + 0.2, 0)),
        lambda x: jb.Ellipse((0.1, 0.2), jb.Material(3), (x + 0.2, 0), np.pi / 2),
        lambda x: jb.Polygon([[x, 0], [0.6, -0.1], [0.6, 0.1]], jb.Material(3)),
    ],
    ids=["circle", "ellipse", "polygon"],
)
@pytest.mark.parametrize(
    "first",
    [jb.Circle(0.25, jb.Material(2)), jb.Rectangle(0.5, jb.Material(2))],
    ids=["disk", "square"],
)
def test_touching_is_allowed_and_the_least_overlap_is_not(first, make):
    def status(x):
        return jb.Cell(jb.Material(1), [first, make(x)]).layout().status

    assert status(0.25) == 0
    with pytest.raises(ValueError, match=r"shapes\[0\].*shapes\[1\]"):
        status(0.25 - 1e-6)
    assert jax.vmap(status)(np.array([0.25, 0.25 - 1e-6])).tolist() == [0, jb.Status.OVERLAP]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: jb.Cell(m, [jb.Circle(0.51, m)]).layout(), "own periodic image"),
        (lambda m: jb.Cell(m, [jb.Ellipse((0.9, 0.4), m, angle=0.7)]).layout(), "own periodic"),
        (lambda m: jb.Polygon([[0, 0], [1, 1], [1, 0], [0, 1]], m), "crosses itself"),
        (lambda m: jb.Polygon([[0, 0], [1, 0], [0, 1]] * 2, m), "crosses itself"),
        (lambda m: jb.Rectangle((-0.1, 0.2), m), "size must be zero or positive"),
        (lambda m: jb.Circle(-1, m), "radius"),
        (lambda m: jb.Lattice((1, 1), (2, 2)), "lattice is flat"),
        (lambda m: jb.Lattice.square(0), "lattice constant"),
    ],
)
def test_bad_geometry_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build(jb.Material(1))

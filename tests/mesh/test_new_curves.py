"""Kinds of curve that the package does not know, defined here as a user would."""

import math

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds.checks import namespace
from jaxbounds.geometry.curves import POWERS, Curve
from jaxbounds.geometry.shapes import CurvedShape
from jaxbounds.methods.meshed.remeshed import Remeshed
from tests.tiers import thorough

A, B, C = (jb.Material(mu) for mu in (1.0, 5.0, 0.2))


class Fourier(Curve):
    """The cosines of some multiples of τ, and then their sines."""

    modes: tuple[int, ...]

    @property
    def size(self):
        return 2 * len(self.modes)

    def basis(self, tau, count):
        xp, k, n = namespace(tau), np.array(self.modes, float), np.arange(count)[:, None]
        waves = xp.exp(1j * k * tau[:, None, None]) * (1j**n * k**n)
        return xp.concatenate([waves.real, waves.imag], axis=2)

    def remainder(self, middle, half):
        return (max(self.modes) * half) ** 18 / float(math.factorial(18))


class Quadratic(Curve):
    """The periodic quadratic B-splines, whose second derivatives jump at the knots."""

    size: int = 0

    @property
    def knots(self):
        return 2 * np.pi * np.arange(self.size) / self.size

    def basis(self, tau, count):
        xp, rate = namespace(tau), self.size / (2 * np.pi)
        start = xp.floor(tau * rate)
        t = tau * rate - start
        rows = [[(1 - t) ** 2 / 2, 0.5 + t - t**2, t**2 / 2], [t - 1, 1 - 2 * t, t]]
        rows += [[0 * t + c for c in (1, -2, 1)]] + [[0 * t] * 3] * count
        local = xp.array(rows[:count]).transpose(2, 0, 1) * rate ** np.arange(count)[:, None]
        return local @ (
            (start[:, None] + np.arange(3))[..., None] % self.size == np.arange(self.size)
        )

    def remainder(self, middle, half):
        rate = self.size / (2 * np.pi)
        past_a_knot = abs(middle * rate % 1 - 0.5) + half * rate - 0.5
        return 4 * namespace(middle, half).maximum(past_a_knot, 0) ** 2


class Blob(CurvedShape):
    center: jax.Array
    axes: jax.Array
    kind: Curve = eqx.field(static=True)

    def curves(self):
        return self.kind, self.center[None], self.axes[None]


def wavy(radius, depth, material=B, center=(0.0, 0.0)):
    """`radius exp(iτ) + depth exp(-4iτ)`, with five lobes, and dents if depth > radius / 16."""
    axes = radius * np.array([[1, 0, 0, 0], [0, 0, 1, 0]])
    axes = axes + depth * np.array([[0, 1, 0, 0], [0, 0, 0, -1]])
    return Blob(material, np.array(center), axes, Fourier((1, 4)))


def wavy_area(radius, depth):
    return np.pi * (radius**2 - 4 * depth**2)


def ellipse(radii, material, center):
    """`jb.Ellipse`, but clockwise and from another start."""
    start = np.array([[np.cos(1), 0, -np.sin(1), 0], [-np.sin(1), 0, -np.cos(1), 0]])
    axes = namespace(radii).array(radii)[:, None] * start
    return Blob(material, np.array(center), axes, Fourier((1, 2)))


def spline(points, material=B):
    return Blob(material, points.mean(0), (points - points.mean(0)).T, Quadratic(len(points)))


def spline_area(points):
    """By Archimedes: each parabola takes two thirds of the corner that it cuts."""
    before, after = ((points + np.roll(points, k, 0)) / 2 for k in (1, -1))
    inner = np.linalg.det(np.stack([before, after], 1)).sum() / 2
    return inner + np.linalg.det(np.stack([points - before, after - before], 1)).sum() / 3


BEAN = np.array([[0.35, -0.2], [0.3, 0.3], [0.0, 0.05], [-0.3, 0.35], [-0.35, -0.25], [0.0, -0.3]])


def area_of(phase, method, cell):
    layout = method.lay_out(cell)
    assert layout.status == jb.Status.OK
    return layout.mean(np.eye(len(cell.shapes) + 1)[phase])


def assert_agree(first, second, gap):
    for one, other in (first.tensor, second.tensor), (second.tensor, first.tensor):
        assert np.linalg.eigvalsh(one.upper - other.lower).min() >= 0
        assert abs(one.upper - one.lower).max() < gap * abs(one.upper).max()


def test_a_wavy_disk_lies_between_a_smaller_and_a_larger_polygon():
    cell = jb.Cell(A, [wavy(0.33, 0.04)])
    coarse, fine = jb.bounds(cell, jb.Meshed(cell)), jb.enclose(cell, 1e-7)
    assert_agree(coarse, fine, 1e-4)
    fine = fine.tensor
    assert abs(fine.upper - fine.lower).max() < 3e-7
    # The curve is star-shaped, and within 1% of its chords' distance from the center.
    tau = np.linspace(0, 2 * np.pi, 70, endpoint=False)
    z = 0.33 * np.exp(1j * tau) + 0.04 * np.exp(-4j * tau)
    for scale, sign in (0.99, 1), (1.01, -1):
        other = jb.Cell(A, [jb.Polygon(scale * np.column_stack([z.real, z.imag]), B)])
        polygon = jb.bounds(other, jb.Meshed(other, 3)).tensor
        margin = fine.lower - polygon.upper if sign > 0 else polygon.lower - fine.upper
        assert 0 < np.linalg.eigvalsh(margin).min() < 0.02


CROWDS = {
    "a disk": lambda e, x: [e((0.3 + x, 0.2), B, (0.0, 0.1)), jb.Circle(0.15, C, (0.3, 0.0))],
    "a box": lambda e, x: [jb.Rectangle((0.2, 0.7), C), e((0.3 + x, 0.2), B, (0.05, 0.0))],
    "another": lambda e, x: [e((0.3 + x, 0.2), B, (0.0, 0.0)), e((0.1, 0.35), C, (0.1, 0.0))],
    "its images": lambda e, x: [e((0.6 + x, 0.3), B, (0.0, 0.0))],
    "a tangent": lambda e, x: [e((0.2 + x, 0.3), B, (-0.2, 0.0)), e((0.1, 0.2), C, (0.1, 0.0))],
    "a neck": lambda e, x: [e((0.4999 + x, 0.3), B, (0.0, 0.0))],
    "a copy": lambda e, x: [jb.Ellipse((0.3 + x, 0.2), C), e((0.3 + x, 0.2), B, (0.0, 0.0))],
}


@pytest.mark.parametrize("name", CROWDS)
def test_an_ellipse_of_a_new_kind_meets_other_outlines_as_the_built_in_one(name):
    cells = [jb.Cell(A, CROWDS[name](make, 0.0)) for make in (ellipse, jb.Ellipse)]
    assert_agree(*(jb.bounds(cell, jb.Meshed(cell)) for cell in cells), 1e-3)


@pytest.mark.parametrize(
    "family",
    [
        lambda x: (wavy(0.3 + x, 0.05 - x), wavy_area(0.3 + x, 0.05 - x)),
        lambda x: (spline(BEAN + x * BEAN**2), spline_area(BEAN + x * BEAN**2)),
    ],
)
def test_areas_are_exact_through_crossings_and_after_a_morph(family):
    def cell(x):
        under = [jb.Rectangle((0.9, 0.1), C, angle=0.2), wavy(0.2, 0.02, C, (0.1, -0.3))]
        return jb.Cell(A, [*under, family(x)[0]])

    method = jb.Meshed(cell(0.0))
    for x in 0.0, 1e-3:
        assert abs(area_of(3, method, cell(x)) - family(x)[1]) < 1e-14


@pytest.mark.parametrize("shape", [wavy(0.3, 0.05), spline(BEAN)])
def test_every_arc_is_on_its_curve_to_rounding(shape):
    mesh = jb.Meshed(jb.Cell(A, [jb.Circle(0.2, C, (0.3, 0.0)), shape])).mesh
    segments, x = mesh.segments, np.linspace(-1, 1, 11)
    for arc, k in enumerate(mesh.arcs):
        tau = np.interp(x, [-1, 1], segments.span[:, k])
        true = mesh.source.curves.at(np.full(len(x), segments.curve[k]), tau)[0]
        bend = (x[:, None] ** POWERS - x[:, None] ** (POWERS % 2)) @ mesh.geometry.bends[:, arc].T
        assert abs(np.linspace(true[0], true[-1], len(x)) + bend - true).max() < 2e-15


def test_a_morph_that_stretches_an_arc_past_its_series_is_refused():
    def cell(x):
        return jb.Cell(A, [spline(BEAN), jb.Rectangle((0.2, 0.9), C, (0.25 + x, 0.0))])

    # The box's side runs through a knot. Once it moves, an arc would reach across that.
    method = jb.Meshed(cell(0.0))
    assert method.fits(cell(0.0))
    assert not method.fits(cell(1e-4))


@pytest.mark.parametrize("remesh", [True, thorough(False)])
def test_derivatives_agree_with_differences(remesh):
    def cell(x):
        return jb.Cell(A, [wavy(0.3 + x, 0.03 + x), spline(BEAN / 2 + 0.15 + x * BEAN**2, C)])

    def upper(x, method):
        return jb.bounds(cell(x), method).tensor.upper

    method = jb.Meshed(cell(0.0), 2)
    wanted = (upper(1e-6, method) - upper(-1e-6, method)) / 2e-6
    derivative = jax.jit(jax.jacfwd(lambda x: upper(x, Remeshed(2) if remesh else method)))(0.0)
    # The allowance for quadrature is in the differences, and is held constant in a derivative.
    np.testing.assert_allclose(derivative, wanted, 0, 1e-6)


@pytest.mark.parametrize(
    "shape", [wavy(0.2, 0.1), Blob(B, np.zeros(2), np.eye(4)[2:] / 4, Fourier((1, 2)))]
)
def test_a_curve_that_crosses_itself_is_refused(shape):
    with pytest.raises(ValueError, match="cannot be meshed"):
        jb.Meshed(jb.Cell(A, [shape]))


@pytest.mark.parametrize("method", [jb.PWE(3), jb.MM(3), jb.Fitted(2)])
def test_other_methods_name_meshed(method):
    with pytest.raises(ValueError, match=r"Only Meshed takes .*shapes\[0\] \(Blob\)"):
        jb.bounds(jb.Cell(A, [wavy(0.3, 0.02)]), method)


def test_a_cell_file_refuses_it_by_name(tmp_path):
    with pytest.raises(ValueError, match="cannot hold a shape of the kind Blob"):
        jb.save_cell(jb.Cell(A, [wavy(0.3, 0.02)]), tmp_path / "cell.toml")
    assert not list(tmp_path.iterdir())

"""What a mesh proves between its samples, and how it is refined."""

import numpy as np
import pytest
from numpy.polynomial import legendre, polynomial
from scipy.linalg import eigh

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.fem import host_solver, korn
from jaxbounds.materials import VOID
from jaxbounds.mesh import folds, maps
from jaxbounds.mesh.build import refined
from jaxbounds.methods.meshed import adapt
from jaxbounds.refine import widest_gap

FINE = np.linspace(0, 1, 49)
OBLIQUE = jb.Cell(
    M(1, poisson=0.3), [jb.Circle(0.36, VOID, (0.15, 0.43))], jb.Lattice((1.2, 0.1), (0.3, 0.8))
)


def jacobians(shape, corners, curved, grid=FINE):
    return maps.tangents(shape, maps.tangent_table(corners, curved, grid, grid))[2]


def test_a_fold_between_the_samples_is_found():
    """A side of the unit square that waves across the other, and is in place at every sample."""
    wave = polynomial.polyfromroots(2 * folds.GRID - 1)[2:]
    shape = np.zeros((2, 1, 3 + len(maps.POWERS)))
    shape[:, 0, :3], shape[1, 0, 3 : 3 + len(wave)] = [[1, 1, 0], [0, 1, 1]], 40 * wave
    assert np.allclose(jacobians(shape, 4, (0,), folds.GRID), 1)
    assert jacobians(shape, 4, (0,)).min() < 0
    assert not folds.soundness(shape, 4, (0,), np.zeros(1, bool), 1e-15)[0].any()


@pytest.mark.parametrize(("corners", "curved"), [(3, (1,)), (3, (0, 1, 2)), (4, (0, 1, 2, 3))])
def test_the_jacobian_keeps_within_its_limits(corners, curved):
    rng, count = np.random.default_rng(0), 200
    straight = np.array([[1, 1, 0], [0, 1, 1]])[:, None, : corners - 1]
    straight = straight + rng.normal(0, 0.1, (2, count, corners - 1))
    bends = rng.normal(0, 0.1, (2, count, len(curved), len(maps.POWERS))) * 0.4**maps.POWERS
    bends = bends * rng.uniform(0, 20, (count, 1, 1))
    shape = np.concatenate([straight, bends.reshape(2, count, -1)], -1)
    hats = np.array([np.interp(FINE, folds.GRID, row) for row in np.eye(len(folds.GRID))])
    true = jacobians(shape, corners, curved)
    between = hats.T @ jacobians(shape, corners, curved, folds.GRID) @ hats
    assert (
        abs(true - between).max((1, 2)) <= folds.DerivativeBounds.of(shape, corners, curved).sag
    ).all()
    proper = folds.soundness(shape, corners, curved, np.zeros(count, bool), 1e-15)[0]
    assert 20 < proper.sum() < count and true[proper].min() > 0


def computed_constant(shape, corners, curved):
    """The constant of Babuška and Aziz for linear curls, by a hundred bubbles."""
    x, weights = legendre.leggauss(24)
    x = (x + 1) / 2
    t, s = np.meshgrid(x, x, indexing="ij")
    frame = maps.tangents(shape, maps.tangent_table(corners, curved, x, x))
    a, b, jacobian = (v[..., 0, :, :] * np.ones(t.shape) for v in frame)
    radius = t if corners == 3 else 1.0
    weight = np.sqrt(np.outer(weights, weights) / 4 * jacobian * radius)

    def bubbles(t, s):
        each = [legendre.legvander(2 * v - 1, 9) * (v * (1 - v))[..., None] for v in (t, s)]
        return np.einsum("tsi,tsj->ijts", *each).reshape(100, *t.shape)

    along, across = maps.derivatives(bubbles, x, x).swapaxes(0, 1) * weight / jacobian
    dx = (b[1] * along - a[1] * across / radius).reshape(100, -1)
    dy = (a[0] * across / radius - b[0] * along).reshape(100, -1)
    curls = np.stack([t, radius * s])
    curls = curls - (curls * weight**2).sum((1, 2), keepdims=True) / (weight**2).sum()
    curls, energy = (curls * weight).reshape(2, -1), dx @ dx.T + dy @ dy.T
    reach = sum(curls @ d.T @ np.linalg.solve(energy, d @ curls.T) for d in (dx, dy))
    return eigh(reach, curls @ curls.T)[0][0] ** -0.5


def test_korns_constant_is_above_one_that_is_computed():
    cell = jb.Cell(M(1), [jb.Circle(0.4, M(2)), jb.Circle(0.39, M(3)), jb.Rectangle(0.2, VOID)])
    mesh = jb.Meshed(cell).mesh
    assert {(g.count, bool(g.curved)) for g in mesh.groups} >= {(3, True), (3, False), (4, True)}
    for group in mesh.groups:
        shape = group.shape(mesh.geometry, np.eye(2))
        limits = korn.mapped_constants(group, shape)[0], korn.star_constant(group, shape)
        for k in range(0, len(group), 5):
            computed = computed_constant(shape[:, k : k + 1], group.count, group.curved)
            assert 1 < computed < min(limit[k] for limit in limits) < 300 * computed


def test_cutting_any_one_element_changes_the_mesh():
    mesh = jb.Meshed(OBLIQUE).mesh
    assert all(refined(mesh, marked) != mesh for marked in np.eye(len(mesh), dtype=bool))


@pytest.mark.parametrize("physics", ["scalar", "plane strain"])
def test_a_hole_on_an_oblique_lattice_meets_rtol_and_no_step_is_repeated(physics):
    steps = []
    found = jb.enclose(OBLIQUE, 1e-6, report=lambda m, _: steps.append(m), physics=physics)
    assert widest_gap(found, 1.0) <= 1e-6 and len(set(steps)) == len(steps)


def test_a_warning_names_the_place_where_refinement_stalls(monkeypatch):
    monkeypatch.setattr(adapt, "refined", lambda mesh, *_: mesh)
    shapes = [jb.Circle(0.2, M(1e6), (x, 0.1)) for x in (-0.1, 0.3)]
    with pytest.warns(jb.GapWarning, match=r"no longer help, at the cusp .* near \(0.1, 0.1\)"):
        found = jb.enclose(jb.Cell(M(1), shapes), 1e-10, 5)
    assert found.ok


def test_a_matrix_past_the_limit_of_superlu_is_refused_by_name(monkeypatch):
    cell = jb.Cell(M(1), [jb.Polygon.regular(5, 0.4, M(30))])
    monkeypatch.setattr(host_solver, "_MOST", 60_000)
    with pytest.warns(jb.GapWarning, match="SuperLU"):
        assert widest_gap(jb.enclose(cell, 1e-13), 1.0) < 1e-4

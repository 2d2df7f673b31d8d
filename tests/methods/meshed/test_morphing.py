"""A mesh under jit, vmap and derivatives, and the workflows that make new ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.fem import traced_solver
from jaxbounds.methods.meshed.remeshed import Remeshed
from jaxbounds.sweeps import remesh
from tests.methods.meshed.cells import HARD, KNOWN, SOFT, in_soft
from tests.reference import assert_encloses
from tests.tiers import thorough


def crossing(p):
    shapes = [
        jb.Circle(p[0], M(80, p[1])),
        jb.Rectangle((0.4, p[2]), M(p[3], 5), (p[4], 0.1), angle=p[5]),
    ]
    return jb.Cell(M(p[6], 2), shapes, jb.Lattice((1, p[7]), (0.1, 1)))


def centered(p):
    return jb.Cell(M(p[6], p[1]), [jb.Ellipse((p[0], p[2]), M(0, 0), (p[4], p[7]), p[5])])


def veins(p):
    return jb.Cell(M(p[6]), [jb.Rectangle((1, p[2]), M(p[3])), jb.Circle(p[0], M(np.inf, p[1]))])


AT = np.array([0.25, 3, 0.15, 20, 0.25, 0.3, 1.5, 0.05])


def speeds(make, method):
    def both(p):
        found = jb.bounds(make(p), method).speed(0.3)
        return jnp.stack([found.lower, found.upper])

    return both


def differences(function, at, step=1e-6):
    return np.array([function(at + e) - function(at - e) for e in step * np.eye(len(at))]).T / (
        2 * step
    )


@pytest.mark.parametrize("make", [crossing, thorough(centered), thorough(veins)])
def test_values_and_slopes_of_the_kernel_are_those_of_the_host(make):
    both, near = speeds(make, jb.Meshed(make(AT), 5)), AT * 1.01
    slopes, values = jax.jit(jax.jacrev(lambda p: (both(p),) * 2, has_aux=True))(near)
    assert_allclose(values, both(near), 1e-11)
    assert_allclose(slopes, differences(both, near), 1e-5, 1e-7)


@pytest.mark.parametrize("make", [crossing, centered, veins])
def test_the_slopes_that_are_written_out(make):
    slopes = jax.jit(jax.jacrev(speeds(make, Remeshed(6))))(AT)
    assert_allclose(slopes, differences(speeds(make, jb.Meshed(make(AT), 6)), AT), 1e-5, 1e-7)


@pytest.mark.parametrize("hosted", [thorough(False), True])
def test_second_derivatives(hosted, monkeypatch):
    monkeypatch.setattr(traced_solver, "is_small", lambda space: not hosted)
    method = jb.Meshed(in_soft(jb.Circle(0.3, HARD)), 3 + hosted)

    def modulus(r):
        return jb.bounds(in_soft(jb.Circle(r, HARD)), method).modulus().upper

    before, here, after = (modulus(0.31 + step) for step in (-1e-4, 0, 1e-4))
    assert_allclose(jax.jit(jax.hessian(modulus))(0.31), (before - 2 * here + after) / 1e-8, 1e-5)


def test_a_batch_gives_a_status_or_a_true_bound():
    """A hidden disk comes into view, equal materials part, a phase turns to a hole."""

    def cell(p):
        return in_soft(jb.Circle(p[0], M(p[1]), (p[2], 0)), jb.Rectangle(0.5, M(p[3])))

    like = np.array([0.1, 9, 0.05, 1.48])
    changes = [
        (0, 0.1),
        (3, 80),
        (2, 0.09),
        (2, 0.2),
        (0, 0.3),
        (2, 0.5),
        (3, 0),
        (0, -0.1),
        (3, -1),
    ]
    points = np.tile(like, (72, 1))
    for row, (column, value) in enumerate(changes):
        points[row, column] = value
    method = jb.Meshed(cell(like), 3)
    found = jax.jit(jax.vmap(lambda p: jb.bounds(cell(p), method)))(points)
    names = [jb.Status(s).name for s in found.status[: len(changes)].tolist()]
    assert names == ["OK"] * 3 + ["MISFIT"] * 4 + ["INVALID_GEOMETRY", "INVALID_MATERIAL"]
    assert np.isnan(found.tensor.lower[3:9]).all()
    for row in range(3):
        true = jb.bounds(cell(points[row]), jb.Meshed(cell(points[row]), 8)).tensor.mid
        assert_encloses(jax.tree.map(lambda x, row=row: x[row], found), true, 1e-7)


@pytest.mark.parametrize(
    ("make", "like", "others"),
    [
        (lambda r: [jb.Circle(r, HARD)], 0.4999, [0.5, 0.5 + 1e-9, 0.51]),
        (lambda r: [jb.Circle(r, HARD)], 0.5, [0.5 - 1e-9, 0.5 + 1e-9]),
        (lambda w: [jb.Rectangle((w, 0.3), HARD)], 1.0, [1 - 1e-12, 1 + 1e-12]),
        (lambda r: [jb.Circle(0.2, HARD), jb.Circle(r, M(0))], 0.2, [0.2 - 1e-12, 0.2 + 1e-12]),
        (lambda r: [jb.Circle(0.2, HARD), jb.Circle(r, M(0), (0.5, 0))], 0.0, [1e-9]),
    ],
)
def test_a_change_in_how_outlines_meet_does_not_fit(make, like, others):
    method = jb.Meshed(in_soft(*make(like)), 2)
    for other in others:
        assert jb.bounds(in_soft(*make(other)), method).status == jb.Status.MISFIT


def test_the_method_of_enclose_takes_any_concrete_cell():
    method = jb.enclose(KNOWN["triangle"][0], 1e-4).method
    cell, tensor, error = KNOWN["split ring"]
    assert_encloses(found := jb.bounds(cell, method), tensor, error)
    assert found.modulus().gap < 1e-4


@pytest.mark.thorough
def test_a_small_kernel_lowers_to_cuda_with_no_host():
    both = speeds(crossing, jb.Meshed(crossing(AT), 3))
    run = jax.jit(jax.vmap(jax.jacrev(both)))
    assert "callback" not in jax.export.export(run, platforms=["cuda"])(AT[None]).mlir_module()


def pair(x):
    return in_soft(jb.Circle(0.2, HARD, (-x, 0.02)), jb.Circle(0.2, HARD, (x, -0.02)))


def test_a_sweep_takes_disks_from_apart_to_overlapping(tmp_path):
    grid, method = (
        {"x": [0.24, 0.235, 0.21, 0.15, 0.02, np.nan]},
        jb.enclose(pair(0.24), 1e-4).method,
    )
    found = jb.sweep(pair, grid, method, ["x"], tmp_path / "run.zarr")
    assert found.status.values.tolist() == [0] * 5 + [jb.Status.INVALID_GEOMETRY]
    for k, x in enumerate(grid["x"][:5]):
        fine = jb.Meshed(pair(x), 9)
        true = [jb.bounds(pair(x + d), fine).modulus().mid for d in (-1e-6, 0, 1e-6)]
        assert (
            found.modulus_lower[k]
            < true[1]
            < found.modulus_upper[k]
            < 1.0001 * found.modulus_lower[k]
        )
        assert_allclose(found.d_modulus_upper_d_x[k], (true[2] - true[0]) / 2e-6, 1e-2)
    assert jb.sweep(pair, grid, method, ["x"], tmp_path / "run.zarr").identical(found)


@pytest.mark.thorough
def test_a_square_turns_by_45_degrees_on_shared_meshes(monkeypatch):
    def square(angle):
        return in_soft(jb.Rectangle(0.3**0.5, HARD, angle=angle))

    singly, once = [], remesh.Remeshing._singly
    monkeypatch.setattr(remesh.Remeshing, "_singly", lambda s, k: singly.extend(k) or once(s, k))
    method = jb.Meshed(square(0.0), 4, rtol=3e-4)
    found = jb.sweep(square, {"angle": np.linspace(0, np.pi / 4, 400)}, method)
    assert (found.status == 0).all() and (
        found.modulus_upper < 1.000301 * found.modulus_lower
    ).all()
    assert found.modulus_lower[-1] < 2.9180665868 < found.modulus_upper[-1] and len(singly) < 150


@pytest.mark.thorough
def test_a_sweep_gives_the_mean_slope_where_edges_part():
    def tiles(w):
        return in_soft(
            jb.Rectangle((w, 1), M(4), (-0.2, 0)), jb.Rectangle((0.2, 1), M(9), (0.1, 0))
        )

    found = jb.sweep(
        tiles, {"w": [0.3, 0.4, 0.5]}, jb.Meshed(tiles(0.4), 2), ["w"], direction=np.pi / 2
    )
    assert_allclose(found.d_modulus_upper_d_w, np.array([1, 0.75, 0.5]) * (4 - 1.48), 1e-5)


@pytest.mark.thorough
def test_a_sweep_gives_the_one_sided_slope_at_the_end_of_a_range():
    def filled(f):
        return jb.nested_squares(f, [M(1), M(4)])

    found = jb.sweep(filled, {"f": [1.0]}, jb.Meshed(filled(1.0), 4), ["f"])
    # Half of the frame that opens lies along the load, and half across it.
    assert_allclose(found.d_modulus_lower_d_f, (3 + 16 * 3 / 4) / 2, 1e-3)


def test_a_design_passes_from_apart_to_overlapping():
    def merging(r):
        return in_soft(jb.Circle(0.2, HARD), jb.Circle(r, HARD, (0.33, 0.1)))

    target = jb.enclose(merging(0.2), 1e-6).speed().mid
    found = jb.design.optimize(
        merging, {"r": 0.1}, {"r": (0.05, 0.25)}, jb.design.hit_speed(target), rtol=1e-3
    )
    assert found.converged and found.parameters["r"] == pytest.approx(0.2, abs=1e-3)


@pytest.mark.thorough
def test_a_design_goes_on_where_fitted_ends():
    def rods(r):
        return jb.Cell(SOFT, [jb.Circle(r, M(5))])

    found = jb.design.optimize(rods, {"r": 0.4}, {"r": (0.1, 0.6)}, jb.design.fastest(), rtol=1e-3)
    assert found.converged and found.parameters["r"] == pytest.approx(0.6, abs=1e-6)

"""Volumes against closed forms, published numbers and a plain finite-element solver."""

from itertools import product

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import jaxbounds as jb
from jaxbounds import Fitted, Voxels
from jaxbounds.methods.voxels import control_flow, islands, upper
from jaxbounds.physics.problems import pose
from tests.tiers import thorough

X1, X2, X3 = AXES = np.eye(3)
INDEX = np.indices((4, 4, 4))


def holds(interval, value, gap=2.0):
    return np.all((interval.lower <= value) & (value <= interval.upper) & (interval.gap <= gap))


def porous(shape, seed=0, part=0.5, grain=1.5):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), grain, mode="wrap")
    return 1.0 * (noise < np.quantile(noise, part))


def random_cell(values, seed):
    return np.random.default_rng(seed).choice(values, (4, 4, 4))


@pytest.mark.parametrize(("level", "mirror"), [(1, False), (0, True), thorough(4, False)])
@pytest.mark.parametrize("axis", range(3))
def test_laminates_are_exact(axis, level, mirror):
    layers = np.array([1.0, 5.0, 2.0, 20.0])
    cell = Voxels(layers[INDEX[axis]], 2.0, (1, 2, 3), mirror)
    moduli = np.where(np.arange(3) == axis, 1 / np.mean(1 / layers), layers.mean())
    found, slant = jb.bounds(cell, Fitted(level)), np.array([1, -2, 2])
    assert holds(found.modulus(AXES), moduli, 1e-9) and found.status == jb.Status.OK
    assert holds(found.speed(slant), np.sqrt(moduli @ slant**2 / 18), 1e-9)
    assert holds(found.entries(), np.diag(moduli))


@pytest.mark.parametrize("axis", range(3))
def test_extruded_closed_forms(axis):
    i, j = np.delete(INDEX, axis, 0) // 2
    tiles = np.array([[5.0, 10.0], [4.0, 1.0]])
    for mu, moduli in [
        (np.where(i & j, 9.0, 1.0), [(28 / 12) ** 0.5] * 2),  # Obnosov
        (np.where(i ^ j, 4.0, 1.0), [2.0, 2.0]),  # Dykhne
        (tiles[i, j], [3.42672208421171, 4.523273151159456]),  # Mortola and Steffé
    ]:
        found = jb.bounds(Voxels(mu), Fitted(1)).modulus(AXES)
        assert holds(found, np.insert(moduli, axis, mu.mean()), 0.1) and found.gap[axis] < 1e-9


@pytest.mark.thorough
def test_the_cube_of_ffthompy_and_the_fall_with_the_level():
    mu = np.ones((10, 10, 10))
    mu[:7, :7, :7] = 11
    found = [jb.bounds(Voxels(mu), Fitted(k, 1e-7), direction=X1).modulus() for k in (0, 2)]
    assert 1.97169 < found[0].lower < found[1].lower < found[1].upper < found[0].upper < 2.7412
    assert found[1].gap < 2e-3


def trilinear(mu, sides):
    """The tensor of plain finite elements, by a direct solve."""
    stiff, mass = np.array([[1, -1], [-1, 1]]), np.array([[2, 1], [1, 2]]) / 6
    local = 0
    for axis in range(3):
        a, b, c = (stiff / sides[k] ** 2 if k == axis else mass for k in range(3))
        local = local + np.kron(a, np.kron(b, c))
    corners, index = np.array(list(product((0, 1), repeat=3))), np.indices(mu.shape)
    nodes = np.ravel_multi_index(index.reshape(3, -1, 1) + corners.T[:, None], mu.shape, "wrap")
    gather = sparse.csr_array((np.ones(nodes.size), (np.arange(nodes.size), nodes.ravel())))[:, 1:]
    energy = sparse.kron(sparse.diags(mu.ravel()), local)
    mean = np.tile(corners * sides, (mu.size, 1))
    field = mean - gather @ spsolve((gather.T @ energy @ gather).tocsc(), gather.T @ energy @ mean)
    return field.T @ energy @ field / mu.size


def test_level_0_is_trilinear_elements():
    mu, sides = 1 + 9 * np.random.default_rng(0).random((4, 4, 4)), np.array([1, 2, 3]) / 4
    found = jb.bounds(Voxels(mu, size=4 * sides), Fitted(0))
    assert np.allclose(found.tensor.upper, trilinear(mu, sides), 1e-9, 1e-9)
    assert np.linalg.eigvalsh(found.tensor.upper - found.tensor.lower).min() > 0


@pytest.mark.thorough
def test_many_stiff_grains_take_few_steps():
    mu = np.where(porous((20, 20, 20), part=0.06, grain=0.7), 1e6, 1.0)
    found = jb.bounds(Voxels(mu), Fitted(0, 1e-6, 60), direction=X1)
    assert found.status == jb.Status.OK and 1.2 < found.modulus().lower < found.modulus().upper
    assert np.isclose(found.modulus().upper, trilinear(mu, np.ones(3))[0, 0], 1e-4)


def two_point(mu):
    """The modulus along x1 of a periodic network of resistors, which is a lower bound."""
    index, same = np.arange(mu.size).reshape(mu.shape), sparse.eye_array(mu.size, format="csr")
    steps = sparse.vstack([same[np.roll(index, 1, a).ravel()] - same for a in range(3)])[:, 1:]
    links = np.concatenate([2 / (1 / mu + 1 / np.roll(mu, 1, a)).ravel() for a in range(3)])
    mean, weighted = np.repeat(X1, mu.size), steps.T @ sparse.diags(links)
    return (
        links @ (mean - steps @ spsolve((weighted @ steps).tocsc(), weighted @ mean)) ** 2 / mu.size
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("seed", "moduli", "tolerance"),
    [(0, (1e6, 1, 1), 1e-10), (3, (1e10, 1, 1), 1e-10), (9, (1e8, 1e4, 1), 1e-4)],
)
def test_a_high_contrast_does_not_ruin_the_iteration(seed, moduli, tolerance):
    mu = np.random.default_rng(seed).choice(moduli, (11, 9, 13), p=[0.1, 0.1, 0.8])
    found = jb.bounds(Voxels(mu, size=mu.shape), Fitted(0, tolerance), direction=X1)
    assert found.status == jb.Status.OK and found.modulus().lower > two_point(mu)
    assert np.isclose(found.modulus().upper, trilinear(mu, np.ones(3))[0, 0], 1e-2)


@pytest.mark.thorough
def test_rigid_voxels_among_stiff_grains():
    mu = np.random.default_rng(0).choice([1e10, 1, np.inf], (11, 9, 13), p=[0.1, 0.89, 0.01])
    found = jb.bounds(Voxels(mu, size=mu.shape), Fitted(0), direction=X1).modulus()
    alike = mu.clip(max=1e10)
    assert found.lower > two_point(alike)
    assert np.isclose(found.upper, trilinear(alike, np.ones(3))[0, 0], 1e-2)


@pytest.mark.thorough
def test_a_small_tolerance_does_no_harm_to_rigid_voxels_beside_pores():
    mu = np.random.default_rng(2).choice([0, 1, 1e4, np.inf], (11, 9, 13), p=[0.55, 0.3, 0.1, 0.05])
    loose, tight = (
        jb.bounds(Voxels(mu), Fitted(0, tolerance, 500), direction=X1).modulus()
        for tolerance in (1e-4, 1e-10)
    )
    assert 0.999 * loose.lower < tight.lower < tight.upper < 1.001 * loose.upper < 10


@pytest.mark.thorough
def test_a_plateau_is_not_taken_for_the_end():
    for seed in range(4):
        mu = np.random.default_rng(seed).choice([1e9, 1, 0], (11, 9, 13), p=[0.1, 0.7, 0.2])
        found = jb.bounds(Voxels(mu, size=mu.shape), Fitted(0, 1e-3), direction=X1).modulus()
        assert found.upper < 1.05 * trilinear(mu.clip(min=1e-3), np.ones(3))[0, 0]


def test_a_body_in_several_layers_is_moved_once():
    """Three stiff bars, and a chain of less stiff links that makes a second layer."""
    links = [np.ones((6, 6, 6)) for _ in range(3)]
    links[0][[2, 2, 4], [2, 4, 2], [2, 4, 4]], links[1][5, 1:3, 0] = 1e8, 1e4
    layers, current = islands.find(links, np.zeros((6, 6, 6))), np.zeros((1, 6, 6, 6))
    current[0, 2, 2, 2] = 1
    assert len(layers) == 2
    assert np.isclose(sum(layer.shift(current) for layer in layers).max(), 0.1, 1e-12, 0)


def test_a_floating_body_is_moved_as_a_whole():
    """Four bars of two voxels, one across the cell's edge, each with ten soft ties."""
    links = [np.ones((6, 6, 6)) for _ in range(3)]
    links[0][[0, 2, 2, 4], [0, 2, 4, 2], [0, 2, 4, 4]] = 1e6
    (found,) = islands.find(links, np.zeros((6, 6, 6)))
    current, moved = np.zeros((2, 1, 6, 6, 6))
    current[0, 5, 0, 0] = current[0, 3, 3, 3] = 1
    moved[0, [5, 0], 0, 0] = 0.1
    assert np.allclose(found.shift(current), moved, 1e-12, 0)
    assert not islands.find([own.clip(max=50) for own in links], np.zeros((6, 6, 6)))


@pytest.mark.parametrize("mirror", [False, True])
def test_edges_and_vertices_do_not_conduct(mirror):
    i, j, k = INDEX
    for mask in [(i + j + k) % 2 == 0, (i == j) & (j == k), (i == j) & (k == 1), i < 0]:
        found = jb.enclose(Voxels(mask, mirror=mirror))
        assert not found.tensor.upper.any() and not found.percolates(X1) and found.ok
        assert found.tortuosity(X2).lower == found.formation_factor(X3).upper == np.inf


def test_a_contact_at_an_edge_or_a_vertex_is_no_short_cut():
    """A straight channel, and a chain along it that only touches. Nothing is pruned beforehand."""
    mu = np.zeros((4, 4, 4))
    mu[:, 0, 0] = mu[[0, 1, 2, 3], [1, 2, 1, 2], [1, 1, 1, 2]] = 1
    found = jb.bounds(Voxels(mu), Fitted(1))
    assert holds(found.modulus(X1), 1 / 16, 1e-9) and holds(found.tortuosity(X1), 2, 1e-9)
    assert holds(found.formation_factor(X1), 16, 1e-9) and found.modulus(X2).upper == 0


def test_a_slanted_channel_conducts_along_itself_only():
    i, j, k = INDEX
    cell = Voxels(((i - j) % 4 < 2) & (k == 0), size=(1, 2, 1))
    found = jb.bounds(cell, Fitted(1))
    plane = jb.enclose(jb.Pixels(cell.mu[..., 0], lattice=jb.Lattice.rectangular(1, 2)), 1e-3)
    assert holds(found.modulus(X1), plane.modulus().mid / 4, 0.2)
    assert found.modulus((2, -1, 0)).upper < 1e-13 and not found.percolates((2, -1, 0))
    across = jb.enclose(cell, direction=(2, -1, 0))
    assert across.modulus().upper < 1e-12 and holds(across.modulus(X1), found.modulus(X1).mid)


def test_a_slanted_channel_with_a_rigid_voxel_in_it():
    i, j, k = INDEX
    mu = 1.0 * (((i - j) % 4 < 2) & (k < 2))
    mu[0, 0, 0] = np.inf
    found, tilted = jb.bounds(Voxels(mu), Fitted(1)), [[1, 1, 5], [1, 1, -5], [1, -1, 0]]
    along = found.modulus((1, 1, 0))
    assert np.allclose(
        found.modulus(tilted).upper, along.upper * np.array([2, 2, 0]) / 27, 0, 1e-13
    )
    assert along.gap < 0.2


def test_the_lower_bound_across_a_slanted_rigid_channel():
    i, j, k = INDEX
    found = jb.bounds(Voxels(np.where(((i - j) % 4 < 2) & (k == 0), np.inf, 1)), Fitted(1))
    assert 1.4 < found.modulus((1, -1, 0)).lower < 1.8


@pytest.mark.parametrize("level", [1, thorough(9)])
def test_a_weak_wall_at_a_loose_tolerance(level):
    cell = Voxels(np.where(INDEX[0] == 0, 1e-9, 1))
    found = jb.bounds(cell, Fitted(level, 5e-4), direction=X1).modulus()
    assert holds(found, 4 / (1e9 + 3), 5e-2)


def test_enclose_names_a_modulus_that_is_too_small_for_it():
    with pytest.warns(jb.GapWarning, match="below 1e-12"):
        found = jb.enclose(Voxels(np.where(INDEX[0] == 0, 1e-13, 1)), 0.05)
    assert found.modulus(X1).lower <= 4 / (1e13 + 3) <= found.modulus(X1).upper < 5e-13
    assert found.percolates(X1) and found.method.level == 0


def test_one_direction_agrees_with_the_tensor_and_holds_along_the_others():
    cell = Voxels(random_cell([0, 1, 1, 7], 1))
    whole, others = jb.bounds(cell, Fitted(1)), np.random.default_rng(0).normal(size=(20, 3))
    for direction in (X2, (1, -2, 0.5)):
        one = jb.bounds(cell, Fitted(1), direction=direction)
        own, full = one.modulus(), whole.modulus(direction)
        assert np.allclose([own.lower, own.upper], [full.lower, full.upper], 1e-8, 0)
        assert holds(one.modulus(others), whole.modulus(others).mid) and one.percolates(X3)


def test_a_bound_wherever_the_iteration_stops():
    cell = Voxels(random_cell([0, 1, 1, 7], 2))
    best = jb.bounds(cell, Fitted(1))
    for steps in (0, 1, 3):
        early = jb.bounds(cell, Fitted(1, max_iterations=steps))
        assert early.status == jb.Status.UNCONVERGED and early.modulus(AXES).lower.all()
        assert np.linalg.eigvalsh(early.tensor.upper - best.tensor.upper).min() > 0
        assert np.linalg.eigvalsh(best.tensor.lower - early.tensor.lower).min() > 0


@pytest.mark.parametrize("mirror", [False, True])
def test_sources_that_are_left_are_paid_for(mirror, monkeypatch):
    """With no solve at all, the flux of a laminate is far from balanced."""
    real = control_flow.converge
    monkeypatch.setattr(
        control_flow, "converge", lambda a, b, c, stop, *_: real(a, b, c, stop._replace(steps=0))
    )
    layers = np.array([1.0, 1.02, 1.0, 1.0])
    cell = Voxels(layers[INDEX[0]], size=(1, 2, 3), mirror=mirror)
    found = jb.bounds(cell, Fitted(1 - mirror)).modulus(X1)
    assert holds(found, 1 / np.mean(1 / layers)) and found.gap > 1e-2


@pytest.mark.parametrize("mirror", [False, thorough(True)])
def test_rigid_phases(mirror):
    layers = np.array([np.inf, 1.0, np.inf, 3.0])
    found = jb.bounds(Voxels(layers[INDEX[0]], mirror=mirror), Fitted(1))
    assert holds(found.modulus(X1), 3.0, 1e-5) and found.tortuosity(X1).upper == np.inf
    assert found.modulus(X2).upper == np.inf and found.modulus(X2).lower > 1e6
    # Obnosov's square, when it is rigid.
    rod = jb.bounds(Voxels(np.where((INDEX[:2] < 2).all(0), np.inf, 1), mirror=mirror), Fitted(1))
    assert holds(rod.modulus(X1), 3**0.5, 0.05)


@pytest.mark.parametrize("drift", [-1e3, 1e6])
def test_a_potential_that_has_drifted_is_as_good_on_a_rigid_body(drift, monkeypatch):
    """The iteration leaves any constant in a part that floats. Obnosov's square again."""
    real = upper.flattened
    monkeypatch.setattr(upper, "flattened", lambda a, b, c: real(a, (b[0] + drift, *b[1:]), c))
    rod = jb.bounds(Voxels(np.where((INDEX[:2] < 2).all(0), np.inf, 1)), Fitted(1))
    assert holds(rod.modulus(X1), 3**0.5, 0.05)


@pytest.mark.thorough
def test_a_mirrored_volume_is_its_eightfold_copy():
    mu = random_cell([0, 1, 1, 7], 3)[:3, :, :2]
    copy = np.pad(mu, [(0, n) for n in mu.shape], "symmetric")
    one, other = (
        jb.bounds(Voxels(x, size=(1, 2, 1), mirror=x is mu), Fitted(1)).tensor for x in (mu, copy)
    )
    assert np.allclose([one.lower, one.upper], [other.lower, other.upper], 0, 1e-8)


@pytest.mark.thorough
def test_the_steps_hardly_grow_with_the_size():
    for count in (12, 48):
        cell = Voxels(porous((count,) * 3), mirror=True)
        assert jb.bounds(cell, Fitted(0, 1e-6, 20), direction=X1).status == jb.Status.OK


def test_enclose_climbs_to_the_gap_and_names_what_stopped_it():
    cell, tried = Voxels(random_cell([0, 1, 1, 7], 1)), []
    found = jb.enclose(cell, 0.3, report=lambda method, gap: tried.append(method.level))
    assert tried == [0, 1] and found.modulus(AXES).gap.max() < 0.3
    with pytest.warns(jb.GapWarning, match="max_memory"):
        assert holds(jb.enclose(cell, 0.3, max_memory=5e4).modulus(X1), found.modulus(X1).mid)


def test_a_large_volume_gets_cheap_defaults_and_a_limit():
    cell = Voxels(np.ones((65, 64, 64)))
    assert repr(Fitted().discretize(pose(cell)).method) == "Fitted(0, tolerance=0.0001)"
    with pytest.raises(ValueError, match="is too large"):
        jb.bounds(Voxels(np.ones((256, 256, 64))), Fitted(9))


ONES = np.ones((2, 2, 2))
BLOCKED = Voxels(0 * ONES)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Voxels(np.ones((2, 2))), "three axes"),
        (lambda: Voxels(-ONES), "zero or positive"),
        (lambda: Voxels(ONES[:0]), "at least one voxel"),
        (lambda: Voxels(ONES, ONES[0]), "density"),
        (lambda: Voxels(ONES, size=(1, 2)), "size"),
        (lambda: Voxels(ONES, size=(1, 1, 1e5)), "longest side"),
        (lambda: Voxels(ONES, mirror="no"), "True or False"),
        (lambda: jb.bounds(Voxels(ONES, 0), Fitted(0)), "density rho is zero"),
        (lambda: jb.bounds(Voxels(ONES), jb.PWE(2)), "PWE does not cover Voxels"),
        (lambda: jb.enclose(Voxels(ONES), physics="elastic"), "scalar equation only"),
        (lambda: jb.enclose(Voxels(ONES), direction=0.5), "is a vector"),
        (lambda: jb.enclose(Voxels(ONES), direction=(0, 0, 0)), "other than zero"),
        (lambda: jb.enclose(jb.Pixels(ONES[0]), direction=X1), "is for Voxels"),
        (lambda: jb.enclose(BLOCKED).modulus(0.0), "is a vector"),
        (lambda: jb.enclose(BLOCKED).young(), "scalar equation only"),
        (lambda: jb.dispersion(BLOCKED, [[1.0, 0.0]], N=1), "2D cell"),
        (lambda: jb.plot.cell(BLOCKED), "2D cell"),
        (lambda: jb.plot.slowness(jb.enclose(BLOCKED)), "vector"),
        (lambda: jb.Meshed(BLOCKED), "Cell"),
        (lambda: jb.save_cell(BLOCKED, "never.toml"), "Cell|2D"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

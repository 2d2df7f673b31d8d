import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from examples import ellipse, lens, stiffest
from tests.reference import materials

LIMITS = {"f": (0.01, 0.78)}
PAIR = materials([1, 10])


def rods(f):
    return jb.nested_circles(f, [jb.materials.EPOXY, jb.materials.STEEL])


def squares(f):
    return jb.nested_squares(f, PAIR)


@pytest.mark.thorough
def test_both_branches_another_branch_and_a_target_out_of_reach():
    targets = np.array([1000, 1000, 1200, 800])
    starts = {"f": np.array([0.15, 0.6, 0.1, 0.6])}
    found = jb.design.optimize(rods, starts, LIMITS, jb.design.hit_speed(targets))
    speed = found.bounds.speed()
    assert_allclose([speed.lower[:3], speed.upper[:3]], [targets[:3]] * 2, 1e-6)
    assert found.parameters["f"][0] < 0.2 and np.all(found.parameters["f"][1:3] > 0.5)
    assert found.converged.tolist() == [True, True, True, False]
    nearest = found[3]
    assert "out of reach" in nearest.message
    around = [
        jb.bounds(rods(nearest.parameters["f"] + d), jb.Fitted(3)).speed().lower
        for d in (-0.003, 0, 0.003)
    ]
    assert_allclose(around[1], nearest.bounds.speed().lower, 1e-6)
    assert around[1] < min(around[0], around[2])


def test_limits_walls_and_tolerances():
    def best(loss, high):
        return jb.design.optimize(squares, {"f": 0.3}, {"f": (0.1, high)}, loss, jb.PWE(1))

    limited = best(jb.design.fastest(), 0.8)
    assert limited.converged and limited.parameters["f"] == pytest.approx(0.8, abs=1e-9)
    assert np.all(np.diff(limited.history) <= 0)
    walled = best(jb.design.fastest(), 1.5)
    assert "valid geometry" in walled.message and 0.999 < walled.parameters["f"] <= 1

    robust = best(jb.design.worst_case(jb.design.hit_speed(1.7), {"f": 0.05}), 0.9)
    ends = [
        jb.bounds(squares(robust.parameters["f"] + d), jb.PWE(1)).speed().mid for d in (-0.05, 0.05)
    ]
    assert_allclose(1.7 - ends[0], ends[1] - 1.7, 1e-4)


@pytest.mark.parametrize(
    ("start", "limits", "loss", "message"),
    [
        (0.3, (0.7, 0.1), jb.design.slowest(), "wrong order"),
        (0.9, (0.1, 0.7), jb.design.slowest(), "start of f must be within its limits"),
        (0.3, (0.1, 0.7), lambda b: jnp.sqrt(-b.speed().upper), "loss or its gradient is NaN"),
        (0.3, (0.1, 0.7), lambda b: b.tensor.upper, "one number"),
    ],
)
def test_mistakes_are_named(start, limits, loss, message):
    with pytest.raises(ValueError, match=message):
        jb.design.optimize(squares, {"f": start}, {"f": limits}, loss, jb.PWE(0))


@pytest.mark.thorough
def test_lens_example(tmp_path):
    speeds, found = lens.main(tmp_path, rows=5, rtol=1e-3)
    assert found.converged.all()
    assert_allclose(found.bounds.speed().lower, speeds, 1e-3)


@pytest.mark.thorough
def test_ellipse_example_finds_the_cell_behind_the_reference_tensor(tmp_path):
    found = ellipse.main(tmp_path, rtol=2e-3)
    assert_allclose(
        [found.parameters[name] for name in ("a", "b", "angle")], [0.42, 0.2, 0.5], 2e-3
    )


def test_topology_example_is_two_phase_repeatable_and_resumes(tmp_path):
    options = {"pixels": 24, "starts": 2, "steps": 60, "seed": 4}
    whole = stiffest.main(tmp_path, **options)
    assert np.unique(whole.labels).tolist() == [0, 1] and abs(whole.labels.mean() - 0.5) < 0.01
    assert np.array_equal(whole.labels, whole.labels.T) and np.array_equal(
        whole.labels, whole.labels[::-1]
    )
    assert np.array_equal(whole.cell.mu, 1 + 9 * whole.labels)
    assert 0.97 < whole.bounds.modulus().lower / stiffest.LIMIT < 1.01

    def interrupt(step, _):
        if step == 90:
            raise KeyboardInterrupt

    options["checkpoint"], steps = tmp_path / "state.npz", []
    with pytest.raises(KeyboardInterrupt):
        stiffest.main(tmp_path, report=interrupt, **options)
    resumed = stiffest.main(tmp_path, report=lambda step, _: steps.append(step), **options)
    assert steps[0] == 82
    assert np.array_equal(resumed.labels, whole.labels) and np.array_equal(
        resumed.history, whole.history
    )
    with pytest.raises(ValueError, match="different seed"):
        stiffest.main(tmp_path, **options | {"seed": 5})

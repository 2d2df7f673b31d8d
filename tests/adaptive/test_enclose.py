from types import SimpleNamespace

import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds.methods import refinement
from jaxbounds.methods.meshed import adapt
from jaxbounds.physics.laws import ISOTROPIC
from jaxbounds.refine import widest_gap
from tests.reference import (
    CELLS,
    CROWDS,
    DISK_HOLE,
    NESTED,
    assert_encloses,
    materials,
    multipole,
    nested,
)

pytestmark = pytest.mark.filterwarnings("error::jaxbounds.GapWarning")


def enclose(cell, rtol):
    """With a budget that a busy machine does not reach."""
    result = jb.enclose(cell, rtol, max_seconds=500)
    assert result.modulus(np.linspace(0, np.pi, 50)).gap.max() <= rtol
    return result


@pytest.mark.parametrize("case", NESTED, ids=lambda c: f"{c['shape']}-{c['f']}")
def test_eight_digits_on_nested_cells(case):
    found = enclose(nested(case), 1e-8).modulus()
    assert found.lower <= case["mu_eff"][1] and case["mu_eff"][0] <= found.upper


@pytest.mark.parametrize("name", ["tilted ellipse", "two disks", "four tiles"])
def test_six_digits_on_general_cells(name):
    assert_encloses(enclose(CELLS[name][0], 1e-6), CELLS[name][1], 1e-9)


def test_disks():
    def disks(f, mu, **options):
        return jb.nested_circles(f, materials(mu), **options)

    assert_encloses(enclose(disks(0.5, [1, 0]), 1e-6), DISK_HOLE)
    assert_encloses(enclose(disks(0.5, [1, np.inf]), 1e-6), 1 / DISK_HOLE)
    assert_encloses(enclose(disks(0.78, [1.48, 80]), 1e-4), multipole(0.78, [1.48, 80], terms=200))
    # Published to these digits by Yan (2016).
    assert round(float(enclose(disks(0.7, [1, 50]), 1e-7).modulus().mid), 5) == 6.33592
    hexagonal = disks(0.8, [1, 50], lattice=jb.Lattice.hexagonal())
    assert round(float(enclose(hexagonal, 1e-7).modulus().mid), 5) == 8.26001


@pytest.fixture
def no_mesh(monkeypatch):
    monkeypatch.setattr(adapt, "_BYTES", np.inf)


def test_a_cell_that_is_too_large_to_mesh_falls_back_to_harmonics(no_mesh):
    cell, tensor = CELLS["triangle"]
    result = enclose(cell, 0.1)
    assert isinstance(result.method, jb.MM | jb.PWE)
    assert_encloses(result, tensor)


@pytest.mark.thorough
def test_mm_is_taken_where_it_leads_by_far(no_mesh):
    # Harmonics along x1 cannot follow so thin a wall, and MM needs none.
    wall = jb.Polygon([[0, 0], [0.004, 0], [0.005, 0.5], [0.004, 1], [0, 1]], jb.Material(1e-3))
    assert isinstance(enclose(jb.Cell(jb.Material(1), [wall]), 0.02).method, jb.MM)


def test_pores_that_block_a_direction_count_as_converged():
    result = jb.enclose(jb.Pixels([[1, 0], [1, 0]]), 1e-3)
    assert_encloses(result, np.diag([0.5, 0]))
    assert widest_gap(result, 1.0) < 1e-9


def test_stopping_short_warns_and_keeps_the_promise():
    board = jb.Cell(jb.Material(1), [jb.Rectangle(0.5, jb.Material(1e6), (x, x)) for x in (0, 0.5)])
    with pytest.warns(jb.GapWarning, match="max_seconds"):
        assert_encloses(jb.enclose(board, max_seconds=0), 1e3)
    with pytest.warns(jb.GapWarning, match="max_memory"):
        touching = jb.enclose(jb.nested_circles(np.pi / 4, materials([1, 3])), 1e-9, max_memory=2e5)
    assert_encloses(touching, multipole(np.pi / 4, [1, 3]), 1e-4)


@pytest.mark.parametrize(
    ("cell", "rtol"),
    [
        (jb.nested_circles(0.5, materials([1.48, 80])), 1e-6),
        (jb.nested_circles(0.05, materials([1.48, 80])), 1e-9),
        (jb.nested_circles(0.76, materials([1.48, 80])), 1e-6),
        (jb.nested_squares(0.25, materials([1.48, 80])), 1e-6),
    ],
)
def test_the_method_is_the_cheapest_that_meets_rtol(cell, rtol):
    level = enclose(cell, rtol).method.level
    assert level == 0 or jb.bounds(cell, jb.Fitted(level - 1)).modulus().gap > rtol


@pytest.mark.parametrize("name", CROWDS)
@pytest.mark.parametrize("seconds", [10, 40])
def test_crowded_cells_are_planned_within_the_budget(name, seconds, monkeypatch, no_mesh):
    """On a clock that runs as the estimates say. The benchmarks hold those to the real one."""
    cell, clock = CROWDS[name](), [0.0]
    layout = cell.layout()

    def solver(cell, method):
        cost = method.on(layout, ISOTROPIC).cost
        clock[0] += cost.compiling + cost.fixed + cost.step * getattr(method, "max_iterations", 0)
        assert cost.memory < 4e9
        gap = 1 / getattr(method, "order", 4)
        return jb.Bounds(jb.Interval(np.eye(2), (1 + gap) * np.eye(2)), 1.0, 0, method)

    monkeypatch.setattr(refinement, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    with pytest.warns(jb.GapWarning, match="max_seconds"):
        result = jb.enclose(cell, max_seconds=seconds, max_memory=4e9, solver=solver)
    assert clock[0] <= seconds
    assert result.method.order >= (16 if seconds == 40 else 2)


def test_a_mesh_keeps_to_the_budget_and_shapes_that_overlap_always_get_one():
    cell = jb.Cell(jb.Material(1.48), [jb.Circle(0.55, jb.Material(80))])
    for budget in ({"max_seconds": 0}, {"max_memory": 1e6}):
        with pytest.warns(jb.GapWarning, match=next(iter(budget))):
            assert_encloses(result := jb.enclose(cell, 1e-9, **budget), 61.0828697)
        assert result.method.order < 6


def test_a_cell_that_is_too_large_for_fitted_gets_another_method():
    cell = CROWDS["100 rectangles"]()
    result = jb.enclose(cell, 1.7, max_seconds=500)
    means = jb.bounds(cell, jb.PWE(0)).modulus()
    assert means.lower < result.modulus().lower < result.modulus().upper < means.upper

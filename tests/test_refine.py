import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds.refine import widest_gap
from tests.reference import CELLS, DISK_HOLE, NESTED, assert_encloses, materials, multipole, nested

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


def test_polygons_fall_back_to_mm():
    cell, tensor = CELLS["triangle"]
    result = enclose(cell, 0.1)
    assert isinstance(result.method, jb.MM)
    assert_encloses(result, tensor)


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

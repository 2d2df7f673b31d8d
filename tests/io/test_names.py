"""Names that could be taken for something else: of units, methods and parameters."""

import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds.io.units import to_si

pytestmark = pytest.mark.filterwarnings("error::jaxbounds.InputWarning")


@pytest.mark.parametrize(
    ("given", "kind", "remedy", "mended", "value"),
    [
        ("7.8 gr/cm3", "density", "Write g,", "7.8 g/cm3", 7800),
        ("7.8e-9 ton/mm3", "density", "Write t or tonne", "7.8e-9 tonne/mm3", 7800),
        ("7.8 tons/m³", "density", "Write t or tonne", "7.8 t/m³", 7800),
        ("30 Grad", "angle", "Write deg", "30 deg", np.pi / 6),
        ("100 grad", "angle", "or gon", "100 gon", np.pi / 2),
        ("5 px", "length", "leave out the unit", "5", 5),
    ],
)
def test_units_with_two_meanings_are_refused(given, kind, remedy, mended, value):
    with pytest.raises(ValueError, match=f"may mean .*{remedy}"):
        to_si(given, kind)
    assert to_si(mended, kind) == pytest.approx(value)


def test_an_unusual_prefix_draws_a_warning_unless_it_is_spelled_out():
    for given, kind, name, value in (
        ("mPa", "modulus", "millipascal", 1e-3),
        ("Mm", "length", "megameter", 1e6),
    ):
        with pytest.warns(jb.InputWarning, match=f"read in {name}s.*letter case"):
            assert to_si(f"1 {given}", kind) == to_si(f"1 {name}", kind) == value
    usual = {"Mg/m3": "density", "kN/mm2": "modulus", "Mpsi": "modulus", "mm/µs": "speed"}
    assert [to_si(f"1 {unit}", kind) for unit, kind in usual.items()] == pytest.approx(
        [1e3, 1e9, 6.894757e9, 1e3]
    )


@pytest.mark.parametrize("name", ["cell.toml", "cell.json"])
@pytest.mark.parametrize("level", range(4))
def test_factorized_loads_as_saved(name, level, tmp_path):
    cell = jb.Pixels.of([[0, 1], [1, 1]], [jb.materials.EPOXY, jb.materials.STEEL])
    jb.save_cell(cell, tmp_path / name, jb.Factorized(level), physics="plane strain")
    assert repr(jb.load_job(tmp_path / name).method) == f"Factorized({level})"


@pytest.mark.parametrize("points", [{r"$\mu$": [2.0]}, [{r"$\mu$": 2.0}]])
def test_a_store_refuses_a_name_whose_values_it_would_lose(points, tmp_path):
    def cell(**given):
        return jb.Cell(jb.Material(*given.values()), [jb.Circle(0.2, jb.Material(1))])

    with pytest.raises(ValueError, match=r"\$\\mu\$ has a backslash"):
        jb.sweep(cell, points, jb.PWE(1), store=tmp_path / "run.zarr")
    assert not (tmp_path / "run.zarr").exists()

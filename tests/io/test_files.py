from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb

RODS = (Path(__file__).parents[2] / "examples/files/rods.toml").read_text()


def random_cell(rng, kind, lattice):
    def material():
        return jb.Material(
            rng.choice([0, np.inf, *10 ** rng.uniform(-3, 11, 6)]), rng.uniform(1, 9)
        )

    a, b = rng.uniform(0.9, 1.1, 2)
    lattice = [
        jb.Lattice.square(a),
        jb.Lattice.rectangular(a, b),
        jb.Lattice.hexagonal(a),
        jb.Lattice((a, 0.1 * b), (0.2 * a, b)),
    ][lattice]
    if kind == 6:
        return jb.Pixels(
            np.append(rng.uniform(1, 2, 5), np.inf).reshape(2, 3),
            rng.uniform(1, 2, (2, 3)),
            lattice,
        )
    center = rng.uniform(-1, 1, 2) if rng.random() < 0.6 else None
    shape = [
        jb.Circle(0.3 * a, material(), center),
        jb.Ellipse((0.3 * a, 0.1 * b), material(), center, rng.uniform(0, 3)),
        jb.Rectangle(0.4 * a if center is None else (0.4 * a, 0.2 * b), material(), center),
        jb.Polygon(rng.uniform(-0.3, 0.3, (3, 2)), material()),
        jb.Rectangle((0.4 * a, 0.2 * b), material(), center, angle=rng.uniform(0, 3)),
        jb.Circles([[0, 0], [0.4 * a, 0.3]], 0.1 * a if center is None else (0.1, 0.2), material()),
    ][kind]
    return jb.Cell(jb.Material(a / 3, b), [shape], lattice)


@pytest.mark.parametrize("kind", range(7))
def test_a_saved_cell_loads_bit_for_bit(kind, tmp_path):
    rng = np.random.default_rng(kind)
    for lattice, suffix in [(k, s) for k in range(4) for s in (".toml", ".json")] * 3:
        cell, path = random_cell(rng, kind, lattice), tmp_path / f"cell{suffix}"
        jb.save_cell(cell, path, jb.PWE(1))
        job = jb.load_job(path)
        assert jax.tree.structure(job.cell()) == jax.tree.structure(cell)
        assert all(map(np.array_equal, jax.tree.leaves(job.cell()), jax.tree.leaves(cell)))
    before, after = jb.bounds(cell, jb.PWE(1)), jb.bounds(job.cell(), job.method)
    assert all(map(np.array_equal, jax.tree.leaves(before), jax.tree.leaves(after)))


@pytest.mark.parametrize(
    "data",
    [
        RODS.encode(),
        RODS.encode("utf-8-sig"),
        RODS.replace("\n", "\r\n").encode("utf-16"),
        RODS.encode("utf-16-be"),
        RODS.replace("g/cm^3", "g/cm³").replace("1.6 mm", "1600 µm").encode("cp1252"),
        RODS.replace("kind", "Kind").replace("steel", "STEEL").replace("circle", "Circle").encode(),
        RODS.replace("2.3 GPa", "2,3GPa").replace("g/cm^3", "g/cm3").encode(),
    ],
    ids=["clean", "mark", "utf-16", "bare utf-16", "code page", "letter case", "typed"],
)
def test_files_as_people_save_them(data, tmp_path):
    (path := tmp_path / "rods.TOML").write_bytes(data)
    cell = jb.load_cell(path)
    assert_allclose(cell.phases(), [[1.48e9, 2.3e9 / 2.74, 81e9], [1142, 1200, 7780]], 1e-14)
    assert_allclose(
        [s.radius for s in cell.shapes] + [cell.lattice.a1[0]], [2e-3, 1.6e-3, 5e-3], 1e-14
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            'radius = "2 mm"',
            'raduis = "2 mm"',
            r"shapes\[0\]: unknown key 'raduis'; the nearest is 'radius'",
        ),
        ('radius = "2 mm"', "radii = [1, 2]", r"shapes\[0\]: the circle has no key 'radii'"),
        ('"2 mm"', '"2 kg"', r"shapes\[0\].radius: 'kg' is not a unit of length"),
        ('"2 mm"', '"-2 mm"', r"shapes\[0\]: a Circle's radius"),
        ('"2 mm"', '"2 mm**9**9**9"', "cannot read the unit"),
        ('"2 mm"', '"2,000 mm"', "decimals or thousands"),
        ('"2 mm"', '"$r"', "unknown parameter 'r'"),
        ('"2 mm"', "true", "expected a number"),
        ('"2 mm"', "2 mm", "line 16"),
        ("GPa", "Gpa", "materials.coating.young.*the nearest is 'GPa'"),
        ("0.37", '"0.37 rad"', "poisson.*not a unit of number"),
        ("poisson = 0.37", "", "needs the key 'poisson'"),
        ('"steel"', '"stele"', "the nearest is 'steel'"),
        ('"hexagonal"', '"hexagon"', "lattice: unknown kind 'hexagon'; the nearest is 'hexagonal'"),
        ('[lattice]\nkind = "hexagonal"\na = "5 mm"', "", r"in a \[lattice\] table"),
        ('a = "5 mm"', "", r"in a \[lattice\] table"),
        ("version = 1", "version = 2", "reads format 1"),
        ("[[shapes]]", "[[shapes]]\n" * 300, "limit of 500|missing"),
    ],
)
def test_mistakes_name_the_file_the_key_and_the_way_out(old, new, message, tmp_path):
    (path := tmp_path / "rods.toml").write_text(RODS.replace(old, new))
    with pytest.raises(ValueError, match=f"rods.toml: .*({message})"):
        jb.load_cell(path)


def test_parameters_images_and_other_kinds_of_material(tmp_path):
    (tmp_path / "grid.csv").write_text("0,1\n2,3\n")
    (path := tmp_path / "cell.toml").write_text("""
        parameters = { c = "2 km/s" }
        materials.solid = { shear_speed = "$c", rho = 1000 }
        materials.water = { rho = "1 g/cm^3", bulk_modulus = "2.2 GPa" }
        materials.glass = { eps = 4, polarization = "Hz" }
        image.path = "grid.csv"
        image.phases = { 0 = "solid", 1 = "water", 2 = "glass", 3 = "void" }
    """)
    with pytest.warns(jb.InputWarning, match="mixes a dielectric"):
        assert_allclose(jb.load_cell(path).mu, [[0.25, 4e9], [0, 1e-3]])
        assert jb.load_cell(path, C=1000).mu[0, 1] == 1e9

import json
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import jaxbounds as jb
from jaxbounds.cli import main
from jaxbounds.cli.kernels import cached_bounds
from jaxbounds.cli.printing import outward, table
from tests.reference import NESTED
from tests.tiers import thorough

FILES = Path(__file__).parents[2] / "examples/files"
SQUARE = "bounds --shape squares --fraction 0.25 --materials"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXBOUNDS_CACHE", "")

    def command(line, *more, code=0):
        with pytest.raises(SystemExit) as ended:
            main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert ended.value.code == code, err
        assert "\x1b" not in out + err
        return err if code == 2 else out

    return command


def test_fibers_and_the_method_meshed(run):
    Path("fibers.csv").write_text("x (um),y (um),radius (um)\n0,0,25\n25,10,20\n100,0,25\n")
    line = "bounds fibers.csv --materials 1.48,80 --size 0.1mm --json"
    for more, method in (
        ("--plot f.png", "rtol=1e-06"),
        ("--method meshed --order 3", "(order=3)"),
    ):
        found = json.loads(run(f"{line} {more}"))
        assert found["modulus"]["lower"] < 2.94809347 < found["modulus"]["upper"]
        assert method in found["method"]
    assert "Only Meshed" in run(f"{line} --method mm", code=2)
    Path("cell.toml").write_text(
        'matrix = "a"\n[materials.a]\nmu = 1\n[method]\nname = "meshed"\nrtol = 1e-5\n[[shapes]]\n'
        'kind = "polygon"\nsides = 4\nradius = 0.3872983346207417\nmaterial = "void"\n'
    )
    assert "0.48918" in run("bounds cell.toml")


@pytest.mark.thorough
def test_a_sweep_with_no_method_takes_a_mesh_unless_its_store_has_another_default(run):
    job = (
        'matrix = "epoxy"\n[parameters]\nr = 0.2\n[sweep.grid]\nr = [0.2, 0.6]\n[[shapes]]\n'
        'kind = "ellipse"\nradii = ["$r", 0.3]\nmaterial = "steel"\n'
    )
    Path("job.toml").write_text(job + '[method]\nname = "fitted"\nlevel = 4\n')
    assert "1 ok" in run("sweep job.toml --out old.zarr")
    Path("job.toml").write_text(job)
    assert "1 ok" in run("sweep job.toml --out old.zarr")
    assert "2 ok" in run("sweep job.toml --out new.zarr")


def test_json_and_table(run):
    found = json.loads(run(f"{SQUARE} 1.48:2,80:6 --method MM --order 7 --json"))
    assert list(found) == ["modulus", "speed", "tensor", "density", "method", "status"]
    assert_allclose(list(found["modulus"].values()), NESTED[0]["mm"][7], 1e-9)
    assert (found["density"], found["method"], found["status"]) == (3, "MM(7)", "ok")
    assert "modulus  2.494881   2.553066" in run(f"{SQUARE} 1.48:2,80:6 --method mm")
    text = run(f"{SQUARE} 1,inf --method mm --json")
    assert json.loads(text, parse_constant=pytest.fail)["speed"]["upper"] == np.inf


def test_kept_kernels_serve_new_values_and_survive_damage(tmp_path):
    def check(cell, method):
        kept, direct = cached_bounds(tmp_path, cell, method), jb.bounds(cell, method)
        assert_allclose(kept.tensor.upper, direct.tensor.upper, 1e-13, 1e-13)
        return list((tmp_path / "kernels").iterdir())

    def disk(radius, lattice):
        return jb.Cell(jb.Material(1), [jb.Circle(radius, jb.Material(5))], lattice)

    (path,) = check(disk(0.3, jb.Lattice.square()), jb.PWE(1))
    path.write_bytes(path.read_bytes()[:-99])
    assert len(check(disk(0.4, jb.Lattice.square(2)), jb.PWE(1))) == 1
    assert len(check(disk(0.3, jb.Lattice.rectangular(1, 1.1)), jb.PWE(1))) == 2


@pytest.mark.thorough
def test_a_second_run_answers_from_the_cache_and_says_nothing_else():
    command = [sys.executable, "-m", "jaxbounds", *f"{SQUARE} 1,5 --method pwe --order 2".split()]
    first, second = (subprocess.run(command, capture_output=True, check=True) for _ in range(2))
    assert first.stdout == second.stdout and second.stderr == b""


def test_printed_bounds_are_rounded_outward():
    rng = np.random.default_rng(0)
    for lower, gap in zip(
        10 ** rng.uniform(-9, 12, 300), 10 ** rng.uniform(-16, 0, 300), strict=True
    ):
        low, high = map(Decimal, outward(lower, lower * (1 + gap)))
        assert low <= Decimal(lower) and Decimal(lower * (1 + gap)) <= high
        assert float(high - low) < lower * (1.2 * gap + 1e-15)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{SQUARE} epoxy,stele", "nearest is 'steel'"),
        (f"{SQUARE} 1,-2", "zero or positive"),
        (f"{SQUARE} 1,2 --order 3", "pwe or mm"),
        (f"{SQUARE} 1,2 --method mm --rtol 1e-3", "--rtol does not apply"),
        (f"{SQUARE} 1,2 --method pwe --order 1000000", "memory"),
        ("bounds", "--shape"),
        ("bounds missing.toml", "missing.toml: No such file"),
        ("bounds missing.png --phase 0=1", "missing.png: No such file"),
        (f"sweep {FILES}/rods.toml --out run.zarr", "no [sweep] table"),
        (f"design {FILES}/rods.toml --out here", "no [design] table"),
        (f"sweep {FILES}/sweep.toml --out s3://bucket/run.zarr", "URL"),
        (f"design {FILES}/target.toml --out gs://bucket/result", "URL"),
        ("bounds a.csv --quantity mu --phase 0=1", "not both"),
    ],
)
def test_a_mistake_gets_one_message(run, line, message):
    assert message in run(line, code=2)


def test_a_table_has_two_digits_past_the_tolerance_in_line():
    tensor = jb.Interval(1234.5 * np.eye(2), (1234.5 + 1e-12) * np.eye(2))
    lines = table(jb.Bounds(tensor, 1.0, 0, None), rtol=1e-6).splitlines()
    assert lines[1].startswith("speed      35.135452    35.135453")
    assert lines[2].startswith("modulus  1234.5000    1234.5001")


@pytest.mark.parametrize("key", ['limits.r = [0.1, "0.4 mm"]', 'tolerances.r = "1 um"'])
def test_a_designs_lengths_with_units_need_a_sized_lattice(run, key):
    limits = "" if key.startswith("limits") else "limits.r = [0.1, 0.4]"
    Path("job.toml").write_text(f"""
        matrix = "epoxy"
        parameters.r = 0.2
        shapes = [{{ kind = "circle", radius = "$r", material = "steel" }}]
        [design]
        goal = "fastest"
        {key}
        {limits}
    """)
    assert "in a [lattice] table" in run("design job.toml --out result", code=2)


def test_a_cropped_slice_of_a_raw_file_of_permittivities(run):
    eps = np.arange(1, 61, dtype="f4").reshape(3, 4, 5)
    eps.tofile("a.raw")
    options = "--shape 3,4,5 --dtype float32 --axis 1 --page 2 --crop :-1,1: --quantity eps:Ez"
    found = json.loads(run(f"bounds a.raw {options} --method pwe --order 0 --json"))
    assert found["density"] == pytest.approx(eps[:-1, 2, 1:].mean())


def test_control_characters_in_a_file_do_not_reach_the_terminal(run):
    Path("cell.json").write_text('{"matrix": "a", "materials": {"\\u001b[31m": {"mu": -1}}}')
    assert "\\x1b[31m" in run("bounds cell.json", code=2)


def test_help_and_version_need_no_jax():
    for arguments, shown in ((["bounds", "--help"], "Examples:"), (["--version"], jb.__version__)):
        command = [sys.executable, "-X", "importtime", "-m", "jaxbounds", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert shown in done.stdout and " jax\n" not in done.stderr


def test_the_library_loads_none_of_the_workflows_dependencies():
    heavy = "matplotlib pydantic typer rich xarray zarr optax PIL pint dask"
    program = (
        f"import sys, jaxbounds as jb; jb.enclose; print(set({heavy!r}.split()) & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def test_an_image_with_its_plot(run):
    Image.fromarray(np.array([[0, 255], [255, 255]], np.uint8)).save("micro.png")
    assert "255: 3 pixels" in run("bounds micro.png --phase 0=80", code=2)
    found = json.loads(
        run("bounds micro.png --phase 0=80 --phase 255=1.48 --json --plot field.png")
    )
    assert found["modulus"]["lower"] < jb.exact.obnosov(1.48, 80) < found["modulus"]["upper"]
    assert Image.open("field.png").width > 500


def test_sweep_with_plot_and_export(run):
    assert "303 points: 303 ok" in run(
        "sweep --out run.zarr --plot run.png --export run.csv", FILES / "sweep.toml"
    )
    rows = pd.read_csv("run.csv")
    assert_allclose(rows.query("f == 1").modulus_upper, [5e9, 20e9, 81e9], 1e-12)
    assert Path("run.png").exists()


@pytest.mark.parametrize("name", [thorough("target"), "topology"])
def test_a_design_reads_back_with_the_same_bounds(run, name):
    run("design --out result", FILES / f"{name}.toml")
    reported = json.loads(Path("result/bounds.json").read_text())
    again = json.loads(run("bounds result/design.toml --json"))
    assert_allclose(list(again["speed"].values()), list(reported["speed"].values()), 1e-11)
    if name == "target":
        assert_allclose(list(again["speed"].values()), 1100, 1e-6)
    else:
        picture = jb.read_image(
            "result/design.png", {0: jb.materials.EPOXY, 255: jb.materials.STEEL}
        )
        assert np.array_equal(picture.mu, jb.load_cell("result/design.toml").mu)


@pytest.mark.thorough
def test_figures(run):
    run("figures --out here --points 3")
    for number, panels in enumerate(("ab", "ab", "abcd", "ab"), start=1):
        rows = pd.read_csv(f"here/figure{number}.csv")
        assert "".join(rows.panel.unique()) == panels and Path(f"here/figure{number}.png").exists()
        mm, pwe = (rows[rows.method == name].reset_index() for name in ("MM", "PWE"))
        assert np.all(mm.speed_upper < pwe.speed_upper * (1 + 1e-9))
        assert_allclose(mm.speed_lower[0], (1.48e9 / 1142 if number == 2 else 81e9 / 7780) ** 0.5)

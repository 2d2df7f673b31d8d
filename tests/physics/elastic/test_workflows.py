import itertools
import json
import os
import signal
import subprocess
import sys
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import jaxbounds as jb
from examples import auxetic
from jaxbounds import Material as M
from jaxbounds.adaptive.choice import candidates
from jaxbounds.cli import main
from jaxbounds.materials import SILICON, VOID
from jaxbounds.physics.problems import pose
from tests.physics.elastic import known
from tests.physics.elastic.known import EPOXY, KNOWN, STEEL

STRAIN = "plane strain"
CRYSTAL = M.crystal(known.random_crystal(np.random.default_rng(0)), 3, 0.4)
LABELS = np.array([[0, 1, 1], [0, 2, 0]])
FILE = """
physics = "plane-strain"
matrix = "soft"
parameters = { turn = 0.5 }
materials.soft = { young = "4.35 Pa", poisson = 0.368 }
materials.hard = { c11 = 283.5, c12 = 121.5, c44 = 81, angle = "20 deg" }
shapes = [{ kind = "ellipse", radii = [0.4, 0.2], angle = "$turn", material = "hard" }]
sweep = { grid = { turn = [0.5, 1.4] }, gradient = ["turn"] }
"""


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main([str(x) for x in arguments])
    assert ended.value.code == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("suffix", [".toml", ".json"])
@pytest.mark.parametrize(
    "cell",
    [
        jb.Cell(
            CRYSTAL,
            [jb.Circle(0.3, SILICON), jb.Circle(0.2, M([[2, 1], [1, 3]])), jb.Circle(0.1, VOID)],
        ),
        jb.Pixels.of(LABELS, [CRYSTAL, STEEL, M(np.inf)]),
        jb.Pixels.of(LABELS, [SILICON, STEEL, VOID]),
        jb.Pixels(1.0 + LABELS, poisson=LABELS / 10),
        jb.Pixels((1 + LABELS)[..., None, None] * np.array([[2, 1], [1, 3]])),
    ],
)
def test_a_cell_file_keeps_every_constant(cell, suffix, tmp_path):
    jb.save_cell(cell, path := tmp_path / f"cell{suffix}", physics="elastic")
    job = jb.load_job(path)

    def constants(cell):
        phases, labels = cell.palette()
        return [cell.phases(), jax.tree.map(lambda x: x if labels is None else x[labels], phases)]

    assert job.physics == "elastic"
    assert jax.tree.all(jax.tree.map(np.array_equal, constants(cell), constants(job.cell())))


def test_the_command_line(tmp_path, capsys):
    (path := tmp_path / "cell.toml").write_text(FILE)
    data = json.loads(run(capsys, "bounds", path, "--json", "--plot", tmp_path / "a.png"))
    assert np.allclose(data["tensor"]["upper"], KNOWN["tilted ellipse"][1], 0, 2e-5)
    assert data["C16"]["lower"] < 0.32206299 < data["C16"]["upper"] and "transverse_speed" in data
    options = "--shape squares --fraction 0.25 --materials 1.6:1:0.3,81:1:0.3 --rtol 1e-3"
    table = run(capsys, "bounds", *options.split(), "--physics", "elastic")
    assert all(name in table for name in ("longitudinal speed", "antiplane speed", "nu31", "C44"))


@pytest.mark.thorough
def test_a_sweep_makes_new_meshes_and_knows_its_physics(tmp_path, capsys):
    (path := tmp_path / "cell.toml").write_text(FILE + 'method = { name = "meshed", rtol = 1e-4 }')
    store = tmp_path / "run.zarr"
    assert "2 ok" in run(capsys, "sweep", path, "--out", store, "--plot", tmp_path / "a.png")
    job = jb.load_job(path)
    arguments = job.cell, job.grid(), job.method, ["turn"], store
    found = jb.sweep(*arguments, physics=STRAIN)
    for k, turn in enumerate((0.5, 1.4)):
        near = [
            jb.enclose(job.cell(turn=turn + d), 1e-7, physics=STRAIN).young().mid
            for d in (-0.01, 0, 0.01)
        ]
        assert (
            found.young_lower[k]
            <= near[1]
            <= found.young_upper[k]
            < found.young_lower[k] * (1 + 1e-4)
        )
        assert found.d_young_upper_d_turn[k] == pytest.approx((near[2] - near[0]) / 0.02, 1e-2)
    for other in ("scalar", "plane stress"):
        with pytest.raises(ValueError, match="physics differ"):
            jb.sweep(*arguments, physics=other)


OVAL = """
physics = "plane-strain"
matrix = "soft"
parameters = { length = 0.4, hard = 80 }
materials.soft = { mu = 1.5, poisson = 0.368 }
materials.hard = { mu = "$hard", poisson = 0.3 }
shapes = [{ kind = "ellipse", radii = ["$length", 0.2], angle = 0.2, material = "hard" }]
method = { name = "auto", rtol = 1e-4 }
"""


@pytest.mark.thorough
def test_a_sweep_of_an_ellipse_takes_a_mesh_where_fitted_does_not_serve(tmp_path, capsys):
    """The ellipse is invalid, plain, all but touching and overlapping; and solid or a hole."""
    grid = {"length": [-1, 0.4, 0.5, 0.6], "hard": [80, 0]}
    table = f"grid = {{ length = {grid['length']}, hard = {grid['hard']} }}"
    (path := tmp_path / "a.toml").write_text(f'{OVAL}sweep = {{ {table}, gradient = ["length"] }}')
    for _ in ("begun", "resumed"):
        said = run(capsys, "sweep", path, "--out", tmp_path / "a.zarr")
        assert "6 ok, 2 invalid geometry" in said
    found, job = xr.open_zarr(tmp_path / "a.zarr", chunks=None), jb.load_job(path)
    assert found.attrs["method"] == "Fitted(5) or Meshed(rtol=0.0001)"
    for length, hard in itertools.product(grid["length"][1:], grid["hard"]):
        cells = [job.cell(length=length + d, hard=hard) for d in (-2e-3, 0, 2e-3)]
        near = [jb.enclose(cell, 1e-5, physics=STRAIN).young() for cell in cells]
        at = found.sel(length=length, hard=hard)
        assert at.young_lower <= near[1].upper and near[1].lower <= at.young_upper
        assert at.young_upper - at.young_lower < 1e-4 * at.young_upper
        slope = (near[2].mid - near[0].mid) / 4e-3
        assert float(at.d_young_upper_d_length) == pytest.approx(slope, 2e-2)


@pytest.mark.thorough
def test_a_sweep_counts_the_points_that_miss_its_rtol(tmp_path):
    """At a contrast of 1e14 the gap stops well above 1e-8. The first point is invalid."""

    def make(hard):
        return jb.Cell(EPOXY, [jb.Circle(0.3, M(hard, poisson=0.3))])

    methods, grid = [jb.PWE(1), jb.Meshed(make(8e10), rtol=1e-8)], {"hard": [-1, 1e23, 8e10]}
    for _ in ("begun", "resumed"):
        with pytest.warns(jb.GapWarning, match="at 1 of the points"):
            found = jb.sweep(make, grid, methods, (), tmp_path / "a", physics=STRAIN)
    gaps = (1 - found.shear_lower / found.shear_upper).values[1]
    assert gaps[2] < 1e-8 < gaps[1]


@pytest.mark.thorough
def test_an_interrupt_while_the_host_makes_meshes(tmp_path):
    table = "sweep.grid.length = { start = 0.55, stop = 0.7, count = 200 }"
    (path := tmp_path / "a.toml").write_text(OVAL + table)
    command = [sys.executable, "-m", "jaxbounds", "sweep", path, "--out", tmp_path / "a"]
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    with subprocess.Popen([*command, "--chunk-size", "8"], env=environment) as process:
        while not list(tmp_path.glob("a/status/c/*")) and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
    assert process.returncode == 130


def test_a_sweep_takes_a_mesh_for_an_ellipse_that_fitted_does_not_serve():
    def level(shape, rtol=1e-6, physics=STRAIN):
        method = candidates(pose(jb.Cell(EPOXY, [shape]), physics), rtol).for_sweep()
        return getattr(method, "level", None)

    plain, middle, large = (
        jb.Ellipse((a, b), STEEL, angle=0.5) for a, b in ((0.4, 0.2), (0.4, 0.33), (0.45, 0.4))
    )
    assert level(plain) == 5 and level(middle) > 5
    assert level(large) is None and level(jb.Circle(0.3, STEEL)) == 4
    assert level(plain, physics="elastic") is level(plain, physics="scalar") is None


def test_a_store_tells_solids_apart_by_their_second_constant(tmp_path):
    def sweep(poisson):
        def make(f):
            return jb.nested_squares(f, [EPOXY, M(9, poisson=poisson)])

        return jb.sweep(
            make, {"f": [0.0, 1.0]}, jb.PWE(0), store=tmp_path / "a.zarr", physics=STRAIN
        )

    assert sweep(0.25).longitudinal_speed_upper[1] == pytest.approx(27**0.5)
    with pytest.raises(ValueError, match="materials or geometry differ"):
        sweep(0.3)


@pytest.mark.thorough
@pytest.mark.parametrize("nested", [jb.nested_circles, jb.nested_squares])
def test_a_design_meets_a_transverse_speed(nested):
    loss = jb.design.hit_speed(1.6, wave="transverse")
    found = jb.design.optimize(
        lambda f: nested(f, [EPOXY, STEEL]),
        {"f": 0.3},
        {"f": (0.1, 0.6)},
        loss,
        rtol=1e-4,
        physics=STRAIN,
    )
    speed = jb.enclose(found.cell, physics=STRAIN).speed(wave="transverse")
    assert found.converged and speed.mid == pytest.approx(1.6, 1e-4)


@pytest.mark.thorough
def test_the_auxetic_design(tmp_path):
    design = auxetic.main(tmp_path)
    assert set(np.unique(design.labels)) == {0, 1} and (design.cell.mu == 0).any()
    assert np.all(design.bounds.poisson(np.array([0, np.pi / 2])).upper < -0.5)


@pytest.mark.thorough
def test_an_elastic_checkpoint_resumes_and_knows_its_physics(tmp_path):
    def design(physics, **options):
        options |= {"starts": 1, "steps": 24, "physics": physics}
        return jb.design.topology([EPOXY, CRYSTAL], (8, 8), 0.5, jb.design.stiffest(), **options)

    def stop(step, _):
        if step == 22:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        design("elastic", checkpoint=tmp_path / "a.npz", report=stop)
    assert np.array_equal(
        design("elastic", checkpoint=tmp_path / "a.npz").history, design("elastic").history
    )
    with pytest.raises(ValueError, match="different physics"):
        design("scalar", checkpoint=tmp_path / "a.npz")


def test_the_branches_start_at_the_upper_speeds_of_plane_waves():
    cell = jb.Cell(
        CRYSTAL, [jb.Ellipse((0.3, 0.2), STEEL, angle=0.3)], jb.Lattice([2, 0.1], [0.5, 1.5])
    )
    found, k = (
        jb.bounds(cell, jb.PWE(2), physics="elastic"),
        1e-3 * np.array([np.cos(0.7), np.sin(0.7)]),
    )
    speeds = sorted(found.speed(0.7, wave=wave).upper for wave in found.waves)
    assert np.allclose(jb.dispersion(cell, k, 2, 3, physics="elastic") / 1e-3, speeds, 1e-5)
    assert len(jb.plot.slowness(found).lines) == 6
    plt.close("all")


def test_the_branches_of_a_uniform_solid_are_straight():
    cell, k = jb.Cell(M(2, 8, poisson=0.25)), np.array([1.2, 0.5])
    assert np.allclose(jb.dispersion(cell, k, 1, 2, physics=STRAIN), 1.3 * np.sqrt([2 / 8, 6 / 8]))

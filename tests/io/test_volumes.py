"""One volume in every format, and the command line on it."""

import json
import os

import h5py
import nrrd
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import jaxbounds as jb
from jaxbounds.cli import main
from jaxbounds.cli import volume as command
from jaxbounds.io.pictures import block

LABELS = np.random.default_rng(0).choice(np.array([0, 85, 170], np.uint8), (11, 6, 5))
PHASES = {0: 1.0, 85: jb.materials.VOID, 170: jb.Material(3.0, 2.0)}
MU = np.select([LABELS == 0, LABELS == 170], [1.0, 3.0])


def folder(path, array, suffix=".png", step=1):
    path.mkdir()
    for k, page in enumerate(array):
        Image.fromarray(page).save(path / f"scan2_{k * step}{suffix}")
    (path / "notes.txt").write_text("kept")
    (path / "._scan2_0.png").write_text("a fork")


def hdf5(path, array, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/image", data=array).attrs.update(attributes)
        file["preview"] = array[0]


def matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["A"] = array.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def palette(path, array):
    pages = [Image.fromarray(page // 85).convert("P") for page in array]
    for page in pages:
        page.putpalette([0] * 3 + [85] * 3 + [170] * 3)
    pages[0].save(path, save_all=True, append_images=pages[1:])


WRITERS = {
    "a.tif": tifffile.imwrite,
    "imagej.tif": lambda path, x: tifffile.imwrite(path, x, imagej=True, metadata={"axes": "ZYX"}),
    "wide.tiff": lambda path, x: tifffile.imwrite(path, x.astype(">i2"), compression="zlib"),
    "palette.tif": palette,
    "pngs": folder,
    "tiffs": lambda path, x: folder(path, x, ".TIF", 5),
    "colours": lambda path, x: folder(path, x[..., None].repeat(3, -1), ".bmp"),
    "a.npy": np.save,
    "fortran.npy": lambda path, x: np.save(path, np.asfortranarray(x[None], float)),
    "a.npz": lambda path, x: np.savez_compressed(path, im=x, spacing=[1, 1, 1], top=x[0]),
    "a.mat": lambda path, x: scipy.io.savemat(path, {"A": x}),
    "new.mat": matlab_73,
    "a.h5": hdf5,
    "a.nrrd": lambda path, x: nrrd.write(str(path), x),
    "a.nhdr": lambda path, x: nrrd.write(str(path), x.astype(">u2"), {"encoding": "raw"}),
    "a.raw": lambda path, x: x.tofile(path),
}


def written(tmp_path, name, array=LABELS):
    WRITERS[name](tmp_path / name, array)
    return tmp_path / name, {"shape": array.shape, "dtype": "uint8"} if "raw" in name else {}


@pytest.mark.filterwarnings("ignore:.*numbered in steps of 5")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_array(name, tmp_path, monkeypatch):
    path, options = written(tmp_path, name)
    cell = jb.read_volume(path, PHASES, mirror=True, **options)
    assert np.array_equal(cell.mu, MU) and np.allclose(cell.spacing, 1 / 11) and cell.mirror
    assert np.array_equal(cell.rho, np.select([LABELS == 0, LABELS == 170], [1.0, 2.0]))

    monkeypatch.setattr(block, "MAX_VOXELS", 200)
    with pytest.raises(
        ValueError, match=r"11 × 6 × 5 is larger than the limit of 200 voxels.*crop"
    ):
        jb.read_volume(path, PHASES, **options)
    for crop in (np.s_[2:-3, :, 1:4], "2:-3,:,1:4"):
        part = jb.read_volume(path, PHASES, crop=crop, mirror=True, **options)
        assert np.array_equal(part.mu, MU[2:-3, :, 1:4])


@pytest.mark.parametrize("name", [name for name in WRITERS if "." in name and "nhdr" not in name])
def test_a_file_that_is_cut_short_is_refused(name, tmp_path):
    path, options = written(tmp_path, name)
    os.truncate(path, path.stat().st_size * 2 // 3)
    with pytest.raises(ValueError, match=name):
        jb.read_volume(path, PHASES, mirror=True, **options)


def test_a_stack_that_has_lost_whole_pages_is_refused(tmp_path):
    first, *others = map(Image.fromarray, LABELS)
    first.save(
        path := tmp_path / "a.tif", save_all=True, append_images=others, compression="tiff_lzw"
    )
    assert np.array_equal(jb.read_volume(path, PHASES, mirror=True).mu, MU)
    for length in range(path.stat().st_size - 60, 0, -23):
        os.truncate(path, length)
        with pytest.raises(ValueError, match=r"a\.tif"):
            jb.read_volume(path, PHASES, mirror=True)


def test_the_sides_come_from_the_file_unless_they_are_given(tmp_path):
    notes = {"spacing": 3.0, "unit": "um", "axes": "ZYX"}
    tifffile.imwrite(tmp_path / "a.tif", LABELS, imagej=True, resolution=(1, 0.5), metadata=notes)
    hdf5(tmp_path / "a.h5", LABELS, element_size_um=[3, 2, 1])
    nrrd.write(str(tmp_path / "a.nrrd"), LABELS, {"spacings": [3, 2, 1]})
    nrrd.write(
        str(tmp_path / "c.nrrd"), LABELS, {"spacings": [3e-3, 2, 1], "units": ["mm", "um", "um"]}
    )
    turned = {"space": "LPS", "space directions": [[0, 3, 0], [-2, 0, 0], [0, 0, 1]]}
    nrrd.write(str(tmp_path / "b.nrrd"), LABELS, turned)
    for path in tmp_path.iterdir():
        assert np.allclose(jb.read_volume(path, PHASES, size=33, mirror=True).spacing, [3, 2, 1])
        assert jb.read_volume(path, PHASES, size=(1, 2, 3), mirror=True).size.tolist() == [1, 2, 3]


def test_thresholds_and_material_values(tmp_path):
    np.save(path := tmp_path / "a.npy", LABELS + np.random.default_rng(0).random(LABELS.shape))
    parted = jb.read_volume(path, {0: 1, 1: 0, 2: 3}, threshold=[40, 120], mirror=True)
    assert np.array_equal(parted.mu, MU) and parted.rho.shape == ()
    assert np.array_equal(jb.read_volume(path, "mu:2", mirror=True).mu, np.load(path))


def test_doubts(tmp_path):
    folder(gappy := tmp_path / "gappy", LABELS)
    (gappy / "scan2_4.png").unlink()
    with pytest.warns(jb.InputWarning, match="jump from number 3 to 5"):
        jb.read_volume(gappy, PHASES, mirror=True)
    i, j, k = np.indices((24, 12, 12))
    np.save(tmp_path / "wedge.npy", i > j + k)
    with pytest.warns(jb.InputWarning, match="does not look periodic.*--mirror"):
        jb.read_volume(tmp_path / "wedge.npy", {0: 0, 1: 1})


def stray(path):
    folder(path, LABELS)
    Image.fromarray(LABELS[0]).save(path / "overview.png")


def decimals(path):
    path.mkdir()
    for depth in (0.5, 0.75, 0.8):
        Image.fromarray(LABELS[0]).save(path / f"z{depth}.png")


def uneven(path):
    folder(path, [LABELS[0], LABELS[1, :3]])


@pytest.mark.parametrize(
    ("name", "write", "options", "message"),
    [
        ("a.npy", lambda p: np.save(p, LABELS[0]), {}, "a volume has three axes"),
        ("a.npy", lambda p: np.save(p, LABELS + 1), {}, "values have no material"),
        ("a.npy", lambda p: np.save(p, LABELS), {"crop": "0:20,:,:"}, "along x1 0 to 20"),
        ("a.npy", lambda p: np.save(p, LABELS), {"crop": (0, 0, 3, 3)}, "each of the three axes"),
        ("a.npz", lambda p: np.savez(p, a=LABELS, b=LABELS), {}, "--variable"),
        ("a.raw", LABELS.tofile, {}, "--shape PAGES,ROWS,COLUMNS"),
        ("a.raw", LABELS.tofile, {"shape": (2000,) * 3, "dtype": "u1"}, "limit of 1,073,741,824"),
        ("a.png", Image.fromarray(LABELS[0]).save, {}, "it has one page"),
        ("a.csv", lambda p: p.write_text("0,0\n0,0"), {}, "one plane"),
        ("a.tif", lambda p: tifffile.imwrite(p, LABELS[None].repeat(2, 0)), {}, "several axes"),
        ("a.nrrd", lambda p: p.write_text("NRRD0004\ntype: ?\n"), {}, "a.nrrd"),
        ("stray", stray, {}, "not one numbered series.*overview.png"),
        ("decimals", decimals, {}, "may count or be a decimal"),
        ("uneven", uneven, {}, r"scan2_1.png has the shape \(3, 5\)"),
        ("empty", lambda p: p.mkdir(), {}, "two or more"),
    ],
)
def test_refusals(name, write, options, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        jb.read_volume(tmp_path / name, PHASES, **options)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXBOUNDS_CACHE", "")
    channel = np.zeros((4, 4, 4), np.uint8)
    channel[:, :2, :2] = channel[1, 3, 3] = 1
    np.save("a.npy", channel)

    def bounds(line, code=0):
        with pytest.raises(SystemExit) as ended:
            main(f"bounds --volume a.npy --phase 0=void --phase 1=2 --mirror {line}".split())
        assert ended.value.code == code
        return capsys.readouterr()

    return bounds


def test_the_command_line(run, tmp_path, monkeypatch):
    monkeypatch.setattr(command, "_LONG", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    out, err = run("--plot flux.png")
    assert "does not percolate along x2 or x3" in err and "4 × 4 × 4 voxels: about" in err
    rows = {line[:20].strip(): line[20:].split() for line in out.splitlines()}
    assert float(rows["x1 tortuosity"][0]) <= 17 / 16 <= float(rows["x1 tortuosity"][1]) < 1.07
    assert "voxels   4 × 4 × 4 cubes" in out
    assert " ".join(rows["x2 modulus"]) == "0 0 does not percolate"
    assert Image.open(tmp_path / "flux.png").width > 1000

    found = json.loads(run("--direction x1 --json").out)
    assert found["formation_factor"]["lower"] <= 4 <= found["formation_factor"]["upper"] < 4.01
    assert found["percolates"] and found["along"] == [1, 0, 0]
    assert json.loads(run("--direction 0,0,2 --json").out)["tortuosity"]["lower"] == np.inf


def test_the_shape_of_the_voxels_is_printed(run):
    blocked = "--direction x3 --size 8,2,3"
    assert "voxels   4 × 4 × 4 boxes of 4 × 1 × 1.5" in run(blocked).out
    voxels = json.loads(run(f"{blocked} --json").out)["voxels"]
    assert voxels == {"shape": [4, 4, 4], "sides": [4, 1, 1.5]}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--direction 30deg", "x1, x2, x3 or a vector"),
        ("--size 1,2", "its three sides"),
        ("--page 2", "--page does not apply to a volume"),
        ("--method mm", "does not cover volumes"),
        ("--level 1 --rtol 0.1", "--rtol does not apply"),
        ("--physics elastic", "scalar equation only"),
    ],
)
def test_mistakes_on_the_command_line(run, line, message):
    assert message in run(line, 2).err

"""One picture as many tools save it. It has no symmetry, so a flip or a turn shows."""

import itertools

import h5py
import imagecodecs
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

import jaxbounds as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbounds.InputWarning")

SEEN = np.zeros((24, 32), np.uint8)
SEEN[4:16, 6:22] = 1
SEEN[4:8, 6:9] = 0
ARRAY = SEEN[::-1].T
TWO = {0: jb.Material(1), 1: jb.Material(2)}
BYTES = {0: jb.Material(1), 255: jb.Material(2)}


def seen(path, phases=TWO, **options):
    return jb.read_image(path, phases, **options).mu.T[::-1] - 1


def same(path, phases=TWO, expected=SEEN, **options):
    assert np.array_equal(seen(path, phases, **options), expected)


@pytest.mark.parametrize("dtype", ["i1", "u2", "i2", "u4", "i4", "i8", "f2", "f4", "f8"])
def test_tiff_samples_of_every_type_order_and_packing(dtype, tmp_path):
    low = 0 if dtype[0] == "u" else -100
    noise = np.random.default_rng(0).integers(0, 20, SEEN.shape)
    values = (low + 90 * SEEN.astype(int) + noise).astype(dtype)
    for order, compression, tile in itertools.product(
        "<>", (None, "zlib", "lzw"), (None, (16, 16))
    ):
        options = {"byteorder": order, "compression": compression, "tile": tile}
        tifffile.imwrite(path := tmp_path / "a.tif", values, **options)
        same(path, threshold=low + 50)


def test_sixteen_bit_colour(tmp_path):
    colors = np.where(SEEN[..., None], [65535, 34952, 0], [0, 0, 0]).astype("u2")
    tifffile.imwrite(tmp_path / "packed.tif", colors, byteorder=">")
    planes = np.moveaxis(colors, 2, 0)
    tifffile.imwrite(tmp_path / "planar.tif", planes, photometric="rgb", planarconfig="separate")
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(colors))
    (tmp_path / "deep.ppm").write_bytes(b"P6 32 24 65535\n" + colors.astype(">u2").tobytes())
    for path in tmp_path.iterdir():
        same(path, threshold=32768)
        same(path, {"black": TWO[0], "#ff8800": TWO[1]})


def test_tiff_that_pillow_writes(tmp_path):
    Image.fromarray(SEEN > 0).save(tmp_path / "fax.tif", compression="group4")
    Image.fromarray(SEEN * 255).convert("CMYK").save(tmp_path / "print.tif")
    Image.fromarray(SEEN * 255).convert("RGB").save(tmp_path / "jpeg.tif", compression="jpeg")
    Image.fromarray(SEEN * 255).convert("LA").save(tmp_path / "alpha.tif")
    with tifffile.TiffWriter(tmp_path / "thumbnail.tif") as file:
        file.write(SEEN * 255)
        file.write(SEEN[::4, ::4], subfiletype=1)
    for path in tmp_path.iterdir():
        same(path, threshold=128)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_tags_as_pillow_applies_them(orientation, tmp_path):
    from PIL import ImageOps

    tags = Image.Exif()
    tags[0x0112] = orientation
    Image.fromarray(SEEN).save(tmp_path / "a.png", exif=tags)
    tifffile.imwrite(tmp_path / "a.tif", SEEN, extratags=[(274, "H", 1, orientation, True)])
    with Image.open(tmp_path / "a.png") as image:
        upright = np.asarray(ImageOps.exif_transpose(image))
    for path in tmp_path.iterdir():
        same(path, expected=upright)
        same(path, expected=upright[1:-1, 2:], crop=np.s_[1:-1, 2:])


def inverted(path, kind):
    """Stored as 0 and a top value, of which 0 is shown white."""
    if kind == "palette":
        table = np.tile(257 * np.arange(255, -1, -1, dtype="u2"), (3, 1))
        tifffile.imwrite(path, SEEN * 255, colormap=table)
        return 255
    top = 1 if kind == "?" else np.iinfo(kind).max
    tifffile.imwrite(path, (SEEN.astype(int) * top).astype(kind), photometric="miniswhite")
    return top


@pytest.mark.parametrize("kind", ["?", "u1", "u2", "palette"])
def test_stored_and_shown_values_that_differ(kind, tmp_path):
    top = inverted(path := tmp_path / "a.tif", kind)
    for options in ({"phases": {0: TWO[0], top: TWO[1]}}, {"threshold": top / 2}):
        with pytest.warns(
            jb.InputWarning, match=r"76\.6% .* as shown.* 23\.4% as stored.*--values"
        ):
            same(path, expected=1 - SEEN, **options)
        same(path, values="stored", **options)
        same(path, expected=1 - SEEN, values="shown", **options)


def test_the_shape_of_a_pixel(tmp_path):
    tifffile.imwrite(tmp_path / "imagej.tif", SEEN, imagej=True, resolution=(1, 0.25))
    sizes = {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 1}
    tifffile.imwrite(tmp_path / "a.ome.tif", SEEN, metadata=sizes)
    Image.fromarray(SEEN).save(tmp_path / "a.png", dpi=(1016, 254))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=ARRAY).attrs["element_size_um"] = [9, 1, 4]
    for path in list(tmp_path.iterdir()):
        for size, height in ((None, 3), (2, 6), ((2, 5), 5)):
            assert jb.read_image(path, TWO, size=size).lattice.a2[1] == pytest.approx(height)
    (cell := tmp_path / "cell.toml").write_text(
        'image = { path = "a.png", phases = { 0 = "epoxy", 1 = "steel" }, mirror = true }'
    )
    assert jb.load_cell(cell).lattice.a2[1] == pytest.approx(3)


def test_transparency(tmp_path):
    path = tmp_path / "a.png"
    for ink, expected in ((255, SEEN), (0, 1 - SEEN)):
        Image.fromarray(np.dstack([np.full_like(SEEN, ink), 255 * SEEN])).save(path)
        same(path, expected=expected, threshold=128)
    Image.fromarray(np.dstack([255 * np.roll(SEEN, 3, 0), 255 * SEEN])).save(path)
    with pytest.warns(jb.InputWarning, match="transparent"):
        seen(path, threshold=128)


def test_an_array_that_may_be_a_colour_picture(tmp_path):
    np.save(path := tmp_path / "rgb.npy", np.dstack([SEEN * 255] * 3))
    with pytest.raises(ValueError, match="colour picture or a stack"):
        seen(path, BYTES)
    with pytest.warns(jb.InputWarning, match="colour picture or a stack"):
        seen(path, BYTES, page=0)
    same(path, BYTES, values="shown")
    same(path, BYTES, SEEN.T[::-1], page=0, axis=2)


def matlab73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=np.ones((5, 2), "u2")).attrs["MATLAB_class"] = b"char"
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def with_an_object(path):
    """A workspace whose first variable is of the opaque class, as a MATLAB string is."""
    scipy.io.savemat(path, {"img": ARRAY, "dx": 0.1})
    data = path.read_bytes()
    body = np.array([6, 8, 17, 0], "<u4").tobytes() + b"\1\0\1\0s\0\0\0\1\0\4\0MCOS\1\0\1\0s\0\0\0"
    path.write_bytes(data[:128] + np.array([14, len(body)], "<u4").tobytes() + body + data[128:])


def hdf5(path, array=ARRAY):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/labels", data=array, compression="gzip")
        file["name"], file["scale"] = "sample", 0.1


def plain(header, rows):
    return lambda path: path.write_text(header + "\n".join(" ".join(map(str, r)) for r in rows))


FRAME = pd.DataFrame(SEEN)
NAMED = FRAME.rename(columns="V{}".format, index=lambda k: str(k + 1))
FILES = {
    "a.npz": lambda p: np.savez_compressed(p, bw=ARRAY > 0, note="text", scale=0.1),
    "fortran.npy": lambda p: np.save(p, np.asfortranarray(ARRAY.astype(">f4"))),
    "binary.pgm": lambda p: p.write_bytes(b"P5\n# a note\n32 24\n255\n" + SEEN.tobytes()),
    "labels.pgm": plain("P2 32 24 3\n", SEEN),
    "colour.ppm": lambda p: Image.fromarray(np.dstack([SEEN] * 3)).save(p),
    "object.mat": with_an_object,
    "sparse.mat": lambda p: scipy.io.savemat(p, {"a": scipy.sparse.csc_array(1.0 * ARRAY)}),
    "v4.mat": lambda p: scipy.io.savemat(p, {"a": 1.0 * ARRAY}, format="4"),
    "v73.mat": lambda p: matlab73(p, a=1.0 * ARRAY),
    "a.h5": hdf5,
    "pandas.csv": FRAME.to_csv,
    "header.csv": lambda p: FRAME.to_csv(p, index=False),
    "index.csv": lambda p: FRAME.to_csv(p, header=False),
    "corner.csv": lambda p: FRAME.to_csv(p, index_label="y/x"),
    "zero corner.csv": lambda p: FRAME.to_csv(p, index_label="0"),
    "spaces.txt": lambda p: FRAME.to_csv(p, sep=" "),
    "tabs.tsv": lambda p: FRAME.to_csv(p, sep="\t"),
    "r.csv": lambda p: NAMED.to_csv(p, quoting=2),
    "r.txt": lambda p: NAMED.to_csv(p, sep=" ", quoting=2, index_label=False),
    "names.csv": lambda p: NAMED.rename(index="row {}".format).to_csv(p, sep=";"),
    "names and numbers.csv": lambda p: FRAME.rename(index="r{}".format).to_csv(p),
    "comments.dat": plain("#### \n#NOTE! from the lab\n#" + "0 " * 32 + "\n", SEEN),
}


@pytest.mark.parametrize("name", FILES)
def test_other_tools_files_whole_and_cropped(name, tmp_path):
    FILES[name](path := tmp_path / name)
    same(path)
    same(path, expected=SEEN[1:20, 2:], crop=(2, 1, 32, 20))


def test_headerless_files(tmp_path):
    SEEN.astype(">u2").tofile(path := tmp_path / "a.raw")
    same(path, shape=(24, 32), dtype=">u2")
    for options, message in [
        ({}, "1,536 bytes.*--shape"),
        ({"shape": (24, 32), "dtype": "uint8"}, "1,536 bytes.*has 768"),
        ({"shape": (24, 32), "dtype": "object"}, "dtype must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            seen(path, **options)
    with pytest.warns(jb.InputWarning, match="the height comes first"):
        seen(path, shape=(32, 24), dtype=">u2", mirror=True)
    np.savetxt(path := tmp_path / "list.dat", SEEN.ravel())
    same(path, shape=(24, 32))


@pytest.mark.parametrize("axis", range(3))
def test_a_stack_is_cut_along_any_axis(axis, tmp_path):
    volume = np.random.default_rng(0).integers(0, 2, (5, 6, 7), np.uint8)
    calibration = {
        "resolution": (1, 0.5),
        "metadata": {"axes": "ZYX", "spacing": 3e3, "unit": "micron", "zunit": "nm"},
    }
    sizes = {f"PhysicalSize{name}": size for name, size in zip("XYZ", (1, 2, 3), strict=True)}
    tifffile.imwrite(tmp_path / "a.ome.tif", volume, metadata={"axes": "ZYX", **sizes})
    tifffile.imwrite(tmp_path / "a.tif", volume, imagej=True, **calibration)
    tifffile.imwrite(
        tmp_path / "one header.tif", volume, imagej=True, truncate=True, metadata={"axes": "ZYX"}
    )
    pages = [Image.fromarray(page) for page in volume]
    pages[0].save(tmp_path / "a.png", save_all=True, append_images=pages[1:])
    volume.tofile(tmp_path / "a.raw")
    np.save(tmp_path / "a.npy", volume)
    np.savez(tmp_path / "a.npz", volume)
    scipy.io.savemat(tmp_path / "a.mat", {"a": volume})
    matlab73(tmp_path / "v73.mat", a=volume)
    hdf5(tmp_path / "a.h5", volume)
    plane = np.take(volume, 2, axis)[1:, :-1]
    for path in tmp_path.iterdir():
        raw = {"shape": volume.shape, "dtype": "u1"} if path.suffix == ".raw" else {}
        cell = jb.read_image(path, TWO, page=2, axis=axis, crop="1:,:-1", **raw)
        as_seen = path.suffix in (".tif", ".png", ".raw")
        assert np.array_equal(cell.mu - 1, plane[::-1].T if as_seen else plane), path.name
        if path.name in ("a.tif", "a.ome.tif"):
            tall = [2, 3, 1.5][axis]
            assert cell.lattice.a2[1] == pytest.approx(tall * len(plane) / len(plane.T))


def test_a_page_of_a_stack_that_has_more_voxels_than_a_picture_may(tmp_path):
    volume = np.zeros((512, 512, 300), np.uint8, order="F")
    volume[100:200, 100:150, 7] = 1
    scipy.io.savemat(path := tmp_path / "scan.mat", {"a": volume})
    assert np.array_equal(jb.read_image(path, TWO, page=7).mu - 1, volume[..., 7])


@pytest.mark.parametrize("crop", [(0, 0, 33, 24), (5, 0, 5, 24), "0:9", np.s_[::2, :], 7])
def test_bad_crops(crop, tmp_path):
    Image.fromarray(SEEN).save(path := tmp_path / "a.png")
    with pytest.raises(ValueError, match="LEFT,TOP,RIGHT,BOTTOM"):
        seen(path, crop=crop)


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#WERT!", "#NAME?", "NA", "####"])
@pytest.mark.parametrize("row", [0, 8, 23])
def test_a_spreadsheets_error_is_named(cell, row, tmp_path):
    rows = SEEN.astype(object)
    rows[row, 0] = cell
    np.savetxt(path := tmp_path / "a.csv", rows, "%s", ",")
    with pytest.raises(ValueError, match=f"line {row + 1}, column 1: '{cell[:4]}"):
        seen(path)


def test_numbers_that_only_look_like_headings(tmp_path):
    path, ramp = tmp_path / "a.csv", np.arange(1.0, 13)
    for grid in (ramp + 0 * ramp[:, None], np.outer(ramp, ramp), (ramp + ramp[:, None]) % 12):
        np.savetxt(path, grid, delimiter=",")
        assert np.array_equal(jb.read_image(path, "mu", mirror=True).mu[:12, :12], grid[::-1].T)
    pd.DataFrame(np.eye(4)).to_csv(path, index=False)
    with pytest.warns(jb.InputWarning, match="--shape 4,4"):
        assert jb.read_image(path, "mu").mu.shape == (4, 5)
    same(path, expected=np.eye(4), shape=(4, 4))
    for frame in (NAMED.assign(Total=5), NAMED.T.assign(Total=5).T):
        frame.rename(index=lambda name: name if "T" in name else f"r{name}").to_csv(path)
        with pytest.raises(ValueError, match="'Total', sums up"):
            seen(path, threshold=0.5)
    FRAME.stack().rename("phase").to_csv(path, index_label=["y", "x"])
    with pytest.raises(ValueError, match="24 × 32 points"):
        seen(path, threshold=0.5)


def test_headings_that_may_be_pixels(tmp_path):
    path, uneven = tmp_path / "a.csv", FRAME.set_axis(np.arange(24) ** 2)
    for write, taken, shape in [
        (
            lambda: FRAME.rename(columns=lambda k: k + 1).to_csv(path, index=False),
            "headings",
            (24, 32),
        ),
        (
            lambda: FRAME.rename(columns=lambda k: k / 8).to_csv(path, index=False),
            "pixels",
            (25, 32),
        ),
        (lambda: uneven.to_csv(path, header=False), "pixels", (24, 33)),
    ]:
        write()
        with pytest.warns(jb.InputWarning, match=f"taken as {taken}.*--shape 24,32"):
            assert seen(path, "mu", mirror=True)[::2, ::2].shape == shape
        same(path, shape=(24, 32))
    FRAME.to_csv(path, index=False)
    with pytest.warns(jb.InputWarning, match="taken as pixels"):
        assert seen(path, dict.fromkeys(range(32), TWO[0]), mirror=True).shape == (50, 64)
    for text, message in (
        ("2,5;1.000\n1;2,5", "thousands"),
        ("0110\n1001", "spaces"),
        ("True", "'True'"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            seen(path, "mu")


def test_calibrated_counts(tmp_path):
    notes = {"cf": 0, "c0": 1, "c1": 0.5}
    tifffile.imwrite(tmp_path / "a.tif", 2 * SEEN, imagej=True, metadata=notes)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=2 * ARRAY).attrs.update(scale_factor=0.5, add_offset=[1])
    for path in tmp_path.iterdir():
        same(path, "mu", values="shown")
        with pytest.warns(jb.InputWarning, match="--values"):
            same(path, "mu", 2.0 * SEEN - 1)


def test_a_grid_of_material_values(tmp_path):
    eps = np.random.default_rng(0).uniform(1, 12, (70, 60))
    np.save(path := tmp_path / "a.npy", eps)
    for phases, mu, rho in [
        ("mu", eps, 1),
        ("mu:2 g/cm^3", eps, 2000),
        ("eps:Hz", 1 / eps, 1),
        ("Index:ez", 1, eps**2),
        (lambda e: jb.Material.fluid(e, 4), 1 / eps, 0.25),
    ]:
        for crop in (np.s_[:, :], np.s_[:3, :2]):
            cell = jb.read_image(path, phases, crop=crop)
            expected = (np.broadcast_to(x, eps.shape)[crop] for x in (mu, rho))
            assert all(map(np.allclose, cell.phases(), expected))
    (file := tmp_path / "cell.toml").write_text('image = { path = "a.npy", quantity = "eps:Hz" }')
    assert np.array_equal(jb.load_cell(file).mu, 1 / eps)
    np.save(path, -eps)
    with pytest.raises(ValueError, match=r"a\.npy: eps must be positive"):
        jb.read_image(path, "eps:Hz")


def test_edges_that_do_not_match(tmp_path):
    y, x = np.mgrid[:64, :64]
    slanted = abs(y - 15 - x / 2) < 3
    stepped = np.where(x < 30, abs(y - 10) < 3, abs(y - 40) < 3) | (
        abs(x - 30) + abs(y - 25) // 6 < 3
    )
    path = tmp_path / "a.png"
    for channel, edges in ((slanted, "left and right"), (stepped.T, "top and bottom")):
        Image.fromarray(channel).save(path)
        with pytest.warns(jb.InputWarning, match=f"{edges}.*--mirror"):
            seen(path)
        seen(path, mirror=True)
    disk = np.hypot(x - 30, y - 30) < 9
    periodic = [x < 20, (x < 32) & (y < 32), (x < 32) ^ (y < 32), (x + y) % 64 < 5]
    for picture in periodic + [np.roll(disk, shift, (0, 1)) for shift in range(20, 45)]:
        Image.fromarray(picture).save(path)
        same(path, expected=picture)

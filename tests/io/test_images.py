import struct
import zlib

import numpy as np
import pytest
import scipy.io
from PIL import Image

import jaxbounds as jb

# The pattern is no periodic one.
pytestmark = pytest.mark.filterwarnings("ignore:.*does not look periodic")

SOFT, STIFF = jb.Material(1, 2), jb.Material(9, 3)
SEEN = np.array([[1, 1, 0], [0, 1, 0]], np.uint8).repeat(8, 0).repeat(8, 1)
ARRAY = SEEN[::-1].T
MU = np.where(ARRAY, 9.0, 1.0)


def palette():
    image = Image.fromarray(SEEN).convert("P")
    image.putpalette([200, 0, 0, 0, 0, 200])
    return image


def text(separator, one="1", zero="0", title="", newline="\n", encoding="utf-8"):
    rows = [separator.join(one if value else zero for value in row) for row in SEEN]
    return lambda path: path.write_bytes((title + newline.join(rows) + newline).encode(encoding))


def picture(array):
    return lambda path: Image.fromarray(array).save(path)


RGB = np.where(SEEN[..., None], [255, 136, 0], [0, 0, 0]).astype(np.uint8)
FILES = {
    "bits.png": (picture(SEEN > 0), (0, 1)),
    "bits.tif": (picture(SEEN > 0), ("black", "white")),
    "grey.png": (picture(SEEN * 255), (0, 255)),
    "palette.png": (lambda path: palette().save(path), (0, 1)),
    "colours.png": (lambda path: palette().save(path), ("#C80000", (0, 0, 200))),
    "rgb.png": (picture(RGB), (0, "#ff8800")),
    "rgba.png": (picture(np.dstack([RGB, SEEN * 255])), ("#00000000", "255,136,0")),
    "deep.TIFF": (picture(SEEN * np.uint16(40000)), (0, 40000)),
    "float.tif": (picture(SEEN * np.float32(0.1)), (0, 0.1)),
    "array.npy": (lambda path: np.save(path, ARRAY), (0, 1)),
    "array.mat": (lambda path: scipy.io.savemat(path, {"phase": ARRAY, "dx": 1.0}), (0, 1)),
    "plain.csv": (text(","), (0, 1)),
    "spaced.csv": (text(", ", title="sample 7\n\n", newline="\r\n", encoding="utf-8-sig"), (0, 1)),
    "german.csv": (text(";", "1,5", "0,0", "Gefüge;;\n", encoding="cp1252"), (0, 1.5)),
    "unicode.txt": (text("\t", newline="\r\n\r\n", encoding="utf-16"), (0, 1)),
    "commas.txt": (text(" ", "0,5"), (0, 0.5)),
}


@pytest.mark.parametrize("name", FILES)
def test_one_pattern_in_every_format(name, tmp_path):
    write, keys = FILES[name]
    write(tmp_path / name)
    cell = jb.read_image(tmp_path / name, dict(zip(keys, (SOFT, STIFF), strict=True)))
    assert np.array_equal(cell.mu, MU) and np.array_equal(cell.rho, 2 + ARRAY)
    assert cell.lattice.a2[1] == pytest.approx(2 / 3)


def test_a_noisy_picture_lists_its_values_and_takes_a_threshold(tmp_path):
    noise = np.random.default_rng(0).integers(0, 30, SEEN.shape, np.uint8)
    Image.fromarray(SEEN * 200 + noise).save(path := tmp_path / "noisy.jpg")
    with pytest.raises(ValueError, match=r"(?s)noisy.jpg.*\d+: \d+ pixels.*--threshold"):
        jb.read_image(path, {0: SOFT, 255: STIFF})
    assert np.array_equal(jb.read_image(path, {255: STIFF, 0: SOFT}, threshold=110).mu, MU)
    with pytest.raises(ValueError, match="parts nothing"):
        jb.read_image(path, {0: SOFT, 1: STIFF}, threshold=300)


def test_pages_size_mirror_and_orientation(tmp_path):
    pages = [Image.fromarray(1 - SEEN), Image.fromarray(SEEN)]
    pages[0].save(path := tmp_path / "stack.tif", save_all=True, append_images=pages[1:])
    with pytest.raises(ValueError, match=r"stack of 2 pages.*--page"):
        jb.read_image(path, {0: SOFT, 1: STIFF})
    cell = jb.read_image(path, {0: SOFT, 1: STIFF}, page=1, size=(3, 5), mirror=True)
    assert np.array_equal(cell.mu, np.block([[MU, MU[:, ::-1]], [MU[::-1], MU[::-1, ::-1]]]))
    assert cell.lattice.area == 60

    upside_down = Image.Exif()
    upside_down[0x0112] = 3
    Image.fromarray(SEEN[::-1, ::-1]).save(path := tmp_path / "turned.png", exif=upside_down)
    assert np.array_equal(jb.read_image(path, {0: SOFT, 1: STIFF}).mu, MU)


def huge_png(path):
    """A header that promises 9000² pixels, with no data behind it."""

    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 9000, 9000, 8, 0, 0, 0, 0))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", b""))


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("huge.png", huge_png, "larger than the limit"),
        ("objects.npy", lambda p: np.save(p, np.array([[{}]], object)), "never loaded"),
        ("nan.npy", lambda p: np.save(p, [[np.nan, 1], [0, 1]]), "NaN"),
        ("two.mat", lambda p: scipy.io.savemat(p, {"a": ARRAY, "b": ARRAY}), "--variable"),
        ("junk.mat", lambda p: p.write_bytes(b"junk"), "damaged"),
        ("junk.png", lambda p: p.write_bytes(b"junk"), "not a picture"),
        ("ragged.csv", lambda p: p.write_text("0,1\n\n0,1,1\n"), "line 3 has 3 values"),
        ("typo.csv", lambda p: p.write_text("0,l\n0,1\n"), "line 1, column 2: 'l'"),
        ("gap.csv", lambda p: p.write_text("0,1,1\n0,,1\n"), "line 2, column 2"),
        ("doubt.csv", lambda p: p.write_text("0;1,000\n0;0\n"), "thousands"),
        ("empty.csv", lambda p: p.write_text(""), "no rows"),
    ],
)
def test_bad_files_are_named_with_the_cause(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        jb.read_image(tmp_path / name, {0: SOFT, 1: STIFF})

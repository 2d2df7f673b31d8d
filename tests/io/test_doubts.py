"""What shows only in the pixels: a raw file's sides in the wrong order, and a data bar."""

from itertools import permutations

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter

import jaxbounds as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbounds.InputWarning")

TWO = {0: jb.Material(1), 1: jb.Material(2)}


def blobs(shape, seed=0, width=2):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), width, mode="wrap")
    return (field > 0).astype(np.uint8)


@pytest.mark.parametrize("shape", [(20, 30, 44), (10, 40, 40), (64, 32, 32), (24, 48, 24)])
def test_the_order_of_a_raw_shape(shape, tmp_path):
    blobs(shape).tofile(path := tmp_path / "a.raw")
    options = {"dtype": "u1", "mirror": True}
    assert np.array_equal(jb.read_volume(path, TWO, shape=shape, **options).mu, 1 + blobs(shape))
    advice = f"a picture with --shape {','.join(map(str, shape))} .*z, y, x"
    for wrong in set(permutations(shape)) - {shape}:
        with pytest.warns(jb.InputWarning, match=advice):
            jb.read_volume(path, TWO, shape=wrong, crop=":8,:8,:8", **options)
        with pytest.warns(jb.InputWarning, match=advice):
            jb.read_image(path, TWO, shape=wrong, page=1, axis=2, **options)


def test_raw_files_that_are_right_draw_no_warning(tmp_path):
    shape = (12, 40, 64)
    layers = [index // 3 % 2 for index in np.indices(shape)]
    unrelated = np.stack([blobs(shape[1:], seed, 4) for seed in range(12)])
    rods = [np.broadcast_to(blobs(shape).take([0], axis), shape) for axis in range(3)]
    for volume in (*layers, *rods, unrelated, blobs(shape, width=0), np.zeros(shape)):
        volume.astype("u1").tofile(path := tmp_path / "a.raw")
        jb.read_volume(path, TWO, shape=shape, dtype="u1", mirror=True)


def micrograph(noise, ground=0, text=True):
    rows = 60 + 120 * blobs((120, 160)) + np.random.default_rng(1).normal(0, noise, (120, 160))
    image = Image.fromarray(rows.clip(0, 255).astype(np.uint8))
    pen = ImageDraw.Draw(image)
    pen.rectangle((0, 100, 160, 120), ground)
    if text:
        pen.text((4, 103), "15 kV  x2,000", 255 - ground)
        pen.rectangle((100, 108, 150, 111), 255 - ground)
    return image


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
@pytest.mark.parametrize("style", [(10, 0), (10, 255), (0, 0), (10, 0, False)])
def test_a_data_bar_is_noticed_in_a_mirrored_picture(name, style, tmp_path):
    micrograph(*style).save(path := tmp_path / name, quality=90)
    options = {"threshold": 120, "mirror": True}
    with pytest.warns(jb.InputWarning, match="20 lines at its bottom.*--crop 0,0,160,100"):
        jb.read_image(path, TWO, **options)
    with pytest.warns(jb.InputWarning, match="data bar.*Cut them off too"):
        jb.read_image(path, TWO, crop=":,10:", **options)
    assert jb.read_image(path, TWO, crop="0,0,160,100", **options).shape == (320, 200)
    assert jb.read_image(path, TWO, crop=":,:", **options).shape == (320, 240)


def test_a_data_bar_below_a_few_particles(tmp_path):
    y, x = np.mgrid[:100, :160]
    rows = np.array(micrograph(0, 255))
    rows[:100] = 255 * (np.hypot(x % 50 - 25, y % 50 - 25) < 9)
    Image.fromarray(rows).save(path := tmp_path / "a.png")
    with pytest.warns(jb.InputWarning, match="20 lines at its bottom"):
        jb.read_image(path, TWO, threshold=120, mirror=True)


def test_a_data_bar_in_every_slice(tmp_path):
    np.save(path := tmp_path / "a.npy", [np.asarray(micrograph(10))] * 4)
    with pytest.warns(jb.InputWarning, match="last 20 layers along x2.*--crop :,:-20,:"):
        jb.read_volume(path, TWO, threshold=120, mirror=True)
    jb.read_volume(path, TWO, threshold=120, mirror=True, crop=":,:-20,:")


def test_drawn_cells_and_plain_micrographs_have_no_data_bar(tmp_path):
    y, x = np.mgrid[:96, :96]
    comb = (y > 80) | (x % 12 < 5)
    disks = np.hypot(x % 24 - 11.5, y % 24 - 11.5) < 7
    inside = np.hypot(x - 48, y - 48) < 40
    scans = [blobs((96, 96), seed, width) for seed in range(5) for width in (1, 4, 12)]
    for picture in (comb, disks, inside, inside * scans[0], y > 80, *scans):
        np.save(path := tmp_path / "a.npy", picture)
        jb.read_image(path, TWO, mirror=True)

"""A size that a file states is used, or draws a warning."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from numpy.testing import assert_allclose
from PIL import Image

import jaxbounds as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbounds.InputWarning")

MU = np.random.default_rng(0).integers(1, 200, (7, 6, 5), np.uint8)


def sides(path, expected=MU, **options):
    cell = jb.read_volume(path, "mu", mirror=True, **options)
    assert np.array_equal(cell.mu, expected)
    return cell.spacing / cell.spacing.min()


def imagej(path, array=MU, resolution=(1, 1), tags=(), **notes):
    notes = {"axes": "ZYX"[-array.ndim :]} | notes
    tifffile.imwrite(
        path, array, imagej=True, resolution=resolution, metadata=notes, extratags=tags
    )


def ome(path, sizes, **options):
    xml = (
        "<?xml version='1.0'?><OME xmlns='http://www.openmicroscopy.org/Schemas/OME/2016-06'>"
        "<Image ID='Image:0'><Pixels ID='Pixels:0' DimensionOrder='XYZCT' Type='uint8' SizeX='5' "
        f"SizeY='6' SizeZ='7' SizeC='1' SizeT='1' {sizes}><TiffData/></Pixels></Image></OME>"
    )
    tifffile.imwrite(path, MU, description=xml.encode(), metadata=None, **options)


def nrrd(path, fields, encoding="utf-8"):
    header = f"NRRD0004\ntype: uint8\ndimension: 3\nsizes: 7 6 5\nencoding: raw\n{fields}\n\n"
    path.write_bytes(header.encode(encoding) + MU.tobytes("F"))


def hdf5(path, array=MU, name="scan/labels", groups=(), datasets=(), **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, data=array).attrs.update(attributes)
        file.update(dict(datasets))
        for group, more in dict(groups).items():
            file[group].attrs.update(more)


def netcdf(path, first, name="z", unit="mm"):
    lengths = {name: (first, unit), "y": (2 * np.arange(6), "um"), "x": (np.arange(5), "um")}
    coordinates = {key: (key, x, {"units": unit}) for key, (x, unit) in lengths.items()}
    xr.Dataset({"mu": (list(lengths), MU)}, coordinates).to_netcdf(path, engine="h5netcdf")


def folder(path, write, step=1):
    path.mkdir()
    for k, page in enumerate(MU):
        write(path / f"slice{k * step}.tif", page, k)


def calibrated_slice(path, page, _):
    imagej(path, page, (2, 1), unit="um", spacing=2)


def ome_slice(path, page, _):
    sizes = {"PhysicalSizeX": 1, "PhysicalSizeY": 2, "PhysicalSizeZ": 4}
    tifffile.imwrite(path, page, ome=True, metadata=sizes)


STATED = {
    "escaped.tif": lambda p: imagej(p, MU, (2, 1), unit="\\u00B5m", spacing=2e4, zunit="\\u00C5"),
    "inch.tif": lambda p: imagej(p, MU, (100, 50), unit="inch", spacing=1.016, zunit="mm"),
    "shaped.tif": lambda p: tifffile.imwrite(
        p, MU, resolution=(1, 0.5), metadata={"spacing": 4, "unit": "um"}
    ),
    "quotes.tif": lambda p: ome(p, "PhysicalSizeX='1' PhysicalSizeY = '2' PhysicalSizeZ='4'"),
    "entity.tif": lambda p: ome(
        p, 'PhysicalSizeX="1" PhysicalSizeY="2" PhysicalSizeZ="4e4" PhysicalSizeZUnit="&#197;"'
    ),
    "angstrom sign.tif": lambda p: ome(
        p, 'PhysicalSizeX="1" PhysicalSizeY="2" PhysicalSizeZ="4e4" PhysicalSizeZUnit="\u212b"'
    ),
    "depth by OME.tif": lambda p: ome(
        p, "PhysicalSizeZ='4'", resolution=(1e4, 5e3), resolutionunit="centimeter"
    ),
    "cells.nrrd": lambda p: nrrd(p, "axis mins: -14 0 1\naxis maxs: 14 12 6"),
    "nodes.nrrd": lambda p: nrrd(p, "axismins: 0 0 0\naxismaxs: 24 10 5\ncenters: node node cell"),
    "both.nrrd": lambda p: nrrd(p, "spacings: nan 2 1\naxis mins: 0 nan 0\naxis maxs: 28 nan nan"),
    "micro.nrrd": lambda p: nrrd(p, 'spacings: 0.004 2 1\nunits: "mm" "µm" "μm"'),
    "latin.nrrd": lambda p: nrrd(p, "# Größe\nspacings: 0.004 2 1\nunits: mm µm µm", "cp1252"),
    "space.nrrd": lambda p: nrrd(
        p, 'space directions: (0,0,.004) (0,2,0) (1,0,0)\nspace units: "µm" "µm" "mm"'
    ),
    "channel last.h5": lambda p: hdf5(p, MU[..., None], element_size_um=[4, 2, 1]),
    "time first.h5": lambda p: hdf5(p, MU[None, :, None], element_size_um=[4, 2, 1]),
    "group.h5": lambda p: hdf5(p, groups={"scan": {"element_size_um": [4, 2, 1]}}),
    "7.dream3d": lambda p: hdf5(
        p, MU[..., None], "a/b/Cells/Phases", datasets={"a/b/_SIMPL_GEOMETRY/SPACING": [1, 2, 4]}
    ),
    "8.dream3d": lambda p: hdf5(
        p, MU[..., None], "a/b/Cells/Phases", groups={"a/b": {"_SPACING": [1, 2, 4]}}
    ),
    "a.nc": lambda p: netcdf(p, -0.004 * np.arange(7)),
    "imagej slices": lambda p: folder(p, calibrated_slice),
    "ome slices": lambda p: folder(p, ome_slice),
}


@pytest.mark.parametrize("name", STATED)
def test_stated_sides_are_used(name, tmp_path):
    STATED[name](path := tmp_path / name)
    assert_allclose(sides(path), [4, 2, 1], 1e-6)
    if path.is_file() and name[-2:] not in ("h5", "3d"):
        cut = jb.read_image(path, "mu", page=0, axis=1, mirror=True)
        wide, high = np.diag(cut.lattice.basis) / cut.shape
        assert high / wide == pytest.approx(4 if name.endswith(".tif") else 1 / 4)


DOUBTFUL = {
    "inch.tif": (lambda p: imagej(p, MU, (100, 100), unit="inch"), "no distance between", 1),
    "tags.tif": (lambda p: tifffile.imwrite(p, MU, resolution=(600, 300)), "not along x1", 2),
    "flat.tif": (lambda p: ome(p, "PhysicalSizeX='1' PhysicalSizeY='2'"), "not along x1", 2),
    "deep.tif": (lambda p: ome(p, "PhysicalSizeZ='3'"), "not along x2 or x3", 1),
    "comma.tif": (lambda p: ome(p, "PhysicalSizeZ='0,3'"), "'0,3', which is not a number", 1),
    "broken.tif": (lambda p: ome(p, "PhysicalSizeZ=3"), "not valid XML", 1),
    "noted.tif": (lambda p: tifffile.imwrite(p, MU, metadata={"spacing": 3}), "spacing of 3", 1),
    "colours.tif": (lambda p: imagej(p, axes="CYX", mode="composite"), "marked as channels", 1),
    "nan.nrrd": (lambda p: nrrd(p, "spacings: NaN 2 1"), "not along x1.*1 × 2 × 1", 2),
    "none.nrrd": (lambda p: nrrd(p, "space directions: none (0,2) (1,0)"), "not along x1", 2),
    "thick.nrrd": (lambda p: nrrd(p, "thicknesses: 4 2 1"), "thicknesses", 1),
    "zero.h5": (lambda p: hdf5(p, element_size_um=[0, 2, 1]), "not along x1", 2),
    "short.h5": (lambda p: hdf5(p, element_size_um=[2, 1]), "element_size_um = 2 1", 1),
    "attribute.h5": (lambda p: hdf5(p, voxel_size=[4, 2, 1]), "voxel_size = 4 2 1.*cubes", 1),
    "dataset.h5": (lambda p: hdf5(p, datasets={"spacing": [4, 2, 1]}), "spacing = 4 2 1", 1),
    "a.npz": (lambda p: np.savez(p, a=MU, spacing=[4, 2, 1]), "spacing = 4 2 1", 1),
    "a.mat": (lambda p: scipy.io.savemat(p, {"a": MU, "dx": 1, "dz": 4}), "dx = 1, dz = 4", 1),
    "a.nc": (lambda p: netcdf(p, np.r_[0:5, 4.5, 6], unit="um"), "coordinate 'z' vary", 2),
    "flat": (
        lambda p: folder(p, lambda q, x, _: imagej(q, x, (4, 2), unit="um")),
        "no distance between",
        2,
    ),
    "mixed": (
        lambda p: folder(p, lambda q, x, k: imagej(q, x, unit="um", spacing=1 + k // 4)),
        "differ in their spacing, as 1 um and 2 um",
        1,
    ),
    "thinned": (lambda p: folder(p, lambda q, x, _: imagej(q, x), 5), "in steps of 5", 1),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_sides_that_cannot_be_used_draw_a_warning_that_a_size_settles(name, tmp_path):
    write, message, height = DOUBTFUL[name]
    write(path := tmp_path / name)
    with pytest.warns(jb.InputWarning, match=f"{name}: .*{message}.*--size"):
        assert_allclose(sides(path), [1, height, 1])
    assert_allclose(sides(path, size=(21, 12, 5)), [3, 2, 1])


UNSTATED = {
    "screen.tif": lambda p: tifffile.imwrite(p, MU, resolution=(72, 72)),
    "unit.tif": lambda p: imagej(p, unit="um"),
    # Newer versions of tifffile mark such a stack as coloured channels, which draws a warning.
    "default axes.tif": lambda p: tifffile.imwrite(
        p, MU, imagej=True, metadata={"mode": "grayscale"}
    ),
    "nan.nrrd": lambda p: nrrd(p, "spacings: nan nan nan"),
    "a.h5": lambda p: hdf5(p, voxel_size=0.3),
    "a.nc": lambda p: xr.DataArray(MU).to_netcdf(p, engine="h5netcdf"),
}


@pytest.mark.parametrize("name", UNSTATED)
def test_cubes_need_no_warning(name, tmp_path):
    UNSTATED[name](path := tmp_path / name)
    assert_allclose(sides(path), 1)


NOT_SPACE = {
    "imagej.tif": (lambda p: imagej(p, axes="TYX"), "time"),
    "a.ome.tif": (lambda p: tifffile.imwrite(p, MU, metadata={"axes": "TYX"}), "time"),
    "shaped.tif": (lambda p: tifffile.imwrite(p, MU, metadata={"axes": "TYX"}), "time"),
    "a.nrrd": (lambda p: nrrd(p, "spacings: 1 1 1\nunits: ms mm mm"), "time"),
    "a.nc": (lambda p: netcdf(p, np.arange(7), "time", ""), "time"),
    "pixels.tif": (
        lambda p: ome(p, "PhysicalSizeX='1' PhysicalSizeZ='1' PhysicalSizeZUnit='pixel'"),
        "cannot be compared",
    ),
}


@pytest.mark.parametrize("name", NOT_SPACE)
def test_an_axis_that_is_not_a_length_is_refused_unless_a_size_is_given(name, tmp_path):
    write, message = NOT_SPACE[name]
    write(path := tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}: .*{message}.*--size"):
        sides(path)
    assert_allclose(sides(path, size=(7, 6, 5)), 1)
    if message == "time":
        assert jb.read_image(path, "mu", page=1, axis=0, mirror=True).mu.size == 4 * 30


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("model", ["grey", "cmyk"])
def test_the_sides_turn_with_the_pages(orientation, model, tmp_path):
    path, tags = tmp_path / "a.tif", [(274, "H", 1, orientation, False)]
    if model == "grey":
        imagej(path, MU, (1, 0.5), tags, unit="um", spacing=4)
    else:
        inks = np.stack([255 - MU] * 3 + [0 * MU], -1)
        options = {"resolution": (1, 0.5), "metadata": {"unit": "um", "spacing": 4}}
        tifffile.imwrite(path, inks, photometric="separated", extratags=tags, **options)
    turns = {3: 2, 4: 2, 5: -1, 6: -1, 7: 1, 8: 1}.get(orientation, 0)
    upright = np.rot90(MU, turns, (1, 2))[..., :: -1 if orientation in (2, 4, 5, 7) else 1]
    expected = [4, 1, 2] if orientation > 4 else [4, 2, 1]
    assert_allclose(sides(path, upright), expected)
    for axis in range(3):
        cut = jb.read_image(path, "mu", page=0, axis=axis, mirror=True)
        wide, high = np.diag(cut.lattice.basis) / cut.shape
        assert high / wide == pytest.approx(np.divide(*np.delete(expected, axis)))


def test_more_pictures_with_tall_pixels(tmp_path):
    notes = b"[Scan]\r\nPixelWidth=1e-8\r\nPixelHeight=2e-8\r\n"
    tifffile.imwrite(tmp_path / "fei.tif", MU[0], extratags=[(34682, "s", 0, notes, True)])
    Image.fromarray(MU[0]).save(tmp_path / "jfif.jpg", dpi=(600, 300))
    tags = Image.Exif()
    tags.update({282: 600, 283: 300, 296: 2})
    Image.fromarray(MU[0]).save(tmp_path / "exif.jpg", exif=tags)
    hdf5(tmp_path / "image.h5", MU[0], CLASS="IMAGE", element_size_um=[9, 2, 1])
    hdf5(tmp_path / "thin.h5", MU[0].T[None, ..., None], element_size_um=[1, 2])
    for path in tmp_path.iterdir():
        assert jb.read_image(path, "mu").lattice.a2[1] == pytest.approx(12 / 5), path.name

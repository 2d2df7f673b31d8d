"""Files that hold more than one image, or less than one: OME-TIFF and HDF5."""

import h5py
import numpy as np
import pytest
import tifffile

import jaxbounds as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbounds.InputWarning")

MU = np.random.default_rng(0).integers(1, 100, (6, 7, 8), np.uint8)


def read(path, phases="mu", **options):
    return jb.read_volume(path, phases, mirror=True, **options)


def page(path, number=None, **options):
    return jb.read_image(path, "mu", page=number, size=(1, 1), **options).mu.T[::-1]


def xml(body, uuid="urn:uuid:master"):
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<OME xmlns="{schema}" UUID="{uuid}">{body}</OME>'


def image(planes):
    return (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="8" '
        'SizeY="7" SizeZ="6" SizeC="1" SizeT="1" PhysicalSizeX="1" PhysicalSizeY="1" '
        f'PhysicalSizeZ="3">{planes}</Pixels></Image>'
    )


def write(path, pages, text):
    tifffile.imwrite(path, pages, description=text, metadata=None, photometric="minisblack")


def test_several_images_in_one_tiff(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "two.ome.tif") as file:
        for k, name in enumerate(("dry", "wet")):
            sizes = {"PhysicalSizeX": 1, "PhysicalSizeY": 1 + k, "PhysicalSizeZ": 1}
            file.write(MU + k, metadata={"axes": "ZYX", "Name": name, **sizes})
    for options in ({}, {"variable": "damp"}):
        with pytest.raises(ValueError, match=r"--variable.*0 or 'dry' \(6, 7, 8\), 1 or 'wet'"):
            read(path, **options)
    for variable, k in (("dry", 0), ("wet", 1), ("1", 1)):
        cell = read(path, variable=variable, size=6)
        assert np.array_equal(cell.mu, MU + k) and np.allclose(cell.spacing, [1, 1 + k, 1])
    assert np.array_equal(page(path, 8), MU[2] + 1)
    assert np.array_equal(page(path, 2, variable="wet"), MU[2] + 1)
    assert jb.read_image(path, "mu", page=8).lattice.a2[1] == pytest.approx(14 / 8)

    with tifffile.TiffWriter(path := tmp_path / "two.tif") as file:
        file.write(MU)
        file.write(MU + 1)
    with pytest.warns(jb.InputWarning, match="2 images, which were joined.*--variable"):
        assert np.array_equal(read(path).mu, np.concatenate([MU, MU + 1]))
    assert np.array_equal(read(path, variable="1").mu, MU + 1)

    for rows in MU:
        tifffile.imwrite(path := tmp_path / "appended.tif", rows, append=True)
    assert np.array_equal(read(path).mu, MU)


def test_slices_are_in_the_order_of_the_ome_metadata(tmp_path):
    order = [0, 2, 4, 1, 3, 5]
    planes = "".join(f'<TiffData IFD="{k}" FirstZ="{z}"/>' for k, z in enumerate(order))
    write(path := tmp_path / "a.ome.tif", MU[order], xml(image(planes)))
    assert np.array_equal(read(path).mu, MU) and np.array_equal(page(path, 1), MU[1])


@pytest.mark.parametrize("each", [1, 3])
@pytest.mark.parametrize("companion", [False, True])
def test_one_volume_in_several_files(each, companion, tmp_path):
    names = [f"m{k}.ome.tif" for k in reversed(range(6 // each))]
    whole = image(
        "".join(
            f'<TiffData IFD="0" FirstZ="{k * each}" PlaneCount="{each}">'
            f'<UUID FileName="{name}">urn:uuid:{k}</UUID></TiffData>'
            for k, name in enumerate(names)
        )
    )
    (tmp_path / "m.companion.ome").write_text(xml(whole))
    body = '<BinaryOnly MetadataFile="m.companion.ome"/>' if companion else whole
    for k, name in enumerate(names):
        write(tmp_path / name, MU[k * each :][:each], xml(body, f"urn:uuid:{k}"))
    for path in (tmp_path / names[0], tmp_path / names[-1], tmp_path):
        cell = read(path, size=18)
        assert np.array_equal(cell.mu, MU) and np.allclose(cell.spacing, [3, 1, 1])
    assert np.array_equal(page(tmp_path / names[1], 0), MU[each])

    (tmp_path / names[0]).unlink()
    with pytest.raises(ValueError, match=f"{each} of the 6 planes .* missing.*{names[0]}"):
        read(tmp_path / names[1])
    assert np.array_equal(page(tmp_path / names[1], 0), MU[each])
    if companion and each > 1:
        (tmp_path / "m.companion.ome").unlink()
        with pytest.warns(jb.InputWarning, match="'m.companion.ome', which is missing"):
            read(tmp_path / names[1])


def test_hdf5_links(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.create_dataset("entry/labels", data=MU).attrs["element_size_um"] = [2, 1, 1]
    with h5py.File(path := tmp_path / "master.h5", "w") as file:
        file["scan"] = h5py.ExternalLink("data.h5", "/entry")
        file["alias"] = h5py.SoftLink("/scan/labels")
        file["loop"] = h5py.SoftLink("/")
    cell = read(path, size=12)
    assert np.array_equal(cell.mu, MU) and np.allclose(cell.spacing, [2, 1, 1])

    with h5py.File(path, "a") as file:
        file["mask"] = MU + 1
        file["same"], file["soft"] = file["mask"], h5py.SoftLink("mask")
    with pytest.raises(ValueError, match=r"--variable.*'mask' \(6, 7, 8\), 'alias' \(6, 7, 8\)$"):
        read(path)
    for variable, k in (("alias", 0), ("/scan/labels", 0), ("same", 1), ("soft", 1)):
        assert np.array_equal(read(path, variable=variable).mu, MU + k)

    (tmp_path / "data.h5").unlink()
    for options in ({}, {"variable": "scan/labels"}):
        with pytest.raises(ValueError, match=r"is a link to .*, which is not there.*'mask'"):
            read(path, **options)
    assert np.array_equal(read(path, variable="mask").mu, MU + 1)


@pytest.mark.parametrize(
    ("dtype", "mark", "key"),
    [("u1", 255, "_FillValue"), ("f4", 1e20, "missing_value"), ("f4", 9.96921e36, "units")],
)
def test_missing_data_is_not_a_phase(dtype, mark, key, tmp_path):
    values = (MU % 2).astype(dtype)
    values[0, 0, :3] = mark
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=values).attrs[key] = values[0, 0, :1]
    for options in ({}, {"phases": {0: 1.0, 1: 2.0}, "threshold": 0.5}):
        with pytest.raises(ValueError, match=r"3 values of /a .* marks missing data"):
            read(path, **options)
    with pytest.raises(ValueError, match="marks missing data"):
        page(path, 0)
    assert np.array_equal(read(path, crop="1:,:,:").mu, values[1:])
    assert np.array_equal(read(path, values="stored").mu, values)
    if dtype == "u1":
        with pytest.warns(jb.InputWarning, match="taken as the phase of that number"):
            assert read(path, {0: 1.0, 1: 2.0, 255: 0.0}).mu[0, 0, 0] == 0


def test_a_missing_filter_is_named(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        options = {"chunks": MU.shape, "compression": 300, "allow_unknown_filter": True}
        data = file.create_dataset("a", MU.shape, "u1", **options)
        data.id.write_direct_chunk((0, 0, 0), MU.tobytes())
    with pytest.raises(ValueError, match=r"filter 300.*not installed.*hdf5plugin"):
        read(path)

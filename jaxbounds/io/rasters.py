"""The table of file formats, and the choice of a file's reader."""

from collections.abc import Callable
from pathlib import Path

from jaxbounds.io.grids import read_grid
from jaxbounds.io.pictures.arrays import read_npy, read_npz
from jaxbounds.io.pictures.hdf5 import read_hdf5
from jaxbounds.io.pictures.matlab import read_mat
from jaxbounds.io.pictures.netpbm import read_netpbm
from jaxbounds.io.pictures.nrrd import read_nrrd
from jaxbounds.io.pictures.part import MAX_PIXELS, Part
from jaxbounds.io.pictures.pillow import read_picture
from jaxbounds.io.pictures.raster import Raster
from jaxbounds.io.pictures.raw import read_raw
from jaxbounds.io.pictures.tiff import read_tiff


def _read_text(path: Path, part: Part) -> Raster:
    rows = read_grid(path, MAX_PIXELS, part.shape, part.labels)
    return Raster((rows[part.index(rows.shape, 0, seen=True)],)).as_seen()


# Each reader, the suffixes of its files, and the bytes (at most four) that they start with.
READERS: list[tuple[Callable[[Path, Part], Raster], tuple[str, ...], tuple[bytes, ...]]] = [
    (read_npy, (".npy",), ()),
    (read_npz, (".npz",), ()),
    (read_mat, (".mat",), ()),
    (read_raw, (".raw",), ()),
    (read_hdf5, (".h5", ".hdf5", ".hdf"), (b"\x89HDF",)),
    (read_nrrd, (".nrrd", ".nhdr"), (b"NRRD",)),
    (_read_text, (".csv", ".tsv", ".txt", ".dat"), ()),
    (read_tiff, (), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    (read_netpbm, (), tuple(b"P%d" % kind for kind in range(1, 8))),
]


def read_raster(path: Path, part: Part) -> Raster:
    """A part of a file, by the reader for its suffix, or else its first bytes, or else Pillow."""
    with open(path, "rb") as file:
        start = file.read(4)
    read = next((f for f, suffixes, _ in READERS if path.suffix.lower() in suffixes), None)
    if part.dtype is not None and read in (None, _read_text):
        read = read_raw
    read = read or next((f for f, _, magic in READERS if start.startswith(magic)), read_picture)
    if read is not read_raw and (part.dtype is not None or (part.shape and read is not _read_text)):
        raise ValueError("--shape and --dtype are for a file with no header, and this has one")
    if read is _read_text and part.volume:
        raise ValueError("a text grid holds one plane, and not a volume")
    return read(path, part)

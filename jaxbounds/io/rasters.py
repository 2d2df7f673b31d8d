"""Decode a picture, an array or a grid by its kind."""

from pathlib import Path
from typing import Any

from jaxbounds.io.grids import read_grid
from jaxbounds.io.pictures.arrays import read_npy, read_npz
from jaxbounds.io.pictures.hdf5 import read_hdf5
from jaxbounds.io.pictures.matlab import read_mat
from jaxbounds.io.pictures.netpbm import read_netpbm
from jaxbounds.io.pictures.nrrd import read_nrrd
from jaxbounds.io.pictures.part import MAX_PIXELS, Part, require_size
from jaxbounds.io.pictures.pillow import FORMATS as PICTURES
from jaxbounds.io.pictures.pillow import read_picture
from jaxbounds.io.pictures.raster import Raster
from jaxbounds.io.pictures.raw import read_raw
from jaxbounds.io.pictures.tiff import read_tiff

__all__ = ["GRIDS", "MAX_PIXELS", "PICTURES", "Raster", "decode", "read_raster", "require_size"]

GRIDS = (".csv", ".tsv", ".txt", ".dat")


def _read_text(path: Path, part: Part) -> Raster:
    rows = read_grid(path, MAX_PIXELS, part.shape, part.labels)
    return Raster((rows[part.index(rows.shape, 0, seen=True)],)).as_seen()


_BY_NAME = {".npy": read_npy, ".npz": read_npz, ".mat": read_mat, ".raw": read_raw}
_BY_NAME |= dict.fromkeys((".h5", ".hdf5", ".hdf"), read_hdf5) | dict.fromkeys(GRIDS, _read_text)
_BY_NAME |= dict.fromkeys((".nrrd", ".nhdr"), read_nrrd)
_BY_START = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): read_tiff,
    tuple(b"P%d" % kind for kind in range(1, 8)): read_netpbm,
    (b"\x89HDF",): read_hdf5,
    (b"NRRD",): read_nrrd,
}


def read_raster(path: Path, page: int | None, variable: str | None, **options: Any) -> Raster:
    """One plane, indexed `[x1, x2]`. Arrays keep their indices; pictures and text are as seen.

    The options are the other fields of `Part`.
    """
    return decode(path, Part(page, variable, **options).checked())


def decode(path: Path, part: Part) -> Raster:
    """That part of a file, by the reader that its name or its first bytes call for."""
    with open(path, "rb") as file:
        start = file.read(4)
    read = _BY_NAME.get(path.suffix.lower())
    if part.dtype is not None and read in (None, _read_text):
        read = read_raw
    read = read or next((f for s, f in _BY_START.items() if start.startswith(s)), read_picture)
    if read is not read_raw and (part.dtype is not None or (part.shape and read is not _read_text)):
        raise ValueError("--shape and --dtype are for a file with no header, and this has one")
    if read is _read_text and part.volume:
        raise ValueError("a text grid holds one plane, and not a volume")
    return read(path, part)

"""HDF5 files, and MATLAB v7.3, which is HDF5 with the axes in reverse."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds.io.pictures.arrays import plane_of
from jaxbounds.io.pictures.part import Part, require_decoded
from jaxbounds.io.pictures.raster import Raster, calibrated, rgba


def _text(item: Any, key: str) -> str:
    value = item.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _sparse(group: Any) -> Any:
    from scipy.sparse import csc_array

    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    if "data" not in group:
        return csc_array(shape)
    require_decoded(group["data"].shape, 16)
    return csc_array((group["data"][:], group["ir"][:], group["jc"][:]), shape)


def _shapes(file: Any, matlab: bool) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {}

    def note(name: str, item: Any) -> None:
        if "MATLAB_sparse" in item.attrs:
            shapes[name] = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        elif getattr(item, "shape", None) is not None and item.dtype.kind in "biufc":
            other = _text(item, "MATLAB_class") == "char" or "MATLAB_object_decode" in item.attrs
            inner = name.startswith("#") or "MATLAB_sparse" in item.parent.attrs
            if not (matlab and (other or inner or "MATLAB_empty" in item.attrs)):
                shapes[name] = item.shape[::-1] if matlab else item.shape

    file.visititems(note)
    return shapes


def _read(item: Any, shape: tuple[int, ...], part: Part, matlab: bool) -> Raster:
    if "MATLAB_sparse" in item.attrs:
        return plane_of(shape, lambda index: _sparse(item)[index].toarray(), part)
    if item.is_virtual or item.external:
        # HDF5 fills in zeros for a source that it cannot find.
        raise ValueError(f"{item.name} lies in other files. Read those, or copy it into this one.")
    if item.chunks:
        require_decoded(item.chunks, item.dtype.itemsize)
    if matlab:
        return plane_of(shape, lambda index: item[index[::-1]].T, part, 2)
    if _text(item, "CLASS") == "IMAGE" and shape[2:] in ((), (3,), (4,)):
        if part.volume:
            raise ValueError(f"{item.name} is marked as one picture, and not as a volume")
        rows = item[part.index(shape[:2], 0, seen=True)]
        return Raster((rows if rows.ndim == 2 else rgba(rows),)).as_seen()
    spacing = np.asarray(item.attrs.get("element_size_um", ()), float)[-len(shape) :]
    plane = plane_of(shape, item.__getitem__, part, 0, spacing)
    line = (item.attrs.get(key, plain) for key, plain in (("scale_factor", 1), ("add_offset", 0)))
    read = calibrated(plane.values, *(np.ravel(x)[0] for x in line))
    return replace(plane, shown=read.shown, stored=read.stored, prefer_stored=read.prefer_stored)


def read_hdf5(path: Path, part: Part) -> Raster:
    """A dataset of an HDF5 file."""
    try:
        import h5py
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{path}: HDF5 and MATLAB v7.3 need h5py. In the project's folder, run: "
            'pip install ".[hdf5]"'
        ) from error

    with open(path, "rb") as raw:
        matlab = raw.read(6) == b"MATLAB"
        try:
            with h5py.File(raw, "r") as file:
                shapes = _shapes(file, matlab)
                name = part.pick(shapes)
                return _read(file[name], shapes[name], part, matlab)
        except (OSError, KeyError, RuntimeError) as error:
            raise ValueError(f"it is not an HDF5 file, or is damaged ({error})") from None

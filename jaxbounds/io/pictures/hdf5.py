"""HDF5 files, and MATLAB v7.3, which is HDF5 with the axes in reverse."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds import checks
from jaxbounds.io.pictures.arrays import plane_of
from jaxbounds.io.pictures.hdf5_spacing import sides_of, text_attribute
from jaxbounds.io.pictures.part import Part, require_decoded
from jaxbounds.io.pictures.raster import Raster, calibrated, rgba

# What NetCDF leaves in floats that were never written, unless the variable names another value.
_NETCDF_FILL = 9.969209968386869e36


def _sparse(group: Any) -> Any:
    from scipy.sparse import csc_array

    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    if "data" not in group:
        return csc_array(shape)
    require_decoded(group["data"].shape, 16)
    return csc_array((group["data"][:], group["ir"][:], group["jc"][:]), shape)


def _shapes(items: dict[str, Any], matlab: bool) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {}
    for name, item in items.items():
        if "MATLAB_sparse" in item.attrs:
            shapes[name] = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        elif getattr(item, "shape", None) is not None and item.dtype.kind in "biufc":
            text = text_attribute(item, "MATLAB_class") == "char"
            other = text or "MATLAB_object_decode" in item.attrs
            inner = name.startswith("#") or "MATLAB_sparse" in item.parent.attrs
            if not (matlab and (other or inner or "MATLAB_empty" in item.attrs)):
                shapes[name] = item.shape[::-1] if matlab else item.shape
    return shapes


def _decoded(item: Any, index: tuple[Any, ...]) -> np.ndarray:
    """A part of a dataset, which may be compressed by a filter that h5py does not come with."""
    from h5py import h5z

    storage = item.id.get_create_plist()
    filters = [storage.get_filter(k) for k in range(storage.get_nfilters())]
    if not all(h5z.filter_avail(code) for code, *_ in filters):
        with suppress(ImportError):
            import_module("hdf5plugin")  # It registers its filters.
    try:
        return item[index]
    except OSError:
        for code, *_, name in (entry for entry in filters if not h5z.filter_avail(entry[0])):
            label = f"{code} {name.decode(errors='replace')[:40]}".strip()
            raise ValueError(
                f"{item.name} is compressed with the HDF5 filter {label}, which is not installed. "
                "Run: pip install hdf5plugin. Or save it again with gzip."
            ) from None
        raise


def _require_measured(item: Any, values: np.ndarray, part: Part) -> None:
    """Refuse the number that marks missing data, unless the user has given it a meaning."""
    marks = [(key, x) for key in ("_FillValue", "missing_value") for x in _numbers(item, key)]
    marks += [("NetCDF's fill value", _NETCDF_FILL)] * (values.dtype.char in "fd")
    for key, mark in marks if part.values != "stored" else ():
        count = np.count_nonzero(values == mark)
        problem = f"{count:,} values of {item.name} are {mark:g}, which marks missing data ({key})"
        remedy = "Crop or fill them, or give --values stored (values= in Python) if they are data."
        if count and mark not in part.labels:
            raise ValueError(f"{problem}. {remedy}")
        if count:
            checks.warn(f"{problem}. They were taken as the phase of that number. {remedy}")


def _numbers(item: Any, key: str) -> list[float]:
    values = np.ravel(item.attrs.get(key, ()))
    return values.tolist() if values.dtype.kind in "iuf" else []


def _read(item: Any, shape: tuple[int, ...], part: Part, matlab: bool) -> Raster:
    if "MATLAB_sparse" in item.attrs:
        return plane_of(shape, lambda index: _sparse(item)[index].toarray(), part)
    if item.is_virtual or item.external:
        # HDF5 fills in zeros for a source that it cannot find.
        raise ValueError(f"{item.name} lies in other files. Read those, or copy it into this one.")
    if item.chunks:
        require_decoded(item.chunks, item.dtype.itemsize)
    decoded, sides = partial(_decoded, item), partial(sides_of, item)
    if matlab:
        return plane_of(shape, lambda at: decoded(at[::-1]).T, part, 2, sides)
    if text_attribute(item, "CLASS") == "IMAGE" and shape[2:] in ((), (3,), (4,)):
        if part.volume:
            raise ValueError(f"{item.name} is marked as one picture, and not as a volume")
        rows = decoded(part.index(shape[:2], 0, seen=True))
        picture = rows if rows.ndim == 2 else rgba(rows)
        return Raster((picture,), sides=tuple(sides(shape[:2]))).as_seen()
    plane = plane_of(shape, decoded, part, 0, sides)
    _require_measured(item, plane.values, part)
    line = (item.attrs.get(key, plain) for key, plain in (("scale_factor", 1), ("add_offset", 0)))
    read = calibrated(plane.values, *(np.ravel(x)[0] for x in line))
    return replace(plane, shown=read.shown, stored=read.stored, prefer_stored=read.prefer_stored)


def _read_tree(tree: Any, part: Part, matlab: bool) -> Raster:
    items = dict(tree.walk())
    wanted = None if part.variable is None else part.variable.lstrip("/")
    if wanted is not None:
        with suppress(KeyError, OSError):  # It may be a second name for one of the items.
            items[wanted] = tree.find(wanted)
    shapes = _shapes(items, matlab)
    for name, target in tree.broken.items():
        if wanted is None or f"{wanted}/".startswith(f"{name}/"):
            others = ", ".join(f"{key!r} {shape}" for key, shape in list(shapes.items())[:20])
            raise ValueError(
                f"{name!r} is a link to {target}, which is not there. Put that back"
                + f", or pick an array with --variable (variable= in Python): {others}"
                * any(shapes)
            )
    name = part.pick(shapes)
    return _read(items[name], shapes[name], part, matlab)


def read_hdf5(path: Path, part: Part) -> Raster:
    """A dataset of an HDF5 file."""
    try:
        from jaxbounds.io.pictures.hdf5_tree import Tree
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{path}: HDF5 and MATLAB v7.3 need h5py. In the project's folder, run: "
            'pip install ".[hdf5]"'
        ) from error

    with open(path, "rb") as raw:
        matlab = raw.read(6) == b"MATLAB"
    try:
        with Tree(path) as tree:
            return _read_tree(tree, part, matlab)
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"it is not an HDF5 file, or is damaged ({error})") from None

"""The sides of a dataset's voxels, by the conventions of Fiji, DREAM.3D and NetCDF."""

from itertools import combinations
from typing import Any

import numpy as np

from jaxbounds.io.pictures import spacing
from jaxbounds.io.pictures.spacing import Side, stated


def text_attribute(item: Any, key: str) -> str:
    """An attribute of an HDF5 object as text, which is empty if there is none."""
    value = item.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _hard_links(group: Any) -> dict[str, Any]:
    """What a group holds by hard links. A dataset holds nothing."""
    import h5py

    keys = group if isinstance(group, h5py.Group) else ()
    return {k: group[k] for k in keys if isinstance(group.get(k, getlink=True), h5py.HardLink)}


def _lineage(item: Any) -> list[Any]:
    """The dataset, and then the groups above it."""
    return [item] if item.name == "/" else [item, *_lineage(item.parent)]


def _element_size(lengths: np.ndarray, shape: tuple[int, ...]) -> list[Side]:
    """Fiji's `element_size_um` is z, y, x. Axes of time and channel have no entry in it."""
    if lengths.dtype.kind not in "iuf":
        return [Side(doubt="its element_size_um is text, and not numbers")] * len(shape)
    if len(lengths) >= len(shape):
        return list(map(stated, lengths[len(lengths) - len(shape) :]))
    long = {axis for axis, count in enumerate(shape) if count > 1}
    readings = {
        tuple(lengths[axes.index(k)] if k in long else 0.0 for k in range(len(shape)))
        for axes in combinations(range(len(shape)), len(lengths))
        if long <= set(axes)
    }
    if len(readings) == 1:
        return list(map(stated, readings.pop()))
    return spacing.of_unknown_order({"element_size_um": lengths}, len(shape))


def _dream3d(group: Any) -> list[Side]:
    """The sides along z, y and x in an image geometry of format 7 or 8; else none."""
    geometry = _hard_links(group["_SIMPL_GEOMETRY"]) if "_SIMPL_GEOMETRY" in group else {}
    lengths = geometry["SPACING"][()] if "SPACING" in geometry else group.attrs.get("_SPACING", ())
    return list(map(stated, np.ravel(lengths)[::-1]))


def _dimension(dimension: Any) -> Side:
    """The side along an axis that may have a label, or a coordinate as NetCDF attaches it."""
    scale = dimension[0] if len(dimension) else None
    name = dimension.label or ("" if scale is None else str(scale.name).rpartition("/")[2])
    if name.casefold() in ("t", "time"):
        return spacing.TIME
    if scale is None or scale.ndim != 1 or scale.dtype.kind not in "iuf":
        return Side()
    if "not a netCDF variable" in text_attribute(scale, "NAME"):
        return Side()
    return spacing.of_coordinates(scale[()], text_attribute(scale, "units"), name)


def sides_of(item: Any, shape: tuple[int, ...]) -> list[Side]:
    """A voxel's side along each axis of a dataset; `shape` may leave out a last axis of colour."""
    lineage, axes = _lineage(item), len(shape)
    dimensions = [_dimension(dimension) for dimension in item.dims][:axes]
    for holder in lineage:
        lengths = np.ravel(holder.attrs.get("element_size_um", ()))
        if lengths.size:
            sides = _element_size(lengths, shape)
            return [d if d.fault else side for d, side in zip(dimensions, sides, strict=True)]
    for group in lineage[1:]:
        if len(sides := _dream3d(group)) == 3 and axes > 2:
            return sides + [Side()] * (axes - 3)  # The last axis counts a voxel's components.
    if any(side != Side() for side in dimensions):
        return dimensions
    sizes: dict[str, Any] = {}
    for holder in reversed(lineage):
        members = spacing.sizes_among(_hard_links(holder))
        sizes |= {k: v[()] for k, v in members.items() if 0 < (getattr(v, "size", 0) or 0) <= 4}
        sizes |= spacing.sizes_among(holder.attrs)
    return spacing.of_unknown_order(sizes, axes)

"""NRRD files, with the data attached or beside the header."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxbounds.io.pictures import spacing
from jaxbounds.io.pictures.arrays import plane_of
from jaxbounds.io.pictures.part import Part, require_decoded
from jaxbounds.io.pictures.raster import Raster
from jaxbounds.io.pictures.spacing import Side, stated

_SPATIAL = ("domain", "space", "???", "none")


def _header_lines(file: IO[bytes]) -> Iterator[str]:
    """The lines as text. Given bytes, pynrrd drops what is not ASCII, and so reads µm as m."""
    for line in iter(file.readline, b""):
        try:
            yield line.decode()
        except UnicodeDecodeError:
            yield line.decode("cp1252", errors="replace")


def _per_axis(header: dict[str, Any], *names: str) -> list[Any]:
    """A field with an entry for each axis, under any of its names; else None for each."""
    count = len(header.get("sizes", ()))
    for name in (name for name in names if name in header):
        entries = header[name].split() if isinstance(header[name], str) else list(header[name])
        if len(entries) != count:
            raise ValueError(f"its header has {len(entries)} {name} for {count} axes")
        return entries
    return [None] * count


def _of_directions(header: dict[str, Any]) -> list[Side]:
    vectors = np.nan_to_num(np.array(_per_axis(header, "space directions"), float))
    units = header.get("space units", ())
    if len(units) == vectors.shape[1]:
        vectors = vectors * spacing.in_one_unit([Side(1.0, unit) for unit in units])
    lengths = np.linalg.norm(vectors, axis=1)
    if np.any(abs(np.triu(vectors @ vectors.T, 1)) > 1e-4 * np.outer(lengths, lengths)):
        raise ValueError("its axes are not at right angles. Resample it on a rectangular grid.")
    return list(map(stated, lengths))


def _sides(header: dict[str, Any]) -> list[Side]:
    """For each axis, the first that is given of its direction, its spacing and its extent."""
    sizes, units = header.get("sizes", ()), header.get("units", ())
    units = _per_axis(header, "units") if len(set(units)) > 1 else [(*units, "")[0]] * len(sizes)
    directed = _of_directions(header) if "space directions" in header else [Side()] * len(sizes)
    steps, thicknesses = _per_axis(header, "spacings"), _per_axis(header, "thicknesses")
    lows, highs = (_per_axis(header, f"axis {end}", f"axis{end}") for end in ("mins", "maxs"))
    centers, sides = _per_axis(header, "centers", "centerings"), []
    for k, unit in enumerate(units):
        # Samples at nodes lie on both ends of the extent. Those in cells, the default, fill it.
        intervals = max(1, sizes[k] - (str(centers[k]).lower() == "node"))
        extent = None if None in (lows[k], highs[k]) else (highs[k] - lows[k]) / intervals
        ways = directed[k], stated(steps[k], unit), stated(extent, unit)
        sides.append(next((side for side in ways if side != Side()), Side()))
    if any(side != Side() for side in sides):
        return sides
    if len({stated(thickness) for thickness in thicknesses}) > 1:
        return [Side(doubt="it gives the thicknesses of its samples, but no spacings")] * len(sizes)
    return sides


def _itemsize(name: str) -> int:
    """An upper bound on the bytes of the type with this name. NRRD has several names for each."""
    sizes = {"double": 8, "long": 8, "64": 8, "char": 1, "int8": 1, "short": 2, "16": 2}
    return next((size for mark, size in sizes.items() if mark in name), 4)


def read_nrrd(path: Path, part: Part) -> Raster:
    """The array of an NRRD file, with its axes in the header's order."""
    import nrrd

    def attempt(read: Any, *arguments: Any) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return read(*arguments)
        except MemoryError:
            raise
        except Exception as error:  # The library has no one type for a damaged file.
            raise ValueError(f"it is not an NRRD file, or is damaged ({error})") from None

    with open(path, "rb") as file:
        header = attempt(nrrd.read_header, _header_lines(file))
        shape = tuple(int(side) for side in header.get("sizes", ()))
        for kind, side in zip(header.get("kinds", ()), shape, strict=False):
            if side > 1 and kind.lower() not in _SPATIAL:
                raise ValueError(f"one of its axes is of the kind {kind!r}, and not one of space")
        beside = header.get("data file", header.get("datafile"))
        if beside is not None and not (path.parent / beside).is_file():
            raise ValueError(f"its data should be in the one file {beside!r}, which is not there")

        def read(index: tuple[Any, ...]) -> np.ndarray:
            require_decoded(shape, _itemsize(str(header.get("type"))))
            return attempt(nrrd.read_data, header, file, str(path))[index]

        sides = _sides(header)
        return plane_of(shape, read, part, 2, lambda kept: sides[: len(kept)])

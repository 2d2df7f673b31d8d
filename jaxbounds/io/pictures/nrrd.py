"""NRRD files, with the data attached or beside the header."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds.io.pictures.arrays import plane_of
from jaxbounds.io.pictures.part import Part, require_decoded
from jaxbounds.io.pictures.raster import Raster, unit_ratio

_SPATIAL = ("domain", "space", "???", "none")


def _in_one_unit(lengths: Any, units: list[str] | None) -> Any:
    named = [unit for unit in units or () if unit]
    if not units or not named or len(units) != np.shape(lengths)[-1]:
        return lengths
    return lengths * np.array([unit_ratio(unit or named[0], named[0]) for unit in units])


def _spacing(header: dict[str, Any]) -> Any:
    if "space directions" not in header:
        return (
            _in_one_unit(header["spacings"], header.get("units")) if "spacings" in header else None
        )
    vectors = np.nan_to_num(np.asarray(header["space directions"], float))
    vectors = _in_one_unit(vectors, header.get("space units"))
    lengths = np.linalg.norm(vectors, axis=1)
    if np.any(abs(np.triu(vectors @ vectors.T, 1)) > 1e-4 * np.outer(lengths, lengths)):
        raise ValueError("its axes are not at right angles. Resample it on a rectangular grid.")
    return lengths


def _itemsize(name: str) -> int:
    """At least that of the type with this name, of which NRRD has several for each."""
    sizes = {"double": 8, "long": 8, "64": 8, "char": 1, "int8": 1, "short": 2, "16": 2}
    return next((size for mark, size in sizes.items() if mark in name), 4)


def read_nrrd(path: Path, part: Part) -> Raster:
    """The array, with its axes in the header's order."""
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
        header = attempt(nrrd.read_header, file)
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

        return plane_of(shape, read, part, 2, _spacing(header))

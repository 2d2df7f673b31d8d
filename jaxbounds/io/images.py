"""From a picture or a grid of values to `Pixels`."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds import checks
from jaxbounds.geometry.lattice import Lattice
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.io.data_bars import warn_of_data_bar
from jaxbounds.io.phases import Key, assign_phases, parse_key
from jaxbounds.io.pictures.part import Part
from jaxbounds.io.pictures.raster import Raster
from jaxbounds.io.pictures.spacing import Side, proportions
from jaxbounds.io.quantities import quantity_rule
from jaxbounds.io.rasters import read_raster
from jaxbounds.io.seams import warn_of_seams
from jaxbounds.materials import Material, require_material


@dataclass(frozen=True)
class Picture:
    """A number for each pixel of the whole cell, and what the file says of a pixel's sides."""

    numbers: np.ndarray
    sides: tuple[Side, ...]
    path: Path

    def lattice(self, width: Any = None) -> Lattice | None:
        """The cell's lattice, from its width and the shape of its pixels."""
        wide, high = proportions(self.sides, str(self.path))
        if width is None and wide == high:
            return None
        width, (across, up) = 1.0 if width is None else width, self.numbers.shape
        return Lattice.rectangular(width, width * (high / wide) * up / across)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _numbers(raster: Raster, values: str | None, name: str) -> np.ndarray:
    """Material values are measurements, so by default they are taken as stored."""
    numbers = (raster.shown if values == "shown" else raster.stored or raster.shown)[0]
    if numbers.ndim == 3:
        raise ValueError("it is in colour, so its pixels are not numbers. Map them with --phase.")
    if values is None and not np.array_equal(numbers, raster.shown[0]):
        checks.warn(
            f"{name}: its stored values, which were taken, differ from those that are shown. Pick "
            "one with --values stored or --values shown (values= in Python)."
        )
    return numbers.astype(float)


def distinct_keys(keys: Sequence[Any] | None, threshold: Any) -> list[Key] | None:
    """The values that the phases name; None if the numbers are material values."""
    if keys is None:
        if threshold is not None:
            raise ValueError("a threshold parts phases, so it does not go with a quantity")
        return None
    parsed = [parse_key(key) for key in keys]
    if len(set(parsed)) < len(parsed):
        raise ValueError(f"two of the phases {list(keys)} name the same value")
    return parsed


def labels_among(keys: list[Key] | None, threshold: Any) -> tuple[float, ...]:
    """The numbers that the user expects as pixels, having given each a material."""
    return tuple(key for key in keys or () if threshold is None and isinstance(key, float))


def numbers_of(
    raster: Raster, keys: list[Key] | None, threshold: Any, values: str | None, path: Path
) -> np.ndarray:
    """Each pixel's place in `keys`, or with no keys its own number."""
    if raster.values.dtype.kind == "f" and np.isnan(raster.values).any():
        raise ValueError(f"{np.isnan(raster.values).sum()} of its values are NaN")
    if keys is None:
        return _numbers(raster, values, str(path))
    return assign_phases(raster, keys, threshold, values, str(path))


def load_picture(
    path: Path, keys: Sequence[Any] | None, threshold: Any, values: str | None, **options: Any
) -> Picture:
    """Each pixel's place in `keys`, or with no keys its value. `options` are fields of `Part`."""
    with naming(path):
        parsed = distinct_keys(keys, threshold)
        values = values and checks.choice("values", values, ("stored", "shown"))
        part = Part(values=values, labels=labels_among(parsed, threshold), **options).checked()
        raster = read_raster(path, part)
        numbers = numbers_of(raster, parsed, threshold, values, path)
    warn_of_data_bar(raster, part.crop, str(path))
    if part.mirror:
        numbers = np.pad(numbers, [(0, n) for n in numbers.shape], mode="symmetric")
    else:
        warn_of_seams(np.nan_to_num(numbers, posinf=-1) if keys is None else numbers, str(path))
    return Picture(numbers, raster.sides, path)


def read_image(
    path: str | os.PathLike[str],
    phases: Mapping[Any, Material] | str | Callable[[Any], Material],
    *,
    threshold: float | Sequence[float] | None = None,
    page: int | None = None,
    size: float | tuple[float, float] | None = None,
    mirror: bool = False,
    variable: str | None = None,
    crop: Any = None,
    axis: int | None = None,
    values: str | None = None,
    shape: tuple[int, ...] | None = None,
    dtype: Any = None,
) -> Pixels:
    """Read a microstructure from a picture, a file of arrays, or a CSV or text grid.

    Pictures and text are taken as seen, with x1 to the right and x2 up. Arrays are indexed
    `[x1, x2]`, like `Pixels`. Nothing is ever unpickled. A doubt gives an `InputWarning`.

    Args:
        path: The file. What is read of it may have 8192² pixels.
        phases: The material of each grey level, label, or colour (`"#ff8800"` or a tuple). If the
            numbers are material values: `"mu"`, `"mu:RHO"`, `"eps:Hz"`, `"eps:Ez"`, `"index:Hz"`,
            `"index:Ez"`, or a function from a number to its `Material`.
        threshold: One or more grey levels that part the phases of a noisy picture. The lowest key
            of `phases` then takes the values below the first threshold, and so on.
        page: Which page of a stack, from 0.
        size: The width of what is read, or its width and height. Without a height, pixels have
            the shape that the file gives, or are square.
        mirror: Reflect the picture along both axes, to make a periodic cell of twice its size.
        variable: Which array of a `.mat`, `.npz` or HDF5 file, or image of a TIFF, among several.
        crop: `(left, top, right, bottom)` in pixels from the top left as seen; or two slices of
            the file's own axes, such as `np.s_[:-60, :]` to cut 60 rows off a picture.
        axis: The axis of a stack along which `page` counts.
        values: `"stored"` or `"shown"`, where a palette or an inversion makes them differ.
        shape: For a file with no header, `(rows, columns)` or `(pages, rows, columns)`.
        dtype: For such a file, the type of its numbers.
    """
    path, mirror = Path(path), bool(mirror)
    keys, materials = None, []
    if isinstance(phases, Mapping):
        keys = list(phases)
        materials = [require_material(f"phases[{key!r}]", m) for key, m in phases.items()]
    elif isinstance(phases, str) or callable(phases):
        rule = quantity_rule(phases)
    else:
        raise TypeError(f"phases must map values to materials, as in {{0: epoxy}}, got {phases!r}")
    sides: Any = None if size is None else checks.positive("size", size, (), (2,)) * (1 + mirror)
    options = {"page": page, "variable": variable, "crop": crop, "axis": axis, "shape": shape}
    picture = load_picture(path, keys, threshold, values, mirror=mirror, dtype=dtype, **options)
    lattice = Lattice.rectangular(*sides) if np.ndim(sides) else picture.lattice(sides)
    if keys is not None:
        return Pixels.of(picture.numbers, materials, lattice)
    with naming(path):
        return rule(picture.numbers, lattice)

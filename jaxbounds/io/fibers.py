"""Lists of fibers: a center and a radius in each row of a CSV or text file."""

import os
import re
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds import checks
from jaxbounds.geometry.lattice import Lattice, require_lattice
from jaxbounds.geometry.shapes import Circles
from jaxbounds.io import columns, fields
from jaxbounds.io.fields import Line, number
from jaxbounds.io.schema import MAX_CIRCLES
from jaxbounds.io.text import decode
from jaxbounds.materials import Material
from jaxbounds.mesh.torus import Torus, length

MAX_BYTES = 2**24
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average|median|sd|std|min|max)\W*")


@dataclass(frozen=True)
class Fibers:
    """What a file lists.

    Attributes:
        rows: The center and the radius of each fiber, in SI if the file names a unit.
        blur: A unit in the last digit of each of those numbers.
        sized: Whether the file names a unit.
    """

    path: Path
    rows: np.ndarray
    blur: np.ndarray
    sized: bool

    def once(self, basis: np.ndarray) -> np.ndarray:
        """The rows, less those that repeat a fiber or its image to the printed digits."""
        area = abs(np.linalg.det(basis))
        rows, torus = self.rows / area**0.5, Torus(basis / area**0.5)
        # A short number such as 0.5 is exact, and no sign of coarse rounding.
        coarsest = np.clip(2e-5, 2e-3 * rows[:, 2:], 0.1 * rows[:, 2:])
        blur = np.minimum(self.blur / area**0.5, coarsest) + 1e-15
        i, j, shift = torus.near(rows[:, :2], 3 * length(blur[:, :2]), rows[:, :2])
        apart = abs(rows[j] - rows[i] + np.pad(shift @ torus.basis.T, ((0, 0), (0, 1))))
        same = (i != j) & (apart <= 1.01 * np.maximum(blur[i], blur[j])).all(1)
        return np.delete(self.rows, np.maximum(i, j)[same], axis=0)

    def circles(self, material: Material, lattice: Lattice | None) -> Circles:
        """The fibers as a shape, in a cell whose size the user has given or left at 1."""
        remedy = "Give the cell's size: a lattice, a [lattice] table or --size."
        if lattice is None and self.sized:
            raise ValueError(f"{self.path}: its lengths have a unit. {remedy}")
        lattice = Lattice.square() if lattice is None else require_lattice(lattice)
        if not checks.is_concrete(lattice):
            return Circles(self.rows[:, :2], self.rows[:, 2], material)
        basis = np.asarray(lattice.basis)
        spread = np.ptp(np.linalg.solve(basis, self.rows[:, :2].T), axis=1).max()
        if spread > 2.5 or self.rows[:, 2].max() > 2 * np.sqrt(lattice.area):
            raise ValueError(
                f"{self.path}: the fibers spread over {max(spread, 2):.3g} cells or more, so their "
                f"unit is not the cell's. {remedy}"
            )
        rows = self.once(basis)
        filled = np.pi * (rows[:, 2] ** 2).sum() / lattice.area
        if self.sized and 0 < filled < 1e-8:
            raise ValueError(
                f"{self.path}: its lengths have a unit, and the fibers fill {filled:.1g} of a cell "
                f"{np.sqrt(lattice.area):g} m wide. Give its size with a unit, or in metres."
            )
        if spread < 0.2 and filled < (0.01 if len(rows) > 3 else 1e-6):
            checks.warn(f"{self.path}: the fibers lie in a small corner of the cell. {remedy}")
        elif filled > 1.5:
            checks.warn(
                f"{self.path}: the fibers have {filled:.3g} times the cell's area. {remedy}"
            )
        return Circles(rows[:, :2], rows[:, 2], material)


def _value(line: Line, column: int, parts: list[str]) -> tuple[float, float]:
    field = parts[column] if column < len(parts) else ""
    value = number(field)
    if value is None or not np.isfinite(value):
        raise ValueError(f"line {line[0]}, column {column + 1}: {field[:40]!r} is not a number")
    last = Decimal(field.replace(",", ".").replace("−", "-")).as_tuple().exponent
    return value, 10.0 ** min(int(last), 300)


def _is_broken(line: str, separator: str | None) -> bool:
    parts = fields.split_fields(line, separator)
    plain = all(not part or number(part) is not None or fields.is_missing(part) for part in parts)
    return plain and len(line.split(separator)) > 1


def _parsed(path: Path, radius: float | None) -> Fibers:
    text = decode(path, MAX_BYTES)
    lines = list(islice(fields.content(text), MAX_CIRCLES + 101))
    separator = fields.find_separator([line for _, line in lines[len(lines) // 2 :][-20:]])
    split = [fields.split_fields(line, separator) for _, line in lines]
    numeric = [sum(number(part) is not None for part in parts) for parts in split]
    first = next((k for k, n in enumerate(numeric) if n >= 2 and 2 * n >= len(split[k])), None)
    if first is None:
        raise ValueError("the file holds no rows of numbers")
    # A row that lacks some of its numbers is no title, but a count of the rows may be.
    while first > 0 and numeric[first - 1] and _is_broken(lines[first - 1][1], separator):
        first -= 1
    if len(lines) - first > MAX_CIRCLES:
        raise ValueError(f"it lists more than the limit of {MAX_CIRCLES:,} fibers")
    header = columns.header(fields.split_lines(text)[: lines[first][0] - 1], separator)
    if split[first] in (["0", "1"], ["0", "1", "2"]) and len(lines) > first + 1:
        checks.warn(f"{path}: its first row, {','.join(split[first])}, is taken for a header.")
        first += 1
    elif header is None and first and len(split[first - 1]) == len(split[first]):
        raise ValueError(
            f"line {lines[first - 1][0]}: cannot tell what the columns {split[first - 1]} hold. "
            "Call them x, y and radius or diameter."
        )
    width = max(map(len, split[first : first + 2]))
    places, scales, sized = columns.columns(header, width, radius is not None)
    found = []
    for line, parts in zip(lines[first:], split[first:], strict=True):
        if len(parts) > max(width, len(header or ())):
            raise ValueError(f"line {line[0]} has {len(parts)} values, but the first has {width}")
        for word in filter(_SUMMARY.fullmatch, parts):
            raise ValueError(f"line {line[0]}, {word!r}, sums up the others. Remove it.")
        found.append([_value(line, column, parts) for column in places])
    commas = [parts[k] for parts in split[first:] for k in places if "," in parts[k]]
    if commas and all(map(_THOUSANDS.fullmatch, commas)):
        raise ValueError(
            f"{commas[0]!r} may have a decimal comma or a thousands separator. Write it with a "
            "point, or without the comma."
        )

    table = np.array(found) * np.array(scales)[:, None]
    if len(places) == 4:
        (own, halved), blur = table[:, 2:, 0].T, table[:, 2:, 1].sum(1)
        for row in np.flatnonzero(abs(own - halved) > np.minimum(blur, 0.1 * own) + 1e-9 * own)[:1]:
            raise ValueError(f"line {lines[first + row][0]}: the diameter is not twice the radius")
        table = table[:, :3]
    if radius is not None:
        table = np.concatenate([table, np.tile([radius, 0.0], (len(table), 1, 1))], axis=1)
    for row in np.flatnonzero(table[:, 2, 0] < 0)[:1]:
        raise ValueError(f"line {lines[first + row][0]}: the radius is negative")
    return Fibers(path, table[..., 0], table[..., 1], sized)


def load_fibers(path: Path, radius: float | None = None) -> Fibers:
    """Read and check a list of fibers."""
    try:
        return _parsed(path, radius)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_circles(
    path: str | os.PathLike[str],
    material: Material,
    lattice: Lattice | None = None,
    *,
    radius: Any = None,
) -> Circles:
    """The fibers in a CSV or text file, as one shape.

    The columns are x, y and the radius. A header may name them in any order among others, give a
    diameter instead, and name units, as in `x (µm)`. A fiber that is listed again, across an edge
    of the cell or in place, counts once.

    Args:
        path: The file.
        material: That of the fibers.
        lattice: That of the cell which they are for; the unit square by default.
        radius: One radius for all, if the file has only centers.
    """
    radius = None if radius is None else float(checks.positive("radius", radius, ()))
    return load_fibers(Path(path).expanduser(), radius).circles(material, lattice)

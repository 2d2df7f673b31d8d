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
from jaxbounds.io import fields, units
from jaxbounds.io.fields import Line, number
from jaxbounds.io.schema import MAX_CIRCLES
from jaxbounds.io.text import decode
from jaxbounds.materials import Material
from jaxbounds.mesh.torus import Torus, length

MAX_BYTES = 2**24
_CENTER = "(?:c|cent(?:er|re|roid)|pos(?:ition)?|coord(?:inate)?|m)?"
_FIBER = "(?:fib(?:er|re)|circle|disk)?"
_COLUMNS = {
    "x": re.compile(rf"{_FIBER}{_CENTER}x{_CENTER}[01]?"),
    "y": re.compile(rf"{_FIBER}{_CENTER}y{_CENTER}0?|x2"),
    "radius": re.compile(rf"{_FIBER}(?:r|rad|radius|radii)"),
    "diameter": re.compile(rf"{_FIBER}(?:d|dia|diam|diameters?)"),
}
_HEADING = re.compile(
    r"(.*?)\s*(?:[(\[](?:in )?(.*)[)\]]|(?:\s+in\s+|\s*/\s*|[\s_]+)([nuµμmc]?m|px))?"
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_NO_UNIT = ("", "-", "px", "pixel", "pixels", "a", "a.u.")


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
        blur = np.minimum(self.blur / area**0.5, 2e-3 * rows[:, 2:]) + 1e-15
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
        if spread < 0.2 and filled < 0.01 and len(rows) > 3:
            checks.warn(f"{self.path}: the fibers lie in a small corner of the cell. {remedy}")
        elif filled > 1.5:
            checks.warn(
                f"{self.path}: the fibers have {filled:.3g} times the cell's area. {remedy}"
            )
        return Circles(rows[:, :2], rows[:, 2], material)


def _heading(field: str) -> tuple[str | None, str]:
    """What a column holds, by its heading, and its unit."""
    match = _HEADING.fullmatch(field.strip("#% \t"))
    assert match is not None
    name = re.sub(r"[\W_]", "", match[1]).casefold()
    role = next((role for role, pattern in _COLUMNS.items() if pattern.fullmatch(name)), None)
    return role, (match[2] or match[3] or "").strip()


def _header(lines: list[str], separator: str | None) -> list[tuple[str | None, str]] | None:
    """The last of the lines above the data that names both coordinates."""
    for line in lines[::-1]:
        line = line.lstrip("#% \t") if line.lstrip().startswith(("#", "%")) else line
        if separator is None:
            line = re.sub(r"\s+(?=[(\[])", "", line).replace(",", " ")
        found = [_heading(field) for field in fields.split_fields(line, separator)]
        if {"x", "y"} <= {role for role, _ in found}:
            return found
    return None


def _columns(
    header: list[tuple[str | None, str]] | None, width: int, radius: bool
) -> tuple[list[int], list[str], bool]:
    """The columns to read, their units, and whether the last is a diameter."""
    if header is None:
        if width != 3 - radius:
            wanted = "x and y" if radius else "x, y and the radius"
            raise ValueError(
                f"its rows have {width} values, where {wanted} are expected. Name the columns in "
                "a first line, such as x,y,radius; or give one radius for all."
            )
        return list(range(width)), [""] * width, False
    # R leaves out the heading of the rows' names.
    header = [(None, "")] * (width == len(header) + 1) + header
    roles = [role for role, _ in header]
    size = [role for role in ("radius", "diameter") if role in roles][:1]
    if bool(size) == radius:
        raise ValueError(
            f"it has a column for the {size[0]}, so give no radius for all"
            if radius
            else "no column is called radius or diameter. Name one, or give one radius for all."
        )
    for role in ("x", "y", *size):
        if roles.count(role) > 1:
            raise ValueError(
                f"{roles.count(role)} of its columns may be the {role}. Rename the others."
            )
    columns = [roles.index(role) for role in ("x", "y", *size)]
    return columns, [header[column][1] for column in columns], size == ["diameter"]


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
    header = _header(fields.split_lines(text)[: lines[first][0] - 1], separator)
    if header is None and first and len(split[first - 1]) == len(split[first]):
        raise ValueError(
            f"line {lines[first - 1][0]}: cannot tell what the columns {split[first - 1]} hold. "
            "Call them x, y and radius or diameter."
        )
    width = len(split[first]) if header is None else max(map(len, split[first : first + 2]))
    columns, named, halved = _columns(header, width, radius is not None)
    found = []
    for line, parts in zip(lines[first:], split[first:], strict=True):
        if len(parts) > max(width, len(header or ())):
            raise ValueError(f"line {line[0]} has {len(parts)} values, but the first has {width}")
        if re.match(r"(?i)(grand )?(total|sum|mean|average|sd|min|max)", parts[0]):
            raise ValueError(f"line {line[0]}, {parts[0]!r}, sums up the others. Remove it.")
        found.append([_value(line, column, parts) for column in columns])
    commas = [parts[k] for parts in split[first:] for k in columns if "," in parts[k]]
    if commas and all(map(_THOUSANDS.fullmatch, commas)):
        raise ValueError(
            f"{commas[0]!r} may have a decimal comma or a thousands separator. Write it with a "
            "point, or without the comma."
        )

    sized = [unit.casefold() not in _NO_UNIT for unit in named]
    if any(sized) and not all(sized):
        raise ValueError("only some of its columns name a unit. Name one for each, or for none.")
    scales = [units.to_si(f"1 {unit}", "length") if any(sized) else 1.0 for unit in named]
    scales[-1] /= 1 + halved
    table = np.array(found) * np.array(scales)[:, None]
    if radius is not None:
        table = np.concatenate([table, np.tile([radius, 0.0], (len(table), 1, 1))], axis=1)
    for row in np.flatnonzero(table[:, 2, 0] < 0)[:1]:
        raise ValueError(f"line {lines[first + row][0]}: the radius is negative")
    return Fibers(path, table[..., 0], table[..., 1], any(sized))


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

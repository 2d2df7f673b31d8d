"""Lists of fibers: a center and a radius in each row of a CSV or text file."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbounds import checks
from jaxbounds.geometry.lattice import Lattice, require_lattice
from jaxbounds.geometry.shapes import Circles
from jaxbounds.io import columns, fiber_rows, fields
from jaxbounds.io.fields import Line, number
from jaxbounds.io.images import naming
from jaxbounds.io.schema import MAX_CIRCLES
from jaxbounds.io.text import decode
from jaxbounds.materials import Material
from jaxbounds.mesh.torus import Torus, length

MAX_BYTES = 2**24
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average|median|sd|std|min|max)\W*")


@dataclass(frozen=True)
class Fibers:
    """The fibers that a file lists.

    Attributes:
        rows: Each fiber's x1, x2 and radius, in SI if the file names a unit.
        precision: A unit in the last digit of each of those numbers.
        sized: Whether the file names a unit.
        downward: Whether its second coordinate runs down from the top of the cell.
        materials: The heading of any column that names materials, and each fiber's entry in it.
    """

    path: Path
    rows: Float[np.ndarray, "fiber 3"]
    precision: Float[np.ndarray, "fiber 3"]
    sized: bool
    downward: bool = False
    materials: tuple[str, np.ndarray] | None = None

    def of_material(self, only: Any) -> Fibers:
        """The fibers with this name, or one of these; for None all, if they are of one material."""
        names = only if only is None or isinstance(only, list | tuple) else [only]
        with naming(self.path):
            kept = fiber_rows.selection(self.materials, names)
        return replace(self, rows=self.rows[kept], precision=self.precision[kept], materials=None)

    def _centers(self, lattice: Lattice) -> Any:
        """The centers, with x2 pointing up."""
        if not self.downward:
            return self.rows[:, :2]
        return self.rows[:, :2] * [1, -1] + lattice.basis[1, 1] * np.array([0, 1])

    def without_repeats(self, basis: np.ndarray) -> np.ndarray:
        """The rows, less those that repeat a fiber or its image to the printed digits."""
        area = abs(np.linalg.det(basis))
        rows, torus = self.rows / area**0.5, Torus(basis / area**0.5)
        # A short number such as 0.5 is exact, and no sign of coarse rounding.
        coarsest = np.clip(2e-5, 2e-3 * rows[:, 2:], 0.1 * rows[:, 2:])
        precision = np.minimum(self.precision / area**0.5, coarsest) + 1e-15
        i, j, shift = torus.near(rows[:, :2], 3 * length(precision[:, :2]), rows[:, :2])
        apart = abs(rows[j] - rows[i] + np.pad(shift @ torus.basis.T, ((0, 0), (0, 1))))
        same = (i != j) & (apart <= 1.01 * np.maximum(precision[i], precision[j])).all(1)
        return np.delete(self.rows, np.maximum(i, j)[same], axis=0)

    def circles(self, material: Material, lattice: Lattice | None) -> Circles:
        """The fibers as a shape, in a cell whose size the user has given or left at 1."""
        remedy = "Give the cell's size: a lattice, a [lattice] table or --size."
        if lattice is None and self.sized:
            raise ValueError(f"{self.path}: its lengths have a unit. {remedy}")
        lattice = Lattice.square() if lattice is None else require_lattice(lattice)
        if not checks.is_concrete(lattice):
            return Circles(self._centers(lattice), self.rows[:, 2], material)
        basis = np.asarray(lattice.basis)
        upright = replace(self, rows=np.column_stack([self._centers(lattice), self.rows[:, 2]]))
        spread = np.ptp(np.linalg.solve(basis, upright.rows[:, :2].T), axis=1).max()
        if spread > 2.5 or self.rows[:, 2].max() > 2 * np.sqrt(lattice.area):
            raise ValueError(
                f"{self.path}: the fibers spread over {max(spread, 2):.3g} cells or more, so their "
                f"unit is not the cell's. {remedy}"
            )
        rows = upright.without_repeats(basis)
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


def _rows(path: Path) -> tuple[list[columns.Heading] | None, list[Line], list[list[str]]]:
    """Any headings, and the lines that list fibers, as text and as fields."""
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
    return header, lines[first:], split[first:]


def _radii(measured: dict[str, np.ndarray], lines: list[Line]) -> np.ndarray:
    """Each fiber's radius and its precision, from the columns that give its size."""
    for key, sizes in measured.items():
        for row in np.flatnonzero(sizes[:, 0] < 0)[: key not in ("x1", "x2")]:
            raise ValueError(f"line {lines[row][0]}: the {key} is negative")
    if "area" in measured or "major" in measured:
        # The disk of the same area.
        squares = measured["area"] / np.pi if "area" in measured else None
        if squares is None:
            (major, precision), (minor, _) = measured["major"].T, measured["minor"].T
            squares = np.column_stack([major * minor, precision * (major + minor)]) / 4
        radii = np.sqrt(squares[:, 0])
        return np.column_stack([radii, np.sqrt(squares.sum(1)) - radii])
    if "radius" in measured and "diameter" in measured:
        radius, halved = measured["radius"], measured["diameter"] / 2
        allowed = np.minimum(radius[:, 1] + halved[:, 1], 0.1 * radius[:, 0]) + 1e-9 * radius[:, 0]
        for row in np.flatnonzero(abs(radius[:, 0] - halved[:, 0]) > allowed)[:1]:
            raise ValueError(f"line {lines[row][0]}: the diameter is not twice the radius")
    return measured["radius"] if "radius" in measured else measured["diameter"] / 2


def _is_downward(path: Path, header: list[columns.Heading], y_axis: str | None) -> bool:
    if y_axis is not None:
        return checks.choice("y_axis", y_axis, ("up", "down")) == "down"
    if (measured := columns.measured_in_a_picture(header)) is None:
        checks.warn(
            f"{path}: it looks measured in a picture, where y points down, but y was taken as "
            "pointing up. Give --y-axis down or --y-axis up (y_axis= in Python)."
        )
    return bool(measured)


def _parsed(path: Path, radius: float | None, y_axis: str | None) -> Fibers:
    header, lines, rows = _rows(path)
    width = max(map(len, rows[:2]))
    for line, parts in zip(lines, rows, strict=True):
        if len(parts) > max(width, len(header or ())):
            raise ValueError(f"line {line[0]} has {len(parts)} values, but the first has {width}")
        for word in filter(_SUMMARY.fullmatch, parts):
            raise ValueError(f"line {line[0]}, {word!r}, sums up the others. Remove it.")
    if header is None:
        header, chosen = [], fiber_rows.unnamed_columns(rows, width, radius is not None, str(path))
    else:
        header = fiber_rows.with_row_names(header, rows, width)
        chosen = columns.columns(header, radius is not None, partial(fiber_rows.varies, rows))
    places = chosen.places.values()
    table = np.array(
        [[_value(line, k, parts) for k in places] for line, parts in zip(lines, rows, strict=True)]
    )
    commas = [parts[k] for parts in rows for k in places if "," in parts[k]]
    if commas and all(map(fields.AMBIGUOUS_COMMA.fullmatch, commas)):
        raise ValueError(
            f"{commas[0]!r} may have a decimal comma or a thousands separator. Write it with a "
            "point, or without the comma."
        )

    measured = {key: table[:, k] * chosen.scales[key] for k, key in enumerate(chosen.places)}
    radii = _radii(measured, lines) if radius is None else np.tile([radius, 0.0], (len(rows), 1))
    if radius is None and not radii[:, 0].any():
        raise ValueError(
            "its radii are all 0. Remove that column, and give one radius for all with --radius "
            "(radius= in Python)."
        )
    fiber_rows.warn_of_ellipses(rows, header, str(path))
    values, precision = np.stack([measured["x1"], measured["x2"], radii], axis=1).transpose(2, 0, 1)
    downward = _is_downward(path, header, y_axis)
    materials = fiber_rows.material_names(rows, header)
    return Fibers(path, values, precision, chosen.sized, downward, materials)


def load_fibers(path: Path, radius: float | None = None, y_axis: str | None = None) -> Fibers:
    """Read and check a list of fibers. The arguments are as for `read_circles`."""
    with naming(path):
        return _parsed(path, radius, y_axis)


def read_circles(
    path: str | os.PathLike[str],
    material: Material,
    lattice: Lattice | None = None,
    *,
    radius: Any = None,
    only: str | float | Sequence[str | float] | None = None,
    y_axis: str | None = None,
) -> Circles:
    """The fibers in a CSV or text file, as one shape.

    The columns are x, y and the radius. A header may name them in any order among others, give a
    diameter or an area instead, and name units, as in `x (µm)`. Tables of ImageJ, MATLAB and
    scikit-image are read as they are. A fiber that is listed again, across an edge of the cell or
    in place, counts once.

    Args:
        path: The file.
        material: The material of the fibers.
        lattice: The lattice of their cell; the unit square by default.
        radius: One radius for all, if the file has only centers.
        only: Which fibers to take, by their entry in a column such as `material` or `type`.
        y_axis: `"up"`, or `"down"` from the top of the cell as in a picture. By default it is down
            in the tables of those three programs, so that the cell is the picture as it is seen.
    """
    radius = None if radius is None else float(checks.positive("radius", radius, ()))
    fibers = load_fibers(Path(path).expanduser(), radius, y_axis)
    return fibers.of_material(only).circles(material, lattice)

"""What the rows of a list of fibers show that its headings do not: other meanings and materials."""

from collections.abc import Sequence

import numpy as np

from jaxbounds import checks, materials
from jaxbounds.io.columns import Columns, Heading
from jaxbounds.io.fields import number

_NAME_THEM = "Name the columns in a first line, such as"
_ONE_RADIUS = "one radius for all with --radius (radius= in Python)"
# A fiber that is this much longer than wide is no longer a disk to the accuracy of a picture.
_OVAL = 1.1


def column(rows: list[list[str]], place: int) -> list[str]:
    """The field at that place in each row; empty where a row is shorter."""
    return [row[place] if place < len(row) else "" for row in rows]


def _numbers(fields: list[str]) -> np.ndarray:
    return np.array([number(field) for field in fields], float)


def _name(field: str) -> str:
    """A material's name or number, so that `Glass` is `glass` and `1.0` is `1`."""
    value = number(field)
    return field.strip().casefold() if value is None else f"{value:.15g}"


def varies(rows: list[list[str]], place: int) -> bool:
    """Whether a column has different values."""
    return len(set(map(_name, column(rows, place)))) > 1


def _counts(fields: list[str]) -> bool:
    """Whether the fields number the rows, from 0 or from 1."""
    values = _numbers(fields)
    return len(values) > 1 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def with_row_names(headings: list[Heading], rows: list[list[str]], width: int) -> list[Heading]:
    """A heading for each column. R leaves out that of the first, which names the rows."""
    if width != len(headings) + 1:
        return headings
    names = column(rows, 0)
    whole = all(name.isdigit() for name in names)
    # Whole numbers may be coordinates too, if it is the last column that holds names.
    last = column(rows, width - 1)
    rival = not _counts(names) and (_counts(last) or np.isnan(_numbers(last)).all())
    named = not rival if whole else all(number(name) is None for name in names)
    if len(set(names)) < len(names) or not named:
        raise ValueError(
            f"its rows have {width} values and {len(headings)} headings, so it is not clear which "
            "column has none. Name every column."
        )
    return [Heading("", None), *headings]


def _refuse_box(table: np.ndarray) -> None:
    """Generators of packings write the cell's sides and the number of fibers above the fibers."""
    first, rest = table[0], table[1:]
    for place in np.flatnonzero(first == len(rest)) if len(rest) > 1 else ():
        sides, extent = np.delete(first, place), np.ptp(rest[:, :2], axis=0)
        if place in (0, len(first) - 1) and np.all(sides >= extent) and extent.any():
            beyond = np.mean(rest[:, :2] <= sides) >= 0.8
            if beyond and not np.all(rest[:, place] == first[place]):
                raise ValueError(
                    f"its first row, {' '.join(f'{x:g}' for x in first)}, looks like the cell's "
                    "size and the number of fibers. Remove it. If it is a fiber, put a line such "
                    "as x,y,radius above it."
                )


def unnamed_columns(rows: list[list[str]], width: int, radius: bool, name: str) -> Columns:
    """The columns to read from rows with no header.

    Args:
        rows: The fields of each row.
        width: How many fields they have.
        radius: Whether one radius is given for all.
        name: The file's name, for warnings.
    """
    table = np.column_stack([_numbers(column(rows, k)) for k in range(width)])
    counts = _counts(column(rows, 0))
    counting = "its first column counts the rows, and so is likely no coordinate"
    # Points in a plane are often saved with a third coordinate of 0.
    flat = width == 3 and not table[:, 2].any()
    if flat and not radius:
        raise ValueError(
            f"its third column is all 0, so it lists only centers. Give {_ONE_RADIUS}."
        )
    if width - flat != 3 - radius:
        wanted = "x and y" if radius else "x, y and the radius"
        raise ValueError(
            f"its rows have {width} values, where {wanted} are expected{f'; {counting}' * counts}. "
            f"{_NAME_THEM} {'id,' * counts}x,y{f',radius; or give {_ONE_RADIUS}' * (not radius)}."
        )
    _refuse_box(table)
    if counts and not radius:
        apart = np.hypot(*np.diff(table[:, :2], axis=0).T)
        if np.any(apart < table[1:, 2] + table[:-1, 2]):
            raise ValueError(
                f"{counting}. {_NAME_THEM} id,x,y, and give {_ONE_RADIUS}; or else x,y,radius."
            )
    if counts and len(rows) > 2:
        checks.warn(f"{name}: {counting}, but was taken as x. {_NAME_THEM} x,y or id,x,y.")
    keys = ("x1", "x2", "radius")[: 3 - radius]
    return Columns({key: k for k, key in enumerate(keys)}, dict.fromkeys(keys, 1.0), False)


def material_names(rows: list[list[str]], headings: list[Heading]) -> tuple[str, np.ndarray] | None:
    """The heading of the column that tells the fibers' materials apart, and each fiber's entry."""
    candidates = []
    for place, heading in enumerate(headings):
        names = [_name(field) for field in column(rows, place)]
        known = heading.role is None and sum(map(materials.is_known, set(names))) > 1
        if known or heading.role in ("material", "property"):
            rank = len(set(names)) == 1, heading.role == "property", place
            candidates.append((rank, heading.text, np.array(names)))
    return min(candidates, key=lambda entry: entry[0])[1:] if candidates else None


def selection(
    named: tuple[str, np.ndarray] | None, only: Sequence[str | float] | None
) -> np.ndarray | slice:
    """The rows whose material is among `only`. Without that, all must have the same."""
    if named is None:
        if only is not None:
            raise ValueError("no column is called material, phase or type, so none can be picked")
        return slice(None)
    heading, names = named
    kinds = list(dict.fromkeys(names.tolist()))
    listed = ", ".join(map(repr, kinds[:10])) + ", ..." * (len(kinds) > 10)
    if only is None and len(kinds) > 1:
        raise ValueError(
            f"its column {heading!r} tells {len(kinds)} materials apart: {listed}. Give --phase "
            "NAME=MATERIAL for each (only=NAME in Python or a cell file), or remove the column."
        )
    wanted = kinds if only is None else [_name(str(name)) for name in only]
    for name in (name for name in wanted if name not in kinds):
        raise ValueError(f"no fiber has {name!r} in the column {heading!r}, which holds {listed}")
    return np.isin(names, wanted)


def warn_of_ellipses(rows: list[list[str]], headings: list[Heading], name: str) -> None:
    """Warn if columns for the axes of a fitted ellipse say that fibers are not round."""
    roles = [heading.role for heading in headings]
    if "major" in roles and "minor" in roles:
        major, minor = (_numbers(column(rows, roles.index(role))) for role in ("major", "minor"))
        if count := np.count_nonzero(major > _OVAL * minor):
            checks.warn(
                f"{name}: {count} of its {len(rows)} fibers are ellipses, longer than wide by over "
                f"{_OVAL - 1:.0%}, and were taken as disks. To keep their shapes, read the picture "
                "itself, or list them as ellipses in a cell file."
            )

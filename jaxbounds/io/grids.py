"""Grids of numbers in CSV and text files, as people and spreadsheets write them."""

import csv
import re
from pathlib import Path

import numpy as np

from jaxbounds.io.text import read_text

MAX_BYTES = 2**28
_DECIMAL_COMMAS = re.compile(r"([-+]?\d+(,\d+)?([eE][-+]?\d+)?(\s+|$))+")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def _separator(lines: list[str]) -> str | None:
    """Read from the last lines, which are data even if the first are a title. None is spaces."""
    sample = lines[-20:] if len(lines) > 40 else lines[len(lines) // 2 :]
    for separator in ";\t|":
        if any(separator in line.strip() for line in sample):
            return separator
    spaced = all(len(s.split()) > 1 and _DECIMAL_COMMAS.fullmatch(s.strip()) for s in sample)
    return "," if not spaced and any("," in line for line in sample) else None


def _number(field: str) -> float | None:
    try:
        return None if "_" in field else float(field.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def _fields(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [field.strip('"') for field in line.split()]
    fields = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if '"' in line
        else line.split(separator)
    )
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def read_grid(path: Path, max_pixels: int) -> np.ndarray:
    """The numbers as they stand, row by row. Titles, comments and blank rows are passed over."""
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), start=1)
        if line.strip(' \t,;"\xa0') and not line.lstrip().startswith("#")
    ]
    separator = _separator([line for _, line in lines])
    rows: list[np.ndarray] = []
    doubtful, decimal = None, False
    for number, line in lines:
        fields = _fields(line, separator)
        known = {field: _number(field) for field in set(fields)}
        bad = [field for field in fields if known[field] is None]
        last = _fields(lines[-1][1], separator) if bad and not rows else []
        # A first row that is as long as the others and holds numbers is a mistake, not a title.
        if bad and not rows and (len(bad) == len(fields) or len(fields) != len(last)):
            continue
        if bad:
            column = fields.index(bad[0]) + 1
            raise ValueError(f"line {number}, column {column}: {bad[0][:40]!r} is not a number")
        if rows and len(fields) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(fields)} values, but the rows before have {len(rows[0])}"
            )
        if len(fields) * (len(rows) + 1) > max_pixels:
            raise ValueError(f"the grid is larger than the limit of {max_pixels:,} pixels")
        for field in (field for field in known if "," in field):
            if _THOUSANDS.fullmatch(field):
                doubtful = doubtful or (number, field)
            else:
                decimal = True
        rows.append(np.array([known[field] for field in fields]))
    if doubtful and not decimal:
        raise ValueError(
            f"line {doubtful[0]}: {doubtful[1]!r} may have a decimal comma or a thousands "
            "separator. Write it with a point, or without the comma."
        )
    if not rows:
        raise ValueError("the file holds no rows of numbers")
    return np.stack(rows)

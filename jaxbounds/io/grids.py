"""Grids of numbers in CSV and text files, as people and spreadsheets write them."""

import re
import warnings
from dataclasses import dataclass
from itertools import islice, takewhile
from pathlib import Path

import numpy as np

from jaxbounds import checks
from jaxbounds.io import fields, headings
from jaxbounds.io.fields import Line, is_missing, number
from jaxbounds.io.text import decode

MAX_BYTES = 2**28
_MAX_TITLES = 10_000
_SUMMARY = re.compile(r"(?i)(grand |row ?|col ?)?(totals?|sum(me)?|gesamt|mean|average|all)\W*")
_DOTTED = re.compile(r'(?m)(?:^|(?<=[;\t|"]))[-+]?[1-9]\d{0,2}\.\d{3}(?=[;\t|"\r]|$)')
_DIGITS = re.compile(r"(?m)^(0\d+|\d{17,})\s*$")


@dataclass
class _GridLayout:
    """How the text of a grid is laid out.

    Attributes:
        width: The fields in a row, with its name.
        named: Whether each row starts with a name.
        headed: Whether a header has been passed over.
        ambiguous: A field whose comma may mean two things.
        decimal: Whether some comma can only be a decimal one.
    """

    separator: str | None
    width: int
    named: bool
    headed: bool = False
    ambiguous: Line | None = None
    decimal: bool = False

    def split(self, line: str) -> list[str]:
        return fields.split_fields(line, self.separator)

    def row(self, line: Line) -> np.ndarray:
        parts = self.split(line[1])
        known = {field: number(field) for field in set(parts[self.named :])}
        for column, field in enumerate(parts if None in known.values() else (), 1):
            if column > self.named and known[field] is None:
                raise ValueError(f"line {line[0]}, column {column}: {field[:40]!r} is not a number")
        if len(parts) != self.width:
            raise ValueError(
                f"line {line[0]} has {len(parts)} values, but the rows before have {self.width}"
            )
        for field in (field for field in known if "," in field):
            if fields.AMBIGUOUS_COMMA.fullmatch(field):
                self.ambiguous = self.ambiguous or (line[0], field)
            else:
                self.decimal = True
        return np.array([known[field] for field in parts[self.named :]])

    def rows(self, first: int, lines: list[str]) -> np.ndarray:
        """A block of lines, by NumPy's parser if they are plain."""
        bare = [(*s.split(self.separator, 1), "?")[1] for s in lines] if self.named else lines
        try:
            with warnings.catch_warnings(action="ignore"):
                quick = np.loadtxt(bare, comments=None, delimiter=self.separator, ndmin=2)
            if quick.shape[1] == self.width - self.named and not (
                self.named and any("#" in s for s in lines)
            ):
                return quick
        except ValueError:
            pass
        kept = [self.row(line) for line in enumerate(lines, first) if fields.has_content(line[1])]
        return np.reshape(kept, (-1, self.width - self.named))


def _values(parts: list[str]) -> np.ndarray:
    return np.array([number(part) for part in parts], float)


def _is_name(field: str) -> bool:
    return bool(field) and number(field) is None and not is_missing(field)


def _is_title(parts: list[str], width: int) -> bool:
    """A line that is about as long as the rows, and holds numbers, is a mistake and no title."""
    if all(number(part) is not None or is_missing(part) for part in set(parts)):
        return False
    share = float(np.mean([number(part) is not None for part in parts[:1000]]))
    return share == 0 or (len(parts) != width and (share < 0.75 or abs(len(parts) - width) > 1))


def _refuse_summary(name: str, line: str) -> None:
    if _SUMMARY.fullmatch(name):
        raise ValueError(
            f"its last {line}, {name!r}, sums up the others and holds no pixels. Remove it."
        )


def _head(text: str, table: _GridLayout) -> list[Line]:
    """The first rows of data. On the way, find out whether the rows have headings."""
    lines, title = fields.content(text), list[str]()
    for line in islice(lines, _MAX_TITLES):
        if not _is_title(parts := table.split(line[1]), table.width):
            break
        title = parts
    else:
        text = next((part for part in title[::-1] if number(part) is None), "")
        raise ValueError(f"the file holds no rows of numbers: {text[:40]!r} is not one")
    if len(title) > 2 and table.width - len(title) in (0, 1):
        _refuse_summary(title[-1], "column")
    head = [line, *islice(lines, min(15, 2**18 // table.width + 2))]
    starts = _values([(*table.split(row), "")[0] for _, row in head[1:]])
    counted = headings.is_even(starts)
    if len(parts) == table.width - 1 and (counted or table.named):
        table.headed = len(parts) > 2 and headings.is_monotone(_values(parts))
    elif len(parts) == table.width and number(parts[0]) is None and not is_missing(parts[0]):
        top = _values(parts[1:])
        if not parts[0]:
            table.headed = headings.is_monotone(top) and (counted or table.named or len(top) > 2)
        elif not table.named:
            table.headed = headings.is_monotone(top) and counted and min(len(top), len(starts)) > 2
    if table.headed:
        table.named = True
        return head[1:]
    table.width = len(parts)
    starts = np.append(_values(parts[:1]), starts)
    # pandas and R leave the corner above the rows' numbers empty, or leave it out.
    blank = len(title) == table.width and not title[0]
    absent = len(title) == table.width - 1 > 1 and all(map(_is_name, title)) and len(starts) > 2
    if (blank and headings.is_monotone(starts)) or (absent and headings.is_even(starts)):
        table.named = table.headed = True
    return head


def _too_large(max_pixels: int) -> ValueError:
    return ValueError(f"the grid is larger than the limit of {max_pixels:,} pixels")


def _survey(text: str, max_pixels: int) -> tuple[_GridLayout, int]:
    """The layout, and the line where the data starts, after the checks on size."""
    last = fields.last_lines(text)
    separator = fields.find_separator(last)
    if last and fields.count_fields(last[-1], separator) > max_pixels + 1:
        raise _too_large(max_pixels)
    ends = [fields.split_fields(line, separator) for line in last[-3:]]
    if not ends or not ends[-1]:
        raise ValueError("the file holds no rows of numbers")
    named = all(len(parts) > 1 and _is_name(parts[0]) for parts in ends)
    table = _GridLayout(separator, len(ends[-1]), named and number(ends[-1][-1]) is not None)
    head = _head(text, table)
    if table.named:
        _refuse_summary(ends[-1][0], "row")
    if not head:
        raise ValueError("the file holds no rows of numbers")
    sample = np.array([table.row(line) for line in head])
    top, left = headings.numbering(sample, (not table.headed, not table.named))
    before = sum(1 for _ in takewhile(lambda line: line[0] < head[0][0], fields.content(text)))
    if fields.more_lines_than(text, before + top + max_pixels // (sample.shape[1] - left)):
        raise _too_large(max_pixels)
    checks.require_memory("the grid", 9.0 * min(len(text), 2 * max_pixels), "Save a part of it.")
    return table, head[0][0]


def read_grid(
    path: Path,
    max_pixels: int,
    shape: tuple[int, ...] | None = None,
    labels: tuple[float, ...] = (),
) -> np.ndarray:
    """A grid's pixels, row by row. Titles, comments, blank rows and headings are passed over.

    A `shape` says how many rows and columns are pixels, or folds a plain list of numbers.
    `labels` are values that are known to be pixels.
    """
    text = decode(path, MAX_BYTES)
    table, start = _survey(text, max_pixels)
    pieces, count = [], 1
    for block in fields.blocks(text):
        lines = fields.split_lines(block)
        pieces.append(table.rows(max(start, count), lines[max(start - count, 0) :]))
        count += len(lines)
    if table.ambiguous and not table.decimal:
        raise ValueError(
            f"line {table.ambiguous[0]}: {table.ambiguous[1]!r} may have a decimal comma or a "
            "thousands separator. Write it with a point, or without the comma."
        )
    grid = np.concatenate(pieces)
    if table.decimal and (dotted := _DOTTED.search(text)):
        raise ValueError(
            f"{dotted[0]!r} stands among decimal commas, so its point may mark thousands. Write "
            "it without."
        )
    if table.width == 1 and (run := _DIGITS.search(text[: 2**16])):
        raise ValueError(f"{run[1][:40]!r} looks like a row of pixels. Put spaces between them.")
    if shape is not None:
        return headings.with_shape(grid, shape)
    headings.refuse_points(grid)
    grid = headings.without_numbering(grid, (not table.headed, not table.named), labels)
    if grid.size > max_pixels:
        raise _too_large(max_pixels)
    return grid

"""Which columns of a list of fibers hold what, by the lines above its numbers."""

import re
from typing import NamedTuple

from jaxbounds.io import fields, units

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
_NO_UNIT = ("", "-", "px", "pixel", "pixels", "a", "a.u.")
_UNIT = re.compile(r"[(\[]?([nuµμmc]?m|microns?|px|pixels?|-|)[)\]]?")


class Heading(NamedTuple):
    """A column's heading, what it holds if that is known, and its unit."""

    text: str
    role: str | None
    unit: str = ""


class Columns(NamedTuple):
    """The columns of x, y and any of radius and diameter; their factors to SI and to a radius."""

    places: list[int]
    scales: list[float]
    sized: bool


def _heading(field: str) -> Heading:
    match = _HEADING.fullmatch(field.strip("#% \t"))
    assert match is not None
    name = re.sub(r"[\W_]", "", match[1]).casefold()
    role = next((role for role, pattern in _COLUMNS.items() if pattern.fullmatch(name)), None)
    return Heading(field, role, (match[2] or match[3] or "").strip())


def _headings(line: str, separator: str | None) -> list[Heading]:
    if line.lstrip().startswith(("#", "%")):
        line = line.lstrip("#% \t").rpartition(":")[2]
        separator = separator if separator and separator in line else None
    if separator is None:
        line = re.sub(r"\s+(?=[(\[])", "", line).replace(",", " ")
    found = [_heading(field) for field in fields.split_fields(line, separator)]
    if {"r", "g", "b"} <= {heading.text.casefold() for heading in found}:
        return [h._replace(role=None) if h.text.casefold() == "r" else h for h in found]
    return found


def header(lines: list[str], separator: str | None) -> list[Heading] | None:
    """The last of these lines that names both coordinates, with any row of units below it."""
    lines = [line for line in lines if line.strip(" \t,;")]
    for index in reversed(range(len(lines))):
        found = _headings(lines[index], separator)
        if {"x", "y"} <= {heading.role for heading in found}:
            for line in lines[index + 1 : index + 2]:
                below = [_UNIT.fullmatch(h.text) for h in _headings(line, separator)]
                below += [None] * (len(found) - len(below))
                pairs = zip(found, below, strict=False)
                found = [h._replace(unit=h.unit or unit[1]) if unit else h for h, unit in pairs]
            return found
    for line in lines:
        if re.search(r"(?i)diam|durchm", line):
            raise ValueError(
                f"{line[:60]!r} speaks of diameters, but names no columns. Put a line such as "
                "x,y,diameter above the numbers."
            )
    return None


def columns(headings: list[Heading] | None, width: int, radius: bool) -> Columns:
    """What to read from rows of that width. `radius` says that one is given for all."""
    if headings is None:
        if width != 3 - radius:
            wanted = "x and y" if radius else "x, y and the radius"
            raise ValueError(
                f"its rows have {width} values, where {wanted} are expected. Name the columns in "
                "a first line, such as x,y,radius; or give one radius for all."
            )
        return Columns(list(range(width)), [1.0] * width, False)
    # R leaves out the heading of the rows' names.
    headings = [Heading("", None)] * (width == len(headings) + 1) + headings
    roles = [heading.role for heading in headings]
    sizes = [role for role in ("radius", "diameter") if role in roles]
    if bool(sizes) == radius:
        raise ValueError(
            f"it has a column for the {sizes[0]}, so give no radius for all"
            if radius
            else "no column is called radius or diameter. Name one, or give one radius for all."
        )
    for role in ("x", "y", *sizes):
        if len(rivals := [h.text for h in headings if h.role == role]) > 1:
            raise ValueError(f"each of the columns {rivals} may be the {role}. Keep one of them.")
    places = [roles.index(role) for role in ("x", "y", *sizes)]
    used = [headings[place] for place in places]
    sized = [heading.unit.casefold() not in _NO_UNIT for heading in used]
    if any(sized) and not all(sized):
        raise ValueError("only some of its columns name a unit. Name one for each, or for none.")
    scales = [
        (units.to_si(f"1 {h.unit}", "length") if any(sized) else 1.0) / (1 + (h.role == "diameter"))
        for h in used
    ]
    return Columns(places, scales, any(sized))

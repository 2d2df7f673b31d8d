"""Which columns of a list of fibers hold what, by the lines above its numbers."""

import re
from collections.abc import Callable
from typing import NamedTuple

from jaxbounds.io import fields, units

_CENTER = "(?:c|cent(?:er|re|roid)|pos(?:ition)?|coord(?:inate)?|m)?"
_FIBER = "(?:fib(?:er|re)|circle|disk)?"
_COLUMNS = {
    "x": re.compile(rf"{_FIBER}{_CENTER}x{_CENTER}[01]?"),
    "y": re.compile(rf"{_FIBER}{_CENTER}y{_CENTER}[012]?|x2"),
    "z": re.compile(rf"{_FIBER}{_CENTER}z{_CENTER}[012]?|x3|slice"),
    "radius": re.compile(rf"{_FIBER}(?:r|rad|radius|radii)"),
    "diameter": re.compile(rf"(?:{_FIBER}|eq|equiv|equivalent)(?:d|dia|diam|diameters?)(?:area)?"),
    "area": re.compile(rf"{_FIBER}area"),
    "major": re.compile("(?:axis)?major(?:axis)?(?:length)?"),
    "minor": re.compile("(?:axis)?minor(?:axis)?(?:length)?"),
    "material": re.compile(
        rf"{_FIBER}(?:mat|material|phase|type|kind|species|class)s?(?:id|no|name|index|type)?"
    ),
    "property": re.compile(r"mu|eps|young\w*|\w*(?:modulus|conductivity|permittivity)"),
}
_LENGTH = r"(?:[nuµμmc]?m|microns?|micromet(?:er|re)s?|inch(?:es)?|px|pixels?)(?:\^?2|²)?"
_HEADING = re.compile(
    rf"(.*?)\s*(?:[(\[](?:in )?(.*)[)\]]|(?:\s+in\s+|\s*/\s*|[\s_]+)({_LENGTH}))?"
)
_NO_UNIT = re.compile(r"(?i)(|-|a|a\.u\.|px|pixels?)(\^?2|²)?")
_UNIT = re.compile(rf"[(\[]?({_LENGTH}|-|)[)\]]?")
# scikit-image counts a centroid's coordinates from 0, in the order of the array's axes. MATLAB
# counts them from 1, in the order x, y, z.
_CENTROID = re.compile(r"(?i)centroid[-_ .]?([0-3])")
_IMAGEJ = {"Area", "XM", "Major", "Feret", "Perim.", "Circ.", "Mean"}


class Heading(NamedTuple):
    """A column's heading, what it holds if that is known, and its unit."""

    text: str
    role: str | None
    unit: str = ""


class Columns(NamedTuple):
    """The columns to read from each row of a list of fibers.

    Attributes:
        places: The column of x1, x2, and any of radius, diameter, area, major and minor.
        scales: The factor to SI of each.
        sized: Whether the headings name units.
    """

    places: dict[str, int]
    scales: dict[str, float]
    sized: bool


def _heading(field: str) -> Heading:
    match = _HEADING.fullmatch(field.strip("#% \t"))
    assert match is not None
    name = re.sub(r"[\W_]", "", match[1]).casefold()
    role = next((role for role, pattern in _COLUMNS.items() if pattern.fullmatch(name)), None)
    return Heading(field, role, (match[2] or match[3] or "").strip())


def _with_centroids(headings: list[Heading]) -> list[Heading]:
    numbers = {k: int(m[1]) for k, h in enumerate(headings) if (m := _CENTROID.match(h.text))}
    indices = sorted(numbers.values())
    roles = {(0, 1): "yx", (0, 1, 2): "zyx", (1, 2): "xy", (1, 2, 3): "xyz"}.get(tuple(indices))
    return [
        h._replace(role=roles[indices.index(numbers[k])]) if roles and k in numbers else h
        for k, h in enumerate(headings)
    ]


def _headings(line: str, separator: str | None) -> list[Heading]:
    if line.lstrip().startswith(("#", "%")):
        line = line.lstrip("#% \t").rpartition(":")[2]
        separator = separator if separator and separator in line else None
    if separator is None:
        line = re.sub(r"\s+(?=[(\[])", "", line).replace(",", " ")
    headings = _with_centroids([_heading(field) for field in fields.split_fields(line, separator)])
    names, unused = {heading.text.casefold() for heading in headings}, set()
    if {"r", "g", "b"} <= names:
        unused |= {"r"}
    if {"x", "y"} <= names:
        unused |= {"xm", "ym"}  # ImageJ's center of brightness, beside that of the outline.
    measures = {h.text.casefold() for h in headings if h.role in ("radius", "diameter")}
    if any(not name.startswith("eq") for name in measures):
        unused |= {name for name in measures if name.startswith("eq")}
    if "z" in names:
        unused |= {"slice"}
    return [h._replace(role=None) if h.text.casefold() in unused else h for h in headings]


def header(lines: list[str], separator: str | None) -> list[Heading] | None:
    """The headings in the last line that names two coordinates, with any units below it."""
    lines = [line for line in lines if line.strip(" \t,;")]
    for index in reversed(range(len(lines))):
        headings = _headings(lines[index], separator)
        if len({"x", "y", "z"} & {h.role for h in headings if h.text.casefold() != "slice"}) > 1:
            for line in lines[index + 1 : index + 2]:
                below = [_UNIT.fullmatch(h.text) for h in _headings(line, separator)]
                below += [None] * (len(headings) - len(below))
                pairs = zip(headings, below, strict=False)
                headings = [h._replace(unit=h.unit or unit[1]) if unit else h for h, unit in pairs]
            return headings
    for line in lines:
        if re.search(r"(?i)diam|durchm", line):
            raise ValueError(
                f"{line[:60]!r} speaks of diameters, but names no columns. Put a line such as "
                "x,y,diameter above the numbers."
            )
    return None


def measured_in_a_picture(headings: list[Heading]) -> bool | None:
    """Whether the headings are those of ImageJ, MATLAB or scikit-image; None if they may be."""
    names = {heading.text for heading in headings}
    if any(_CENTROID.match(heading.text) and heading.role for heading in headings):
        return True
    if ({"X", "Y"} <= names or {"XM", "YM"} <= names) and names & _IMAGEJ:
        # ImageJ numbers its rows in a first column that has no name.
        return True if not headings[0].text else None
    # Areas and fitted ellipses are measured, where a packing is generated with radii.
    roles = {heading.role for heading in headings}
    return None if roles & {"area", "major"} and not roles & {"radius", "diameter"} else False


def _plane(headings: list[Heading], varies: Callable[[int], bool]) -> list[int]:
    """The columns of the two coordinates across the fibers."""
    roles = [heading.role for heading in headings]
    places = [roles.index(role) for role in "xyz" if role in roles]
    if len(places) == 3:
        along = [place for place in places if not varies(place)]
        if not along:
            raise ValueError(
                f"all three of {[headings[k].text for k in places]} vary, so it lists spheres or "
                "several sections, and not parallel fibers. Solve spheres as a volume. For fibers, "
                "keep one section, or remove the column of the coordinate along them."
            )
        places.remove(along[-1])
    return places


def _scale(heading: Heading) -> float:
    unit = re.sub(r"\s*(\^?2|²)$", "", heading.unit) if heading.role == "area" else heading.unit
    return units.to_si(f"1 {unit}", "length") ** (1 + (heading.role == "area"))


def columns(headings: list[Heading], radius: bool, varies: Callable[[int], bool]) -> Columns:
    """The columns to read under these headings, and their factors to SI.

    Args:
        headings: One for each column.
        radius: Whether one radius is given for all.
        varies: Tells whether a column has different values.
    """
    roles = [heading.role for heading in headings]
    sizes: list[str] = [role for role in ("radius", "diameter") if role in roles]
    axes = ["major", "minor"] if {"major", "minor"} <= set(roles) else []
    if sizes and radius:
        raise ValueError(f"it has a column for the {sizes[0]}, so give no radius for all")
    if not radius:
        sizes = sizes or ["area"] * ("area" in roles) or axes
        if not sizes:
            raise ValueError(
                "no column is called radius, diameter or area. Name one, or give one radius for "
                "all with --radius (radius= in Python)."
            )
    for role in ("x", "y", "z", *sizes):
        if len(rivals := [h.text for h in headings if h.role == role]) > 1:
            raise ValueError(f"each of the columns {rivals} may be the {role}. Keep one of them.")
    places = dict(zip(("x1", "x2"), _plane(headings, varies), strict=True))
    places |= {role: roles.index(role) for role in sizes}
    sized = [not _NO_UNIT.fullmatch(headings[place].unit) for place in places.values()]
    if any(sized) and not all(sized):
        raise ValueError("only some of its columns name a unit. Name one for each, or for none.")
    scales = {key: _scale(headings[k]) if any(sized) else 1.0 for key, k in places.items()}
    return Columns(places, scales, any(sized))

"""The sides of a pixel or voxel as a file states them, and the shape that follows.

Readers only report what a file says. `proportions` is the one place that converts units, fills in
what is missing and warns, and it is not called if the user gives the size.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbounds import checks
from jaxbounds.io.units import to_si

# What arrays and attributes that hold a voxel's size are called, where no standard names them.
_SIZE_NAME = re.compile(
    r"(?i)(?:(?:voxel|vox|pixel|grid)[ _]?(?:sizes?|spacing|dims?|dimensions|width|height|depth)"
    r"|spacings?|resolution|pixdim|d[xyz])(?:[ _]?[xyz]{1,3})?(?:[ _](?:[nuµmc]?m|microns?))?"
)
# The densities that programs stamp on a picture which has no scale, in dots an inch.
_STAMPS = (1, 72, 96)
_AN_INCH = {"inch": 1.0, "cm": 2.54}
_SECONDS = re.compile(r"(?i)[mnuµ]?s|m?sec(onds?)?|min(utes?)?|h|hours?|days?|\w+ since .*")


class Side(NamedTuple):
    """What a file says of a pixel's length along one axis.

    Attributes:
        length: 0 if it says nothing.
        unit: As the file spells it; empty if it is that of the other axes.
        rounding: The relative error with which the format stores it.
        doubt: Why the length may be wrong or could not be used. It becomes a warning.
        fault: Why the axis has no length at all. It becomes an error.
    """

    length: float = 0.0
    unit: str = ""
    rounding: float = 1e-6
    doubt: str = ""
    fault: str = ""


TIME = Side(fault="one of its axes is marked as time, and not as a direction in space")


def stated(length: Any, unit: Any = "") -> Side:
    """A side from a file's number or text. Files write 0 and NaN for a length that is unknown."""
    unit = str(unit or "").strip()
    if _SECONDS.fullmatch(unit):
        return TIME
    try:
        value = 0.0 if length is None else abs(float(length))
    except (TypeError, ValueError):
        return Side(doubt=f"it gives a spacing of {length!r:.40}, which is not a number")
    return Side(value, unit) if 0 < value < math.inf else Side()


def of_densities(down: float, across: float, unit: str) -> tuple[Side, Side]:
    """A pixel's height and width, from the pixels per `unit`: "inch", "cm", or "" for none."""
    stamp = not unit or across == 1 or round(np.nan_to_num(across) * _AN_INCH[unit]) in _STAMPS
    if down == across and stamp:
        return Side(), Side()
    height, width = (stated(n and 1 / n, unit)._replace(rounding=1e-3) for n in (down, across))
    return height, width


def of_coordinates(positions: np.ndarray, unit: str, name: str) -> Side:
    """The side along an axis whose pixels lie at these positions."""
    steps = np.diff(positions.astype(float))
    if not len(steps):
        return Side()
    side = stated(steps.mean(), unit)._replace(rounding=1e-4)
    if np.ptp(steps) <= 0.01 * side.length:
        return side
    return side._replace(
        doubt=f"the steps of its coordinate {name!r} vary, from {steps.min():g} to {steps.max():g}"
    )


def is_size(name: str) -> bool:
    """Whether an array or attribute of this name is likely to hold the size of a voxel."""
    return bool(_SIZE_NAME.fullmatch(name))


def sizes_among(named: Mapping[str, Any]) -> dict[str, Any]:
    """The entries whose names say that they hold the size of a voxel."""
    return {name: named[name] for name in named if is_size(name)}


def of_unknown_order(sizes: dict[str, Any], axes: int) -> list[Side]:
    """The sides, where a file holds numbers such as `voxel_size` but no rule for their axes."""
    arrays = {name: np.ravel(value) for name, value in sizes.items()}
    arrays = {name: x for name, x in arrays.items() if x.dtype.kind in "iuf" and 0 < x.size <= 4}
    numbers = np.concatenate([[], *arrays.values()])
    if not numbers.size or np.allclose(numbers, numbers[0], rtol=1e-6, atol=0):
        return [Side()] * axes
    listed = ", ".join(f"{k} = {' '.join(f'{x:g}' for x in v)}" for k, v in arrays.items())
    return [Side(doubt=f"it holds {listed}, but does not say which axis each is for")] * axes


def in_common(sides: Iterable[Side]) -> Side:
    """The side that the pages of a stack state, with a doubt if they differ."""
    first, *others = [side for side in sides if side != Side()] or [Side()]
    for side in others:
        if side.unit != first.unit or abs(side.length - first.length) > 1e-3 * first.length:
            both = " and ".join(f"{s.length:g} {s.unit}".strip() for s in (first, side))
            return first._replace(doubt=f"its slices differ in their spacing, as {both}")
    return first


def _meters(unit: str) -> float:
    # ImageJ writes µ and Å as Java's escapes.
    plain = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), unit)
    plain = unicodedata.normalize("NFKC", plain)
    return to_si(f"1 {plain.lower() if len(plain) > 3 else plain}", "length")


def in_one_unit(sides: Sequence[Side]) -> np.ndarray:
    """The lengths of the sides in a common unit, with 0 for any that is not stated."""
    lengths = np.array([side.length for side in sides])
    units = list(dict.fromkeys(side.unit for side in sides if side.length and side.unit))
    if len(units) < 2:
        return lengths
    try:
        meters = {unit: _meters(unit) for unit in units}
    except ValueError:
        named = " and ".join(map(repr, units))
        raise ValueError(f"its axes have the units {named}, which cannot be compared") from None
    return lengths * [meters.get(side.unit, meters[units[0]]) for side in sides]


def proportions(sides: Sequence[Side], name: str) -> np.ndarray:
    """The sides of a pixel or voxel along x1, x2 and any x3, the shortest being 1.

    A side that the file leaves out is as long as the shortest that it states, with a warning.

    Args:
        sides: What the file says of each.
        name: The file's name, for messages.
    """
    what, size = ("pixels", "WIDTH,HEIGHT") if len(sides) == 2 else ("voxels", "X1,X2,X3")
    remedy = f"ive the sides of what is read with --size {size} (size= in Python)."
    try:
        for side in (side for side in sides if side.fault):
            raise ValueError(side.fault)
        lengths = in_one_unit(sides)
    except ValueError as error:
        raise ValueError(f"{name}: {error}. To read it all the same, g{remedy}") from None
    known = lengths > 0
    ratios = np.where(known, lengths / lengths.min(where=known, initial=np.inf), 1.0)
    ratios[ratios - 1 <= max(side.rounding for side in sides)] = 1.0
    doubts = list(dict.fromkeys(side.doubt for side in sides if side.doubt))
    missing = [f"x{k}" for k, side in enumerate(sides, 1) if not (side.length or side.doubt)]
    if known.any() and missing:
        doubts.append(f"it gives the size of its {what}, but not along {' or '.join(missing)}")
    if doubts:
        checks.warn(
            f"{name}: {'; '.join(doubts)}. Its {what} were taken as {described(ratios)}. G{remedy}"
        )
    return ratios


def described(sides: Any) -> str:
    """The shape of a pixel or voxel in words: "cubes", or "boxes of 4 × 1 × 1"."""
    ratios, flat = np.asarray(sides) / np.min(sides), len(sides) == 2
    if np.allclose(ratios, 1, rtol=1e-9):
        return "squares" if flat else "cubes"
    return f"{'rectangles' if flat else 'boxes'} of {' × '.join(f'{r:.6g}' for r in ratios)}"

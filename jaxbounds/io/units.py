"""Numbers as people write them: `80 GPa`, `7.8 g/cm^3`, `30 deg`."""

import difflib
import re
from functools import cache
from typing import Any

# Each kind of quantity, by its SI unit.
KINDS = {
    "modulus": "Pa",
    "density": "kg/m^3",
    "length": "m",
    "angle": "rad",
    "speed": "m/s",
    "number": "dimensionless",
}
_COMMON = "Pa kPa MPa GPa kg/m^3 g/cm^3 m cm mm um nm deg rad m/s km/s %"
_QUANTITY = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?|inf\b)\s*(.*)", re.I)
# Pint would work out any arithmetic that it is given, so it gets only names and small powers.
_FACTOR = r"(?:[^\W\d_²³]{1,24}|[%°])(?:(?:\^|\*\*)?-?[1-4]|[²³])?"
_UNIT = re.compile(rf"{_FACTOR}(?:\s*[*/· ]\s*{_FACTOR}){{0,4}}")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _factor(unit: str, kind: str) -> float:
    import pint

    if _UNIT.fullmatch(unit):
        try:
            one = _registry().Quantity(1.0, re.sub(r"(?<=[^\W\d])(-?[1-4])", r"^\1", unit))
            # Pint takes angles for pure numbers, so the base units are compared themselves.
            wanted = _registry().Quantity(1.0, KINDS[kind]).to_root_units().units
            if one.to_root_units().units == wanted:
                return float(one.to(KINDS[kind]).magnitude)
            problem = f"{unit!r} is not a unit of {kind}, such as {KINDS[kind]}"
        except (pint.PintError, ValueError, TypeError, AttributeError):
            problem = f"unknown unit {unit!r}"
    else:
        problem = f"cannot read the unit {unit!r}"
    common = {name.casefold(): name for name in _COMMON.split()}
    near = [common[name] for name in difflib.get_close_matches(unit.casefold(), common, 1)]
    raise ValueError(problem + "".join(f"; the nearest is {n!r}" for n in near if n != unit))


def has_unit(value: Any) -> bool:
    """Whether the value is written with a unit."""
    match = _QUANTITY.fullmatch(value.strip()) if isinstance(value, str) else None
    return bool(match and match[2])


def to_si(value: Any, kind: str) -> float:
    """A number, or text with or without a unit, in SI. A bare number is taken as it is."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected a number, got {value!r}")
    text = str(value).strip().replace("−", "-")
    match = _QUANTITY.fullmatch(text)
    if match is None:
        raise ValueError(f"expected a number, with a unit if wanted, got {value!r}")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match[1]):
        raise ValueError(f"the comma in {value!r} may mark decimals or thousands. Use a point.")
    number = float(match[1].replace(",", "."))
    return number * _factor(match[2], kind) if match[2] else number

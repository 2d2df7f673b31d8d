"""Numbers as people write them: `80 GPa`, `7.8 g/cm^3`, `30 deg`."""

import difflib
import re
from functools import cache
from typing import Any

from jaxbounds import checks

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
# Pint knows a thousand units, each with any prefix, so that a slip of the pen often names one.
# These are the names that commonly mean something else than they do to pint, with the remedy.
_AMBIGUOUS = {
    "grs?": "grams or grains. Write g, or grain",
    "tons?": "metric, short or long tons. Write t or tonne for 1,000 kg",
    "[Gg]rads?": "degrees or gradians. Write deg, or gon",
    "px": "a pixel of any size. Give the length, or leave out the unit",
}
# The prefixes that are usual on a unit. Any other gives a warning, unless it is spelled out.
_PREFIXES = {
    "meter": "pico nano micro milli centi deci kilo",
    "gram": "pico nano micro milli kilo mega",
    "second": "pico nano micro milli",
    "liter": "micro milli",
    "pascal": "hecto kilo mega giga tera",
    "newton": "nano micro milli deca kilo mega giga",
    "joule": "kilo mega giga",
    "bar": "milli kilo mega",
    "radian": "micro milli",
    "pound_force_per_square_inch": "kilo mega",
}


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


@cache
def _unusual(unit: str) -> tuple[str, ...]:
    """The full names of the parts of a known unit that have an unusual prefix, such as mPa."""
    names = []
    for word in re.findall(r"[^\W\d_²³]+", unit):
        for pattern, meanings in _AMBIGUOUS.items():
            if re.fullmatch(pattern, word):
                raise ValueError(f"the unit {word!r} may mean {meanings}.")
        for prefix, name, _ in _registry().parse_unit_name(word)[:1]:
            if not word.startswith(prefix) and prefix not in _PREFIXES.get(name, "").split():
                names.append(prefix + name)
    return tuple(names)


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
    if not match[2]:
        return number
    factor = _factor(match[2], kind)
    for name in _unusual(match[2]):
        checks.warn(
            f"{text!r} was read in {name}s, as {number * factor:g} {KINDS[kind]}. Check the letter "
            f"case of the unit, or write out {name} if that is meant."
        )
    return number * factor

"""Bounds as a table and as JSON."""

import json
import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import TYPE_CHECKING, Any, SupportsFloat

if TYPE_CHECKING:
    from jaxbounds.result import Bounds, Interval


def outward(
    lower: SupportsFloat, upper: SupportsFloat, rtol: float | None = None
) -> tuple[str, str]:
    """Two bounds as text, rounded outward: to two digits past `rtol`, or where they differ."""
    lower, upper = float(lower), float(upper)
    gap = (upper - lower) / abs(upper) if 0 < abs(upper) < math.inf else 1.0
    digits = max(7, 3 - math.floor(math.log10(max(gap, 1e-17))))
    if rtol is not None:
        digits = max(3, 2 + math.ceil(-math.log10(min(rtol, 1.0)) - 1e-9))
    digits = min(digits, 17)

    def rounded(value: float, rounding: str) -> str:
        if value == 0 or not math.isfinite(value):
            return f"{value:g}"
        exact = Context(prec=digits, rounding=rounding).create_decimal(Decimal(value))
        if -3 <= exact.adjusted() < min(6, digits):
            return f"{exact:.{digits - 1 - exact.adjusted()}f}"
        return f"{exact:.{digits - 1}e}"

    return rounded(lower, ROUND_FLOOR), rounded(upper, ROUND_CEILING)


def _align_decimals(column: tuple[str, ...]) -> list[str]:
    """Indent the numbers of a column so that their decimal points are in line."""
    wholes = [re.fullmatch(r"(-?\d+)(\.\d*)?(e[-+]?\d+)?", entry) for entry in column]
    most = max((len(whole[1]) for whole in wholes if whole), default=0)
    return [
        " " * (most - len(w[1])) + w[0] if w else e for e, w in zip(column, wholes, strict=True)
    ]


def columns(rows: list[list[str]]) -> str:
    """Rows as aligned columns."""
    aligned = [_align_decimals(column) for column in zip(*rows, strict=True)]
    widths = [max(map(len, column)) for column in aligned]
    lines = ("  ".join(map(str.ljust, row, widths)) for row in zip(*aligned, strict=True))
    return "\n".join(line.rstrip() for line in lines)


def row(name: str, interval: "Interval", rtol: float | None) -> list[str]:
    """A quantity's row of a table: its name, its bounds and their gap."""
    return [name, *outward(interval.lower, interval.upper, rtol), f"{interval.gap:.1e}"]


def table(result: "Bounds", direction: float = 0.0, rtol: float | None = None) -> str:
    """The bounds of one 2D cell as a table, with the digits that the gap `rtol` calls for."""
    if rtol is None and result.modulus(direction).gap < 1e-10:
        rtol = 1e-10
    rows = [["", "lower", "upper", "gap"]]
    lower, upper, entries = result.tensor.lower, result.tensor.upper, result.entries()
    if len(result.waves) > 1:
        for name, interval in result.quantities(direction).items():
            rows.append(row(name.replace("_", " "), interval, rtol))
            # An interval round zero has no relative gap.
            rows[-1][3] *= not interval.lower < 0 < interval.upper
    else:
        rows.append(row("speed", result.speed(direction), rtol))
        rows.append(row("modulus", result.modulus(direction), rtol))
    if len(result.waves) == 1 and any(
        abs(t[0, 1]) > 1e-12 * t[0, 0] or not math.isclose(t[0, 0], t[1, 1], rel_tol=1e-12)
        for t in (lower, upper)
    ):
        rows.append(row("mu_11", result.modulus(0.0), rtol))
        rows.append(row("mu_22", result.modulus(math.pi / 2), rtol))
        rows.append(["mu_12", *outward(entries.lower[0, 1], entries.upper[0, 1], rtol), ""])
    return f"{columns(rows)}\n\n{footer(result)}"


def footer(result: "Bounds", **more: str) -> str:
    """The lines below a table: one for each of `more`, then the density, method and status."""
    from jaxbounds.status import Status

    status = Status(int(result.status)).name.lower()
    lines = more | {"density": f"{result.density:.9g}", "method": repr(result.method)}
    return columns([*map(list, lines.items()), ["status", status]])


def _plain(value: Any) -> Any:
    if getattr(value, "ndim", 0):
        return [_plain(item) for item in value]
    return None if math.isnan(value) else float(value)


def plain_intervals(intervals: dict[str, "Interval"]) -> dict[str, Any]:
    """Named intervals, as JSON holds them."""
    return {k: {"lower": _plain(v.lower), "upper": _plain(v.upper)} for k, v in intervals.items()}


def as_json(result: "Bounds", direction: Any = 0.0, **more: Any) -> str:
    """The bounds of one cell as strict JSON, with every digit."""
    from jaxbounds.status import Status

    data = plain_intervals(result.quantities(direction) | {"tensor": result.tensor})
    status = Status(int(result.status)).name.lower()
    text = json.dumps(
        {
            **data,
            "density": _plain(result.density),
            "method": repr(result.method),
            "status": status,
            **more,
        }
    )
    # JSON has no infinity, but readers take a number past the range of floats for it.
    return re.sub(r"(?<=[ \[])(-?)Infinity(?=[,\]}])", r"\g<1>1e999", text)

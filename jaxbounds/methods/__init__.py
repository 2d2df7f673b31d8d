"""Trial spaces. Each takes a layout and gives an upper tensor."""

from typing import Any

from jaxbounds import checks
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods.base import Method, Truncated
from jaxbounds.methods.fitted import Fitted, covers
from jaxbounds.methods.mm import MM
from jaxbounds.methods.pwe import PWE

DEFAULT_ORDER = 7


def named_method(
    name: str, order: int | None = None, level: int | None = None, tolerance: float | None = None
) -> Method | None:
    """The method that a file or the command line names; None for `"auto"`."""
    name = checks.choice("the method", name, ("auto", "pwe", "mm", "fitted"))
    if order is not None and name not in ("pwe", "mm"):
        raise ValueError("an order goes with the method pwe or mm. Name one of them.")
    if level is not None and name != "fitted":
        raise ValueError("a level goes with the method fitted")
    if name == "fitted":
        return Fitted(level) if tolerance is None else Fitted(level, tolerance)
    if name == "auto":
        return None
    return (PWE if name == "pwe" else MM)(DEFAULT_ORDER if order is None else order)


def sweepable(layout: Layout) -> Method:
    """One method for cells like this, where each cannot be refined on its own."""
    return Fitted().fit(layout) if covers(layout) else MM(DEFAULT_ORDER)


def describe_method(method: Method) -> dict[str, Any]:
    """The arguments from which `named_method` makes the method again."""
    table: dict[str, Any] = {"name": type(method).__name__.lower()}
    if isinstance(method, Truncated):
        table["order"] = method.order
    elif isinstance(method, Fitted):
        table |= {"tolerance": method.tolerance} | (
            {} if method.level is None else {"level": method.level}
        )
    if repr(named_method(**table)) != repr(method):
        raise ValueError(f"a cell file cannot hold the options of {method}")
    return table

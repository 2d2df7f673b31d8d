"""Methods by the names that cell files and the command line give them."""

from typing import Any

from jaxbounds import checks
from jaxbounds.methods.base import Method
from jaxbounds.methods.fitted import Fitted
from jaxbounds.methods.mm import MM
from jaxbounds.methods.pwe import PWE
from jaxbounds.physics.problems import CellProblem

DEFAULT_ORDER = 7
NAMES = ("auto", "pwe", "mm", "fitted", "meshed", "factorized")


def new_mesh(problem: CellProblem | None, order: int | None, rtol: float | None) -> Method:
    """A `Meshed` for a concrete cell: of that order, or refined to `rtol`."""
    from jaxbounds.mesh.source import source_of
    from jaxbounds.methods.meshed.method import DEFAULT_DEGREE, meshed_for

    if problem is None:
        raise ValueError("the method meshed needs a cell to mesh")
    if order is not None and rtol is not None:
        raise ValueError("the method meshed takes an order or an rtol, not both")
    rtol = None if rtol is None else float(checks.positive("rtol", rtol, ()))
    order = DEFAULT_DEGREE if order is None else order
    return meshed_for(source_of(problem.cell), order, rtol, problem.laws())


def named_method(
    name: str,
    order: int | None = None,
    level: int | None = None,
    tolerance: float | None = None,
    *,
    problem: CellProblem | None = None,
    rtol: float | None = None,
) -> Method | None:
    """The method that a file or the command line names; None for `"auto"`.

    Only `"meshed"` takes the cell's problem, and a gap to which its mesh is refined.
    """
    name = checks.choice("the method", name, NAMES)
    if order is not None and name not in ("pwe", "mm", "meshed"):
        raise ValueError("an order goes with the method pwe or mm, or meshed. Name one.")
    if level is not None and name not in ("fitted", "factorized"):
        raise ValueError("a level goes with the method fitted, or factorized")
    if name == "factorized":
        from jaxbounds.methods.factorized import Factorized

        if tolerance is not None:
            raise ValueError("the method factorized takes a level, and no tolerance")
        return Factorized(level or 0)
    if name == "fitted":
        return Fitted(level) if tolerance is None else Fitted(level, tolerance)
    if name == "meshed":
        return new_mesh(problem, order, rtol)
    if name == "auto":
        return None
    return (PWE if name == "pwe" else MM)(DEFAULT_ORDER if order is None else order)


def describe_method(method: Method) -> dict[str, Any]:
    """The arguments from which `named_method` makes the method again."""
    table = method.spec()
    if table["name"] != "meshed" and repr(named_method(**table)) != repr(method):
        raise ValueError(f"a cell file cannot hold the options of {method}")
    return table

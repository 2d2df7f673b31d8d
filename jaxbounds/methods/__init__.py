"""Trial spaces. Each takes a layout and gives an upper tensor."""

from typing import TYPE_CHECKING, Any

from jaxbounds import checks
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.methods.base import Budget, Method, Task, Truncated
from jaxbounds.methods.fitted import Fitted
from jaxbounds.methods.mm import MM
from jaxbounds.methods.pwe import PWE

if TYPE_CHECKING:
    from jaxbounds.methods.stages import Posed

DEFAULT_ORDER = 7
NAMES = ("auto", "pwe", "mm", "fitted", "meshed", "factorized")


def _meshed(
    cell: Cell | Pixels | None, order: int | None, rtol: float | None, task: Task
) -> Method:
    from jaxbounds.methods.meshed.adapt import meshed_for
    from jaxbounds.methods.meshed.method import DEFAULT_DEGREE, source_of

    if cell is None:
        raise ValueError("the method meshed needs a cell to mesh")
    if order is not None and rtol is not None:
        raise ValueError("the method meshed takes an order or an rtol, not both")
    rtol = None if rtol is None else float(checks.positive("rtol", rtol, ()))
    return meshed_for(source_of(cell), DEFAULT_DEGREE if order is None else order, rtol, task)


def named_method(
    name: str,
    order: int | None = None,
    level: int | None = None,
    tolerance: float | None = None,
    *,
    cell: Cell | Pixels | None = None,
    rtol: float | None = None,
    task: Task = (),
) -> Method | None:
    """The method that a file or the command line names; None for `"auto"`.

    Only `"meshed"` takes the cell, and a gap to which it is refined for the `task`.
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
        return _meshed(cell, order, rtol, task)
    if name == "auto":
        return None
    return (PWE if name == "pwe" else MM)(DEFAULT_ORDER if order is None else order)


def sweepable(
    cell: Cell | Pixels, rtol: float | None = None, posed: "Posed | None" = None
) -> Method:
    """One method for cells like this concrete one, where each cannot be refined on its own."""
    from jaxbounds.methods.factorized import Factorized
    from jaxbounds.methods.stages import SCALAR, Stages

    stages = Stages(cell, rtol or 1e-6, Budget.of_memory(), posed or SCALAR)
    if stages.leading and stages.leading.roams:
        return Fitted().fit(stages.leading.layout)
    if stages.direct:
        return Factorized(0)
    return (
        MM(DEFAULT_ORDER) if stages.large else _meshed(cell, None, stages.rtol, stages.posed.task)
    )


def describe_method(method: Method) -> dict[str, Any]:
    """The arguments from which `named_method` makes the method again."""
    from jaxbounds.methods.factorized import Factorized
    from jaxbounds.methods.meshed.method import Meshed
    from jaxbounds.methods.meshed.remeshed import Remeshed

    if isinstance(method, Meshed | Remeshed):
        return {"name": "meshed"} | (
            {"rtol": method.rtol} if method.rtol else {"order": method.order}
        )
    if isinstance(method, Factorized):
        return {"name": "factorized", "level": method.level}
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

"""The `[method]` table of a cell file, to and from a method."""

from typing import Any

from jaxbounds import checks
from jaxbounds.methods import NAMES, describe_method, named_method
from jaxbounds.methods.base import Method


def method_of(name: str, level: int | None = None, **options: Any) -> Method | None:
    """The method that a file or the command line names. The arguments are `named_method`'s."""
    if checks.choice("the method", name, (*NAMES, "factorized")) != "factorized":
        return named_method(name, level=level, **options)
    from jaxbounds.methods.factorized import Factorized

    for key in (key for key, value in options.items() if value is not None):
        raise ValueError(f"the method factorized takes a level, and no {key}")
    return Factorized(level or 0)


def table_of(method: Method) -> dict[str, Any]:
    """The table from which `method_of` makes the method again."""
    from jaxbounds.methods.factorized import Factorized

    if isinstance(method, Factorized):
        return {"name": "factorized", "level": method.level}
    return describe_method(method)

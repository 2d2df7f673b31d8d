"""The flags of `jaxbounds bounds`, grouped into records. A new flag is a new field."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option

from jaxbounds.cli.runtime import PHYSICS


class Source(NamedTuple):
    """The file that holds the cell, the materials of its phases, and how to read its fibers."""

    file: Annotated[
        Path | None,
        Argument(help="A cell file (.toml, .json), an image, a CSV of fibers, or a volume."),
    ] = None
    volume: Annotated[
        bool, Option("--volume", help="The file, or a folder of slices, is one 3D cell.")
    ] = False
    phase: Annotated[
        list[str] | None,
        Option(help="VALUE=MATERIAL, for each phase of an image or kind of fiber."),
    ] = None
    radius: Annotated[str | None, Option(help="One radius, for a list of fibers' centers.")] = None
    y_axis: Annotated[
        str | None, Option(help="up or down: where y points in a list of fibers.")
    ] = None


class Nested(NamedTuple):
    """A cell of nested shapes. A raw file takes `shape` too, and a list of fibers `materials`."""

    shape: Annotated[
        str | None, Option(help="Nested squares or circles; or a raw file's [PAGES,]ROWS,COLUMNS.")
    ] = None
    fraction: Annotated[float | None, Option(help="The area of the whole inclusion.")] = None
    materials: Annotated[str | None, Option(help="The matrix, then inward, with commas.")] = None
    shares: Annotated[str | None, Option(help="The inclusion's split, outermost first.")] = None


class Scan(NamedTuple):
    """How to read an image or a volume. A list of fibers takes `size` too."""

    threshold: Annotated[str | None, Option(help="Grey levels that part phases 0, 1, ...")] = None
    size: Annotated[
        str | None, Option(help="WIDTH[,HEIGHT] of an image or of fibers; a volume's three sides.")
    ] = None
    page: Annotated[int | None, Option(help="The page of a stack, from 0.")] = None
    variable: Annotated[
        str | None, Option(help="The array of a .mat, .npz or HDF5 file, or the image of a TIFF.")
    ] = None
    mirror: Annotated[bool, Option("--mirror", help="Reflect a scan that is not periodic.")] = False
    quantity: Annotated[
        str | None,
        Option(help="What a grid's numbers are: mu[:RHO], eps:Hz, eps:Ez, index:Hz or index:Ez."),
    ] = None
    crop: Annotated[
        str | None,
        Option(
            help="LEFT,TOP,RIGHT,BOTTOM in pixels; or ranges, such as 0:900,: (three for a volume)"
        ),
    ] = None
    axis: Annotated[int | None, Option(help="The axis along which --page counts.")] = None
    values: Annotated[
        str | None, Option(help="stored or shown, for a picture with a palette or an inversion.")
    ] = None
    dtype: Annotated[str | None, Option(help="The type of a raw file, such as uint8.")] = None


class Solver(NamedTuple):
    """Which problem is solved, by which method, and to which gap."""

    physics: Annotated[str | None, Option(help=PHYSICS)] = None
    direction: Annotated[
        str | None,
        Option(help="From x1, in radians or as '30 deg'. For a volume x1, x2, x3 or a vector."),
    ] = None
    method: Annotated[
        str | None, Option(help="auto (the default), meshed, fitted, factorized, mm or pwe.")
    ] = None
    order: Annotated[int | None, Option(help="N for mm or pwe, 7 by default; or 6 for meshed.")] = (
        None
    )
    level: Annotated[int | None, Option(help="The level for fitted or factorized.")] = None
    rtol: Annotated[
        float | None,
        Option(help="The gap for auto or meshed: 1e-6; 1e-3 for pixels; 0.05 for a volume."),
    ] = None
    max_seconds: Annotated[float | None, Option(help="The time budget for auto.")] = None


class Output(NamedTuple):
    """What is printed and drawn."""

    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False
    plot: Annotated[Path | None, Option(help="Draw the cell and its field to this file.")] = None


def from_records(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's records as its flags, and pack their values again."""
    records = [p.annotation for p in inspect.signature(command).parameters.values()]
    flags = [p for record in records for p in inspect.signature(record).parameters.values()]

    @wraps(command)
    def flat(**given: Any) -> None:
        command(*(record(*(given[name] for name in record._fields)) for record in records))

    flat.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    flat.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return flat

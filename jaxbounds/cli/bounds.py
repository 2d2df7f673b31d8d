"""`jaxbounds bounds`."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from jaxbounds import terminal
from jaxbounds.cli import printing, runtime
from jaxbounds.cli import volume as volumes

if TYPE_CHECKING:
    from jaxbounds.materials import Material


def _material(text: str) -> "Material":
    """A built-in name, or MU[:RHO[:POISSON]] with or without units."""
    from jaxbounds import materials
    from jaxbounds.io.units import to_si

    if text.strip()[:1].isalpha() and not text.strip().lower().startswith(("inf", "nan")):
        return materials.named(text)
    parts = text.split(":")
    if len(parts) > 3:
        raise ValueError(f"a material is a name or MU[:RHO[:POISSON]], got {text!r}")
    numbers = list(map(to_si, parts, ("modulus", "density", "number")))
    return materials.Material(*numbers[:2], poisson=numbers[2] if numbers[2:] else None)


def _numbers(option: str, text: str | None, kind: str) -> list[float] | None:
    from jaxbounds.io.units import to_si

    try:
        return None if text is None else [to_si(part, kind) for part in text.split(",")]
    except ValueError as error:
        raise ValueError(f"{option}: {error}") from None


def _nested(
    shape: str | None, fraction: float | None, materials: str | None, shares: str | None
) -> Any:
    import jaxbounds as jb
    from jaxbounds.checks import choice

    if shape is None or fraction is None or materials is None:
        raise ValueError(
            "give a cell file or an image, or all of --shape, --fraction and --materials"
        )
    kind = choice("--shape", shape.rstrip("sS") + "s", ("squares", "circles"))
    phases = [_material(text) for text in materials.split(",")]
    return getattr(jb, f"nested_{kind}")(fraction, phases, _numbers("--shares", shares, "number"))


def _fibers(path: Path, materials: str, size: str | None) -> Any:
    import jaxbounds as jb
    from jaxbounds.io.fibers import read_circles

    phases, sides = (
        [_material(text) for text in materials.split(",")],
        _numbers("--size", size, "length"),
    )
    if len(phases) != 2 or len(sides or ()) > 2:
        raise ValueError(
            "a list of fibers takes --materials MATRIX,FIBER and --size WIDTH[,HEIGHT]"
        )
    lattice = sides and (jb.Lattice.square if len(sides) == 1 else jb.Lattice.rectangular)(*sides)
    return jb.Cell(phases[0], [read_circles(path, phases[1], lattice or None)], lattice or None)


def _whole_numbers(option: str, text: str | None) -> tuple[int, ...] | None:
    try:
        return None if text is None else tuple(map(int, re.split("[,x×]", text.strip("()[]"))))
    except ValueError:
        raise ValueError(
            f"{option} of a raw file takes [PAGES,]ROWS,COLUMNS, got {text!r}"
        ) from None


def _image(
    path: Path,
    phase: list[str],
    quantity: str | None,
    threshold: str | None,
    size: str | None,
    volume: bool,
    **options: Any,
) -> Any:
    import jaxbounds as jb

    if quantity is not None and phase:
        raise ValueError("give --phase for labels, or --quantity for material values, not both")
    phases = {}
    for text in phase:
        key, equals, material = text.partition("=")
        if not equals or key in phases:
            raise ValueError(f"--phase takes VALUE=MATERIAL, once for each value, got {text!r}")
        phases[key] = _material(material)
    sides: Any = _numbers("--size", size, "length")
    levels = _numbers("--threshold", threshold, "number")
    sides = sides[0] if sides and len(sides) == 1 else sides
    read: Any = jb.read_volume if volume else jb.read_image
    return read(path, quantity or phases, threshold=levels, size=sides, **options)


def _refuse(what: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {what}")


def _draw(cell: Any, result: Any, angle: float, path: Path) -> None:
    import jaxbounds as jb

    figure, (left, right) = runtime.figure(1, 2, figsize=(10, 4.4))
    jb.plot.cell(cell, left).set_title("phases as read; stiffer is darker")
    drawn = False
    if len(result.waves) == 1:
        with suppress(ValueError):  # The cell is too large to mesh, or is anisotropic.
            jb.plot.field(cell, angle, right, method=result.method).set_title("local field")
            drawn = True
    if not drawn:
        jb.plot.slowness(result, right).set_title("slowness")
    figure.savefig(path)


def _advise(result: Any) -> None:
    from jaxbounds.status import Status

    if result.status != Status.OK:
        terminal.say(Status(int(result.status)).advice)
    if not result.ok:
        raise typer.Exit(1)


def _volume(
    read: Callable[[], Any],
    settings: dict[str, Any],
    physics: str | None,
    direction: str | None,
    json: bool,
    plot: Path | None,
) -> None:
    from jaxbounds.methods import named_method
    from jaxbounds.solve import is_volume

    budget = {key: settings.pop(key, None) for key in ("rtol", "max_seconds")}
    name = settings.get("name", "fitted" if "level" in settings else "auto")
    if name.casefold() not in ("auto", "fitted"):
        raise ValueError(f"the method {name} does not cover volumes. Use fitted or auto.")
    method, vector = named_method(**settings | {"name": name}), volumes.parse_direction(direction)
    if method is not None:
        _refuse(f"the method {method}, which is not refined", **budget)
    rtol = volumes.DEFAULT_GAP if budget["rtol"] is None else budget["rtol"]
    is_volume(cell := read(), physics or "scalar", vector)
    result = volumes.solve(cell, method, vector, rtol, budget["max_seconds"])
    porous, wanted = not cell.mu.all(), rtol if method is None else None
    print(volumes.as_json(result) if json else volumes.table(result, porous, wanted), flush=True)
    _advise(result)
    if plot is not None:
        volumes.draw(cell, result, plot)


def bounds(
    file: Annotated[
        Path | None,
        Argument(help="A cell file (.toml, .json), an image, a CSV of fibers, or a volume."),
    ] = None,
    shape: Annotated[
        str | None, Option(help="Nested squares or circles; or a raw file's [PAGES,]ROWS,COLUMNS.")
    ] = None,
    fraction: Annotated[float | None, Option(help="The area of the whole inclusion.")] = None,
    materials: Annotated[str | None, Option(help="The matrix, then inward, with commas.")] = None,
    shares: Annotated[str | None, Option(help="The inclusion's split, outermost first.")] = None,
    phase: Annotated[
        list[str] | None, Option(help="VALUE=MATERIAL, for each phase of an image.")
    ] = None,
    threshold: Annotated[str | None, Option(help="Grey levels that part phases 0, 1, ...")] = None,
    page: Annotated[int | None, Option(help="The page of a stack, from 0.")] = None,
    variable: Annotated[str | None, Option(help="The array of a .mat, .npz or HDF5 file.")] = None,
    size: Annotated[
        str | None, Option(help="WIDTH[,HEIGHT] of an image or of fibers; a volume's three sides.")
    ] = None,
    mirror: Annotated[
        bool, Option("--mirror", help="Reflect a scan that is not periodic.")
    ] = False,
    method: Annotated[
        str | None, Option(help="auto (the default), meshed, fitted, mm or pwe.")
    ] = None,
    order: Annotated[
        int | None, Option(help="N for mm or pwe, 7 by default; or 6 for meshed.")
    ] = None,
    level: Annotated[int | None, Option(help="The level for fitted.")] = None,
    rtol: Annotated[
        float | None,
        Option(help="The gap for auto or meshed: 1e-6; 1e-3 for pixels; 0.05 for a volume."),
    ] = None,
    max_seconds: Annotated[float | None, Option(help="The time budget for auto.")] = None,
    direction: Annotated[
        str | None,
        Option(help="From x1, in radians or as '30 deg'. For a volume x1, x2, x3 or a vector."),
    ] = None,
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    plot: Annotated[Path | None, Option(help="Draw the cell and its field to this file.")] = None,
    quantity: Annotated[
        str | None,
        Option(help="What a grid's numbers are: mu[:RHO], eps:Hz, eps:Ez, index:Hz or index:Ez."),
    ] = None,
    crop: Annotated[
        str | None,
        Option(
            help="LEFT,TOP,RIGHT,BOTTOM in pixels; or ranges, such as 0:900,: (three for a volume)"
        ),
    ] = None,
    axis: Annotated[int | None, Option(help="The axis along which --page counts.")] = None,
    values: Annotated[
        str | None, Option(help="stored or shown, for a picture with a palette or an inversion.")
    ] = None,
    dtype: Annotated[str | None, Option(help="The type of a raw file, such as uint8.")] = None,
    physics: Annotated[str | None, Option(help=runtime.PHYSICS)] = None,
    volume: Annotated[
        bool, Option("--volume", help="The file, or a folder of slices, is one 3D cell.")
    ] = False,
) -> None:
    """Bound the speed and the modulus of one cell.

    A material is a name from `jaxbounds materials`, or MU[:RHO[:POISSON]].

    \b
    Examples:
      jaxbounds bounds --shape circles --fraction 0.5 --materials epoxy,steel
      jaxbounds bounds --shape squares --fraction 0.25 --materials 1.48,80 --method mm --order 7
      jaxbounds bounds cell.toml --physics plane-strain --json
      jaxbounds bounds fibers.csv --materials epoxy,steel --size 100um
      jaxbounds bounds micro.png --phase 0=epoxy --phase 255=steel --plot field.png
      jaxbounds bounds scan.tif --crop :-60,: --threshold 90 --phase 0=void --phase 1=1 --mirror
      jaxbounds bounds permittivity.csv --quantity eps:Hz
      jaxbounds bounds --volume scan.tif --phase 0=1 --phase 255=void --mirror --direction x1
    """
    runtime.require_picture(plot)
    cache = runtime.start()
    import jax

    import jaxbounds as jb
    from jaxbounds.io.units import to_si
    from jaxbounds.kernels import cached_bounds
    from jaxbounds.methods import named_method
    from jaxbounds.physics.problems import posed

    nested = {"shape": shape, "fraction": fraction, "materials": materials, "shares": shares}
    image: dict[str, Any] = {
        "threshold": threshold,
        "size": size,
        "page": page,
        "variable": variable,
        "mirror": mirror,
        "quantity": quantity,
        "crop": crop,
        "axis": axis,
        "values": values,
        "dtype": dtype,
    }
    asked = {
        "name": method,
        "order": order,
        "level": level,
        "rtol": rtol,
        "max_seconds": max_seconds,
    }
    settings: dict[str, Any] = {key: value for key, value in asked.items() if value is not None}
    if volume:
        if file is None:
            raise ValueError("--volume needs a file, or a folder of slices")
        _refuse("a volume", page=image.pop("page"), axis=image.pop("axis"), order=order)
        _refuse("a volume", **nested | {"shape": None})
        image["shape"] = _whole_numbers("--shape", shape)
        read = partial(_image, file, phase or [], volume=True, **image)
        return _volume(read, settings, physics, direction, json, plot)
    angle = to_si(direction or "0", "angle")
    if file is not None and file.is_dir():
        raise ValueError(f"{file} is a folder. For a folder of slices, give --volume.")
    if file is None:
        _refuse("nested shapes", phase=phase or None, **image)
        cell = _nested(**nested)  # type: ignore[arg-type]
    elif file.suffix.lower() in (".toml", ".json"):
        _refuse("a cell file", phase=phase or None, **image, **nested)
        job = jb.load_job(file)
        cell, stored, physics = job.cell(), job.file.method, physics or job.physics
        # A method or a gap on the command line replaces the file's whole table.
        if stored and method is None and (rtol is None or stored.name == "auto"):
            settings = stored.model_dump(exclude_none=True) | settings
    elif materials is not None and file.suffix.lower() in (".csv", ".tsv", ".txt", ".dat"):
        others = nested | {"materials": None, "shape": None if shape == "circles" else shape}
        _refuse("a list of fibers", phase=phase or None, **image | {"size": None}, **others)
        cell = _fibers(file, materials, size)
    else:
        _refuse("an image", **nested | {"shape": None})
        sides = _whole_numbers("--shape", shape)
        cell = _image(file, phase or [], shape=sides, volume=False, **image)

    physics = physics or "scalar"
    budget = {key: settings.pop(key, None) for key in ("rtol", "max_seconds")}
    if str(settings.get("name")).casefold() == "meshed":
        settings |= {"cell": cell, "rtol": budget.pop("rtol"), "task": posed(cell, physics).task}
    chosen = named_method(**{"name": "auto", **settings})
    solver: Any = jb.bounds if cache is None else partial(cached_bounds, cache)
    wanted = settings.get("rtol")
    with terminal.progress("solving") as update:
        if chosen is None:
            default = 1e-3 if isinstance(cell, jb.Pixels) else 1e-6

            def report(method: Any, gap: float) -> None:
                update(description=f"{method}" + (f"; gap so far {gap:.1e}" if gap < 2 else ""))

            wanted = default if budget["rtol"] is None else budget["rtol"]
            result = jb.enclose(
                cell, wanted, budget["max_seconds"], report=report, solver=solver, physics=physics
            )
        else:
            _refuse(f"the method {chosen}, which is not refined", **budget)
            result = solver(cell, chosen, physics=physics)
        result = jax.device_get(result)
    print(printing.as_json(result, angle) if json else printing.table(result, angle, wanted))
    _advise(result)
    if plot is not None:
        _draw(cell, result, angle, plot)

"""`jaxbounds bounds`."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxbounds import terminal
from jaxbounds.cli import cells, printing, runtime
from jaxbounds.cli import volume as volumes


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
        list[str] | None,
        Option(help="VALUE=MATERIAL, for each phase of an image or kind of fiber."),
    ] = None,
    threshold: Annotated[str | None, Option(help="Grey levels that part phases 0, 1, ...")] = None,
    page: Annotated[int | None, Option(help="The page of a stack, from 0.")] = None,
    variable: Annotated[
        str | None, Option(help="The array of a .mat, .npz or HDF5 file, or the image of a TIFF.")
    ] = None,
    size: Annotated[
        str | None, Option(help="WIDTH[,HEIGHT] of an image or of fibers; a volume's three sides.")
    ] = None,
    mirror: Annotated[
        bool, Option("--mirror", help="Reflect a scan that is not periodic.")
    ] = False,
    method: Annotated[
        str | None, Option(help="auto (the default), meshed, fitted, factorized, mm or pwe.")
    ] = None,
    order: Annotated[
        int | None, Option(help="N for mm or pwe, 7 by default; or 6 for meshed.")
    ] = None,
    level: Annotated[int | None, Option(help="The level for fitted or factorized.")] = None,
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
    radius: Annotated[str | None, Option(help="One radius, for a list of fibers' centers.")] = None,
    y_axis: Annotated[
        str | None, Option(help="up or down: where y points in a list of fibers.")
    ] = None,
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
    from jaxbounds.kernels import kept_in
    from jaxbounds.methods.named import named_method
    from jaxbounds.physics.problems import pose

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
    text = file is not None and file.suffix.lower() in (".csv", ".tsv", ".txt", ".dat")
    if volume or not text or materials is None:
        runtime.refuse(
            "anything but a list of fibers with --materials", radius=radius, y_axis=y_axis
        )
    if volume:
        if file is None:
            raise ValueError("--volume needs a file, or a folder of slices")
        runtime.refuse("a volume", page=image.pop("page"), axis=image.pop("axis"), order=order)
        runtime.refuse("a volume", **nested | {"shape": None})
        image["shape"] = cells.whole_numbers("--shape", shape)
        read = partial(cells.scan, file, phase or [], volume=True, **image)
        return volumes.run(read, settings, physics, direction, json, plot)
    angle = to_si(direction or "0", "angle")
    if file is not None and file.is_dir():
        raise ValueError(f"{file} is a folder. For a folder of slices, give --volume.")
    if file is None:
        runtime.refuse("nested shapes", phase=phase or None, **image)
        cell = cells.nested(**nested)  # type: ignore[arg-type]
    elif file.suffix.lower() in (".toml", ".json"):
        runtime.refuse("a cell file", phase=phase or None, **image, **nested)
        job = jb.load_job(file)
        cell, stored, physics = job.cell(), job.file.method, physics or job.physics
        # A method or a gap on the command line replaces the file's whole table.
        if stored and method is None and (rtol is None or stored.name == "auto"):
            settings = stored.model_dump(exclude_none=True) | settings
    elif text and materials is not None:
        others = nested | {"materials": None, "shape": None if shape == "circles" else shape}
        runtime.refuse("a list of fibers", **image | {"size": None}, **others)
        cell = cells.fibers(file, materials, size, phase or [], radius, y_axis)
    else:
        runtime.refuse("an image", **nested | {"shape": None})
        sides = cells.whole_numbers("--shape", shape)
        cell = cells.scan(file, phase or [], shape=sides, volume=False, **image)

    physics = physics or "scalar"
    budget = {key: settings.pop(key, None) for key in ("rtol", "max_seconds")}
    if str(settings.get("name")).casefold() == "meshed":
        settings |= {"problem": pose(cell, physics), "rtol": budget.pop("rtol")}
    chosen = named_method(**{"name": "auto", **settings})
    wanted = settings.get("rtol")
    with kept_in(cache), terminal.progress("solving") as update:
        if chosen is None:
            default = 1e-3 if isinstance(cell, jb.Pixels) else 1e-6

            def report(method: Any, gap: float) -> None:
                update(description=f"{method}" + (f"; gap so far {gap:.1e}" if gap < 2 else ""))

            wanted = default if budget["rtol"] is None else budget["rtol"]
            result = jb.enclose(cell, wanted, budget["max_seconds"], report=report, physics=physics)
        else:
            runtime.refuse(f"the method {chosen}, which is not refined", **budget)
            result = jb.bounds(cell, chosen, physics=physics)
        result = jax.device_get(result)
    print(printing.as_json(result, angle) if json else printing.table(result, angle, wanted))
    runtime.advise(result)
    if plot is not None:
        _draw(cell, result, angle, plot)

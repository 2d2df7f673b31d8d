"""`jaxbounds bounds`: check the flags, choose the method, read the cell, solve and print."""

import functools
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxbounds import terminal
from jaxbounds.cli import cells, printing, runtime, volume
from jaxbounds.cli.options import Nested, Output, Scan, Solver, Source, from_records


def _settings(solver: Solver, stored: Any, is_volume: bool) -> dict[str, Any]:
    """The keys of a `[method]` table, from the flags and any such table `stored` in a cell file."""
    flags: dict[str, Any] = solver._asdict() | {"name": solver.method}
    keys = "name", "order", "level", "rtol", "max_seconds"
    settings = {key: flags[key] for key in keys if flags[key] is not None}
    # A method or a gap on the command line replaces the file's whole table.
    if stored and solver.method is None and (solver.rtol is None or stored.name == "auto"):
        settings = stored.model_dump(exclude_none=True) | settings
    name = settings.setdefault("name", "fitted" if is_volume and "level" in settings else "auto")
    if is_volume and name.casefold() not in ("auto", "fitted"):
        raise ValueError(f"the method {name} does not cover volumes. Use fitted or auto.")
    return settings


def _method(settings: dict[str, Any], read: Callable[[], Any], physics: str) -> Any:
    """The method, or None for `enclose`. Only a mesh reads the cell, which may take long."""
    from jaxbounds.methods.named import named_method
    from jaxbounds.physics.problems import pose

    options = dict(settings)
    budget = {key: options.pop(key, None) for key in ("rtol", "max_seconds")}
    if options["name"].casefold() == "meshed":
        options |= {"problem": pose(read(), physics), "rtol": budget.pop("rtol")}
    if (method := named_method(**options)) is not None:
        runtime.refuse(f"the method {method}, which is not refined", **budget)
    return method


def _solve(
    cell: Any, method: Any, physics: str, direction: Any, settings: dict[str, Any]
) -> tuple[Any, float | None]:
    """The bounds by that method, or else by `enclose`; and the gap that was asked for, if any."""
    import jax

    import jaxbounds as jb

    rtol, is_volume = settings.get("rtol"), isinstance(cell, jb.Voxels)
    # A volume is solved along the direction alone, and shows a progress bar for each step.
    step = volume.solver(cell, physics, direction) if is_volume else jb.bounds
    options: dict[str, Any] = {"direction": direction} if is_volume else {"physics": physics}
    with terminal.progress("solving", show=False if is_volume else None) as update:
        if method is not None:
            return jax.device_get(step(cell, method, **options)), rtol

        def report(method: Any, gap: float) -> None:
            update(description=f"{method}" + (f"; gap so far {gap:.1e}" if gap < 2 else ""))

        if rtol is None:
            rtol = 0.05 if is_volume else 1e-3 if isinstance(cell, jb.Pixels) else 1e-6
        seconds = settings.get("max_seconds")
        result = jb.enclose(cell, rtol, seconds, report=report, solver=step, **options)
        return jax.device_get(result), rtol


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


@from_records
def bounds(source: Source, nested: Nested, scan: Scan, solver: Solver, output: Output) -> None:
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
    runtime.require_picture(output.plot)
    cache = runtime.start()
    import jaxbounds as jb
    from jaxbounds.io.units import to_si
    from jaxbounds.kernels import kept_in

    kind = cells.kind_of(source, nested, scan, solver)
    job = jb.load_job(str(source.file)) if kind is cells.Kind.CELL_FILE else None
    read = functools.cache(job.cell if job else lambda: cells.read(kind, source, nested, scan))
    physics = solver.physics or (job.physics if job else "scalar")
    settings = _settings(solver, job and job.file.method, source.volume)
    text = solver.direction
    direction: Any = volume.parse_direction(text) if source.volume else to_si(text or "0", "angle")
    method = _method(settings, read, physics)
    cell: Any = read()
    with kept_in(cache):
        result, rtol = _solve(cell, method, physics, direction, settings)
    if source.volume:
        shown = volume.as_json(cell, result) if output.json else volume.table(cell, result, rtol)
    elif output.json:
        shown = printing.as_json(result, direction)
    else:
        shown = printing.table(result, direction, rtol)
    print(shown, flush=True)
    runtime.advise(result)
    if output.plot is not None:
        (volume.draw if source.volume else _draw)(cell, result, direction, output.plot)

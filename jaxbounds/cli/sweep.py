"""`jaxbounds sweep`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxbounds import terminal
from jaxbounds.cli import runtime
from jaxbounds.writing import local_path

_PLOTTED = 500


def _draw(dataset: Any, path: Path) -> None:
    """Curves over the longest axis, or maps over the two longest; the rest at their middles."""
    import jaxbounds as jb
    from jaxbounds.plot import literal

    sizes = dataset["status"].sizes
    waves = [name[:-6] for name in dataset if name.endswith("speed_lower") and name[:2] != "d_"]
    waves.sort(key=lambda name: ("l", "t", "a", "s").index(name[0]))
    axes = sorted(sizes, key=lambda dim: -sizes[dim])[:2]
    cuts = {
        d: slice(None, None, -(-n // _PLOTTED)) if d in axes else n // 2 for d, n in sizes.items()
    }
    sides = [[f"{wave}_lower", f"{wave}_upper"] for wave in waves]
    shown = dataset[[name for pair in sides for name in pair]].isel(cuts).transpose(*axes[::-1])
    x, maps = shown[axes[0]].values, len(axes) == 2 and sizes[axes[1]] > 8
    size = (11 if maps else 6.4, (4.2 if maps else 4.8) * len(waves) ** 0.8)
    figure, panels = runtime.figure(len(waves), 1 + maps, figsize=size, squeeze=False)
    for wave, pair, row in zip(waves, sides, panels, strict=True):
        speed, name = jb.Interval(*(shown[v].values for v in pair)), wave.replace("_", " ")
        if maps:
            for ax, values, label in zip(
                row, (speed.mid, speed.gap), (name, "relative gap"), strict=True
            ):
                figure.colorbar(ax.pcolormesh(x, shown[axes[1]].values, values), ax=ax, label=label)
                ax.set(xlabel=literal(axes[0]), ylabel=literal(axes[1]))
            continue
        labels = [dataset.attrs["method"]]
        if axes[1:]:
            labels = [literal(f"{axes[1]} = {v:.4g}") for v in shown[axes[1]].values]
        lines = (side.reshape(-1, len(x)) for side in (speed.lower, speed.upper))
        for label, lower, upper in zip(labels, *lines, strict=True):
            jb.plot.band(x, jb.Interval(lower, upper), row[0], label=f" {label}")
        row[0].set(xlabel=literal(axes[0]), ylabel=name)
        row[0].legend()
    figure.suptitle(
        literal(", ".join(f"{d} = {float(shown[d]):.4g}" for d in sizes if d not in axes))
    )
    figure.savefig(path)


def _rtol(job: Any) -> float:
    return (job.file.method and job.file.method.rtol) or 1e-6


def _default_method(job: Any, store: Path) -> Any:
    """The method for a file that names none."""
    import jaxbounds as jb
    from jaxbounds.adaptive.choice import candidates
    from jaxbounds.physics.problems import pose
    from jaxbounds.sweeps.store import attributes, is_new

    problem = pose(job.cell(), job.physics)
    if job.file.sweep.orders:
        return jb.PWE if problem.kind.is_matrix else jb.MM
    begun = None if is_new(store) else attributes(store)[0].get("method")
    return candidates(problem, _rtol(job)).for_sweep(begun)


def sweep(
    file: Annotated[Path, Argument(help="A cell file with a [sweep] table.")],
    out: Annotated[Path, Option(help="The Zarr store. The same command resumes it.")],
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    export: Annotated[list[Path] | None, Option(help="Also write a .csv or .nc file.")] = None,
    plot: Annotated[Path | None, Option(help="Draw curves or maps to this file.")] = None,
    chunk_size: Annotated[int | None, Option(help="The most points in a chunk.")] = None,
    memory: Annotated[
        float | None, Option(help="The bytes that a batch may take on each device.")
    ] = None,
    physics: Annotated[str | None, Option(help=runtime.PHYSICS)] = None,
) -> None:
    """Bound every cell of a grid, on all local cores or on a cluster.

    \b
    Examples:
      jaxbounds sweep job.toml --out run.zarr --plot run.png --export run.csv
      jaxbounds sweep job.toml --out run.zarr --scheduler tcp://127.0.0.1:8786
    """
    local_path(out)
    runtime.require_picture(plot)
    runtime.start(every_core=scheduler is None)
    import jaxbounds as jb
    from jaxbounds.io.units import to_si
    from jaxbounds.sweeps.exports import require_format

    for path in export or ():
        require_format(path)
    job = jb.load_job(file)
    job.file.physics = physics or job.physics
    grid, table = job.grid(), job.file.sweep
    assert table is not None
    with job.at("sweep"):
        gradient = [job.parameter(name)[0] for name in table.gradient]
        direction = to_si(table.direction, "angle")
    method = job.method or _default_method(job, out.expanduser())
    with ExitStack() as stack:
        client = None
        if scheduler is not None:
            from distributed import Client

            client = stack.enter_context(Client(scheduler, timeout=20))
        options: dict[str, Any] = {
            "direction": direction,
            "chunk_size": chunk_size,
            "memory": memory,
        }
        options["physics"] = job.physics
        options["rtol"] = None if job.method or table.orders else _rtol(job)
        dataset = jb.sweep(job.cell, grid, method, gradient, out, client, **options)
    print(terminal.printable(f"{out}: {dataset.attrs['summary']}"))
    for path in export or ():
        jb.sweeps.export(dataset, path)
    if plot is not None:
        _draw(dataset, plot)

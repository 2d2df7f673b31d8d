"""`jaxbounds design`."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from jaxbounds import terminal
from jaxbounds.cli import printing, runtime
from jaxbounds.writing import local_path

if TYPE_CHECKING:
    from jaxbounds.io.job import Job
    from jaxbounds.io.schema import DesignTable


def _loss(table: "DesignTable", direction: float) -> Any:
    from jaxbounds import design
    from jaxbounds.io.units import to_si

    if table.goal == "speed":
        return design.hit_speed(to_si(table.target, "speed"), direction, wave=table.wave)
    if table.goal == "anisotropy":
        return design.anisotropy(to_si(table.target, "number"), direction, wave=table.wave)
    if table.goal == "auxetic":
        return design.auxetic(to_si(table.target, "modulus"), direction)
    return getattr(design, table.goal)(direction, wave=table.wave)


def _rtol(job: "Job") -> float:
    table = job.file.method
    return 1e-6 if table is None or table.rtol is None else table.rtol


def _optimize(job: "Job", table: "DesignTable", loss: Any, report: Any) -> Any:
    from jaxbounds import design

    start, limits, tolerances = {}, {}, {}
    for given, ends in (table.limits or {}).items():
        name, kind = job.parameter(given)
        start[name] = job.to_si(job.file.parameters[name], kind)
        limits[name] = [job.to_si(end, kind) for end in ends]
    for given, amount in (table.tolerances or {}).items():
        name, kind = job.parameter(given)
        tolerances[name] = job.to_si(amount, kind)
    loss = design.worst_case(loss, tolerances) if tolerances else loss
    options: dict[str, Any] = {} if table.steps is None else {"max_steps": table.steps}
    options |= {"rtol": _rtol(job), "physics": job.physics}
    return design.optimize(job.cell, start, limits, loss, job.method, report=report, **options)


def _topology(job: "Job", table: "DesignTable", loss: Any, report: Any, checkpoint: Path) -> Any:
    from jaxbounds import design
    from jaxbounds.io.units import to_si

    if job.file.given() & {"lattice", "method"}:
        raise ValueError(
            "a topology design has square pixels and its own method: remove those tables"
        )
    options = table.model_dump(
        include={"shape", "symmetry", "seed", "feature_size", "starts", "steps"}, exclude_none=True
    )
    options["physics"] = job.physics
    materials = [job.material(name) for name in table.materials or ()]
    fraction = to_si(table.fraction, "number")
    return design.topology(
        materials, fraction=fraction, loss=loss, checkpoint=checkpoint, report=report, **options
    )


def _write(outcome: Any, out: Path, physics: str) -> None:
    import jaxbounds as jb

    jb.save_cell(outcome.cell, out / "design.toml", outcome.bounds.method, physics=physics)
    if hasattr(outcome, "labels"):
        from PIL import Image

        Image.fromarray(255 * outcome.labels.T[::-1]).save(out / "design.png")
    with open(out / "history.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("step", "loss"), *enumerate(outcome.history.tolist())])
    figure, (left, right) = runtime.figure(1, 2, figsize=(10, 4.2))
    jb.plot.cell(outcome.cell, left)
    right.plot(outcome.history, ".-")
    right.set(xlabel="step", ylabel="loss", yscale="log" if outcome.history.min() > 0 else "linear")
    figure.savefig(out / "plot.png")


def design(
    file: Annotated[Path, Argument(help="A cell file with a [design] table.")],
    out: Annotated[Path, Option(help="The folder to write to. A topology design resumes there.")],
    physics: Annotated[str | None, Option(help=runtime.PHYSICS)] = None,
) -> None:
    """Optimise a cell's parameters, or its pixels, and bound the result.

    Writes design.toml, which `jaxbounds bounds` reads back, bounds.json, history.csv and plot.png;
    for pixels also design.png, in which the second material is white.

    \b
    Example:
      jaxbounds design job.toml --out result
    """
    local_path(out)
    runtime.start()
    import jax

    import jaxbounds as jb
    from jaxbounds.io.units import to_si

    job = jb.load_job(file)
    table, job.file.physics = job.file.design, physics or job.physics
    if table is None:
        raise ValueError(f"{file}: there is no [design] table")
    if file.resolve() == (out / "design.toml").resolve():
        raise ValueError(f"the result would overwrite {file}. Choose another --out.")
    out.mkdir(parents=True, exist_ok=True)
    with job.at("design"), terminal.progress("compiling") as update:

        def report(step: int, loss: float) -> None:
            update(description=f"step {step}, loss {loss:.6g}")

        direction = to_si(table.direction, "angle")
        loss = _loss(table, direction)
        if table.kind == "topology":
            outcome = _topology(job, table, loss, report, out / "checkpoint.npz")
        else:
            outcome = _optimize(job, table, loss, report)

    result = jax.device_get(outcome.bounds)
    parameters = {name: float(value) for name, value in getattr(outcome, "parameters", {}).items()}
    facts = {"parameters": parameters, "converged": outcome.converged, "message": outcome.message}
    (out / "bounds.json").write_text(printing.as_json(result, direction, **facts) + "\n")
    _write(outcome, out, job.physics)
    lines = [f"{name} = {value:.12g}" for name, value in parameters.items()]
    shown = printing.table(result, direction, _rtol(job))
    print(terminal.printable("\n".join([*lines, outcome.message, "", shown])))
    if not outcome.converged:
        raise typer.Exit(1)

"""`jaxbounds bounds --volume`."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbounds import terminal
from jaxbounds.cli import printing, runtime

if TYPE_CHECKING:
    from jaxbounds.geometry.voxels import Voxels
    from jaxbounds.volumes.result import VolumeBounds

DEFAULT_GAP = 0.05
_AXES = {"x1": (1, 0, 0), "x2": (0, 1, 0), "x3": (0, 0, 1)}
# A solve that is expected to take more seconds is announced.
_LONG = 30


def parse_direction(text: str | None) -> tuple[float, ...] | None:
    """The vector that `--direction` names."""
    if text is None or text.strip().lower() in _AXES:
        return None if text is None else _AXES[text.strip().lower()]
    try:
        first, second, third = map(float, re.split(r"\s*[,\s]\s*", text.strip("()[] ")))
    except ValueError:
        raise ValueError(
            f"--direction of a volume is x1, x2, x3 or a vector such as 1,1,0, got {text!r}"
        ) from None
    return first, second, third


def _count(cell: "Voxels") -> str:
    return " × ".join(map(str, cell.shape))


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


def solve(cell: "Voxels", method: Any, direction: Any, rtol: float, seconds: float | None) -> Any:
    """The bounds by that method, or else by `enclose`, with an estimate and a progress bar."""
    import jaxbounds as jb
    from jaxbounds.physics.problems import pose
    from jaxbounds.physics.volume import Conductor
    from jaxbounds.solve import discretize, solve

    def solver(cell: "Voxels", method: Any, direction: Any) -> Any:
        space: Any = discretize(problem, method)
        if (expected := space.cost.compiling + space.cost.seconds) > _LONG:
            terminal.say(
                f"{space.method} on {_count(cell)} voxels: about "
                f"{_duration(expected)} on two cores, and {space.cost.memory / 1e9:.1f} GB"
            )
        with terminal.share("compiling") as update:
            stages: list[str] = []

            def progress(stage: str, part: float) -> None:
                stages.extend({stage} - set(stages))
                done = (len(stages) - 1 + part) / (3 * len(space.medium.loads))
                update(f"level {space.method.level}, {stage}", done)

            return solve(problem, replace(space, progress=progress))[0]

    problem = pose(cell, direction=direction)
    survey = problem.media[0].survey  # type: ignore[attr-defined]
    blocked = [
        name
        for name, vector in (_AXES if direction is None else {"that direction": direction}).items()
        if not Conductor.of(cell, vector, survey).carries_waves
    ]
    if blocked:
        terminal.say(f"The volume does not percolate along {' or '.join(blocked)}.")
    if method is None:
        return jb.enclose(cell, rtol, seconds, solver=solver, direction=direction)
    return solver(cell, method, direction)


def table(cell: "Voxels", result: "VolumeBounds", rtol: float | None) -> str:
    """The bounds along the direction that was solved, or else along each axis; and the voxels."""
    from jaxbounds.io.pictures.spacing import described

    rows, porous = [["", "lower", "upper", "gap"]], not cell.mu.all()
    for axis, vector in (_AXES if result.direction is None else {"": None}).items():
        found = result.quantities(vector)
        if found["modulus"].upper == 0:
            rows.append([f"{axis} modulus".strip(), "0", "0", "does not percolate"])
            continue
        for name, interval in list(found.items())[: 4 if porous else 2]:
            label = f"{axis} {name.replace('_', ' ')}".strip()
            own = 1e-10 if rtol is None and interval.gap < 1e-10 else rtol
            ends = printing.outward(interval.lower, interval.upper, own)
            rows.append([label, *ends, f"{interval.gap:.1e}"])
    each = result.entries()
    for i, j in ((0, 1), (0, 2), (1, 2)) if result.direction is None else ():
        if result.tensor.lower[i, j] or result.tensor.upper[i, j]:
            ends = printing.outward(each.lower[i, j], each.upper[i, j], rtol)
            rows.append([f"mu_{i + 1}{j + 1}", *ends, ""])
    voxels = f"{_count(cell)} {described(cell.spacing)}"
    return f"{printing.columns(rows)}\n\n{printing.facts(result, voxels=voxels)}"


def as_json(cell: "Voxels", result: "VolumeBounds") -> str:
    """The quantities along the direction that was solved, or x1; and those along each axis."""
    voxels = {"shape": cell.shape, "sides": (cell.spacing / cell.spacing.min()).tolist()}
    if result.direction is not None:
        more = {"along": result.direction.tolist(), "percolates": bool(result.percolates())}
        return printing.as_json(result, None, **more, voxels=voxels)
    axes = {
        name: printing.plain_intervals(result.quantities(vector))
        | {"percolates": bool(result.percolates(vector))}
        for name, vector in _AXES.items()
    }
    return printing.as_json(result, None, **axes, voxels=voxels)


def draw(cell: "Voxels", result: "VolumeBounds", path: Path) -> None:
    """Slices, with the flux along the direction that was solved or the first that percolates."""
    import jaxbounds as jb

    direction: Any = result.direction
    if direction is None:
        direction = next((x for x in _AXES.values() if result.percolates(x)), _AXES["x1"])
    figure, axes = runtime.figure(2, 3, figsize=(11, 7))
    jb.plot.slices(cell, direction, axes)
    figure.savefig(path)


def run(
    read: Callable[[], Any],
    settings: dict[str, Any],
    physics: str | None,
    direction: str | None,
    json: bool,
    plot: Path | None,
) -> None:
    """Check the settings, then read the volume, bound it and print the result."""
    from jaxbounds.methods.named import named_method
    from jaxbounds.physics.problems import physics_for

    budget = {key: settings.pop(key, None) for key in ("rtol", "max_seconds")}
    name = settings.get("name", "fitted" if "level" in settings else "auto")
    if name.casefold() not in ("auto", "fitted"):
        raise ValueError(f"the method {name} does not cover volumes. Use fitted or auto.")
    method, vector = named_method(**settings | {"name": name}), parse_direction(direction)
    if method is not None:
        runtime.refuse(f"the method {method}, which is not refined", **budget)
    rtol = DEFAULT_GAP if budget["rtol"] is None else budget["rtol"]
    physics_for(cell := read(), physics or "scalar", vector)
    result = solve(cell, method, vector, rtol, budget["max_seconds"])
    wanted = rtol if method is None else None
    print(as_json(cell, result) if json else table(cell, result, wanted), flush=True)
    runtime.advise(result)
    if plot is not None:
        draw(cell, result, plot)

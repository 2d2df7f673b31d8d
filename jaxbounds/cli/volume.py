"""The parts of `jaxbounds bounds` for a volume: its direction, progress, table and plot."""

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


def _size(cell: "Voxels") -> str:
    return " × ".join(map(str, cell.shape))


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


def solver(cell: "Voxels", physics: str, direction: Any) -> Callable[..., Any]:
    """A `bounds` for this volume that estimates a long solve, and shows a progress bar."""
    from jaxbounds.physics.problems import pose
    from jaxbounds.physics.volume import Conductor
    from jaxbounds.solve import discretize, solve

    def step(cell: "Voxels", method: Any, direction: Any) -> Any:
        space: Any = discretize(problem, method)
        if (expected := space.cost.compiling + space.cost.seconds) > _LONG:
            terminal.say(
                f"{space.method} on {_size(cell)} voxels: about "
                f"{_duration(expected)} on two cores, and {space.cost.memory / 1e9:.1f} GB"
            )
        with terminal.fraction_bar("compiling") as update:
            stages: list[str] = []

            def progress(stage: str, part: float) -> None:
                stages.extend({stage} - set(stages))
                done = (len(stages) - 1 + part) / (3 * len(space.medium.loads))
                update(f"level {space.method.level}, {stage}", done)

            return solve(problem, replace(space, progress=progress))[0]

    problem = pose(cell, physics, direction)
    survey = problem.media[0].survey  # type: ignore[attr-defined]
    blocked = [
        name
        for name, vector in (_AXES if direction is None else {"that direction": direction}).items()
        if not Conductor.of(cell, vector, survey).carries_waves
    ]
    if blocked:
        terminal.say(f"The volume does not percolate along {' or '.join(blocked)}.")
    return step


def table(cell: "Voxels", result: "VolumeBounds", rtol: float | None) -> str:
    """The bounds along the direction that was solved, or else along each axis; and the voxels."""
    from jaxbounds.io.pictures.spacing import described

    rows, porous = [["", "lower", "upper", "gap"]], not cell.mu.all()
    for axis, vector in (_AXES if result.direction is None else {"": None}).items():
        quantities = result.quantities(vector)
        if quantities["modulus"].upper == 0:
            rows.append([f"{axis} modulus".strip(), "0", "0", "does not percolate"])
            continue
        for name, interval in list(quantities.items())[: 4 if porous else 2]:
            gap = 1e-10 if rtol is None and interval.gap < 1e-10 else rtol
            rows.append(printing.row(f"{axis} {name}".strip().replace("_", " "), interval, gap))
    entries = result.entries()
    for i, j in ((0, 1), (0, 2), (1, 2)) if result.direction is None else ():
        if result.tensor.lower[i, j] or result.tensor.upper[i, j]:
            ends = printing.outward(entries.lower[i, j], entries.upper[i, j], rtol)
            rows.append([f"mu_{i + 1}{j + 1}", *ends, ""])
    voxels = f"{_size(cell)} {described(cell.spacing)}"
    return f"{printing.columns(rows)}\n\n{printing.footer(result, voxels=voxels)}"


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


def draw(cell: "Voxels", result: "VolumeBounds", direction: Any, path: Path) -> None:
    """Slices, with the flux along the direction that was solved or the first that percolates."""
    import jaxbounds as jb

    if direction is None:
        direction = next((x for x in _AXES.values() if result.percolates(x)), _AXES["x1"])
    figure, axes = runtime.figure(2, 3, figsize=(11, 7))
    jb.plot.slices(cell, direction, axes)
    figure.savefig(path)

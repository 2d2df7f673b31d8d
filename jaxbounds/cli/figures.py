"""`jaxbounds figures`."""

import csv
import math
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxbounds import terminal
from jaxbounds.cli import runtime
from jaxbounds.writing import local_path

# The shape, the materials from the matrix inward, and the orders in each panel.
_FIGURES: list[tuple[str, str, list[list[int]]]] = [
    ("squares", "steel/epoxy", [[0], [4]]),
    ("squares", "epoxy/steel", [[0], [4]]),
    ("squares", "steel/epoxy/silicon", [[0], [3], [7], list(range(8))]),
    ("circles", "steel/epoxy/steel", [[0], [5]]),
]
_STYLES = {"PWE": {"linestyle": "--", "color": "C3"}, "MM": {"linestyle": "-", "color": "C0"}}
_NOTE = (
    "Redrawn in kind: the paper gives neither its constants nor the split of its inclusions "
    "(here, equal areas)."
)


def _draw(stem: Path, shape: str, names: str, panels: list[list[int]], points: int) -> None:
    import jax
    import numpy as np

    import jaxbounds as jb

    make, phases = getattr(jb, f"nested_{shape}"), [jb.materials.named(n) for n in names.split("/")]
    fractions = np.linspace(0, 1 if shape == "squares" else math.pi / 4, points)
    orders = sorted({n for panel in panels for n in panel})

    def speeds(method: Any) -> Any:
        def one(f: Any, n: Any) -> Any:
            return jb.bounds(make(f, phases), method(n, max_order=orders[-1])).speed()

        grid = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))(fractions, np.array(orders))
        return {
            n: jb.Interval(*map(np.asarray, (grid.lower[k], grid.upper[k])))
            for k, n in enumerate(orders)
        }

    curves = {name: speeds(getattr(jb, name)) for name in _STYLES}
    figure, axes = runtime.figure(
        len(panels) // 2, 2, figsize=(10, 0.6 + 1.9 * len(panels)), sharey=True
    )
    with open(stem.with_suffix(".csv"), "w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file)
        rows.writerow(["panel", "method", "N", "f", "speed_lower", "speed_upper"])
        for letter, panel, ax in zip("abcd", panels, axes.flat, strict=False):
            for name, style in _STYLES.items():
                for n in panel:
                    speed, label = curves[name][n], name if n == panel[-1] else None
                    width = 1.5 if n == panel[-1] else 0.5
                    jb.plot.band(fractions, speed, ax, False, label=label, lw=width, **style)
                    values = np.column_stack([fractions, speed.lower, speed.upper]).tolist()
                    rows.writerows([letter, name, n, *row] for row in values)
            span = panel[0] if len(panel) == 1 else f"{panel[0]}, ..., {panel[-1]}"
            ax.set(title=f"{letter}) N = {span}", xlabel="filling fraction f", ylabel="speed, m/s")
            ax.set_xlim(0, fractions[-1])
            left = phases[0].mu > phases[1].mu
            ax.legend(loc="lower left" if left else "lower right")
            inset = ax.inset_axes((0.21, 0.02, 0.17, 0.17))
            jb.plot.cell(make(0.45, phases), inset).set_axis_off()
    axes.flat[0].set_ylim(0, None)
    figure.suptitle(f"Nested {shape}: {names}")
    figure.supxlabel(_NOTE, fontsize=8)
    figure.savefig(stem.with_suffix(".png"))


def figures(
    out: Annotated[Path, Option(help="The folder to write to.")] = Path("figures"),
    points: Annotated[int, Option(min=2, max=10_000, help="Fractions on each curve.")] = 101,
) -> None:
    """Redraw the paper's four figures, as PNG with their numbers as CSV.

    \b
    Example:
      jaxbounds figures --out figures
    """
    local_path(out).mkdir(parents=True, exist_ok=True)
    runtime.start()
    with terminal.progress("figures", len(_FIGURES)) as update:
        for number, figure in enumerate(_FIGURES, start=1):
            _draw(out / f"figure{number}", *figure, points)
            update(advance=1)
    for number in range(1, len(_FIGURES) + 1):
        print(out / f"figure{number}.png", out / f"figure{number}.csv", sep="\n")

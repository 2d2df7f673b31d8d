"""Steel rods in epoxy: the shear speed and its slope over the filling fraction."""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbounds as jb
from jaxbounds.cli.printing import columns, outward

jax.config.update("jax_enable_x64", True)


def main(out, points=75):
    fractions = np.linspace(0.01, 0.75, points)

    def speed(f, method):
        cell = jb.nested_circles(f, [jb.materials.EPOXY, jb.materials.STEEL])
        interval = jb.bounds(cell, method).speed()
        return interval.mid, interval

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for method, color, line in (
        (jb.PWE(7), "C3", "--"),
        (jb.MM(7), "C0", "-"),
        (jb.Fitted(5), "k", "-"),
    ):
        sweep = jax.jit(jax.vmap(jax.grad(speed, has_aux=True), (0, None)))
        slopes, speeds = sweep(fractions, method)
        jb.plot.band(
            fractions,
            speeds,
            left,
            label=repr(method),
            color=color,
            ls=line,
            lw=1,
        )
    left.set(xlabel="filling fraction f", ylabel="shear speed c, m/s", title="steel rods in epoxy")
    left.legend()
    right.plot(fractions, slopes, "k")
    right.set(xlabel="filling fraction f", ylabel="dc/df, m/s", title=f"slope, by {method}")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "demo.png", dpi=110)

    rows = [["f", "lower, m/s", "upper, m/s", "gap", "dc/df"]]
    for k in range(4 % points, points, 5):
        ends = outward(speeds.lower[k], speeds.upper[k], 1e-6)
        rows.append([f"{fractions[k]:.2f}", *ends, f"{speeds.gap[k]:.0e}", f"{slopes[k]:.3f}"])
    print(columns(rows), f"\nThe plot is in {out / 'demo.png'}", sep="\n")
    return speeds, slopes


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "out"))

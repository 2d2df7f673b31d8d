"""A graded-index lens: each row of steel rods in epoxy gets the radius that meets its speed."""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbounds as jb

jax.config.update("jax_enable_x64", True)


def rod(radius):
    return jb.Cell(jb.materials.EPOXY, [jb.Circle(radius, jb.materials.STEEL)])


def main(out, rows=21, rtol=1e-6):
    y = np.arange(rows) - rows // 2
    speeds = 950 * np.cosh(0.65 * y / y[-1])  # the hyperbolic-secant profile of the index
    loss = jb.design.hit_speed(speeds)
    lens = jb.design.optimize(rod, {"radius": 0.42}, {"radius": (0.33, 0.49)}, loss, rtol=rtol)

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4), sharey=True, layout="constrained")
    for row, radius in zip(y, lens.parameters["radius"], strict=True):
        for column in range(rows):
            left.add_patch(plt.Circle((column, row), radius))
    left.set(xlim=(-0.5, rows - 0.5), aspect="equal", xlabel="column", ylabel="row")
    right.plot(speeds, y, label="target")
    right.plot(lens.bounds.speed().lower, y, "k.", label="bounds")
    right.set(xlabel="shear speed, m/s")
    right.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "lens.png", dpi=90)
    return speeds, lens


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "out"))

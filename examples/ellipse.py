"""The tilted ellipse that has a given effective tensor."""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbounds as jb

jax.config.update("jax_enable_x64", True)

TARGET = np.array([[3.0648505, 0.4062066], [0.4062066, 2.3758916]])


def ellipse(a, b, angle):
    return jb.Cell(jb.Material(1.48), [jb.Ellipse((a, b), jb.Material(80), angle=angle)])


def main(out, rtol=1e-5):
    start = {"a": 0.33, "b": 0.27, "angle": 0.3}
    limits = {"a": (0.1, 0.49), "b": (0.1, 0.49), "angle": (0, np.pi / 2)}
    design = jb.design.optimize(ellipse, start, limits, jb.design.hit_tensor(TARGET), rtol=rtol)

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
    jb.plot.cell(design.cell, left)
    jb.plot.slowness(design.bounds, right)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "ellipse.png", dpi=90)
    return design


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if sys.argv[1:] else "out")).parameters)

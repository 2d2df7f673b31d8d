"""The stiffest isotropic cell of two materials, against the Hashin-Shtrikman bound."""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt

import jaxbounds as jb

jax.config.update("jax_enable_x64", True)

LIMIT = float(jb.exact.hashin_shtrikman([1, 10], [0.5, 0.5]).upper)


def main(out, pixels=96, **options):
    materials, loss = [jb.Material(1), jb.Material(10)], jb.design.stiffest()
    design = jb.design.topology(materials, (pixels, pixels), 0.5, loss, "square", **options)

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
    jb.plot.cell(design.cell, left)
    right.plot(-design.history, label="lower bound, while grey")
    right.axhline(LIMIT, color="k", ls="--", label="Hashin-Shtrikman")
    right.set(xlabel="step", ylabel="modulus")
    right.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "stiffest.png", dpi=90)
    return design


if __name__ == "__main__":
    lower = main(Path(sys.argv[1] if sys.argv[1:] else "out")).bounds.modulus().lower
    print(f"guaranteed modulus {lower:.4f}, {1 - lower / LIMIT:.2%} below the limit")

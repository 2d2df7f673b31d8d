"""Write `0.1.0.zip`: what users of that release have on their disks.

Run it with that release (commit c5914e9) on the path, and the archive's path as the argument.
The tests import the same definitions to open it.
"""

import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

import jaxbounds as jb
from jaxbounds import Material as M

X, Y = np.meshgrid(*2 * [(np.arange(16) + 0.5) / 16 - 0.5], indexing="ij")
ELLIPSE = np.where((X / 0.45) ** 2 + (Y / 0.12) ** 2 < 1, 10.0, 1.0)
SHAPES = [
    jb.Circle(0.1, M(0, 0), (0.3, 0.3)),
    jb.Ellipse((0.2, 0.1), M(np.inf, 2), angle=0.3),
    jb.Polygon([[0.3, -0.3], [0.45, -0.3], [0.3, -0.1]], jb.materials.STEEL),
    jb.Rectangle((0.1, 0.2), M.fluid(1000, 2.2e9), (-0.4, 0.3)),
]


def squares(r, R):
    return jb.nested_squares(r, [M(1), M(R)])


def sweeps(picture=ELLIPSE):
    """The arguments of each store's sweep, whose axis 0 is cut into chunks."""
    return {
        "grid": (squares, {"r": np.linspace(-0.1, 0.9, 6), "R": [3, 80]}, jb.PWE(1), ["r"]),
        "points": (squares, [{"r": k / 8, "R": 9.0} for k in range(8)], jb.MM(1), []),
        "picture": (lambda: jb.Pixels(picture), {"direction": np.arange(8) / 5}, jb.PWE(1), []),
    }


def soft(b):
    return -b.modulus().lower


def design(checkpoint, loss=soft, **options):
    arguments = [M(1), M(10)], (8, 8), 0.5, loss
    return jb.design.topology(*arguments, starts=1, steps=40, checkpoint=checkpoint, **options)


def interrupt(step, _):
    if step == 25:
        raise KeyboardInterrupt


def main(archive):
    assert jb.__version__ == "0.1.0"
    jax.config.update("jax_enable_x64", True)
    folder = Path(tempfile.mkdtemp())
    for name, arguments in sweeps().items():
        jb.sweep(*arguments, folder / f"{name}.zarr", chunk_size=4)
        half = shutil.copytree(folder / f"{name}.zarr", folder / f"half-{name}.zarr")
        # As a kill leaves it: the second chunk has values, and no status yet.
        for chunk in (half / "status/c").iterdir():
            if chunk.name != "0":
                shutil.rmtree(chunk) if chunk.is_dir() else chunk.unlink()
    design(folder / "design.npz")
    with suppress(KeyboardInterrupt):
        design(folder / "half-design.npz", report=interrupt)
    jb.save_cell(jb.Cell(M(1.5, 2), SHAPES), folder / "shapes.toml", jb.MM(3))
    jb.save_cell(jb.Pixels(ELLIPSE, 2.0, jb.Lattice.hexagonal()), folder / "pixels.json")
    shutil.copytree(Path(jb.__file__).parents[1] / "examples/files", folder / "files")
    for lock in folder.glob(".*.lock"):
        lock.unlink()
    shutil.make_archive(archive.removesuffix(".zip"), "zip", folder)


if __name__ == "__main__":
    main(sys.argv[1])

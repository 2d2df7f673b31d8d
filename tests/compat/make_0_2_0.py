"""Write `0.2.0.zip`: what users of that release have on their disks.

Run it with that release (commit 7299a79) on the path, and the archive's path as the argument.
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
from jaxbounds.cli import main as command

SOFT, HARD = M.elastic(4.0, 0.35, 1.2), M.elastic(90.0, 0.25, 3.0)
LABELS = np.array([[0, 1, 1], [0, 0, 1]])
# Cell files that name no method, so that a store records that release's default.
JOBS = {
    "disk": 'nested = { shape = "circles", fraction = "$x", materials = ["epoxy", "steel"] }',
    "ellipse": 'physics = "plane strain"\nmatrix = "epoxy"\n'
    'shapes = [{ kind = "ellipse", radii = [0.4, 0.2], angle = "$x", material = "steel" }]',
}


def triangle(x):
    return jb.Cell(SOFT, [jb.Polygon([[-0.3, -0.2], [x, -0.1], [0, 0.3]], HARD)])


def picture(x):
    return jb.Pixels.of(LABELS, [M.elastic(1.0, x), M.cubic(2.4, 1.4, 1.2, angle=0.3)])


def sweeps():
    """The arguments and the physics of each store's sweep."""
    grid = {"x": np.linspace(0.3, 0.36, 4)}
    return {
        "mesh": ((triangle, grid, jb.Meshed(triangle(0.33), 4, rtol=1e-3), []), "scalar"),
        "picture": ((picture, grid, jb.PWE(0), ["x"]), "plane stress"),
    }


def sweep_file(folder, name, store):
    """Run the command line's sweep of one of the `JOBS`."""
    with suppress(SystemExit):
        command(["sweep", str(folder / f"{name}.toml"), "--out", str(store), "--chunk-size", "2"])


def cells():
    """Each file's cell, method and physics, with the keys that this release added."""
    shapes = [
        jb.Circles([[0.3, 0.3], [-0.3, 0.1]], [0.1, 0.05], HARD),
        jb.Rectangle((0.2, 0.1), M.cubic(2.4, 1.4, 1.2, angle=0.3), (0, -0.3), angle=0.4),
    ]
    return {
        "shapes.toml": (jb.Cell(SOFT, shapes), jb.Meshed(jb.Cell(SOFT, shapes), 3), "plane stress"),
        "crystal.json": (picture(0.3), jb.Fitted(1), "elastic"),
        "tensor.toml": (jb.nested_circles(0.3, [M([[2, 0.5], [0.5, 1]]), M(0)]), None, "scalar"),
    }


def stiff(b):
    return -b.young().upper


def design(checkpoint, **options):
    arguments = [SOFT, HARD], (8, 8), 0.5, stiff
    options |= {"starts": 1, "steps": 30, "physics": "elastic"}
    return jb.design.topology(*arguments, checkpoint=checkpoint, **options)


def interrupt(step, _):
    if step == 25:
        raise KeyboardInterrupt


def main(archive):
    assert jb.__version__ == "0.2.0"
    jax.config.update("jax_enable_x64", True)
    folder = Path(tempfile.mkdtemp())
    for name, (arguments, physics) in sweeps().items():
        jb.sweep(*arguments, folder / f"{name}.zarr", chunk_size=2, physics=physics)
    for name, text in JOBS.items():
        grid = "sweep.grid.x = [0.3, 0.4, 0.5, 0.6]"
        (folder / f"{name}.toml").write_text(f"version = 1\nparameters.x = 0.5\n{text}\n{grid}\n")
        sweep_file(folder, name, folder / f"{name}.zarr")
    for store in list(folder.glob("*.zarr")):
        # As a kill leaves it: the second chunk has values, and no status yet.
        (shutil.copytree(store, folder / f"half-{store.name}") / "status/c/1").unlink()
    design(folder / "design.npz")
    with suppress(KeyboardInterrupt):
        design(folder / "half-design.npz", report=interrupt)
    for name, (cell, method, physics) in cells().items():
        jb.save_cell(cell, folder / name, method, physics=physics)
    for lock in folder.glob(".*.lock"):
        lock.unlink()
    shutil.make_archive(archive.removesuffix(".zip"), "zip", folder)


if __name__ == "__main__":
    main(sys.argv[1])

"""Work that needs a process of its own, to measure its memory or to set its cores."""

import json
import os
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxbounds as jb
from benchmarks import scans
from benchmarks.measure import MODULI, compiled, porous, seconds
from jaxbounds.cli import runtime
from jaxbounds.physics.problems import pose
from jaxbounds.refine import widest_gap
from jaxbounds.solve import Case, discretize, kernel
from tests.physics.elastic.known import LATTICES, random_holes
from tests.reference import CROWDS, fibers


def _once(cell, method):
    problem = pose(cell)
    run, _ = compiled(kernel, Case(discretize(problem, method), problem.media, cell.phases()[1]))
    start = time.perf_counter()
    result = jb.Bounds(*jax.device_get(run()), method)
    return {"seconds": time.perf_counter() - start, "gap": result.modulus().gap}


def large_pwe(order):
    return _once(SHAPES["tilted ellipse"](0.0), jb.PWE(order))


def picture(size, level, tolerance):
    return _once(jb.Pixels(porous(size)), jb.Fitted(level, tolerance))


def _in_matrix(shape, *numbers, **options):
    return jb.Cell(jb.Material(MODULI[0]), [shape(*numbers, jb.Material(MODULI[1]), **options)])


TRIANGLE = np.array([[-0.3, -0.2], [0.35, -0.1], [0.0, 0.3]])
OBTUSE = np.array([[-0.38, 0.05], [0.1, -0.25], [0.36, 0.22]])
# The kernels were tuned on the first two only.
SHAPES = {
    "triangle": lambda x: _in_matrix(jb.Polygon, TRIANGLE * (1 + x)),
    "tilted ellipse": lambda x: _in_matrix(jb.Ellipse, (0.42, 0.2), angle=0.5 + x),
    "second triangle": lambda x: _in_matrix(jb.Polygon, OBTUSE * (1 + x)),
    "second ellipse": lambda x: _in_matrix(jb.Ellipse, (0.33, 0.26), angle=1.15 + x),
}


def elastic_picture(kind):
    """A seeded 256² picture; or 141 grains round random points, as cubic crystals."""
    rng, rtol = (
        np.random.default_rng(0),
        {"steel and epoxy": 2e-3, "steel and pores": 2e-2}.get(kind, 1e-3),
    )
    if kind == "cubic grains":
        from scipy.spatial import KDTree

        points = KDTree(256 * rng.random((141, 2)), boxsize=256)
        solids = [
            jb.Material.cubic(246.5, 147.3, 124.7, angle=a) for a in rng.uniform(0, np.pi, 141)
        ]
        cell = jb.Pixels.of(points.query(np.indices((256, 256)).T)[1], solids)
    else:
        soft = jb.materials.VOID if "pores" in kind else jb.materials.EPOXY
        cell = jb.Pixels.of(porous(256) == MODULI[1], [soft, jb.materials.STEEL])
    start = time.perf_counter()
    result = jb.enclose(cell, rtol, physics="plane strain")
    spent = time.perf_counter() - start
    return {
        "seconds": spent,
        "gap": widest_gap(result, 1.0),
        "rtol": rtol,
        "method": repr(result.method),
    }


def fibers_cell(count, fraction):
    return _in_matrix(jb.Circles, *fibers(count, fraction))


def _enclosed(cell, *arguments, **options):
    start = time.perf_counter()
    result = jb.enclose(cell, *arguments, **options)
    spent, method = time.perf_counter() - start, result.method
    gap = widest_gap(result, MODULI[1])
    return {"seconds": spent, "gap": gap, "elements": len(method.mesh), "order": method.order}


def first_enclose(name):
    return _enclosed(SHAPES[name](0.0), 1e-6)


def holes(name):
    if name in LATTICES:
        return _enclosed(LATTICES[name], 1e-6, physics="plane stress")
    return _enclosed(random_holes(100), 1e-4, max_memory=2e9, physics="plane strain")


def many_fibers(count):
    return _enclosed(fibers_cell(count, 0.5), 1e-4)


def _board(contrast):
    tiles = [jb.Rectangle(0.5, jb.Material(contrast), (x, x)) for x in (0, 0.5)]
    return jb.Cell(jb.Material(1), tiles)


HARD = CROWDS | {
    "3,000 fibers": lambda: fibers_cell(3000, 0.5),
    "a checkerboard of contrast 1e6": lambda: _board(1e6),
    "128² pixels, oblique": lambda: jb.Pixels(porous(128), lattice=jb.Lattice((1, 0), (0.3, 1))),
    "1024² pixels": lambda: jb.Pixels(porous(1024)),
    "512² pixels with pores": lambda: jb.Pixels(1.0 * (porous(512) > MODULI[0])),
}


def budget(name, seconds):
    cell, start = HARD[name](), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = jb.enclose(cell, 1e-12, seconds)
    spent, gap = time.perf_counter() - start, widest_gap(result, MODULI[1])
    return {
        "name": name,
        "budget": seconds,
        "seconds": spent,
        "method": repr(result.method),
        "gap": gap,
    }


def squares(f, mu):
    return jb.nested_squares(f, [jb.Material(MODULI[0]), jb.Material(mu)])


def sweep(rows, bare):
    """MM(7) with dc/df on `rows` × 1000 points into a store, set up as the command line does."""
    from jaxbounds.sweeps.kernel import Kernel

    grid, ends, solve = (
        {"mu": np.linspace(2, 100, rows), "f": np.linspace(0.001, 0.999, 1000)},
        [],
        Kernel.__call__,
    )

    def stamped(kernel, chunk):
        results = solve(kernel, chunk)
        ends.append((time.perf_counter(), chunk.size))
        return results

    def plain(f, mu):
        return jax.jvp(lambda f: jb.bounds(squares(f, mu), jb.MM(7)).speed(), (f,), (1.0,))

    if bare:
        run, _ = compiled(jax.vmap(plain), np.linspace(0.001, 0.999, 4000), np.full(4000, 80.0))
        before = seconds(run, 3)
    Kernel.__call__, start = stamped, time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        jb.sweep(squares, grid, jb.MM(7), ["f"], f"{folder}/run.zarr")
        end = time.perf_counter()
    # The first chunk holds the compiling.
    figures = {"rate": (1000 * rows - ends[0][1]) / (end - ends[0][0]), "first": ends[0][0] - start}
    return figures | ({"bare": 8000 / (before + seconds(run, 3))} if bare else {})


def padding():
    """The share of the solves that are padding, for 1,001 × 203 points and each size of chunk."""
    from jaxbounds.sweeps.kernel import Kernel

    grid = {"f": np.linspace(0, 1, 1001), "mu": np.linspace(2, 100, 203)}
    prepare, solved, waste = Kernel._prepare, [], {}

    def counted(kernel, chunk):
        width, run = prepare(kernel, chunk)
        return width, lambda points: solved.append(len(points["f"])) or run(points)

    Kernel._prepare = counted
    for chunk in (None, 800, 100):
        found = jb.sweep(squares, grid, jb.PWE(1), chunk_size=chunk)
        waste[chunk or "default"] = 1 - found.status.size / sum(solved)
        solved.clear()
    return {"waste": waste}


if __name__ == "__main__":
    os.environ["JAXBOUNDS_CACHE"] = ""
    runtime.start(every_core=sys.argv[1] == "sweep")
    found = (vars(scans) | globals())[sys.argv[1]](*json.loads(sys.argv[2]))
    # getrusage would count the parent's memory at the fork.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    print(json.dumps(found | {"bytes": 1024 * int(peak)}, default=float))

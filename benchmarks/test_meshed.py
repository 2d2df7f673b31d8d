"""`Meshed` beside finite elements: in a sweep, in a new process, and on many fibers."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest

import jaxbounds as jb
from benchmarks import peers
from benchmarks.jobs import SHAPES, fibers_cell
from benchmarks.measure import MODULI, apart, compiled, exponent, seconds
from jaxbounds.fem.space import space_of
from jaxbounds.refine import widest_gap
from tests.reference import assert_encloses, fibers

POINTS = 256


def gap(lower, upper):
    return widest_gap(jb.Bounds(jb.Interval(lower, upper), 1.0, 0, None), 1.0)


def fastest_peer(geometry, meshes, ours, repeats):
    """Of the settings that reach the gap, and whose answer is right: a coarse mesh can fold."""
    timed = {}
    for (maxh, layers), threads in itertools.product(meshes, (1, 2)):
        for order in range(4, 9):
            solve = partial(peers.periodic, geometry, MODULI, order, maxh, layers, threads)
            found = solve()
            if 0 < gap(*found) <= 1e-6 and np.allclose(found[1], ours.tensor.upper, 2e-6, 2e-6):
                timed[solve] = min(seconds(solve) for _ in range(repeats))
                break
    best = min(timed, key=timed.get)
    return best, dict(zip(("order", "maxh", "layers", "threads"), best.args[2:], strict=True))


@pytest.mark.parametrize("name", SHAPES)
def test_sweep_on_a_mesh(name, compare, record):
    make = SHAPES[name]
    result, (shape,) = jb.enclose(make(0.0), 1e-6), make(0.0).shapes
    if "triangle" in name:
        geometry = partial(peers.polygon_geometry, shape.vertices.tolist())
        meshes = itertools.product((0.4, 0.3, 0.2), (3, 4, 5))
    else:
        geometry, meshes = (
            partial(peers.ellipse_geometry, shape.axes),
            [(1, 0), (0.2, 0), (0.12, 0)],
        )
    peer, setting = fastest_peer(geometry, meshes, result, 8)

    def tensors(x):
        return jb.bounds(make(x), result.method).tensor

    places = np.linspace(-0.02, 0.02, POINTS)
    value, spent = compiled(jax.vmap(tensors), places)
    slope, _ = compiled(jax.vmap(lambda x: jax.jvp(tensors, (x,), (1.0,))), places)
    worst = max(map(gap, value().lower, value().upper))
    times = compare({"peer": peer, "value": value, "slope": slope}, 7)
    firsts = [[apart("first_enclose", name)["seconds"], seconds(peer, 0.1)] for _ in range(5)]
    record(
        **{key: total if key == "peer" else total / POINTS for key, total in times.items()},
        first=np.median(firsts, axis=0).tolist(),
        order=result.method.order,
        elements=len(result.method.mesh),
        compile=spent,
        gaps=[worst, gap(*peer())],
        setting=setting,
    )


def test_a_hundred_fibers(compare, record):
    cell = fibers_cell(100, 0.45)
    result = jb.enclose(cell, 1e-6)
    geometry = partial(peers.fibers_geometry, *fibers(100, 0.45))
    peer, setting = fastest_peer(geometry, [(0.025, 0), (0.018, 0), (0.012, 0)], result, 1)
    assert_encloses(result, np.mean(peer(), axis=0), 1e-6)

    def ours():
        space_of.cache_clear()
        return jb.enclose(cell, 1e-6)

    times = compare({"peer": peer, "ours": ours}, 3)
    record(**times, gaps=[widest_gap(result, 1.0), gap(*peer())], setting=setting)


def test_many_fibers(benchmark, record):
    counts = (100, 300, 1000)
    runs = benchmark.pedantic(lambda: [apart("many_fibers", n) for n in counts], rounds=1)
    record(counts=counts, runs=runs, exponent=exponent(counts, [run["seconds"] for run in runs]))

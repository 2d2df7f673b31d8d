"""Elasticity: sweeps beside finite elements, scans, and a design."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxbounds as jb
from benchmarks import peers
from benchmarks.measure import ROOT, apart, compiled, seconds
from examples import auxetic, speeds
from jaxbounds.adaptive.choice import candidates
from jaxbounds.physics.problems import pose
from tests.physics.elastic.known import EPOXY, LATTICES, STEEL, gap, holds

SOLIDS = [(4.35, 0.368), (210.6, 0.3)]
CELLS = {
    "rods": (lambda x: jb.nested_circles(0.5 + x, [EPOXY, STEEL]), 16_384),
    "tilted ellipse": (
        lambda x: jb.Cell(EPOXY, [jb.Ellipse((0.4, 0.2), STEEL, angle=0.5 + x)]),
        512,
    ),
}
CELLS["tilted ellipse on a mesh"] = CELLS["tilted ellipse"][0], 128


def as_bounds(lower, upper):
    return jb.Bounds(jb.Interval(lower, upper), 1.0, 0, None)


def fastest_peer(solve, ours):
    """Of the settings that reach the gap, and whose answer is right."""
    timed = {}
    for maxh in (1, 0.3, 0.2, 0.12):
        for threads in (1, 2):
            for order in range(4, 10):
                found = as_bounds(*(run := partial(solve, order, maxh, threads))())
                if 0 < gap(found) <= 1e-6 and holds(ours, found.tensor.mid, 1e-6):
                    timed[run] = min(seconds(run) for _ in range(5))
                    break
    return min(timed, key=timed.get)


@pytest.mark.parametrize("name", CELLS)
def test_elastic_sweep(name, compare, record):
    make, points = CELLS[name]
    result = jb.enclose(make(0.0), 1e-6, physics="plane strain")
    if "mesh" in name:
        method = candidates(pose(make(0.0), "plane strain")).for_family()
        result = jb.bounds(make(0.0), method, physics="plane strain")
    solve = partial(peers.rods, 0.5, SOLIDS)
    if name != "rods":
        geometry = partial(peers.ellipse_geometry, make(0.0).shapes[0].axes)
        solve = partial(peers.periodic_elastic, geometry, SOLIDS)
    peer = fastest_peer(solve, result)

    def tensors(x):
        return jb.bounds(make(x), result.method, physics="plane strain").tensor

    places = np.linspace(-0.02, 0.02, points)
    value, spent = compiled(jax.vmap(tensors), places)
    slope, _ = compiled(jax.vmap(lambda x: jax.jvp(tensors, (x,), (1.0,))), places)
    times, found = (
        compare({"peer": peer, "value": value, "slope": slope}, 7),
        jax.device_get(value()),
    )
    record(
        **{key: total if key == "peer" else total / points for key, total in times.items()},
        method=repr(result.method),
        compile=spent,
        gaps=[
            max(gap(as_bounds(*x)) for x in zip(found.lower, found.upper, strict=True)),
            gap(as_bounds(*peer())),
        ],
        order=peer.args[-3],
    )


def test_elastic_default_sweep(compare, record):
    """`sweep` as a whole, with the method that a cell file gets if it names none."""
    make, physics, points = CELLS["tilted ellipse"][0], "plane strain", 2048
    method = candidates(pose(make(0.0), physics)).for_sweep()
    geometry = partial(peers.ellipse_geometry, make(0.0).shapes[0].axes)
    solve = partial(peers.periodic_elastic, geometry, SOLIDS)
    peer = fastest_peer(solve, jb.bounds(make(0.0), method, physics=physics))
    value = partial(jb.sweep, make, {"x": np.linspace(-0.5, 1, points)}, method, physics=physics)
    slope = partial(value, gradient=["x"])
    first, _, found = seconds(value), slope(), value()
    times = compare({"peer": peer, "value": value, "slope": slope}, 3)
    record(
        **{key: total if key == "peer" else total / points for key, total in times.items()},
        method=repr(method),
        compile=first - times["value"],
        gaps=[float((1 - found.young_lower / found.young_upper).max()), gap(as_bounds(*peer()))],
        order=peer.args[-3],
    )


def test_elastic_pictures(benchmark, record):
    kinds = ("steel and epoxy", "steel and pores", "cubic grains")
    record(
        **benchmark.pedantic(
            lambda: {kind: apart("elastic_picture", kind) for kind in kinds}, rounds=1
        )
    )


def test_elastic_holes(benchmark, record):
    names = [*LATTICES, "100 random holes"]
    record(**benchmark.pedantic(lambda: {name: apart("holes", name) for name in names}, rounds=1))


def test_elastic_examples(benchmark, record):
    speeds.main(ROOT / "docs/pictures")
    design = benchmark.pedantic(lambda: auxetic.main(ROOT / "docs/pictures"), rounds=1)
    axes = np.array([0, np.pi / 2])
    ratio = design.bounds.poisson(axes)
    record(
        poisson=[float(ratio.lower.min()), float(ratio.upper.max())],
        young=float(design.bounds.young(axes).lower.min()),
        pixels=len(design.labels),
        seconds=benchmark.stats.stats.mean,
    )

"""Pictures, sweeps, design and start-up."""

import os
import subprocess
import sys
import time
from functools import partial

import numpy as np

import jaxbounds as jb
from benchmarks.jobs import HARD
from benchmarks.measure import MODULI, ROOT, apart, porous, seconds
from examples import demo, ellipse, gallery, lens, stiffest
from jaxbounds.refine import widest_gap
from tests.reference import CROWDS

PICTURES = ROOT / "docs/pictures"


def test_picture_beside_ngsolve(benchmark, record):
    """On a generated picture, or on the black and white one that JAXBOUNDS_BENCH_IMAGE names."""
    from benchmarks import peers

    path = os.environ.get("JAXBOUNDS_BENCH_IMAGE")
    phases = {0: jb.Material(MODULI[0]), 255: jb.Material(MODULI[1])}
    cell = jb.read_image(path, phases) if path else jb.Pixels(porous(256))
    ours = partial(jb.enclose, cell, 4e-4)
    first, peer, times = seconds(ours), [], []

    def one_round():
        times.append([seconds(ours), seconds(lambda: peer.append(peers.pixels(cell.mu)))])

    benchmark.pedantic(one_round, rounds=3)
    result, (lower, upper) = ours(), peer[0]
    assert np.all(np.diag(lower) < np.diag(result.tensor.lower))
    assert np.all(np.diag(result.tensor.upper) < np.diag(upper))
    theirs = jb.Bounds(jb.Interval(lower, upper), 1.0, 0, None)
    gaps = [widest_gap(found, MODULI[1]) for found in (result, theirs)]
    record(seconds=np.median(times, 0).tolist(), gaps=gaps, first=first, method=repr(result.method))


def test_large_pictures(benchmark, record):
    cases = [(256, 2, 2e-4), (512, 2, 2e-4), (1024, 2, 2e-4), (4096, 0, 1e-3)]
    runs = benchmark.pedantic(lambda: [apart("picture", *case) for case in cases], rounds=1)
    record(cases=cases, runs=runs)


def test_budgets(benchmark, record):
    cases = [(name, 40 if name in CROWDS else 15) for name in HARD]
    runs = benchmark.pedantic(lambda: [apart("budget", *case) for case in cases], rounds=1)
    record(runs=runs)
    assert all(run["seconds"] < 1.5 * run["budget"] for run in runs)


def test_large_sweeps(benchmark, record):
    def middle(runs):
        return sorted(runs, key=lambda run: run["rate"])[1]

    def measure():
        one, both = zip(
            *([apart("sweep", 1000, False, cores=k) for k in (1, 2)] for _ in range(3)), strict=True
        )
        return {
            "one": middle(one),
            "both": middle(both),
            "tenfold": apart("sweep", 10_000, False, cores=2),
            "beside": apart("sweep", 500, True, cores=2),
        }

    record(**benchmark.pedantic(measure, rounds=1))


def test_lens_batch(benchmark, record):
    targets = 950 * np.cosh(np.linspace(0, 0.65, 1000))

    def solve(targets):
        found = jb.design.optimize(
            lens.rod, {"radius": 0.42}, {"radius": (0.33, 0.49)}, jb.design.hit_speed(targets)
        )
        assert np.all(found.converged)

    def singly():
        for target in targets[::20]:
            solve(target)

    solve(targets), singly()
    times = []
    benchmark.pedantic(
        lambda: times.append([seconds(partial(solve, targets)) / 1000, seconds(singly) / 50]),
        rounds=3,
    )
    record(batch=np.median(times, 0)[0], single=np.median(times, 0)[1])


def test_topology(benchmark, record):
    def measure():
        runs = []
        for seed in (2, 1, 0):
            start = time.perf_counter()
            lower = stiffest.main(PICTURES, seed=seed).bounds.modulus().lower
            runs.append(
                {
                    "seed": seed,
                    "below": 1 - lower / stiffest.LIMIT,
                    "seconds": time.perf_counter() - start,
                }
            )
        return runs

    record(runs=benchmark.pedantic(measure, rounds=1))
    for example in (demo, lens, ellipse, gallery):
        example.main(PICTURES)


def test_start_up(benchmark, record, tmp_path):
    def command(*arguments):
        environment = {**os.environ, "JAXBOUNDS_CACHE": str(tmp_path)}
        return partial(
            subprocess.run,
            [sys.executable, *arguments],
            check=True,
            capture_output=True,
            env=environment,
            cwd=ROOT,
        )

    nested = ["--shape", "circles", "--fraction", "0.5", "--materials", "epoxy,steel"]
    runs = {
        "import jax": command("-c", "import jax"),
        "import jax, jaxbounds": command("-c", "import jax, jaxbounds"),
        "the same, and the solver loaded": command("-c", "import jax, jaxbounds; jaxbounds.bounds"),
        "`jaxbounds --help`": command("-m", "jaxbounds", "--help"),
        "`jaxbounds bounds` on nested circles, again": command(
            "-m", "jaxbounds", "bounds", *nested
        ),
        "`jaxbounds bounds` on a file with units, again": command(
            "-m", "jaxbounds", "bounds", "examples/files/rods.toml"
        ),
    }
    first, times = [seconds(run) for run in runs.values()], []
    benchmark.pedantic(lambda: times.append([seconds(run) for run in runs.values()]), rounds=5)
    record(seconds=dict(zip(runs, np.median(times, 0), strict=True)), first=first[4])

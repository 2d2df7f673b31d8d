"""Timing on a machine whose speed drifts: contenders take turns, and medians are compared."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "out/bench"
MODULI = (1.48, 80.0)


def seconds(run, at_least=0.0):
    """The time of one call, averaged over enough of them to fill `at_least` seconds."""
    start, calls = time.perf_counter(), 0
    while calls == 0 or time.perf_counter() - start < at_least:
        jax.block_until_ready(run())
        calls += 1
    return (time.perf_counter() - start) / calls


def compiled(function, *args):
    """A call of the jitted function on the arguments, and how long tracing and compiling took."""
    start, args = time.perf_counter(), jax.device_put(args)
    executable = jax.jit(function).lower(*args).compile()
    return (lambda: executable(*args)), time.perf_counter() - start


def race(contenders, rounds, benchmark=None):
    """Each contender's median seconds, with one BLAS thread or all of them, whichever is faster."""
    blas, times = ThreadpoolController(), {}

    def one_round():
        for name, run in contenders.items():
            for threads in (1, None):
                with blas.limit(limits=threads, user_api="blas"):
                    times.setdefault((name, threads), []).append(seconds(run, 0.1))

    if benchmark is None:
        for _ in range(rounds):
            one_round()
    else:
        benchmark.pedantic(one_round, rounds=rounds)
    return {
        name: min(np.median(times[name, threads]) for threads in (1, None)) for name in contenders
    }


def exponent(x, y):
    """The slope of the best line through the points on logarithmic axes."""
    return np.polyfit(np.log(x), np.log(y), 1)[0]


def apart(job, *arguments, cores=None):
    """Run a function of `benchmarks.jobs` in a process of its own, and add its peak memory."""

    def pin():
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    command = [sys.executable, "-m", "benchmarks.jobs", job, json.dumps(arguments)]
    output = subprocess.check_output(command, cwd=ROOT, preexec_fn=pin if cores else None)
    return json.loads(output.splitlines()[-1])


def porous(size):
    """A seeded two-phase picture, 70% stiff, whose grains are about ten pixels across."""
    from scipy.ndimage import gaussian_filter

    noise = gaussian_filter(np.random.default_rng(0).random((size, size)), 2.5, mode="wrap")
    return np.where(noise > np.quantile(noise, 0.3), MODULI[1], MODULI[0])

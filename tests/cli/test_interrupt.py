"""Ctrl-C ends a command with 130 and no traceback, wherever it lands."""

import os
import subprocess
import sys

import pytest

from tests.tiers import thorough

JOB = """
version = 1
parameters.radius = 0.2
matrix = "epoxy"
shapes = [{ kind = "circle", radius = "$radius", material = "steel" }]
method = { name = "meshed", order = 2 }
sweep.grid.radius = [0.6]
"""
PROGRAM = """
import signal, sys
import jax
from jaxbounds.cli import main
from jaxbounds.methods.meshed import remeshed
from jaxbounds.sweeps.remesh import Remeshing

place = sys.argv.pop(1)
# Without it, a kernel's callback runs in the main thread, where Python raises the interrupt.
jax.config.update("jax_cpu_enable_async_dispatch", place == "another thread")

def press(*_):
    signal.raise_signal(signal.SIGINT)
    return solved(*_) if place == "another thread" else None

class Garbage:
    __del__ = press

solved, remeshed._solve_on_new_mesh = remeshed._solve_on_new_mesh, press
if place == "a finalizer":
    Remeshing.results = lambda self: Garbage() is None
main()
"""


@pytest.mark.parametrize("place", ["a callback", "a finalizer", thorough("another thread")])
def test_an_interrupt_during_host_meshing(place, tmp_path):
    (tmp_path / "a.toml").write_text(JOB)
    arguments = ["sweep", tmp_path / "a.toml", "--out", tmp_path / "a.zarr"]
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, place, *arguments],
        capture_output=True,
        text=True,
        env={**os.environ, "JAX_NUM_CPU_DEVICES": "2" if place == "another thread" else "1"},
        timeout=200,
    )
    # With the lowest Zarr, numcodecs warns of a deprecation as it is imported.
    said = [line for line in done.stderr.strip().splitlines() if "numcodecs" not in line]
    assert (done.returncode, said) == (130, [])

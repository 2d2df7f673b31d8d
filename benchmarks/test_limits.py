"""Refusals under a cap on memory, and padding on many devices."""

import os
import subprocess
import sys
import time

import numpy as np

from benchmarks.measure import ROOT, apart
from tests.oversize import FILES


def refusal(path):
    """The seconds until `jaxbounds bounds` has refused a file, with 4 GB of address space."""
    options = [] if path.suffix in (".toml", ".json") else ["--quantity", "mu"]
    command = [sys.executable, "-m", "jaxbounds", "bounds", path, *options]
    capped, start = ["sh", "-c", 'ulimit -v 4000000 && exec "$@"', "sh", *command], time.monotonic()
    done = subprocess.run(capped, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 2 and done.stderr.count("\n") == 1, done.stderr
    return time.monotonic() - start, done.stderr


def test_refusals(benchmark, record, tmp_path):
    def measure():
        extra, starts = {}, []
        for name, write in FILES.items():
            write(path := tmp_path / name)
            runs = [(refusal(path), refusal(path.with_stem("absent"))) for _ in range(3)]
            assert all("limit of" in said or "GB of memory" in said for (_, said), _ in runs)
            extra[name] = np.median([whole[0] - start[0] for whole, start in runs])
            starts += [start[0] for _, start in runs]
            path.unlink()
        return {"extra": extra, "start": np.median(starts)}

    record(**benchmark.pedantic(measure, rounds=1))


def test_padding(benchmark, record, monkeypatch):
    def on(devices):
        monkeypatch.setitem(os.environ, "JAX_NUM_CPU_DEVICES", str(devices))
        return apart("padding")["waste"]

    record(waste=benchmark.pedantic(lambda: {n: on(n) for n in (6, 12, 64)}, rounds=1))

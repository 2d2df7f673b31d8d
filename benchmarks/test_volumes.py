"""Volumes: beside TauFactor, by size and by level, and on several devices."""

from importlib.util import find_spec

import pytest

from benchmarks.measure import apart
from benchmarks.scans import ELECTRODE, X1

pytestmark = pytest.mark.skipif(not ELECTRODE, reason="JAXBOUNDS_ELECTRODE names no file")


@pytest.mark.skipif(not find_spec("taufactor"), reason="needs the extra taufactor")
def test_beside_taufactor(benchmark, record):
    def run():
        ours = [apart("scan", 0, size, 0.15, True, X1, True) for size in (64, 128, 256)]
        return {"ours": ours, "peer": apart("two_point_scan")}

    record(**benchmark.pedantic(run, rounds=1))


def test_tighter_scans(benchmark, record):
    def run():
        piece = apart("scan", 100, 128, 1.5e-2, False, X1)
        steep = apart("scan", 0, 128, 0.15, True, X1, True, (1e-6, 1.0, 1e-3))
        return {"piece": piece, "steep": steep, "tensor": apart("scan", 0, 128, 3.5e-2, True, None)}

    record(**benchmark.pedantic(run, rounds=1))


def test_spread_scan(benchmark, record):
    record(runs=benchmark.pedantic(lambda: [apart("spread_scan", 96, n) for n in (1, 4)], rounds=1))

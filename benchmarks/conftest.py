import json

import jax
import pytest

from benchmarks.measure import RESULTS, race

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def compare(benchmark):
    """`race`, as one entry of pytest-benchmark."""
    return lambda contenders, rounds=5: race(contenders, rounds, benchmark)


@pytest.fixture
def record(request):
    """Keep a benchmark's figures for the report."""

    def write(**figures):
        RESULTS.mkdir(parents=True, exist_ok=True)
        name = request.node.name.removeprefix("test_")
        (RESULTS / f"{name}.json").write_text(json.dumps(figures, indent=1, default=float))

    yield write
    jax.clear_caches()

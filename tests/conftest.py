import gc
import os
import signal
import threading
from pathlib import Path

import jax
import pytest

# Compiling is most of this suite's time, and XLA's optimiser most of that. CI's run on the newest
# JAX leaves it on, as does JAXBOUNDS_TEST_OPTIMIZED=1.
if jax.__version__.startswith("0.9.") and not os.environ.get("JAXBOUNDS_TEST_OPTIMIZED"):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
        "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true",
    )

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects and little garbage, and no test reads a traceback in a kernel.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["MPLBACKEND"] = "Agg"
# A job in the background ignores Ctrl-C, and would hand that down to the commands that are tested.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)
MAPS = Path("/proc/self/maps")


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Hundreds of live executables exhaust the 65,530 memory maps that Linux gives a process."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    os.environ["JAXBOUNDS_CACHE"] = str(tmp_path_factory.mktemp("cache"))

import gc
import os

import jax
import pytest

# Compiling is most of this suite's time, and XLA's optimiser most of that. CI's run on the newest
# JAX leaves it on, as does JAXBOUNDS_TEST_OPTIMIZED=1.
if jax.__version__.startswith("0.9.") and not os.environ.get("JAXBOUNDS_TEST_OPTIMIZED"):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
    )

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects and little garbage, and no test reads a traceback in a kernel.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    # Hundreds of live executables exhaust the process's memory maps.
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    os.environ["JAXBOUNDS_CACHE"] = str(tmp_path_factory.mktemp("cache"))

import gc
import os
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("Agg")

# Nearly all of the tests' time is compilation, which these flags make three times quicker. XLA
# aborts on a flag that it does not know, so they are for the releases that have been tried.
# Set XLA_FLAGS yourself, even to nothing, to test under other settings.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
        "--xla_cpu_parallel_codegen_split_count=1 "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
    )

# Tracing makes millions of objects that live long, and the collector would keep visiting them.
gc.set_threshold(200_000, 20, 100)


def pytest_configure(config):
    """The workers and their child processes share what they compile, for this run only."""
    if not hasattr(config, "workerinput") and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxglm-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # An entry that another worker is still writing is simply compiled again.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.fixture
def x64():
    """Double precision for tests of the JAX layers. The outer layers must not need it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Each compiled program holds hundreds of memory maps, and XLA crashes at Linux's 65,530."""
    start, maps = time.perf_counter(), Path("/proc/self/maps")
    yield
    may_have_compiled = time.perf_counter() - start > 0.3
    if may_have_compiled and maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()

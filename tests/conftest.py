import gc
import os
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
gc.set_threshold(500_000, 100, 100)

# Idle BLAS threads spin, on the core of the other worker. Workers inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """The long files first and the quick ones last, so that the workers end together."""
    rank = {"tests": 0, "formula": 2}
    items.sort(key=lambda item: rank.get(item.path.parent.name, 1))


def pytest_sessionfinish():
    """Spare Python a last search through all that JAX has cached."""
    gc.freeze()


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

import gc
import os

import jax
import matplotlib
import pytest

matplotlib.use("Agg")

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

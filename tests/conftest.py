import os
from importlib.metadata import version

import jax
import matplotlib
import pytest

matplotlib.use("Agg")

# Nearly all of the tests' time is compilation, which these flags make three times quicker. XLA
# aborts on a flag that it does not know, so they are for the releases that have been tried.
# Set XLA_FLAGS yourself, even to nothing, to test under other settings.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
    )


@pytest.fixture
def x64():
    """Double precision for tests of the JAX layers. The outer layers must not need it."""
    with jax.enable_x64(True):
        yield

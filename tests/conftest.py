import jax
import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture
def x64():
    """Double precision for tests of the JAX layers. The outer layers must not need it."""
    with jax.enable_x64(True):
        yield

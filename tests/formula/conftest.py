import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    n = 60
    return pd.DataFrame(
        {
            "y": rng.poisson(3, n),
            "x": rng.uniform(1, 3, n),
            "z": rng.normal(size=n),
            "a": rng.choice(list("abcd"), n),
            "b": rng.choice(list("uvwxy"), n),
            "k": rng.integers(0, 4, n),
            "flag": rng.random(n) < 0.5,
        }
    )

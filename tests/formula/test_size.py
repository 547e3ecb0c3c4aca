"""Input past a limit is refused before it is built."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxglm import _checks
from jaxglm.errors import InputError
from jaxglm.formula import build_frame, frame_from_arrays


def table(columns, levels=None):
    values = np.random.default_rng(0).random((50, columns))
    data = pd.DataFrame(values).add_prefix("x")
    if levels:
        data = (levels * data).astype(int).astype("category")
    return data.assign(y=1.0)


@pytest.mark.parametrize("levels", [None, 2])
@pytest.mark.parametrize("right", [".^10", ".^999999999"])
def test_all_interactions(right, levels):
    assert len(build_frame(f"y ~ {right}", table(10, levels)).predictor.columns) == 1024


def test_one_interaction_of_many_factors():
    right = ":".join(f"x{j}" for j in range(11))
    assert len(build_frame(f"y ~ {right}", table(11, 2)).predictor.columns) == 2048


@pytest.mark.parametrize(
    ("right", "levels"),
    [
        (".^4", None),
        (".^60", None),
        (".^2:.^2", None),
        ("*".join(f"x{j}" for j in range(60)), None),
        (":".join(f"x{j}" for j in range(60)), 2),
        (".^2", 10),
        *((f"{name}(x0, df=50000)", None) for name in ("bs", "cr", "cc")),
        ("bs(x0, 50000)", None),
        ("bs(x0, degree=10**9)", None),
        ("poly(x0, 10**9, raw=True)", None),
    ],
)
def test_too_many_columns(right, levels):
    with pytest.raises(InputError, match=r"20,000|too many"):
        build_frame(f"y ~ {right}", table(60, levels))


def test_the_square_matrices_of_a_fit_count_but_not_for_new_rows(monkeypatch):
    X = np.random.default_rng(0).random((10, 1000))
    frame = frame_from_arrays(X, X[:, 0])
    monkeypatch.setattr(_checks, "_container_memory", lambda: 1e7)
    with pytest.raises(InputError, match=r"1,000 columns would take .* container"):
        frame_from_arrays(X, X[:, 0])
    assert frame.new_rows(X).design.shape == X.shape


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "500"}, 500),
        ("0::/elsewhere", {"memory.max": "700"}, 700),
        ("4:memory:/a\n0::/", {"memory/a/memory.limit_in_bytes": "300"}, 300),
        ("0::/", {}, math.inf),
    ],
)
def test_the_limit_of_a_container(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _checks._container_memory(tmp_path) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_the_limit_of_the_process():
    script = """
import resource
import numpy as np
from jaxglm.formula import build_frame
resource.setrlimit(resource.RLIMIT_AS, (2_900_000 * 1024,) * 2)
build_frame("y ~ C(g)", {"y": np.ones(76_000), "g": np.arange(76_000) % 19_000})
"""
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "InputError: A fit of 76,000 rows and 19,000 columns" in error and "ulimit" in error

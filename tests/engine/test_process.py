"""What a fit does to its process, and what the process's settings do to a fit."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg

PATENTS = jg.datasets.load("patents")
PRELUDE = """
import multiprocessing, jax, numpy as np, pandas as pd, jaxglm as jg
rng = np.random.default_rng(0)
def table(n):
    x, z = rng.normal(size=(2, n))
    y = rng.poisson(np.exp(0.5 + 0.3 * x) * rng.gamma(2, 0.5, n))
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": rng.choice(list("abc"), n)})
"""


def run(script):
    directory = Path(jg.__file__).parent.parent
    subprocess.run([sys.executable, "-c", PRELUDE + script], check=True, cwd=directory, timeout=300)


def test_small_data_compile_nothing():
    run("""
events = []
record = lambda name, *_, **about: events.append((name, about))
jax.monitoring.register_event_duration_secs_listener(record)
for family in ("poisson", "negative_binomial"):
    for formula, n in (("y ~ x", 40), ("y ~ x + z + g", 2048)):
        fit = jg.glm(formula, table(n), family)
        str(fit.summary()), jg.drop1(fit), jg.profile(fit, "x").conf_int(), fit.simulate(3, seed=0)
        jg.influence(fit).to_frame(), fit.predict(table(5), interval="prediction")
compilations = lambda: [event for event in events if "backend_compile" in event[0]]
assert not compilations(), compilations()
jg.core.fisher_information(np.zeros(1, "f"), np.ones((2, 1), "f"), "poisson")
assert compilations()
""")


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_answers_or_names_the_way_out():
    run("""
data = table(50)
def slope(dtype):
    try:
        return jg.glm("y ~ x", data, "poisson", dtype=dtype).coef["x"]
    except jg.InputError as error:
        return str(error)
def forked(dtype):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(slope, (dtype,)).get(100)
expected = slope("float64")
assert forked("float64") == expected
jax.numpy.ones(2).block_until_ready()
assert forked("float64") == expected
assert "spawn" in forked("float32")
""")


def mesh():
    return jax.make_mesh((1,), ("rows",))


SETTINGS = {
    "mesh": lambda: jax.set_mesh(mesh()),
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "generator": lambda: jax.default_prng_impl("rbg"),
}


def some_results():
    fit = jg.glm("patents ~ log_rd", PATENTS, "poisson", mesh=mesh())
    draws = jg.glm("I(patents + 1) ~ log_rd", PATENTS, jg.Tweedie(2.5)).simulate(2, seed=0)
    X, y = np.column_stack([np.ones(len(PATENTS)), PATENTS["log_rd"]]), fit.fitted.to_numpy()
    with jax.enable_x64(True):
        pull = jax.grad(lambda y: jg.core.fit(X, y, "poisson").se[1])(y)
    return np.concatenate([fit.se, fit.residuals("quantile", seed=0), np.ravel(draws), pull])


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_settings_of_jax_change_nothing(setting):
    with SETTINGS[setting]():
        found = some_results()
    assert_allclose(found, some_results())


def test_standard_error_stream_may_be_a_bare_object(monkeypatch):
    fit = jg.glm("patents ~ log_rd", PATENTS, "poisson")
    expected = jg.influence(fit).dfbetas
    monkeypatch.setattr(sys, "stderr", object())
    assert_allclose(jg.influence(fit).dfbetas, expected)


def test_a_dropped_fit_frees_its_data_without_the_collector():
    run("""
import gc, weakref
gc.disable()
fit = jg.glm("y ~ x + g", table(50), "poisson")
str(fit.summary())
assert jg.influence(fit).fit is fit
fit = jg.glm("y ~ x + g", table(50), "poisson")
str(fit.summary())
design = weakref.ref(fit._fitted.model.design.numeric)
del fit
assert design() is None
""")

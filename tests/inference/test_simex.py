"""SIMEX against the attenuation that theory gives, and against refits made one by one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg
from jaxglm.engine.seeds import entropy_of, stream


def sample(n):
    rng = np.random.default_rng(0)
    true, z, errors = rng.normal(size=n), rng.normal(size=n), rng.normal(0, 0.5, (3, n))
    columns = {"x": true + errors[0], "a": true + errors[1], "b": true + errors[2], "z": z}
    columns |= {"y": true + rng.normal(size=n) / 2, "count": rng.poisson(np.exp(1 + true / 2))}
    return pd.DataFrame(columns | {"g": rng.choice(list("pqr"), n), "sd": rng.uniform(0, 0.5, n)})


DATA = sample(150)


def test_a_line_follows_the_law_of_attenuation():
    data = sample(2000)
    fit = jg.glm("y ~ x", data)
    found = jg.simex(fit, {"x": 0.5}, simulations=16)
    law = fit.coef["x"] / (1 + found.path.index * 0.25 / data.x.var())
    assert_allclose(found.path["x"], law, rtol=0.01)
    assert fit.coef["x"] < 0.83 and found.coef["x"] == pytest.approx(0.97, abs=0.03)
    assert fit.se["x"] < found.se["x"] < 1.5 * fit.se["x"]
    assert_allclose(pickle.loads(pickle.dumps(found)).conf_int().mean(axis=1), found.coef)
    assert "naive" in str(found)


@pytest.mark.parametrize(
    ("options", "simulations"),
    [
        ({}, 32),
        ({"family": jg.NegativeBinomial(0.1), "cov": "HC1", "offset": DATA.sd.to_numpy()}, 4),
    ],
    ids=["side by side", "in turn"],
)
def test_it_equals_refits_of_noisy_data(options, simulations):
    data, options = DATA.assign(z=DATA.z.mask(DATA.index == 7)), {"family": "poisson"} | options
    formula, used = "count ~ x * g + I(x**2) + z + offset(sd / 9)", data.index != 7
    fit, before = jg.glm(formula, data, **options), data.copy()
    found = jg.simex(fit, {"x": "sd"}, lambdas=[1, 2], simulations=simulations, seed=3)
    means, variances = [fit.coef], [fit.se**2]
    for size in np.sqrt([1, 2]):
        fits = []
        for k in range(simulations):
            noisy, noise = data.copy(), stream(entropy_of(3), k // 2).normal(size=used.sum())
            noisy.loc[used, "x"] += (-1) ** k * size * data.sd[used] * noise
            fits.append(jg.glm(formula, noisy, **options))
        coef = np.array([each.coef for each in fits])
        means.append(coef.mean(axis=0))
        variances.append(np.mean([each.se**2 for each in fits], axis=0) - coef.var(axis=0))
    # The parabola through λ = 0, 1 and 2, at −1.
    assert_allclose(found.coef, np.dot([3, -3, 1], means), atol=1e-6)
    assert_allclose(found.se**2, np.dot([3, -3, 1], variances), rtol=1e-4)
    assert data.equals(before)


def test_replicates_give_the_error_of_their_mean_or_of_one():
    data = DATA.assign(b=DATA.b.mask(DATA.index < 50))
    data["mean"], sd = data[["a", "b"]].mean(axis=1), np.sqrt(np.mean((data.a - data.b) ** 2) / 2)
    for name, error in {"a": sd, "mean": sd / np.sqrt(1 + data.b.notna())}.items():
        fit = jg.glm(f"y ~ {name}", data)
        found = jg.simex(fit, replicates={name: ["a", "b"]}, simulations=4)
        known = jg.simex(fit, {name: error}, simulations=4)
        assert_allclose(found.coef, known.coef)
        slope = known.curve([-1.5, -0.5]).diff().iloc[1]
        assert_allclose(found.se**2, known.se**2 + slope**2 * 2 / 100)


def test_without_error_nothing_changes():
    fit = jg.glm("y ~ bs(x, df=4) + scale(z)", DATA, dispersion_formula="~ x")
    found = jg.simex(fit, {"x": 0, "z": 0}, lambdas=1, simulations=4, degree=1)
    assert_allclose([found.coef, found.se], [fit.coef, fit.se], rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "Say which"),
        ("y ~ x", {"error_sd": 0.4}, "Say which"),
        ("y ~ x", {"error_sd": {"z": 0.4}}, "They use: x"),
        ("y ~ x", {"error_sd": {"y": 0.4}}, "response"),
        ("y ~ x + offset(x)", {"error_sd": {"x": 0.4}}, "offset"),
        ("y ~ g", {"error_sd": {"g": 0.4}}, "not numeric"),
        ("y ~ x", {"error_sd": {"x": -1}}, "negative"),
        ("y ~ x", {"error_sd": {"x": None}}, "finite"),
        ("y ~ x", {"error_sd": {"x": 9}}, "no signal"),
        ("y ~ log(sd)", {"error_sd": {"sd": 0.1}}, "another scale"),
        ("y ~ x", {"replicates": {"x": ["a", "b"]}}, "neither"),
        ("y ~ x", {"replicates": {"x": ["x", "x"]}}, "two or more"),
        ("y ~ x", {"replicates": {"x": ["x", "c"]}}, "no column 'c'"),
        ("y ~ x", {"replicates": {"x": ["x", "a"]}, "error_sd": {"x": 0.1}}, "not both"),
        ("y ~ x", {"error_sd": {"x": 0.4}, "lambdas": [1]}, "degree 2"),
        ("y ~ x", {"error_sd": {"x": 0.4}, "lambdas": [-1, 1, 2]}, "positive"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.simex(jg.glm(formula, DATA), **options, simulations=4)


def test_frequencies_are_refused():
    with pytest.raises(jg.InputError, match="repeat the rows"):
        jg.simex(jg.glm("y ~ x", DATA, frequencies=np.full(150, 2)), {"x": 0.1})

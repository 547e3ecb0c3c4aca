"""Sandwiches, profiles and penalties of the other models, against likelihoods written in SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxglm as jg

RNG, N = np.random.default_rng(5), 90
x, z, G = RNG.normal(size=N), RNG.normal(size=N), np.arange(N) % 15
X = np.column_stack([np.ones(N), x])
y = 1 + x + RNG.normal(size=N) * np.exp(0.4 * z)
DATA = pd.DataFrame({"x": x, "z": z, "g": G, "y": y}).assign(
    nested=y + 1.5 * RNG.normal(size=15)[G],
    split=y + 7 * (RNG.random(N) < 0.4),
    event=1 * (x > 0.2),
)


def maximum(function, start):
    found = optimize.minimize(lambda t: -function(t), start, method="BFGS", jac="3-point", tol=1e-8)
    return found.x, -found.fun


def jacobian(function, at, h=1e-4):
    steps = h * np.eye(len(at))
    return np.array([function(at + step) - function(at - step) for step in steps]).T / (2 * h)


def firth(beta):
    mu = special.expit(X @ beta)
    penalty = np.linalg.slogdet((X.T * mu * (1 - mu)) @ X)[1] / 2
    eta = (X @ beta) * (2 * DATA.event.to_numpy() - 1)
    return np.append(special.log_expit(eta), penalty)


def intercepts(t):
    left = (DATA.nested.to_numpy() - X @ t[:2]).reshape(-1, 15).T
    return stats.multivariate_normal(cov=np.exp(t[2]) * np.eye(6) + np.exp(t[3])).logpdf(left)


def components(t):
    left = DATA.split.to_numpy()[:, None] - t[[0, 2]] - t[1] * x[:, None]
    cells = stats.norm.logpdf(left, scale=np.exp(t[3:5])) + special.log_expit([t[5], -t[5]])
    return special.logsumexp(cells, axis=1)


def tobit(t):
    mu, sd = X @ t[:2], np.exp(t[2] / 2)
    return np.where(y > 0.5, stats.norm.logpdf(y, mu, sd), stats.norm.logcdf(0.5, mu, sd))


#: The fit, each unit's log-likelihood with the slope second, and a start.
MODELS = {
    "firth": (lambda: jg.glm("event ~ x", DATA, "binomial", firth=True), firth, [0.0, 5]),
    "intercept": (lambda: jg.random_intercept("nested ~ x", DATA, group="g"), intercepts, [1] * 4),
    "mixture": (
        lambda: jg.mixture("split ~ x", DATA, varying="~ 1", starts=3),
        components,
        [1, 1, 8, 0, 0, 0],
    ),
    "tobit": (lambda: jg.censored_glm("censored(y, left=0.5) ~ x", DATA), tobit, [1, 1, 0]),
}


@pytest.mark.parametrize("name", ["firth", "intercept", "mixture"])
def test_a_profile_ends_where_the_likelihood_has_fallen_by_the_cut_off(name):
    make, units, start = MODELS[name]
    fit, (best, top) = make(), maximum(lambda t: units(t).sum(), start)

    def drop(slope):
        held = maximum(lambda t: units(np.insert(t, 1, slope)).sum(), np.delete(best, 1))
        return 2 * (top - held[1])

    assert_allclose([drop(end) for end in jg.profile(fit, "x").conf_int()], 3.841459, rtol=1e-4)
    if name == "firth":
        assert_allclose(jg.drop1(fit).chi2["x"], drop(0), rtol=1e-6)


@pytest.mark.parametrize("name", ["intercept", "mixture", "tobit"])
def test_a_sandwich_is_that_of_numerical_derivatives(name):
    make, units, start = MODELS[name]
    best = maximum(lambda t: units(t).sum(), start)[0]
    hessian = jacobian(lambda t: jacobian(units, t).sum(axis=0), best)
    moves = jacobian(units, best) @ np.linalg.inv(hessian)[1]
    expected = moves @ moves
    if name == "intercept":
        found, expected = make().vcov(cluster="g"), expected * 15 / 14
    else:
        found = make().vcov("HC0")
    assert_allclose(found.loc["x", "x"], expected, rtol=1e-4)


def test_hubers_sandwich_is_that_of_its_estimating_equations():
    fit = jg.robust_lm("y ~ x", DATA)
    left = y - X @ fit.coef.to_numpy()
    bend = 1.345 * np.median(np.abs(left)) / 0.6745
    moves = np.clip(left, -bend, bend)[:, None] * X @ np.linalg.inv((X.T * (abs(left) < bend)) @ X)
    assert_allclose(fit.vcov("HC0"), moves.T @ moves, rtol=1e-3)


def test_ridge_with_censoring_maximises_the_penalised_likelihood():
    fit = jg.censored_glm("censored(y, left=0.5) ~ x", DATA, ridge=8.0)
    best = maximum(lambda t: tobit(t).sum() - 8 * t[1] ** 2 / 2 / np.exp(t[2]), [1, 1, 0])[0]
    assert_allclose([*fit.coef, np.log(fit.dispersion)], best, atol=1e-6)


def test_ridge_with_a_dispersion_formula_solves_its_weighted_equations():
    fit = jg.glm("y ~ x", DATA, dispersion_formula="~ z", ridge=8.0)
    tilt = fit.dispersion_params.estimate["z"] * (z - z.mean())
    weighted = X.T * np.exp(-tilt)
    assert_allclose(fit.coef, np.linalg.solve(weighted @ X + np.diag([0, 8]), weighted @ y))


def test_a_singular_sandwich_is_nan_with_a_warning():
    data = {"y": [1, 2, 4, 2, 3, 7], "g": list("aaabbb")}
    with pytest.warns(jg.FitWarning) as caught:
        fit = jg.glm("y ~ g", data, cluster="g")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "sandwich is singular" in messages and "only 2 clusters" in messages
    assert fit.se.isna().all() and fit.pvalues.isna().all()


def test_a_prediction_interval_warns_of_an_assumed_weight():
    fit = jg.glm("y ~ x", DATA.assign(w=1e-4), weights="w")
    with pytest.warns(jg.FitWarning, match="weight"):
        assumed = fit.predict({"x": [0.0]}, interval="prediction")
    given = fit.predict({"x": [0.0], "w": [1e-4]}, interval="prediction")
    plain = jg.glm("y ~ x", DATA).predict({"x": [0.0]}, interval="prediction")
    assert_allclose(given, plain)
    assert assumed.upper[0] < plain.upper[0]

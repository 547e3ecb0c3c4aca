"""The routes for tall data give the answers of the plain one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxglm as jg
from jaxglm.engine.estimators import glm
from tests import brute_force

N = 70_000


@pytest.fixture(scope="module")
def X():
    rng = np.random.default_rng(0)
    return np.column_stack([np.ones(N), rng.standard_normal(N), rng.uniform(size=N)])


def assert_matches_brute_force(fit, X, y, family):
    truth = brute_force.newton(X, y, np.ones(len(y)), family, fit.coef.to_numpy())
    se = np.sqrt(truth.phi * np.diag(np.linalg.inv(truth.information)))
    np.testing.assert_allclose((fit.coef - truth.coef) / se, 0, atol=1e-6)
    np.testing.assert_allclose(fit.se, se, rtol=1e-7)
    assert fit.deviance == pytest.approx(truth.deviance, rel=1e-9)


@pytest.mark.parametrize("family", [jg.Poisson(), jg.Gamma("log")], ids=str)
def test_pilot_route(X, family, monkeypatch):
    rng, mu = np.random.default_rng(1), np.exp(X @ [0.5, 0.3, -0.4])
    y = rng.poisson(mu) * 1.0 if family.discrete else mu * rng.gamma(2, size=N)
    monkeypatch.setattr(glm, "solve_once", None)
    assert_matches_brute_force(jg.glm_from_arrays(X, y, family), X, y, family)


def test_alpha_and_refits_on_the_same_route(X, monkeypatch):
    rng = np.random.default_rng(4)
    y = rng.poisson(np.exp(X @ [0.5, 0.3, -0.4]) * rng.gamma(2, size=N) / 2) * 1.0
    monkeypatch.setattr(glm, "solve_once", None)
    fit = jg.glm_from_arrays(X, y, jg.NegativeBinomial())
    assert_matches_brute_force(fit, X, y, fit.family)
    size, step = 1 / fit.family.alpha, 1e-4
    logliks = [
        stats.nbinom.logpmf(y, k, k / (k + fit.fitted)).sum()
        for k in size + step * np.array([-1, 1])
    ]
    assert abs(np.diff(logliks)[0] / (2 * step)) < 1e-3
    without = jg.diagnostics.set_influence(fit, [np.arange(900)]).coef.iloc[0]
    rest = jg.glm_from_arrays(X, y, jg.NegativeBinomial(), weights=np.arange(N) >= 900)
    np.testing.assert_allclose((without - rest.coef) / fit.se, 0, atol=1e-6)


def test_factors_on_the_same_route(X, monkeypatch):
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"g": np.append([40, 40], rng.integers(40, size=N - 2)), "x": X[:, 1]})
    y = np.append([1.0, 4.0], rng.poisson(np.exp(data.g / 20 + data.x / 3))[2:])
    monkeypatch.setattr(glm, "solve_once", None)
    fit = jg.glm("y ~ C(g) + x", data.assign(y=y), "poisson")
    design = fit._fitted.frame.predictor.design
    assert design.codes is not None
    assert_matches_brute_force(fit, design.to_numpy(), y, jg.Poisson())


def test_what_the_pilot_cannot_see(X):
    y = np.random.default_rng(2).poisson(2, N) * 1.0
    rare = np.column_stack([X[:, :2], np.arange(N) < 2])
    y[:2] = 1, 4
    assert_matches_brute_force(jg.glm_from_arrays(rare, y, "poisson"), rare, y, jg.Poisson())
    common = np.column_stack([X[:, :2], np.arange(N) < 500])
    with pytest.warns(jg.SeparationWarning, match="undetermined: x2"):
        jg.glm_from_arrays(common, y * (1 - common[:, 2]), "poisson")


def test_factors_as_codes_match_the_dense_design():
    rng, n = np.random.default_rng(3), 40_000
    data = pd.DataFrame({"g": rng.integers(60, size=n), "h": rng.integers(3, size=n)})
    data = data.assign(x=rng.standard_normal(n), level=data["h"] * 2.0, y=rng.poisson(3, n))
    with pytest.warns(jg.AliasingWarning, match="no estimate: level"):
        fit = jg.glm("y ~ C(g) + C(h) + level + x + C(h):x", data, "poisson")
    design = fit._fitted.frame.predictor.design
    assert design.codes is not None
    X, y = design.to_numpy()[:, fit.coef.notna()], data["y"].to_numpy(float)
    truth = brute_force.newton(X, y, np.ones(n), jg.Poisson(), fit.coef.dropna().to_numpy())
    np.testing.assert_allclose(fit.coef.dropna(), truth.coef, atol=1e-10)
    np.testing.assert_allclose(fit.se.dropna() ** 2, np.diag(np.linalg.inv(truth.information)))
    without = brute_force.refit(X, y, np.ones(n), jg.Poisson(), truth.coef, 5)
    found = jg.influence(fit, rows=[5]).coef.iloc[0].dropna()
    np.testing.assert_allclose((found - without.coef) / fit.se.dropna(), 0, atol=1e-6)

"""The routes for tall data give the answers of the plain one."""

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg
from jaxglm.models.glm_problem import Problem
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
    monkeypatch.setattr(Problem, "_solve_once", None)
    assert_matches_brute_force(jg.glm_from_arrays(X, y, family), X, y, family)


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
    design = fit._frame.predictor.design
    assert design.codes is not None
    X, y = design.to_numpy()[:, fit.coef.notna()], data["y"].to_numpy(float)
    truth = brute_force.newton(X, y, np.ones(n), jg.Poisson(), fit.coef.dropna().to_numpy())
    np.testing.assert_allclose(fit.coef.dropna(), truth.coef, atol=1e-10)
    np.testing.assert_allclose(fit.se.dropna() ** 2, np.diag(np.linalg.inv(truth.information)))
    without = brute_force.refit(X, y, np.ones(n), jg.Poisson(), truth.coef, 5)
    found = jg.influence(fit, rows=[5]).coef.iloc[0].dropna()
    np.testing.assert_allclose((found - without.coef) / fit.se.dropna(), 0, atol=1e-6)

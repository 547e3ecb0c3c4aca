"""Exact deletion against brute-force refits, on kind data and on nasty data."""

import warnings

import numpy as np
import pytest
from scipy import special

import jaxglm as jg
from tests import brute_force


def sample(family, n, seed, shape="normal"):
    """A design with three columns, a response and weights."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
    if shape == "heavy tails":
        X[:, 1:] = rng.standard_t(1.5, (n, 2))
    elif shape == "rare level":
        X[:, 2] = np.arange(n) < 4
    elif shape == "leverage near 1":
        X[0, 2] = 3e4
    eta = 0.5 + 0.8 * np.tanh(X[:, 1]) + 0.3 * np.tanh(X[:, 2])
    w = rng.integers(1, 4, n).astype(float)
    if family.name == "Binomial":
        if shape == "near separation":
            y = (X[:, 1] > 0).astype(float)
            closest = np.argsort(np.abs(X[:, 1]))[2:10]
            y[closest] = 1 - y[closest]
            return X, y, np.ones(n)
        return X, rng.binomial(3 * w.astype(int), special.expit(eta - 0.5)) / (3 * w), 3 * w
    mu = np.exp(eta + 1)
    y = {
        "Gaussian": lambda: mu + rng.standard_normal(n) / np.sqrt(w),
        "Gamma": lambda: mu * rng.gamma(8 * w) / (8 * w),
        "Poisson": lambda: rng.poisson(mu),
        "NegativeBinomial": lambda: rng.poisson(mu * rng.gamma(3, size=n) / 3),
    }[family.name]()
    return X, y.astype(float), w


def rows_to_check(influence, count):
    """The rows with the largest bounds, the most influence, and some others."""
    order = [np.argsort(-m.to_numpy())[:count] for m in (influence.error, influence.cooks_distance)]
    return np.unique(np.concatenate([*order, np.arange(min(count, len(influence.error)))]))


def assert_bounds_hold(X, y, w, family, tol=1e-6, count=8):
    fit = jg.glm_from_arrays(X, y, family, weights=w)
    influence = jg.influence(fit, tol=tol)
    assert (influence.reason == "").all()
    assert influence.error.max() <= tol
    for row in rows_to_check(influence, count):
        truth = brute_force.refit(X, y, w, family, influence.coef.iloc[row].to_numpy(), row)
        miss = np.max(np.abs(influence.coef.iloc[row] - truth.coef) / fit.se)
        if family.name == "NegativeBinomial":
            alpha = influence.family_params["alpha"].iloc[row]
            miss = max(miss, abs(alpha - truth.alpha) / fit.family_params["se"].iloc[0])
        # The brute-force refit has rounding errors of its own.
        assert miss <= influence.error.iloc[row] + 2e-10, row
    return influence._measures.deletions.gear


@pytest.mark.parametrize("shape", ["normal", "heavy tails", "rare level", "leverage near 1"])
@pytest.mark.parametrize(
    ("family", "n"),
    [
        (jg.Gaussian(), 60),
        (jg.Poisson(), 60),
        (jg.Poisson(), 3000),
        (jg.Binomial("probit"), 3000),
        (jg.Gamma("log"), 60),
        (jg.NegativeBinomial(), 60),
        (jg.NegativeBinomial(), 3000),
        *((family, 700) for family in (jg.Poisson(), jg.Binomial("probit"), jg.NegativeBinomial())),
    ],
    ids=str,
)
def test_error_bounds_hold(family, n, shape):
    X, y, w = sample(family, n, 1, shape)
    assert_bounds_hold(X, y, w, family)


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
@pytest.mark.parametrize("family", [jg.Poisson(), jg.NegativeBinomial()], ids=str)
@pytest.mark.parametrize("n", [700, 3000])
def test_error_bounds_hold_at_other_tolerances(family, tol, n):
    assert_bounds_hold(*sample(family, n, 2, "rare level"), family, tol)


def test_all_three_gears_take_their_share():
    family = jg.Poisson()
    gears = assert_bounds_hold(*sample(family, 3000, 1, "heavy tails"), family)
    assert set(gears) == {1, 2, 3}
    assert np.mean(gears == 1) > 0.9


@pytest.mark.parametrize(("family", "n"), [(jg.Binomial(), 60), (jg.Binomial("probit"), 3000)])
def test_near_separation(family, n):
    assert_bounds_hold(*sample(family, n, 3, "near separation"), family, count=12)


@pytest.mark.parametrize("family", [jg.Gaussian(), jg.Poisson(), jg.Gamma("log")], ids=str)
def test_barely_more_rows_than_columns(family):
    assert_bounds_hold(*sample(family, 5, 4), family)


def test_identity_link_for_counts():
    family = jg.Poisson("identity")
    X, y, w = sample(family, 60, 5)
    assert_bounds_hold(X, y + 3, w, family)


@pytest.mark.parametrize(
    ("family", "n"),
    [
        (jg.Gaussian(), 60),
        (jg.Gamma("log"), 60),
        (jg.Gamma("log"), 3000),
        (jg.Poisson(), 3000),
        (jg.Binomial(), 60),
        (jg.NegativeBinomial(), 60),
        (jg.NegativeBinomial(), 3000),
    ],
    ids=str,
)
def test_every_measure_follows_its_definition(family, n):
    X, y, w = sample(family, n, 6, "rare level")
    fit = jg.glm_from_arrays(X, y, family, weights=w)
    influence = jg.influence(fit)
    for row in (0, 1, 7, 8, int(np.argmax(influence.error))):
        for name, value in brute_force.measures(X, y, w, family, fit.coef.to_numpy(), row).items():
            found = getattr(influence, name).iloc[row]
            # The deviance moves by about √n for each standard error of α.
            slack = np.sqrt(n) if name == "deviance_drop" and len(fit.family_params) else 1
            np.testing.assert_allclose(
                found, value, rtol=1e-6, atol=1e-6 * slack, err_msg=f"{name} {row}"
            )


def test_an_outlier_that_holds_nearly_all_of_the_deviance():
    X, y, w = sample(jg.Gaussian(), 60, 7)
    y[3] = 1e9
    fit = jg.glm_from_arrays(X, y, "gaussian", weights=w)
    truth = brute_force.refit(X, y, w, jg.Gaussian(), np.zeros(3), 3)
    expected = np.sqrt((fit.deviance - truth.deviance) / truth.phi)
    assert jg.influence(fit).student_resid[3] == pytest.approx(expected, rel=1e-6)


def test_alpha_leaves_and_reaches_its_boundary():
    X, w = sample(jg.Poisson(), 12, 8)[0] * [1, 0.1, 0.1], np.ones(12)
    seen = set()
    for largest in (13, 14, 15, 16, 17, 18, 22):
        y = np.array([7, 9, 8, 5, 10, 12, 8, 4, 11, 8, 7, largest], float)
        with warnings.catch_warnings(action="ignore", category=jg.BoundaryWarning):
            fit = jg.glm_from_arrays(X, y, jg.NegativeBinomial())
        alphas = jg.influence(fit).family_params["alpha"]
        start, family = fit.coef.to_numpy(), jg.NegativeBinomial()
        truth = [brute_force.refit(X, y, w, family, start, row).alpha for row in range(12)]
        np.testing.assert_allclose(alphas, truth, atol=1e-7)
        seen |= {(fit.family.alpha > 0, alpha > 0) for alpha in alphas}
    assert len(seen) == 4


def test_covratio_of_a_wide_design_in_many_chunks():
    # Large enough that batched LAPACK calls on several threads would deadlock.
    rng, w = np.random.default_rng(9), np.ones(500)
    X, y = rng.standard_normal((500, 24)) / 5, rng.poisson(1, 500).astype(float)
    fit = jg.glm_from_arrays(X, y, "poisson")
    truth = brute_force.measures(X, y, w, jg.Poisson(), fit.coef.to_numpy(), 499)
    assert jg.influence(fit).covratio[499] == pytest.approx(truth["covratio"])

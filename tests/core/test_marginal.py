"""The marginal likelihood of a random intercept: its derivatives, and its highest maximum."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxglm as jg
from jaxglm._pytree import replace
from jaxglm.engine.censored import BoundedRows, CensoredObjective
from jaxglm.engine.design import Design
from jaxglm.engine.random_intercept import MarginalObjective, hermite_rule

GROUPS = np.repeat(np.arange(6), [1, 2, 3, 4, 5, 3])
THETA = np.array([0.3, -0.2, 0.4, 0.1, 0.6, 1.3])


def marginal(family, nodes, copies=(1, 2, 0, 1, 3, 1)):
    """Two numeric columns around a coded term, and one more parameter."""
    rng, n = np.random.default_rng(0), len(GROUPS)
    y, codes = 1.0 + rng.poisson(3, n), rng.choice([1, 2, 4], (n, 1))
    design = Design(rng.normal(size=(n, 2)), codes, rng.normal(size=(n, 1)), (0, 3), 4)
    rows = BoundedRows(y, y, rng.uniform(1, 2, n), rng.choice([1.0, 2.0], n), rng.normal(size=n))
    conditional = CensoredObjective((design, None), rows, family, np.zeros(()), None, "none")
    return MarginalObjective(conditional, GROUPS, np.array(copies, float), hermite_rule(nodes))


def differences(function):
    steps = 1e-5 * np.eye(len(THETA))
    return np.array([function(THETA + h) - function(THETA - h) for h in steps]).T / 2e-5


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("nodes", [1, 2, 15])
@pytest.mark.parametrize("family", [jg.Gaussian(), jg.Gamma(link="log"), jg.NegativeBinomial()])
def test_derivatives_follow_the_moving_nodes(family, nodes):
    objective = marginal(family, nodes)
    value, gradient, hessian, _ = objective.evaluate(THETA)
    scores = objective.unit_scores(THETA)
    assert value == pytest.approx(-objective.copies @ objective.posterior(THETA).loglik)
    assert_allclose(scores, differences(lambda t: objective.posterior(t).loglik), atol=1e-7)
    assert_allclose(gradient, -objective.copies @ scores)
    assert_allclose(hessian, differences(lambda t: objective.evaluate(t).gradient), atol=1e-5)


@pytest.mark.usefixtures("x64")
def test_a_trace_agrees_with_numpy_when_the_nodes_take_turns(monkeypatch):
    objective = marginal(jg.Gaussian(link="log"), 3)
    expected = objective.evaluate(THETA)
    monkeypatch.setattr("jaxglm.engine.random_intercept._ROOM", 0)
    found = jax.jit(MarginalObjective.evaluate)(objective, THETA)
    for pair in zip(found, expected, strict=True):
        assert_allclose(*pair, rtol=1e-10, atol=1e-10)


@pytest.mark.usefixtures("x64")
def test_a_copy_of_a_group_has_its_own_intercept():
    short = marginal(jg.Gamma(link="log"), 5, copies=[0, 2, 0, 1, 0, 0])
    rows, model = np.array([1, 2, 1, 2, 6, 7, 8, 9]), short.conditional
    designs, observed = jax.tree.map(lambda a: a[rows], (model.designs, model.rows))
    groups = np.repeat([0, 1, 2], [2, 2, 4])
    long = MarginalObjective(
        replace(model, designs=designs, rows=observed), groups, np.ones(3), short.rule
    )
    for pair in zip(short.evaluate(THETA), long.evaluate(THETA), strict=True):
        assert_allclose(*pair, atol=1e-10)


def test_modes_are_found_for_counts_of_very_different_sizes():
    y = np.array([0, 1, 30, 28, 1e4, 1.01e4, 1e9, 1e9 + 2e4])
    fit = jg.random_intercept("y ~ 1", {"y": y, "g": np.arange(8) // 2}, "poisson", group="g")
    b, totals = fit.random_effects["mode"].to_numpy(), y.reshape(4, 2).sum(axis=1)
    assert fit.converged
    assert_allclose(2 * np.exp(fit.coef.iloc[0] + b) + b / fit.intercept_sd**2, totals, rtol=1e-9)


def test_the_higher_of_two_maxima_is_found():
    data = {"g": np.arange(8) // 2, "x": [0, 1, 4, 5, 8, 9, 12, 13]}
    fit = jg.random_intercept("y ~ x", data | {"y": [1, 0, 5.02, 4, 9, 8.02, 13, 12]}, group="g")
    assert fit.coef["x"] == pytest.approx(-0.9999, abs=1e-4)
    assert fit.loglik == pytest.approx(-3.081076, abs=1e-6)


def opposed_slopes(seed):
    """A predictor whose slope is −1 within groups and 1 between them."""
    rng = np.random.default_rng(seed)
    count = rng.integers(4, 9)
    g = np.repeat(np.arange(count), rng.integers(2, 5, count))
    between, within = rng.normal(size=count)[g], rng.normal(0, 0.12, len(g))
    return rng, pd.DataFrame({"g": g, "x": between + within, "eta": between - within})


def count_peaks(profile):
    padded = np.pad(profile, 1, constant_values=-np.inf)
    return np.sum((profile > padded[:-2] + 1e-9) & (profile > padded[2:] + 1e-9))


@pytest.mark.filterwarnings("ignore::jaxglm.BoundaryWarning")
def test_linear_fits_reach_the_top_of_a_fine_grid():
    slopes = []
    for seed in range(25):
        rng, data = opposed_slopes(seed)
        n, same = len(data), data[["g"]].to_numpy() == data["g"].to_numpy()
        data["y"] = data["eta"] + rng.normal(0, 10 ** rng.uniform(-2, -0.7), n)
        columns, profile = data.assign(one=1)[["one", "x", "y"]].to_numpy(), []
        for ratio in np.append(0, np.logspace(-3, 7, 200)):
            root = np.linalg.cholesky(np.eye(n) + ratio * same)
            rest = np.linalg.qr(np.linalg.solve(root, columns), mode="r")[2, 2] ** 2
            profile.append(
                -n / 2 * (np.log(2 * np.pi * rest / n) + 1) - np.log(root.diagonal()).sum()
            )
        fit = jg.random_intercept("y ~ x", data, group="g")
        assert -1e-8 < fit.loglik - max(profile) < 0.01
        slopes += [fit.coef["x"]] * int(count_peaks(np.array(profile)) > 1)
    assert np.sum(np.array(slopes) < 0) >= 3 and np.sum(np.array(slopes) > 0) >= 3


def gamma_profile(data, ratios):
    """The likelihood at each ratio of σ to √φ, from a grid around each group's own mean."""
    g, x, y = (data[name].to_numpy() for name in "gxy")
    members, sizes = g == np.unique(g)[:, None], np.bincount(g)
    t = np.linspace(-9, 9, 61)[:, None]

    def loss(theta, ratio):
        relative, phi = y * np.exp(-theta[0] - theta[1] * x), np.exp(theta[2])
        share = sizes * ratio**2 / (1 + sizes * ratio**2)
        scale = np.sqrt(share * phi / sizes)
        b = share * np.log(members @ relative / sizes) + scale * t
        z = relative * np.exp(-b[:, g]) / phi
        rows = np.log(z) / phi - z - special.gammaln(1 / phi) - np.log(y)
        prior = -(b**2 / (ratio**2 * phi) + np.log(2 * np.pi * ratio**2 * phi)) / 2
        return -special.logsumexp(rows @ members.T + prior + np.log(0.3 * scale), axis=0).sum()

    start, profile = [0, 1, -2], []
    for ratio in ratios:
        found = optimize.minimize(loss, start, ratio, tol=1e-3)
        start = found.x
        profile.append(-found.fun)
    return np.array(profile)


@pytest.mark.filterwarnings("ignore::jaxglm.BoundaryWarning")
@pytest.mark.parametrize("seed", [2, 6, 0])
def test_gamma_fits_reach_the_top_of_a_grid(seed):
    rng, data = opposed_slopes(seed)
    phi = 10 ** (2 * rng.uniform(-1.6, -0.7))
    data["y"] = rng.gamma(1 / phi, np.exp(data["eta"]) * phi)
    profile = gamma_profile(data, np.logspace(-1.5, 2.5, 25))
    fit = jg.random_intercept("y ~ x", data, jg.Gamma(link="log"), group="g")
    assert count_peaks(profile) == 2
    assert -1e-4 < fit.loglik - profile.max() < 0.3

"""A censored mixture: the reference figures, Louis' formula, and Monte Carlo EM."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxglm as jg

DATA = jg.datasets.load("censored_gamma")
X = np.column_stack([np.ones(100), DATA["x"]])
CENSORED = (DATA["y"] <= 1).to_numpy()


def refit(**options):
    return jg.mixture("censored(y, left=limit) ~ x", DATA, jg.Gamma(link="log"), **options)


@pytest.fixture(scope="module")
def fit():
    return refit()


@pytest.mark.parametrize("method", ["auto", "em"])
def test_reference_figures(method):
    fit = refit(method=method)
    assert fit.status == jg.Status.CONVERGED
    assert fit.deviance == pytest.approx(434.390, abs=1e-3)
    assert_allclose(fit.coef.T, [[-0.3567, 1.5719], [0.4452, 2.9271]], atol=1e-4)
    assert_allclose(fit.se.T, [[0.297, 0.386], [0.243, 0.344]], atol=1e-3)
    assert_allclose(fit.dispersion, [0.3056, 0.2197], atol=1e-4)
    assert fit.proportions[0] == pytest.approx(0.6773, abs=1e-4)
    assert np.diff(fit.trace).min() > -1e-9


def test_steinkellners_estimates_lie_below_the_maximum():
    printed = {"coef": [[-0.3051, 0.4869], [1.5511, 2.9123]], "dispersion": [0.3701, 0.1976]}
    fit = refit(starts=printed | {"proportions": [0.7029, 0.2971]})
    assert -2 * fit.trace[0] == pytest.approx(434.845, abs=1e-3)


def test_information_agrees_with_louis_formula(fit):
    """E(complete information) − Var(complete score), by hand, with quadrature below the limit."""
    nodes, masses = np.polynomial.legendre.leggauss(200)
    y = np.where(CENSORED[:, None], (nodes + 1) / 2, DATA[["y"]])
    information, mean_score = np.zeros((7, 7)), np.zeros((100, 7))
    mu, phi, share = np.exp(X @ fit.coef.to_numpy()), fit.dispersion, fit.proportions
    chances = np.array(
        [
            share[k] * masses * stats.gamma.pdf(y, 1 / phi[k], scale=mu[:, [k]] * phi[k])
            for k in (0, 1)
        ]
    )
    chances /= chances.sum(axis=(0, 2), keepdims=True)
    assert_allclose(chances.sum(axis=2).T, fit.posterior, atol=1e-9)
    for k, sign in ((0, 1), (1, -1)):
        nu, ratio, coef, own = 1 / phi[k], y / mu[:, [k]], [k, 2 + k], 4 + k
        in_shape = np.log(nu * ratio) + 1 - ratio - special.digamma(nu)
        score, minus_hessian = np.zeros((100, 200, 7)), np.zeros((100, 200, 7, 7))
        score[..., coef] = (nu * (ratio - 1))[..., None] * X[:, None]
        score[..., own], score[..., 6] = -(nu**2) * in_shape, sign / share[k]
        for a, row in enumerate(coef):
            minus_hessian[..., row, coef] = (nu * ratio * X[:, [a]])[..., None] * X[:, None]
            minus_hessian[..., row, own] = minus_hessian[..., own, row] = nu * score[..., row]
        minus_hessian[..., own, own] = nu**4 * special.polygamma(1, nu) - nu**3 * (1 + 2 * in_shape)
        minus_hessian[..., 6, 6] = share[k] ** -2
        information += np.einsum(
            "ij,ijab->ab", chances[k], minus_hessian - score[..., None] * score[..., None, :]
        )
        mean_score += np.einsum("ij,ija->ia", chances[k], score)
    louis = np.linalg.inv(information + mean_score.T @ mean_score)
    assert_allclose(fit.vcov("observed"), louis, rtol=1e-6)
    assert_allclose(fit.family_params["se"], np.sqrt(np.diag(louis))[[4, 5, 6, 6]], rtol=1e-6)


def test_laboratory_text_gives_the_same_fit(fit):
    text = DATA.assign(y=np.where(CENSORED, "<1", DATA["y"].astype(str)))
    other = jg.mixture("censored(y) ~ x", text, jg.Gamma(link="log"), starts=2)
    assert_allclose(other.coef, fit.coef, atol=1e-8)
    with pytest.raises(jg.InputError, match="Pass left="):
        other.simulate()
    pd.testing.assert_frame_equal(other.simulate(seed=1, left=1), fit.simulate(seed=1), atol=1e-6)


def test_a_wholly_censored_level_escapes():
    data = DATA.assign(x=np.where(CENSORED & (DATA.index < 40), "b", "a"))
    with pytest.warns(jg.SeparationWarning, match=r"escape: x"):
        assert not jg.mixture(
            "censored(y, left=1) ~ x", data, jg.Gamma(link="log"), starts=3
        ).converged


def test_simulation_and_residuals_respect_the_limit(fit):
    phi = fit.dispersion.to_numpy()
    below = (
        stats.gamma.cdf(1, 1 / phi, scale=fit.predict(kind="components") * phi) @ fit.proportions
    )
    draws = fit.simulate(200, seed=0).to_numpy()
    assert draws.min() == 1 and np.mean(draws == 1) == pytest.approx(below.mean(), abs=0.01)
    assert fit.simulate(seed=0, left=-np.inf).min().item() < 1
    uniform = stats.norm.cdf(fit.residuals())
    assert stats.kstest((uniform / below)[CENSORED], "uniform").pvalue > 0.05
    assert (uniform[~CENSORED] > below[~CENSORED]).all()


def test_plots_mark_censored_rows_and_show_the_trace(fit):
    ax = jg.plots.components(fit)
    assert "left-censored" in ax.get_legend_handles_labels()[1]
    x, y = ax.lines[1].get_data()
    assert_allclose(y, np.exp(fit.coef[1]["Intercept"] + fit.coef[1]["x"] * x))
    assert sum(len(points.get_offsets()) for points in ax.collections) == 100
    assert_allclose(jg.plots.likelihood_trace(fit).lines[0].get_ydata() + fit.loglik, fit.trace)
    plt.close("all")


def test_mcem_comes_close_and_one_seed_gives_one_result(fit):
    first, again, other = (refit(method="mcem", starts=1, seed=seed) for seed in (1, 1, 2))
    assert first.converged and 0 < first.deviance - fit.deviance < 0.02
    assert first.trace.equals(again.trace) and first.coef.equals(again.coef)
    assert not first.coef.equals(other.coef)
    assert first.draws.is_monotonic_increasing and first.draws.iloc[-1] > 5 * first.draws[0]
    assert "MC error" in str(first.summary())
    # Deletions are measured from the exact maximum, so that no noise passes for influence.
    found, exact = (jg.influence(f, rows=[0, 1]).cooks_distance for f in (first, fit))
    assert_allclose(found, exact, rtol=1e-5)


def test_mcem_sample_sizes_change_without_compiling(caplog):
    capped = refit(method="mcem", starts=1, max_draws=30)
    assert capped.converged and capped.draws.max() == 30
    with jax.log_compiles():
        constant = refit(method="mcem", starts=1, draws=12)
        scheduled = refit(method="mcem", starts=2, draws=[4] * 90 + [40])
    assert "ompiling" not in caplog.text
    assert (constant.draws == 12).all()
    assert scheduled.draws[:90].eq(4).all() and scheduled.draws[90:].eq(40).sum() >= 20


def test_mcem_error_matches_the_spread_between_seeds(fit):
    runs = [refit(method="mcem", starts=fit, draws=20, seed=seed) for seed in range(30)]
    errors = pd.DataFrame([run._fitted.estimates - fit._fitted.estimates for run in runs])
    reported = pd.DataFrame([run.mc_error for run in runs]).mean()[errors.columns]
    assert_allclose((errors**2).mean() ** 0.5 / reported, 1, atol=0.4)

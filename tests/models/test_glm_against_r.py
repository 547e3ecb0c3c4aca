"""Each family with each of its usual links, with weights and offsets, against frozen R answers."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxglm as jg

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/glm.json").read_text())
CASES, NEW = REFERENCE["cases"], pd.DataFrame(REFERENCE["new"])
DATA = pd.DataFrame(REFERENCE["data"]).eval("share = successes / trials")
SHOWN = 6
#: One link for each distribution, where the distribution's dear tails are compiled.
DISTRIBUTIONS = [
    *("Gaussian identity", "Gamma log", "InverseGaussian log", "Binomial logit"),
    *("weighted cbind logit", "Poisson log", "NegativeBinomial log"),
]
every_case = pytest.mark.parametrize("name", CASES)


def close(actual, expected, rtol=2e-6):
    assert_allclose(actual, expected, rtol=rtol, atol=rtol * np.abs(expected).max() / 10)


@functools.cache
def fitted(name, cov=None):
    case = CASES[name]
    options = {"alpha": case["alpha"]} if "alpha" in case else {}
    family = getattr(jg, case["family"])(link=case["link_name"], **options)
    return jg.glm(case["formula"], DATA, family, weights=case.get("weights"), cov=cov)


@every_case
def test_estimates_and_measures_of_fit(name):
    fit, case = fitted(name), CASES[name]
    assert fit.status == jg.Status.CONVERGED
    for key in ("coef", "se", "pvalues", "deviance", "null_deviance", "df_resid", "dispersion"):
        close(getattr(fit, key), case[key])
    close(fit.conf_int(0.9), case["conf_int"])
    close(fit.fitted[:SHOWN], case["fitted"])


@every_case
def test_likelihood(name):
    fit, case = fitted(name), CASES[name]
    if "loglik" not in case:
        assert np.isnan([fit.loglik, fit.aic, fit.bic]).all()
        return
    # Where R's AIC is not comparable, the dispersion is the fifth parameter.
    aic = case.get("aic", -2 * case["loglik"] + 2 * 5)
    parameters = aic / 2 + case["loglik"]
    close([fit.loglik, fit.aic], [case["loglik"], aic], rtol=1e-8)
    close(fit.bic, aic + (np.log(len(DATA)) - 2) * parameters)


@every_case
def test_residuals_and_leverage(name):
    fit, case = fitted(name), CASES[name]
    for kind, expected in case["residuals"].items():
        close(fit.residuals(kind)[:SHOWN], expected)
    standardized = fit.residuals(standardized=True)
    close(standardized[:SHOWN], case["standardized"])
    leverage = 1 - (fit.residuals() / standardized) ** 2 / fit.dispersion
    close(leverage[:SHOWN], case["leverage"])


@every_case
def test_covariances(name):
    fit, options = fitted(name), {"cluster": {"cluster": "cluster"}, "newey-west": {"lags": 3}}
    for kind, expected in CASES[name]["vcov"].items():
        matrix = fit.vcov(kind, **options.get(kind, {})).to_numpy()
        close(matrix[np.triu_indices(4)], expected, rtol=1e-5 if kind == "observed" else 2e-6)


@every_case
def test_predictions_and_confidence_intervals(name):
    fit, case = fitted(name), CASES[name]
    close(fit.predict(NEW, scale="link", interval="confidence")[["estimate", "se"]], case["link"])
    close(fit.predict(NEW, interval="confidence", level=0.9), case["mean"])


def test_the_chosen_covariance_is_behind_standard_errors_and_predictions():
    fit, matrix = fitted("Gamma log", "HC3"), np.zeros((4, 4))
    matrix[np.triu_indices(4)] = CASES["Gamma log"]["vcov"]["HC3"]
    matrix += np.triu(matrix, 1).T
    x = np.column_stack([[1, 1], NEW.x, NEW.g == "b", NEW.g == "c"])
    close(fit.se, np.sqrt(np.diag(matrix)))
    close(
        fit.predict(NEW, scale="link", interval="confidence").se, np.diag(x @ matrix @ x.T) ** 0.5
    )


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_quantile_residuals(name):
    below, at = np.transpose(CASES[name]["cdf"])
    u = np.array(
        [special.ndtr(fitted(name).residuals("quantile", seed=s)[:SHOWN]) for s in range(60)]
    )
    # They fill the jump of the distribution function, if there is one, and never leave it.
    assert ((below - 1e-6 <= u) & (u <= at + 1e-6)).all()
    assert (np.ptp(u, axis=0) >= 0.8 * (at - below)).all()


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_prediction_intervals(name):
    weights = "trials" if CASES[name]["family"] == "Binomial" else "w"
    table = fitted(name).predict(NEW, interval="prediction", level=0.9, weights=weights)
    close(table[["lower", "upper"]], CASES[name]["predictive"], rtol=1e-4)


@pytest.mark.parametrize("link", ["log", "sqrt", "identity"])
def test_alpha_and_its_observed_information(link):
    fit, case = fitted(f"NegativeBinomial {link}"), CASES[f"NegativeBinomial {link}"]
    close(fit.family.alpha, case["estimated_alpha"])
    close(fit.vcov("observed"), case["joint_vcov"], rtol=1e-4)
    close(fit.family_params.se, case["joint_vcov"][4][4] ** 0.5, rtol=1e-5)


@pytest.mark.parametrize(("mean", "alpha"), [(0.7, 3.0), (5, 0.3), (400, 0.01), (60, 2.0)])
def test_expected_information_of_alpha_is_the_variance_of_its_score(mean, alpha):
    rng = np.random.default_rng(0)
    data = DATA.assign(count=rng.poisson(mean * rng.gamma(1 / alpha, alpha, len(DATA))))
    fit = jg.glm("count ~ x + g", data, jg.NegativeBinomial(), weights="w")
    size, mu, y = 1 / fit.family.alpha, fit.fitted.to_numpy(), np.arange(20_000)[:, None]
    in_size = special.digamma(y + size) - special.digamma(size) - np.log1p(mu / size)
    score = -(size**2) * (in_size + (mu - y) / (mu + size))
    information = (stats.nbinom.pmf(y, size, size / (size + mu)) * score**2).sum(axis=0) @ data.w
    close(fit.vcov("expected")["alpha"], [0, 0, 0, 0, 1 / information], rtol=1e-8)


def row_distributions(fit, mu, dispersion, w):
    """SciPy's distribution of each row; of the number of successes for proportions."""
    match fit.family.name:
        case "Gaussian":
            return stats.norm(mu, np.sqrt(dispersion / w))
        case "Gamma":
            return stats.gamma(w / dispersion, scale=mu * dispersion / w)
        case "InverseGaussian":
            return stats.invgauss(mu * dispersion / w, scale=w / dispersion)
        case "Binomial":
            return stats.binom(w, mu)
        case "Poisson":
            return stats.poisson(mu)
    return stats.nbinom(1 / fit.family.alpha, 1 / (1 + fit.family.alpha * mu))


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_simulated_responses_have_the_fitted_distribution(name):
    fit = fitted(name)
    draws, w = fit.simulate(400, seed=1).to_numpy().T, DATA.w.to_numpy()
    if fit.family.name == "Binomial":
        w = DATA.trials.to_numpy()
        assert_allclose(draws * w, np.rint(draws * w), atol=1e-12)
        draws = np.rint(draws * w)
    law = row_distributions(fit, fit.fitted.to_numpy(), fit.dispersion, w)
    u = np.random.default_rng(0).uniform(law.cdf(draws - fit.family.discrete), law.cdf(draws))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    # Each row on its own, since errors in the weights could cancel over the rows.
    assert np.abs(np.mean((u - 0.5) ** 2, axis=0) - 1 / 12).max() < 0.016


@pytest.mark.parametrize(("name", "most"), [("Gamma log", 0.93), ("Poisson log", 0.95)])
def test_prediction_intervals_cover(name, most):
    """The true chance of landing inside, averaged over fits. Counts can only cover too often."""
    template, rng = fitted(name), np.random.default_rng(0)
    x = np.linspace(-1, 1, 90)
    data = pd.DataFrame({"x": x, "g": np.resize(list("abc"), len(x))})
    law, chances = row_distributions(template, np.exp(3 + x / 2), 0.3, 1), []
    for _ in range(25):
        fit = jg.glm("y ~ x + g", data.assign(y=law.rvs(random_state=rng)), template.family)
        ends = fit.predict(interval="prediction", level=0.9)
        chances.append(law.cdf(ends.upper) - law.cdf(ends.lower - fit.family.discrete))
    assert 0.885 < np.mean(chances) < most

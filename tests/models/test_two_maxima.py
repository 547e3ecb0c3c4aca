"""A negative binomial's likelihood can have several maxima in α. Every route finds the highest."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxglm as jg

ALPHAS = [*np.geomspace(300, 1e-6, 120), 0.0]
SEVEN = {"x": [0, 0, 0, 0, 0, 1, 1], "y": [1, 10, 4, 3, 14, 354, 347]}


@pytest.fixture(autouse=True)
def boundaries_are_expected():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.FitWarning)
        yield


def on_grid(table):
    """The profile in α. Each level's mean is its average, whatever α is."""
    y, mu = table.y.to_numpy(), table.groupby("g").y.transform("mean").to_numpy()
    alpha = np.array(ALPHAS[:-1])[:, None]
    inside = stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mu)).sum(axis=1)
    return np.append(inside, stats.poisson.logpmf(y, mu).sum())


@pytest.fixture(scope="module")
def problems():
    """Small, overdispersed counts beside large ones that are nearly Poisson."""
    rng, found = np.random.default_rng(0), []
    while len(found) < 24:
        g = np.repeat([0, 1, 2], rng.integers([4, 2, 2], [30, 8, 5]))
        mu = np.exp(np.cumsum(rng.uniform([0, 2, 0], [2, 5, 3])))[g]
        alpha = np.exp(rng.uniform([-1, -9, -12], [1.5, -3, -4]))[g]
        table = pd.DataFrame({"g": g, "y": rng.poisson(mu * rng.gamma(1 / alpha, alpha))})
        if table.y[g == 0].any():
            profile = on_grid(table)
            rises = np.diff(np.r_[-np.inf, profile[:-15], -np.inf]) > 0
            peaks = np.sort(profile[:-15][rises[:-1] & ~rises[1:]])
            if len(peaks) > 1 and peaks[-1] - peaks[-2] < 8:
                found.append((table, profile.max()))
    return found


def test_the_fit_is_never_below_poissons():
    fit = jg.glm("y ~ x", SEVEN, jg.NegativeBinomial())
    assert (fit.family.alpha, fit.status) == (0, jg.Status.BOUNDARY)
    assert fit.loglik == pytest.approx(-25.596525, abs=1e-6)


@pytest.mark.parametrize("link", ["log", "sqrt"])
def test_no_maximum_of_a_fine_grid_is_missed(problems, link):
    for table, best in problems[: 24 if link == "log" else 3]:
        assert jg.glm("y ~ C(g)", table, jg.NegativeBinomial(link=link)).loglik > best - 1e-6


def test_many_fits_at_once_find_the_highest(problems):
    table = pd.concat([table.assign(k=k) for k, (table, _) in enumerate(problems)])
    fits = jg.glm_many("y ~ C(g)", table, jg.NegativeBinomial(), by="k")
    assert np.all(
        fits.groupby("k").loglik.first().to_numpy()
        > np.array([best for _, best in problems]) - 1e-6
    )


def test_the_censored_likelihood_finds_the_highest(problems):
    for table, best in problems[:8]:
        # A count of at most 0 is a count of 0.
        fit = jg.censored_glm("censored(y, left=0) ~ C(g)", table, jg.NegativeBinomial())
        assert fit.loglik > best - 1e-6


def test_a_traced_fit_finds_the_highest():
    with jax.enable_x64(True):
        design = np.column_stack([np.ones(7), SEVEN["x"]])
        alpha = jax.jit(lambda y: jg.core.fit(design, y, jg.NegativeBinomial()).family.alpha)
        assert alpha(np.array(SEVEN["y"], float)) == 0


@pytest.mark.parametrize("wrapper", [jg.ZeroInflated, jg.Hurdle])
def test_a_wrapped_family_is_never_below_its_poisson_case(wrapper):
    data = {"x": [*SEVEN["x"], 0, 1], "y": [*SEVEN["y"], 0, 0]}
    wide, narrow = (jg.glm("y ~ x", data, wrapper(f())) for f in (jg.NegativeBinomial, jg.Poisson))
    assert wide.loglik > narrow.loglik - 1e-8


def test_a_formula_for_alpha_says_that_the_supremum_is_poissons():
    fit = jg.glm("y ~ x", SEVEN, jg.NegativeBinomial(), formulas={"alpha": "~ 1"})
    assert not fit.converged and fit.loglik == pytest.approx(-25.596525, abs=1e-5)


def test_the_eql_finds_the_highest(problems):
    def fit(table, alpha):
        return jg.glm("y ~ C(g)", table, jg.Quasi(jg.NegativeBinomialVariance(alpha), dispersion=1))

    for table, _ in problems[2:6]:
        assert fit(table, None).eql > max(fit(table, a).eql for a in ALPHAS[20::20]) - 1e-6


def test_students_t_finds_a_tight_core():
    rng = np.random.default_rng(0)
    for _ in range(12):
        y = np.r_[rng.normal(size=12) / 20, 2 * rng.normal(size=10) + rng.choice([0, 3])]
        grid = stats.t.logpdf(y[:, None, None], [[0.4], [0.7], [1.5]], 0, np.geomspace(0.02, 1, 20))
        assert jg.glm("y ~ 1", {"y": y}, jg.StudentT()).loglik > grid.sum(axis=0).max()

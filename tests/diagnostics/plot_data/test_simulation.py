import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglm as jg
from jaxglm.diagnostics.plot_data import distribution, replicates
from jaxglm.diagnostics.plot_data.analysis import Analysis
from jaxglm.results.fit import fitted_of


@pytest.mark.parametrize("family", [jg.Poisson(), jg.NegativeBinomial(), jg.Gamma(link="log")])
def test_one_batch_equals_separate_fits(patents, x64, family):
    data, formula = patents.eval("patents = patents + 1"), "patents ~ log_rd + rd_sales"
    fitted = fitted_of(jg.glm(formula, data, family))
    responses = replicates.simulated(fitted, np.arange(70), 23, np.random.default_rng(0))
    refits = replicates.refitted(fitted, responses)
    deviance, quantile = (
        replicates.residuals_of(refits, k, False, 0) for k in ("deviance", "quantile")
    )
    assert len(refits) == 23
    for k in (0, 19, 22):
        alone = jg.glm(formula, data.assign(patents=responses[k]), family)
        assert_allclose(deviance[k], alone.residuals("deviance"), atol=1e-5)
        if k == 0 or not family.discrete:
            assert_allclose(quantile[k], alone.residuals("quantile"), atol=1e-5)


def test_simulated_residuals_are_those_of_least_squares(linear):
    analysis, design = Analysis(linear), fitted_of(linear).frame.predictor.design.to_numpy()
    responses = analysis.response_stack
    assert len(np.unique(responses[:, 0])) == 20
    expected = responses.T - design @ np.linalg.lstsq(design, responses.T)[0]
    assert_allclose(analysis.stack("response"), expected.T, atol=1e-6)
    assert_allclose(analysis.fitted_stack, responses - expected.T, atol=1e-6)


def test_resampled_counts_keep_the_mean_and_the_overdispersion(counts, x64):
    draws = replicates.resampled(fitted_of(counts), np.arange(70), 4000, np.random.default_rng(0))
    assert draws.min() == 0 and (draws == np.rint(draws)).all()
    assert np.abs((draws.mean(axis=0) - counts.fitted) / stats.sem(draws)).max() < 4
    large = counts.fitted > 30
    assert (draws.var(axis=0) / counts.fitted)[large].min() > 4


def test_resampling_is_the_default_where_there_is_no_distribution(patents):
    with pytest.warns(jg.FitWarning):
        rates = jg.glm("I(patents / 7) ~ log_rd + rd_sales", patents, "poisson")
    analysis = Analysis(rates)
    assert analysis.resamples and analysis.trend_kind == "deviance"
    assert np.isfinite(analysis.stack("deviance")).all() and len(analysis.stack("deviance")) == 20
    with pytest.raises(jg.InputError, match="no distribution"):
        Analysis(rates, resample=False)


def test_frequencies_count_as_repeated_rows(patents):
    copies = 1 + np.arange(70) % 3 // 2
    formula = "patents ~ log_rd + rd_sales"
    tabled = Analysis(jg.glm(formula, patents, "poisson", frequencies=copies))
    repeated = Analysis(jg.glm(formula, patents.loc[patents.index.repeat(copies)], "poisson"))
    for kind in ("pearson", "quantile"):
        assert_allclose(tabled.stack(kind, True)[0], repeated.stack(kind, True)[0], atol=1e-6)
    assert_allclose(distribution.rootogram(tabled), distribution.rootogram(repeated), rtol=1e-6)


def test_envelopes_have_their_level():
    rng, points, curves = np.random.default_rng(0), [], []
    for _ in range(1500):
        own, *simulated = np.sort(rng.normal(size=(200, 25)), axis=1)
        pointwise, simultaneous = distribution.envelopes(own, np.array(simulated), 0.95)
        points.append(np.mean((own < pointwise[0]) | (own > pointwise[1])))
        curves.append(np.any((own < simultaneous[0]) | (own > simultaneous[1])))
    assert np.mean(points) == pytest.approx(0.05, abs=0.01)
    assert np.mean(curves) == pytest.approx(0.05, abs=0.015)
    assert distribution.envelopes(own, np.array(simulated[:10]), 0.95) == (None, None)


def test_order_statistics_follow_their_beta_law():
    n, ranks = 1_000_000, np.array([0, 7, 500_000, 999_999])
    draws = distribution.normal_order_statistics(n, ranks, 2000, np.random.default_rng(0))
    for rank, column in zip(ranks, draws.T, strict=True):
        assert (
            stats.kstest(stats.norm.cdf(column), stats.beta(rank + 1, n - rank).cdf).pvalue > 0.01
        )


def test_qq_agrees_with_r(linear, r_plots):
    found = distribution.qq(Analysis(linear), 0.95)
    assert_allclose(found.normal, r_plots["wool_normal"], atol=1e-9)
    assert_allclose(found.residuals, r_plots["wool_standardized"], atol=1e-8)


def test_the_envelope_exposes_overdispersion_and_accepts_the_truth(counts, patents):
    def leaves(fit, seed):
        found = distribution.qq(Analysis(fit, seed=seed, simulations=39), 0.95)
        return np.any(
            (found.residuals < found.simultaneous[0]) | (found.residuals > found.simultaneous[1])
        )

    draws = np.random.default_rng(1).poisson(counts.fitted, (12, 70))
    sound = [jg.glm(counts.formula, patents.assign(patents=y), "poisson") for y in draws]
    # At the level 0.05, more than three of twelve leave once in 450 times.
    assert (
        all(leaves(counts, seed) for seed in range(2)) and sum(map(leaves, sound, range(12))) <= 3
    )


@pytest.mark.parametrize("pooled", [False, True])
def test_rootogram_sums_the_probabilities(counts, patents, monkeypatch, pooled):
    if pooled:
        monkeypatch.setattr(distribution, "_MOST_RANKS", 69)
    found = distribution.rootogram(Analysis(counts))
    edges = np.append(found.starts, np.inf) - 0.5
    expected = np.diff(stats.poisson.cdf(edges[:, None], counts.fitted).sum(axis=1))
    assert_allclose(found.expected, expected, atol=0.02 if pooled else 1e-8)
    assert_allclose(found.observed, np.histogram(patents.patents, edges)[0])
    assert found.starts[1] == 1
    assert_allclose(found.widths[:-1], np.diff(found.starts))


def test_a_large_table_is_sampled_by_its_frequencies():
    data = pd.DataFrame(
        {"y": [1.0, 2, 4, 3, 7], "x": [0.0, 1, 2, 3, 4], "n": [1e5, 2e5, 3e5, 4e5, 1]}
    )
    analysis = Analysis(jg.glm("y ~ x", data, frequencies="n"))
    assert analysis.is_sample and not analysis.refits
    assert_allclose(np.bincount(analysis.rows, minlength=5) / 20_000, data.n / 1e6, atol=0.01)
    assert_allclose(analysis.stack("pearson", True)[1:].std(), 1, atol=0.01)

"""Weight paths, influence curves, sets of rows and paths of alpha."""

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg
from jaxglm.diagnostics import (
    alpha_path,
    influence_curve,
    masking_pairs,
    set_influence,
    weight_path,
)

FORMULA = "patents ~ rd_sales * exp(log_rd / 5)"
PATENTS = jg.datasets.load("patents")


@pytest.fixture(scope="module")
def poisson():
    return jg.glm(FORMULA, PATENTS, "poisson")


def test_a_weight_path_runs_from_the_fit_to_the_deletion(poisson):
    path = weight_path(poisson, 5, [1, 0.3, 0])
    for table, method in ((path.exact, "exact"), (path.one_step, "one-step")):
        influence = jg.influence(poisson, method)
        np.testing.assert_allclose(table.filter(like="coef[").iloc[0], poisson.coef)
        np.testing.assert_allclose(table.filter(like="coef[").iloc[2], influence.coef.loc[5])
        assert table["cooks_distance"][0] == pytest.approx(influence.cooks_distance[5])
        assert poisson.deviance - table["deviance"][0] == pytest.approx(influence.deviance_drop[5])
        for kind, u, n in (("empirical", 1, 70), ("deleted", 0, 69)):
            curve = influence_curve(poisson, kind, method=method, rows=[5]).iloc[0]
            np.testing.assert_allclose(
                n * table.filter(like="slope[").loc[u], curve, rtol=1e-5, atol=1e-7
            )
    between = jg.glm(FORMULA, PATENTS, "poisson", weights=np.where(PATENTS.index == 5, 0.3, 1))
    np.testing.assert_allclose(path.exact.filter(like="coef[").loc[0.3], between.coef)
    assert path.exact["deviance"][0.3] == pytest.approx(between.deviance)


def test_in_the_linear_model_one_step_is_the_whole_path():
    fit = jg.glm(FORMULA, PATENTS)
    path = weight_path(fit, 46, [1, 0.5, 0])
    pd.testing.assert_frame_equal(path.exact, path.one_step, rtol=1e-5, atol=1e-7)
    sample = influence_curve(fit, "sample")
    np.testing.assert_allclose(sample, 69 * (fit.coef - jg.influence(fit).coef))


def test_the_empirical_curve_is_the_root_of_the_sandwich(poisson):
    curve = influence_curve(poisson) / 70
    np.testing.assert_allclose(curve.T @ curve, poisson.vcov("HC0"))


def test_sets_and_groups_are_plain_refits():
    fit = jg.glm(FORMULA, PATENTS, jg.NegativeBinomial())
    without = jg.glm(FORMULA, PATENTS.drop([5, 16]), jg.NegativeBinomial())
    sets = set_influence(fit, {"two": [5, 16], "one": [5]})
    np.testing.assert_allclose(sets.coef.loc["two"], without.coef)
    assert sets.family_params.loc["two", "alpha"] == pytest.approx(without.family.alpha)
    assert sets.measures["deviance_drop"]["two"] == pytest.approx(fit.deviance - without.deviance)
    assert sets.measures["cooks_distance"]["one"] == pytest.approx(14.512, abs=1e-3)
    groups = set_influence(fit, by=np.where(PATENTS.index.isin([5, 16]), "a", "b"))
    np.testing.assert_allclose(groups.coef.loc["a"], without.coef)
    assert groups.measures["rows"].tolist() == [2, 68]
    assert "do not determine" in groups.measures["reason"]["b"]


def test_twin_outliers_mask_each_other():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(50)
    data = pd.DataFrame({"x": x, "y": x + rng.standard_normal(50)}, index=range(100, 150))
    assert masking_pairs(jg.glm("y ~ x", data)).empty
    data.loc[[107, 130]] = [[30, 0], [30, 0]]
    (pair,) = masking_pairs(jg.glm("y ~ x", data)).itertuples()
    assert (pair.first, pair.second) == (107, 130)
    assert pair.cooks_joint > 100 * pair.cooks_first


@pytest.mark.parametrize("mean", [0.8, 20])
def test_a_path_of_alpha_reaches_the_estimate(mean):
    data = {"y": np.random.default_rng(0).negative_binomial(0.5, 0.5 / (0.5 + mean), 60)}
    estimate = jg.glm("y ~ 1", data, jg.NegativeBinomial()).family.alpha
    alphas = alpha_path(jg.glm("y ~ 1", data, "poisson"), method="one-step").coef.index
    assert estimate > 1 and (alphas[0], alphas[-1]) == (0, pytest.approx(estimate))


def test_a_path_of_alpha_starts_at_poisson(poisson):
    path = alpha_path(poisson, rows=[5, 46])
    cook = path.measure()
    assert cook.columns[-1] == pytest.approx(0.597, abs=5e-4)
    np.testing.assert_allclose(cook[0], [281.742, 3.68386], rtol=1e-5)
    last = jg.glm(FORMULA, PATENTS, jg.NegativeBinomial(cook.columns[-1]))
    np.testing.assert_allclose(path.coef.iloc[-1], last.coef)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: weight_path(fit, [1, 2]), "one row"),
        (lambda fit: weight_path(fit, 1, [2]), "between 0 and 1"),
        (lambda fit: set_influence(fit, [5, 46]), "list of lists"),
        (lambda fit: set_influence(fit), "either"),
        (lambda fit: alpha_path(fit, signal_to_noise=9), "smaller"),
        (lambda fit: alpha_path(jg.glm(FORMULA, PATENTS)), "Poisson"),
    ],
)
def test_bad_arguments(poisson, call, message):
    with pytest.raises(jg.InputError, match=message):
        call(poisson)

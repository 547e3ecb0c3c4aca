"""The bootstrap and cross-validation, against brute force and distributions that are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxglm as jg
from jaxglm.results import refit as refits

FORMULA = "y ~ x + f"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(5), 60
    table = pd.DataFrame({"x": rng.normal(size=n), "f": np.resize(list("abc"), n)})
    table["c"], table["k"] = np.arange(n) // 4, rng.integers(1, 4, n)
    table["y"] = rng.poisson(np.exp(1.5 + 0.4 * table.x) * rng.gamma(2, 1 / 2, n))
    return table


@pytest.fixture(scope="module")
def fit(data):
    return jg.glm(FORMULA, data, "negative binomial")


@pytest.fixture(scope="module")
def sample():
    return pd.DataFrame({"y": np.random.default_rng(6).exponential(size=25) ** 1.5})


def test_batched_replicates_are_those_of_the_full_solver(fit):
    batched, single = jg.bootstrap(fit, 70), jg.bootstrap(fit, 12)
    assert 12 < refits.FEWEST_LANES < 70
    np.testing.assert_allclose(batched.replicates[:12], single.replicates, rtol=1e-7, atol=1e-9)
    assert not np.allclose(jg.bootstrap(fit, 12, seed=1).replicates, single.replicates)


def test_bca_is_scipys(sample):
    y = sample.y.to_numpy()
    result = jg.bootstrap(jg.glm("y ~ 1", sample), 3999)
    means = result.replicates["Intercept"].to_numpy()
    assert result.se.item() == pytest.approx(y.std() / np.sqrt(len(y)), rel=0.04)
    for kind in ("percentile", "bca"):
        known = type("Known", (), {"bootstrap_distribution": means})
        theirs = stats.bootstrap((y,), np.mean, n_resamples=0, bootstrap_result=known, method=kind)
        ours = result.conf_int(kind=kind).iloc[0]
        # SciPy counts ranks in B − 1 where we do in B + 1.
        ranks = np.searchsorted(np.sort(means), [ours, theirs.confidence_interval])
        np.testing.assert_allclose(ranks[0], ranks[1], atol=1, rtol=0)
    assert ours.upper > result.conf_int().upper.item() * 1.02


def test_copies_and_clusters_count_as_rows_do(sample):
    y, k = sample.y.to_numpy(), np.resize([1, 2, 5], 25)
    repeated = np.repeat(y, k)
    result = jg.bootstrap(jg.glm("y ~ 1", sample, frequencies=k), 9999)
    assert result.se.item() == pytest.approx(stats.sem(repeated, ddof=0), rel=0.03)
    assert result._acceleration == pytest.approx(stats.skew(repeated) / 6 / np.sqrt(k.sum()))

    doubled = jg.glm("y ~ 1", pd.concat([sample, sample]), cluster=np.tile(np.arange(25), 2))
    by_cluster, by_row = jg.bootstrap(doubled, 20), jg.bootstrap(jg.glm("y ~ 1", sample), 20)
    assert by_cluster.method == "clusters"
    np.testing.assert_allclose(by_cluster.replicates, by_row.replicates)


def test_the_parametric_bootstrap_of_a_poisson_mean():
    counts = pd.DataFrame({"y": [0, 1, 2, 4], "k": [3, 4, 2, 1]})
    fit = jg.glm("y ~ 1", counts, "poisson", frequencies="k")
    result = jg.bootstrap(
        fit, 999, method="parametric", statistic=lambda b: {"total": 10 * np.exp(b["Intercept"])}
    )
    total = result.replicates["total"]
    np.testing.assert_allclose(total, np.rint(total), atol=1e-7)
    assert (total.mean(), total.var()) == pytest.approx((12, 12), rel=0.1)
    assert result._acceleration == pytest.approx(1 / (6 * np.sqrt(12)), abs=0.03)


def test_replicates_without_a_level_are_left_out(data):
    rare = data.assign(f=np.where(data.index == 7, "c", np.resize(list("ab"), 60)))
    with pytest.warns(jg.ConvergenceWarning, match="of 70 replicates have no estimate"):
        result = jg.bootstrap(jg.glm(FORMULA, rare, "negative binomial"), 70)
    lost = result.status == "singular"
    assert 15 < lost.sum() < 38
    assert result.replicates.isna().all(axis=1).equals(lost)
    with pytest.warns(jg.PrecisionWarning, match="more replicates"):
        result.conf_int(0.99)


@pytest.mark.parametrize("folds", [4, "loo"])
def test_cross_validation_is_refitting(data, folds):
    data = data.assign(x=data.x.mask(data.index == 2))
    fit = jg.glm(FORMULA, data, "negative binomial", frequencies="k")
    result = jg.cross_validate(fit, folds)
    rows = result.rows
    assert rows.loc[2].isna().all()
    for fold in range(4):
        out = rows.fold == fold
        refit = jg.glm(FORMULA, data[~out], "negative binomial", frequencies="k")
        mu, size, y = refit.predict(data[out]), 1 / refit.family.alpha, data.y[out]
        np.testing.assert_allclose(rows.prediction[out], mu, rtol=1e-6)
        log_loss = -stats.nbinom.logpmf(y, size, size / (size + mu))
        np.testing.assert_allclose(rows.log_loss[out], log_loss, rtol=1e-6)
        mean = np.average(log_loss, weights=data.k[out])
        assert result.folds.log_loss[fold] == pytest.approx(mean)
    copies = rows.squared_error.repeat(data.k).dropna()
    np.testing.assert_allclose(result.scores.loc["squared_error"], [copies.mean(), copies.sem()])


def test_leave_one_out_deviance_is_press(sample):
    scores = jg.cross_validate(jg.glm("y ~ 1", sample), "loo").scores
    assert scores["mean"]["deviance"] == pytest.approx(sample.y.var() * 25 / 24)


def test_groups_stay_together(data, fit):
    rows = jg.cross_validate(fit, 5, group="c").rows
    assert (rows.fold.groupby(data.c).nunique() == 1).all()
    assert rows.fold.value_counts().tolist() == [12] * 5
    by_group, by_label = jg.cross_validate(fit, "loo", group="c"), jg.cross_validate(fit, "c")
    pd.testing.assert_frame_equal(by_group.estimates, by_label.estimates)
    assert by_group.scores.se["deviance"] == pytest.approx(by_group.folds.deviance.sem())


def test_a_fold_that_holds_the_whole_reference_level_predicts_its_other_rows(data, fit):
    fold = np.where(data.f == "a", 0, data.index % 2)
    with pytest.warns(jg.ConvergenceWarning, match="no prediction for rows 0, 3"):
        rows = jg.cross_validate(fit, fold).rows
    assert rows.prediction.isna().equals(data.f == "a")
    others = (fold == 0) & (data.f != "a")
    refit = jg.glm(FORMULA, data[fold == 1], "negative binomial")
    np.testing.assert_allclose(rows.prediction[others], refit.predict(data[others]), rtol=1e-7)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        ("bootstrap", {"method": "clusters"}, "needs cluster="),
        ("bootstrap", {"method": "cases", "cluster": "c"}, "goes with"),
        ("bootstrap", {"replicates": 1}, "at least 2"),
        ("bootstrap", {"statistic": lambda b: b["x"].mean()}, "one value for each row"),
        ("cross_validate", {"folds": 16, "group": "c"}, "15 groups cannot fill"),
        ("cross_validate", {"folds": "f", "group": "c"}, "splits a group"),
        ("cross_validate", {"folds": np.zeros(60)}, "two folds"),
    ],
)
def test_refusals(fit, function, options, message):
    with pytest.raises(jg.InputError, match=message):
        getattr(jg, function)(fit, **options)

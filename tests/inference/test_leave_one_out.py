"""Uses of exact deletion for prediction, against a plain fit without each row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxglm as jg


def simulated(n=20):
    rng = np.random.default_rng(5)
    x, z = rng.normal(size=(2, n))
    mu = np.exp(1.5 + 0.5 * x) * rng.gamma(4, 1 / 4, n)
    columns = {"y": mu, "count": rng.poisson(mu), "copies": rng.integers(1, 3, n)}
    return pd.DataFrame(columns | {"x": x, "z": z, "o": rng.normal(size=n) / 5})


DATA = simulated()


def refits(make, data=DATA):
    return [(make(data.drop(row)), data.loc[[row]]) for row in data.index]


@pytest.mark.parametrize("frequencies", [None, "copies"])
def test_jackknife_plus_is_its_definition(frequencies):
    formula, new = "count ~ x + offset(o)", pd.DataFrame({"x": [1, np.nan, -3], "o": 0.3})
    long = DATA.loc[DATA.index.repeat(DATA.copies if frequencies else 1)].reset_index(drop=True)
    pairs = refits(lambda rows: jg.glm(formula, rows, "quasipoisson"), long)
    errors = np.array([abs(row["count"] - fit.predict(row)) for fit, row in pairs])
    means, rank = np.array([fit.predict(new) for fit, _ in pairs]), int(0.2 * (len(long) + 1))
    fit = jg.glm(formula, DATA, "quasipoisson", frequencies=frequencies)
    found = fit.predict(new, interval="jackknife+", level=0.8)
    assert_allclose(found.lower, np.maximum(np.sort(means - errors, axis=0)[rank - 1], 0), 1e-6)
    assert_allclose(found.upper, np.sort(means + errors, axis=0)[-rank], 1e-6)
    assert_allclose(found.estimate, fit.predict(new))


def test_jackknife_plus_says_what_it_cannot_do():
    fit = jg.glm("y ~ x", DATA)
    with pytest.warns(jg.FitWarning, match="unbounded"):
        assert np.isinf(fit.predict(DATA, interval="jackknife+", level=0.99).upper).all()
    for model, options, message in (
        (fit, {"scale": "link"}, "for a response"),
        (fit, {"level": 90}, "level"),
        (jg.glm("y ~ x", DATA, cluster=np.arange(20) // 2), {}, "exchangeable"),
        (jg.censored_glm("censored(y, left=2) ~ x", DATA), {}, "censoring hides"),
    ):
        with pytest.raises(jg.InputError, match=message):
            model.predict(DATA, interval="jackknife+", **options)


@pytest.mark.filterwarnings("ignore:No row of censored")
@pytest.mark.parametrize(
    "make",
    [
        lambda rows: jg.glm("count ~ x", rows, "negative_binomial"),
        lambda rows: jg.glm("y ~ x", rows, dispersion_formula="~ 1"),
        lambda rows: jg.glm("y ~ x", rows),
        lambda rows: jg.censored_glm("censored(y, left=0) ~ x", rows),
        lambda rows: jg.glm("y ~ x", rows, jg.Gamma("log")),
    ],
)
def test_the_log_loss_estimates_every_parameter_anew(make):
    def loss(fit, row):
        mu, rest = fit.predict(row).item(), DATA.drop(row.index)
        if fit.family.discrete:
            size = 1 / fit.family.alpha
            return -stats.nbinom.logpmf(row["count"].item(), size, size / (size + mu))
        if fit.family.name == "Gaussian":
            return -stats.norm.logpdf(row.y.item(), mu, np.std(rest.y - fit.fitted))
        shape = optimize.minimize_scalar(
            lambda k: -stats.gamma.logpdf(rest.y, k, scale=fit.fitted / k).sum(), bounds=(0.1, 50)
        ).x
        return -stats.gamma.logpdf(row.y.item(), shape, scale=mu / shape)

    expected = np.mean([loss(*pair) for pair in refits(make)])
    assert_allclose(jg.compare(make(DATA)).xs("LOO log loss"), expected, rtol=1e-6)


def test_differences_pair_the_rows():
    def losses(formula):
        pairs = refits(lambda rows: jg.glm(formula, rows, "poisson"))
        return np.ravel([-stats.poisson.logpmf(row["count"], f.predict(row)) for f, row in pairs])

    gaps = losses("count ~ z") - losses("count ~ x")
    poor, good = jg.glm("count ~ z", DATA[::-1], "poisson"), jg.glm("count ~ x", DATA, "poisson")
    table = jg.compare(poor=poor, loo=good)
    assert_allclose(table.xs("LOO difference").iloc[0], [gaps.mean(), 0], rtol=1e-7)
    assert_allclose(table.xs("LOO se").iloc[0], [stats.sem(gaps), 0], rtol=1e-7)
    assert "LOO se" not in jg.compare(poor, good, loo=False).index
    errors = DATA["count"] - good.fitted
    expected = [np.mean(errors**2), np.sum(errors**2 / good.fitted), good.bic]
    keys = [("fit", "MSE"), ("fit", "X2"), ("BIC", "probabilities")]
    assert_allclose([table["loo"][key] for key in keys], expected)


def test_the_chosen_ridge_minimises_press(tmp_path):
    X = np.column_stack([np.ones(20), DATA.x, DATA.z])

    def press(exponent):
        hat = X @ np.linalg.solve(X.T @ X + np.diag([0, 1, 1]) * 10**exponent, X.T)
        return np.sum(((DATA.y - hat @ DATA.y) / (1 - np.diag(hat))) ** 2)

    fit = jg.glm("y ~ x + z", DATA, ridge="loo")
    best = optimize.minimize_scalar(press, bounds=(-3, 3)).x
    assert abs(np.log10(fit.ridge) - best) < 0.01 and "leave-one-out" in str(fit.summary())
    fit.save(tmp_path / "fit")
    assert jg.load(tmp_path / "fit").ridge == fit.ridge


def test_the_chosen_ridge_beats_its_neighbours_in_a_glm():
    def loss(ridge):
        fit = jg.glm("count ~ x + z", DATA, "poisson", ridge=ridge)
        return jg.cross_validate(fit, "loo").scores["mean"]["log_loss"]

    chosen = jg.glm("count ~ x + z", DATA, "poisson", ridge="loo").ridge
    assert loss(chosen) < min(loss(chosen * 1.2), loss(chosen / 1.2))
    with pytest.raises(jg.InputError, match="no coefficient to shrink"):
        jg.glm("count ~ 1", DATA, "poisson", ridge="loo")


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "quasipoisson")])
def test_an_outliers_shift_is_the_coefficient_of_its_dummy(response, family):
    formula = f"{response} ~ x + offset(o)"
    worst = jg.diagnostics.outlier_test(jg.glm(formula, DATA, family, weights="copies")).table
    data = DATA.assign(dummy=1.0 * (DATA.index == worst.index[0]))
    dummy = jg.glm(f"{formula} + dummy", data, family, weights="copies")
    assert_allclose(worst[["shift", "se"]].iloc[0], [dummy.coef["dummy"], dummy.se["dummy"]], 1e-6)


def test_fvratio_flags_the_rows_beyond_its_threshold():
    fit = jg.glm("y ~ x", DATA)
    ratios, flagged = jg.diagnostics.fvratio(fit), jg.diagnostics.fvratio(fit, flagged=True)
    assert 0 < len(flagged) < 20 and flagged.equals(ratios[(ratios - 1).abs() >= 3 / 20])


def test_a_curve_compares_as_the_glm_that_it_is():
    curve = jg.nls("y ~ exp(a + b * x)", DATA, "gamma", start={"a": 1, "b": 0}, weights="copies")
    table = jg.compare(curve, jg.glm("y ~ x", DATA, jg.Gamma("log"), weights="copies"))
    for key in (("fit", "X2"), ("fit", "MSE"), ("LOO log loss", "densities")):
        assert_allclose(*table.loc[key], rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda d: jg.glm("k ~ x", d, jg.Hurdle("poisson"), formulas={"zero": "~ x"}),
        lambda d: jg.glm("y ~ x", d, jg.Weibull()),
        lambda d: jg.nls("y ~ a * exp(b * x)", d, start={"a": 1, "b": 0.1}),
        lambda d: jg.mixture("s ~ x", d, varying="~ 1", starts=2),
    ],
    ids=["hurdle", "weibull", "nls", "mixture"],
)
def test_jackknife_plus_of_other_models_is_that_of_refits(make):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 19))
    y = np.exp(1 + x / 2 + noise / 4)
    data = pd.DataFrame(
        {
            "x": x,
            "y": y,
            "k": rng.poisson(y) * (np.arange(19) % 3 > 0),
            "s": noise + 9 * (np.arange(19) % 2),
        }
    )
    fit, new = make(data), pd.DataFrame({"x": [0.3]})
    refits, response = [make(data.drop(i)) for i in range(19)], data[fit.formula[0]]
    errors = np.array([abs(response[i] - f.predict(data)[i]) for i, f in enumerate(refits)])
    means = np.array([f.predict(new)[0] for f in refits])
    found = fit.predict(new, interval="jackknife+", level=0.8)
    assert found.upper[0] == pytest.approx(np.sort(means + errors)[15], rel=1e-5)

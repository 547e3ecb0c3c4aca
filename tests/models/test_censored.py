"""Censored regression against survreg, published figures and likelihoods written with SciPy."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

import jaxglm as jg

R = json.loads((Path(__file__).parents[1] / "reference" / "censoring.json").read_text())
DATA = pd.DataFrame(R["data"])
MIXED = "interval(lo, hi) ~ x + site + offset(shift)"
INF = np.inf


@pytest.fixture(scope="module")
def tobit():
    return jg.censored_glm("censored(durable, left=0) ~ age + quant", jg.datasets.load("tobin"))


@pytest.fixture(scope="module", params=["gaussian", "lognormal"])
def mixed(request):
    return jg.censored_glm(MIXED, DATA, request.param, frequencies="copies"), R[request.param]


def test_tobit_reproduces_the_published_figures(tobit):
    assert tobit.status == jg.Status.CONVERGED
    assert_allclose(tobit.coef, [15.14487, -0.129059, -0.0455417], rtol=4e-6)
    assert_allclose(tobit.se, [16.0795, 0.218584, 0.0582541], rtol=4e-6)
    assert_allclose([tobit.dispersion**0.5, tobit.loglik], [5.57254, -28.940133], rtol=1e-6)
    assert tobit.aic == pytest.approx(2 * 28.940133 + 8)
    assert "7 exact, 13 left-censored" in str(tobit.summary())


def test_all_kinds_of_censoring_match_survreg(mixed):
    fit, r = mixed
    assert_allclose(fit.coef, r["coef"], rtol=1e-8)
    assert_allclose(fit.dispersion, r["scale"] ** 2, rtol=1e-8)
    assert_allclose([-fit.null_deviance / 2, fit.loglik], r["loglik"], rtol=1e-9)
    from_log_scale = np.diag([1, 1, 1, 1, 2 * fit.dispersion])
    assert_allclose(fit.vcov("observed"), from_log_scale @ r["vcov"] @ from_log_scale, rtol=1e-6)


def test_sandwiches_match_sums_of_scores_by_differences(mixed):
    fit, _ = mixed
    link = np.log if fit.family.name == "LogNormal" else np.positive
    lower, upper = link(DATA["lo"]).fillna(-INF), link(DATA["hi"]).fillna(INF)
    x = np.column_stack([np.ones(90), DATA["x"], DATA["site"] == "b", DATA["site"] == "c"])

    def rows(theta):
        law = stats.norm(x @ theta[:4] + DATA["shift"], theta[4] ** 0.5)
        return np.log(np.where(lower == upper, law.pdf(lower), law.cdf(upper) - law.cdf(lower)))

    theta, bread = np.append(fit.coef, fit.dispersion), fit.vcov("observed").to_numpy()
    moves = np.array([rows(theta + h) - rows(theta - h) for h in 1e-6 * np.eye(5)]).T @ bread / 2e-6
    copies = DATA[["copies"]].to_numpy()
    assert_allclose(fit.vcov("HC0"), (moves.T @ (copies * moves))[:4, :4], rtol=1e-5)
    totals = pd.DataFrame(copies * moves).groupby(DATA["batch"]).sum().to_numpy()
    assert_allclose(fit.vcov(cluster="batch"), 15 / 14 * (totals.T @ totals)[:4, :4], rtol=1e-5)


def test_exact_deletion_matches_survreg(mixed):
    fit, r = mixed
    influence = jg.influence(fit)
    found = influence.coef.join(influence.family_params).iloc[:3]
    assert_allclose(found, r["without"], atol=1e-6)
    assert influence.likelihood_distance.min() > 0


LAWS = {
    "gamma": (jg.Gamma("log"), lambda mu, phi: stats.gamma(1 / phi, scale=mu * phi)),
    "inverse gaussian": (
        jg.InverseGaussian("log"),
        lambda mu, phi: stats.invgauss(mu * phi, scale=1 / phi),
    ),
    "negative binomial": (
        jg.NegativeBinomial(),
        lambda mu, alpha: stats.nbinom(1 / alpha, 1 / (1 + alpha * mu)),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_other_families_maximise_the_likelihood_written_with_scipy(name):
    family, law = LAWS[name]
    rng = np.random.default_rng(3)
    x = rng.normal(size=100)
    y = np.clip(law(np.exp(1.2 + 0.5 * x), 0.3).rvs(random_state=rng), 2, 7)
    fit = jg.censored_glm("censored(y, left=2, right=7) ~ x", {"x": x, "y": y}, family)

    def loss(theta):
        row = law(np.exp(theta[0] + theta[1] * x), theta[2])
        exact, right = (row.logpmf, row.logsf(6)) if family.discrete else (row.logpdf, row.logsf(7))
        return -np.select([y == 2, y == 7], [row.logcdf(2), right], exact(y)).sum()

    theta = np.append(fit.coef, fit.family_params["estimate"])
    steps = 1e-4 * np.eye(3)
    gradient = np.array([loss(theta + h) - loss(theta - h) for h in steps]) / 2e-4
    hessian = [
        [
            loss(theta + h + k) - loss(theta + h - k) - loss(theta - h + k) + loss(theta - h - k)
            for h in steps
        ]
        for k in steps
    ]
    assert fit.loglik == pytest.approx(-loss(theta), rel=1e-11)
    assert_allclose(gradient, 0, atol=1e-4)
    assert_allclose(fit.vcov("observed"), np.linalg.inv(np.divide(hessian, 4e-8)), rtol=1e-3)


def test_limits_flags_text_and_intervals_are_one_model(tobit):
    data = jg.datasets.load("tobin")
    below = data["durable"] == 0
    data = data.assign(
        below=below,
        text=np.where(below, "<0", data["durable"].astype(str)),
        lo=data["durable"].mask(below),
        mirrored=-data["durable"],
    )
    for response in ("censored(durable, is_left=below)", "censored(text)", "interval(lo, durable)"):
        assert_allclose(jg.censored_glm(f"{response} ~ age + quant", data).coef, tobit.coef)
    mirrored = jg.censored_glm("censored(mirrored, right=0) ~ age + quant", data)
    assert_allclose(mirrored.coef, -tobit.coef)


def test_units_and_origins_do_not_matter(tobit):
    data = jg.datasets.load("tobin").eval(
        "y = 1e-9 * durable\nage = age + 1.7e9\nquant = quant * 1e-8"
    )
    fit = jg.censored_glm("censored(y, left=0) ~ age + quant", data)
    assert_allclose(fit.pvalues[1:], tobit.pvalues[1:], rtol=1e-6)
    assert_allclose(
        fit.predict(interval="confidence") * 1e9, tobit.predict(interval="confidence"), atol=1e-5
    )


def test_precision_weights_scale_the_variance():
    data = jg.datasets.load("tobin").assign(w=np.tile([1, 4], 10))
    weighted = jg.censored_glm("censored(durable, left=0) ~ age + quant", data, weights="w")
    scaled = data[["durable", "age", "quant"]].assign(one=1).mul(data["w"] ** 0.5, axis=0)
    plain = jg.censored_glm("censored(durable, left=0) ~ 0 + one + age + quant", scaled)
    assert_allclose(weighted.coef, plain.coef)
    assert_allclose(weighted.se, plain.se, rtol=1e-6)


def test_tall_data_reach_the_same_fit_through_a_pilot(tobit):
    tall = jg.censored_glm(tobit.formula, pd.concat([jg.datasets.load("tobin")] * 2000))
    assert "_problem" not in vars(tall)  # The ordinary route would have built it.
    assert_allclose(tall.coef, tobit.coef, rtol=1e-7)
    assert_allclose(tall.se * 2000**0.5, tobit.se, rtol=1e-5)
    assert tall.loglik == pytest.approx(2000 * tobit.loglik, rel=1e-12)


def test_nested_fits_are_compared_by_their_likelihoods(tobit):
    smaller = jg.censored_glm("censored(durable, left=0) ~ age", jg.datasets.load("tobin"))
    ratio = 2 * (tobit.loglik - smaller.loglik)
    assert jg.drop1(tobit).loc["quant", "chi2"] == pytest.approx(ratio)
    assert jg.anova(smaller, tobit)["p"].iloc[-1] == pytest.approx(stats.chi2.sf(ratio, 1))


def test_lognormal_is_the_normal_model_of_the_logarithm():
    data = jg.datasets.load("tobin").eval("y = exp(durable)")
    for model, response in ((jg.censored_glm, "censored({}, left={})"), (jg.glm, "{}")):
        fit = model(response.format("y", 1) + " ~ age + quant", data, "lognormal")
        logged = model(response.format("durable", 0) + " ~ age + quant", data)
        assert_allclose([*fit.coef, *fit.se], [*logged.coef, *logged.se])
        assert fit.loglik == pytest.approx(logged.loglik - data["durable"].sum())
        assert fit.null_deviance - fit.deviance == pytest.approx(
            logged.null_deviance - logged.deviance
        )


# Predictions.


def tobit_formulas(theta, age, quant):
    """McDonald and Moffitt's closed forms for a limit at 0."""
    mean, sd = theta[0] + theta[1] * age + theta[2] * quant, np.sqrt(theta[3])
    above, density = stats.norm.cdf(mean / sd), stats.norm.pdf(mean / sd)
    return {
        "latent": mean,
        "observed": above * mean + sd * density,
        "uncensored": mean + sd * density / above,
        "censoring": 1 - above,
    }


def delta_method(function, fit):
    theta, covariance = np.append(fit.coef, fit.family_params["estimate"]), fit.vcov("observed")
    root = np.linalg.cholesky(covariance).T * 1e-4
    return np.linalg.norm([function(theta + h) - function(theta - h) for h in root], axis=0) / 2e-4


@pytest.mark.parametrize("kind", ["latent", "observed", "uncensored", "censoring"])
def test_tobit_predictions_and_effects_match_closed_forms(tobit, kind):
    data = jg.datasets.load("tobin")
    age, quant, theta = data["age"], data["quant"], np.append(tobit.coef, tobit.dispersion)

    def value(theta, step=0):
        return tobit_formulas(theta, age + step, quant)[kind]

    def effect(theta):
        return (value(theta, 1e-3) - value(theta, -1e-3)) / 2e-3

    table = tobit.predict(data[["age", "quant"]], kind=kind, interval="confidence")
    assert_allclose(table["estimate"], value(theta))
    assert_allclose(table["se"], delta_method(value, tobit), rtol=1e-6)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert kind == "latent" or table["lower"].min() > 0
    assert_allclose(tobit.marginal_effects(kind=kind, average=False)["age"], effect(theta), 1e-6)
    average = tobit.marginal_effects(kind=kind).loc["age"]
    assert average["estimate"] == pytest.approx(effect(theta).mean(), rel=1e-6)
    assert average["se"] == pytest.approx(delta_method(lambda t: effect(t).mean(), tobit), rel=1e-4)


def test_effects_follow_a_variable_through_terms_and_compare_levels():
    formula = "interval(lo, hi) ~ x + I(x**2) + C(copies) + offset(shift)"
    fit = jg.censored_glm(formula, DATA.query("copies < 3"), "lognormal")
    data, b = DATA.query("copies < 3"), fit.coef.to_numpy()

    def mean(theta, level):
        eta = theta[0] + theta[1] * data["x"] + theta[2] * data["x"] ** 2 + data["shift"]
        return np.exp(eta + theta[3] * (level == 2) + theta[4] / 2)

    def contrast(theta):
        return np.mean(mean(theta, 2) - mean(theta, 1))

    theta, effects = np.append(b, fit.dispersion), fit.marginal_effects()
    slope = mean(theta, data["copies"]) * (b[1] + 2 * b[2] * data["x"])
    assert list(effects.index) == ["x", "copies[2]"]
    assert_allclose(effects["estimate"], [slope.mean(), contrast(theta)])
    assert effects["se"].iloc[1] == pytest.approx(delta_method(contrast, fit), rel=1e-6)


def test_lognormal_predictions_say_what_they_are_and_match_integrals():
    fit = jg.censored_glm(MIXED, DATA, "lognormal")
    median, mean = fit.predict(kind="median"), fit.predict()
    assert (median.name, mean.name) == ("latent median", "latent mean")
    laws = [stats.lognorm(fit.dispersion**0.5, scale=m) for m in median[:8]]
    assert_allclose(mean[:8], [law.mean() for law in laws])
    clipped = integrate.quad(laws[0].sf, 1, 8)[0] + 1
    assert fit.predict(kind="observed", left=1, right=8)[0] == pytest.approx(clipped)
    for law, (lower, upper), found in zip(laws, fit.bounds.to_numpy(), fit.expected, strict=False):
        inside = (
            lower if lower == upper else law.expect(lb=max(lower, 0), ub=upper, conditional=True)
        )
        assert found == pytest.approx(inside)
    with pytest.raises(jg.InputError, match="Pass left="):
        fit.predict(kind="censoring")


def test_counts_read_strict_text_and_predict_with_inclusive_limits():
    data = {"text": ["<3", "3", "5", "<3", "4", ">6", "6", "<=1"]}
    fit = jg.censored_glm("censored(text) ~ 1", data, "poisson")
    assert fit.bounds.loc[[0, 5, 7]].to_numpy().tolist() == [[-INF, 2], [7, INF], [-INF, 1]]

    def loss(mu):
        law = stats.poisson(mu)
        return -law.logpmf([3, 5, 4, 6]).sum() - law.logcdf([2, 2, 1]).sum() - law.logsf(6)

    best = optimize.minimize_scalar(loss, bounds=(1, 9), options={"xatol": 1e-9})
    assert_allclose([fit.fitted[0], fit.loglik], [best.x, -best.fun], rtol=1e-6)
    counts = np.arange(80)
    mass, inside = stats.poisson.pmf(counts, fit.fitted[0]), (counts > 2) & (counts < 7)
    expected = {
        "censoring": mass @ ~inside,
        "observed": mass @ np.clip(counts, 2, 7),
        "uncensored": (mass * inside) @ counts / (mass @ inside),
    }
    for kind, value in expected.items():
        assert fit.predict(kind=kind, left=2, right=7)[0] == pytest.approx(value)


def test_simulated_data_are_censored_and_give_normal_quantile_residuals():
    data = pd.DataFrame({"x": np.linspace(-1, 1, 120), "z": np.tile([0, 1], 60)})
    family = jg.Gaussian(dispersion=4)
    draws = jg.simulate("~ x + z", data, family, coef=[0, 2, 1], left=0, n=12, seed=1)
    assert (draws == 0).to_numpy().mean() == pytest.approx(
        stats.norm.cdf(-data["x"] - data["z"] / 2).mean(), abs=0.04
    )
    fits = [jg.censored_glm("censored(y, left=0) ~ x + z", data.assign(y=draws[k])) for k in draws]
    pooled = np.concatenate([fit.residuals(seed=k) for k, fit in enumerate(fits)])
    assert stats.kstest(pooled, "norm").pvalue > 0.2
    again = fits[0].simulate(400, seed=2)
    assert_array_equal(again, fits[0].simulate(400, seed=2))
    assert_allclose(again.mean(axis=1), fits[0].predict(kind="observed"), atol=0.35)


def test_saved_and_pickled_fits_answer_alike(tobit, tmp_path):
    tobit.save(tmp_path / "fit")
    for copy in (jg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(tobit))):
        assert str(copy.summary()) == str(tobit.summary())
        assert_array_equal(copy.predict(kind="observed"), tobit.predict(kind="observed"))


# Hard inputs.


@pytest.mark.parametrize(
    ("lo", "hi", "escape"),
    [
        ([0, 1, 1.5], [2, 3, 4], "dispersion escapes to 0"),
        ([0, 1, 1], [1, 2, 2], "dispersion escapes to 0"),
        ([1, 1, 0], [1, 1, 2], "dispersion escapes to 0"),
        ([-INF, -INF, 1, 2], [0, 1, INF, INF], "dispersion escapes to infinity"),
        ([-INF, -INF], [1, 1], "undetermined: Intercept"),
    ],
)
def test_a_parameter_that_escapes_is_named(lo, hi, escape):
    with pytest.warns(jg.SeparationWarning, match=escape):
        fit = jg.censored_glm("interval(lo, hi) ~ 1", {"lo": lo, "hi": hi})
    assert not fit.converged
    assert "no finite maximum" in str(fit.summary())


def test_a_wholly_censored_level_is_named_and_so_is_the_row_that_holds_a_level():
    data = pd.DataFrame({"y": [1, 3, 2.5, 0, 4, 2, 0, 0, 0], "g": list("aaabbbccc")})
    with pytest.warns(jg.SeparationWarning, match=r"rows 6, 7 and 8.*undetermined: g\[T\.c\]\."):
        assert jg.censored_glm("censored(y, left=0) ~ g", data).status == jg.Status.SEPARATION
    data.loc[8, "y"] = 1
    deleted = jg.influence(jg.censored_glm("censored(y, left=0) ~ g", data)).coef
    assert deleted.isna().any(axis=1).tolist() == [False] * 8 + [True]


def test_one_common_limit_without_exact_rows_determines_no_scale():
    data = {"x": [1, 2, 3, 4, 5, 6], "z": [0, 1, 1, 0, 1, 0], "y": 2.0, "low": [1, 1, 0, 1, 0, 0]}
    data = pd.concat([pd.DataFrame(data), pd.DataFrame(data).assign(low=[0, 0, 1, 1, 0, 0])])
    with pytest.warns(jg.FitWarning, match="dispersion|singular"):
        fit = jg.censored_glm("censored(y, is_left=low, is_right=1 - low) ~ x + z", data)
    assert not fit.converged


def test_gamma_intervals_may_start_at_zero_and_end_at_infinity():
    fit = jg.censored_glm("interval(lo, hi) ~ 1", {"lo": [0, 2, 4], "hi": [1, 3, INF]}, "gamma")
    assert "1 left-censored, 1 right-censored, 1 interval-censored" in str(fit.summary())

    def loss(theta):
        shape, scale = np.exp(theta)
        return -np.log(
            np.diff(stats.gamma.cdf([0, 1, 2, 3, 4, INF], shape, scale=scale))[::2]
        ).sum()

    assert fit.loglik == pytest.approx(-optimize.minimize(loss, [0, 1]).fun)


def test_a_maximum_on_the_edge_of_the_link_is_reached_and_reported():
    with pytest.warns(jg.BoundaryWarning, match="row 0"):
        fit = jg.censored_glm(
            "y ~ x", {"x": [0, 1, 2, 3], "y": [0, 0, 1, 9]}, jg.Poisson("identity")
        )
    assert_allclose(fit.coef, [0, 5 / 3], atol=1e-6)


def test_counts_without_overdispersion_put_alpha_on_its_boundary():
    data = {"x": [0, 0, 0, 1, 1, 1], "y": [2, 3, 3, 2, 3, 4]}
    with pytest.warns(jg.BoundaryWarning, match="alpha = 0"):
        fit = jg.censored_glm("censored(y, left=2) ~ x", data, jg.NegativeBinomial())
    assert fit.family.alpha == 0
    assert np.isnan(fit.family_params.loc["alpha", "se"])
    assert np.isfinite(fit.se).all()


def test_aliased_columns_and_missing_limits(tobit):
    data = jg.datasets.load("tobin").assign(limit=[np.nan] + [0] * 19, twice=lambda d: 2 * d["age"])
    with pytest.warns(jg.AliasingWarning, match="twice"):
        fit = jg.censored_glm("censored(durable, left=limit) ~ age + twice", data)
    reduced = jg.censored_glm("censored(durable, left=0) ~ age", data[1:])
    assert_allclose(fit.se, [*reduced.se, np.nan], rtol=1e-6)
    assert fit.aic == pytest.approx(reduced.aic)
    assert fit.expected.isna().tolist() == [True] + [False] * 19
    with pytest.warns(jg.AliasingWarning, match="not estimable"):
        fit.predict({"age": [1], "twice": [5]})


@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("censored(y, left=0)", "gamma", "cannot be positive.*row 0"),
        ("censored(y, right=9)", "lognormal", "cannot be positive.*row 0"),
        ("censored(y, left=0)", "poisson", "not a whole number in row 1"),
        ("interval(y + 0.1, y + 0.2)", "poisson", "no count between"),
        ("censored(y, is_right=y >= 0)", "poisson", "only known to be"),
        ("censored(y, left=0)", "quasipoisson", "cannot use QuasiPoisson"),
        ("censored(y / 2, left=0)", "binomial", "Binomial cannot model"),
    ],
)
def test_a_response_that_the_family_cannot_have_is_refused(response, family, message):
    with pytest.raises(jg.InputError, match=message):
        jg.censored_glm(f"{response} ~ 1", {"y": [0, 1.5, 2]}, family)

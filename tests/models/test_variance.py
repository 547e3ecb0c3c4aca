"""Estimated variance parameters and models for the dispersion, with their profiles and deletions.

Every design has four columns and one size of padding, so that few programs are compiled.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxglm as jg

FROM_R = json.loads((Path(__file__).parents[1] / "reference/variance.json").read_text())
CLAIMS = pd.DataFrame(FROM_R["claims"])
CLAIMS_MODEL = "y ~ x + z + u + offset(o)"
WOOL, WOOL_MODEL = jg.datasets.load("wool"), "cycles ~ length + amplitude + load"
CRYPTS = jg.datasets.load("crypt_foci")
POWER = jg.Quasi(jg.PowerVariance())
ML_POWER = jg.Quasi(jg.PowerVariance(), dispersion_method="ml")
CUTOFF = stats.chi2(1).ppf(0.95)


def widened(formula, data, family):
    """The fit with columns of zeros added, up to four."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.AliasingWarning)
        return jg.glm(formula, data.assign(a=0.0, b=0.0), family)


def example(name, family):
    if name == "wool":
        return jg.glm(WOOL_MODEL, WOOL, family)
    if name == "fabric":
        return widened("faults ~ log(length) + a + b", jg.datasets.load("fabric"), family)
    if name == "crypt_foci":
        return widened("count ~ endtime + I(endtime^2) + a", CRYPTS.query("count > 0"), family)
    ships = jg.datasets.load("ships").query("incidents > 0")
    return jg.glm("incidents ~ type + C(built) + C(period) + offset(log1p(service))", ships, family)


@pytest.fixture(scope="module")
def wool():
    return example("wool", POWER)


@pytest.fixture(scope="module")
def tweedie():
    return jg.glm(CLAIMS_MODEL, CLAIMS, jg.Tweedie(), weights="w")


@pytest.fixture(scope="module")
def double():
    return jg.glm("normal ~ x + z + u", CLAIMS, dispersion_formula="~ z")


@pytest.mark.parametrize(
    ("name", "power", "eql", "interval", "ml_power"),
    [
        ("wool", 2.4936, -160.5579, [1.7463, 3.3586], 2.4869),
        ("fabric", 1.9839, -86.2148, [1.0897, 2.7631], 1.9622),
        ("crypt_foci", 0.8589, -36.3435, [-0.3365, 2.2143], 0.9014),
        ("ships", 0.3485, -63.4998, [-0.2083, 1.2285], 0.4721),
    ],
)
def test_reference_powers(name, power, eql, interval, ml_power):
    fit = example(name, POWER)
    assert fit.converged
    assert [fit.family.variance.power, fit.eql] == pytest.approx([power, eql], abs=1e-4)
    assert list(jg.profile(fit, "power").conf_int()) == pytest.approx(interval, abs=2e-4)
    assert np.isnan(fit.loglik)
    assert example(name, ML_POWER).family.variance.power == pytest.approx(ml_power, abs=1e-4)


def plain_eql(fit, y, power, divisor, zero=np.nan):
    """The EQL from the textbook deviance, with D or X² over `divisor` as φ."""
    mu = fit.fitted.to_numpy()
    deviance = 2 * np.sum(
        y ** (2 - power) / ((1 - power) * (2 - power))
        - y * mu ** (1 - power) / (1 - power)
        + mu ** (2 - power) / (2 - power)
    )
    phi = deviance / divisor if divisor else np.sum((y - mu) ** 2 / mu**power) / fit.df_resid
    return -np.sum(np.log(2 * np.pi * phi * np.where(y > 0, y, zero) ** power)) / 2 - deviance / (
        2 * phi
    )


def test_dispersion_conventions():
    y = WOOL["cycles"].to_numpy(float)
    for method, divisor in (("pearson", None), ("deviance", 23), ("ml", 27)):
        fit = example("wool", jg.Quasi(jg.PowerVariance(), dispersion_method=method))
        assert fit.eql == pytest.approx(plain_eql(fit, y, fit.family.variance.power, divisor))
        assert jg.profile(fit, "power").curve([2.2])["eql"][0] == pytest.approx(
            plain_eql(example("wool", jg.Quasi(jg.PowerVariance(2.2))), y, 2.2, divisor)
        )


def test_standard_error_is_the_profile_curvature(wool):
    steps = wool.family.variance.power + np.array([-1e-3, 1e-3])
    statistic = jg.profile(wool, "power").curve(steps)["statistic"].mean()
    assert wool.family_params.loc["power", "se"] == pytest.approx(1e-3 / statistic**0.5, rel=1e-5)
    assert "bias" in str(wool.summary())


def test_zero_counts_are_corrected():
    fit = widened("count ~ endtime + I(endtime^2) + a", CRYPTS, POWER)
    y, power = CRYPTS["count"].to_numpy(float), fit.family.variance.power
    assert fit.nobs == len(y)
    assert fit.eql == pytest.approx(plain_eql(fit, y, power, None, zero=1 / 6))
    assert "1/6" in str(fit.summary())
    curve = jg.profile(fit, "power").curve([power - 0.01, power + 0.01, 2.5])
    assert (curve["statistic"] > 0).all()
    assert curve["statistic"][2] == np.inf


def test_zeros_without_a_sound_correction_are_refused():
    with pytest.raises(jg.InputError, match=r"not a count.*Tweedie"):
        jg.glm(CLAIMS_MODEL, CLAIMS, POWER)
    with pytest.raises(jg.InputError, match="infinite"):
        jg.glm(CLAIMS_MODEL, CLAIMS, jg.Quasi(jg.PowerVariance(2)))
    fit = jg.glm(CLAIMS_MODEL, CLAIMS, jg.Quasi(jg.PowerVariance(1.5)))
    assert np.isnan(fit.eql)
    assert "undefined" in str(fit.summary())


@pytest.mark.parametrize("family", [POWER, jg.Tweedie()], ids=repr)
def test_frequencies_and_units_do_not_matter(family):
    counts = 1 + np.arange(27) % 2
    repeated = jg.glm(WOOL_MODEL, WOOL.loc[WOOL.index.repeat(counts)], family)
    for unit in (1e-8, 1e8):
        data = WOOL.assign(cycles=unit * WOOL["cycles"])
        fit = jg.glm(WOOL_MODEL, data, family, frequencies=counts)
        assert list(fit.family_params.loc["power"]) == pytest.approx(
            list(repeated.family_params.loc["power"])
        )
        assert list(fit.se) == pytest.approx(list(repeated.se))


def test_tweedie_matches_r(tweedie):
    expected = FROM_R["tweedie"]
    assert list(tweedie.family_params["estimate"]) == pytest.approx(
        [expected["power"], expected["dispersion"]]
    )
    assert list(tweedie.coef) == pytest.approx(expected["coef"])
    assert list(tweedie.se) == pytest.approx(expected["se"], rel=1e-5)
    assert tweedie.aic == pytest.approx(-2 * expected["loglik"] + 12)
    assert list(jg.profile(tweedie, "power").conf_int()) == pytest.approx(expected["interval"])
    held = jg.glm(CLAIMS_MODEL, CLAIMS, tweedie.family, weights="w")
    assert held.loglik == pytest.approx(tweedie.loglik, abs=1e-9)


def test_tweedie_on_whole_numbers():
    wool = example("wool", jg.Tweedie())
    assert [wool.family.power, wool.loglik] == pytest.approx([2.4947, -160.5515], abs=1e-4)
    fabric = example("fabric", jg.Tweedie())
    assert [fabric.family.power, fabric.loglik] == pytest.approx([2.0307, -86.8100], abs=1e-4)
    with pytest.warns(jg.BoundaryWarning, match="PowerVariance"):
        crypts = example("crypt_foci", jg.Tweedie())
    assert crypts.status == jg.Status.BOUNDARY
    assert np.isnan(crypts.family_params.loc["power", "se"])


def test_tweedie_residuals_spread_over_the_atom(tweedie):
    zero, power = CLAIMS["y"] == 0, tweedie.family.power
    atom = np.exp(-CLAIMS["w"] * tweedie.fitted ** (2 - power) / (tweedie.dispersion * (2 - power)))
    shares = stats.norm.cdf(tweedie.residuals("quantile")) / atom
    assert stats.kstest(shares[zero], "uniform").pvalue > 0.01
    assert (shares[~zero] > 1).all()


def test_tweedie_deletion(tweedie):
    found = jg.influence(tweedie, rows=[3])
    refit = jg.glm(CLAIMS_MODEL, CLAIMS.drop(index=3), jg.Tweedie(), weights="w")
    assert list(found.family_params.loc[3]) == pytest.approx(
        list(refit.family_params["estimate"]), abs=1e-6
    )
    assert found.covratio[3] == pytest.approx(
        np.linalg.det(refit.vcov()) / np.linalg.det(tweedie.vcov()), rel=1e-5
    )


def test_own_variance_function_finds_the_same_power(wool):
    own = jg.glm(WOOL_MODEL, WOOL, jg.Quasi(lambda mu, power: mu**power))
    assert [own.family.variance.power, own.eql] == pytest.approx(
        [wool.family.variance.power, wool.eql]
    )


def test_anova_uses_the_eql(wool):
    smaller = widened("cycles ~ length + amplitude + a", WOOL, POWER)
    expected = stats.chi2(1).sf(2 * (wool.eql - smaller.eql))
    assert jg.anova(smaller, wool)["p"].iloc[-1] == pytest.approx(expected)
    assert jg.drop1(wool).loc["load", "p"] == pytest.approx(expected)


def test_deletion_estimates_the_power_anew(wool):
    found = jg.influence(wool, rows=[0, 18])
    for row in (0, 18):
        refit = jg.glm(WOOL_MODEL, WOOL.drop(index=row), POWER)
        assert found.family_params.loc[row, "power"] == pytest.approx(refit.family.variance.power)
        assert list(found.coef.loc[row]) == pytest.approx(list(refit.coef))
        assert found.covratio[row] == pytest.approx(
            np.linalg.det(refit.vcov()) / np.linalg.det(wool.vcov())
        )
    rescaled = jg.glm(WOOL_MODEL, WOOL.assign(cycles=1e3 * WOOL["cycles"]), POWER)
    assert jg.influence(rescaled, rows=[0, 18]).dfbetas.to_numpy() == pytest.approx(
        found.dfbetas.to_numpy(), abs=1e-6
    )


def test_dispersion_formula_matches_gls(double):
    expected = FROM_R["double"]
    assert list(double.coef) == pytest.approx(expected["coef"], abs=1e-6)
    assert list(double.se) == pytest.approx(expected["se"], rel=1e-5)
    assert double.aic == pytest.approx(-2 * expected["loglik"] + 12)
    table = double.dispersion_params
    assert list(table["estimate"]) == pytest.approx(expected["log_dispersion"], abs=1e-5)
    assert table.loc["z", "p"] < 1e-6
    assert double.family_params.empty
    assert "Log dispersion" in str(double.summary())
    assert pickle.loads(pickle.dumps(double)).dispersion_params.equals(table)


def normal_loglik(theta, data=CLAIMS):
    mean = theta[0] + data[["x", "z", "u"]].to_numpy() @ theta[1:4]
    return stats.norm.logpdf(
        data["normal"], mean, np.exp((theta[4] + theta[5] * data["z"]) / 2)
    ).sum()


def estimates(fit):
    return np.append(fit.coef, fit.dispersion_params["estimate"])


def test_dispersion_formula_profile_and_prediction(double):
    upper = jg.profile(double, "log(dispersion): z").conf_int()["upper"]
    held = optimize.minimize(lambda t: -normal_loglik(np.append(t, upper)), estimates(double)[:5])
    assert 2 * (double.loglik + held.fun) == pytest.approx(CUTOFF, abs=1e-6)

    new = pd.DataFrame({"x": 0.0, "u": 0.0, "z": [-1.0, 2.0]})
    phi = double.predict_dispersion(new)
    assert list(np.log(phi)) == pytest.approx(
        estimates(double)[4] + estimates(double)[5] * new["z"]
    )
    band = double.predict(new, interval="prediction")
    margin = stats.t(56).ppf(0.975) * np.sqrt(band["se"] ** 2 + phi * 60 / 56)
    assert list(band["upper"] - band["estimate"]) == pytest.approx(list(margin))


def test_dispersion_formula_deletion(double):
    found = jg.influence(double)
    row = found.likelihood_distance.idxmax()
    refit = jg.glm("normal ~ x + z + u", CLAIMS.drop(index=row), dispersion_formula="~ z")
    assert list(found.family_params.loc[row]) == pytest.approx(estimates(refit)[4:], abs=1e-6)
    assert found.likelihood_distance[row] == pytest.approx(
        2 * (double.loglik - normal_loglik(estimates(refit))), rel=1e-5
    )
    assert found.covratio[row] == pytest.approx(
        np.linalg.det(refit.vcov()) / np.linalg.det(double.vcov()), rel=1e-5
    )


def test_dispersion_that_can_vanish_is_reported():
    with pytest.warns(jg.ConvergenceWarning, match="falls to 0"):
        fit = jg.glm(
            "normal ~ x + z + u",
            CLAIMS.assign(u=1.0 * (CLAIMS.index == 0)),
            dispersion_formula="~ u",
        )
    assert not fit.converged


def test_binomial_exponents_and_their_region():
    rng = np.random.default_rng(0)
    data = CLAIMS[["x", "z", "u"]].copy()
    mu = 1 / (1 + np.exp(-3 * data["x"]))
    size = mu * (1 - mu) / (0.01 * mu**2 * (1 - mu) ** 1.2) - 1
    data["y"] = rng.beta(mu * size, (1 - mu) * size)
    fit = jg.glm("y ~ x + z + u", data, jg.Quasi(jg.BinomialVariance()))
    assert (np.abs(fit.family_params["estimate"] - [2, 1.2]) < 2.5 * fit.family_params["se"]).all()

    joint = jg.profile(fit, ["k", "l"])
    assert joint.contains({"k": 2, "l": 1.2})
    assert not joint.contains([1, 2])
    # The grid is fitted in batches and a single point on its own.
    surface = joint.surface(10)
    assert surface.iloc[2, 7] == pytest.approx(
        joint.statistic([surface.index[2], surface.columns[7]])
    )
    assert surface.min().min() >= 0

    with pytest.raises(jg.InputError, match="known trials"):
        jg.glm("y ~ x + z + u", data.round(), jg.Quasi(jg.BinomialVariance()))


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("poisson", {"dispersion_formula": "~ load"}, "free dispersion"),
        ("gamma", {"dispersion_formula": "~ load", "firth": True}, "combined"),
        (jg.Quasi(lambda mu: np.exp(mu)), {}, "jax.numpy"),
        (jg.Quasi(lambda mu: mu - 200), {}, "positive and finite"),
    ],
)
def test_refusals(family, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.glm(WOOL_MODEL, WOOL, family, **options)


def test_a_saturated_mean_leaves_no_variance():
    with pytest.raises(jg.InputError, match="exactly"):
        jg.glm(WOOL_MODEL, WOOL.iloc[[0, 1, 3, 9]], POWER)


def test_poisons_at_power_four():
    poisons = jg.datasets.load("poisons")
    fit = jg.glm("time ~ poison + treatment", poisons, jg.Quasi(jg.PowerVariance(4)))
    assert fit.deviance == pytest.approx(10.39776, abs=2e-5)


def test_tweedie_has_no_interior_maximum_on_ships():
    with pytest.warns(jg.BoundaryWarning, match="PowerVariance"):
        assert example("ships", jg.Tweedie()).status == jg.Status.BOUNDARY

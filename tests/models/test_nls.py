"""Nonlinear regression against R's nls, and against the GLMs that it contains."""

import json
import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxglm as jg
from tests.contract import DATA

R = json.loads((Path(__file__).parent.parent / "reference" / "nls.json").read_text())
BOTH = pd.DataFrame(R["data"])
TREATED, CURVE = BOTH[BOTH.state == "treated"], "rate ~ Vm * conc / (K + conc)"
START = {"Vm": 1, "K": 1}


@pytest.fixture(scope="module")
def treated():
    return jg.nls(CURVE, TREATED, start=START)


def assert_as_in_r(fit, case):
    found = [*fit.coef, *fit.se, *fit.pvalues, fit.dispersion**0.5, fit.loglik, fit.aic]
    expected = [*case["coef"], *case["se"], *case["p"], case["sigma"], case["loglik"], case["aic"]]
    assert_allclose([*found, fit.deviance], [*expected, case["deviance"]], rtol=1e-5)
    assert_allclose(np.diag(fit.vcov("HC0")) ** 0.5, case["hc0"], rtol=1e-5)


def test_against_r(treated):
    assert_as_in_r(treated, R["treated"])
    data = BOTH.assign(flag=BOTH.state == "treated")
    for top in ("(Vm + d * (state == 'treated'))", "(Vm + d * flag)", "ifelse(flag, Vm + d, Vm)"):
        formula, start = f"rate ~ {top} * conc / (K + conc)", {"Vm": 100, "d": 0, "K": 1}
        assert_as_in_r(jg.nls(formula, data, start=start, weights="w"), R["both"])


def test_predictions_and_profile(treated):
    (top, half), conc = treated.coef, np.array([0.1, 2])
    slopes = np.column_stack([conc / (half + conc), -top * conc / (half + conc) ** 2])
    variance = np.sum(slopes @ treated.vcov().to_numpy() * slopes, axis=1)
    table = treated.predict({"conc": conc}, interval="prediction")
    margin = stats.t.ppf(0.975, 10) * np.sqrt(variance + treated.dispersion)
    assert_allclose(table.upper, top * slopes[:, 0] + margin)

    def rise(half):
        shape = (TREATED.conc / (half + TREATED.conc)).to_numpy()
        squares = np.linalg.lstsq(shape[:, None], TREATED.rate)[1][0]
        return (squares - treated.deviance) / treated.dispersion

    ends = jg.profile(treated).conf_int().loc["K"]
    assert_allclose([rise(end) for end in ends], stats.chi2.ppf(0.95, 1), rtol=1e-5)
    assert_allclose(treated.null_deviance, 11 * TREATED.rate.var())


@pytest.mark.parametrize(
    ("response", "name", "link", "inverse"),
    [
        ("count", "Poisson", "log", "exp"),
        ("count", "QuasiPoisson", "log", "np.exp"),
        ("count", "NegativeBinomial", "log", "exp"),
        ("event", "Binomial", "logit", "plogis"),
        ("amount", "Gamma", "log", "exp"),
        ("amount", "LogNormal", "log", "exp"),
        ("amount", "Weibull", "log", "exp"),
    ],
)
def test_a_glm_written_out(response, name, link, inverse):
    family, options = getattr(jg, name), {"weights": 1 + DATA.g % 2 * (name != "Binomial")}
    options["frequencies"] = 1 + DATA.g % 3
    fit = jg.nls(f"{response} ~ {inverse}(a + b * x)", DATA, family(), {"a": 0, "b": 0}, **options)
    glm = jg.glm(f"{response} ~ x", DATA, family(link=link), **options)
    assert_allclose([*fit.coef, fit.loglik, fit.aic], [*glm.coef, glm.loglik, glm.aic], rtol=1e-7)
    assert_allclose(fit.family_params, glm.family_params, rtol=1e-6)
    assert_allclose(fit.vcov("observed"), glm.vcov("observed"), rtol=1e-5)
    if name != "NegativeBinomial":  # That GLM has the expected information, and holds α fixed.
        assert_allclose([*fit.pvalues, fit.deviance], [*glm.pvalues, glm.deviance], rtol=1e-4)
        assert_allclose(fit.vcov(cluster="g"), glm.vcov(cluster="g"), rtol=1e-5)
        ours, theirs = (f.predict(scale="mean", interval="confidence") for f in (fit, glm))
        assert_allclose(ours.iloc[:, :2], theirs.iloc[:, :2], rtol=1e-5)


@pytest.mark.parametrize("curve", ["top * d**h / (k**h + d**h)", "top / (1 + (k / d) ^ h)"])
def test_a_dose_of_zero(curve):
    dose = np.repeat([0, 0.5, 1, 2, 4, 8, 16], 3)
    y = np.random.default_rng(0).poisson(90 * dose**0.8 / (2 + dose**0.8))
    fit = jg.nls(f"y ~ {curve}", {"d": dose, "y": y}, "poisson", {"top": 50, "k": 1, "h": 0.5})

    def loss(p):
        return -stats.poisson.logpmf(y, p[0] * dose ** p[2] / (p[1] ** p[2] + dose ** p[2])).sum()

    best = optimize.minimize(loss, [90, 2, 1], method="Nelder-Mead", tol=1e-9)
    assert_allclose([*fit.coef, fit.loglik], [*best.x, -best.fun], rtol=1e-5)
    assert np.isfinite(fit.se).all()


@pytest.mark.parametrize(
    ("formula", "start", "names"),
    [
        ("rate ~ a * b * conc / (K + conc)", {"a": 9, "b": 9, "K": 1}, "a, b"),
        ("rate ~ a * conc / (K + conc) + b * (conc > 5)", {"a": 9, "b": 9, "K": 1}, "b"),
        ("I(conc + conc**2) ~ a * conc / (K + conc) + c", {"a": 9, "K": 1, "c": 0}, "a, K"),
        ("rate ~ a * (1 - exp(-b * conc))", {"a": 100, "b": 1e5}, "b"),
    ],
)
def test_undetermined_parameters_are_named(formula, start, names):
    with pytest.warns(jg.ConvergenceWarning, match=f"do not determine {names}:"):
        fit = jg.nls(formula, TREATED, start=start)
    assert not fit.converged and fit.se.isna().all()


def test_many_rows_start_from_a_sample_and_end_on_all():
    data = DATA.sample(20_000, replace=True, random_state=0)
    counted = DATA.assign(n=data.index.value_counts())
    ours, theirs = (
        jg.nls("amount ~ a * exp(b * x)", table, start={"a": 1, "b": 0}, frequencies=n)
        for table, n in ((data, None), (counted, "n"))
    )
    assert_allclose([*ours.coef, *ours.se], [*theirs.coef, *theirs.se], rtol=1e-9)


def test_a_wrapped_family():
    data, family = DATA.assign(y=DATA["count"] * (DATA.g % 3 > 0)), jg.ZeroInflated(jg.Poisson())
    fit = jg.nls("y ~ exp(a + b * x)", data, family, {"a": 0, "b": 0})
    glm = jg.glm("y ~ x", data, family)
    assert_allclose([*fit.se, *fit.fitted], [*glm.se, *glm.fitted], rtol=1e-6)


def test_a_perfect_fit():
    with pytest.warns(jg.FitWarning, match="meets every row"):
        fit = jg.nls(CURVE, TREATED.assign(rate=3 * TREATED.conc / (2 + TREATED.conc)), start=START)
    assert_allclose(fit.coef, [3, 2], rtol=1e-10)


def test_names_stay_text_and_files_hold_no_code(treated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "open('ran', 'w') ~ a + b"
    data = TREATED.rename(columns={"conc": name}).assign(K="hidden")
    jg.nls(CURVE.replace("conc", f"`{name}`"), data, start=START).save("odd")
    assert_allclose(jg.load("odd").predict(data), treated.fitted)

    def own(x):
        return x

    fit = jg.nls("rate ~ Vm * own(conc) / (K + conc)", TREATED, start=START)
    with pytest.raises(jg.InputError, match="uses own"):
        fit.save("own")
    assert_allclose(pickle.loads(pickle.dumps(treated)).se, fit.se)
    treated.save("fit")
    for part in ("open('ran', 'w')", "open('ran', K)", "(conc * open('ran', 'w'))", "conc * 2"):
        with zipfile.ZipFile("fit") as source, zipfile.ZipFile("edited", "w") as target:
            for entry in source.namelist():
                target.writestr(
                    entry, source.read(entry).replace(b"Vm *", f"Vm * {part} *".encode())
                )
        with pytest.raises(jg.InputError, match="Cannot load"):
            jg.load("edited")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (CURVE, {"start": None}, "start= must name"),
        (CURVE, {"start": {"Vm": 1}}, "K is neither a column nor a parameter"),
        (CURVE, {"start": START | {"c": 0}}, "has c, which"),
        (CURVE, {"start": {"Vm": np.nan, "K": 1}}, "start of Vm"),
        (CURVE, {"start": {"Vm": 1, "K": -0.02}}, "mean is inf in rows 0, 1, 12"),
        (CURVE, {"start": {"Vm": -1, "K": 1}, "family": "poisson"}, "Poisson does not allow"),
        (CURVE, {"family": jg.Gaussian(link="log")}, "link has no place"),
        (CURVE, {"family": jg.Tweedie()}, "power of Tweedie"),
        ("rate ~ Vm * (conc > K)", {}, "cannot be differentiated"),
        ("rate ~ Vm * state + K", {}, "state must be one column of numbers"),
        ("rate ~ Vm * poly(conc, 2) + K", {}, "must be one column of numbers"),
        ("I(rate / K) ~ Vm * conc + K", {}, "stands in the response"),
        ("censored(rate, left=80) ~ Vm * conc + K", {}, "censored"),
        ("Vm * conc + K", {}, "no response"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(jg.InputError, match=words):
        jg.nls(formula, BOTH, **{"start": START} | options)


def test_the_checkup_adds_a_parameter_with_each_term():
    data = DATA.assign(y=DATA.y + DATA.z**2)
    fit = jg.nls("y ~ a * exp(b * x) + c * z", data, start={"a": 1, "b": 0, "c": 0})
    remedy = jg.check(fit).findings.set_index("kind").remedy["curvature"]
    assert_allclose(eval(remedy, {"jg": jg, "data": data}).coef["c1"], 1, atol=0.3)


def test_the_likelihood_as_a_function(treated):
    function, estimate = treated.loglik_function()
    with jax.enable_x64(True):
        value, slope = jax.jit(jax.value_and_grad(function))(estimate.to_numpy())
        assert_allclose(
            [value, *(slope * estimate.to_numpy())], [treated.loglik, 0, 0, 0], atol=1e-7
        )


def test_nested_means_get_an_f_test_and_others_are_refused():
    small = jg.nls(CURVE, BOTH, start=START)
    formula = "rate ~ (Vm + d * (state == 'treated')) * conc / (K + conc)"
    large = jg.nls(formula, BOTH, start=START | {"d": 0})
    statistic = (small.deviance - large.deviance) / (large.deviance / 20)
    found = jg.anova(small, large).iloc[1]
    assert pytest.approx(44.94332) == found.F  # R
    assert_allclose([found.F, found.p], [statistic, stats.f.sf(statistic, 1, 20)])
    other = jg.nls("rate ~ a + b * conc + c * conc^2", BOTH, start=dict.fromkeys("abc", 1))
    with pytest.raises(jg.InputError, match="not nested"):
        jg.anova(small, other)

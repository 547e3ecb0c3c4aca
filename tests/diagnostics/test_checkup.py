"""`jaxglm.check` names what was planted, and its remedies run and help."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg
from benchmarks.checking import FAMILIES, FAULTS, FORMULA, kinds_found, simulate


def sample(model, fault=None, seed=0):
    return simulate(model, fault, np.random.default_rng(seed))


def kinds(fit, **options):
    return set(jg.check(fit, **options).findings.kind)


def finding(fit, kind):
    findings = jg.check(fit).findings
    return findings[findings.kind == kind].iloc[0]


def follow(remedy, **names):
    return eval(remedy, {"jg": jg, "np": np, **names})


@pytest.mark.parametrize("model", FAMILIES)
def test_sound_models_get_a_clean_bill(model):
    assert sum(map(bool, kinds_found(model, None, 30, seed=0))) <= 3


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_named_and_its_remedy_helps(fault):
    model = FAULTS[fault][0]
    data = sample(model, fault)
    fit = jg.glm(FORMULA, data, FAMILIES[model])
    found = finding(fit, fault)
    assert found.symptom.lower().startswith(fault)
    result = follow(found.remedy, data=data, fit=fit)
    if fault == "leverage":
        assert result.leverage.iloc[0] > 0.2
    elif fault == "skewness":
        assert result.conf_int().upper < 1
    else:
        assert fault not in kinds(result)


def test_faults_that_follow_from_a_curve_are_not_listed():
    data = sample("linear").sort_values("x1").eval("y = y + 3 * x1**2")
    fit = jg.glm(FORMULA, data)
    assert jg.diagnostics.durbin_watson(fit).pvalue < 1e-6
    assert jg.diagnostics.skewness(fit).pvalue < 1e-6
    assert kinds(fit) == {"curvature"}


def test_one_outlier_is_not_a_fault_of_the_family():
    data = sample("Poisson")
    data.loc[7, "y"] += 40
    checks = jg.check(jg.glm(FORMULA, data, "poisson")).checks
    assert checks.outcome[["outlier", "overdispersion"]].tolist() == ["finding", "explained"]


def test_a_gross_outlier_does_not_spoil_the_other_checks():
    data = sample("linear")
    data.loc[0, "y"] = 1e12
    assert kinds(jg.glm(FORMULA, data)) == {"outlier"}


def test_the_poison_data_need_another_scale():
    data = jg.datasets.load("poisons")
    assert kinds(jg.glm("time ~ poison + treatment", data)) & {"unequal variance", "transformation"}
    assert not kinds(jg.glm("I(1 / time) ~ poison + treatment", data))


def test_box_cox_sees_what_single_tests_miss_in_a_small_sample():
    rng, found = np.random.default_rng(0), []
    for _ in range(10):
        data = sample("linear")[:30].assign(e=rng.normal(size=30)).eval("y = exp(x1 / 2 + e / 3)")
        fit = jg.glm(FORMULA, data)
        findings = jg.check(fit).findings
        found += findings.remedy[findings.kind == "transformation"].tolist()
    assert found
    assert follow(found[0], data=data).formula.startswith("boxcox(y, ")


def test_large_data_does_not_flag_small_departures():
    rng, n = np.random.default_rng(0), 60_000
    x, noise = rng.normal(size=n), rng.standard_t(25, n + 1)
    y = x + 0.025 * x**2 + np.exp(0.04 * x) * (noise[1:] + 0.04 * noise[:-1])
    checkup = jg.check(jg.glm("y ~ x", {"x": x, "y": y}))
    assert checkup.findings.empty
    small = ["curvature", "unequal variance", "heavy tails", "autocorrelation"]
    assert (checkup.checks.outcome[small] == "negligible").all()
    assert checkup.verdict.startswith("No problems")


def test_rows_carry_their_labels_and_text_stays_text():
    data = sample("linear").rename(columns={"x1": "<b>&"}).set_axis([f"<{i}" for i in range(200)])
    data.loc["<2", "x2"], data.loc["<9", "y"] = np.nan, 40
    checkup = jg.check(jg.glm("y ~ `<b>&` + x2 + g", data))
    found = checkup.findings.set_index("kind").loc["outlier"]
    assert (found.rows, found.positions) == (("<9",), (9,))
    assert "row <9" in repr(pickle.loads(pickle.dumps(checkup)))
    assert "row &lt;9" in checkup._repr_html_()
    assert "<b>" not in checkup._repr_html_()


def test_the_order_of_time_can_be_given():
    data = sample("linear", "autocorrelation").assign(day=range(200)).sample(frac=1, random_state=1)
    fit = jg.glm(FORMULA, data)
    assert not kinds(fit)
    assert "sort_values('day')" in jg.check(fit, order="day").findings.remedy[0]
    by_response = jg.check(jg.glm(FORMULA, data.sort_values("y")))
    assert "sorted by the response" in by_response.checks.detail["autocorrelation"]


def test_remedies_keep_the_other_arguments():
    data = sample("linear", "curvature").assign(w=2.0, o=0.1)
    weights = data.w.to_numpy()
    fit = jg.glm(FORMULA, data, weights=weights, offset="o", cov="HC1")
    remedy = finding(fit, "curvature").remedy
    assert remedy == (
        'jg.glm("y ~ x1 + x2 + g + I(x1**2)", data, weights=weights, offset="o", cov="HC1")'
    )
    X, y = np.column_stack([np.ones(200), data.x1, data.x2, data.g == "b", data.g == "c"]), data.y
    mended = follow(finding(jg.glm_from_arrays(X, y), "curvature").remedy, X=X, y=y)
    assert mended.coef.iloc[-1] == pytest.approx(0.5, abs=0.15)


def test_powers_and_small_levels_are_no_fault_of_the_design():
    data = sample("linear").eval("x1 = x1 + 20")
    data["g"] = ["a"] * 100 + ["b"] * 98 + ["c"] * 2
    data["y"] = data.x1 + np.random.default_rng(1).normal(size=200)
    fit = jg.glm("y ~ x1 + I(x1**2) + x2 + g", data)
    assert jg.diagnostics.vif(fit).gvif["x1"] > 100
    assert not kinds(fit)


def test_replicates_reveal_what_no_cubic_fits():
    data = sample("linear").assign(x1=np.arange(200) % 10, x2=np.arange(200) // 100, g="a")
    data["y"] = data.x1 % 2 + np.random.default_rng(0).normal(size=200) / 2
    fit = jg.glm("y ~ x1 + x2", data)
    assert "C(x1):x2" in finding(fit, "lack of fit").remedy


def test_separation_and_aliasing_are_findings():
    data = sample("logistic").eval("y = x1 > 0")
    with pytest.warns(jg.SeparationWarning):
        checkup = jg.check(jg.glm(FORMULA, data, "binomial"))
    assert checkup.findings.kind.tolist() == ["separation"]
    assert (checkup.checks.outcome[1:] == "skipped").all()
    assert follow(checkup.findings.remedy[0], data=data).converged
    data = sample("linear").eval("x2 = 2 * x1")
    with pytest.warns(jg.AliasingWarning):
        fit = jg.glm(FORMULA, data)
    assert "x2" not in follow(finding(fit, "collinearity").remedy, data=data).coef


def test_no_clean_bill_without_residuals():
    with pytest.warns(jg.FitWarning, match="perfect"):
        checkup = jg.check(jg.glm(FORMULA, sample("linear").eval("y = x1")))
    assert "could not be examined" in checkup.verdict


def test_the_patent_data_are_overdispersed_and_lean_on_one_firm():
    data = jg.datasets.load("patents").set_index("company")
    fit = jg.glm("patents ~ rd_sales * exp(log_rd / 5)", data, "poisson")
    findings = jg.check(fit).findings.set_index("kind")
    assert "NegativeBinomial" in findings.remedy["overdispersion"]
    assert findings.positions["leverage"] == (5,)
    assert findings.rows["influence"][0] == data.index[5]


@pytest.mark.parametrize("fault", [None, "curvature", "unequal variance"])
def test_a_censored_fit_is_checked_by_its_quantile_residuals(fault):
    data = sample("linear", fault).eval("y = (y - 9) * (y > 9)")
    fit = jg.censored_glm("censored(y, left=0) ~ x1 + x2 + g", data)
    if fault is None:
        assert not kinds(fit)
    else:
        assert finding(fit, fault).remedy.startswith(("jg.censored_glm(", "jg.plots."))


def test_a_mixture_is_checked_by_its_quantile_residuals():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200)})
    data["y"] = data.x + 5 * (rng.random(200) < 0.25) + rng.normal(size=200)
    assert "skewness" in kinds(jg.glm("y ~ x", data))
    assert not kinds(jg.mixture("y ~ x", data, starts=4))


def test_bad_arguments_are_refused():
    fit = jg.glm(FORMULA, sample("linear"))
    for options, reason in [({"level": 5}, "between 0 and 1"), ({"order": "day"}, "day")]:
        with pytest.raises(jg.InputError, match=reason):
            jg.check(fit, **options)
    with pytest.raises(jg.InputError, match="Expected a fit"):
        jg.check("fit")

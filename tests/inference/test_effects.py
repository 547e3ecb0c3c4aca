"""Marginal effects against R, closed forms and differences of `predict`."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg
from jaxglm.results import marginal_effects
from jaxglm.results.fit import fitted_of

R = json.loads((Path(__file__).parents[1] / "reference/effects.json").read_text())
DATA = pd.DataFrame(R["data"])
CURVED = "count ~ a * poly(x, 2) + b + x:e + offset(log(e * x))", DATA, "poisson"
AGES = pd.DataFrame({"age": range(62, 70), "y": [0, 0.4, 0.2, 1.1, 1.3, 1, 1.6, 1.4]})
BOTH = ["estimate", "se"]


def test_effects_equal_those_of_r():
    fit = jg.glm(*CURVED)
    table = jg.marginal_effects(fit, ["x", "a"]).table
    assert list(table.index) == ["x", "a[q]", "a[r]"]
    assert_allclose(table[BOTH], R["effects"], 1e-6)
    assert_allclose(table.upper - table.estimate, 1.959964 * table.se, 1e-6)
    clustered = jg.marginal_effects(jg.glm(*CURVED, cluster="cluster"), ["x", "a"])
    assert_allclose(clustered.table[BOTH], R["clustered"], 1e-6)
    grouped = jg.marginal_effects(fit, ["x", "a"], at={"e": [1.5, 2]}, by="b")
    assert_allclose(grouped.table.xs((2, "v"), level=["e", "b"])[BOTH], R["grouped"], 1e-6)
    assert "a[q], e = 1.5, b = u" in str(grouped)


@pytest.mark.parametrize(
    ("terms", "slope"), [("age + I(age >= 65)", 0.101892), ("bs(age, df=3)", 0.245757)]
)
def test_a_censored_fit_keeps_to_one_side_of_a_step_or_a_boundary(terms, slope):
    fit = jg.censored_glm(f"censored(y, left=0) ~ {terms}", AGES)
    table = fit.marginal_effects(kind="latent")
    assert table.estimate["age"] == pytest.approx(slope, abs=1e-6)
    assert_allclose(jg.marginal_effects(fit).table, table)


@pytest.mark.parametrize(
    ("term", "rate"),
    [
        ("C(age >= 65)", lambda age: 0),
        ("floor(age / 2)", lambda age: 0),
        ("sign(age - 65)", lambda age: 0),
        ("ifelse(age == 65, 1, 0)", lambda age: 0),
        ("ifelse(age > 65.0000001, 3, 0)", lambda age: 0),
        ("ifelse(age >= 65, age**2, 0)", lambda age: 2 * age * (age >= 65)),
        ("pmax(age - 65, 0)", lambda age: np.heaviside(age - 65, 0.5)),
        ("I((age - 62) ** 1.5)", lambda age: 1.5 * np.sqrt(age - 62)),
        ("log(age - 61.999)", lambda age: 1 / (age - 61.999)),
        ("I((age - 65) ** 2)", lambda age: 2 * (age - 65)),
    ],
)
def test_no_step_is_differentiated_across(term, rate):
    fit = jg.glm(f"y ~ age + {term}", AGES)
    gradient = np.array([0, 1, np.mean(rate(AGES.age))])
    expected = gradient @ fit.coef, np.sqrt(gradient @ fit.vcov() @ gradient)
    assert_allclose(jg.marginal_effects(fit).table.loc["age", BOTH], expected, 2e-6)


def test_rows_with_an_infinite_slope_are_named_and_left_out():
    data = AGES.assign(z=[4, 0, 1, 9, 0, 2, 1e-12, 3])
    fit = jg.censored_glm("censored(y, left=0) ~ age + sqrt(z)", data)
    with pytest.warns(jg.DataWarning, match="`z` is infinite in rows 1 and 4"):
        table, rows = fit.marginal_effects(), fit.marginal_effects(average=False)
    slopes = fit.coef["sqrt(z)"] / (2 * np.sqrt(data.z.where(data.z > 0)))
    assert_allclose(rows["z"], slopes, 1e-6)
    assert_allclose(table.estimate, [fit.coef["age"], slopes.mean()], 1e-6)
    with pytest.warns(jg.DataWarning, match="age only in steps"):
        assert jg.marginal_effects(jg.glm("y ~ I(age >= 65)", AGES)).table.estimate["age"] == 0


def test_a_nonlinear_mean_may_have_an_infinite_slope_too():
    data = AGES.assign(z=AGES.age - 62)
    fit = jg.nls("y ~ a * z**h", data, start={"a": 1, "h": 1})
    (a, h), z = fit.coef, data.z[1:]
    with pytest.warns(jg.DataWarning, match="`z` is infinite in row 0"):
        assert_allclose(jg.marginal_effects(fit).table.estimate, np.mean(a * h * z ** (h - 1)))


def split(data):
    return data.assign(y=data.y + 8 * (np.sin(7 * np.arange(len(data))) + data.x / 4 > 0.5))


@pytest.mark.parametrize(
    "make",
    [
        lambda: jg.mixture("y ~ x + b", split(DATA), membership="~ x", starts=3),
        lambda: jg.mixture("y ~ x + b", split(DATA), varying="~ 1", starts=3),
        lambda: jg.glm(
            "I(count * (cluster > 6)) ~ x",
            DATA,
            jg.ZeroInflated("poisson"),
            formulas={"zero": "~ b + offset(log(x))"},
        ),
        lambda: jg.nls(
            "y ~ (u + v * (b == 'v')) * x / (k + log(x))", DATA, start={"u": 1, "v": 0, "k": 1}
        ),
        lambda: jg.random_intercept("count ~ x * b", DATA, "poisson", group="cluster"),
    ],
)
def test_errors_of_joint_models_equal_differences_of_their_law(make):
    fitted = fitted_of(fit := make())

    def effects(values):
        changes = {"x": DATA.x + 1e-4}, {"x": DATA.x - 1e-4}, {"b": "v"}, {"b": "u"}
        rows = (fitted.rows(DATA.assign(**change)) for change in changes)
        up, down, v, u = (fitted.method.law(fitted, own, values).mean().mean() for own in rows)
        return np.array([(up - down) / 2e-4, v - u])

    values = fitted.estimate.values
    moves = [(effects(values + h) - effects(values - h)) / 2e-3 for h in 1e-3 * fitted.root.T]
    table = jg.marginal_effects(fit, ["x", "b"]).table
    assert_allclose(table.estimate, effects(values), 1e-6)
    assert_allclose(table.se, np.linalg.norm(moves, axis=0), 1e-5)


@pytest.mark.parametrize("scale", ["response", "mean", "link"])
def test_scales_are_those_of_predict_and_reach_the_dispersion_formula(scale):
    fit = jg.glm("y ~ x + e", DATA, "lognormal", dispersion_formula="~ x")
    up, down = (fit.predict(DATA.assign(x=DATA.x + h), scale=scale).mean() for h in (1e-5, -1e-5))
    found = jg.marginal_effects(fit, "x", scale=scale).table.estimate
    assert_allclose(found, (up - down) / 2e-5, 1e-7)


def test_blocks_frequencies_gaps_and_arrays_change_nothing(monkeypatch):
    data = DATA.assign(flag=DATA.flag == 1, x=DATA.x.mask(DATA.index == 3))
    formula = "count ~ bs(x, df=3) * flag + ifelse(is.na(e), 0, e)"
    data.loc[5, "e"] = np.nan
    expected = jg.marginal_effects(jg.glm(formula, data, "poisson", frequencies=3 * data.w)).table
    monkeypatch.setattr(marginal_effects, "_BLOCK", 1)
    repeated = jg.glm(formula, data.loc[data.index.repeat(3 * data.w)], "poisson")
    assert list(expected.index) == ["x", "flag[True]", "e"]
    assert_allclose(jg.marginal_effects(repeated).table[BOTH], expected[BOTH], 1e-6)
    fits = (
        jg.glm("count ~ x + e", DATA, "poisson"),
        jg.glm_from_arrays(DATA.assign(one=1)[["one", "x", "e"]], DATA["count"], "poisson"),
    )
    assert_allclose(*(jg.marginal_effects(fit, at={"e": 2}).table for fit in fits), 1e-7)


def test_an_effect_that_aliased_columns_decide_is_nan():
    with pytest.warns(jg.AliasingWarning):
        fit = jg.glm(
            "y ~ a * b + x + e + twice", DATA.query("a != 'r' or b != 'v'").eval("twice = 2 * e")
        )
    with pytest.warns(jg.AliasingWarning, match="not estimable"):
        table = jg.marginal_effects(fit).table
    assert list(table.dropna().index) == ["a[q]", "x"]
    assert table.estimate["x"] == pytest.approx(fit.coef["x"])


def test_an_effect_that_cancels_is_not_significant():
    table = jg.marginal_effects(jg.glm("y ~ center(x):b", DATA), "b").table
    assert table.estimate["b[v]"] == 0 and not table.p["b[v]"] < 1


def test_bad_arguments_are_explained():
    fit = jg.glm(*CURVED)
    for arguments, message in [
        ({"variables": "xx"}, "not a variable of the model. Those are"),
        ({"variables": []}, "list of distinct names"),
        ({"at": {"a": "z"}}, "its levels are 'p'"),
        ({"at": {"x": "mean"}}, "finite numbers"),
        ({"at": {"x": []}}, "finite numbers"),
        ({"at": [1]}, "must be a dict"),
        ({"by": "nothing"}, "nothing"),
        ({"by": "b", "at": {"b": "u"}}, "both at and by"),
        ({"scale": "odds"}, "scale must be"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            jg.marginal_effects(fit, **arguments)
    with pytest.warns(jg.DataWarning, match="sets `x` to 9, outside the data"):
        jg.marginal_effects(fit, "a", at={"x": [2, 9]})
    lagged = jg.glm("y ~ lag(x) + e", DATA)
    with pytest.raises(jg.InputError, match="reads other rows"):
        jg.marginal_effects(lagged)
    assert_allclose(jg.marginal_effects(lagged, "e").table.estimate, lagged.coef["e"])
    assert list(jg.marginal_effects(jg.glm(*CURVED, ridge=1.0)).table) == BOTH


def test_plots_and_the_report_show_the_table(tmp_path):
    fit = jg.glm("count ~ a + x + lag(e)", DATA, "poisson")
    for result in jg.marginal_means(jg.glm(*CURVED), "a"), jg.marginal_effects(fit, ["a", "x"]):
        (ax,), table = jg.plot(result).axes, result.table
        assert_allclose(ax.lines[-1].get_xdata(), table.estimate)
        assert_allclose(
            np.array(ax.collections[0].get_segments())[..., 0], table[["lower", "upper"]]
        )
        plt.close(ax.figure)
    assert [text.get_text() for text in ax.texts] == ["a[q]", "a[r]", "x"]
    html = jg.report(fit, tmp_path / "report.html", influence=None).read_text("utf-8")
    assert f"{table.estimate['x']:.6g}" in html and "Not shown: e;" in html


@pytest.mark.parametrize(("term", "goal"), [("e", "sign"), ("a[q]", "significance")])
def test_fragility_follows_an_effect(term, goal):
    def fitted(data):
        return jg.glm("cbind(wins, w - wins) ~ a * e + x", data, "binomial")

    found = jg.fragility(fitted(DATA), term, goal, max_share=0.3, target="effect")
    tables = (jg.marginal_effects(fitted(DATA.drop(found.rows[:k]))).table for k in (0, -1, None))
    first, before, last = (table.loc[term] for table in tables)
    assert_allclose(found.path.iloc[[0, -1]][BOTH], [first[BOTH], last[BOTH]], 1e-6)
    if goal == "sign":
        assert last.estimate * first.estimate < 0 < before.estimate * first.estimate
    else:
        assert before.p < 0.05 < last.p
    assert f"the average effect of {term}" in found.verdict
    with pytest.raises(jg.InputError, match="no effect 'a'"):
        jg.fragility(fitted(DATA), "a", target="effect")

"""Published figures for deletion, and the tables that users see."""

import io
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg
from jaxglm._runtime import progress

FORMULA = "patents ~ rd_sales * exp(log_rd / 5)"


@pytest.fixture(scope="module")
def patents():
    return jg.datasets.load("patents").set_axis(range(1, 71))


@pytest.fixture(scope="module")
def poisson(patents):
    return jg.glm(FORMULA, patents, "poisson")


def close(found, expected, rel=5e-6):
    np.testing.assert_allclose(found, expected, rtol=rel)


def test_patents_poisson(poisson):
    exact, one_step = jg.influence(poisson), jg.influence(poisson, "one-step")
    close(one_step.cooks_distance[[6, 47, 40, 66]], [554.744, 3.63229, 1.04756, 1.02349])
    close(exact.cooks_distance[[6, 47, 40, 66]], [281.742, 3.68386, 0.973094, 1.13696])
    close(exact.coef.loc[6], [-1.184868, -3.815367, 2.268954, 3.845732])
    close(exact.dffits[6], -88.022, 2e-5)
    close(exact.covratio[[6, 47, 1]], [179.085, 1.98740, 0.988448])
    close(exact.deviance_drop[[66, 69, 6]], [57.0106, 44.5503, 3.87615])
    close(exact.leverage[[1, 6, 47, 52]], [0.047742, 0.997776, 0.457340, 0.184110], 2e-5)
    assert exact.leverage.sum() == pytest.approx(4)
    assert one_step.error.isna().all()


def test_patents_negative_binomial(patents):
    exact = jg.influence(jg.glm(FORMULA, patents, jg.NegativeBinomial()))
    close(exact.cooks_distance[[1, 6, 52]], [0.011931, 14.512, 0.25901], 1e-4)
    np.testing.assert_allclose(exact.deviance_drop[[17, 15, 39]], [3.315, 2.670, -0.294], atol=1e-3)
    close(exact.family_params.loc[17, "alpha"], 0.24956, 4e-5)


def test_car_insurance_leverage():
    formula = "claims ~ C(merit) + C(driver_class) + offset(log(insured))"
    fit = jg.glm(formula, jg.datasets.load("car_insurance"), "poisson")
    close(jg.influence(fit).leverage[0], 0.920990)


def test_flagged_names_each_broken_rule(poisson):
    influence = jg.influence(poisson)
    flagged, table = influence.flagged(), influence.to_frame()
    assert flagged.index[:2].tolist() == [6, 47]
    for rule, limits in influence.thresholds.iterrows():
        values = table.filter(regex=f"^{limits['measure']}")
        broken = ((values < limits["lower"]) | (values > limits["upper"])).any(axis=1)
        named = [rule in rules.split("; ") for rules in flagged["rules"]]
        assert set(flagged.index[named]) == set(table.index[broken])
    assert influence.thresholds.loc["leverage > 2p/n", "upper"] == pytest.approx(8 / 70)


@pytest.mark.parametrize("method", ["exact", "one-step"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_leverage_one_has_no_refit_and_harms_no_other_row(family, method):
    data = {"g": list("aaab"), "y": [1, 2, 6, 7]}
    influence = jg.influence(jg.glm("y ~ 0 + g", data, family), method)
    table = influence.to_frame()
    assert table["leverage"][3] == 1
    assert table.loc[3].drop(["leverage", "reason"]).isna().all()
    assert "leverage 1" in table["reason"][3]
    assert "leverage 1" in influence.flagged()["rules"].iloc[0]
    assert table.iloc[:3].drop(columns="error").notna().all(axis=None)
    if method == "exact":
        close(influence.loo_fitted[:3], [4, 3.5, 1.5])


def test_a_deletion_that_causes_separation():
    data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [0, 0, 1, 0, 0, 1, 1, 1]}
    influence = jg.influence(jg.glm("y ~ x", data, "binomial"))
    assert influence.reason.str.startswith("separation").tolist() == [k == 2 for k in range(8)]
    assert influence.cooks_distance.isna().tolist() == [k == 2 for k in range(8)]


def test_a_fit_on_the_boundary_is_refitted_on_it():
    with pytest.warns(jg.BoundaryWarning):
        fit = jg.glm("y ~ x", {"x": [0, 1, 2, 3], "y": [0, 0, 1, 9]}, jg.Poisson("identity"))
    with pytest.warns(jg.BoundaryWarning, match="refits hold"):
        influence = jg.influence(fit)
    np.testing.assert_allclose(influence.coef.loc[3], [0, 1 / 3], atol=1e-8)


def test_rows_are_positions_in_the_data(patents, poisson):
    data = pd.concat([patents.head(1).assign(rd_sales=np.nan), patents])
    fit = jg.glm(FORMULA, data, "poisson")
    part = jg.influence(fit, rows=[47, 0, -1]).to_frame()
    assert part.index.tolist() == [47, 1, 70]
    assert part["reason"].tolist() == ["", "not used in the fit", ""]
    whole = jg.influence(poisson).to_frame().loc[[47, 70]]
    pd.testing.assert_frame_equal(part.iloc[[0, 2]], whole, atol=1e-6)
    assert jg.influence(fit, rows=[0]).to_frame()["cooks_distance"].isna().all()


def test_deletion_removes_every_copy(patents):
    copies = np.arange(70) % 3 + 1
    influence = jg.influence(jg.glm(FORMULA, patents, "poisson", frequencies=copies))
    without = jg.glm(FORMULA, patents.drop(47), "poisson", frequencies=np.delete(copies, 46))
    close(influence.coef.loc[47], without.coef)


def test_no_measure_depends_on_units_or_on_aliased_columns():
    fabric = jg.datasets.load("fabric")
    plain = jg.influence(jg.glm("faults ~ length", fabric, jg.Gamma("log"))).to_frame()
    with pytest.warns(jg.AliasingWarning):
        fit = jg.glm("I(1e6 * faults) ~ I(length + 1e9) + length", fabric, jg.Gamma("log"))
    names = [
        "leverage",
        "student_resid",
        "cooks_distance",
        "dffits",
        "covratio",
        "likelihood_distance",
    ]
    close(jg.influence(fit).to_frame()[names], plain[names], 1e-4)


def test_one_step_is_exact_in_the_linear_model():
    fit = jg.glm("faults ~ length", jg.datasets.load("fabric"))
    tables = [jg.influence(fit, m).to_frame().drop(columns="error") for m in ("exact", "one-step")]
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "onestep"}, "one-step"),
        ({"rows": [70]}, "no position 70"),
        ({"rows": ["a"]}, "get_indexer"),
        ({"rows": []}, "No rows"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_arguments(poisson, arguments, message):
    with pytest.raises(jg.InputError, match=message):
        jg.influence(poisson, **arguments)


def test_a_fit_without_a_maximum_is_refused():
    with pytest.warns(jg.SeparationWarning):
        fit = jg.glm("y ~ x", {"x": [1, 2, 2, 3], "y": [0, 0, 1, 1]}, "binomial")
    with pytest.raises(jg.InputError, match="separation"):
        jg.influence(fit)


@pytest.mark.parametrize("terminal", [True, False])
def test_long_runs_show_progress_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with progress(10, "Refitting") as advance:
        time.sleep(1.1 * terminal)
        advance(5)
    assert ("5/10" in stream.getvalue()) == terminal

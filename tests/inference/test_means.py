"""Marginal means against emmeans."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg

R = json.loads((Path(__file__).parents[1] / "reference/effects.json").read_text())
DATA = pd.DataFrame(R["data"])
COUNTS = "count ~ a * b + c + log(x) + flag + offset(log(e))", DATA, "poisson"
SHARES = "cbind(wins, w - wins) ~ a + b * c + x", DATA, "binomial"
CASES = {
    "equal": (COUNTS, {"variables": "a"}),
    "by": (COUNTS, {"variables": "a", "by": "b"}),
    "crossed": (COUNTS, {"variables": ["b", "a"]}),
    "at": (COUNTS, {"variables": "x", "at": {"x": [1.5, 2, 3], "c": ["k", "m"]}}),
    "proportional": (SHARES, {"variables": "a", "weights": "proportional"}),
    "cells": (SHARES, {"variables": "a", "weights": "cells"}),
    "inverse": (("y ~ a + b + x", DATA, "gamma"), {"variables": "a"}),
}


def agree(table, expected, columns=("estimate", "se", "lower", "upper", "p")):
    for name in columns:
        # R finds a quantile of the studentized range to four decimals.
        rtol = 2e-4 if name in ("lower", "upper") else 2e-6
        assert_allclose(table[name], np.array(expected[name], float), rtol, 1e-9, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_means_and_pairs_equal_emmeans(case):
    model, arguments = CASES[case]
    means = jg.marginal_means(jg.glm(*model), **arguments)
    agree(means.table, R[case]["means"])
    agree(means.pairs(), R[case]["tukey"])
    agree(means.pairs(adjust="holm"), R[case]["holm"])
    for kind in ("difference", "ratio"):
        agree(means.pairs(kind, adjust=None), R[case][kind])


def test_warpbreaks():
    data = pd.DataFrame(R["warpbreaks"])
    data["tension"] = pd.Categorical(data.tension, ["L", "M", "H"])
    means = jg.marginal_means(jg.glm("breaks ~ wool * tension", data, "poisson"), "tension")
    pairs = pickle.loads(pickle.dumps(means)).pairs()
    assert list(means.table.index) == ["L", "M", "H"] and "wool, with equal" in str(means)
    assert_allclose(pairs.loc["L / M", ["estimate", "se"]], [1.349312, 0.0824113], 1e-6)
    assert_allclose(pairs.loc["M / H", ["estimate", "p"]], [1.223876, 0.0093], atol=5e-5)


def test_an_empty_cell_gives_nan_but_leaves_the_differences_that_are_estimable():
    with pytest.warns(jg.AliasingWarning):
        fit = jg.glm("y ~ a * b + c", DATA.query("a != 'r' or b != 'v'"))
    for case, arguments, label in (
        ("empty", ("a", "b"), "a = r, b = v"),
        ("additive", "c", "c = k"),
    ):
        with pytest.warns(jg.AliasingWarning, match=f"{label}.*not estimable"):
            means = jg.marginal_means(fit, *arguments)
        assert "has no rows" in means.notes[0]
        agree(means.table, R[case]["means"])
        agree(means.pairs(), R[case]["tukey"])
        agree(means.pairs(adjust="holm"), R[case]["holm"])


def test_many_factors_are_not_crossed_and_an_offset_argument_stands_at_its_mean():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(0, 2, (200, 40))).add_prefix("f")
    y, offset = rng.normal(size=200), rng.normal(size=200)
    by_formula = jg.glm("y ~ .", X.assign(y=y), offset=offset)
    for fit in (by_formula, jg.glm_from_arrays(X.assign(one=1)[["one", *X]], y, offset=offset)):
        b = fit.coef.to_numpy()
        expected = b[0] + b[1] * np.arange(2) + b[2:].sum() / 2 + offset.mean()
        assert_allclose(jg.marginal_means(fit, "f0").table.estimate, expected)


def test_an_exposure_can_be_set():
    fit = jg.glm("count ~ a + offset(log(e))", DATA, "poisson")
    totals = DATA.groupby("a")[["count", "e"]].sum()
    assert_allclose(
        jg.marginal_means(fit, "a", at={"e": 10}).table.estimate, 10 * totals["count"] / totals.e
    )


def test_means_reach_every_formula_and_offset():
    options = {"family": jg.ZeroInflated("poisson"), "formulas": {"zero": "~ x + offset(log(e))"}}
    fit = jg.glm("I(count * (cluster > 6)) ~ b", DATA, **options)
    grid = {"b": ["u", "v"], "x": DATA.x.mean(), "e": np.exp(np.log(DATA.e).mean())}
    expected = fit.predict(grid, interval="confidence")
    assert_allclose(jg.marginal_means(fit, "b").table[list(expected)], expected)


def test_a_mean_outside_the_familys_range_is_nan():
    with pytest.warns(jg.DataWarning), pytest.warns(jg.FitWarning, match="x = 50.*not positive"):
        means = jg.marginal_means(jg.glm("y ~ x", DATA, "gamma"), "x", at={"x": [2, 50]})
    assert list(means.table.estimate.isna()) == [False, True]


@pytest.mark.parametrize("family", [jg.Ordinal(), jg.Multinomial()], ids=lambda f: f.name)
def test_each_level_of_the_response_has_its_mean(family):
    fit = jg.glm("w ~ b + x", DATA, family)
    expected = fit.predict({"b": ["u", "v"], "x": DATA.x.mean()}, interval="confidence")
    means = jg.marginal_means(fit, "b")
    for column in ("estimate", "se", "lower", "upper"):
        assert_allclose(means.table[column].unstack("w"), expected[column])
    assert_allclose(means.pairs("difference").estimate, -expected["estimate"].diff().iloc[1])


def test_bad_arguments_are_explained():
    fit = jg.glm(*COUNTS)
    for call, message in [
        (lambda: jg.marginal_means(fit, "y"), "not a variable of the model"),
        (lambda: jg.marginal_means(fit, "a", by="a"), "both variables and by"),
        (lambda: jg.marginal_means(fit, "a", at={"b": "w"}), "its levels are 'u'"),
        (lambda: jg.marginal_means(fit, "a", weights="outer"), "weights must be one of"),
        (lambda: jg.marginal_means(fit, "x").pairs(), "only one mean"),
        (lambda: jg.marginal_means(fit, "a").pairs("odds ratio"), "probabilities"),
        (lambda: jg.marginal_means(fit, "a").pairs(adjust="sidak"), "adjust must be"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            call()

"""Stepwise selection takes the steps of R's `step`, and of a search by brute force."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg
from jaxglm.engine.seeds import entropy_of, stream

R = json.loads((Path(__file__).parents[1] / "reference/remedies.json").read_text())
DATA, PAIRS = pd.DataFrame(R["data"]), "(x + z + u + g)^2"
SEARCHES = {
    "backward": lambda: jg.select(jg.glm(f"count ~ {PAIRS}", DATA, "poisson"), "aic", "backward"),
    "forward": lambda: jg.select(
        jg.glm("count ~ offset(log(w) / 9)", DATA, "poisson"), "aic", "forward", PAIRS
    ),
    "both": lambda: jg.select(jg.glm("count ~ u * g", DATA, "poisson"), scope=PAIRS),
    "bic": lambda: jg.select(jg.glm(f"y ~ {PAIRS}", DATA, weights="w"), "bic"),
    "origin": lambda: jg.select(jg.glm("y ~ 0 + g + x + u + g:z", DATA), direction="backward"),
    "censored": lambda: jg.select(jg.censored_glm("censored(y, right=2.5) ~ x * u + z + g", DATA)),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_the_path_is_that_of_step(name):
    path, expected = SEARCHES[name]().path, R["step"][name]
    assert path.step[1:].tolist() == expected["steps"]
    assert_allclose(np.diff(path.iloc[:, -1]), expected["gains"], atol=1e-6)


def test_the_swiss_provinces_lose_only_examination():
    found = jg.select(jg.glm("Fertility ~ .", R["swiss"]))
    assert found.path.step.tolist() == ["<start>", "- Examination"]
    assert found.fit.aic == pytest.approx(325.2408, abs=5e-5)
    for text in (found, found.fit.summary(), pickle.loads(pickle.dumps(found))):
        assert "too small" in " ".join(str(text).split())


def test_the_chosen_fit_keeps_rows_offset_and_options(tmp_path):
    data = DATA.assign(u=DATA.u.mask(DATA.index < 9)).rename(columns={"z": "a z"})
    fit = jg.glm("count ~ `a z` + u + offset(log(w) / 9)", data, "poisson", cov="HC1")
    chosen = jg.select(fit, "bic").fit
    assert chosen.formula == "count ~ `a z` + offset(log(w) / 9)"
    chosen.save(tmp_path / "fit")
    direct = jg.glm(chosen.formula, data[9:], "poisson", cov="HC1")
    for each in (chosen, jg.load(tmp_path / "fit")):
        assert_allclose([each.coef, each.se], [direct.coef, direct.se])
        assert_allclose(each.predict(data), direct.predict(data))
    with pytest.raises(jg.InputError, match="same rows"):
        jg.select(jg.glm("count ~ x", data, "poisson"), scope="u")


def test_kept_and_aliased_terms_and_forward_from_nothing():
    fit = jg.glm("y ~ u * w + x + z", DATA)
    assert jg.select(fit, "bic", keep="u:w").path.step.tolist() == ["<start>"]
    forward = jg.select(fit, "bic", "forward", keep="u")
    assert forward.path.step.tolist() == ["<start>", "+ x", "+ z"] and "u" in forward.fit.coef
    with pytest.warns(jg.AliasingWarning):
        aliased = jg.glm("y ~ x + z + I(x + z)", DATA)
    assert jg.select(aliased).fit.formula == "y ~ x + z"


@pytest.mark.parametrize("family", [jg.Gaussian(), jg.Quasi(jg.PowerVariance())])
def test_leave_one_out_is_exact_and_on_one_scale(family):
    data = DATA[:9].eval("v = exp(y / 5)")
    fit = jg.glm("v ~ x + u", data, family)
    found, fixed = jg.select(fit, "loo", "backward", keep="x"), fit.family
    assert len(found.path) > 1
    refits = (jg.glm(found.fit.formula, data.drop(k), family) for k in data.index)
    mu, y = np.array([f.predict(data)[k] for k, f in enumerate(refits)]), data.v
    p = fit.family_params.estimate.sum() if fixed.name == "Quasi" else 0
    loss = 2 * (
        y * (y ** (1 - p) - mu ** (1 - p)) / (1 - p) - (y ** (2 - p) - mu ** (2 - p)) / (2 - p)
    )
    assert found.path.loo.iloc[-1] == pytest.approx(loss.mean(), rel=1e-4)


@pytest.mark.parametrize("grouped", [False, True])
def test_inclusion_repeats_the_search_on_resampled_data(grouped):
    data = DATA.assign(unit=np.arange(120) // (6 if grouped else 1))
    data["y"] += 3 * np.sin(data.unit) * grouped

    def search(data):
        if grouped:
            return jg.select(jg.random_intercept("y ~ x + u", data, group="unit"), keep="x")
        return jg.select(jg.glm("count ~ x + u + z", data, "poisson"))

    n, chosen = data.unit.nunique(), []
    for k in range(6):
        drawn = stream(entropy_of(4), 1 + k).integers(n, size=n)
        rows = np.arange(120).reshape(n, -1)[drawn]
        sample = data.iloc[rows.ravel()].assign(unit=data.unit.to_numpy())
        chosen += search(sample).fit.coef.index.tolist()
    found = search(data).inclusion(6, seed=4)
    assert_allclose(found, [chosen.count(term) / 6 for term in found.index])
    assert 0 < found["u"] < 1


def test_reml_fits_are_compared_by_maximum_likelihood():
    def make(formula, method):
        return jg.gls(formula, DATA, jg.correlation.Exchangeable("g"), method=method)

    found = jg.select(make("y ~ x + u + z", "reml"))
    assert_allclose(found.path.aic, [make(f, "ml").aic for f in ("y ~ x + u + z", "y ~ x + z")])
    assert_allclose(found.fit.se, make("y ~ x + z", "reml").se, rtol=1e-6)
    assert found.inclusion(2)["x"] == 1


def test_a_robust_fit_is_judged_by_absolute_errors():
    fit = jg.robust_lm("y ~ x", DATA[:12])
    errors = jg.cross_validate(fit, "loo").scores["mean"]
    assert jg.select(fit, "loo", keep="x").path.loo[0] == pytest.approx(errors["absolute_error"])


def test_a_separating_candidate_is_passed_over_with_a_warning():
    fit = jg.glm("I(z > 0) ~ x", DATA.assign(s=DATA.z), "binomial")
    with pytest.warns(jg.ConvergenceWarning, match=r"\+ s"):
        assert "s" not in jg.select(fit, scope="s").fit.coef


def test_refusals():
    fit, single = jg.glm("y ~ x", DATA), DATA.assign(g=DATA.g.mask(DATA.index == 0, "e"))
    for call, message in [
        (lambda: jg.select(fit, "cp"), "criterion"),
        (lambda: jg.select(fit, direction="up"), "direction"),
        (lambda: jg.select(fit, scope="nothing"), "nothing"),
        (lambda: jg.select(fit, scope={"lower": "x", "upper": "x + z"}), "keep="),
        (lambda: jg.select(fit, keep="z"), "no term z"),
        (lambda: jg.select(jg.robust_lm("y ~ x", DATA)), "'loo'"),
        (lambda: jg.select(jg.glm("count ~ x", DATA, "quasipoisson"), "bic"), "'loo'"),
        (lambda: jg.select(jg.glm("y ~ g", single), "loo"), "one row"),
        (lambda: jg.select(jg.glm_from_arrays(DATA[["x"]], DATA.y)), "formula"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            call()

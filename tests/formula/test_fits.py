"""What the input means, followed through to fits, their functions and their files."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg

TOBIT = pd.DataFrame({"x": range(1, 9), "y": [0.1, 0.1, 0.3, 0.1, 0.6, 0.5, 0.9, 1.2]})
RATES = pd.DataFrame({"c": [1, 4, 3, 9, 7], "ex": range(2, 7), "x": [0, 1, 0, 1, 1]})
CALL = "print('ran')"
NAMES = ["owner`s age", f"z` + {CALL} + `z", CALL, f"z') + {CALL} + Q('z", "a ~ b", "{0}", "\n."]


def test_the_tobit_slope_in_float32_and_with_blank_values():
    low = TOBIT.y == 0.1
    blank = TOBIT.assign(y=TOBIT.y.mask(low), nd=low, lod=TOBIT.y.where(low))
    for left_side, data in [
        ("censored(y, left=0.1)", TOBIT.astype("float32")),
        ("censored(ifelse(nd, lod, y), is_left=nd)", blank),
        ("censored(y, left=lod)", blank.assign(y=TOBIT.y)),
    ]:
        assert_allclose(jg.censored_glm(f"{left_side} ~ x", data).coef["x"], 0.208355, atol=1e-6)


def test_every_censored_model_warns_if_no_row_is_censored():
    data = TOBIT.assign(g=[0, 1] * 4)
    for model, options in [
        (jg.censored_glm, {}),
        (jg.mixture, {"components": 1}),
        (jg.random_intercept, {"group": "g"}),
    ]:
        with pytest.warns(jg.FitWarning) as caught:
            model("censored(y, left=0) ~ x", data, **options)
        assert sum("No row of" in str(each.message) for each in caught) == 1


def test_rates_and_exposures():
    rate = jg.glm("c / ex ~ x", RATES, "poisson", weights="ex")
    count = jg.glm("c ~ x + offset(log(ex))", RATES, "poisson")
    assert_allclose([rate.se, count.se], [[0.5, 0.547723]] * 2, atol=1e-6)
    new = {"x": [0, 0], "ex": [0, 3]}
    assert_allclose(count.predict(new), [0, 2])
    assert_allclose(count.predict(new, interval="confidence").iloc[0], 0)
    with pytest.warns(jg.DataWarning, match="whole number"):
        jg.glm("c / ex ~ x", RATES, "poisson", weights="c")
    with pytest.raises(jg.InputError, match=r"glm_many\(.*responses="):
        jg.glm("cbind(c, ex) ~ x", RATES)


@pytest.mark.parametrize("name", NAMES)
def test_no_function_of_a_loaded_fit_runs_a_name_or_a_level(name, tmp_path, capsys):
    rng = np.random.default_rng(0)
    plain = pd.DataFrame(rng.normal(size=(40, 3)), columns=["y", "z", "w"])
    plain["g"] = ["a", "b"] * 20
    awkward = plain.replace({"g": {"b": "b" + name}}).rename(columns={"w": name})
    for model, left in ((jg.glm, "y"), (jg.censored_glm, "censored(y, left=-1)")):
        expected = model(f"{left} ~ .", plain)
        model(f"{left} ~ .", awkward).save(tmp_path / "fit")
        fit = jg.load(tmp_path / "fit")
        for function in (jg.anova, jg.drop1, lambda fit: jg.add1(fit, ".^2")):
            assert_allclose(function(fit), function(expected), rtol=1e-7, atol=1e-9)
        assert_allclose(fit.null_deviance, expected.null_deviance)
        assert_allclose(fit.predict(awkward), expected.fitted)
        assert jg.drop1(fit, [name]).index[1] == name
        assert jg.add1(model(f"{left} ~ z", awkward), [name]).index[1] == name
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "right",
    [
        CALL,
        f"x + offset({CALL})",
        f"lag({CALL})",
        f"ifelse(x > 0, x, {CALL})",
        "`print`('ran')",
        "Q('print')('ran')",
        "as.numeric(x).sum()",
        "bs(x, _context=1)",
        f"{{[{CALL} for _ in x]}}",
        f"I(f'{{{CALL.replace(chr(39), chr(34))}}}')",
        "np.load('ran')",
    ],
)
def test_a_formula_written_into_a_file_is_not_run(right, tmp_path, capsys):
    jg.glm("y ~ x", TOBIT).save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        for member in old.namelist():
            new.writestr(
                member, old.read(member).replace(b'"y ~ x"', json.dumps(f"y ~ {right}").encode())
            )
    with pytest.raises(jg.InputError, match="a saved formula may use only"):
        jg.load(tmp_path / "new")
    assert not capsys.readouterr().out

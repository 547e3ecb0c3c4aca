"""MM regression equals lmrob, and withstands what Huber's fit does not."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg

REFERENCE = Path(__file__).parents[1] / "reference"
R = json.loads((REFERENCE / "remedies.json").read_text())
STARS = pd.DataFrame(json.loads((REFERENCE / "stars.json").read_text())["data"])
DATA, FORMULA = pd.DataFrame(R["data"]), "y ~ bad + z + g"


def mm(formula=FORMULA, data=DATA, **options):
    return jg.robust_lm(formula, data, loss="mm", **options)


@pytest.mark.parametrize("seed", [0, 1])
def test_it_is_lmrob(seed):
    stars = mm("light ~ temperature", STARS, seed=seed)
    assert_allclose([*stars.coef, stars.scale], [-4.96939, 2.25316, 0.471458], rtol=5e-6)
    for name, fit in {"stars": stars, "weighted": mm(weights="w", seed=seed)}.items():
        expected = R["mm"][name]
        assert_allclose([*fit.coef, fit.scale], [*expected["coef"], expected["scale"]], rtol=1e-6)
        assert_allclose(fit.se, expected["se"], rtol=1e-5)
        assert_allclose(fit.robustness_weights, expected["weights"], atol=1e-6)


def test_it_does_not_care_how_remote_the_bad_rows_are():
    near, far = (mm(data=DATA.assign(bad=DATA.x.mask(DATA.index < 24, at))) for at in (50, 1e10))
    assert_allclose([far.coef, far.se], [near.coef, near.se], rtol=1e-6)
    assert far.coef["bad"] == pytest.approx(jg.glm("y ~ x + z + g", DATA[24:]).coef["x"], abs=0.05)
    assert jg.robust_lm(FORMULA, DATA).coef["bad"] < 0.5


def test_frequencies_repeat_rows_and_offsets_and_units_carry_through():
    repeated, counted = mm(data=DATA.loc[DATA.index.repeat(DATA.w)]), mm(frequencies="w")
    assert_allclose([counted.coef, counted.se], [repeated.coef, repeated.se], rtol=1e-6)
    plain, moved = mm(), mm("I(1e-9 * (y + u)) ~ I(bad + 1e8) + z + g + offset(1e-9 * u)")
    assert_allclose(1e9 * moved.coef[1:], plain.coef[1:], rtol=1e-5)
    with pytest.warns(jg.AliasingWarning):
        aliased = mm("y ~ bad + I(2 * bad) + z + g")
    assert_allclose([aliased.coef.dropna(), aliased.se.dropna()], [plain.coef, plain.se], rtol=1e-6)


@pytest.mark.parametrize(("levels", "size"), [(25, 12), (6, 500)])
def test_no_level_is_left_on_an_outlier(levels, size):
    """The last levels are so rare that a sample of the rows lacks them."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(levels + 4), [size] * levels + [4] * 4)
    x, bad = rng.normal(size=len(g)), np.arange(len(g)) % 4 == 0
    y = x + 3 * g + rng.normal(size=len(g)) / 4 + 30 * bad
    fit = mm("y ~ x + C(g)", {"x": x, "g": g, "y": y})
    assert np.abs(fit.fitted - x - 3 * g).max() < 0.6


def test_a_level_with_one_row_has_that_rows_error():
    fit = mm(data=DATA.assign(g=DATA.g.mask(DATA.index == 50, "single")))
    assert fit.se.iloc[-1] == pytest.approx(fit.scale, rel=0.3)
    assert "assume errors of equal spread" in str(fit.summary())


@pytest.mark.parametrize("line", [(0, 0), (1, 2)])
def test_an_exact_majority_is_found_and_warned_of(line):
    y = (line[0] + line[1] * DATA.x).where(DATA.index >= 40, DATA.y)
    with pytest.warns(jg.FitWarning, match="fitted exactly"):
        fit = mm("y ~ x", DATA.assign(y=y))
    assert_allclose(fit.coef, line, atol=1e-9)
    assert fit.se.isna().all()


def test_deletion_has_the_refits_scale():
    fit, without = mm(), mm(data=DATA.drop(30))
    found = jg.influence(fit, rows=[30]).to_frame().loc[30]
    miss = (DATA.y - without.predict(DATA))[30] / without.scale
    assert found.student_resid == pytest.approx(miss * np.sqrt(1 - found.leverage))


def test_a_file_opens_without_its_cache(tmp_path, monkeypatch):
    fit = mm(seed=None)
    fit.save(tmp_path / "fit")
    monkeypatch.setattr(jg, "__version__", "later")
    loaded = jg.load(tmp_path / "fit")
    assert_allclose([loaded.coef, loaded.se], [fit.coef, fit.se], rtol=1e-7)


def test_bad_input():
    with pytest.raises(jg.InputError, match="seed"):
        mm(seed=-1)
    with pytest.warns(jg.FitWarning, match="fitted exactly"):
        assert mm("y ~ x", DATA[:2]).se.isna().all()

"""A loaded fit is the fit that was saved, whatever its data looked like."""

import datetime
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxglm as jg

DATA = pd.DataFrame({"y": [2, 3, 9, 7, 5, 12, 4, 8], "x": [1, 2, np.nan, 4, 5, 6, 7, 8.5]})
TIMES = pd.date_range("2024-03-30", periods=8)
HALVES = np.arange(8) // 4


def again(fit, folder):
    fit.save(folder / "fit.jaxglm")
    return jg.load(folder / "fit.jaxglm")


def test_a_new_process_predicts_and_diagnoses_to_the_last_bit(tmp_path):
    fit = jg.glm("y ~ scale(x)", DATA, "poisson", cov="HC1")
    fit.save(tmp_path / "fit")
    results = (
        "np.concatenate([fit.se, fit.predict({'x': [3.3]}, interval='confidence').iloc[0], "
        "jg.influence(fit).cooks_distance, fit.residuals('quantile')])"
    )
    script = f"import jaxglm as jg, numpy as np; fit = jg.load('fit'); np.save('out', {results})"
    root = os.path.dirname(os.path.dirname(jg.__file__))
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([root, *sys.path])}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    assert_array_equal(np.load(tmp_path / "out.npy"), eval(results))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(20, 4, -2, name="row"),
        pd.Index([0, 0, 1, 2, 3, 5, 8, 13]),
        pd.Index(["a", "<b>&", "Größe", "", "e", None, "g", "h"], name="id"),
        pd.Index([1, "a", 2.5, (1, 2), True, datetime.date(2024, 1, 1), "g", "h"]),
        TIMES,
        TIMES.tz_localize("Europe/Zurich"),
        TIMES.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
        TIMES.to_period("D"),
        TIMES - TIMES[0],
        pd.interval_range(0, 8),
        pd.CategoricalIndex(list("abababab"), ["b", "a"], ordered=True),
        pd.MultiIndex.from_arrays([list("aaaabbbb"), TIMES], names=["site", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_the_index_survives(index, tmp_path):
    fit = jg.glm("y ~ x", DATA.set_axis(index), "poisson")
    assert_series_equal(again(fit, tmp_path).fitted, fit.fitted, check_exact=True, check_freq=False)


@pytest.mark.parametrize(
    "levels",
    [
        ["$x^$", "<b>&"],
        ["01", "1"],
        [True, False],
        pd.array([2**60, 2**60 + 1], "Int64"),
        pd.Categorical(["z", "a"], ["z", "unused", "a"], ordered=True),
        pd.cut([1, 9], [0, 5, 10]),
        TIMES[:2].tz_localize("Asia/Tokyo"),
        TIMES[:2].to_period("D"),
        TIMES[:2].date,
    ],
    ids=lambda levels: str(pd.Series(levels).dtype),
)
def test_levels_survive(levels, tmp_path):
    data = DATA.assign(g=pd.Series(levels).take(HALVES).array)
    data["g"] = data.g.where(data.index != 1)
    fit = jg.glm("y ~ C(g)", data, "poisson")
    loaded = again(fit, tmp_path)
    assert_series_equal(loaded.coef, fit.coef, check_exact=True)
    assert_series_equal(loaded.predict(data), fit.predict(data), check_exact=True)


@pytest.mark.filterwarnings("ignore:With only 3 clusters")
def test_arguments_given_as_arrays_survive(tmp_path):
    arguments = {
        "weights": [1, 2, 1, 0, 1, 3, 1, 1],
        "frequencies": [1, 1, 1, 1, np.nan, 1, 2, 1],
        "offset": np.arange(8) / 10,
        "cluster": ["a", "b", "c", "a", "b", "c", "a", None],
    }
    X = DATA[["x"]].assign(one=1)
    for fit in (
        jg.glm("y ~ x", DATA, "poisson", **arguments),
        jg.glm_from_arrays(X, DATA.y, "poisson", **arguments),
    ):
        loaded = again(fit, tmp_path)
        assert str(loaded.summary()) == str(fit.summary())
        assert_frame_equal(loaded.vcov(), fit.vcov(), check_exact=True)
        assert_series_equal(loaded.predict(X, offset=1), fit.predict(X, offset=1), check_exact=True)
        with pytest.raises(jg.InputError, match="offset"):
            loaded.predict(X)


@pytest.mark.parametrize("version", [jg.__version__, "later"])
def test_a_doubtful_fit_keeps_its_status_and_loads_without_warning(version, tmp_path, monkeypatch):
    data = {"y": [0, 0, 3, 5], "g": ["a", "a", "A", "A"]}
    with pytest.warns(jg.SeparationWarning), pytest.warns(jg.DataWarning):
        fit = jg.glm("y ~ g", data, "poisson")
    fit.save(tmp_path / "fit")
    monkeypatch.setattr(jg, "__version__", version)
    loaded = jg.load(tmp_path / "fit")
    assert loaded.status == jg.Status.SEPARATION and "Separation" in str(loaded.summary())
    assert_array_equal(loaded.coef, fit.coef)


def test_only_the_columns_of_the_model_are_written(tmp_path):
    data = DATA.assign(name="secret")
    for formula in ("y ~ x", "y ~ . - name"):
        saved = again(jg.glm(formula, data, "poisson"), tmp_path)._fitted.frame.data
        assert list(saved.dropna(axis=1, how="all").columns) == ["y", "x"]


def test_fits_can_be_made_saved_and_loaded_from_several_threads(tmp_path):
    def work(k):
        data = DATA.assign(y=DATA.y * (k + 1), x=DATA.x + k)
        fit = jg.glm("y ~ center(x)", data, "poisson")
        fit.save(tmp_path / "shared")
        assert jg.load(tmp_path / "shared").nobs == 7
        return fit.predict(data).to_numpy() / (k + 1)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, range(12)))
    np.testing.assert_allclose(results, [results[0]] * 12, rtol=1e-9)
    assert os.listdir(tmp_path) == ["shared"]

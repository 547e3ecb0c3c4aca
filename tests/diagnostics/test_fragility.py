"""The search for the worst set, against plain refits and exhaustive search."""

import pickle
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglm as jg


def line(n, slope, seed=0):
    x, z, e = np.random.default_rng(seed).normal(size=(3, n))
    return pd.DataFrame({"x": x, "z": z, "y": slope * x + e, "g": np.arange(n) // 4})


def holds(data, rows, goal):
    """By least squares in NumPy, for a slope that starts out positive."""
    rest = np.delete(data[["x", "y"]].to_numpy(), list(rows), axis=0)
    fit = stats.linregress(*rest.T)
    reach = stats.t.ppf(0.975, len(rest) - 2) * fit.stderr
    return fit.slope - {"sign": 0, "significance": reach, "both": -reach}[goal] < 0


@pytest.mark.parametrize(
    ("goal", "slope", "seed"), [("sign", 0.5, 1), ("significance", 1.1, 1), ("both", 0.0, 2)]
)
def test_no_smaller_set_exists_on_small_data(goal, slope, seed):
    data = line(14, slope, seed)
    data["y"] *= np.sign(np.cov(data.x, data.y)[0, 1])
    found = jg.fragility(jg.glm("y ~ x", data), "x", goal, max_share=0.6)
    count = len(found.rows)
    assert count > 1 and holds(data, found.rows, goal) and found.share == pytest.approx(count / 14)
    assert not any(holds(data, rows, goal) for rows in combinations(range(14), count - 1))
    assert "upper bound" in str(found) and found.path.index.tolist() == list(range(count + 1))


@pytest.mark.parametrize("options", [{"cov": "HC1"}, {"cov": "jackknife", "cluster": "g"}])
def test_the_refit_is_the_fit_to_the_other_rows(options):
    data = line(60, 0.6).set_axis(np.arange(60)[::-1] + 100)
    data.iloc[0, 0] = np.nan
    fit = jg.glm("y ~ x + z", data, **options)
    found = pickle.loads(pickle.dumps(jg.fragility(fit, "x", "significance", max_share=0.2)))
    plain = jg.glm("y ~ x + z", data.drop(data.index[found.rows]), **options)
    assert plain.pvalues["x"] > 0.05 and found.path.lower.iloc[-2] > 0
    assert_allclose(found.refit.conf_int(), plain.conf_int())
    assert_allclose(found.path[["lower", "upper"]].iloc[-1], plain.conf_int().loc["x"])
    pd.testing.assert_series_equal(found.refit.fitted.dropna(), plain.fitted.dropna())
    with pytest.raises(jg.InputError, match="remaining rows"):
        found.refit.save("unused")


def test_groups_go_whole_and_may_take_their_own_effects():
    data = line(48, 0.2)
    found = jg.fragility(jg.glm("y ~ x + C(g)", data), "x", by="g", max_share=0.6)
    assert sorted(found.rows) == np.flatnonzero(data.g.isin(found.groups)).tolist()
    plain = jg.glm("y ~ x + C(g)", data.drop(found.rows))
    assert plain.coef["x"] * found.path.estimate[0] < 0
    assert_allclose(found.refit.se["x"], plain.se["x"])


def test_tall_data_take_long_steps_and_waste_no_row():
    data = line(5000, 0.08)
    found = jg.fragility(jg.glm("y ~ x", data), "x")
    assert holds(data, found.rows, "sign") and not holds(data, found.rows[:-1], "sign")
    assert len(found.path) < 12 < len(found.rows)


def test_a_search_that_fails_says_so():
    fit = jg.glm("y ~ x", line(40, 3.0))
    found = jg.fragility(fit, "x")
    assert not found.found and found.refit is None and len(found.rows) == 0
    assert np.isnan(found.share) and "within 10%" in found.verdict and found.path.index[-1] == 4
    assert "raise max_share" in jg.fragility(fit, "x", by=np.arange(40) % 2).verdict


def test_deletions_that_separate_are_passed_over():
    data = {"x": np.arange(8.0), "y": [0, 0, 0, 1, 0, 1, 1, 1]}
    found = jg.fragility(jg.glm("y ~ x", data, "binomial"), "x", max_share=0.4)
    assert not found.found and "separation" in found.verdict


def test_refusals():
    data = line(30, 0.0).assign(twice=lambda d: 2 * d.x)
    with pytest.warns(jg.AliasingWarning):
        fit = jg.glm("y ~ x + twice", data)
    for arguments, message in (
        (("w",), "no coefficient 'w'.*Intercept, x"),
        (("twice",), "no estimate"),
        (("x", "significance"), "already holds"),
        (("x", "size"), "goal must be"),
        (("x", "sign", np.zeros(30)), "at least two"),
        (("x", "sign", None, 10), "max_share"),
    ):
        with pytest.raises(jg.InputError, match=message):
            jg.fragility(fit, *arguments)
    with pytest.raises(jg.InputError, match="Only goal='sign'"):
        jg.fragility(jg.glm("y ~ x", data, ridge=1.0), "x", "both")


def test_the_plot_and_the_report(tmp_path):
    fit = jg.glm("y ~ x", line(20, 0.1))
    found = jg.fragility(fit, "x")
    assert_allclose(jg.plot(found).axes[0].lines[0].get_ydata(), found.path.estimate)
    plt.close("all")
    page = jg.report(fit, tmp_path / "report.html", influence=None, fragility="x")
    assert found.verdict in page.read_text("utf-8")
    with pytest.raises(jg.InputError, match="no coefficient"):
        jg.report(fit, tmp_path / "report.html", fragility=["w"])

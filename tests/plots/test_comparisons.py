"""Plots that set a fit beside something else: simulations, other fits, or Kaplan-Meier's curve."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special

import jaxglm as jg
from jaxglm.diagnostics.plot_data import survival
from jaxglm.diagnostics.plot_data.analysis import Analysis
from tests.plots.test_plots import artist

R = json.loads((Path(__file__).parents[1] / "reference/remedies.json").read_text())
DATA = pd.DataFrame(R["data"])


@pytest.fixture
def fit():
    yield jg.glm("y ~ x + z", DATA)
    pyplot.close("all")


def curve_of(formula, family="gaussian"):
    return survival.kaplan_meier(Analysis(jg.censored_glm(formula, DATA, family)), 0.95)


def test_kaplan_meier_is_survfits_on_either_side(fit):
    expected = R["kaplan_meier"]
    right, left = (
        curve_of("censored(y, right=2.5) ~ x + z"),
        curve_of("censored(-y, left=-2.5) ~ x + z"),
    )
    assert_allclose([right.steps, right.above[1:]], [expected["time"], expected["surv"]], atol=1e-6)
    assert_allclose(
        right.band[:, 1:-1], [expected["lower"][:-1], expected["upper"][:-1]], atol=1e-6
    )
    assert_allclose(left.steps, -right.steps[::-1], atol=1e-6)
    assert_allclose(
        [left.above, *left.band], 1 - np.array([right.above, *right.band[::-1]])[:, ::-1]
    )
    ax = jg.plots.kaplan_meier(jg.censored_glm("censored(y, right=2.5) ~ x + z", DATA))
    assert_allclose(artist(ax, "Kaplan-Meier").get_data().values[:-1], right.above[:-1])
    with pytest.raises(jg.InputError, match="censored response"):
        jg.plots.kaplan_meier(fit)


def test_turnbulls_curve_is_kaplan_meiers_under_right_censoring():
    z, seen = DATA.y.to_numpy(), DATA.u.to_numpy() < 0.5
    found = survival._turnbull(z, np.where(seen, z, np.inf), seen, DATA.w.to_numpy())
    expected = survival._product_limit(z, seen, DATA.w.to_numpy(), 2)
    assert_allclose([found.steps, found.above[1:]], [expected.steps, expected.above[1:]], atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("censored(y, left=0, right=3) ~ x + z + g", "gaussian"),
        ("interval(np.floor(y), np.floor(y) + 1) ~ x + z + g", "gaussian"),
        ("censored(count, right=4) ~ z", "poisson"),
    ],
)
def test_the_curve_of_a_sound_model_follows_the_normal(formula, family):
    found = curve_of(formula, family)
    assert np.abs(found.above[1:] - special.ndtr(-found.steps)).max() < 0.13


def test_the_lineup_hides_the_data_where_it_says(fit):
    figure, answer = jg.plots.lineup(fit, "u", simulations=5)
    points = [ax.collections[0].get_offsets() for ax in figure.axes]
    real = [
        np.allclose(own, np.column_stack([DATA.u, fit.residuals("response")])) for own in points
    ]
    assert real == [k == answer for k in range(1, 7)]
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in figure.axes}) == 1
    with pytest.raises(jg.InputError, match="simulations"):
        jg.plots.lineup(fit, simulations=0)


def test_the_band_spans_the_simulated_smooths(fit):
    plot = jg.plots.residuals_vs_variable
    smooths = np.array(artist(plot(fit, "u", simulations=39), "simulated").get_segments())
    x, y = artist(plot(fit, "u", simulations=39, band=True), "95%").get_paths()[0].vertices.T
    heights, middle = smooths[:, 40, 1], x == smooths[0, 40, 0]
    assert_allclose(np.sort(y[middle]), [heights.min(), heights.max()])
    with pytest.raises(jg.InputError, match="39"):
        plot(fit, "u", simulations=19, band=True)


def test_the_order_plot_tells_groups_apart(fit):
    ax, own = jg.plots.residuals_vs_order(fit, by="g", simulations=0), DATA.g == "c"
    points = np.column_stack([DATA.index, fit.residuals("pearson", standardized=True)])
    assert_allclose(artist(ax, "c").get_offsets(), points[own])
    assert len(ax.lines) == 4 + 1


def test_several_fits_share_one_pair_of_axes(fit):
    fits = {"line": jg.glm("y ~ bad", DATA), "mm": jg.robust_lm("y ~ bad", DATA, loss="mm")}
    ax = jg.plots.fitted_curve(fits, "bad")
    for (name, each), band in zip(fits.items(), ax.collections[1:], strict=True):
        x, y = artist(ax, name).get_data()
        expected = each.predict({"bad": x}, interval="confidence")
        assert_allclose(y, expected.estimate)
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(expected.upper.max())
    with pytest.raises(jg.InputError, match="same response"):
        jg.plots.fitted_curve([fit, jg.glm("count ~ x", DATA)], "x")


def test_simex_is_drawn_for_the_coefficient_that_moves_most(fit):
    found = jg.simex(fit, {"x": 0.3}, simulations=4)
    (ax,) = jg.plot(found).axes
    assert_allclose(artist(ax, "refits").get_ydata(), found.path["x"])
    assert_allclose(artist(ax, "extrapolation").get_xydata()[0], [-1, found.coef["x"]])

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg
from jaxglm.diagnostics.plot_data import dependence, leverage, trends
from jaxglm.diagnostics.plot_data.analysis import Analysis
from jaxglm.diagnostics.plot_data.variables import component_effect, read_axis
from jaxglm.results.fit import fitted_of


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(1, 3, 61), "z": rng.normal(size=61)})
    table["g"] = np.resize([1, 2, 2], 61)
    return table.assign(y=np.log(table.x) * table.z + rng.normal(size=61))


def test_the_response_is_constant_along_the_reference_line(linear):
    line = trends.against_fitted(Analysis(linear)).reference
    assert_allclose(line.x + line.y, jg.datasets.load("wool").cycles.mean())


def test_the_component_line_undoes_the_effect(linear):
    line = trends.against_variable(
        Analysis(linear), read_axis(fitted_of(linear).frame, "load")
    ).reference
    assert_allclose(line.y, -linear.coef["load"] * line.x, atol=1e-8)


def test_effects_are_of_the_original_variable_with_the_others_typical(data):
    fit = jg.glm("y ~ log(x):z + z + C(g)", data)
    x, eta = component_effect(fitted_of(fit), read_axis(fitted_of(fit).frame, "x"))
    b, z = fit.coef, data.z.median()
    assert_allclose(
        eta,
        b["Intercept"] + b.filter(like="C(g)").item() + (b["z"] + b["log(x):z"] * np.log(x)) * z,
    )
    assert read_axis(fitted_of(fit).frame, "g").levels == [1, 2]


def test_arrays_have_effects_too(data):
    fit = jg.glm_from_arrays(
        np.column_stack([np.ones(61), data.x, data.z, data.g]), data.y.to_numpy()
    )
    x, eta = component_effect(fitted_of(fit), read_axis(fitted_of(fit).frame, fit.coef.index[1]))
    assert_allclose(np.polyfit(x, eta, 1)[0], fit.coef.iloc[1])


def test_a_lag_cannot_be_varied_alone(data):
    fit = jg.glm("y ~ lag(x) + z + g", data)
    x = read_axis(fitted_of(fit).frame, "x")
    assert trends.against_variable(Analysis(fit), x).reference is None
    with pytest.raises(jg.InputError, match="depends on other rows"):
        trends.partial_residuals(Analysis(fit), x)


def test_partial_residuals_agree_with_r(counts, r_plots):
    found = trends.partial_residuals(Analysis(counts), read_axis(fitted_of(counts).frame, "log_rd"))
    assert_allclose(found.y.values, r_plots["patents_partial"], atol=1e-7)


def test_added_variable_agrees_with_r(linear, r_plots):
    found, _ = leverage.added_variable(Analysis(linear), "load")
    assert_allclose(
        np.column_stack([found.x.values, found.y.values]), r_plots["wool_added"], atol=1e-7
    )


def test_the_added_variable_slope_is_the_coefficient(counts, data):
    assert leverage.added_variable(Analysis(counts), "rd_sales")[1] == pytest.approx(
        counts.coef["rd_sales"]
    )
    without, full = jg.glm("y ~ x + g", data), jg.glm("y ~ x + g + z", data)
    assert leverage.added_variable(Analysis(without), "z")[1] == pytest.approx(full.coef["z"])


def test_rows_lie_on_the_contour_of_their_cooks_distance(counts):
    analysis = Analysis(counts)
    found, cook = (
        leverage.against_leverage(analysis),
        jg.influence(counts, "one-step").cooks_distance,
    )
    for row in (5, 39, 46):
        contour = leverage.cook_contour(analysis, cook[row], found.x.values[row])
        assert contour.y[-1] == pytest.approx(abs(found.y.values[row]))


def test_lags_follow_the_given_order(data):
    fit = jg.glm("y ~ x + z + g", data)
    found = dependence.against_lag(Analysis(fit), 2, "x")
    ordered = fit.residuals("pearson", standardized=True)[data.x.sort_values().index]
    assert_allclose(found.x.values, ordered.shift(2).sort_index())


def test_neighbours_agree_too_well_where_a_curve_is_missed():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-1, 1, 120), rng.normal(0, 0.2, 120)
    levels = {}
    for bend in (0, 3):
        fit = jg.glm("y ~ x", {"x": x, "y": x + bend * x**2 + noise})
        levels[bend] = dependence.near_neighbours(Analysis(fit), 3).y.values.mean()
    assert levels[0] == pytest.approx(2, abs=0.4) and levels[3] < 0.3

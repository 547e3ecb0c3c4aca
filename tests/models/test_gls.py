"""Generalized least squares against nlme, and against dense matrices."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import signal, stats
from scipy.spatial.distance import pdist

import jaxglm as jg
from jaxglm.correlation import AR, Exchangeable, Spatial

R = json.loads((Path(__file__).parent.parent / "reference" / "gls.json").read_text())
DATA = {name: pd.DataFrame(columns) for name, columns in R["data"].items()}
LAKE, PANEL, TOPO, TREND = DATA["lake"], DATA["panel"], DATA["topo"], "level ~ I(year - 1920)"
STRUCTURES = {
    "ar1": AR(),
    "ar2": AR(2),
    "ar1_gaps": AR(time="year"),
    "ar3_gaps": AR(3, "year"),
    "ar2_groups": AR(2, "t", "g"),
    "continuous": AR(time="s", group="g"),
    "exchangeable": Exchangeable("g"),
    "exponential": Spatial(["x", "y"]),
    "gaussian": Spatial(["x", "y"], "gaussian", nugget=True),
    "spherical": Spatial(["x", "y"], "spherical"),
}


@functools.cache
def fitted(name):
    case, weights = R["fits"][name], "w" if name == "ar2_groups" else None
    data = DATA[case["data"]]
    return jg.gls(case["formula"], data, STRUCTURES[name], case["method"], weights=weights)


@pytest.mark.parametrize("name", STRUCTURES)
def test_against_nlme(name):
    fit, case = fitted(name), R["fits"][name]
    assert case["loglik"] - 1e-6 < fit.loglik < case["loglik"] + 1e-5
    assert_allclose((fit.coef - case["coef"]) / fit.se, 0, atol=1e-4)
    assert_allclose([*fit.se, fit.dispersion**0.5], [*case["se"], case["sigma"]], rtol=1e-4)
    assert_allclose(fit.family_params.estimate[1:], case["parameters"], rtol=1e-3)
    assert_allclose(np.log(fit.pvalues), np.log(case["p"]), rtol=1e-3, atol=1e-4)
    assert_allclose(fit.aic, case["aic"], atol=1e-4)
    if name.startswith("ar"):  # For the others nlme takes another root of the matrix.
        assert_allclose(fit.residuals()[:12], case["residuals"], atol=1e-3)


def dense(name, values):
    """The covariance of the panel's or the map's errors."""
    if name == "gaussian":
        d = np.hypot(*(np.subtract.outer(*[TOPO[c].to_numpy()] * 2) for c in "xy"))
        return values[0] * np.where(d == 0, 1, (1 - values[2]) * np.exp(-((d / values[1]) ** 2)))
    same = np.equal.outer(*[PANEL.g.to_numpy()] * 2)
    if name == "exchangeable":
        return values[0] * (values[1] * same + (1 - values[1]) * np.eye(len(same)))
    acf = [1, values[1] / (1 - values[2])]
    for _ in range(8):
        acf.append(values[1] * acf[-1] + values[2] * acf[-2])
    lags, sd = np.abs(np.subtract.outer(*[PANEL.t.to_numpy()] * 2)), PANEL.w.to_numpy() ** -0.5
    return values[0] * same * np.array(acf)[lags] * np.outer(sd, sd)


@pytest.mark.parametrize("name", ["ar2_groups", "exchangeable", "gaussian"])
def test_standard_errors_and_draws_against_dense_matrices(name):
    fit, (x, y) = fitted(name), TOPO[["x", "y"]].to_numpy().T
    if name == "gaussian":
        X, y = np.column_stack([x**0, x, y, x**2, y**2, x * y]), TOPO.z.to_numpy()
    else:
        X, y = np.column_stack([np.ones(len(PANEL)), PANEL.x]), PANEL.y.to_numpy()

    def reml(values):
        V = dense(name, values)
        information = X.T @ np.linalg.solve(V, X)
        r = y - X @ np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
        return (
            r @ np.linalg.solve(V, r) + sum(np.linalg.slogdet(m)[1] for m in (V, information))
        ) / 2

    at, se = fit.family_params.to_numpy().T
    steps = np.diag(1e-3 * se)
    hessian = [
        [reml(at + a + b) - reml(at + a - b) - reml(at - a + b) + reml(at - a - b) for a in steps]
        for b in steps
    ]
    assert_allclose(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)), 1, rtol=1e-3)
    factor = np.linalg.cholesky(dense(name, at))
    assert_allclose(factor @ fit.residuals(), y - fit.fitted, atol=1e-8)
    errors = fit.simulate(3000, seed=1).sub(fit.fitted, axis=0)
    white = np.linalg.solve(factor, errors)
    assert_allclose(white @ white.T / 3000, np.eye(len(y)), atol=0.11)
    if name == "exchangeable":
        end = jg.profile(fit, "rho").conf_int().iloc[1]
        lowest = min(reml([s, end]) for s in at[0] * np.linspace(1, 2, 101))
        assert_allclose(2 * (lowest - reml(at)), stats.chi2.ppf(0.95, 1), atol=5e-3)
        weighted = np.linalg.solve(dense(name, at), X)
        scores = pd.DataFrame(weighted).mul((y - fit.fitted).to_numpy(), axis=0).groupby(PANEL.g)
        pulls = scores.sum().to_numpy() @ np.linalg.inv(X.T @ weighted)
        assert_allclose(fit.vcov("HC0"), pulls.T @ pulls)


def test_the_highest_of_several_maxima():
    """The line within the groups falls, and that between them rises."""
    data = {"g": np.arange(8) // 2, "x": [0, 1, 4, 5, 8, 9, 12, 13]}
    data["y"] = [1, 0, 5.02, 4, 9, 8.02, 13, 12]
    fit = jg.gls("y ~ x", data, Exchangeable("g"), "ml")
    assert_allclose([fit.coef["x"], fit.loglik], [-0.9999, -3.081076], atol=1e-4)


def test_times_in_any_form_and_order():
    gaps, expected = DATA["gaps"], fitted("ar3_gaps")
    dates = pd.date_range("2001-03-01", periods=98, freq="MS")[gaps.year - 1875]
    days = pd.date_range("2001-03-01", periods=98, tz="Europe/Paris")[gaps.year - 1875]
    for time in (gaps.year / 12, gaps.year * 5, dates, days):
        fit = jg.gls(TREND, gaps.assign(time=time)[::-1], AR(3, "time"))
        assert_allclose(fit.residuals()[::-1], expected.residuals(), atol=1e-6)
    blanked = LAKE.assign(level=LAKE.level.where(LAKE.year.isin(gaps.year)))
    assert_allclose(jg.gls(TREND, blanked, AR(3)).loglik, expected.loglik)


def test_terms_are_tested_by_maximum_likelihood():
    full, null = (jg.gls(f, LAKE, AR(), "ml") for f in (TREND, "level ~ 1"))
    assert_allclose(jg.drop1(fitted("ar1")).chi2.iloc[1], 2 * (full.loglik - null.loglik))
    table = jg.compare(fitted("ar1"), jg.gls("level ~ 1", LAKE, AR()), full).loc["AIC"]
    assert table.notna().sum(axis=1).tolist() == [1, 1, 1]
    with pytest.raises(jg.InputError, match="differ in correlation"):
        jg.anova(null, fitted("ar2"))


def test_a_single_series_is_resampled_from_the_model():
    assert jg.bootstrap(fitted("ar1"), 3).method == "parametric"
    for options in ({"method": "cases"}, {"cluster": LAKE.year // 10}):
        with pytest.raises(jg.InputError, match="parametric"):
            jg.bootstrap(fitted("ar1"), 3, **options)


def test_boundaries_and_aliases():
    t = np.arange(30.0)
    data = {"t": t, "zigzag": (-1) ** t + np.sin(t) / 9, "drift": t**2}
    with pytest.warns(jg.BoundaryWarning, match="no correlation"):
        fit = jg.gls("zigzag ~ t", data, Spatial("t"))
    assert_allclose(fit.se, jg.glm("zigzag ~ t", data).se)
    with pytest.warns(jg.BoundaryWarning, match="random walk"):
        assert np.isnan(jg.gls("drift ~ 1", data, AR()).family_params.se["phi"])
    with pytest.warns(jg.BoundaryWarning, match="as low as"):
        jg.gls("zigzag ~ 1", data | {"g": np.maximum(t // 2, 1)}, Exchangeable("g"), "ml")
    with pytest.warns(jg.AliasingWarning, match="year"):
        fit = jg.gls(TREND + " + year", LAKE, AR())
    assert_allclose([*fit.se[:2], fit.loglik], [*fitted("ar1").se, fitted("ar1").loglik])


@pytest.mark.parametrize("name", ["continuous", "exchangeable", "gaussian"])
def test_saving(name, tmp_path):
    fitted(name).save(tmp_path / "fit")
    loaded = jg.load(tmp_path / "fit")
    assert loaded.correlation == STRUCTURES[name]
    assert loaded.residuals().equals(fitted(name).residuals())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jg.gls("y ~ x", PANEL, AR(time="t")), "Times are repeated in rows 0, "),
        (lambda: jg.gls("y ~ x", PANEL, Spatial(["t", "w"])), "Coordinates are repeated"),
        (lambda: jg.gls("y ~ x", PANEL, AR(2, "s", "g")), "on a grid"),
        (lambda: jg.gls("y ~ x", PANEL, AR(9, "t", "g")), "No series has"),
        (lambda: jg.gls("y ~ x", PANEL.assign(t="a"), AR(time="t")), "must hold numbers"),
        (lambda: jg.gls("y ~ x", PANEL.assign(g=1), Exchangeable("g")), "two groups"),
        (lambda: jg.gls("y ~ x", PANEL.assign(y=PANEL.x), AR()), "too little"),
        (lambda: jg.gls("y ~ 1", {"y": np.arange(5001)}, Spatial("y")), "limit is 5,000"),
        (lambda: jg.gls("y ~ x", PANEL, "ar1"), "correlation must be"),
        (lambda: jg.gls("y ~ x", PANEL, AR(), "REML "), "method must be"),
        (lambda: AR(time=PANEL.t), "name of a column"),
        (lambda: AR(0), "order must be"),
        (lambda: Spatial("x", nugget=0.1), "True or False"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(jg.InputError, match=words):
        make()


def test_a_model_without_coefficients():
    data = LAKE.assign(known=fitted("ar2").fitted)
    assert_allclose(jg.gls("level ~ 0 + offset(known)", data, AR(2)).loglik, fitted("ar2").loglik)


def drawn(plot, *arguments, **options):
    """A plot's points, and the least and the greatest height of its band."""
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    return *ax.lines[0].get_data(), heights.min(), heights.max()


def test_correlogram():
    plain = jg.glm(TREND, LAKE.sample(frac=1, random_state=0))
    _, values, low, high = drawn(jg.plots.correlogram, plain, order="year", lags=3)
    e = plain.residuals(standardized=True).sort_index().to_numpy()
    e = e - e.mean()
    assert_allclose(values, np.correlate(e, e, "full")[98:101] / (e @ e))
    assert_allclose([low, high], [-0.22, 0.18], atol=0.05)
    assert values[0] > 0.7 and np.abs(drawn(jg.plots.correlogram, fitted("ar2"))[1][:5]).max() < 0.1
    e = fitted("ar2_groups").residuals().pipe(lambda r: r - r.mean())
    expected = (e * e.groupby(PANEL.g).shift()).sum() / (e @ e)
    assert_allclose(drawn(jg.plots.correlogram, fitted("ar2_groups"))[1][0], expected)
    long = jg.glm("y ~ 1", {"y": np.random.default_rng(0).normal(size=10_000)})
    assert_allclose(drawn(jg.plots.correlogram, long)[2:], [-0.0196, 0.0196], atol=0.005)
    with pytest.raises(jg.InputError, match="longest series"):
        jg.plots.correlogram(fitted("ar2_groups"), lags=9)


def test_variogram():
    plain = jg.glm("z ~ x + y", TOPO)
    x, values, low, _ = drawn(jg.plots.variogram, plain, ["x", "y"], bins=8)
    e, distance = plain.residuals(standardized=True), pdist(TOPO[["x", "y"]])
    first = distance < distance.max() / 16
    halves = pdist(e.to_frame(), "sqeuclidean")[first] / 2 / e.var()
    assert_allclose([x[0], values[0]], [distance[first].mean(), halves.mean()])
    assert values[0] < low < drawn(jg.plots.variogram, fitted("exponential"), bins=8)[1][0]
    with pytest.raises(jg.InputError, match="coordinates must be"):
        jg.plots.variogram(plain)


def remedies(fit, data, **options):
    """What each of the check-up's calls gives."""
    findings = jg.check(fit, **options).findings
    names = {"jg": jg, "np": np, "data": data, "fit": fit}
    return {
        kind: eval(call, names) for kind, call in zip(findings.kind, findings.remedy, strict=True)
    }


def test_the_checkup_leads_to_an_order_that_suffices():
    rng, t = np.random.default_rng(0), np.arange(300)
    data = pd.DataFrame({"t": t, "x": rng.normal(size=300)})
    data["y"] = data.x + signal.lfilter([1], [1, -1.1, 0.5], rng.normal(size=300))
    data = data.sample(frac=1, random_state=0)
    first = remedies(jg.glm("y ~ x", data), data, order="t")["autocorrelation"]
    second = remedies(first, data)["autocorrelation"]
    assert (first.correlation, second.correlation) == (AR(1, "t"), AR(2, "t"))
    assert remedies(second, data) == {}
    data["y"] += 25 * (data.t == 9) + data.x**2
    found = remedies(jg.gls("y ~ x", data, AR(2, "t")), data)
    assert "I(x ** 2)" in found["curvature"].coef and found["outlier"].nobs < 300

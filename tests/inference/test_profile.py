import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

import jaxglm as jg
from jaxglm.plots._profile import profile as draw

FROM_R = json.loads((Path(__file__).parents[1] / "reference/variance.json").read_text())
MODEL = "count ~ x + g + offset(o)"


def test_coefficients_match_confint_in_r(gamma_fit, poisson_fit):
    for fit, expected in ((gamma_fit, FROM_R["gamma"]), (poisson_fit, FROM_R["poisson"])):
        table = jg.profile(fit).conf_int()
        assert list(table.index) == list(fit.coef.index)
        assert table.to_numpy() == pytest.approx(np.array(expected), abs=2e-6)


def test_negative_binomial_refits_the_other_parameters(nb_fit):
    alpha = jg.profile(nb_fit, "alpha")
    assert alpha.estimate == nb_fit.family.alpha
    assert list(alpha.conf_int()) == pytest.approx(FROM_R["alpha"], rel=1e-6)
    assert list(jg.profile(nb_fit, "x").conf_int()) == pytest.approx(FROM_R["nb_x"], abs=1e-6)
    assert alpha.curve([-0.1])["statistic"][0] == np.inf


def test_alpha_at_zero_gives_a_one_sided_interval(table):
    even = table.assign(count=2 + np.arange(len(table)) % 2, o=0.0)
    with pytest.warns(jg.BoundaryWarning):
        fit = jg.glm(MODEL, even, jg.NegativeBinomial())
    lower, upper = jg.profile(fit, "alpha").conf_int()
    assert lower == 0
    held = jg.glm(MODEL, even, jg.NegativeBinomial(upper))
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2(1).ppf(0.95))


def test_separation_gives_a_one_sided_interval(table):
    data = table.assign(count=table["count"] * (table["g"] != "c"))
    with pytest.warns(jg.SeparationWarning):
        fit = jg.glm(MODEL, data, "poisson")
    lower, upper = jg.profile(fit, "g[T.c]").conf_int()
    assert lower == -np.inf
    design = np.column_stack([np.ones(len(data)), data["x"], data["g"] == "b"])

    def loss(coef):
        mu = np.exp(design @ coef + data["o"] + upper * (data["g"] == "c"))
        return -stats.poisson(mu).logpmf(data["count"]).sum()

    held = optimize.minimize(loss, np.zeros(3)).fun
    assert 2 * (fit.loglik + held) == pytest.approx(stats.chi2(1).ppf(0.95), abs=1e-5)


def test_an_aliased_column_does_not_stand_in_for_the_held_one(table):
    with pytest.warns(jg.AliasingWarning):
        fit = jg.glm("count ~ x + trials + I(2 * x)", table, "poisson")
    lower, upper = jg.profile(fit, "x").conf_int()
    assert [lower, upper] == pytest.approx(list(fit.conf_int().loc["x"]), abs=0.1 * fit.se["x"])
    with pytest.raises(jg.InputError, match="aliased"):
        jg.profile(fit, "I(2 * x)")


def test_joint_region_and_plots(poisson_fit):
    joint = jg.profile(poisson_fit, ["x", "Intercept"])
    far = joint.estimate + 5 * poisson_fit.se[["x", "Intercept"]]
    assert joint.contains(joint.estimate)
    assert not joint.contains(far)
    # The region's shadow is the single profile.
    surface = joint.surface(9)
    single = joint["x"].curve(surface.index)["statistic"].to_numpy()
    assert np.all(surface.min(axis=1) >= single - 1e-8)
    assert surface.min(axis=1).iloc[4] == pytest.approx(single[4], abs=0.05)

    ax = draw(joint["x"], level=0.9)
    assert ax.lines[1].get_ydata()[0] == pytest.approx(stats.chi2(1).ppf(0.9))
    assert len(jg.plot(jg.profile(poisson_fit)).axes) >= 4
    assert jg.plot(joint).axes[0].get_ylabel() == "Intercept"
    plt.close("all")


def test_refusals(poisson_fit, table):
    with pytest.raises(jg.InputError, match="Choose from Intercept"):
        jg.profile(poisson_fit, "power")
    with pytest.raises(jg.InputError, match="once"):
        jg.profile(poisson_fit, ["x", "x"])
    with pytest.raises(jg.InputError, match="level"):
        jg.profile(poisson_fit, "x").conf_int(95)
    with pytest.raises(jg.InputError, match="two parameters"):
        jg.profile(poisson_fit).surface()
    with pytest.raises(jg.InputError, match="Expected a fit"):
        jg.profile(table, "x")

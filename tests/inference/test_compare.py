import numpy as np
import pytest

import jaxglm as jg


def test_fits_stand_side_by_side(poisson_fit, nb_fit):
    table = jg.compare(poisson_fit, wide=nb_fit)
    assert list(table) == ["Poisson, log", "wide"]
    assert list(table.loc[("x", "se")]) == [poisson_fit.se["x"], nb_fit.se["x"]]
    assert list(table.loc[("alpha", "estimate")]) == pytest.approx(
        [np.nan, nb_fit.family.alpha], nan_ok=True
    )
    assert list(table.loc[("AIC", "probabilities")]) == [poisson_fit.aic, nb_fit.aic]


def test_criteria_share_a_row_only_if_they_compare(table, gamma_fit):
    data = table.assign(count=table["count"] + 1)
    model = "count ~ x + g + offset(o)"
    counts, amounts = jg.glm(model, data, "poisson"), jg.glm(model, data[::-1], jg.Gamma("log"))
    found = jg.compare(counts, amounts, gamma_fit)
    assert list(found) == ["Poisson, log", "2: Gamma, log", "3: Gamma, log"]
    assert list(found.xs("AIC").index) == [
        "probabilities, data 1",
        "densities, data 1",
        "densities, data 2",
    ]
    assert (found.xs("AIC").notna().to_numpy() == np.eye(3)).all()
    assert (
        found.loc[("fit", "scaled deviance")].iloc[2] == gamma_fit.deviance / gamma_fit.dispersion
    )


def test_needs_fits(poisson_fit):
    with pytest.raises(jg.InputError, match="fitted models"):
        jg.compare([poisson_fit])

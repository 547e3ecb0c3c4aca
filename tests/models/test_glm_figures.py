"""Figures printed in the literature, or computed with R 4.2."""

import numpy as np
import pytest

import jaxglm as jg

PATENTS = "patents ~ rd_sales * exp(log_rd / 5)"
CARS = "claims ~ C(merit) + C(driver_class) + offset(log(insured))"
SHIPS = "incidents ~ type + C(built) + C(period) + offset(log1p(service))"


def fitted(name, formula, family):
    return jg.glm(formula, jg.datasets.load(name), family)


def assert_digits(found, printed):
    """Equal to the printed digits, give or take two units in the last."""
    for value, text in zip(np.atleast_1d(found), printed.split(), strict=True):
        assert value == pytest.approx(float(text), abs=2.5 * 10.0 ** -len(text.partition(".")[2]))


def theta(fit):
    alpha, se = fit.family_params.loc["alpha"]
    return 1 / alpha, se / alpha**2


def test_patents_poisson():
    fit = fitted("patents", PATENTS, "poisson")
    assert_digits(fit.coef, "-1.165795 -5.500615 2.299745 3.903434")
    assert_digits([fit.deviance, fit.null_deviance], "377.1818 3324.765")


def test_patents_negative_binomial():
    fit = fitted("patents", PATENTS, jg.NegativeBinomial())
    assert_digits(theta(fit), "3.40017 0.9285")
    assert_digits(fit.coef, "-1.855343 -8.23479 2.636000 5.74295")
    assert_digits([fit.deviance, fit.loglik], "78.533 -202.38013")
    assert fit.aic == pytest.approx(2 * 202.38013 + 2 * 5, abs=1e-4)


def test_car_insurance():
    fit = fitted("car_insurance", CARS, "poisson")
    assert_digits(
        [fit.coef.iloc[0], fit.deviance, fit.null_deviance], "-2.035736 579.5163 33854.16"
    )
    fit = fitted("car_insurance", CARS, jg.NegativeBinomial())
    assert_digits([*theta(fit), fit.deviance], "708.212 244.44 17.67152")


def test_rain():
    rain = jg.datasets.load("rain")
    wet = (rain["inches"] > 0).astype(float)
    data = rain.assign(wet=wet, before1=wet.shift(1), before3=wet.shift(3))
    fit = jg.glm("wet ~ before1 + before3", data, "binomial")
    assert fit.nobs == 104
    assert_digits([*fit.coef, fit.deviance], "-0.6776 1.4800 -1.0418 124.95")
    assert_digits(jg.glm("wet ~ before1 + before3", data, "quasibinomial").dispersion, "1.043116")


def test_ships():
    fit = fitted("ships", SHIPS, "poisson")
    assert_digits([fit.coef.iloc[0], fit.deviance], "-6.40691 38.730")
    assert_digits(fitted("ships", SHIPS, "quasipoisson").dispersion, "1.36385")


def test_fabric():
    fit = fitted("fabric", "faults ~ log(length)", jg.Gamma("log"))
    assert_digits([*fit.coef, fit.dispersion, fit.aic], "-3.73188 0.92799 0.256996 179.625")

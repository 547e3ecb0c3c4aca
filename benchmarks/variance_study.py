"""Bias and coverage of estimated variance parameters by simulation, and memory against n."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import in_new_process, peak_gigabytes
from scipy import stats
from variance import FORMULA, simulate

import jaxglm as jg

#: draw(rng, eta, z): responses at the linear predictor η, for a dispersion covariate z.
Draw = Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


class Design(NamedTuple):
    name: str
    draw: Draw
    family: Any
    truth: dict[str, float]
    dispersion_formula: str | None = None
    rows: int = 500


def gamma(phi: float, power: float, slope: float = 0) -> Draw:
    def draw(rng, eta, z):
        spread = phi * np.exp((power - 2) * eta + slope * z)
        return np.exp(eta) * rng.gamma(1 / spread, spread)

    return draw


def beta(phi: float, k: float, l: float) -> Draw:
    def draw(rng, eta, z):
        mu = 1 / (1 + np.exp(-eta))
        size = mu ** (1 - k) * (1 - mu) ** (1 - l) / phi - 1
        return rng.beta(mu * size, (1 - mu) * size)

    return draw


def compound_poisson(rng, eta, z):
    return rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2)


def inverse_gaussian(rng, eta, z):
    return rng.wald(np.exp(eta), 5)


POWER, SLOPE = jg.Quasi(jg.PowerVariance()), "log(dispersion): z"
DESIGNS = [
    Design("Tweedie, compound Poisson", compound_poisson, jg.Tweedie(), {"power": 1.5}),
    Design("Tweedie, inverse Gaussian", inverse_gaussian, jg.Tweedie(), {"power": 3}),
    Design("Gamma, dispersion_formula", gamma(0.3, 2, 0.7), jg.Gamma("log"), {SLOPE: 0.7}, "~ z"),
    *(
        Design(f"EQL, phi {phi}", gamma(phi, 1.5), POWER, {"power": 1.5})
        for phi in (0.01, 0.1, 0.3, 1)
    ),
    Design("EQL, dispersion_formula", gamma(0.02, 1.5, 0.7), POWER, {SLOPE: 0.7}, "~ z"),
    Design(
        "EQL, k and l",
        beta(0.01, 1.8, 1.2),
        jg.Quasi(jg.BinomialVariance()),
        {"k": 1.8, "l": 1.2},
        rows=120,
    ),
]


def fit_one(design: Design, n: int, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1, 1, (2, n))
    data = {"x": x, "z": z, "y": design.draw(rng, 0.5 + 1.5 * x, z)}
    return jg.glm("y ~ x", data, design.family, dispersion_formula=design.dispersion_formula)


def coverage(replicates: int, only: str) -> None:
    """An interval or region holds the truth where the statistic there is under the cut-off."""
    for design in (design for design in DESIGNS if re.search(only, design.name)):
        errors, covered = [], []
        for seed in range(replicates):
            joint = jg.profile(fit_one(design, design.rows, seed), list(design.truth))
            errors.append(joint.estimate - pd.Series(design.truth))
            covered.append(joint.contains(design.truth))
        table = pd.DataFrame(errors)
        biases = [
            f"{name} {table[name].mean():+.3f} ± {stats.sem(table[name]):.3f}" for name in table
        ]
        print(
            f"{design.name}: coverage {np.mean(covered):.1%}; bias {', '.join(biases)}", flush=True
        )


def limits() -> None:
    for design in DESIGNS:
        if design.family is POWER and design.dispersion_formula is None:
            estimate, se = fit_one(design, 100_000, 0).family_params.loc["power"]
            print(f"{design.name}, 100,000 rows: bias {estimate - 1.5:+.3f} ± {se:.3f}", flush=True)


def tweedie_peak(n: int) -> float:
    jg.glm(FORMULA, simulate(n, zeros=True), jg.Tweedie())
    return peak_gigabytes()


def memory() -> None:
    for n in (100_000, 400_000, 1_600_000):
        print(
            f"{n:,} rows: {in_new_process('variance_study', 'tweedie_peak', n):.2f} GB", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "limits", "memory"])
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--only", default="", help="a pattern for the names of the designs")
    options = parser.parse_args()
    {
        "coverage": lambda: coverage(options.replicates, options.only),
        "limits": limits,
        "memory": memory,
    }[options.study]()

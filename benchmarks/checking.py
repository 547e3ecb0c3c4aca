"""How often `jaxglm.check` raises a false alarm, and how often it names a planted fault.

Every data set has 200 rows, two standard normal predictors and a factor with three levels.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxglm as jg

ROWS, FORMULA = 200, "y ~ x1 + x2 + g"
MOST_FALSE_ALARMS, LEAST_POWER = 0.10, 0.90
FAMILIES = {
    "linear": jg.Gaussian(),
    "Poisson": jg.Poisson(),
    "logistic": jg.Binomial(),
    "gamma": jg.Gamma(link="log"),
}
#: The intercept, and the factor on the effects (1, −0.5, and 0, 0.5, −0.5 for the levels).
PREDICTORS = {"linear": (10, 1), "Poisson": (1.2, 0.4), "logistic": (0, 0.8), "gamma": (1, 0.4)}
GAMMA_SHAPE = 4

#: What is planted, and in which models.
FAULTS = {
    "curvature": ("linear", "Poisson", "logistic", "gamma"),
    "unequal variance": ("linear", "gamma"),
    "heavy tails": ("linear",),
    "outlier": ("linear", "Poisson", "gamma"),
    "leverage": ("linear", "Poisson", "gamma"),
    "autocorrelation": ("linear", "gamma"),
    "collinearity": ("linear", "Poisson", "logistic", "gamma"),
    "overdispersion": ("Poisson",),
    "excess zeros": ("Poisson",),
    "interaction": ("linear",),
    "skewness": ("linear",),
}


def simulate(model: str, fault: str | None, rng: np.random.Generator) -> pd.DataFrame:
    """Data from `model`, changed by one fault."""
    from scipy import signal, special, stats

    x1, x2, noise = rng.standard_normal((3, ROWS))
    level, row = rng.integers(3, size=ROWS), rng.integers(ROWS)
    if fault == "collinearity":
        x2 = 0.99 * x1 + np.sqrt(1 - 0.99**2) * x2
    if fault == "leverage":
        x1[row] = 10
    intercept, scale = PREDICTORS[model]
    eta = intercept + scale * (x1 - 0.5 * x2 + np.array([0, 0.5, -0.5])[level])
    if fault == "curvature":
        eta += {"linear": 0.5, "logistic": 1.2}.get(model, -0.3) * (x1**2 - 1)
    if fault == "interaction":
        eta += 0.6 * x1 * x2
    if fault == "autocorrelation":
        noise = signal.lfilter([np.sqrt(0.75)], [1, -0.5], noise)
    spread = np.exp(0.5 * x1) if fault == "unequal variance" else 1

    if model == "linear":
        if fault == "heavy tails":
            noise = rng.standard_t(3, ROWS)
        if fault == "skewness":
            noise = rng.exponential(size=ROWS)
        if fault == "outlier":
            noise[row] = 6
        y = eta + spread * noise
    elif model == "gamma":
        shape = GAMMA_SHAPE / spread**2
        y = np.exp(eta) * stats.gamma.ppf(special.ndtr(noise), shape) / shape
        if fault == "outlier":
            y[row] = 8 * np.exp(eta[row])
    elif model == "Poisson":
        mu = np.exp(eta)
        y = rng.poisson(mu * rng.gamma(3, 1 / 3, ROWS) if fault == "overdispersion" else mu)
        if fault == "excess zeros":
            y *= rng.random(ROWS) > 0.25
        if fault == "outlier":
            y[row] = (np.sqrt(mu[row]) + 3.5) ** 2
    else:
        y = 1 * (rng.random(ROWS) < special.expit(eta))
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "g": np.array(list("abc"))[level]})


def kinds_found(model: str, fault: str | None, repeats: int, seed: int) -> list[set[str]]:
    """The kinds of finding on each of `repeats` data sets."""
    rng = np.random.default_rng([seed, *f"{model} {fault}".encode()])
    fits = (jg.glm(FORMULA, simulate(model, fault, rng), FAMILIES[model]) for _ in range(repeats))
    return [set(jg.check(fit).findings.kind) for fit in fits]


def report(
    model: str, fault: str | None, repeats: int, seed: int, meets: Callable[[float], bool]
) -> bool:
    found = kinds_found(model, fault, repeats, seed)
    share = np.mean([fault in kinds if fault else bool(kinds) for kinds in found])
    others = Counter(kind for kinds in found for kind in kinds - {fault})
    also = ", ".join(f"{kind} {count / repeats:.1%}" for kind, count in others.most_common(3))
    verdict = "met" if meets(share) else "MISSED"
    print(f"{fault or 'no fault':<17}{model:<9}{share:>7.1%}  {verdict:<7}{also}", flush=True)
    return meets(share)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth; targets do not apply")
    parser.add_argument("--seed", type=int, default=2024)
    parser.add_argument("--models", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    options = parser.parse_args()
    sound, faulty = (40, 10) if options.quick else (400, 100)
    print(f"{'planted':<17}{'model':<9}{'found':>7}  {'target':<7}most common other findings")
    met = []
    for model in options.models:
        met.append(report(model, None, sound, options.seed, lambda s: s <= MOST_FALSE_ALARMS))
        for fault in (fault for fault, models in FAULTS.items() if model in models):
            # This one lies within the noise of a hundred data sets from its target.
            repeats = sound if fault == "heavy tails" else faulty
            met.append(report(model, fault, repeats, options.seed, lambda s: s >= LEAST_POWER))
    sys.exit(not (all(met) or options.quick))


if __name__ == "__main__":
    main()

"""How much of the attenuation SIMEX removes, and how often its 95% intervals cover."""

import argparse

import numpy as np
import pandas as pd

import jaxglm as jg

ROWS, SLOPE = 300, 1.0
#: The family, the error's standard deviation in the fitted column, and whether that is estimated.
CASES = {
    "Linear, reliability 0.8": ("gaussian", 0.5, False),
    "Linear, 0.8, two replicates": ("gaussian", 0.5, True),
    "Linear, reliability 0.61": ("gaussian", 0.8, False),
    "Logistic, reliability 0.8": ("binomial", 0.5, False),
}


def one(family: str, sd: float, repeated: bool, seed: int) -> list[tuple[float, float, bool]]:
    """The slope, its standard error and whether its interval covers: naive, then corrected."""
    rng = np.random.default_rng(seed)
    true = rng.normal(size=ROWS)
    data = pd.DataFrame(true[:, None] + rng.normal(0, sd * 2**0.5, (ROWS, 2)), columns=["a", "b"])
    y = SLOPE * true + (rng.normal if family == "gaussian" else rng.logistic)(size=ROWS)
    data = data.assign(x=data.mean(axis=1), y=y if family == "gaussian" else y > 0)
    fit = jg.glm("y ~ x", data, family)
    error: dict = {"replicates": {"x": ["a", "b"]}} if repeated else {"error_sd": {"x": sd}}
    results = fit, jg.simex(fit, **error, lambdas=[1, 2], simulations=32, seed=seed)
    ends = (result.conf_int().loc["x"] for result in results)
    return [
        (r.coef["x"], r.se["x"], e.lower < SLOPE < e.upper)
        for r, e in zip(results, ends, strict=True)
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 data sets for each case, not 100")
    count, table = 10 if parser.parse_args().quick else 100, {}
    for name, case in CASES.items():
        found = np.array([one(*case, seed) for seed in range(count)])
        naive, corrected = found.mean(axis=0)
        table[name] = {
            "naive": naive[0],
            "SIMEX": corrected[0],
            "bias removed": (corrected[0] - naive[0]) / (SLOPE - naive[0]),
            "sd": found[:, 1, 0].std(ddof=1),
            "mean se": corrected[1],
            "naive covers": naive[2],
            "SIMEX covers": corrected[2],
        }
    print(pd.DataFrame(table).T.round(3).to_string())

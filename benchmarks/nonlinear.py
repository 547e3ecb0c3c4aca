"""Nonlinear least squares against R's nls, from a data frame to standard errors."""

import numpy as np
import pandas as pd
from harness import MissingPeer, Result, main, run_r, timed

import jaxglm as jg

CURVE = "y ~ top / (1 + exp((mid - x) / width))"
NLS = f"""
frame <- data.frame(x, y)
times <- numeric(3)
for (k in 1:3) times[k] <- seconds(
  table <- coef(summary(nls({CURVE}, frame, list(top = 8, mid = 4, width = 2)))))
list(seconds = median(times), coef = unname(table[, 1]), se = unname(table[, 2]))
"""


def compare(n: int) -> Result:
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, n)
    data = pd.DataFrame({"x": x, "y": 10 / (1 + np.exp(5 - x)) + rng.normal(size=n)})

    def fit() -> tuple[pd.Series, pd.Series]:
        found = jg.nls(CURVE, data, start={"top": 8, "mid": 4, "width": 2})
        return found.coef, found.se

    (coef, se), first, warm = timed(fit)
    result = Result(f"Logistic curve, {n:,} rows", "nls", warm, first=first)
    try:
        peer = run_r(NLS, dict(data))
    except MissingPeer as reason:
        result.note = str(reason)
        return result
    gap = np.max(np.abs(coef - peer["coef"]) / se)
    result.peer_time = peer["seconds"]
    result.agrees = bool(gap < 0.02 and np.allclose(se, peer["se"], rtol=1e-4))
    result.note = f"estimates within {gap:.1e} standard errors"
    return result


def run(quick: bool) -> list[Result]:
    return [compare(n) for n in (200, 20_000 if quick else 500_000)]


if __name__ == "__main__":
    main(run)

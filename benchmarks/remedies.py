"""MM regression against lmrob, and stepwise selection against step, from a data frame."""

import numpy as np
import pandas as pd
from harness import MissingPeer, Result, main, run_r, timed

import jaxglm as jg

LMROB = """
frame <- data.frame(y = y, X)
set.seed(1)
times <- numeric(3)
for (k in 1:3) times[k] <- seconds(fit <- lmrob(y ~ ., frame))
list(seconds = median(times), coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
"""
STEP = """
frame <- data.frame(y = y, X)
time <- seconds(fit <- step(glm(y ~ ., binomial, frame), direction = "both", trace = 0))
list(seconds = time, aic = AIC(fit), size = length(coef(fit)))
"""


def frame_of(X: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


def mm(n: int, p: int = 10) -> Result:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p - 1))
    y = X.sum(axis=1) + rng.normal(size=n)
    X[: n // 10, 0] += 10
    data = frame_of(X, y)

    def fit() -> tuple[pd.Series, pd.Series]:
        found = jg.robust_lm("y ~ .", data, loss="mm")
        return found.coef, found.se

    (coef, se), first, warm = timed(fit)
    result = Result(f"MM, {n:,} x {p}, 10% bad leverage", "lmrob", warm, first=first)
    try:
        peer = run_r(LMROB, {"X": X, "y": y}, ("robustbase",))
    except MissingPeer as reason:
        result.note = str(reason)
        return result
    gap = np.max(np.abs(coef - peer["coef"]) / se)
    result.peer_time = peer["seconds"]
    result.agrees = bool(gap < 1e-2 and np.allclose(se, peer["se"], rtol=1e-3))
    result.note = f"coefficients within {gap:.1e} standard errors"
    return result


def stepwise(n: int, p: int = 12) -> Result:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = 1.0 * (rng.logistic(size=n) < X[:, :4].sum(axis=1) / 2)
    data = frame_of(X, y)
    fit, first, warm = timed(lambda: jg.select(jg.glm("y ~ .", data, "binomial")).fit, repeats=1)
    result = Result(f"Logistic selection, {n:,} x {p}", "step", warm, first=first)
    try:
        peer = run_r(STEP, {"X": X, "y": y})
    except MissingPeer as reason:
        result.note = str(reason)
        return result
    result.peer_time = peer["seconds"]
    result.agrees = len(fit.coef) == peer["size"] and abs(fit.aic - peer["aic"]) < 1e-5
    return result


def run(quick: bool) -> list[Result]:
    return [
        mm(500),
        mm(10_000 if quick else 100_000),
        stepwise(500),
        stepwise(5000 if quick else 20_000),
    ]


if __name__ == "__main__":
    main(run)

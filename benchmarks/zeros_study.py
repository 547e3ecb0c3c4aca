"""Zero-inflated and hurdle negative binomials on seeded problems, against pscl's likelihood.

Problems have 60 to 500 rows, columns on scales from 0.001 to 1000, and often few or no excess
zeros. The script fails if a fit ends below pscl's without a status that says why.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from harness import run_r
from scipy.special import expit

import jaxglm as jg

PSCL = """
frame <- data.frame(y = y, a = X[, 1], b = X[, 2])
# R's own density is off by up to 1e-4 where theta is huge, so evaluate pscl's estimate anew.
exact <- function(m, d) {
  mu <- predict(m, type = "count"); size <- m$theta[[1]]; y <- d$y
  rising <- c(0, cumsum(log1p((seq_len(max(y)) - 1) / size)))[y + 1]
  count <- rising + y * log(mu) - lgamma(y + 1) - (y + size) * log1p(mu / size)
  odds <- drop(cbind(1, d$a) %*% coef(m, "zero")); share <- function(x) plogis(x, log.p = TRUE)
  if (inherits(m, "hurdle")) {
    positive <- share(odds) + count - log(-expm1(-size * log1p(mu / size)))
    sum(ifelse(y == 0, share(-odds), positive))
  } else sum(ifelse(y == 0, log(plogis(odds) + exp(share(-odds) + count)), share(-odds) + count))
}
one <- function(d, model) tryCatch(
  exact(suppressWarnings(model(y ~ a + b | a, d, dist = "negbin")), d), error = function(e) -1e300)
parts <- unname(split(frame, problem))
list(ZeroInflated = sapply(parts, one, zeroinfl), Hurdle = sapply(parts, one, hurdle))
"""


def problem(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    while True:
        n, alpha = rng.choice([60, 150, 500]), rng.choice([1e-6, 0.1, 0.5, 2])
        x = rng.normal(size=(n, 2))
        mu = np.exp(rng.uniform(-0.5, 2.5) + x @ rng.normal(scale=0.4, size=2))
        zero = expit(rng.choice([-30, -4, -1.5, 0]) + rng.normal(scale=0.7) * x[:, 0])
        y = rng.poisson(mu * rng.gamma(1 / alpha, alpha, n)) * (rng.random(n) > zero)
        if (y == 0).any():
            x = (x + rng.choice([0, 0, 20], 2)) * rng.choice([1e-3, 1, 1, 1e3], 2)
            return pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1], "problem": seed})


def study(count: int) -> pd.DataFrame:
    problems = [problem(seed) for seed in range(count)]
    every, rows = pd.concat(problems), []
    peer = run_r(PSCL, {"y": every.y, "X": every[["a", "b"]], "problem": every.problem}, ("pscl",))
    for wrapper in jg.ZeroInflated, jg.Hurdle:
        for data, theirs in zip(problems, peer[wrapper.__name__], strict=True):
            fit = jg.glm("y ~ a + b", data, wrapper("negativebinomial"), formulas={"zero": "~ a"})
            rows.append((wrapper.__name__, fit.status, fit.loglik - float(theirs)))
    return pd.DataFrame(rows, columns=["family", "status", "gap"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="at most 60 problems")
    parser.add_argument("--problems", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jg.FitWarning)
    found = study(min(60, arguments.problems) if arguments.quick else arguments.problems)
    found = found.assign(problems=1, below=~(found.gap >= -1e-6), above=found.gap > 1e-3)
    names = found.status.map(lambda status: str(jg.Status(status)))
    print(found.groupby(["family", names])[["problems", "below", "above"]].sum())
    print(f"pscl failed on {(found.gap > 1e100).sum()} fits.")
    print(found[found.below].to_string() if found.below.any() else "None is below pscl's.")
    sys.exit(bool((found.below & (found.status != jg.Status.SEPARATION)).any()))

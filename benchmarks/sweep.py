"""Fit thousands of random small GLMs, many of them nasty, here and in R, and judge each answer.

    python benchmarks/sweep.py [--each 240] [family:link ...]

R often fails on these, so it is not the only judge. Where the answers differ, a deviance written
in NumPy says which is better, SciPy tries to improve on jaxglm's, and a linear program decides
whether the data are separated. `sweep_problems.make(family, link, seed)` rebuilds a problem.
Verdicts in capitals are faults of jaxglm, and make the command fail.
"""

import argparse
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from harness import run_r
from scipy import optimize
from sweep_problems import MODELS, NOT_CONCAVE, P, Problem, make

import jaxglm as jg
from jaxglm.families import as_family

_R_FITS = """
link <- "%(link)s"; name <- "%(family)s"
if (link == "inverse-square") link <- "1/mu^2"
name <- switch(name, gamma = "Gamma", inverse_gaussian = "inverse.gaussian", name)
attempt <- function(e) tryCatch(suppressWarnings(e), error = function(e) NULL)
control <- list(epsilon = 1e-14, maxit = 60)
lapply(split(seq_along(id), id), function(rows) {
  X <- Z[rows, ]; r <- y[rows]; w <- weights[rows]; o <- offset[rows]
  # glm.fit ties its test for aliasing to epsilon, so the columns are chosen beforehand.
  q <- qr(X); kept <- sort(q$pivot[seq_len(q$rank)])
  start <- lm.fit(X[, kept, drop = FALSE], X %%*%% truth[id[rows[1]], ])$coefficients
  X <- X[, kept, drop = FALSE]
  fit <- function(family, start) attempt(glm.fit(X, r, w, start, offset = o, family = family,
                                                 control = control, intercept = FALSE))
  answer <- function(f, alpha = 0) {
    if (is.null(f) || f$rank < length(kept)) return(NULL)
    free <- !name %%in%% c("binomial", "poisson", "negative_binomial")
    s <- summary.glm(f, dispersion = if (!free) 1)
    coef <- se <- rep(NA, ncol(Z))
    coef[kept] <- f$coefficients; se[kept] <- sqrt(diag(s$cov.scaled))
    list(coef = coef, se = se, alpha = alpha)
  }
  if (name != "negative_binomial") {
    family <- get(name)(link = make.link(link))
    return(list(answer(fit(family, NULL)), answer(fit(family, start))))
  }
  nb <- attempt(do.call(glm.nb, list(r ~ 0 + X + offset(o), weights = w, start = start,
                                     link = link, control = glm.control(1e-11, 15))))
  c(list(answer(nb, 1 / nb$theta), answer(fit(poisson(link), start))),
    lapply(c(0.3, 3), function(a) answer(fit(negative.binomial(1 / a, link), start), a)))
})
"""


def answers_of_r(problems: list[Problem]) -> list[list[dict[str, np.ndarray]]]:
    """For each problem of one family and link, R's fits from its own start and from the truth."""
    arrays = {
        name: np.concatenate([getattr(problem, name) for problem in problems])
        for name in ("Z", "y", "weights", "offset")
    }
    arrays["id"] = np.repeat(1 + np.arange(len(problems)), [len(p.y) for p in problems])
    arrays["truth"] = np.array([problem.truth for problem in problems])
    answers = run_r(_R_FITS % vars(problems[0]), arrays, ("MASS",))
    return [
        [
            {key: pd.to_numeric(np.ravel(value), errors="coerce") for key, value in fit.items()}
            for fit in fits
            if fit
        ]
        for fits in answers.values()
    ]


def fit_here(problem: Problem) -> Any:
    family = type(as_family(problem.family))(link=problem.link)
    return jg.glm_from_arrays(
        problem.X, problem.y, family, weights=problem.weights, offset=problem.offset
    )


def is_separated(problem: Problem) -> bool | None:
    """Whether some direction improves rows at an end of the range and leaves the others alone."""
    if not (problem.proportions or problem.counts):
        return None
    if problem.link in ("identity", "sqrt"):
        return False
    y, Z = problem.y, problem.Z
    sign = 1.0 * (problem.proportions and problem.link != "log") * (y == 1) - (y == 0)
    ends = sign[sign != 0, None] * Z[sign != 0]
    best = optimize.linprog(
        -ends.sum(axis=0), -ends, 0 * ends[:, 0], Z[sign == 0], 0 * y[sign == 0], (-1, 1)
    )
    return bool(-best.fun > 1e-7)


def polished_loss(problem: Problem, coef: np.ndarray, alpha: float) -> float:
    """The least loss that a simplex search finds nearby. It needs no derivatives at an edge."""
    start = np.r_[np.nan_to_num(coef), np.sqrt(alpha)]
    steps = 0.02 * np.diag(np.r_[np.full(P, np.abs(start[:P]).max()), 1])
    with np.errstate(all="ignore"):
        return optimize.minimize(
            lambda x: problem.loss(x[:P], x[P] ** 2 * (x[P] ** 2 > 1e-6)),
            start,
            method="Nelder-Mead",
            options={"initial_simplex": np.vstack([start, start + steps]), "maxfev": 400},
        ).fun


def judge(problem: Problem, fit: Any, answers: list[dict[str, np.ndarray]]) -> str:
    coef = fit.coef.to_numpy() * problem.scale
    coef[0] += np.nansum(fit.coef.to_numpy() * problem.shift)
    alpha = getattr(fit.family, "alpha", 0.0)
    if np.isinf(problem.loss(coef, alpha)):
        # Undoing a large shift can round a mean that rests on its bound to just beyond it.
        coef += 1e-8 * (problem.truth - coef)
    losses = [problem.loss(answer["coef"], answer["alpha"][0]) for answer in answers]
    theirs, ours = min(losses, default=np.inf), problem.loss(coef, alpha)
    separated, says_separated = is_separated(problem), fit.status == jg.Status.SEPARATION

    if separated is not None and separated != says_separated:
        if fit.converged or says_separated:
            return "SEPARATION MISSED" if separated else "FALSE SEPARATION"
        return "gave up, with a warning"
    if not (fit.converged or says_separated):
        return "gave up, with a warning"
    if fit.coef.notna().sum() != np.linalg.matrix_rank(problem.Z):
        return "WRONG RANK"
    unit = fit.dispersion if fit.dispersion > 0 else 1
    rounding = 1e-14 * problem.weights @ problem.y if problem.counts or problem.proportions else 0
    slack = 1e-5 * unit + 1e-8 * abs(ours) + rounding
    if says_separated:
        return "separated" if ours <= theirs + 100 * slack else "separated, stopped short"
    reported = -2 * fit.loglik if problem.family == "negative_binomial" else fit.deviance
    if not (np.isfinite(ours) and abs(reported - ours) <= slack):
        return "WRONG DEVIANCE"
    if has_nan(problem, fit):
        return "NAN"
    if ours > theirs + slack:
        local = polished_loss(problem, coef, alpha) > ours - slack
        if not local:
            return "NOT AN OPTIMUM"
        return "local optimum" if (problem.family, problem.link) in NOT_CONCAVE else "LOCAL OPTIMUM"
    if ours >= theirs - slack:
        best = answers[int(np.argmin(losses))]
        se = (fit.se.to_numpy() * problem.scale)[1:]
        close = np.nanmax(np.abs(coef - best["coef"]) / best["se"], initial=0) < 1e-4
        if close and np.allclose(se, best["se"][1:], rtol=1e-3, atol=0, equal_nan=True):
            return "agrees with R"
        if close and fit.status != jg.Status.BOUNDARY:
            return "WRONG STANDARD ERRORS"
    if polished_loss(problem, coef, alpha) < ours - slack:
        return "NOT AN OPTIMUM"
    return "as good as R" if ours >= theirs - slack else "better than R"


def has_nan(problem: Problem, fit: Any) -> bool:
    """Whether a result is not finite, although the fit converged and has residual df."""
    known = fit.coef.notna()
    values = [fit.se[known], fit.fitted, fit.dispersion, fit.vcov("HC0").loc[known, known]]
    values += [fit.residuals(kind) for kind in ("deviance", "pearson")]
    values += [fit.aic if fit.family.has_likelihood else 0]
    # Without an intercept the null model is η = offset, which need not give valid means.
    values += [fit.null_deviance if problem.kind != "no intercept" else 0]
    return not all(np.isfinite(np.asarray(value)).all() for value in values)


def sweep(family: str, link: str, each: int) -> list[dict[str, Any]]:
    problems, rows = [make(family, link, seed) for seed in range(each)], []
    for problem, answers in zip(problems, answers_of_r(problems), strict=True):
        start, status = time.perf_counter(), "raised"
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", jg.FitWarning)
            try:
                fit = fit_here(problem)
                seconds, status = time.perf_counter() - start, str(fit.status)
                verdict = judge(problem, fit, answers)
            except Exception as error:
                seconds, verdict = np.nan, f"RAISED {error!r:.80}"
        labels = {"model": f"{family}:{link}", "kind": problem.kind, "seed": problem.seed}
        rows.append(labels | {"status": status, "verdict": verdict, "seconds": seconds})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", help="such as poisson:sqrt; all by default")
    parser.add_argument("--each", type=int, default=240, help="problems for each family and link")
    options = parser.parse_args()
    models = [model.split(":") for model in options.models] or MODELS
    table = pd.DataFrame([row for model in models for row in sweep(*model, options.each)])
    print(table.verdict.value_counts().to_string())
    print(f"Slowest fit after the first: {table.seconds[table.seed > 0].max():.2f} s")
    faults = table.verdict.str.match("[A-Z]")
    doubts = table[faults | table.verdict.str.contains("gave up|short|local")]
    for (verdict, model), rows in doubts.groupby(["verdict", "model"]):
        print(f"{verdict}, {model}: seeds {', '.join(map(str, rows.seed))}")
    sys.exit(bool(faults.any()))


if __name__ == "__main__":
    main()

"""The simulation study of Steinkellner (2012), section 5.3, and the coverage of Wald intervals.

Each design's replicates are fitted in compiled batches, one for each core. None is discarded or
replaced.
"""

import argparse
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxglm as jg


class Design(NamedTuple):
    """Two or three components in ascending order of their means, left-censored at each limit."""

    family: Any
    coef: list[list[float]]
    dispersion: list[float]
    proportions: list[float]
    limits: tuple[float, ...]

    def truth(self) -> pd.Series:
        names = [*["intercept", "slope"][: len(self.coef)], "dispersion", "proportion"]
        labels = [f"{name}[{k}]" for name in names for k in range(len(self.proportions))]
        return pd.Series(np.ravel([*self.coef, self.dispersion, self.proportions]), labels)

    def simulate(self, n: int, replicates: int, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """The design matrix, and (replicates, n) responses."""
        x, p = np.resize(np.arange(1, 11) / 10, n), len(self.coef)
        given = {name: getattr(self, name) for name in ("coef", "dispersion", "proportions")}
        formula = "~ x" if p == 2 else "~ 1"
        y = jg.simulate(formula, {"x": x}, self.family, **given, left=limit, n=replicates, seed=n)
        return np.column_stack([np.ones(n), x])[:, :p], y.to_numpy().T


CORES = (os.cpu_count() or 1) if jax.default_backend() == "cpu" else 1
LOG = jg.Gamma(link="log")
DESIGNS = {
    "normal": Design(jg.Gaussian(), [[0, 4]], [1.5, 0.5], [0.8, 0.2], (0, 0.8)),
    "normal-regression": Design(
        jg.Gaussian(), [[-0.4, 0.5], [1, 3]], [0.5, 0.25], [0.75, 0.25], (0,)
    ),
    "gamma": Design(jg.Gamma(), [[0.5, 0.1]], [0.75, 0.2], [2 / 3, 1 / 3], (1.5,)),
    "three-gammas": Design(LOG, [[0.25, 1.5, 2.5]], [0.9, 0.125, 0.1], [0.4, 0.4, 0.2], (1.5,)),
    "gamma-regression": Design(LOG, [[-0.25, 0.5], [1.5, 3]], [0.5, 0.2], [0.75, 0.25], (1,)),
}


def batch(design: Design, threads: int = CORES, **options: Any) -> Callable[..., Any]:
    """(X, responses, limit, starts=None) -> estimates, errors, logliks, statuses, steps.

    A batch keeps one core busy, so it is cut into equal parts for at most so many `threads`.
    """

    def flat(params: Any) -> jax.Array:
        return jax.numpy.concatenate([params.coef.ravel(), params.dispersion, params.proportions])

    @jax.jit
    def fit_all(X: Any, limit: Any, replicates: Any) -> Any:
        def fit_one(replicate: tuple[Any, ...]) -> tuple[Any, ...]:
            y, key, start = replicate
            own = options if start is None else options | {"starts": start}
            count = len(design.proportions)
            fit = jg.core.fit_mixture(X, y, design.family, count, left=limit, key=key, **own)
            return flat(fit.params), flat(fit.params_se), fit.loglik, fit.status, fit.steps

        return jax.lax.map(fit_one, replicates)

    def call(X: Any, responses: Any, limit: float, starts: Any = None) -> Any:
        count = len(responses)
        replicates = responses, jax.random.split(jax.random.key(0), count), starts
        places = np.split(np.arange(count), math.gcd(count, threads))
        parts = [jax.tree.map(lambda a, some=some: a[some], replicates) for some in places]
        with jax.enable_x64(True):
            program = fit_all.lower(X, limit, parts[0]).compile()

        def fit_part(part: Any) -> Any:
            with jax.enable_x64(True):
                return jax.device_get(program(X, limit, part))

        with ThreadPoolExecutor(threads) as pool:
            return jax.tree.map(lambda *a: np.concatenate(a), *pool.map(fit_part, parts))

    return call


def tally(status: np.ndarray) -> str:
    counts = pd.Series([str(jg.Status(code)) for code in status]).value_counts()
    return ", ".join(f"{count} {word}" for word, count in counts.items())


def estimates(name: str, design: Design, replicates: int) -> None:
    """As in the thesis: 100 rows, the Gauss-Hermite start alone, 100 draws, up to 500 steps."""
    methods = {
        "EM": batch(design, method="em", starts=1, max_steps=500),
        "MCEM": batch(design, method="mcem", starts=1, max_steps=500, draws=100),
    }
    for limit in design.limits:
        X, y = design.simulate(100, replicates, limit)
        print(f"\n{name}, limit {limit}: {np.mean(y <= limit):.0%} censored")
        table, logliks = {"truth": design.truth()}, []
        for method, fit_all in methods.items():
            values, _, loglik, status, steps = fit_all(X, y, float(limit))
            if np.isnan(values).any() or np.isnan(loglik).any():
                raise SystemExit(f"{method} gave NaN.")
            done = status == jg.Status.CONVERGED
            print(f"{method}: {tally(status)}; no NaN; {steps.mean():.0f} steps on average")
            table |= {
                f"{method} mean": values[done].mean(0),
                f"{method} sd": values[done].std(0, ddof=1),
            }
            logliks.append(np.where(done, loglik, np.nan))
        print(
            f"Median log-likelihood of EM less MCEM's: {np.nanmedian(logliks[0] - logliks[1]):.4f}"
        )
        print(pd.DataFrame(table).round(3).T.to_string(), flush=True)


def coverage(name: str, design: Design, replicates: int, rows: int) -> None:
    """A replicate that did not converge counts as a miss."""
    fit_all, truth = batch(design, starts=3), design.truth()
    for limit in design.limits:
        values, se, _, status, _ = fit_all(*design.simulate(rows, replicates, limit), float(limit))
        covered = (abs(values - truth.to_numpy()) < 1.959964 * se) & (status == 0)[:, None]
        print(f"\n{name}, limit {limit}, 95% intervals: {tally(status)}; mean {covered.mean():.3f}")
        print(pd.DataFrame([covered.mean(0)], ["coverage"], truth.index).to_string(), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--design", choices=DESIGNS, action="append", help="by default all")
    parser.add_argument("--part", choices=["estimates", "coverage"], help="by default both")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--rows", type=int, default=1000, help="for the coverage")
    arguments = parser.parse_args()
    parts = {"estimates": estimates, "coverage": partial(coverage, rows=arguments.rows)}
    for part in [arguments.part] if arguments.part else parts:
        for name in arguments.design or DESIGNS:
            parts[part](name, DESIGNS[name], arguments.replicates)

"""Simulated regression data for the benchmarks of fitting and deletion."""

import numpy as np


def regression(
    family: str, n: int, p: int, heavy_tails: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A design whose first column is the intercept, and a response with a log or logit link."""
    rng = np.random.default_rng(1)
    X = rng.standard_t(3, (n, p)) if heavy_tails else rng.standard_normal((n, p))
    X[:, 0] = 1
    coef = rng.standard_normal(p) * 0.5 / np.sqrt(p)
    coef[0] = 0 if family == "binomial" else 1
    mu = np.exp(X @ coef)
    if family == "binomial":
        return X, (rng.uniform(size=n) < mu / (1 + mu)).astype(float)
    if family == "gamma":
        return X, mu * rng.gamma(2, size=n) / 2
    if family == "negative_binomial":
        mu *= rng.gamma(2, size=n) / 2
    return X, rng.poisson(mu).astype(float)


def glum_model(family: str, **options):
    """glum's unpenalised estimator, at a tolerance that gives about 0.001 standard errors."""
    from harness import MissingPeer

    try:
        from glum import GeneralizedLinearRegressor
    except ImportError as error:
        raise MissingPeer("glum is not installed") from error
    link = "logit" if family == "binomial" else "log"
    return GeneralizedLinearRegressor(
        family=family, link=link, alpha=0, gradient_tol=1e-6, **options
    )

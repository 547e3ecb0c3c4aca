"""Textbook GLM fitting and deletion measures in NumPy, sharing no code with the package."""

from types import SimpleNamespace

import numpy as np
from scipy import optimize, special, stats

INVERSE_LINKS = {
    "identity": (lambda e: e, np.ones_like),
    "log": (np.exp, np.exp),
    "inverse": (lambda e: 1 / e, lambda e: -1 / e**2),
    "logit": (special.expit, lambda e: special.expit(e) * special.expit(-e)),
    "probit": (special.ndtr, stats.norm.pdf),
}


def variance(name, mu, alpha):
    return {
        "Gaussian": np.ones_like(mu),
        "Binomial": mu * (1 - mu),
        "Gamma": mu**2,
    }.get(name, mu + alpha * mu**2)


def unit_deviance(name, y, mu, alpha):
    if name == "Gaussian":
        return (y - mu) ** 2
    if name == "Gamma":
        return 2 * ((y - mu) / mu - np.log(y / mu))
    if name == "Binomial":
        return 2 * (special.rel_entr(y, mu) + special.rel_entr(1 - y, 1 - mu))
    if alpha == 0:
        return 2 * special.kl_div(y, mu)
    spread = np.log1p(alpha * y) - np.log1p(alpha * mu)
    return 2 * (special.rel_entr(y, mu) - (y + 1 / alpha) * spread)


def log_prob(name, y, mu, w, phi, alpha):
    if name == "Gaussian":
        return stats.norm.logpdf(y, mu, np.sqrt(phi / w))
    if name == "Gamma":
        return stats.gamma.logpdf(y, w / phi, scale=mu * phi / w)
    if name == "Binomial":
        return stats.binom.logpmf(np.rint(w * y), w, mu)
    if alpha == 0:
        return w * stats.poisson.logpmf(y, mu)
    return w * stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mu))


def best_alpha(y, mu, w):
    steps = np.arange(int(y.max()))

    def score(a):
        rising = np.append(0, np.cumsum(steps / (1 + a * steps)))[y.astype(int)]
        x = a * mu + 1e-100
        bend = np.where(
            x < 1e-4, 1 / 2 - 2 * x / 3 + x**2 * 3 / 4, (np.log1p(x) - x / (1 + x)) / x**2
        )
        return w @ (rising + mu**2 * bend - y * mu / (1 + x))

    return 0.0 if score(1e-14) <= 0 else optimize.brentq(score, 1e-14, 1e3, xtol=1e-15)


def newton(X, y, w, family, coef, extra=None):
    """Newton's method from `coef`. `extra` is a count with a mean of its own, which bears on α."""
    name, (inverse, slope) = family.name, INVERSE_LINKS[family.link.name]
    alpha = 0.0

    def scores(eta):
        mu = inverse(eta)
        v, residual = variance(name, mu, alpha), y - mu
        if name == "Binomial":
            v, residual = mu * inverse(-eta) + 1e-300, y * inverse(-eta) - (1 - y) * mu
        return w * residual * (slope(eta) / v), v

    for _ in range(200):
        eta = X @ coef
        mu = inverse(eta)
        if name == "NegativeBinomial":
            more = (
                np.zeros((3, 0))
                if extra is None
                else np.array([[extra[0]], [extra[0] + 1e-150], [extra[1]]])
            )
            alpha = best_alpha(*np.hstack([[y, mu, w], more]))
        width = 1e-6 * (1 + np.abs(eta))
        curvature = (scores(eta - width)[0] - scores(eta + width)[0]) / (2 * width)
        step = np.linalg.solve((X.T * curvature) @ X, scores(eta)[0] @ X)
        coef = coef + step
        if np.max(np.abs(X @ step) / (1 + np.abs(eta))) < 1e-13:
            break
    else:
        assert np.max(np.abs(X @ step) / (1 + np.abs(eta))) < 1e-10
    v = scores(eta)[1]
    fisher = w * slope(eta) ** 2 / v
    free = name in ("Gaussian", "Gamma")
    deviance = w @ unit_deviance(name, y, mu, alpha)
    ml = 1.0
    if name == "Gaussian":
        ml = deviance / len(y)
    elif name == "Gamma":
        ml = optimize.brentq(
            lambda phi: 2 * w @ (np.log(w / phi) - special.digamma(w / phi)) - deviance,
            1e-8,
            1e3,
            xtol=1e-15,
        )
    return SimpleNamespace(
        coef=coef,
        alpha=alpha,
        mu=mu,
        fisher=fisher,
        information=(X.T * fisher) @ X,
        deviance=deviance,
        phi=w @ ((y - mu) ** 2 / v) / (len(y) - X.shape[1]) if free else 1.0,
        ml=ml,
    )


def refit(X, y, w, family, coef, row):
    keep = np.arange(len(y)) != row
    return newton(X[keep], y[keep], w[keep], family, coef)


def measures(X, y, w, family, start, row):
    """Every deletion measure of one row, straight from its definition."""
    name, inverse, p = family.name, INVERSE_LINKS[family.link.name][0], X.shape[1]
    full = newton(X, y, w, family, start)
    part = refit(X, y, w, family, full.coef, row)
    cov, delta = np.linalg.inv(full.information), full.coef - part.coef
    h, mu = full.fisher[row] * X[row] @ cov @ X[row], inverse(X @ part.coef)

    def loglik(fit, mu):
        return log_prob(name, y, mu, w, fit.ml, fit.alpha).sum()

    statistic = (full.deviance - part.deviance) / part.phi
    if name == "NegativeBinomial":
        keep = np.arange(len(y)) != row
        shifted = newton(X[keep], y[keep], w[keep], family, full.coef, (y[row], w[row]))
        own = np.where(keep, inverse(X @ shifted.coef), y + 1e-150)
        statistic = 2 * (loglik(shifted, own) - loglik(full, full.mu))
    residual = y[row] - full.mu[row]
    spread = full.phi * variance(name, full.mu, full.alpha)[row] / w[row]
    return {
        "leverage": h,
        "std_resid": residual / np.sqrt(spread * (1 - h)),
        "student_resid": np.sign(residual) * np.sqrt(statistic),
        "loo_fitted": mu[row],
        "cooks_distance": delta @ full.information @ delta / (p * full.phi),
        "dfbetas": delta / np.sqrt(part.phi * np.diag(cov)),
        "dffits": (full.mu[row] - mu[row])
        / np.sqrt(part.phi * variance(name, mu, part.alpha)[row] * h / w[row]),
        "covratio": (part.phi / full.phi) ** p / np.linalg.det(cov @ part.information),
        "deviance_drop": full.deviance - part.deviance,
        "likelihood_distance": 2 * (loglik(full, full.mu) - loglik(part, mu)),
    }

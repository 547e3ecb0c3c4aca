"""The distribution of a weighted sum of χ² variables."""

import numpy as np


def tails_at_zero(weights: np.ndarray) -> tuple[float, float]:
    """P(Q < 0) and P(Q > 0) for Q = Σ weightsⱼ zⱼ², with independent standard normal z.

    The moment generating function M is inverted along a vertical line, P(Q > 0) =
    (1/π) ∫₀^∞ Re[M(c + it) / (c + it)] dt. Through the saddle point c of M(s) / s the integrand
    hardly oscillates, so that the smaller tail keeps its digits however small it is.
    """
    from scipy.optimize import brentq

    if weights.sum() > 0:
        upper, lower = tails_at_zero(-weights)
        return lower, upper
    if weights.max() <= 1e-12 * -weights.min():
        return 1.0, 0.0
    w = weights / (2 * weights.max())  # M has its first pole at s = 1.
    c = brentq(lambda s: np.sum(w / (1 - 2 * s * w)) - 1 / s, 1e-15, 1 - 1e-15)
    tilted = w / (1 - 2 * c * w)
    width = (2 * np.sum(tilted**2) + c**-2) ** -0.5

    # The trapezoidal rule in u, with t = width sinh u, which tames a tail that falls like a power.
    step, total = 1 / 32, -0.5
    for start in range(60):
        u = start + step * np.arange(32)
        t = width * np.sinh(u)
        log_ratio = -np.log(1 - 2j * np.outer(t, tilted)).sum(axis=1) / 2
        terms = np.exp(log_ratio) / (1 + 1j * t / c) * np.cosh(u)
        total += terms.real.sum()
        if abs(terms[-1]) < 1e-14:
            break
    upper = np.exp(-np.log1p(-2 * c * w).sum() / 2) * width * step * total / (np.pi * c)
    return 1 - float(upper), float(upper)

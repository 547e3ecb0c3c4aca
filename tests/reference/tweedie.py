"""Write tweedie.json: Tweedie log densities from the classical series, summed by mpmath.

Above a power of 2 the series alternates, and the precision is raised until the cancellation is
covered. Where that would take thousands of digits, mpmath integrates the characteristic function.
"""

import itertools
import json
from pathlib import Path

import mpmath as mp

POWERS = (1.01, 1.05, 1.2, 1.5, 1.79, 1.81, 1.95, 1.999, 2.001, 2.1, 2.5, 3.5, 4.5, 6)
DISPERSIONS = (1e-3, 1e-2, 0.1, 1, 10, 100)
RESPONSES = (1e-6, 0.03, 0.7, 1.9, 25, 1000)
MU = 2
EXTREMES = [(y, phi, p) for p in (1.001, 12, 50) for y in (0.9, 1.004, 1.3) for phi in (1e-3, 0.5)]


def peak_by_mixture(xi, p):
    """The density at y = μ = 1 as a Poisson mixture of gamma densities."""
    m, a = 1 / (xi * (2 - p)), (2 - p) / (p - 1)
    width = 12 * mp.sqrt(m / (1 + a)) + 40
    return mp.fsum(
        mp.exp(
            j * mp.log(m)
            + j * a * mp.log(m * a)
            - m
            - m * a
            - mp.loggamma(j + 1)
            - mp.loggamma(j * a)
        )
        for j in range(max(1, int(m - width)), int(m + width))
    )


def peak_by_stable_series(xi, p):
    size = 1 / (xi * (p - 2))
    with mp.workdps(30 + int(size)):
        alpha, rate = (p - 2) / (p - 1), 1 / (xi * (p - 1))
        x, total = rate ** (1 - alpha) / alpha, mp.mpf(0)
        front = mp.exp(rate / alpha - rate)
        for k in itertools.count(1):
            magnitude = front * mp.gamma(k * alpha + 1) / mp.factorial(k) * x**k
            total -= (-1) ** k * magnitude * mp.sinpi(k * alpha)
            if k > size and magnitude < 1e-20 * abs(total):
                return total / mp.pi


def peak_by_fourier(xi, p):
    """Invert along a ray that leans to the left, on which the integrand stops oscillating."""
    alpha, rate = (p - 2) / (p - 1), 1 / (xi * (p - 1))
    ray = mp.expjpi(0.5 + min(0.2, 1 / (2 * p)))
    unit = (p - 1) * mp.sqrt(xi) + 1 / rate

    def integrand(t):
        z = 1 + ray * t
        return (ray * mp.exp(rate * (z - 1 - (z**alpha - 1) / alpha))).imag

    ends = [0, *(unit * 2**k for k in range(-8, 9))]
    return rate / mp.pi * mp.quad(integrand, ends, method="gauss-legendre")


def log_density(y, mu, phi, p):
    y, mu, phi, p = map(mp.mpf, (y, mu, phi, p))
    xi = phi * y ** (p - 2)
    terms = 1 / (xi * abs(p - 2))
    if p < 2 and (terms < 2000 or p < 1.5):
        peak = peak_by_mixture(xi, p)
    elif p > 2 and terms < 40:
        peak = peak_by_stable_series(xi, p)
    else:
        with mp.workdps(25 + max(0, int(-mp.log10(xi)))):
            peak = peak_by_fourier(xi, p)
    half_deviance = (
        y ** (2 - p) / ((1 - p) * (2 - p)) - y * mu ** (1 - p) / (1 - p) + mu ** (2 - p) / (2 - p)
    )
    return float(mp.log(peak / y) - half_deviance / phi)


if __name__ == "__main__":
    mp.mp.dps = 30
    grid = [*itertools.product(RESPONSES, DISPERSIONS, POWERS), *EXTREMES]
    rows = [json.dumps([y, MU, phi, p, log_density(y, MU, phi, p)]) for y, phi, p in grid]
    Path(__file__).with_suffix(".json").write_text("[\n" + ",\n".join(rows) + "\n]\n")

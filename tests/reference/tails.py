"""Write tails.json: log tails and their derivatives from mpmath. Run from this directory."""

import json

import mpmath as mp

mp.mp.dps = 60


def pair(log_tail, is_lower):
    other = mp.log1p(-mp.exp(log_tail))
    return (log_tail, other) if is_lower else (other, log_tail)


def normal(z):
    return pair(mp.log(mp.ncdf(-abs(z))), z < 0)


def log_tail_integral(log_density, start, slope, curvature):
    """log ∫ of a log-concave density, from `start` away from its mode."""
    unit = -mp.sign(slope) / (abs(slope) + mp.sqrt(curvature))
    top = log_density(start)
    area = mp.quad(lambda s: mp.exp(log_density(start + unit * s) - top), [0, 1, 4, 16, 64, 256])
    return top + mp.log(area * abs(unit))


def gamma(a, x):
    if a > 1e4:  # mpmath's series take too long here
        density = lambda u: a * u - mp.exp(u)  # noqa: E731
        return pair(log_tail_integral(density, mp.log(x), a - x, x) - mp.loggamma(a), x < a)
    ends = (0, x) if x < a else (x, mp.inf)
    return pair(mp.log(mp.gammainc(a, *ends, regularized=True)), x < a)


def beta(a, b, x):
    if x > (a + 1) / (a + b + 2):
        return beta(b, a, 1 - x)[::-1]
    log_beta = mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)
    if a > 1e4:
        density = lambda u: a * u - (a + b) * mp.log1p(mp.exp(u))  # noqa: E731
        start, slope = mp.log(x / (1 - x)), a - (a + b) * x
        return pair(log_tail_integral(density, start, slope, (a + b) * x * (1 - x)) - log_beta, 1)
    term = total = mp.mpf(1)
    k = 0
    while term > mp.eps * total:
        term *= (a + b + k) * x / (a + 1 + k)
        total, k = total + term, k + 1
    return pair(a * mp.log(x) + b * mp.log1p(-x) - log_beta + mp.log(total / a), True)


def poisson(y, mu):
    return gamma(y + 1, mu)[::-1]


def binomial(k, n, p):
    return beta(k + 1, n - k, p)[::-1]


def negative_binomial(y, mu, alpha):
    if y > 100:
        return beta(y + 1, 1 / alpha, alpha * mu / (1 + alpha * mu))[::-1]
    # The plain sum, which continues through α = 0 to the negative values that differences need.
    term = total = mp.exp(-mp.log1p(alpha * mu) / alpha if alpha else -mu)
    for k in range(int(y)):
        term *= mu * (1 + alpha * k) / ((1 + alpha * mu) * (k + 1))
        total += term
    return mp.log(total), mp.log1p(-total)


def inverse_gaussian(y, mu, dispersion):
    root = mp.sqrt(dispersion * y)
    reflected = mp.exp(2 / (dispersion * mu)) * mp.ncdf(-(y / mu + 1) / root)
    z = (y / mu - 1) / root
    return pair(mp.log(mp.ncdf(z) + reflected if z < 0 else mp.ncdf(-z) - reflected), z < 0)


# For each function: how many leading arguments are counts, points at which derivatives are
# recorded too, and points with values only.
CASES = {
    normal: (0, [[-1e6], [-40], [-3], [0], [0.7], [9], [30]], [[-1e100], [1e-20], [37]]),
    gamma: (
        0,
        [
            [0.01, 1e-30],
            [0.01, 1.02],
            [0.4, 1.39],
            [1, 2],
            [3, 4],
            [2.5, 700],
            [500, 20],
            [300, 310],
        ],
        [[1e-3, 0.5], [2, 1e-300], [3, 1e15], [1e6, 0.999e6], [1e10, 1.00002e10], [1e12, 1e6]],
    ),
    beta: (
        0,
        [[0.5, 0.5, 0.5], [0.02, 9, 0.1], [30, 0.05, 0.96], [40, 70, 0.01], [3, 5e3, 0.002]],
        [[2, 3, 1e-200], [1e8, 2e8, 0.3333], [1e9, 2, 0.9], [0.5, 1e12, 3e-12], [5, 5, 1 - 1e-12]],
    ),
    poisson: (1, [[0, 1e-8], [0, 900], [4, 3.5], [200, 2]], [[1e9, 1.0001e9], [1e12, 3]]),
    binomial: (
        2,
        [[0, 1, 0.3], [7, 20, 0.5], [3, 1000, 0.9]],
        [[5e8, 1e9, 0.4999], [0, 1e9, 1e-18]],
    ),
    negative_binomial: (
        1,
        [
            *([3, 2, 0], [0, 5, 0], [30, 2, 0], [2, 60, 0], [3, 2, 1e-12], [8, 4, 1e-4]),
            *([5, 2, 0.5], [0, 3, 40], [400, 3, 0.8], [1, 1e5, 0.1]),
        ],
        [[1e12, 3e12, 0.5], [1e8, 1.0002e8, 1e-9], [0, 1e-20, 2]],
    ),
    inverse_gaussian: (
        0,
        [[1, 1, 1], [0.01, 2, 0.5], [900, 2, 0.5], [1e6, 1, 3], [0.5, 1, 1e8], [1.01, 1, 1e-5]],
        [[1e14, 1, 1], [1e-9, 1, 1], [3, 1e12, 2], [2700, 1, 1]],
    ),
}


def record(function, counts, point, order):
    """Derivatives in t along point + t · direction(point), which involves every mixed partial."""
    free = [0] * counts + [1, -0.6, 0.8][: len(point) - counts]
    steps = [abs(v) if abs(v) > 1e-3 or k == 1 else 0.01 for k, v in enumerate(point)]
    direction = [weight * step for weight, step in zip(free, steps, strict=True)]

    def along(t, side):
        return function(*(mp.mpf(v) + t * d for v, d in zip(point, direction, strict=True)))[side]

    series = [
        [float(v) for v in mp.diffs(lambda t, side=side: along(t, side), 0, order)]
        for side in (0, 1)
    ]
    return {"point": point, "direction": direction, "derivatives": series}


with open("tails.json", "w") as file:
    table = {
        function.__name__: [record(function, counts, point, 3) for point in smooth]
        + [record(function, counts, point, 0) for point in extreme]
        for function, (counts, smooth, extreme) in CASES.items()
    }
    file.write(json.dumps(table).replace('{"point', '\n{"point') + "\n")

"""Random small GLM problems, and their deviance in plain NumPy, for `sweep.py`."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import special

P = 4
MODELS = [
    (family, link)
    for family, links in {
        "gaussian": "identity log inverse",
        "binomial": "logit probit cloglog cauchit log identity",
        "poisson": "log identity sqrt",
        "gamma": "inverse log identity",
        "inverse_gaussian": "inverse-square inverse log identity",
        "quasipoisson": "log",
        "quasibinomial": "logit",
        "negative_binomial": "log sqrt identity",
    }.items()
    for link in links.split()
]
#: The likelihoods that can have several maxima even with every variance parameter known.
NOT_CONCAVE = {
    *(("gaussian", "log"), ("gaussian", "inverse"), ("binomial", "cauchit"), ("gamma", "identity")),
    *(("inverse_gaussian", "log"), ("inverse_gaussian", "identity")),
    *(("negative_binomial", "sqrt"), ("negative_binomial", "identity")),
}
KINDS = (
    *("plain", "few rows", "strong effects", "rare levels", "aliased", "wild columns"),
    *("wild weights", "heavy tails", "wild response", "offset", "no intercept", "noisy"),
)
INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "inverse": lambda eta: 1 / eta,
    "inverse-square": lambda eta: eta**-0.5,
    "sqrt": lambda eta: np.where(eta >= 0, eta**2, np.nan),
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "cauchit": lambda eta: np.arctan2(1, -eta) / np.pi,
}
POWERS = {"identity": 1, "sqrt": 0.5, "inverse": -1, "inverse-square": -2}


@dataclass
class Problem:
    """jaxglm is given X = Z scale + shift. R is given the tame Z, which spans the same space."""

    family: str
    link: str
    seed: int
    Z: np.ndarray
    scale: np.ndarray
    shift: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    truth: np.ndarray

    @property
    def kind(self) -> str:
        return KINDS[self.seed % len(KINDS)]

    @property
    def X(self) -> np.ndarray:
        return self.Z * self.scale + self.shift

    @property
    def proportions(self) -> bool:
        return self.family in ("binomial", "quasibinomial")

    @property
    def counts(self) -> bool:
        return self.family in ("poisson", "quasipoisson", "negative_binomial")

    def loss(self, coef: np.ndarray, alpha: float = 0.0) -> float:
        """The deviance at coefficients of Z; −2 loglik for the negative binomial."""
        with np.errstate(all="ignore"):
            total = self.weights @ self._row_loss(self.Z @ np.nan_to_num(coef) + self.offset, alpha)
        return total if np.isfinite(total) else np.inf

    def _row_loss(self, eta: np.ndarray, alpha: float) -> np.ndarray:
        y, mu = self.y, INVERSE_LINKS[self.link](eta)
        if self.proportions:
            return 2 * sum(
                special.xlogy(share, share) - share * np.maximum(log, -1e300)
                for share, log in zip((y, 1 - y), _log_chances(self.link, eta), strict=True)
            )
        if self.family == "gaussian":
            return (y - mu) ** 2
        mu = np.where(mu >= 0, mu, np.nan)
        if self.family == "gamma":
            return 2 * (y / mu - 1 - np.log(y / mu))
        if self.family == "inverse_gaussian":
            return (y / mu - 1) ** 2 / y
        if self.family != "negative_binomial":
            return 2 * special.kl_div(y, mu)
        if alpha == 0:
            return 2 * (mu - special.xlogy(y, mu) + special.gammaln(y + 1))
        ways = np.where(y > 0, -np.log(y) - special.betaln(y, 1 / alpha), 0)
        return -2 * (ways + special.xlogy(y, alpha * mu) - (y + 1 / alpha) * np.log1p(alpha * mu))


def _log_chances(link: str, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if link in ("logit", "probit"):
        log_cdf = special.log_expit if link == "logit" else special.log_ndtr
        return log_cdf(eta), log_cdf(-eta)
    mu = INVERSE_LINKS[link](eta)
    if link == "cauchit":
        return np.log(mu), np.log(INVERSE_LINKS[link](-eta))
    return np.log(mu), -np.exp(eta) if link == "cloglog" else np.log1p(-mu)


def make(family: str, link: str, seed: int) -> Problem:
    rng = np.random.default_rng([zlib.crc32(f"{family} {link}".encode()), seed])
    kind = KINDS[seed % len(KINDS)]
    n = int(rng.integers(P + 1, P + 4) if kind == "few rows" else 10 * 12 ** rng.random())
    Z, scale, shift = _design(rng, kind, n)
    problem = Problem(family, link, seed, Z, scale, shift, *np.ones((3, n)), np.zeros(P))
    if rng.random() < 0.5:
        whole = problem.proportions or problem.counts
        problem.weights = rng.integers(1, 9, n) * 1.0 if whole else rng.uniform(0.3, 3, n)
    if kind == "wild weights":
        problem.weights = 10 ** rng.uniform(-4, 4, n) * 10 ** rng.uniform(-3, 3)
        if problem.proportions:
            problem.weights = np.ceil(10 ** rng.uniform(0, 6, n))
    problem.offset = rng.normal(size=n) * (kind == "offset")
    _set_predictor(rng, problem)
    mu = INVERSE_LINKS[link](Z @ problem.truth + problem.offset)
    problem.y = _response(rng, problem, mu)
    return problem


def _design(rng: np.random.Generator, kind: str, n: int) -> tuple[np.ndarray, ...]:
    Z, scale, shift = rng.normal(size=(n, P)), np.ones(P), np.zeros(P)
    if kind == "heavy tails":
        Z = rng.standard_cauchy((n, P))
    if kind == "rare levels":
        level = rng.permutation(np.r_[1, 2, rng.choice(3, n - 2, p=[1 - 3 / n, 1 / n, 2 / n])])
        Z[:, 2:] = level[:, None] == [1, 2]
    elif rng.random() < 0.3:
        Z[:, 1:] = np.round(Z[:, 1:])
    Z[:, 0] = rng.uniform(1, 2, n) if kind == "no intercept" else 1
    if kind == "aliased":
        j = rng.integers(1, P)
        Z[:, j] = Z[:, :j] @ rng.choice([0, 0, 1, -2, 0.1], j)
    if kind == "wild columns":
        scale[1:] = 2.0 ** rng.integers(-40, 40, P - 1)
        shift[1:] = scale[1:] * rng.choice([0, 1e3, 1e7], P - 1)
        Z = ((Z * scale + shift) - shift) / scale
    return Z, scale, shift


def _set_predictor(rng: np.random.Generator, problem: Problem) -> None:
    """True coefficients, and an offset on their scale, that give every row a valid mean."""
    kind, link, Z = problem.kind, problem.link, problem.Z
    strong = kind == "strong effects"
    slopes = np.r_[0, rng.normal(size=P - 1)]
    reach = np.abs(Z @ slopes + problem.offset).max() or 1
    mean = 10 ** rng.uniform(-0.4, 1.2)
    if kind == "wild response":
        mean = 10 ** rng.uniform(-1.5, 9) if problem.counts else 10 ** rng.uniform(-6, 6)
    if problem.proportions and link in ("log", "identity"):
        centre = -rng.uniform(0.5, 2) if link == "log" else 0.3
        spread = abs(centre) * (0.99 if strong else 0.7)
    elif problem.proportions:
        centre = -4 if kind == "wild response" else rng.normal()
        spread = rng.uniform(5, 30) if strong or kind == "heavy tails" else 2
    elif link == "log":
        centre, spread = np.log(mean), rng.uniform(3, 10) if strong else 1.5
    else:
        centre = mean ** POWERS[link]
        spread = centre * (0.99 if strong else 0.7)
    problem.truth = np.r_[centre, slopes[1:] * spread / reach]
    problem.offset *= spread / reach


def _response(rng: np.random.Generator, problem: Problem, mu: np.ndarray) -> np.ndarray:
    family, w, noisy = problem.family, problem.weights, problem.kind == "noisy"
    if problem.proportions:
        mu = np.where(noisy & (rng.random(len(mu)) < 0.2), rng.random(len(mu)), mu)
        return rng.binomial(w.astype(int), mu) / w
    phi = rng.uniform(1, 4) if noisy else 10 ** rng.uniform(-2.5, -0.3)
    if problem.counts:
        mixed = noisy or (family != "poisson" and rng.random() < 0.8)
        return rng.poisson(mu * (rng.gamma(1 / phi, phi, len(mu)) if mixed else 1)) * 1.0
    spread = phi / np.clip(w / np.median(w), 0.3, None)
    if family == "gaussian":
        return rng.normal(mu, np.median(mu) * np.sqrt(spread))
    if family == "gamma":
        return mu * rng.gamma(1 / spread, spread)
    return rng.wald(mu, np.median(mu) / spread)

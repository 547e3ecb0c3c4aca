"""Whether a density's total is 1, and on which responses. This runs on the host."""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxglm._compile import compiled
from jaxglm._runtime import double_precision
from jaxglm.errors import InputError
from jaxglm.families.numerical import TOLERANCE, Density

#: The lower end, the upper end, and whether the responses are whole numbers.
Domain = tuple[float, float, bool]

_INF = math.inf
_INTERVALS = (
    *((0, 1), (-1, 1), (0, 2 * math.pi), (-math.pi, math.pi), (0, 100)),
    *((1, _INF), (0, _INF), (-_INF, 0), (-_INF, _INF)),
)
_TILE, _CHECKED = 512, 256


def candidates(y: np.ndarray) -> list[Domain]:
    """The usual supports that hold these responses. Of two that fit, the earlier is right."""
    least, most = (float(y.min()), float(y.max())) if y.size else (0.0, 0.0)
    found = [(lower, upper, False) for lower, upper in _INTERVALS]
    if np.all(y == np.round(y)):
        # A wide continuous density also sums to 1 over all whole numbers, so those come later.
        counts = [(0, 1, True), (1, _INF, True), (0, _INF, True)]
        rare = [(least, _INF), (0, most), (least, most), (-_INF, _INF)]
        found = [*counts, *found, *((lower, upper, True) for lower, upper in rare)]
    return [d for d in dict.fromkeys(found) if d[0] <= least and most <= d[1] and d[0] < d[1]]


@double_precision
def best_domain(family: Any, mu: np.ndarray, domains: list[Domain]) -> Domain | None:
    """The one on which the total is 1 most often, over these μ and the family's rows of values."""
    leaves, structure = jax.tree.flatten(family)
    return _best_domain(structure, (*map(tuple, leaves),), tuple(mu), tuple(domains))


@functools.lru_cache(maxsize=64)
def _best_domain(structure: Any, leaves: Any, mu: Any, domains: Any) -> Domain | None:
    family, mu = jax.tree.unflatten(structure, map(np.array, leaves)), np.array(mu)
    eta = _on_tiles(_link, family, mu)

    def merit(domain: Domain) -> tuple[int, int]:
        hits = np.abs(_halves(family, eta, mu, domain)[1].sum(0) - 1) < TOLERANCE
        # An end at which the density stops is a better one than an end that cuts off little.
        outside = np.array([[domain[0] - 1], [domain[1] + 1]])
        goes_on = np.isfinite(_on_tiles(_log_prob, family, outside, eta)) & np.isfinite(outside)
        return hits.sum(), -(goes_on & hits).any(1).sum()

    merits = {domain: merit(domain) for domain in domains}
    best = max(merits, key=merits.__getitem__)
    return best if merits[best][0] else None


@double_precision
def check_total(family: Any, eta: np.ndarray, own_tails: bool) -> None:
    """Refuse a density whose total is not 1, or which disagrees with the family's own tails.

    Of many rows, a spread over the range of the predictor and of each parameter is tried.
    """
    leaves, structure = jax.tree.flatten(family)
    columns = np.array([c.ravel() for c in np.broadcast_arrays(eta, *leaves)], float)
    columns = np.unique(columns[:, np.isfinite(columns).all(0)], axis=1)
    if columns.shape[1] > _CHECKED:
        ranks = np.linspace(0, columns.shape[1] - 1, _CHECKED // len(columns)).astype(int)
        columns = columns[:, np.unique(np.argsort(columns, axis=1)[:, ranks])]
    if not columns.size:
        return
    eta, family, support = columns[0], jax.tree.unflatten(structure, columns[1:]), family.support
    mu = _on_tiles(_inverse, family, eta)
    modes, halves = _halves(family, eta, mu, (support.lower, support.upper, family.discrete))
    worst = np.argmax(np.abs(halves.sum(0) - 1))
    if not abs((total := halves[:, worst].sum()) - 1) < TOLERANCE:
        raise not_normalised(family, f"is {total:.6g} at mu = {mu[worst]:.6g}, not 1")
    if own_tails:
        own = np.exp(_on_tiles(_log_cdf, family, modes, eta))
        worst = np.argmax(np.abs(own - halves[0]))
        if not abs(own[worst] - halves[0, worst]) < 10 * TOLERANCE:
            raise InputError(
                f"The tails that {family.name} defines give P(Y <= {modes[worst]:.6g}) = "
                f"{own[worst]:.6g} at mu = {mu[worst]:.6g}, but its density gives "
                f"{halves[0, worst]:.6g}. Correct log_cdf and log_sf, or remove them."
            )


def not_normalised(family: Any, finding: str) -> InputError:
    return InputError(
        f"This needs {family.name} to be a distribution, but its total probability {finding}. "
        "Include every constant in the log density. If it has them, declare its responses in the "
        "class, as in `support = (0, None)` and `discrete = True`. For a density with a point "
        "mass or with modes far apart, define log_cdf(self, y, mu) and draw(self, key, mu)."
    )


def _halves(family: Any, eta: np.ndarray, mu: np.ndarray, domain: Domain) -> tuple[Any, Any]:
    """The mode, and the probabilities up to it and beyond it."""

    def log_prob(y: np.ndarray) -> np.ndarray:
        return _on_tiles(_log_prob, family, y, eta)

    with np.errstate(all="ignore"):
        density = Density(log_prob, log_prob, mu, *domain)
        return density.from_line(density.mode), np.exp(density.log_halves())


def _on_tiles(function: Any, family: Any, *columns: np.ndarray) -> np.ndarray:
    """An elementwise function, which is compiled for one length only."""
    leaves, structure = jax.tree.flatten((family, *columns))
    leaves = [*np.broadcast_arrays(*leaves)]
    size = leaves[0].size
    tiles = np.array([np.resize(leaf, (-(-size // _TILE), _TILE)) for leaf in leaves], float)
    parts = [function(*jax.tree.unflatten(structure, tile)) for tile in tiles.swapaxes(0, 1)]
    return np.concatenate(parts)[:size].reshape(leaves[0].shape)


_link = compiled(lambda family, mu: family.link(mu))
_inverse = compiled(lambda family, eta: family.link.inverse(eta))
_log_prob = compiled(lambda family, y, eta: family.log_prob(y, eta, family.dispersion))
_log_cdf = compiled(lambda family, y, eta: family.log_tails(y, eta, family.dispersion)[0])

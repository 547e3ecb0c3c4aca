"""The distribution of a mixture's response, component by component."""

from typing import Any, NamedTuple

import numpy as np

from jaxglm._runtime import double_precision
from jaxglm.results.fitted import Fitted

#: Rows that stand for all in the average over the covariates, and points of a smooth curve.
_ROWS, _POINTS = 64, 200


class Distribution(NamedTuple):
    """A histogram of the exact rows, and what each component expects of a bin before censoring.

    Attributes
    ----------
    edges, counts : (b + 1,) and (b,) arrays
    grid, expected : (g,) and (g, K) arrays
    """

    edges: np.ndarray
    counts: np.ndarray
    grid: np.ndarray
    expected: np.ndarray


@double_precision
def distribution(fit: Fitted) -> Distribution:
    law, bounds, family = fit.law, fit.bounds, fit.family
    copies, y = fit.model.copies, bounds.values
    bins = int(np.clip(2.5 * copies.sum() ** 0.5, 10, 60))
    low, high = y.min(), y.max() + (np.ptp(y) == 0)
    if family.discrete:
        spacing = 1 / law.weights.max()
        width = spacing * np.ceil((high - low) / spacing / bins)
        fine = edges = np.arange(low - spacing / 2, high + width, width)
    else:
        edges, margin = np.linspace(low, high, bins + 1), (high - low) / 10
        fine = np.linspace(max(low - margin, family.support.lower), high + margin, _POINTS + 1)

    # Rows at evenly spaced ranks of the linear predictor, each as often as it was observed.
    order = np.argsort(law.eta.mean(axis=1))
    ranks = (np.arange(_ROWS) + 0.5) / _ROWS * copies.sum()
    which = np.repeat(order[np.searchsorted(np.cumsum(copies[order]), ranks)], len(fine))
    sample = law.take(which)
    below = np.exp(sample.log_masses + sample.cells(_log_below, np.tile(fine, _ROWS)))
    chances = np.diff(below.reshape(_ROWS, len(fine), -1).mean(axis=0), axis=0)
    expected = copies.sum() * chances * (edges[1] - edges[0]) / (fine[1] - fine[0])
    counts, _ = np.histogram(y, edges, weights=copies * bounds.exact)
    return Distribution(edges, counts, (fine[1:] + fine[:-1]) / 2, expected)


def _log_below(family: Any, eta: Any, weights: Any, y: Any) -> Any:
    return family.log_tails(y, eta, family.dispersion, weights)[0]

"""What a scatter plot of residuals shows: points, smooths and a line of reference."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.diagnostics.plot_data.analysis import Analysis
from jaxglm.diagnostics.plot_data.smooth import SPAN, Curve, smooths
from jaxglm.diagnostics.plot_data.variables import Axis


@dataclasses.dataclass(frozen=True)
class Scatter:
    """Points for the used rows, with what is drawn over them.

    Attributes
    ----------
    curves : sequence of Curve
        The smooth of the data, then those of the simulations. Over a factor they join medians.
    extremity : array or None
        The points with the highest values get labels.
    quartiles : (3, levels) array or None
        Of y within each level, where x is a factor.
    """

    x: Axis
    y: Axis
    curves: Sequence[Curve]
    extremity: np.ndarray | None
    reference: Curve | None = None
    quartiles: np.ndarray | None = None


def scatter(
    analysis: Analysis,
    x: Axis,
    y: Axis,
    y_stack: np.ndarray,
    kind: str,
    *,
    x_stack: np.ndarray | None = None,
    reference: Curve | None = None,
    span: float = SPAN,
    robust: bool = True,
) -> Scatter:
    """Smooth each row of `y_stack`, which is made of residuals of this `kind`."""
    extremity = analysis.extremity
    x_stack = x.values[analysis.rows] if x_stack is None else x_stack
    if x.levels is not None:
        codes = np.arange(len(x.levels))
        medians = pd.DataFrame(y_stack.T).groupby(x_stack).median().reindex(codes).to_numpy()
        quartiles = pd.Series(y_stack[0]).groupby(x_stack).quantile(np.array([0.25, 0.5, 0.75]))
        table = quartiles.unstack().reindex(codes).to_numpy().T
        return Scatter(x, y, [Curve(codes, m) for m in medians.T], extremity, reference, table)
    if x.is_two_valued:
        return Scatter(x, y, [], extremity, reference)
    options = smoothing(analysis, kind)
    options["robust"] &= robust
    curves = smooths(x_stack, y_stack, log=x.log, span=span, **options)
    return Scatter(x, y, curves, extremity, reference)


def smoothing(analysis: Analysis, kind: str) -> dict[str, Any]:
    """The weights and the robustness with which residuals of a kind are smoothed."""
    weights, fit = None, analysis.fit
    if kind == "working":
        weights = (fit.require_glm().fisher_weights / analysis.frame.frequencies)[analysis.rows]
    elif kind == "response":
        weights = analysis.weights[analysis.rows]
    return {"weights": weights, "robust": kind == "quantile" or not analysis.has_common_value}


def band_of(curves: Sequence[Curve]) -> np.ndarray:
    """At the first curve's x, the (2, m) heights between which 95% of the other curves run."""
    heights = [np.interp(curves[0].x, *curve) for curve in curves[1:]]
    return np.quantile(heights, [0.025, 0.975], axis=0, method="weibull")

"""What single rows do to the coefficients: the leverage plot and added-variable plots."""

import dataclasses

import numpy as np

from jaxglm._checks import listing
from jaxglm._runtime import double_precision
from jaxglm.diagnostics.assumptions.working import own_leverage
from jaxglm.diagnostics.plot_data.analysis import Analysis
from jaxglm.diagnostics.plot_data.scatter import Scatter, scatter
from jaxglm.diagnostics.plot_data.smooth import Curve
from jaxglm.diagnostics.plot_data.trends import require_glm
from jaxglm.diagnostics.plot_data.variables import Axis, read_axis
from jaxglm.engine.rowwise import products, times
from jaxglm.errors import InputError


@double_precision
def against_leverage(analysis: Analysis) -> Scatter:
    """Standardized Pearson residuals against leverage, both for one copy of each row."""
    leverage = own_leverage(require_glm(analysis, "Leverages"))
    y = Axis(analysis.name("pearson", True), analysis.observed("pearson", True))
    # Most leverages crowd near 0, so the smoothing is in their logarithm, though the axis is not.
    x = Axis("leverage", leverage, log=True)
    found = scatter(analysis, x, y, analysis.stack("pearson", True), "pearson", span=1)
    with np.errstate(divide="ignore"):
        cook = y.values**2 * leverage / (1 - leverage)
    return dataclasses.replace(found, x=x._replace(log=False), extremity=cook)


def cook_contour(analysis: Analysis, distance: float, reach: float) -> Curve:
    """The positive r with r² h / (p (1 − h)) = `distance`, for leverages h up to `reach`."""
    leverage = np.linspace(0, min(reach, 1), 400)[1:]
    return Curve(
        leverage, np.sqrt(distance * analysis.fit.require_glm().rank * (1 - leverage) / leverage)
    )


@double_precision
def added_variable(analysis: Analysis, name: str) -> tuple[Scatter, float]:
    """The response against a column, each rid of the model's other columns, and their slope.

    Both are scaled by the root of the working weights, so the least-squares line through the
    origin has the column's coefficient as its slope. For a column of the data that is not in the
    model, that is the coefficient after one scoring step.
    """
    glm = require_glm(analysis, "Added-variable plots")
    fit, frame = analysis.fit, analysis.frame
    if not fit.can("maximum"):
        raise InputError(
            "An added-variable plot shows how least squares or maximum likelihood arrives at a "
            "coefficient, and this fit uses neither. Use partial_residuals."
        )
    copies, pearson = frame.frequencies, analysis.observed("pearson")
    adjusted, coefficient = _adjusted_column(analysis, name)
    x = Axis(f"{name}, given the others", np.sqrt(glm.fisher_weights / copies) * adjusted)
    y = Axis("response, given the others", pearson + coefficient * x.values)
    slope = (copies * x.values) @ y.values / (copies @ x.values**2)
    stack = analysis.stack("pearson") + coefficient * x.values[analysis.rows]
    ends = np.array([x.values.min(), x.values.max()])
    found = scatter(analysis, x, y, stack, "pearson", reference=Curve(ends, slope * ends))
    # In proportion to the one-step change of the slope when a row is deleted.
    pull = np.abs(x.values * (y.values - slope * x.values)) / np.maximum(1 - glm.leverage, 1e-8)
    return dataclasses.replace(found, extremity=pull), float(slope)


def _adjusted_column(analysis: Analysis, name: str) -> tuple[np.ndarray, float]:
    """A column's residuals from its weighted regression on the others, and its coefficient."""
    fit, predictor = analysis.fit, analysis.frame.predictor
    root, weights = fit.require_glm().root, fit.require_glm().fisher_weights
    if isinstance(name, str) and name in predictor.columns:
        j = predictor.columns.index(name)
        if not root[j].any():
            raise InputError(f"{name} is aliased: the other columns leave nothing of it.")
        return times(predictor.design, root @ root[j]) / (root[j] @ root[j]), fit.estimates.iloc[j]

    choices = f"The model's columns are {listing(predictor.columns)}."
    if not isinstance(name, str) or name not in analysis.frame.data:
        raise InputError(f"{name!r} is a column of neither the model nor the data. {choices}")
    axis = read_axis(analysis.frame, name)
    if axis.levels is not None or np.isnan(axis.values).any():
        raise InputError(f"{name} is a factor or has missing values. {choices}")
    z = axis.values
    moments = sum((weights * z)[rows] @ block for rows, block in products(predictor.design, root))
    adjusted = z - times(predictor.design, root @ moments)
    if weights @ adjusted**2 <= 1e-20 * (weights @ z**2):
        raise InputError(f"The model's columns already explain {name} in full. {choices}")
    return adjusted, 0.0

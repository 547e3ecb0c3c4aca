"""The correlogram and the variogram of the residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

from jaxglm.diagnostics.plot_data import correlation
from jaxglm.diagnostics.plot_data.analysis import Analysis, Options
from jaxglm.plots import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def correlogram(
    fit: Any,
    *,
    lags: int | None = None,
    order: Any = None,
    group: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """The residuals' autocorrelations, with a pointwise band from 199 simulations of the model.

    Parameters
    ----------
    lags : int, optional
        They count used rows, so a gap counts as one step. By default up to 10 log₁₀ n.
    order, group : column name or array, optional
        The time, and the series of each row. By default those of a `gls` fit, and else one series
        in the order of the data.
    """
    found = correlation.correlogram(Analysis.of(fit, options), lags, order, group, level)
    ax = _draw(ax, found, level, 0)
    ax.vlines(found.x, 0, found.values, color=_style.BLUE, linewidth=1)
    ax.locator_params(axis="x", integer=True)
    return _style.finish(ax, "Correlogram", "lag", "autocorrelation of residuals")


def variogram(
    fit: Any,
    coordinates: Any = None,
    *,
    bins: int = 12,
    level: float = 0.95,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """Half the mean squared difference of two residuals, by distance, over their variance.

    It is 1 for independent errors, and lower where near rows are alike. The pointwise band is from
    199 simulations of the model. At most 2,000 random rows are used.

    Parameters
    ----------
    coordinates : column name, or a list of them
        By default those of a spatial `gls` fit.
    bins : int
        Of equal width, up to half of the greatest distance.
    """
    found = correlation.variogram(Analysis.of(fit, options), coordinates, bins, level)
    ax = _draw(ax, found, level, 1)
    ax.set(xlim=(0, None), ylim=(0, None))
    return _style.finish(ax, "Variogram", "distance", "semivariance of residuals")


def _draw(ax: Axes | None, found: correlation.Banded, level: float, expected: float) -> Axes:
    ax = _style.axes(ax)
    ax.plot(found.x, found.values, "o", color=_style.BLUE, markersize=4, zorder=4)
    if found.band is not None:
        look: dict[str, Any] = {"color": _style.GREY, "label": f"{100 * level:g}% pointwise"}
        if len(found.x) > 1:
            ax.fill_between(found.x, found.band[0], found.band[1], **_style.BAND | look)
        else:
            ax.vlines(found.x, found.band[0], found.band[1], linewidth=12, alpha=0.4, **look)
    ax.axhline(expected, **_style.GUIDE)
    return ax

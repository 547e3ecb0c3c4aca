"""How influence fades as a count model allows for more overdispersion."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm._runtime import double_precision
from jaxglm.diagnostics.influence import Influence, influence
from jaxglm.diagnostics.influence.selection import check_glm
from jaxglm.errors import InputError
from jaxglm.families import NegativeBinomial, Poisson
from jaxglm.models.glm import assemble
from jaxglm.results.fit import Fit
from jaxglm.results.fitted import Fitted

_USUAL_RATIO = 1.25


@dataclass(frozen=True)
class AlphaPath:
    """Negative binomial fits at fixed values of α.

    Attributes
    ----------
    influences : dict
        Each α's `jaxglm.influence`.
    """

    influences: dict[float, Influence]

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients, with a row for each α."""
        rows = {alpha: result.fit.coef for alpha, result in self.influences.items()}
        return pd.DataFrame(rows).T.rename_axis("alpha")

    def measure(self, name: str = "cooks_distance") -> pd.DataFrame:
        """One deletion measure, indexed like the data, with a column for each α."""
        first = next(iter(self.influences.values()))
        if name not in first._measures.scalars:
            raise InputError(f"Choose a measure from {', '.join(first._measures.scalars)}.")
        columns = {a: getattr(result, name).to_numpy() for a, result in self.influences.items()}
        return pd.DataFrame(columns, first._index).rename_axis(columns="alpha")


@double_precision
def alpha_path(
    fit: Fit,
    alphas: Any = None,
    *,
    signal_to_noise: float = _USUAL_RATIO,
    method: str = "exact",
    rows: Any = None,
) -> AlphaPath:
    """Refit a count model at several fixed α, and measure influence at each.

    By default, nine values run from 0 to the α at which the average count ȳ has the given ratio of
    mean to standard deviation: α = 1 / signal_to_noise² − 1 / ȳ (Weiderer, 2004), or to the
    estimate of α if that is larger. The estimate is always among them. `method` and `rows` are as
    in `jaxglm.influence`.
    """
    fitted = check_glm(fit, "A path of alpha")
    if not fitted.is_plain_glm or not isinstance(fit.family, Poisson | NegativeBinomial):
        raise InputError("A path of alpha needs an unpenalised Poisson or NegativeBinomial fit.")
    if alphas is None:
        alphas = _default_grid(fitted, signal_to_noise)
    if np.size(alphas) == 0:
        raise InputError("`alphas` is empty.")
    families = [NegativeBinomial(alpha, fit.family.link) for alpha in np.atleast_1d(alphas)]
    fits = {family.alpha: assemble(fitted.frame, family).fit for family in families}
    return AlphaPath({alpha: influence(each, method, rows) for alpha, each in fits.items()})


def _default_grid(fit: Fitted, signal_to_noise: float) -> np.ndarray:
    free = (
        fit
        if fit.requested.estimated
        else assemble(fit.frame, NegativeBinomial(None, fit.family.link))
    )
    estimate = float(free.estimates.iloc[-1]) if free.converged else 0.0
    average = np.average(fit.y, weights=fit.model.copies)
    # Small counts never reach the usual ratio, and the estimate alone then ends the path.
    if not (
        0 < signal_to_noise < np.sqrt(average) or (signal_to_noise == _USUAL_RATIO and estimate > 0)
    ):
        raise InputError(
            f"At an average count of {average:.3g}, signal_to_noise must lie between 0 and "
            f"Poisson's {np.sqrt(average):.3g}. Give a smaller one, or the alphas themselves."
        )
    end = max(1 / signal_to_noise**2 - 1 / average, estimate)
    return np.union1d(np.linspace(0, end, 9), [estimate])

"""Regression for a response that is censored, by direct maximum likelihood."""

from typing import Any

from jaxglm._runtime import double_precision
from jaxglm.families import Family
from jaxglm.formula import bucket, build_frame
from jaxglm.models.censored.result import CensoredFit
from jaxglm.models.likelihood.result import likelihood_family
from jaxglm.models.placement import found_in, placed


@double_precision
def censored_glm(
    formula: str,
    data: Any,
    family: Family | str = "gaussian",
    *,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    mesh: Any = None,
    dtype: Any = "float64",
) -> CensoredFit:
    """Fit a GLM to a response that is, in some rows, only known to lie beyond or between bounds.

    The Gaussian case is the Tobit model. Coefficients describe the latent response, the one that
    would have been recorded without limits.

    Parameters
    ----------
    formula : str
        Its response is ``censored(y, left=..., right=...)`` with limits as numbers or columns,
        ``censored(y, is_left=flag, is_right=flag)``, ``censored(text)`` for values such as
        "<0.5", or ``interval(lo, hi)``. Limits are inclusive.
    data : DataFrame or dict of arrays
    family : Family or str
        Gaussian, LogNormal, Gamma, InverseGaussian, Poisson or NegativeBinomial. Parameters that
        are None, the dispersion among them, are estimated with the coefficients.
    weights, frequencies, offset : column name or array, optional
        As in `jaxglm.glm`.
    mesh, dtype
        As in `jaxglm.glm`.
    """
    family = likelihood_family(family, "censored_glm")
    frame = build_frame(formula, data, weights=weights, frequencies=frequencies, offset=offset)
    with placed(mesh, dtype, bucket(frame.n_used)):
        fit = CensoredFit._of(frame, family)
    found_in(dtype, fit)._warn()
    return fit

"""Remedies as Python source, in terms of `jg`, `fit` and `data`, or of `X` and `y`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxglm.families import Family
from jaxglm.models.base import Fit
from jaxglm.models.glm.firth import FirthFit
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.glm.robust import RobustFit
from jaxglm.models.own.custom import CustomFit

NO_GLM_OPTIONS: dict[str, Any] = dict.fromkeys(["cov", "cluster", "lags", "ridge", "firth"])
_STRUCTURE = ("components", "varying", "shared_dispersion", "distribution")
_LINEAR = 'jg.Gaussian(link="identity")'


class Source(str):
    """Text that goes into a call as it is, without quotes."""


def refit(fit: Fit, *, terms: str = "", data: str | None = None, **changes: Any) -> str:
    """The call that made `fit`, with `terms` after its formula and some arguments changed.

    `data` replaces the data, or X. Changes may include `function` and `formula`; None leaves out.
    """
    function, options = _call_of(fit)
    function = changes.pop("function", function)
    if fit.formula is None:
        arguments = [data or "X", "y"]
    else:
        arguments = [_source(changes.pop("formula", fit.formula.strip()) + terms), data or "data"]
    options = {name: value for name, value in (options | changes).items() if value is not None}
    if "family" in options and (family := _source(options.pop("family"))) != _LINEAR:
        arguments.append(family)
    arguments += [f"{name}={_source(value)}" for name, value in options.items()]
    return f"jg.{function}({', '.join(arguments)})"


def inspect_rows(positions: Sequence[int]) -> str:
    return f"jg.influence(fit, rows={list(positions[:10])}).to_frame()"


def robust(fit: Fit) -> str | None:
    """The robust version of an ordinary linear model; None for any other."""
    if not (is_ordinary_linear(fit) and fit.formula):
        return None
    return refit(fit, function="robust_lm", loss="bisquare", family=None, **NO_GLM_OPTIONS)


def sandwich(fit: Fit, kind: str, data: str | None = None) -> str | None:
    """The fit with another covariance; None if it has no choice."""
    if not isinstance(fit, GLMFit) or isinstance(fit, RobustFit):
        return None
    if kind == "HC3" and (fit._leverage >= np.maximum(fit._frame.frequencies, 1)).any():
        kind = "HC1"
    return refit(fit, data=data, cov=kind, cluster=None, lags=None)


def box_cox(fit: Fit) -> str | None:
    """The search for a transformed response, where there is one."""
    frame = fit._frame
    applies = is_ordinary_linear(fit) and frame.response.values.min() > 0 and not frame.offset.any()
    return "jg.diagnostics.box_cox(fit)" if applies else None


def is_ordinary_linear(fit: Fit) -> bool:
    return type(fit) is GLMFit and fit._is_linear and fit.family.dispersion is None


def _call_of(fit: Any) -> tuple[str, dict[str, Any]]:
    frame = fit._frame
    # An array cannot be spelt out, so it stands as a variable with the argument's name.
    options = {k: Source(k) if np.ndim(v) else v for k, v in frame.arguments.items()}
    options |= frame.extra_formulas
    if isinstance(fit, RobustFit):
        return "robust_lm", {"loss": fit.loss} | options
    options = {"family": fit._requested} | options
    if isinstance(fit, GLMFit):
        options["ridge"] = getattr(fit, "ridge", None)
        options["firth"] = isinstance(fit, FirthFit) or None
        options["cov"] = None if fit._cov.kind in ("expected", "cluster") else fit._cov.kind
        options["lags"] = fit._cov.lags
    if isinstance(fit, GLMFit | CustomFit):
        return "glm_from_arrays" if fit.formula is None else "glm", options
    saved = fit._to_saved()[0]
    options |= {name: saved[name] for name in _STRUCTURE if saved.get(name)}
    if hasattr(fit, "distribution"):
        kept = {k: v for k, v in options.items() if k not in ("varying", "shared_dispersion")}
        return "random_intercept", kept | {"distribution": fit.distribution}
    return "mixture" if "components" in saved else "censored_glm", options


def _source(value: Any) -> str:
    if isinstance(value, Source):
        return value
    if isinstance(value, Family):
        text = re.sub(r"\b(?=[A-Z]\w*\()", "jg.", repr(value)).replace("'", '"')
        return text.replace("jg.Power(", "jg.links.Power(")
    if isinstance(value, str) and not re.search(r'["\\]', value) and value.isprintable():
        return f'"{value}"'
    return repr(value)

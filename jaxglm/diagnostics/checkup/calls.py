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
_MOST_SPELT = 30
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


def without_rows(fit: Fit, positions: Sequence[int], kind: str) -> str:
    """The fit in which these rows have frequency 0, which works on any kind of table."""
    rows, frame = f"i not in {sorted(positions)}", fit._frame
    loop, given = f"for i in range({len(frame.index)})", frame.arguments.get("frequencies")
    if given is None or isinstance(given, int | float):
        count = f"{given or 1:g} * ({rows})" if given else f"int({rows})"
    else:
        column = f"data[{_source(given)}]" if isinstance(given, str) else "frequencies"
        count, loop = f"n * ({rows})", f"for i, n in enumerate({column})"
    if len(positions) > _MOST_SPELT:
        count = count.replace(rows, "i not in rows")
        found = f'jg.check(fit).findings.set_index("kind").positions["{kind}"]'
        loop = f"for rows in [set({found})] {loop}"
    return refit(fit, frequencies=Source(f"[{count} {loop}]"))


def with_response(fit: Fit, template: str, response: str | None = None, **changes: Any) -> str:
    """The fit of another response: `template` with the present one in place of its braces."""
    frame = fit._frame
    assert frame._left is not None and fit.formula is not None
    # A name or a limit on either side may hold a tilde of its own.
    masked = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda m: " " * len(m[0]), fit.formula)
    cuts = (m.start() for m in re.finditer("~", masked))
    cut = next(k for k in cuts if masked.count("(", 0, k) == masked.count(")", 0, k))
    left = template.replace("{}", response or fit.formula[:cut].strip())
    return refit(fit, formula=f"{left} ~ {fit.formula[cut + 1 :].strip()}", **changes)


def clustered(fit: Fit, column: str) -> str | None:
    """The fit with a random intercept for each group, or else with clustered standard errors."""
    function, options = _call_of(fit)
    family, plain = fit._requested, {"family", "weights", "frequencies", "offset"}
    if function == "random_intercept" and "group" not in options:
        return refit(fit, group=column)
    whole_line = family.link.unit_interval or family.link.name == "log" or _is_normal(family)
    given = {name for name, value in options.items() if value is not None}
    suits = whole_line and family.name in ("Gaussian", "Poisson", "Binomial", "Gamma")
    if function in ("glm", "censored_glm") and given <= plain and suits and np.isfinite(fit.loglik):
        return refit(fit, function="random_intercept", group=column)
    if isinstance(fit, GLMFit) and not (isinstance(fit, RobustFit) or options["ridge"]):
        return refit(fit, cluster=column, cov=None, lags=None)
    return None


def mixture(fit: Fit) -> str | None:
    """The fit with three intercepts in place of one, where a mixture can have its other parts."""
    frame, (function, _) = fit._frame, _call_of(fit)
    if function not in ("glm", "censored_glm", "robust_lm") or frame.extra_formulas:
        return None
    if not frame.predictor.has_intercept or fit.family.name not in (
        "Gaussian",
        "Gamma",
        "LogNormal",
    ):
        return None
    shared = {"components": 3, "varying": "~ 1", "shared_dispersion": True}
    return refit(fit, function="mixture", loss=None, **NO_GLM_OPTIONS, **shared)


def _is_normal(family: Family) -> bool:
    return family.name == "Gaussian" and family.link.name == "identity"


def robust(fit: Fit) -> str | None:
    """The robust version of an ordinary linear model; None for any other."""
    if not (is_ordinary_linear(fit) and fit.formula):
        return None
    return refit(fit, function="robust_lm", loss="bisquare", family=None, **NO_GLM_OPTIONS)


def sandwich(fit: Fit, kind: str, data: str | None = None) -> str | None:
    """The fit with another covariance; None if it has no choice."""
    if not isinstance(fit, GLMFit) or isinstance(fit, RobustFit) or fit._no_wald:
        return None
    if kind == "HC3" and (fit._leverage >= np.maximum(fit._frame.frequencies, 1)).any():
        kind = "HC1"
    return refit(fit, data=data, cov=kind, cluster=None, lags=None)


def transformed(fit: Fit, power: float) -> str:
    """The fit of a power of the response, in units that keep its digits."""
    exponent = round(np.log10(np.median(fit._frame.response.values)))
    unit = f" / 1e{exponent}" if exponent * power < -4 else ""
    if fit.formula is None:
        y = f"(y{unit}) ** {power:.3g}" if power else "np.log(y)"
        return refit(fit).replace("(X, y", f"(X, {'-' * (power < 0)}{y}", 1)
    return with_response(fit, f"boxcox({{}}{unit}, {power:.3g})")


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

"""The functions and constants that every formula can use."""

import dataclasses
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform


@dataclasses.dataclass(frozen=True, eq=False)
class AsFactor:
    """Values marked as a factor, with the coding that was asked for."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _C(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Any:
    if isinstance(data, AsFactor):
        data, levels = data.values, data.levels if levels is None else levels
    return AsFactor(data, contrasts, None if levels is None else list(levels), spans_intercept)


def _factor(x: Any, levels: Any = None) -> AsFactor:
    return _C(x, levels=levels)


def _relevel(x: Any, ref: Any) -> AsFactor:
    return _C(x, TRANSFORMS["Treatment"](ref))


@stateful_transform
def _poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    if np.ndim(degree) or degree < 1:
        raise ValueError("poly takes one variable and a degree of at least 1")
    # Past this degree the recurrence returns rounding noise, scaled up to unit length.
    if not raw and not _state and degree >= (distinct := len(np.unique(x))):
        raise ValueError(f"the degree must be less than the {distinct} distinct values")
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


@stateful_transform
def _started_log(x: Any, c: float | None = None, _state: Any = None) -> Any:
    """log(x + c), by default with Stahel's c = m / (m / q)^2.9.

    m and q are the median and lower quartile of the positive values, so that c would estimate
    their 2.5% quantile if they were log-normal. Changing the unit of x only adds a constant.
    """
    x = np.asarray(x, float)
    if "c" not in _state:
        if c is None:
            if not (x > 0).any():
                raise ValueError("started_log needs some positive values")
            quartile, median = np.quantile(x[x > 0], [0.25, 0.5])
            c = median / (median / quartile) ** 2.9
        _state["c"] = float(c)
    return np.where(x >= 0, np.log(x + _state["c"]), np.nan)


def _asin_sqrt(p: Any) -> Any:
    return np.arcsin(np.sqrt(np.asarray(p, float)))


@stateful_transform
def _first_aid(x: Any, kind: str, _state: Any = None) -> Any:
    """Tukey's first-aid transformation for this kind of quantity."""
    x = np.asarray(x, float)
    if kind == "amount":
        if not _state and (x > 0).all():
            _state["c"] = 0.0
        return _started_log(x, _state=_state)
    if kind == "count":
        return np.sqrt(x)
    if kind in ("proportion", "percent"):
        return _asin_sqrt(x / 100 if kind == "percent" else x)
    raise ValueError("kind must be 'amount', 'count', 'proportion' or 'percent'")


def _boxcox(x: Any, power: float) -> Any:
    log = np.log(np.asarray(x, float))
    return log if power == 0 else np.expm1(power * log) / power


_SAME_AS_NUMPY = "abs ceil cos exp exp2 expm1 floor log10 log1p log2 round sign sin sqrt tan tanh"
_FROM_FORMULAIC = "I bs cc center cr cs hashed scale standardize Diff Helmert Poly Sum Treatment"

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _SAME_AS_NUMPY.split()},
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC.split()},
    "np": np,
    "contr": TRANSFORMS["contr"],
    "C": _C,
    "factor": _factor,
    "relevel": _relevel,
    "poly": _poly,
    "log": lambda x, base=np.e: np.log(x * 1.0) / np.log(base),
    "exp10": lambda x: 10.0**x,  # formulaic's computes x ** 10
    "logit": lambda p: np.log(p) - np.log1p(-p),
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "pmin": lambda x, y: np.minimum(x, y),
    "pmax": lambda x, y: np.maximum(x, y),
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
    "c": lambda *values: list(values),
    "mean": lambda x: np.mean(x),
    "median": lambda x: np.median(x),
    "sd": lambda x: np.std(x, ddof=1),
    "min": lambda x: np.min(x),
    "max": lambda x: np.max(x),
    "started_log": _started_log,
    "asin_sqrt": _asin_sqrt,
    "first_aid": _first_aid,
    "boxcox": _boxcox,
}

CONSTANTS: dict[str, Any] = {
    "TRUE": True,
    "FALSE": False,
    "pi": np.pi,
    "inf": np.inf,
    "Inf": np.inf,
    **{name: FUNCTIONS[name] for name in ("Diff", "Helmert", "Poly", "Sum", "Treatment")},
}

# The attributes that count as built in. They compute on their arguments and touch nothing else.
ATTRIBUTES = {
    "np": frozenset(
        f"{_SAME_AS_NUMPY} absolute arccos arcsin arcsinh arctan arctanh cbrt clip cosh e inf "
        "isin isnan log logical_and logical_not logical_or max maximum mean median min minimum "
        "nan_to_num pi power quantile reciprocal sinh square std where".split()
    ),
    "contr": frozenset(["SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"]),
}

MAKE_FACTORS = frozenset(["C", "factor", "relevel"])

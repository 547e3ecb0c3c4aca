"""Functions that judge a fit. One that does not apply raises `InputError` and says why.

Names are imported on first use.
"""

import importlib
from typing import Any

_EXPORTS = {
    "diagnostics.assumptions.collinearity": "vif condition_number condition_indices",
    "diagnostics.assumptions.counts": "overdispersion excess_zeros",
    "diagnostics.assumptions.deleted": "outlier_test press r_squared fvratio",
    "diagnostics.assumptions.lack_of_fit": "lack_of_fit",
    "diagnostics.assumptions.mean": "curvature link_test",
    "diagnostics.assumptions.serial": "durbin_watson recursive_residuals",
    "diagnostics.assumptions.shape": "skewness kurtosis normality",
    "diagnostics.assumptions.spread": "breusch_pagan group_variances",
    "diagnostics.box_cox_profile": "box_cox",
    "diagnostics.influence.alpha_paths": "alpha_path",
    "diagnostics.influence.sets": "set_influence masking_pairs",
    "diagnostics.influence.weight_paths": "weight_path influence_curve",
    "inference.overdispersion": "negative_binomial_test",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxglm.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxglm.diagnostics' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""Generalized linear models on JAX.

Names are imported on first use, so that a program pays only for what it calls.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": "InputError FitWarning AliasingWarning BoundaryWarning ConvergenceWarning "
    "DataWarning PrecisionWarning SeparationWarning",
    "families": "Gaussian Binomial Poisson Gamma InverseGaussian NegativeBinomial QuasiPoisson "
    "QuasiBinomial",
    "families.lognormal": "LogNormal",
    "families.tweedie": "Tweedie",
    "families.quasi": "Quasi",
    "families.variance": "PowerVariance BinomialVariance NegativeBinomialVariance VarianceFunction",
    "families.custom": "CustomFamily Parameter",
    "families.custom_link": "CustomLink",
    "core.status": "Status",
    "models.glm": "glm glm_from_arrays",
    "models.censored": "censored_glm",
    "models.mixture": "mixture",
    "models.random_intercept": "random_intercept",
    "models.robust": "robust_lm",
    "models.study": "simulate",
    "inference.components": "compare_components bootstrap_components",
    "models.streaming": "glm_from_chunks",
    "models.many": "glm_many",
    "models.mle": "mle",
    "inference.bootstrap": "bootstrap",
    "inference.cross_validation": "cross_validate",
    "models.storage": "load",
    "inference.anova": "anova drop1 add1",
    "inference.wald": "wald_test",
    "inference.profile": "profile",
    "inference.compare": "compare",
    "diagnostics.influence": "influence",
    "diagnostics.checkup": "check",
    "plots": "plot",
    "reporting": "report",
}
_MODULES = {name: name for name in ("core", "datasets", "diagnostics", "plots")}
_MODULES["links"] = "families.links"
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxglm.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxglm.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxglm' has no attribute {name!r}")

"""The pure layer: arrays in, pytrees out, under `jit`, `vmap` and `grad`."""

from jaxglm.core.api import fisher_information, fit, log_likelihood
from jaxglm.core.deletion.api import leave_one_out
from jaxglm.core.eql import extended_quasi_likelihood
from jaxglm.core.mixture.api import fit_mixture
from jaxglm.core.mixture.layout import Parameters as MixtureParameters
from jaxglm.core.status import Status

__all__ = [
    "MixtureParameters",
    "Status",
    "extended_quasi_likelihood",
    "fisher_information",
    "fit",
    "fit_mixture",
    "leave_one_out",
    "log_likelihood",
]

"""The pure layer: arrays in, pytrees out, under `jit`, `vmap` and `grad`."""

from jaxglm.core.api import fisher_information, fit, log_likelihood
from jaxglm.core.status import Status

__all__ = ["Status", "fisher_information", "fit", "log_likelihood"]

"""Links and distributions: one row's density, deviance, tails and sampler, in pure JAX."""

import re

from jaxglm.errors import InputError
from jaxglm.families.base import Family
from jaxglm.families.binomial import Binomial, QuasiBinomial
from jaxglm.families.continuous import Gamma, Gaussian, InverseGaussian
from jaxglm.families.counts import NegativeBinomial, Poisson, QuasiPoisson
from jaxglm.families.lognormal import LogNormal
from jaxglm.families.tweedie import Tweedie

_NAMED: dict[str, type[Family]] = {
    family.__name__.lower(): family
    for family in (
        Gaussian,
        Binomial,
        Poisson,
        Gamma,
        InverseGaussian,
        LogNormal,
        NegativeBinomial,
        Tweedie,
        QuasiPoisson,
        QuasiBinomial,
    )
}


def as_family(family: Family | type[Family] | str) -> Family:
    """The family itself, or the default instance of a class or of a name such as "poisson"."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type) and issubclass(family, Family):
        return family()
    name = re.sub(r"[-_. ]", "", family).lower() if isinstance(family, str) else None
    if name not in _NAMED:
        raise InputError(
            f"Unknown family {family!r}. Choose from {', '.join(_NAMED)}, "
            "or pass an object such as jaxglm.Gamma(link='log')."
        )
    return _NAMED[name]()

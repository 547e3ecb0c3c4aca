"""Links and distributions: one row's density, deviance, tails and sampler, in pure JAX."""

from jaxglm.families.base import Family as Family
from jaxglm.families.binomial import Binomial as Binomial
from jaxglm.families.binomial import QuasiBinomial as QuasiBinomial
from jaxglm.families.continuous import Gamma as Gamma
from jaxglm.families.continuous import Gaussian as Gaussian
from jaxglm.families.continuous import InverseGaussian as InverseGaussian
from jaxglm.families.counts import NegativeBinomial as NegativeBinomial
from jaxglm.families.counts import Poisson as Poisson
from jaxglm.families.counts import QuasiPoisson as QuasiPoisson
from jaxglm.families.lognormal import LogNormal as LogNormal
from jaxglm.families.registry import as_family as as_family
from jaxglm.families.registry import built_in as built_in
from jaxglm.families.registry import register as register
from jaxglm.families.tweedie import Tweedie as Tweedie

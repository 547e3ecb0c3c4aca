"""The Tweedie distributions, whose variance is a power of the mean."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import record, replace, static
from jaxglm.errors import InputError
from jaxglm.families.base import NON_NEGATIVE, POSITIVE, REAL, Family, Parameter, Support
from jaxglm.families.continuous import Gaussian
from jaxglm.families.counts import Poisson, sample_poisson
from jaxglm.families.variance import EXPONENT_LIMIT, power_deviance
from jaxglm.special.arguments import broadcast_floats
from jaxglm.special.tilted_stable import sample_tilted_stable
from jaxglm.special.tweedie import POWER_RANGE, tweedie_log_peak
from jaxglm.special.tweedie_tails import tweedie_tails

# Closer to 1, the likelihood of rounded data is a comb of spikes.
_POWER = Parameter("power", 1.01, EXPONENT_LIMIT)


@record
class Tweedie(Family):
    """Var(y) = φ μ^power / w, with a full likelihood.

    Between 1 and 2 the distribution is a Poisson sum of gamma amounts, with exact zeros. From 2 on
    it is positive and continuous. The powers 0, 1, 2 and 3 are the normal, Poisson, gamma and
    inverse Gaussian distributions; at 1, φ and the weights are therefore as in `Poisson`.

    Left None, the power is estimated by maximum likelihood, between 1.01 and 20. A given power
    must be 0, 1, or between 1.001 and 50, the range over which the density is tested.
    """

    power: Any = None
    link: Any = static(default="log")
    dispersion: Any = None
    #: What a given power settles. The power itself may be traced later on.
    _support: Support = static(default=NON_NEGATIVE, init=False)
    _exact: Family | None = static(default=None, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number(Parameter("power"), "a finite number")
        power, support = self.power, NON_NEGATIVE
        if type(power) is float:
            _check_power(power)
            support = REAL if power == 0 else POSITIVE if power >= 2 else NON_NEGATIVE
        exact = {0.0: Gaussian, 1.0: Poisson}.get(power) if type(power) is float else None
        self.__dict__.update(_support=support, _exact=exact and exact(self.link))
        if exact is Poisson:
            if self.dispersion not in (None, 1):
                raise InputError(
                    "At power 1 the Tweedie distribution is Poisson's, with dispersion 1. For "
                    "another dispersion use QuasiPoisson."
                )
            self.__dict__.update(dispersion=1.0)

    def __repr__(self) -> str:
        return Family.__repr__(replace(self, _support=None, _exact=None))

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return isinstance(self._exact, Poisson)

    @property
    def weights_are(self) -> Any:  # type: ignore[override]
        return (self._exact or Family).weights_are

    @property
    def support(self) -> Support:
        return self._support

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (_POWER,)

    def variance(self, mu: Array) -> Array:
        return jnp.ones_like(mu) if self._support == REAL else mu**self.power

    def unit_deviance(self, y: Array, eta: Array) -> Array:
        return power_deviance(y, eta, self.link, self.power, self._support)

    def saturated_log_prob(self, y: Array, dispersion: Any, weights: Any) -> Array:
        if self._exact is not None:
            return self._exact.saturated_log_prob(y, dispersion, weights)
        return tweedie_log_peak(y, dispersion / weights, self.power)

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        if self._exact is not None:
            return self._exact.log_tails(y, eta, dispersion, weights)
        return tweedie_tails(y, self.link.inverse(eta), dispersion / weights, self.power)

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        if self._exact is not None:
            return self._exact.sample(key, eta, dispersion, weights)
        mu, spread, power = broadcast_floats(
            self.link.inverse(eta), dispersion / weights, self.power
        )
        count_key, gamma_key, stable_key = jax.random.split(key, 3)
        xi, mixed = spread * mu ** (power - 2), power < 2
        count = sample_poisson(count_key, jnp.where(mixed, 1 / (xi * (2 - power)), 0))
        shape = jnp.where(mixed, count * (2 - power) / (power - 1), 1 / xi)
        amount = jax.random.gamma(gamma_key, jnp.where(shape > 0, shape, 1), dtype=mu.dtype)
        relative = jnp.where(
            power > 2, sample_tilted_stable(stable_key, xi, power), amount * xi * (power - 1)
        )
        return jnp.where(shape > 0, jnp.maximum(mu * relative, jnp.finfo(mu.dtype).tiny), 0)

    def initial_mean(self, y: Array, weights: Array, average: Array) -> Array:
        if self._exact is not None:
            return self._exact.initial_mean(y, weights, average)
        return super().initial_mean(y, weights, average)

    def initial_values(
        self, y: Array, eta: Array | None, weights: Array, frequencies: Array
    ) -> dict[str, Array]:
        return {"power": jnp.asarray(1.5, y.dtype)}


def _check_power(power: float) -> None:
    lowest, highest = POWER_RANGE
    way_out = f"Quasi(PowerVariance({power:g})) fits this variance without a likelihood."
    if 0 < power < 1:
        raise InputError(f"No distribution has a variance power between 0 and 1. {way_out}")
    if power not in (0, 1) and not lowest <= power <= highest:
        raise InputError(
            f"The Tweedie density is vouched for at the powers 0, 1 and {lowest:g} to {highest:g}, "
            f"not {power:g}. {way_out}"
        )

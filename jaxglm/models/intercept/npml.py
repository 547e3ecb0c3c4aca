"""A random intercept whose distribution is estimated freely, as points with masses.

The model is a mixture in which only the intercept varies. This module restates that fit.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxglm._checks import check_count
from jaxglm._runtime import lazy
from jaxglm.engine.random_intercept import Posterior
from jaxglm.engine.rowwise import rowwise, times
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.families.censoring import censored_log_prob
from jaxglm.formula import ModelFrame
from jaxglm.models import storage
from jaxglm.models.base import Note, Refit
from jaxglm.models.covariance import square_root
from jaxglm.models.intercept.result import RandomInterceptFit
from jaxglm.models.likelihood.problem import Outcome
from jaxglm.models.mixture.problem import Options
from jaxglm.models.mixture.result import MixtureFit


@storage.saved_as("random_intercept_npml")
class NPMLFit(RandomInterceptFit):
    """A fit by nonparametric maximum likelihood. Its intercept is the mean of the points.

    Attributes
    ----------
    mixture : MixtureFit
        The same fit as a mixture, with posterior probabilities and competing optima.
    """

    distribution = "npml"
    mixture: MixtureFit
    _title = "Nonparametric random intercept"

    def __init__(self, mixture: MixtureFit, family: Family) -> None:
        frame, count = mixture._frame, len(mixture.proportions)
        own = ["dispersion"] * (family.dispersion is None) + [p.name for p in family.estimated]
        labels = [f"{name}[{k}]" for name in ("point", "mass") for k in range(count)]
        self.__dict__.update(mixture=mixture, _frame=frame, _own_names=own)

        theirs = mixture._estimates.to_numpy()
        # A complex step differentiates the restatement to full precision.
        jacobian = (
            self._restate(np.nan_to_num(theirs) + 1e-100j * np.eye(len(theirs))).imag.T / 1e-100
        )
        estimates = self._restate(theirs)
        outcome = Outcome(
            estimates,
            error=np.zeros_like(estimates),
            root=jacobian @ _root(mixture._covariance),
            loglik=mixture.loglik,
            status=mixture.status,
            infinite=np.zeros_like(estimates),
            on_edge=np.zeros(frame.n_used, bool),
        )
        super().__init__(
            frame, family, outcome, [*own, "intercept_sd", *labels], _jacobian=jacobian
        )

    @property
    def mass_points(self) -> pd.DataFrame:
        """The intercept's values (`point`, ascending) and their `mass`, with standard errors."""
        table = self.family_params.iloc[-2 * self._count :].to_numpy().reshape(2, self._count, 2)
        return pd.DataFrame(
            np.hstack(list(table)), columns=["point", "point_se", "mass", "mass_se"]
        )

    @classmethod
    def _of(cls, frame: ModelFrame, family: Family, components: int = 2, **options: Any) -> Self:
        if not frame.predictor.has_intercept:
            raise InputError(
                "The mass points take the place of the intercept: put it in the formula."
            )
        check_count("components", components, least=2)
        chosen = Options(components=components, varying="~ 1", shared_dispersion=True, **options)
        return cls(MixtureFit.of(frame, family, chosen), family)

    def _with_frame(self, frame: ModelFrame) -> Self:
        if not frame.predictor.has_intercept:
            raise InputError(
                "Models with mass points can be compared only if they have an intercept."
            )
        return type(self)(self.mixture._with_frame(frame), self._requested)

    @property
    def _fixed_structure(self) -> dict[str, Any]:
        return {"distribution": self.distribution, "components": self._count}

    @property
    def _count(self) -> int:
        return len(self.mixture.proportions)

    @property
    def _n_parameters(self) -> float:
        return self.mixture._n_parameters

    def _rounding_gain(self) -> float:
        return self.mixture._rounding_gain()

    @lazy
    def _notes(self) -> Sequence[Note]:  # type: ignore[override]
        return self.mixture._notes

    # Between the mixture's estimates and these.

    _own_names: list[str]
    _jacobian: np.ndarray

    @lazy
    def _positions(self) -> tuple[list[int], list[int], list[int]]:
        """Where the mixture has the plain parameters, the points, and all masses but the last."""
        predictor, find = self._frame.predictor, self.mixture._estimates.index.get_loc
        assert predictor.intercept is not None
        points = [
            find(f"{predictor.columns[predictor.intercept]}[{k}]") for k in range(self._count)
        ]
        plain = [
            points[0] if j == predictor.intercept else find(name)
            for j, name in enumerate([*predictor.columns, *self._own_names])
        ]
        return plain, points, [find(f"proportion[{k}]") for k in range(self._count - 1)]

    def _restate(self, theirs: np.ndarray) -> np.ndarray:
        plain, points, masses = (theirs[..., positions] for positions in self._positions)
        masses = np.concatenate([masses, 1 - masses.sum(axis=-1, keepdims=True)], axis=-1)
        mean = np.sum(masses * points, axis=-1, keepdims=True)
        sd = np.sqrt(np.sum(masses * (points - mean) ** 2, axis=-1, keepdims=True))
        plain[..., self._frame.predictor.intercept] = mean[..., 0]
        return np.concatenate([plain, sd, points, masses], axis=-1)

    def _for_mixture(self, estimates: np.ndarray) -> np.ndarray:
        (plain, points, masses), count = self._positions, self._count
        theirs = np.empty((*estimates.shape[:-1], len(self.mixture._estimates)))
        theirs[..., plain] = estimates[..., : len(plain)]
        theirs[..., points] = estimates[..., -2 * count : -count]
        theirs[..., masses] = estimates[..., -count:-1]
        return theirs

    def _refit(self, frequencies: np.ndarray, start: np.ndarray | None = None) -> Refit:
        refit = self.mixture._refit(
            frequencies, None if start is None else self._for_mixture(start)
        )
        error = np.abs(self._jacobian) @ np.nan_to_num(refit.error)
        return Refit(self._restate(refit.estimates), error, refit.status)

    def _loglik_at(self, estimates: np.ndarray) -> np.ndarray:
        return self.mixture._loglik_at(self._for_mixture(estimates))

    # The intercepts' distribution.

    def _prior(self, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, masses = estimates[-2 * self._count :].reshape(2, -1)
        return points - estimates[self._frame.predictor.intercept], masses

    def _posterior(self, estimates: np.ndarray) -> Posterior:
        frame, groups, bounds = self._frame, self._groups, self._bounds
        (points, masses), family = self._prior(estimates), self._family_at(estimates)
        eta = times(frame.predictor.design, np.nan_to_num(estimates[: self._n_coef])) + frame.offset
        copies = frame.frequencies if groups.shared else 1.0
        copies = copies * (1.0 if frame.response.trials is None else frame.weights)
        log_prob = _exact_rows if bounds.censoring == "none" else _censored_rows
        rows = (rowwise(log_prob, family, *bounds[:2], eta + b, self._weights) for b in points)
        joint = np.array([np.bincount(groups.codes, copies * values) for values in rows])
        joint += np.log(np.maximum(masses, np.finfo(float).tiny))[:, None]
        loglik, nodes = (
            special.logsumexp(joint, axis=0),
            np.broadcast_to(points[:, None], joint.shape),
        )
        return Posterior(loglik, points[joint.argmax(axis=0)], nodes, np.exp(joint - loglik))

    def _draw_intercepts(self, rng: np.random.Generator, size: int) -> np.ndarray:
        points, masses = self._prior(self._outcome.estimates)
        return rng.choice(points, size, p=np.maximum(masses, 0))

    def _draw_posterior(self, rng: np.random.Generator) -> np.ndarray:
        points, masses = self._fitted_posterior.points[:, 0], self._fitted_posterior.masses
        return points[(np.cumsum(masses[:-1], axis=0) < rng.uniform(size=masses.shape[1])).sum(0)]

    def _to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return self.mixture._to_saved()

    @classmethod
    def _from_saved(
        cls, frame: ModelFrame, options: dict[str, Any], estimates: dict[str, Any]
    ) -> Self:
        return cls(MixtureFit._from_saved(frame, options, estimates), options["family"])


def _root(covariance: np.ndarray) -> np.ndarray:
    """R with R R' = covariance; its rows are 0 where a variance is unknown."""
    known = np.nan_to_num(covariance)
    return square_root(known) if known.any() else np.full_like(covariance, np.nan)


def _exact_rows(family: Family, y: jax.Array, _: Any, eta: jax.Array, weights: Any) -> jax.Array:
    return family.log_prob(y, eta, family.dispersion, weights)


def _censored_rows(family: Family, lower: Any, upper: Any, eta: Any, weights: Any) -> jax.Array:
    return censored_log_prob(family, lower, upper, eta, family.dispersion, weights)

"""A random intercept whose distribution is estimated freely, as points with masses.

The model is a mixture in which only the intercept varies. This module restates that fit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxglm._checks import check_count
from jaxglm.engine.estimate import Estimate, LocalModel
from jaxglm.engine.model import Model
from jaxglm.engine.random_intercept import Posterior
from jaxglm.errors import InputError
from jaxglm.formula import ModelFrame
from jaxglm.models.intercept.method import Intercepts, RandomInterceptFit
from jaxglm.models.likelihood import free_parameters
from jaxglm.models.mixture.method import Mixture
from jaxglm.models.mixture.result import MixtureFit
from jaxglm.results.covariance import Covariance
from jaxglm.results.fitted import Fitted
from jaxglm.results.notes import Note


class NPMLFit(RandomInterceptFit):
    """A fit by nonparametric maximum likelihood. Its intercept is the mean of the points."""

    @property
    def mixture(self) -> MixtureFit:
        """The same fit as a mixture, with posterior probabilities and competing optima."""
        return self._fitted.estimate.record.fit

    @property
    def mass_points(self) -> pd.DataFrame:
        """The intercept's values (`point`, ascending) and their `mass`, with standard errors."""
        count = self.mixture.components
        table = self.family_params.iloc[-2 * count :].to_numpy().reshape(2, count, 2)
        columns = ["point", "point_se", "mass", "mass_se"]
        return pd.DataFrame(np.hstack(list(table)), columns=columns)


@dataclass(frozen=True)
class NPML(Intercepts):
    """The estimate's `record` is the `Fitted` mixture."""

    inner: Mixture

    title = "Nonparametric random intercept"
    result = NPMLFit

    @classmethod
    def of(cls, components: int = 2, **options: Any) -> "NPML":
        check_count("components", components, least=2)
        fixed: Any = {"varying": "~ 1", "shared_dispersion": True}
        return cls(Mixture(components=components, **options | fixed))

    @property
    def options(self) -> dict[str, Any]:
        names = "components", "starts", "seed"
        return {"distribution": "npml"} | {name: getattr(self.inner, name) for name in names}

    @property
    def structure(self) -> dict[str, Any]:
        return {"distribution": "npml", "components": self.inner.components}

    @property
    def saved_as(self) -> str:
        return "random_intercept_npml"

    def solve(self, frame: ModelFrame, model: Model, like: Any = None) -> Estimate:
        if not frame.predictor.has_intercept:
            raise InputError(
                "The mass points take the place of the intercept: put it in the formula."
            )
        return self._restated(
            frame, model, self.inner.solve(frame, model, like and like.estimate.record)
        )

    def refit(self, fitted: Fitted, model: Model, start: np.ndarray) -> Estimate:
        inner = fitted.estimate.record
        theirs = self.inner.refit(inner, model, self._for_mixture(inner, start))
        return self._restated(fitted.frame, model, theirs)

    def local(self, fitted: Fitted) -> LocalModel | None:
        inner = fitted.estimate.record
        local = inner.local
        return local and local._replace(
            to_estimates=lambda t: self._restate(inner, local.to_estimates(t))
        )

    def names(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        coefficients, others = super().names(fitted)
        labels = [
            f"{name}[{k}]" for name in ("point", "mass") for k in range(self.inner.components)
        ]
        return coefficients, [*others, "intercept_sd", *labels]

    def hidden_parameters(self, fitted: Fitted) -> float:
        """The mean and spread of the points, and the last mass, follow from the rest."""
        return -3

    def scores(self, fitted: Fitted) -> np.ndarray:
        return self.inner.scores(fitted.estimate.record)

    def unit_logliks(self, fitted: Fitted, values: np.ndarray) -> np.ndarray:
        inner = fitted.estimate.record
        return self.inner.unit_logliks(inner, self._for_mixture(inner, values))

    def prior(self, fitted: Fitted, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, masses = values[-2 * self.inner.components :].reshape(2, -1)
        return points - values[fitted.frame.predictor.intercept], masses

    def posterior(self, fitted: Fitted, values: np.ndarray) -> Posterior:
        model, law = fitted.model, self.law(fitted, fitted.rows(), values)
        copies = model.weights.multipliers if model.groups is None else model.copies
        cells = copies[:, None] * law.log_cells(model.bounds)
        joint = np.array([np.bincount(model.units, column) for column in cells.T])
        joint += law.log_masses[:, None]
        loglik, nodes = (
            special.logsumexp(joint, axis=0),
            np.broadcast_to(law.shifts[:, None], joint.shape),
        )
        return Posterior(loglik, law.shifts[joint.argmax(axis=0)], nodes, np.exp(joint - loglik))

    def draw_prior(self, fitted: Fitted, rng: np.random.Generator, size: int) -> np.ndarray:
        points, masses = self.prior(fitted, fitted.estimate.values)
        return rng.choice(points, size, p=np.maximum(masses, 0))

    def draw_posterior(self, posterior: Posterior, rng: np.random.Generator) -> np.ndarray:
        points, masses = posterior.points[:, 0], posterior.masses
        return points[(np.cumsum(masses[:-1], axis=0) < rng.uniform(size=masses.shape[1])).sum(0)]

    def notes(self, fitted: Fitted) -> list[Note]:
        return self.inner.notes(fitted.estimate.record)

    def saved(self, fitted: Fitted) -> dict[str, Any]:
        return self.inner.saved(fitted.estimate.record)

    def restore(self, frame: ModelFrame, model: Model, saved: dict[str, Any]) -> Estimate:
        return self._restated(frame, model, self.inner.restore(frame, model, saved))

    # Between the mixture's estimates and these.

    def _restated(self, frame: ModelFrame, model: Model, theirs: Estimate) -> Estimate:
        inner = Fitted(
            frame=frame, model=model, method=self.inner, estimate=theirs, cov=Covariance("observed")
        )
        # A complex step differentiates the restatement to full precision.
        steps = np.nan_to_num(theirs.values) + 1e-100j * np.eye(len(theirs.values))
        jacobian, values = (
            self._restate(inner, steps).imag.T / 1e-100,
            self._restate(inner, theirs.values),
        )
        return theirs._replace(
            values=values,
            error=np.abs(jacobian) @ np.nan_to_num(theirs.error),
            root=None if theirs.root is None else jacobian @ theirs.root,
            record=inner,
        )

    def _positions(self, inner: Fitted) -> tuple[list[int], list[int], list[int]]:
        """Where the mixture has the plain parameters, the points, and all masses but the last."""
        places, count = inner.prepared.catalogue, self.inner.components
        position = {place: k for k, place in enumerate(places.free.tolist())}
        spread = [getattr(places.places, name)[0] for name in free_parameters(inner.requested)]
        coef, masses = places.places.coef, places.places.proportions[: count - 1]
        parts = [*coef[:, 0], *spread], coef[inner.frame.predictor.intercept], masses
        plain, points, masses = ([position[place] for place in part] for part in parts)
        return plain, points, masses

    def _restate(self, inner: Fitted, theirs: np.ndarray) -> np.ndarray:
        plain, points, masses = (theirs[..., positions] for positions in self._positions(inner))
        masses = np.concatenate([masses, 1 - masses.sum(axis=-1, keepdims=True)], axis=-1)
        mean = np.sum(masses * points, axis=-1, keepdims=True)
        sd = np.sqrt(np.sum(masses * (points - mean) ** 2, axis=-1, keepdims=True))
        plain[..., inner.frame.predictor.intercept] = mean[..., 0]
        return np.concatenate([plain, sd, points, masses], axis=-1)

    def _for_mixture(self, inner: Fitted, estimates: np.ndarray) -> np.ndarray:
        (plain, points, masses), count = self._positions(inner), self.inner.components
        theirs = np.empty((*estimates.shape[:-1], len(inner.estimate.values)))
        theirs[..., plain] = estimates[..., : len(plain)]
        theirs[..., points] = estimates[..., -2 * count : -count]
        theirs[..., masses] = estimates[..., -count:-1]
        return theirs

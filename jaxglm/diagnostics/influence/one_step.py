"""A GLM's deletion measures from one scoring step, which is exact in the linear model.

The measures are defined here from a few sums at each refit; `exact` replaces the sums.
"""

import numpy as np

from jaxglm._runtime import lazy
from jaxglm.diagnostics.influence.dispersion import refitted_dispersion
from jaxglm.diagnostics.influence.measures import Measures
from jaxglm.engine import elementwise
from jaxglm.engine.deletion.gears import Deletions
from jaxglm.engine.rowwise import times
from jaxglm.engine.status import Status
from jaxglm.results.glm import GLM


class OneStep(Measures):
    """δ = C xᵢ sᵢ / (1 − hᵢ) for the score sᵢ (Pregibon, 1981). Family parameters are held."""

    scalars = (
        *("leverage", "std_resid", "student_resid", "loo_fitted", "cooks_distance", "dffits"),
        *("covratio", "deviance_drop", "likelihood_distance"),
    )

    # The measures.

    @lazy
    def leverage(self) -> np.ndarray:
        return self.glm.leverage[self.rows]

    @lazy
    def std_resid(self) -> np.ndarray:
        return self.glm.standardize(self.glm.residuals("pearson"))[self.rows]

    @lazy
    def student_resid(self) -> np.ndarray:
        sign = np.sign(self.glm.residuals("pearson")[self.rows])
        return sign * np.sqrt(np.maximum(self.mean_shift_statistic, 0))

    @lazy
    def loo_fitted(self) -> np.ndarray:
        return elementwise.mean(self.fit.family, self.loo_eta)

    @lazy
    def cooks_distance(self) -> np.ndarray:
        return self.squared_shift / (self.glm.rank * self.fit.dispersion)

    @lazy
    def dfbetas(self) -> np.ndarray:
        spread = np.linalg.norm(self.glm.root, axis=1)
        return self.dfbeta / np.sqrt(self.comparable_dispersion)[:, None] / spread

    @lazy
    def dffits(self) -> np.ndarray:
        weights = self.copies * self.glm.weights[self.rows]
        variance = self.dispersion * self.loo_variance * self.leverage / weights
        difference = self.glm.mu[self.rows] - self.loo_fitted
        # A row whose mean has rounded to the end of its range moves by 0, with leverage 0.
        return np.where((difference == 0) & (variance == 0), 0, difference / np.sqrt(variance))

    @lazy
    def covratio(self) -> np.ndarray:
        return np.exp(self.glm.rank * np.log(self.dispersion / self.fit.dispersion) - self.log_det)

    @property
    def deviance_drop(self) -> np.ndarray:
        return self.deviances[0]

    @lazy
    def likelihood_distance(self) -> np.ndarray:
        fit, (_, rest, rise) = self.fit, self.deviances
        if fit.requested.dispersion is None and self.profiles_dispersion:
            phi, saturated = refitted_dispersion(fit, self.rows, rest)
            loglik = np.where(phi == 0, -np.inf, saturated - (fit.deviance + rise) / (2 * phi))
            return np.maximum(2 * (fit.loglik - loglik), 0)
        return np.maximum(rise / fit.dispersion, 0)

    # What they are made of.

    @property
    def glm(self) -> GLM:
        return self.fit.require_glm()

    @property
    def copies(self) -> np.ndarray:
        return self.fit.frame.frequencies[self.rows]

    @property
    def profiles_dispersion(self) -> bool:
        return self.fit.family.has_likelihood and self.fit.family.dispersion is None

    @lazy
    def se(self) -> np.ndarray:
        """Model-based standard errors, whatever covariance the fit reports."""
        fit, p = self.fit, self.fit.n_coef
        spread = np.linalg.norm(self.glm.root, axis=1)
        if (edge := self.glm.on_edge).any():
            # Rows on a boundary have nearly infinite weight, and would make every error look huge.
            usual = self.glm.fisher_weights[~edge].mean() if (~edge).any() else 1.0
            weights = np.where(edge, usual, self.glm.fisher_weights)
            information = self.glm.gram(weights)
            spread = np.sqrt(
                np.abs(np.diag(self.glm.root @ np.linalg.solve(information, self.glm.root.T)))
            )
        unit = np.fmax(fit.dispersion, 1e-3 * self.glm.working.unit)
        others = np.sqrt(np.diag(fit.model_covariance))[p:] if len(fit.estimates) > p else []
        return np.append(np.where(spread > 0, spread * np.sqrt(unit), np.nan), others)

    @lazy
    def rest(self) -> np.ndarray:
        """1 − h, or NaN where rounding leaves too little of it."""
        return np.where(self.leverage < 1 - 1e-10, 1 - self.leverage, np.nan)

    @lazy
    def pearson_square(self) -> np.ndarray:
        return self.copies * self.glm.residuals("pearson")[self.rows] ** 2

    @lazy
    def pull(self) -> np.ndarray:
        """sᵢ / (1 − hᵢ)."""
        return self.copies * self.glm.scores[self.rows] / self.rest

    @lazy
    def deletions(self) -> Deletions:
        fit, m = self.fit, len(self.rows)
        estimates = np.tile(fit.estimates.to_numpy(), (m, 1))
        direction = times(fit.frame.predictor.design.take(self.rows), self.glm.root)
        estimates[:, : fit.n_coef] -= (direction * self.pull[:, None]) @ self.glm.root.T
        estimates[np.isnan(self.rest)] = np.nan
        status = np.where(np.isnan(self.rest), Status.SINGULAR, Status.CONVERGED).astype(np.int8)
        return Deletions(estimates, np.full(m, np.nan), status, np.zeros(m, np.int8))

    @lazy
    def squared_shift(self) -> np.ndarray:
        """δ'C⁻¹δ."""
        return self.pearson_square * self.leverage / self.rest**2

    @lazy
    def loo_eta(self) -> np.ndarray:
        weights = self.glm.fisher_weights[self.rows]
        return self.glm.eta[self.rows] - self.pull * self.leverage / np.where(
            weights > 0, weights, 1
        )

    @lazy
    def loo_variance(self) -> np.ndarray:
        return elementwise.variance(self.fit.family, self.loo_fitted)

    @lazy
    def deviances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """D − D(i), then D(i), then by how much the deviance of all rows rises at the refit."""
        own = self.copies * self.glm.residuals("deviance")[self.rows] ** 2
        drop = own + self.pearson_square * self.leverage / self.rest
        return drop, np.maximum(self.fit.deviance - drop, 0), self.squared_shift

    @lazy
    def remaining_pearson(self) -> np.ndarray:
        """X²(i)."""
        return np.maximum(self.glm.solution.pearson_chi2 - self.pearson_square / self.rest, 0)

    @lazy
    def dispersion(self) -> np.ndarray:
        """φ̂(i)."""
        if self.fit.requested.dispersion is not None:
            return np.full(len(self.rows), self.fit.dispersion)
        return self.remaining_pearson / self.remaining_df

    @property
    def remaining_df(self) -> np.ndarray:
        df = self.fit.df_resid - self.copies
        return np.where(df > 0, df, np.nan)

    @property
    def comparable_dispersion(self) -> np.ndarray:
        """φ̂(i) under the full fit's variance function, so that it has the units of φ̂."""
        return self.dispersion

    @property
    def log_det(self) -> np.ndarray:
        """log det of the refit's X'WX, less that of the full fit's."""
        return np.log(self.rest)

    @property
    def mean_shift_statistic(self) -> np.ndarray:
        return self.deviance_drop / self.comparable_dispersion

"""What a fit with a deviance has beyond others: a hat matrix, and residuals of every kind."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxglm._pytree import replace
from jaxglm._runtime import lazy
from jaxglm.engine import elementwise, residuals
from jaxglm.engine.design import Design
from jaxglm.engine.dispersion import ml_dispersion
from jaxglm.engine.estimators import glm
from jaxglm.engine.glm import Solution, Working
from jaxglm.engine.model import Model
from jaxglm.engine.rowwise import products, rowwise, squared_norms
from jaxglm.engine.status import Status
from jaxglm.families import Family, links
from jaxglm.results.notes import fits_perfectly


@dataclass(frozen=True, eq=False)
class GLM:
    """The ordinary GLM at a fit's variance. Vectors cover the used rows.

    Attributes
    ----------
    model : Model
        Under a model for the dispersion, its precisions are divided by each row's relative φ.
    family : Family
        With the estimated parameters filled in, but not the dispersion.
    robustness : array or None
        Of a robust fit: how much each row counts, from 1 down to 0.
    has_no_scale : bool
        Of a robust fit: whether at least half of the rows are fitted exactly.
    """

    model: Model
    solution: Solution
    family: Family
    robustness: Any = None
    has_no_scale: bool = False

    @property
    def working(self) -> Working:
        """The solution in the solver's own coordinates."""
        return self.solution._working

    @lazy
    def design(self) -> Design:
        return self.model.design.take(slice(self.model.n))

    @property
    def y(self) -> np.ndarray:
        return self.model.rows.y[: self.model.n]

    @property
    def eta(self) -> np.ndarray:
        return self.solution.linear_predictor[: self.model.n]

    @lazy
    def mu(self) -> np.ndarray:
        return elementwise.mean(self.family, self.eta)

    @property
    def weights(self) -> np.ndarray:
        """The w of Var(y) = φ V(μ) / w."""
        return self.model.rows.weights[: self.model.n]

    @property
    def on_edge(self) -> np.ndarray:
        """The rows whose mean rests on, or runs towards, an end of its range."""
        return self.working.on_edge[: self.model.n]

    @property
    def free(self) -> np.ndarray:
        """The columns that are in the model and not aliased."""
        return self.working.basis.free

    @property
    def rank(self) -> int:
        return int(self.solution.rank)

    @property
    def is_linear(self) -> bool:
        return self.family.name == "Gaussian" and self.family.link == links.IDENTITY

    @property
    def is_exact(self) -> bool:
        """Whether only rounding is left from which to estimate a free dispersion."""
        if self.robustness is not None:
            return self.has_no_scale
        return self.family.dispersion is None and fits_perfectly(self.model, self.solution)

    @property
    def deviance(self) -> float:
        return max(float(self.solution.deviance), 0.0)

    @property
    def pearson_chi2(self) -> float:
        return float(self.solution.pearson_chi2)

    @lazy
    def effective_df(self) -> float:
        """The trace of the hat matrix: the rank, less what a penalty takes."""
        if self.model.ridge is None:
            return self.rank
        return float(self.rank - np.nansum(self.model.ridge * np.diag(self.solution.unscaled_cov)))

    @lazy
    def dispersion(self) -> float:
        """φ: Pearson's X² over the residual degrees of freedom where it is free."""
        if self.model.ridge is None or self.family.dispersion is not None:
            return float(self.solution.dispersion)
        df = float(self.solution.nobs) - self.effective_df
        return self.pearson_chi2 / df if df > 0 else np.nan

    @lazy
    def ml_dispersion(self) -> float:
        if self.family.dispersion is not None:
            return self.family.dispersion
        rows = self.y, self.weights, self.model.frequencies
        return float(ml_dispersion(self.family, *rows, np.float64(self.deviance)))

    @lazy
    def root(self) -> np.ndarray:
        """A, of shape (p, rank), with A A' = (X'WX + penalty)⁻¹ and zero rows where aliased."""
        working = self.working
        return (working.basis.transform @ working.whitener)[:, self.free]

    @lazy
    def fisher_weights(self) -> np.ndarray:
        """The diagonal of W, frequencies included."""
        information = elementwise.information(self.family, self.eta)
        return self.model.frequencies * self.weights * information

    @lazy
    def leverage(self) -> np.ndarray:
        """The diagonal of the hat matrix. A row's copies add up."""
        leverage = self.fisher_weights * squared_norms(self.design, self.root)
        return np.where(leverage > 1 - 1e-12, 1.0, leverage)

    @lazy
    def scores(self) -> np.ndarray:
        """φ times one copy's score in the linear predictor."""
        return rowwise(residuals.score, self.family, self.y, self.eta, self.weights)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """A'X' diag(weights) X A."""
        total = np.zeros((self.rank, self.rank))
        for rows, product in products(self.design, self.root):
            total += (product.T * weights[rows]) @ product
        return total

    def residuals(self, kind: str) -> np.ndarray:
        return rowwise(residuals.KINDS[kind], self.family, self.y, self.eta, self.weights)

    def standardize(self, values: np.ndarray) -> np.ndarray:
        """Residuals over √(φ (1 − h))."""
        variance = self.dispersion * (1 - self.leverage / np.maximum(self.model.frequencies, 1))
        return values / np.sqrt(np.where(variance > 0, variance, np.nan))

    def null_deviance(self, intercept: bool) -> float:
        """The deviance with only the offset, and perhaps an intercept."""
        model = self.model
        eta, mass = model.rows.offset[: model.n], model.frequencies * self.weights
        if intercept and (eta.any() or not self.family.mean_is_inverse_link):
            ones = Design(np.ones((len(model.rows.y), 1)))
            null = replace(
                model, family=self.family, design=ones, keep=np.ones(1, bool), ridge=None
            )
            solution = glm.solve(null)
            reached = solution.converged or solution.status == Status.SEPARATION
            return max(float(solution.deviance), 0.0) if reached else np.nan
        if intercept:
            if np.ptp(self.y) == 0:
                return 0.0
            eta = elementwise.link(self.family, [np.average(self.y, weights=mass)])
        return float(mass @ elementwise.unit_deviance(self.family, self.y, eta))

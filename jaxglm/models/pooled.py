"""What random intercepts and mixtures share: a unit's likelihood pools its rows over nodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxglm.models.likelihood import Likelihood
from jaxglm.results.fitted import Fitted


@dataclass(frozen=True)
class Pooled(Likelihood):
    """The independent units are the groups, or else the rows."""

    default_residuals = "quantile"

    def loglik_at(self, fitted: Fitted, estimates: np.ndarray) -> np.ndarray:
        copies = fitted.model.unit_copies
        return np.array([copies @ self.unit_logliks(fitted, values) for values in estimates])

    def held_out(self, fitted: Fitted, estimates: np.ndarray, fold: np.ndarray) -> dict[str, Any]:
        """A held-out group is new, so it gets the marginal mean. Its rows share its loss."""
        model, table = fitted.model, np.empty((2, len(fold)))
        units, sizes = model.units, np.bincount(model.units, model.frequencies) / model.unit_copies
        for k, values in enumerate(estimates):
            rows = np.flatnonzero(fold == k)
            table[0, rows] = self.law(fitted, fitted.rows(), values).take(rows).mean()
            table[1, rows] = -(self.unit_logliks(fitted, values) / sizes)[units[rows]]
        return {"prediction": table[0], "log_loss": table[1]}

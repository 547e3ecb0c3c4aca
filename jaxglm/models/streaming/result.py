"""The result of a GLM that was fitted chunk by chunk."""

import numpy as np
import pandas as pd

from jaxglm._runtime import lazy
from jaxglm.models.base import Estimates, Note
from jaxglm.models.summary import Summary, number


class StreamedFit(Estimates):
    """A GLM's estimates and Wald inference. It holds no rows, so it has no diagnostics.

    Attributes
    ----------
    family, status, nobs, df_resid, deviance, dispersion
        As for `jaxglm.glm`.
    """

    df_resid: float
    deviance: float
    dispersion: float
    _values: pd.Series
    _matrix: np.ndarray
    _columns: int
    _missing: int
    _remarks: list[Note]

    def __repr__(self) -> str:
        return f"<StreamedFit of {self.nobs:,} rows; {self.family!r}; {self.status}>"

    def vcov(self) -> pd.DataFrame:
        """The coefficients' covariance, from the expected information."""
        names, p = self.coef.index, self._columns
        return pd.DataFrame(self._matrix[:p, :p], names, names, copy=True)

    def summary(self) -> Summary:
        facts = {
            "Family": f"{self.family.name}, {self.family.link.name} link",
            "Rows": f"{number(self.nobs)} used, {self._missing:,} dropped for missing values",
            "Status": str(self.status),
        }
        tables = {"Coefficients": self._coefficient_table()}
        if len(self.family_params):
            tables["Family parameters"] = self.family_params
        statistics = {
            "Deviance": f"{number(self.deviance)} on {number(self.df_resid)} df",
            "Dispersion": number(self.dispersion),
        }
        notes = [note.message for note in self._notes]
        return Summary("Generalized linear model", facts, tables, statistics, notes)

    @property
    def _estimates(self) -> pd.Series:
        return self._values

    @property
    def _covariance(self) -> np.ndarray:
        return self._matrix

    @property
    def _n_coef(self) -> int:
        return self._columns

    @property
    def _df_tests(self) -> float:
        return self.df_resid if self.family.dispersion is None else np.inf

    @lazy
    def _notes(self) -> list[Note]:
        return self._remarks

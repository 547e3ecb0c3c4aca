"""Which rows a fit uses, and its weights, offset and other arguments on those rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxglm.errors import InputError
from jaxglm.formula.messages import in_words
from jaxglm.formula.table import Rows, Table

NUMERIC_ARGUMENTS = ("weights", "frequencies", "offset")


class Selection:
    """One positional mask for the response, the predictors and every argument."""

    def __init__(self, table: Table, arguments: Mapping[str, Any]) -> None:
        if not table.n:
            raise InputError("The data have no rows.")
        self.table = table
        self.arguments = {
            role: table.own(role, given) for role, given in arguments.items() if given is not None
        }
        self._columns = {role: table.argument(role, a) for role, a in self.arguments.items()}
        self.used = np.ones(table.n, bool)
        self.n_zero_weight = 0
        self._missing: dict[str, int] = {}
        for role, column in self._columns.items():
            self.drop_missing(role, column.missing)

    @property
    def n_missing(self) -> int:
        return self.table.n - int(np.count_nonzero(self.used)) - self.n_zero_weight

    def drop_missing(self, name: str, missing: np.ndarray) -> None:
        if missing.any():
            self._missing[name] = int(np.count_nonzero(missing))
            self.used &= ~missing

    def drop(self, mask: np.ndarray) -> None:
        """Leave out some of the rows still used."""
        if mask.any():
            self.used[self.used] = ~mask

    def drop_weightless(self, weightless: np.ndarray) -> None:
        self.n_zero_weight += int(np.count_nonzero(weightless))
        self.drop(weightless)

    def drop_zero_weights(self) -> None:
        for role in ("frequencies", "weights"):
            if role in self.arguments:
                rows = self.rows()
                values = self.numbers(role, rows)
                check_weights(self._name(role), values, rows)
                self.drop_weightless(values == 0)

    def rows(self) -> Rows:
        if not self.used.any():
            worst = sorted(self._missing.items(), key=lambda item: -item[1])
            causes = [f"{name} is missing in {count:,}" for name, count in worst]
            if self.n_zero_weight:
                causes.insert(0, f"{self.n_zero_weight:,} have no weight, frequency or trials")
            raise InputError(
                f"No rows are left to fit. Of {self.table.n:,} rows, {in_words(causes)}. Fill in "
                "those values, or leave their columns out of the model."
            )
        return self.table.rows(self.used)

    def numbers(self, role: str, rows: Rows) -> np.ndarray:
        """Weights, frequencies or the offset; ones or zeros if not given."""
        if role not in self._columns:
            return np.zeros(rows.n) if role == "offset" else np.ones(rows.n)
        values = np.array(rows.numbers(self._columns[role].take(rows.positions)))
        if role == "offset":
            check_offset(self._name(role), values, rows, fitting=True)
        rows.check_finite(self._name(role), values)
        return values

    def labels(self, rows: Rows) -> dict[str, np.ndarray]:
        return {
            role: column.take(rows.positions).labels()
            for role, column in self._columns.items()
            if role not in NUMERIC_ARGUMENTS
        }

    def _name(self, role: str) -> str:
        given = self.arguments[role]
        return f"{role}={given!r}" if isinstance(given, str) else role


def check_offset(name: str, values: np.ndarray, rows: Rows, fitting: bool) -> np.ndarray:
    """The values that must be finite. The log of no exposure can be predicted, but not fitted."""
    if not (unexposed := values == -np.inf).any():
        return values
    if fitting:
        raise InputError(
            f"{name} is infinite in {rows.describe(unexposed)}. A row with an exposure of 0 says "
            "nothing about the rate: drop those rows, or correct their exposure."
        )
    return np.where(unexposed, 0, values)


def check_weights(name: str, values: np.ndarray, rows: Rows) -> None:
    if (negative := values < 0).any():
        raise InputError(
            f"{name} is negative in {rows.describe(negative)}. Use positive values, or 0 to leave "
            "a row out."
        )

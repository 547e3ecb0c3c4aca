"""Nonlinear regression on NIST's Statistical Reference Datasets, from both of their starts."""

import argparse
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxglm as jg

#: The correct digits that count as reaching a certified value.
DIGITS = 6


def problem(path: Path) -> tuple[str, str, pd.DataFrame, pd.DataFrame]:
    """The difficulty, the formula, the data, and the starts with the certified values."""
    text = path.read_text()
    model = re.search(r"^ *((?:log\[)?y\]? *=.*?)\+ *e *$", text, re.S | re.M)[1]
    formula = " ".join(model.translate(str.maketrans("[]=", "()~")).split())
    rows = {name: row.split() for name, row in re.findall(r"^ *(b\d+) *=(.*)$", text, re.M)}
    table = pd.DataFrame(rows, ["start 1", "start 2", "value", "se"]).T.astype(float)
    names, *lines = (line.split() for line in text.rpartition("Data:")[2].strip().splitlines())
    data = pd.DataFrame(lines, columns=names).astype(float)
    return re.search(r"(\w+) Level of Difficulty", text)[1].lower(), formula, data, table


def digits(found: pd.Series, certified: pd.Series) -> float:
    error = np.max(np.abs(found / certified - 1).fillna(1))
    return round(float(np.clip(-np.log10(error + 1e-300), 0, 11)), 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the .dat files of the nonlinear problems")
    parser.add_argument("--quick", action="store_true", help="only those of lower difficulty")
    arguments, results = parser.parse_args(), []
    warnings.simplefilter("ignore", jg.FitWarning)
    for path in sorted(arguments.folder.glob("*.dat")):
        level, formula, data, table = problem(path)
        for start in ("start 1", "start 2") if level == "lower" or not arguments.quick else ():
            fit = jg.nls(formula, data, start=table[start])
            found = digits(fit.coef, table.value), digits(fit.se, table.se)
            results.append((level, path.stem, start, str(fit.status), *found))
    if not results:
        parser.error(f"{arguments.folder} has no .dat files")
    table = pd.DataFrame(
        results, columns=["level", "problem", "start", "status", "digits", "of se"]
    )
    table["reached"] = (table.digits >= DIGITS) & (table.status == "converged")
    print(table.sort_values(["level", "problem"]).to_string(index=False))
    print(table.groupby("level").reached.agg(["sum", "count"]))
    sys.exit(not table.reached[table.level != "higher"].all())

"""Linear hypotheses R θ = r, from text or from a matrix."""

import ast
import difflib
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm._checks import listing
from jaxglm.errors import InputError

_PLAIN = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|==|[-+*/(),;=]")


class Hypothesis(NamedTuple):
    """R θ = r, with R of shape (q, P). `from_term` marks rows that a term's name stands for."""

    matrix: np.ndarray
    values: np.ndarray
    from_term: np.ndarray


def from_text(text: str, names: Sequence[str], terms: Mapping[str, Sequence[int]]) -> Hypothesis:
    """Read equations such as "a = 2 * b, c". `terms` gives the positions of each term's names."""
    positions = {**terms, **{name: (j,) for j, name in enumerate(names)}}
    words, found = _words(text, positions)
    # A linear form holds the multiples of the P parameters, then a constant.
    units, rows, from_term = np.eye(len(names) + 1), [], []

    def form(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Constant(value=float() as value):
                return value * units[-1]
            case ast.Name(id=key):
                if len(columns := list(positions[found[key]])) != 1:
                    raise InputError(
                        f"{found[key]} has several coefficients, so it can only be tested against "
                        f"0 as a whole. Name one of: {listing([names[j] for j in columns])}."
                    )
                return units[columns[0]]
            case ast.UnaryOp(op=sign, operand=operand):
                return -form(operand) if isinstance(sign, ast.USub) else form(operand)
            case ast.BinOp(left=left, op=op, right=right):
                a, b = form(left), form(right)
                if isinstance(op, ast.Add | ast.Sub):
                    return a + b if isinstance(op, ast.Add) else a - b
                if isinstance(op, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                    return a * b[-1] if a[:-1].any() else a[-1] * b
                if isinstance(op, ast.Div) and b[-1] and not b[:-1].any():
                    return a / b[-1]
        raise InputError(
            f"The hypothesis {text!r} is not linear. Use sums of numbers times coefficients, "
            "such as 'a = 2 * b'; an interaction is written a:b."
        )

    for equation in " ".join(words).split(","):
        try:
            sides = [ast.parse(side.strip(), mode="eval").body for side in equation.split("=")]
        except SyntaxError:
            raise InputError(
                f"Cannot read the hypothesis {text!r}. Write equations such as 'a = 2 * b, c = 0'."
            ) from None
        for left, right in pairwise(sides if len(sides) > 1 else [*sides, ast.Constant(0.0)]):
            match left, right:
                case ast.Name(id=key), ast.Constant(value=0) if found[key] in terms:
                    rows += list(units[list(positions[found[key]])])
                    from_term += [True] * len(positions[found[key]])
                case _:
                    rows.append(form(left) - form(right))
                    from_term.append(False)
    table = np.reshape(rows, (-1, len(units)))
    return _checked(table[:, :-1], 0 - table[:, -1], np.array(from_term, bool))


def from_matrix(given: Any, value: Any, names: Sequence[str], n_coef: int) -> Hypothesis:
    """R has columns for the coefficients or for all estimates, or is labelled with some names."""
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame([dict(given)])
    if isinstance(given, pd.DataFrame):
        for label in given.columns:
            if label not in names:
                raise _unknown(str(label), names)
        given = given.reindex(columns=names, fill_value=0)
    try:
        matrix = np.atleast_2d(np.asarray(given, float))
        values = np.asarray(0 if value is None else value, float)
    except (TypeError, ValueError):
        raise InputError(
            "The hypothesis must be text such as 'a = b', a list of such, or a matrix of numbers; "
            "value= must be numbers."
        ) from None
    if matrix.ndim != 2 or matrix.shape[1] not in (n_coef, len(names)):
        raise InputError(
            f"The hypothesis matrix needs a column for each of the {n_coef} coefficients, but its "
            f"shape is {matrix.shape}."
        )
    if values.shape not in ((), (len(matrix),)):
        raise InputError(f"value= needs one number, or one for each of the {len(matrix)} rows.")
    matrix = np.pad(matrix, [(0, 0), (0, len(names) - matrix.shape[1])])
    return _checked(matrix, np.broadcast_to(values, len(matrix)), np.zeros(len(matrix), bool))


def describe(row: np.ndarray, names: Sequence[str]) -> str:
    """A row of R as text, such as "a - 2 * b"."""
    text = ""
    for j in np.flatnonzero(row):
        multiple = "" if abs(row[j]) == 1 else f"{abs(row[j]):g} * "
        text += f" {'-' if row[j] < 0 else '+'} {multiple}{names[int(j)]}"
    return text[3:] if text.startswith(" +") else f"-{text[3:]}"


def _checked(matrix: np.ndarray, values: np.ndarray, from_term: np.ndarray) -> Hypothesis:
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise InputError("The hypothesis holds a number that is missing or infinite.")
    if not (len(matrix) and matrix.any(axis=1).all()):
        raise InputError("Each equation of the hypothesis must involve a coefficient.")
    return Hypothesis(matrix, values, from_term)


def _words(text: str, known: Mapping[str, Any]) -> tuple[list[str], dict[str, str]]:
    """The text as operators, floats and keys v0, v1, ..., and the names behind those keys.

    Names may hold any character, so they are recognised, longest first, rather than parsed.
    """
    patterns = {name: _pattern(name) for name in known}
    words: list[str] = []
    found: dict[str, str] = {}
    while rest := text.strip():
        plain = _PLAIN.match(rest)
        matches = [
            (match.end(), match[0].strip("`") == name, name)
            for name, pattern in patterns.items()
            if (match := pattern.match(rest))
        ]
        end, _, name = max(matches, default=(0, False, ""))
        if end > (plain.end() if plain else 0):
            words.append(f"v{len(found)}")
            found[words[-1]] = name
        elif plain:
            end, word = plain.end(), plain[0]
            words.append(
                {"==": "=", ";": ","}.get(word, word) if plain[1] is None else _float(word)
            )
        elif rest[0] in "<>!":
            raise InputError("A Wald test is of equations: write = in the hypothesis.")
        else:
            raise _unknown(re.split(r"[\s=,]", rest.strip("`"))[0], list(known))
        text = rest[end:]
    return words, found


def _float(word: str) -> str:
    return word if "." in word or "e" in word.lower() else f"{word}.0"


def _pattern(name: str) -> re.Pattern[str]:
    """The whole name, with any spacing, and with or without backticks."""
    spaced = r"[\s`]*".join(map(re.escape, re.findall(r"\w+|[^\s`]", name)))
    return re.compile(rf"`?{spaced}(?![\w.:\[(])`?")


def _unknown(word: str, names: Sequence[str]) -> InputError:
    close = difflib.get_close_matches(word, names, n=1)
    hint = f"Did you mean {close[0]}? " if close else ""
    return InputError(
        f"The fit has no coefficient or term {word!r}. {hint}It has: {listing(names, 20)}."
    )

"""A formula's text as a response, terms and offsets.

formulaic does the algebra of terms. It is handed a skeleton in which each expression is a plain
name, because its own reading of expressions takes ``^`` for exclusive or.
"""

import ast
import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from jaxglm.errors import InputError
from jaxglm.formula.expressions import (
    QUOTED,
    Expression,
    column_expression,
    from_node,
    parse_expression,
)
from jaxglm.formula.messages import backtick_hint

_TOKEN = re.compile(rf"{QUOTED}|%in%|[\w.]+|\S")
_OPENERS, _CLOSERS = ("(", "[", "{"), (")", "]", "}")


@dataclasses.dataclass(frozen=True, eq=False)
class Syntax:
    """A parsed formula.

    Attributes
    ----------
    terms : tuple of tuples of Expression
        The factors of each term but the intercept: main effects first, then by order, as in R.
    removed : tuple of Expression
        What the formula mentions but does not use, as z in ``y ~ . - z``.
    powered : tuple of Expression
        Lone factors raised to a power, which the algebra of terms silently ignores.
    """

    text: str
    response: Expression | None
    intercept: bool
    terms: tuple[tuple[Expression, ...], ...]
    offsets: tuple[Expression, ...]
    removed: tuple[Expression, ...]
    powered: tuple[Expression, ...]


def parse_formula(formula: Any, columns: Sequence[str], taken: Sequence[str] = ()) -> Syntax:
    """Parse a formula. ``.`` stands for the `columns` that are not in the response or `taken`."""
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be text such as 'y ~ x', not {type(formula).__name__}. It comes "
            "before the data."
        )
    try:
        return _parse(
            formula, tuple(c for c in columns if c not in taken) if "." in formula else ()
        )
    except InputError as error:
        hint = backtick_hint(formula, columns)
        raise InputError(f"Cannot read the formula {formula!r}. {error}{hint}") from None


@functools.lru_cache(maxsize=512)
def _parse(formula: str, columns: tuple[str, ...]) -> Syntax:
    pieces = _split(formula)
    if pieces.count("~") > 1:
        raise InputError("It has more than one ~.")
    response = None
    if "~" in pieces:
        tilde = next(match for match in _TOKEN.finditer(formula) if match[0] == "~")
        response = _response(formula[: tilde.start()])
        pieces = pieces[pieces.index("~") + 1 :]
    if not pieces:
        raise InputError("Nothing follows the ~. For a model without variables write y ~ 1.")
    if response is not None:
        in_response = {node.id for node in ast.walk(response.node) if isinstance(node, ast.Name)}
        columns = tuple(column for column in columns if column not in in_response)

    skeleton, found = _skeleton(pieces, columns)
    try:
        algebra = [[factor.expr for factor in term.factors] for term in Formula(f"~ {skeleton}")]
    except (FormulaicError, StopIteration, TypeError, ValueError) as error:
        raise InputError(
            "Join terms with +, -, *, : or /, and put arithmetic inside I(...)."
        ) from error
    if any(key not in found for term in algebra if term != ["1"] for key in term):
        raise InputError("A number cannot be part of a term. Put arithmetic inside I(...).")
    terms = [tuple(found[key] for key in term) for term in algebra if term != ["1"]]
    offsets = [term[0] for term in terms if len(term) == 1 and term[0].function == "offset"]
    used = {key for term in algebra for key in term}
    removed = tuple(expression for key, expression in found.items() if key not in used)
    if any(expression.function == "offset" for expression in removed):
        raise InputError("An offset cannot be subtracted. Write + offset(-x).")
    if response is not None and any([f.text for f in term] == [response.text] for term in terms):
        raise InputError(f"The response {response.text} also stands on the right. Remove it there.")
    powered = re.findall(r"(v\d+) \*\*|\( (v\d+) \) \*\*", skeleton)
    return Syntax(
        formula,
        response,
        intercept=["1"] in algebra,
        terms=tuple(term for term in terms if len(term) > 1 or term[0] not in offsets),
        offsets=tuple(_offset(call) for call in offsets),
        removed=removed,
        powered=tuple(found[bare or bracketed] for bare, bracketed in powered),
    )


def _split(formula: str) -> list[str]:
    """Cut a formula into operators and operands, keeping each call or {...} in one piece."""
    spans: list[list[int]] = []
    depth = 0
    for match in _TOKEN.finditer(formula):
        token = match[0]
        previous = formula[slice(*spans[-1])] if spans else ""
        follows_operand = previous != "." and _is_operand(previous)
        attribute = token[0] == "." and follows_operand and spans[-1][1] == match.start()
        if depth or attribute or (token in ("(", "[") and follows_operand):
            spans[-1][1] = match.end()
            depth += (token in _OPENERS) - (token in _CLOSERS)
        else:
            spans.append([match.start(), match.end()])
            depth = int(token == "{")
    pieces = [formula[start:end] for start, end in spans]
    if depth or pieces.count("(") != pieces.count(")"):
        raise InputError("Its brackets do not match.")
    return pieces


def _is_operand(piece: str) -> bool:
    return bool(re.match(r"[\w.{]|`.", piece)) and not re.fullmatch(r"\d+\.?\d*|\.\d+", piece)


def _operand(piece: str) -> Expression:
    if re.fullmatch(r"[\w.]+", piece):
        return column_expression(piece)
    return parse_expression(piece[1:-1] if piece[0] == "{" and piece[-1] == "}" else piece)


def _skeleton(pieces: list[str], columns: tuple[str, ...]) -> tuple[str, dict[str, Expression]]:
    """The right-hand side with v0, v1, ... for its expressions, and what those stand for."""
    keys: dict[str, str] = {}
    found: dict[str, Expression] = {}

    def key(expression: Expression) -> str:
        name = keys.setdefault(expression.text, f"v{len(keys)}")
        found.setdefault(name, expression)
        return name

    words = []
    for piece in pieces:
        if piece == "|":
            raise InputError("| has no meaning here. For (1 | g) use random_intercept(group='g').")
        if piece == ".":
            if not columns:
                raise InputError("No column is left for the dot to stand for.")
            words.append(f"( {' + '.join(key(column_expression(c)) for c in columns)} )")
        else:
            words.append(key(_operand(piece)) if _is_operand(piece) else piece)
    return " ".join(words).replace("* *", "**").replace("^", "**"), found


def _response(source: str) -> Expression | None:
    if not source.strip():
        return None
    response = _operand(source.strip())
    match response.node:
        case ast.BinOp(op=ast.Add()) if not source.strip().startswith("{"):
            raise InputError(
                f"A model has one response. Write I({response.text}) for the sum, or "
                "cbind(successes, failures) for binomial counts."
            )
    return response


def _offset(call: Expression) -> Expression:
    match call.node:
        case ast.Call(args=[argument], keywords=[]):
            return from_node(argument)
    raise InputError("offset takes one argument, as in offset(log(exposure)).")

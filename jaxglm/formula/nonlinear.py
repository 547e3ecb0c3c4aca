"""A formula whose right-hand side is a mean with named parameters.

Its parts without parameters become the columns of a design, as any term does. The rest becomes a
tree of known operations, and is never run as Python.
"""

import ast
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxglm._checks import listing
from jaxglm.engine.curve import OPERATIONS, Tree
from jaxglm.errors import InputError
from jaxglm.formula.expressions import Expression, from_node, parse_expression
from jaxglm.formula.functions import CONSTANTS
from jaxglm.formula.predictor import Predictor
from jaxglm.formula.syntax import Syntax, parse_formula, sides
from jaxglm.formula.table import Table

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_NUMERIC = OPERATIONS.keys() - {"I", "ifelse", "where"}


class Mean(NamedTuple):
    """`tree` takes the `parameters`, and the terms of `syntax` as its columns."""

    parameters: tuple[str, ...]
    tree: Tree
    syntax: Syntax


def parse_mean(
    formula: str, parameters: Sequence[str], columns: Sequence[str], flags: Collection[str] = ()
) -> Mean:
    """A parameter hides a column of its name. `flags` are the columns that are true or false."""
    terms: dict[str, Expression] = {}

    def branch(node: ast.expr) -> Tree:
        names = _values(node)
        match node:
            case ast.Name(name) if name in parameters:
                return "parameter", list(parameters).index(name)
            case ast.Name("pi") | ast.Attribute(ast.Name("np"), "pi") if "pi" not in columns:
                return "number", np.pi
            case ast.Constant(int() | float() as value):
                return "number", value
        if names.isdisjoint(parameters) and not names.isdisjoint(columns):
            is_number = isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS
            is_number |= isinstance(node, ast.Name) and node.id not in flags
            is_number |= isinstance(node, ast.Call) and _called(node) in _NUMERIC
            term = from_node(node if is_number else ast.BinOp(ast.Constant(1), ast.Mult(), node))
            terms.setdefault(term.text, term)
            return "column", list(terms).index(term.text)
        match node:
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return "-" if isinstance(sign, ast.USub) else "+", ("number", 0), branch(operand)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)], branch(left), branch(right)
            case ast.Call(args=given, keywords=[]) if (called := _called(node)) in OPERATIONS:
                if len(given) == OPERATIONS[called][1]:
                    return called, *map(branch, given)
        raise InputError(
            f"{from_node(node).text} cannot be differentiated. Parameters may stand in + - * / ** "
            f"and in {', '.join(sorted(filter(str.isalnum, OPERATIONS)))}, with plain arguments. "
            "For a bend at c write pmax(x - c, 0); for a function of your own use jaxglm.mle."
        )

    left, right = sides(formula)
    response, root = parse_formula(f"{left} ~ 1", columns).response, parse_expression(right).node
    # A parameter that start= lacks must not be taken from the caller's variables.
    if unknown := _values(root) - {*parameters, *columns, *CONSTANTS, "np", "jnp"}:
        raise InputError(
            f"{min(unknown)} is neither a column nor a parameter. Give it a value in start=, or "
            f"write a constant out. The columns are {listing(columns)}."
        )
    if unused := [name for name in parameters if name not in _values(root)]:
        raise InputError(f"start= has {listing(unused)}, which the right-hand side does not use.")
    if response is not None and (both := _values(response.node) & {*parameters}):
        raise InputError(f"The parameter {min(both)} stands in the response. Rename or move it.")
    tree = branch(root)
    syntax = Syntax(formula, response, False, tuple((term,) for term in terms.values()), ())
    return Mean(tuple(parameters), tree, syntax)


def read_mean(formula: str, parameters: Sequence[str], table: Table) -> Mean:
    """`parse_mean`, once the columns that it reads are known."""
    terms = parse_mean(formula, parameters, table.names).syntax.terms
    flags = [own.name for (own,) in terms if own.is_name and table[own.name].kind == "flag"]
    return parse_mean(formula, parameters, table.names, flags)


def check_numeric(predictor: Predictor) -> None:
    for factor in predictor.factors:
        if factor.levels is not None or len(predictor.terms[factor.name]) != 1:
            raise InputError(
                f"In a nonlinear mean, {factor.name} must be one column of numbers. Give the "
                "levels of a factor their own parameters, as in a + d * (group == 'treated')."
            )


def _called(call: ast.Call) -> Any:
    match call.func:
        case ast.Name(name) | ast.Attribute(ast.Name("np" | "jnp"), name):
            return name
    return None


def _values(root: ast.expr) -> set[str]:
    """The names that are not those of functions."""
    nodes = list(ast.walk(root))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    return {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}

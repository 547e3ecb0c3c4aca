"""The Python expressions inside a formula: their syntax, their names and their compiled form."""

import ast
import copy
import dataclasses
import functools
import keyword
import re
import unicodedata
from types import CodeType
from typing import Any

from jaxglm.errors import InputError
from jaxglm.formula.functions import ATTRIBUTES, MAKE_FACTORS
from jaxglm.formula.messages import EXPRESSION_KEYWORDS, quote

QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]+`"""
_TOKEN = re.compile(rf"{QUOTED}|\^|\bas\.factor\b|\blambda\b[\w\s,]*:|(?<![\w.])[^\W\d]\w*")

# Methods that look at neighbouring rows or fill gaps, and so must run before rows are left out.
_NEED_ALL_ROWS = frozenset(
    {"bfill", "ffill", "fillna", "interpolate", "diff", "pct_change", "shift"}
    | {"cummax", "cummin", "cumprod", "cumsum", "ewm", "expanding", "rolling"}
)
_TEST_FOR_MISSING = frozenset(["isna", "isnan", "isnull", "nan_to_num", "notna", "notnull"])
_PLAIN_NODES = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
    *(ast.Call, ast.keyword, ast.Name, ast.Constant, ast.List, ast.Tuple, ast.Dict),
)
PLACES = {
    "offset": "a term of its own, as in y ~ x + offset(log(t))",
    "cbind": "the whole response, as in cbind(successes, failures) ~ x",
    "censored": "the whole response, as in censored(log(y), left=log(limit)) ~ x",
    "interval": "the whole response, as in interval(log(lo), log(hi)) ~ x",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Expression:
    """One parsed expression.

    Attributes
    ----------
    text : str
        Its canonical spelling, with backticks.
    name : str
        What tables of results call it: `text`, but a lone column goes without backticks.
    """

    text: str
    name: str
    node: ast.expr

    @property
    def is_name(self) -> bool:
        return isinstance(self.node, ast.Name)

    @property
    def function(self) -> str | None:
        """f, if this is a call ``f(...)``."""
        return _function(self.node)

    @property
    def as_term(self) -> str:
        """Its spelling among the operators of a formula."""
        is_call = isinstance(self.node, ast.Call) and not self.text.startswith("(")
        return self.text if self.is_name or is_call else f"{{{self.text}}}"

    @functools.cached_property
    def program(self) -> "Program":
        return Program(self.node)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_node, (self.node,)


Term = tuple[Expression, ...]


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


def term_code(term: Term) -> str:
    """A term as a formula spells it: for people to read and run, never for parsing again."""
    return ":".join(factor.as_term for factor in term)


@functools.lru_cache(maxsize=4096)
def parse_expression(source: str) -> Expression:
    """Parse Python in which ``^`` is ``**`` and any name may stand in backticks."""
    hidden: dict[str, str] = {}

    def translate(match: re.Match[str]) -> str:
        token = match[0]
        reserved = keyword.iskeyword(token) and token not in EXPRESSION_KEYWORDS
        # Python would normalise a name such as µg into another one.
        altered = token.isidentifier() and not unicodedata.is_normalized("NFKC", token)
        if token[0] == "`" or reserved or altered or token.startswith("_quoted_"):
            hidden[alias := f"_quoted_{len(hidden)}_"] = token.strip("`")
            return f" {alias} "
        return {"^": "**", "as.factor": "factor"}.get(token, token)

    class Restore(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.Name:
            return _load(hidden[node.id]) if node.id in hidden else node

        def visit_Call(self, node: ast.Call) -> Any:
            match node:
                case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                    return _load(name)
            return self.generic_visit(node)

    try:
        tree = ast.parse(f"({_TOKEN.sub(translate, source)}\n)", mode="eval")
        compile(tree, "<formula>", "eval")  # some errors, such as a repeated keyword, show only now
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{source.strip()!r} is not a valid expression.") from error
    return from_node(Restore().visit(tree.body))


def from_node(node: ast.expr) -> Expression:
    spelled = copy.deepcopy(node)
    for part in ast.walk(spelled):
        if isinstance(part, ast.Name):
            part.id = quote(part.id)
    text = ast.unparse(spelled)
    return Expression(text, node.id if isinstance(node, ast.Name) else text, node)


def column_expression(name: str) -> Expression:
    return Expression(quote(name), name, _load(name))


class Program(ast.NodeTransformer):
    """An expression compiled so that its calls and its arithmetic can be watched.

    As in R, a function and a column may share a name. The code therefore looks up ``f(...)`` as
    "call f", a value as "value x", and a value whose integers must stay integers as "label x".

    Attributes
    ----------
    functions, values, labels : dict used as an ordered set of names
    early : dict of str to Expression
        Parts to compute on all rows, such as ``lag(x)``, by their key in the code.
    unusual : str or None
        The first part that is more than operators, literals and calls of plain names.
    sees_missing : bool
        Whether it tests for missing values, which then must not remove the row.
    """

    def __init__(self, root: ast.expr) -> None:
        self.functions: dict[str, None] = {}
        self.values: dict[str, None] = {}
        self.labels: dict[str, None] = {}
        self.early: dict[str, Expression] = {}
        nodes = list(ast.walk(root))
        attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        self.sees_missing = bool(attributes & _TEST_FOR_MISSING)
        self.has_text = any(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in nodes)
        self.unusual = first_unusual(root)
        self._local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }
        self._root = copy.deepcopy(root)
        tree = ast.fix_missing_locations(ast.Expression(self.visit(self._root)))
        self.code: CodeType = compile(tree, "<formula>", "eval")

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return self._look_up(node, "value", self.values)

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        if isinstance(node.value, ast.Name) and node.value.id in ATTRIBUTES:
            node.value = self._look_up(node.value, "call", self.functions)
            return node
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.Subscript:
        node.value, node.slice = self.visit(node.value), self._visit_label(node.slice)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        self.generic_visit(node)
        # NumPy adds two flags as "or", where a formula means their sum.
        if not isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left = ast.Call(_load("as number"), [node.left], [])
        return node

    def visit_Compare(self, node: ast.Compare) -> Any:
        # Python reads x > 1 & flag as x > (1 & flag), R as (x > 1) & flag.
        for side in (node.left, *node.comparators):
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                raise InputError(
                    f"In {from_node(node).text}, put each comparison in brackets, as in "
                    "(x > 1) & (z < 2)."
                )
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.UnaryOp:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = ast.Call(_load("as number"), [node.operand], [])
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function, text = _function(node), from_node(copy.deepcopy(node))
        if function in PLACES:
            raise InputError(f"{function}(...) must be {PLACES[function]}.")
        if function == "lag" or (node is not self._root and needs_all_rows(node)):
            self.early[key := f"early {text.text}"] = text
            return _load(key)
        if isinstance(node.func, ast.Name):
            callee = self._look_up(node.func, "call", self.functions)
        else:
            callee = self.visit(node.func)
        visit = self._visit_label if function in MAKE_FACTORS else self.visit
        arguments = [visit(argument) for argument in node.args]
        keywords = [self.visit(argument) for argument in node.keywords]
        if self._local:  # a call inside a lambda runs many times, so it has no one state
            return ast.Call(callee, arguments, keywords)
        return ast.Call(
            _load("watch call"), [ast.Constant(text.text), callee, *arguments], keywords
        )

    def _visit_label(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Name):
            return self._look_up(node, "label", self.labels)
        return self.visit(node)

    def _look_up(self, node: ast.Name, role: str, found: dict[str, None]) -> ast.Name:
        if node.id in self._local:
            return node
        found[node.id] = None
        return _load(f"{role} {node.id}")


def needs_all_rows(node: ast.expr) -> bool:
    """Whether this is a chain of methods such as ``x.rolling(3).mean()``."""
    if not isinstance(node, ast.Call):
        return False
    while isinstance(node, ast.Call | ast.Attribute):
        if isinstance(node, ast.Attribute) and node.attr in _NEED_ALL_ROWS:
            return not (isinstance(node.value, ast.Name) and node.value.id == "contr")
        node = node.func if isinstance(node, ast.Call) else node.value
    return False


def first_unusual(root: ast.expr) -> str | None:
    """The first part that is more than operators, literals, names and calls of names."""
    for node in ast.walk(root):
        if not _is_plain(node):
            return from_node(node if isinstance(node, ast.expr) else root).text
    return None


def _function(node: ast.expr) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _is_plain(node: ast.AST) -> bool:
    match node:
        case ast.Attribute(ast.Name(owner), attribute):
            return attribute in ATTRIBUTES.get(owner, ())
        case ast.Call(function):
            return isinstance(function, ast.Name | ast.Attribute)
        case ast.keyword(name):
            return name is not None and not name.startswith("_")
    return isinstance(node, _PLAIN_NODES)


def _load(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())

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
from jaxglm.formula.operators import COMPARISONS

QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]+`"""
_TOKEN = re.compile(
    rf"{QUOTED}|\^|(?<![\w.])(?:as|is)\.\w+(?=\s*\()|\blambda\b[\w\s,]*:|(?<![\w.])[^\W\d]\w*"
)

# Methods that look at neighbouring rows or fill gaps, and so must run before rows are left out.
_NEED_ALL_ROWS = frozenset(
    {"bfill", "ffill", "fillna", "interpolate", "diff", "pct_change", "shift"}
    | {"cummax", "cummin", "cumprod", "cumsum", "ewm", "expanding", "rolling"}
)
TESTS = frozenset(
    ["is.na", "isfinite", "isna", "isnan", "isnull", "nan_to_num", "notna", "notnull"]
)
SUMMARIES = frozenset(
    prefix + name
    for name in ("max", "mean", "median", "min", "percentile", "quantile", "sd", "std", "var")
    for prefix in ("", "nan")
)
_JUMPS = frozenset(
    {"between", "ceil", "ceiling", "cut", "digitize", "floor", "isin", "map", "as.integer", "trunc"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "equal", "not_equal"}
    | {"greater", "greater_equal", "less", "less_equal"}
)
_FROM_R = {
    "%in%": "np.isin(x, [1, 2])",
    "%%": "%",
    "%/%": "//",
    "&&": "&",
    "||": "|",
    "na.rm": "nothing: summaries leave out missing values",
    "::": "the function's name alone",
    "$": "the column's name alone",
    "!": "~, with brackets around a comparison",
}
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
        from_r = token.startswith(("as.", "is.")) and token != "as.factor"
        if token.startswith(("`", "_quoted_")) or reserved or altered or from_r:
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
        bare = re.sub(rf"{QUOTED}|!=", " ", source)
        hints = [f" For R's {r} write {ours}." for r, ours in _FROM_R.items() if r in bare]
        raise InputError(
            f"{source.strip()!r} is not a valid expression.{''.join(hints)}"
        ) from error
    return from_node(Restore().visit(tree.body))


def from_node(node: ast.expr) -> Expression:
    spelled = copy.deepcopy(node)
    from_r = set()
    for part in ast.walk(spelled):
        if isinstance(part, ast.Call) and re.fullmatch(r"(as|is)\.\w+", _function(part) or ""):
            from_r.add(part.func)
        elif isinstance(part, ast.Name) and part not in from_r:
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
    spares_inputs : bool
        Whether it may have a value although an input is missing.
    jumps : bool
        Whether it has thresholds, at which the last digit of an input matters.
    """

    def __init__(self, root: ast.expr) -> None:
        self.functions: dict[str, None] = {}
        self.values: dict[str, None] = {}
        self.labels: dict[str, None] = {}
        self.early: dict[str, Expression] = {}
        nodes = list(ast.walk(root))
        self.attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        self.spares_inputs = any(callee(n) in TESTS or operands(n) or junction(n) for n in nodes)
        self.jumps = any(isinstance(n, ast.Compare) or callee(n) in _JUMPS for n in nodes)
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
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = _call("as flag", node.left), _call("as flag", node.right)
        else:
            node.left = _call("as number", node.left)
        return node

    def visit_Compare(self, node: ast.Compare) -> Any:
        # Python reads x > 1 & flag as x > (1 & flag), R as (x > 1) & flag.
        for side in (node.left, *node.comparators):
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                raise InputError(
                    f"In {from_node(node).text}, put each comparison in brackets, as in "
                    "(x > 1) & (z < 2)."
                )
        how, sides = type(node.ops[0]).__name__, (node.left, *node.comparators)
        if len(sides) > 2 or how not in COMPARISONS:
            return self.generic_visit(node)
        names = [ast.Constant(side.id) for side in sides if isinstance(side, ast.Name)]
        return _call("watch comparison", ast.Constant(how), *map(self.visit, sides), *names)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.UnaryOp:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub | ast.Invert):
            wrapper = "as number" if isinstance(node.op, ast.USub) else "as flag"
            node.operand = _call(wrapper, node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function, text = _function(node), from_node(copy.deepcopy(node))
        is_summary = callee(node) in SUMMARIES
        if function in PLACES:
            raise InputError(f"{function}(...) must be {PLACES[function]}.")
        if function == "lag" or (node is not self._root and needs_all_rows(node)):
            self.early[key := early_key(node)] = text
            return _load(key)
        if isinstance(node.func, ast.Name):
            target = self._look_up(node.func, "call", self.functions)
        else:
            target = self.visit(node.func)
        visit = self._visit_label if function in MAKE_FACTORS else self.visit
        arguments = [visit(argument) for argument in node.args]
        if is_summary and arguments and not isinstance(arguments[0], ast.Starred):
            arguments[0] = _call("known values", arguments[0])
        keywords = [self.visit(argument) for argument in node.keywords]
        if self._local:  # a call inside a lambda runs many times, so it has no one state
            return ast.Call(target, arguments, keywords)
        return ast.Call(
            _load("watch call"), [ast.Constant(text.text), target, *arguments], keywords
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


def early_key(call: ast.Call) -> str:
    return f"early {ast.dump(call)}"


def callee(node: ast.AST) -> str | None:
    """f, for the calls ``f(...)``, ``np.f(...)`` and ``x.f(...)``."""
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(attr=name)):
            return name
    return None


def operands(node: ast.AST) -> list[ast.expr] | None:
    """The test and the two branches of ``ifelse``, ``np.where``, ``x.where`` or ``x.mask``."""
    match node:
        case ast.Call(ast.Name("ifelse"), arguments, keywords):
            named = {keyword.arg: keyword.value for keyword in keywords}
            found = [*arguments, *(named[key] for key in ("test", "yes", "no") if key in named)]
            return found if len(found) == 3 else None
        case ast.Call(args=[test, yes, no]) if callee(node) == "where":
            return [test, yes, no]
        case ast.Call(ast.Attribute(values, "where" | "mask" as method), [test, other]):
            return [test, values, other] if method == "where" else [test, other, values]
    return None


def junction(node: ast.AST) -> tuple[bool, list[ast.expr]] | None:
    """For an "or" True and for an "and" False, with its two sides."""
    match node:
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as operator, right):
            return isinstance(operator, ast.BitOr), [left, right]
        case ast.Call(args=[left, right]) if callee(node) in ("logical_and", "logical_or"):
            return callee(node) == "logical_or", [left, right]
    return None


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


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(_load(name), list(arguments), [])


def _load(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())

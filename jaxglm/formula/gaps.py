"""The rows in which an expression has no value, if it can do without some of its inputs."""

import ast
import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.formula.expressions import SUMMARIES, TESTS, callee, early_key, junction, operands


@dataclasses.dataclass(frozen=True)
class Gaps:
    """Three-valued logic, as in R: what cannot change a result does not make it missing.

    Attributes
    ----------
    inputs : mapping to (n,) bool arrays
        Where each column, and each part computed on all rows, is missing.
    value : callable
        The value of a part on the rows of a mask.
    understood : collection of str
        The functions that are known to give no value without all their arguments.
    strict : bool
        Whether a comparison with a NaN that a function made is a gap too.
    """

    n: int
    inputs: Mapping[str, np.ndarray]
    value: Callable[[ast.expr, np.ndarray], Any]
    understood: Collection[str]
    strict: bool = False

    def of(self, node: ast.AST, ignored: frozenset[str] = frozenset()) -> np.ndarray:
        gaps = np.zeros(self.n, bool)
        if isinstance(node, ast.Name):
            return gaps if node.id in ignored else self.inputs.get(node.id, gaps)
        if isinstance(node, ast.Call):
            if (early := self.inputs.get(early_key(node))) is not None:
                return early
            if callee(node) in TESTS | SUMMARIES:
                return gaps
            if choice := operands(node):
                return self._choice(choice, ignored)
        if joined := junction(node):
            return self._junction(*joined, ignored)
        parts = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            parts = parts[isinstance(node.func, ast.Name) :]
            if callee(node) not in self.understood:
                ignored |= self._tested(node)
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
            parts = [part for part in ast.walk(node) if isinstance(part, ast.Name)]
        for part in parts:
            gaps = gaps | self.of(part, ignored)
        if self.strict and isinstance(node, ast.Compare):
            for side in (node.left, *node.comparators):
                gaps = gaps | pd.isna(self._on(side, ~gaps))
        return gaps

    def _choice(self, choice: list[ast.expr], ignored: frozenset[str]) -> np.ndarray:
        test, yes, no = (self.of(part, ignored) for part in choice)
        if (yes == no).all():
            return test | yes
        return test | np.where(self._on(choice[0], ~test).astype(bool), yes, no)

    def _junction(
        self, decisive: bool, sides: list[ast.expr], ignored: frozenset[str]
    ) -> np.ndarray:
        """False settles an "and", and True an "or"."""
        left, right = (self.of(side, ignored) for side in sides)
        gaps = left | right
        for side, own in zip(sides, (left, right), strict=True):
            if (gaps & ~own).any():
                gaps &= own | (self._on(side, ~own).astype(bool) != decisive)
        return gaps

    def _on(self, node: ast.expr, mask: np.ndarray) -> np.ndarray:
        """A part's values on the rows of the mask, and 0 on the others."""
        values = np.zeros(self.n, object)
        if mask.any():
            values[mask] = np.asarray(self.value(node, mask))
        return values

    def _tested(self, call: ast.Call) -> frozenset[str]:
        """The columns that a call such as ``fill(x, x.isna())`` takes care of itself."""
        tests = [node for node in ast.walk(call) if callee(node) in TESTS]
        if tests and any(isinstance(node, ast.arg | ast.comprehension) for node in ast.walk(call)):
            return frozenset(self.inputs)
        return frozenset(n.id for test in tests for n in ast.walk(test) if isinstance(n, ast.Name))

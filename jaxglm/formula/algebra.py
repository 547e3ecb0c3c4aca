"""Wilkinson's algebra of terms, on numbered factors, with a bound on the work."""

import itertools
import re
from collections.abc import Iterable, Sequence

from jaxglm.errors import InputError
from jaxglm.formula.size import MOST_COLUMNS

_MOST_PAIRS = 2_000_000
_MOST_BRACKETS = 100

# Each term's factors in the order written, keyed by their set as a bit mask. Factor 0 is the 1.
Terms = dict[int, tuple[int, ...]]

_ONE: Terms = {1: (0,)}
_MALFORMED = "Join terms with +, -, *, : or /, and put arithmetic inside I(...)."
_NUMBER_IN_TERM = "A number cannot be part of a term. Put arithmetic inside I(...)."


def terms_of(terms: Iterable[Sequence[int]]) -> Terms:
    return {sum(1 << factor for factor in term): tuple(term) for term in terms}


class Expansion:
    """A right-hand side, given as operators and sets of terms, multiplied out.

    Attributes
    ----------
    terms : list of tuples of int
        Without the intercept, main effects first.
    powered : list of int
        The lone factors that are raised to a power.
    """

    def __init__(self, tokens: Sequence[str | Terms]) -> None:
        self._rest = ["", *reversed(tokens)]
        self.powered: list[int] = []
        terms = self._sum(dict(_ONE), 0)
        if self._rest != [""]:
            raise InputError(_MALFORMED)
        self.intercept = terms.pop(1, None) is not None
        if any(mask & 1 for mask in terms):
            raise InputError(_NUMBER_IN_TERM)
        self.terms = sorted(terms.values(), key=len)

    def _take(self, *operators: str) -> str | None:
        return str(self._rest.pop()) if self._rest[-1] in operators else None

    def _sum(self, total: Terms, depth: int) -> Terms:
        while True:
            subtract = False
            while sign := self._take("+", "-"):
                subtract ^= sign == "-"
            if self._take("0"):
                subtract, terms = not subtract, _ONE
            else:
                terms = self._product(depth)
            for mask, term in terms.items():
                if subtract:
                    total.pop(mask, None)
                else:
                    total.setdefault(mask, term)
            check_terms(len(total))
            if self._rest[-1] not in ("+", "-"):
                return total

    def _product(self, depth: int) -> Terms:
        left = self._interaction(depth)
        while operator := self._take("*", "/", "%in%"):
            right = self._interaction(depth)
            if operator == "*":
                left = _union(left, right, _cross(left, right))
            else:
                outer, inner = (left, right) if operator == "/" else (right, left)
                whole = terms_of([list(dict.fromkeys(itertools.chain(*outer.values())))])
                left = _union(outer, _cross(whole, inner))
        return left

    def _interaction(self, depth: int) -> Terms:
        left = self._power(depth)
        while self._take(":"):
            left = _cross(left, self._power(depth))
        return left

    def _power(self, depth: int) -> Terms:
        base = result = self._operand(depth)
        if self._take("^", "**"):
            bracketed = self._take("(")
            power = self._rest[-1]
            if not (isinstance(power, str) and re.fullmatch(r"[1-9][0-9]{0,17}", power)):
                raise InputError(f"A power of terms must be a whole number. {_MALFORMED}")
            self._rest.pop()
            if bracketed and not self._take(")"):
                raise InputError(_MALFORMED)
            if [len(term) for term in base.values()] == [1]:
                self.powered += next(iter(base.values()))
            for _ in range(min(int(power), len(base)) - 1):
                result, before = _cross(result, base), result
                if len(result) == len(before):
                    break
        return result

    def _operand(self, depth: int) -> Terms:
        token = self._rest.pop()
        if isinstance(token, dict):
            return token
        if token == "1":
            return _ONE
        if token == "(" and depth < _MOST_BRACKETS:
            terms = self._sum({}, depth + 1)
            if self._take(")"):
                return terms
        raise InputError(_NUMBER_IN_TERM if token[-1:].isdigit() else _MALFORMED)


def _union(*sets: Terms) -> Terms:
    total: Terms = {}
    for terms in sets:
        total |= {mask: term for mask, term in terms.items() if mask not in total}
    check_terms(len(total))
    return total


def _cross(left: Terms, right: Terms) -> Terms:
    if len(left) * len(right) > _MOST_PAIRS:
        raise InputError(
            f"It crosses {len(left):,} terms with {len(right):,}, which is too many. Use a lower "
            "power, or cross fewer variables."
        )
    products: Terms = {}
    for a, first in left.items():
        for b, second in right.items():
            if a | b not in products:
                products[a | b] = (*first, *(factor for factor in second if factor not in first))
        check_terms(len(products))
    return products


def check_terms(count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"It expands to more than {MOST_COLUMNS:,} terms, which is the limit on columns. Use "
            "a lower power, or fewer variables."
        )

"""A nonlinear mean as a tree of a few known operations. It is data, and holds no code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxglm.engine.kernel import on_rows
from jaxglm.engine.objective import derivatives

#: ("parameter", k), ("column", k), ("number", value), or an operation's name and its operands.
Tree = tuple[Any, ...]

_SAME = "abs arccos arcsin arctan cos cosh exp expm1 log log10 log1p log2 sin sinh sqrt tan tanh"
#: By name: the function, and how many operands it takes.
OPERATIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(jnp, name), 1) for name in _SAME.split()},
    **{name: (getattr(jnp, f"arc{name[1:]}"), 1) for name in ("acos", "asin", "atan")},
    **dict.fromkeys(("expit", "plogis"), (jax.nn.sigmoid, 1)),
    **dict.fromkeys(("logit", "qlogis"), (special.logit, 1)),
    **dict.fromkeys(("pmax", "maximum"), (jnp.maximum, 2)),
    **dict.fromkeys(("pmin", "minimum"), (jnp.minimum, 2)),
    **dict.fromkeys(("ifelse", "where"), (lambda test, yes, no: jnp.where(test != 0, yes, no), 3)),
    "pnorm": (special.ndtr, 1),
    "I": (lambda x: x, 1),
    "+": (jnp.add, 2),
    "-": (jnp.subtract, 2),
    "*": (jnp.multiply, 2),
    "/": (jnp.divide, 2),
    "**": (jnp.power, 2),
}


def means(tree: Tree, coef: np.ndarray, columns: np.ndarray, order: int = 0) -> list[np.ndarray]:
    """The (n,) means, then up to `order` their (p, n) and (p, p, n) derivatives.

    `coef` has shape (p,), or (p, n) where each row has its own. `columns` has shape (n, m).
    """
    rows = tuple(coef), (*columns.T, np.zeros(len(columns)))
    return on_rows(_means, None, *rows, tree=tree, order=order)


def _means(_: None, coef: Any, columns: Any, tree: Tree, order: int) -> list[Any]:
    return derivatives(lambda coef: value_of(tree, coef, columns), coef, order)


def value_of(tree: Tree, coef: Any, columns: Any) -> Any:
    """The mean in JAX, from a sequence of coefficients and one of columns."""
    match tree:
        case ("number", value):
            return jnp.asarray(float(value))
        case ("parameter" | "column" as kind, k):
            return (coef if kind == "parameter" else columns)[k]
        case ("**", base, ("number", power)) if power in range(1, 17):
            return value_of(base, coef, columns) ** int(power)
    operands = [value_of(branch, coef, columns) for branch in tree[1:]]
    value = OPERATIONS[tree[0]][0](*operands)
    # At a dose of 0, (dose / k) ** h and (k / dose) ** h are constant, but their slopes are NaN.
    steady = jnp.isinf(value)
    if tree[0] in ("**", "sqrt"):
        steady |= (operands[0] == 0) | jnp.isinf(operands[0])
    elif tree[0] == "exp":
        steady |= value == 0
    return jnp.where(steady, jax.lax.stop_gradient(value), value)

"""JAX's primitives in NumPy, for a batch of rows at once.

What one row sees with shape S is held as anything that broadcasts to S + (A, B), for a batch of
A × B rows. So a value that rows have in common is computed once.
"""

# ruff: noqa: C408
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

Shape = tuple[int, ...]
Operation = Callable[..., Any]


def batch_of(*values: Any) -> Shape:
    shapes = [(1, 1, *value.shape) for value in values]
    return max(shape[-2] for shape in shapes), max(shape[-1] for shape in shapes)


def full(value: Any, shape: Shape, batch: Shape | None = None) -> np.ndarray:
    """`value` with every axis that a row sees, and both of the batch."""
    shape += batch or (1, 1, *value.shape)[-2:]
    return value.reshape(shape) if value.size == math.prod(shape) else np.broadcast_to(value, shape)


def operation(name: str, params: Any, shapes: list[Shape], out: Any) -> Operation | None:
    """The primitive for operands of these shapes and the abstract result `out`, if it is known."""
    if name in _SPECIAL:
        from scipy import special

        return getattr(special, _SPECIAL[name])
    if name == "div" and out.dtype.kind != "f":
        return lambda a, b: (a - np.fmod(a, b)) // b
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name]
    if name in _WITH_PARAMETERS:
        return _WITH_PARAMETERS[name](params, out)
    if name not in _STRUCTURAL:
        return None
    rule = _STRUCTURAL[name]
    return lambda *values: rule(params, out, *map(full, values, shapes))


def select(which: Any, *cases: Any) -> Any:
    if which.size == 1:
        return cases[int(which.item())]
    if len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return np.choose(which, cases, mode="clip")


def _integer_power(exponent: int, x: Any) -> Any:
    if exponent < 0:
        return 1 / _integer_power(-exponent, x)
    if exponent < 2:
        return x if exponent else np.ones((), x.dtype)
    half = np.square(_integer_power(exponent // 2, x))
    return half * x if exponent % 2 else half


def _round_away(x: Any) -> Any:
    whole = np.trunc(x)
    return np.where(np.abs(x - whole) >= 0.5, whole + np.sign(x), whole)


def _polygamma(order: Any, x: Any) -> Any:
    from scipy import special

    return special.polygamma(order.astype(int), x)


_SAME_NAME = "abs ceil cos cosh exp exp2 expm1 floor log log1p log2 nextafter sign sin sinh sqrt"
_ELEMENTWISE: dict[str, Operation] = {
    **{name: getattr(np, name) for name in [*_SAME_NAME.split(), "cbrt", "square", "tan", "tanh"]},
    **{
        f"a{n}": getattr(np, f"arc{n}")
        for n in ["cos", "cosh", "sin", "sinh", "tan", "tan2", "tanh"]
    },
    **dict(add=np.add, add_any=np.add, sub=np.subtract, mul=np.multiply, div=np.divide),
    **dict(neg=np.negative, pow=np.power, rem=np.fmod, max=np.maximum, min=np.minimum),
    **dict(eq=np.equal, ne=np.not_equal, lt=np.less, le=np.less_equal, gt=np.greater),
    **dict(ge=np.greater_equal, is_finite=np.isfinite, select_n=select, polygamma=_polygamma),
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "le_to": lambda a, b: (a <= b) | (b != b),
    "lt_to": lambda a, b: (a < b) | ((b != b) & (a == a)),
    "clamp": lambda lower, x, upper: np.minimum(np.maximum(x, lower), upper),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *terms: reduce(lambda total, term: total * x + term, terms[::-1]),
    "sinpi": lambda x: np.sin(np.pi * (x - np.rint(x))) * (1 - 2 * (np.rint(x) % 2)),
    **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: a * b + c),
    **dict(shift_left=np.left_shift, shift_right_arithmetic=np.right_shift),
    "rsqrt": lambda x: 1 / np.sqrt(x),
}
_SPECIAL = {
    **dict(lgamma="gammaln", digamma="digamma", erf="erf", erfc="erfc", erf_inv="erfinv"),
    **dict(igamma="gammainc", igammac="gammaincc", regularized_incomplete_beta="betainc"),
    **dict(bessel_i0e="i0e", bessel_i1e="i1e", zeta="zeta", erfcx="erfcx", ndtr="ndtr"),
}
_WITH_PARAMETERS: dict[str, Callable[[Any, Any], Operation]] = {
    "convert_element_type": lambda _, out: lambda x: x.astype(out.dtype),
    "bitcast_convert_type": lambda _, out: lambda x: np.asarray(x).view(out.dtype),
    "integer_pow": lambda params, _: partial(_integer_power, params["y"]),
    "round": lambda params, _: np.rint if params["rounding_method"] else _round_away,
}


def _reshape(params: Any, out: Any, x: np.ndarray) -> np.ndarray:
    if order := params.get("permutation") or ("new_sizes" in params and params["dimensions"]):
        x = x.transpose(*order, -2, -1)
    return x.reshape(out.shape + x.shape[-2:])


def _broadcast(params: Any, out: Any, x: np.ndarray) -> np.ndarray:
    lengths = dict(zip(params["broadcast_dimensions"], x.shape, strict=False))
    return x.reshape(*(lengths.get(axis, 1) for axis in range(out.ndim)), *x.shape[-2:])


def _slice(params: Any, out: Any, x: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * out.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _join(params: Any, out: Any, *parts: np.ndarray) -> np.ndarray:
    """Concatenate, or stack."""
    result = np.empty(out.shape + batch_of(*parts), out.dtype)
    before, start = (slice(None),) * params.get("dimension", params.get("axis")), 0
    for part in parts:
        stop = start + (part.shape[len(before)] if "dimension" in params else 1)
        result[(*before, slice(start, stop) if "dimension" in params else start)] = part
        start = stop
    return result


def _iota(params: Any, out: Any) -> np.ndarray:
    axis = params["dimension"]
    return np.arange(out.shape[axis], dtype=out.dtype).reshape(-1, *[1] * (out.ndim - axis + 1))


def _dynamic_slice(params: Any, out: Any, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    for axis, (start, size) in enumerate(zip(starts, out.shape, strict=True)):
        steps = np.arange(size).reshape(-1, *[1] * (out.ndim - axis + 1))
        index = np.clip(start.astype(np.intp), 0, x.shape[axis] - size) + steps
        x = np.take_along_axis(x, index[(None,) * axis], axis)
    return x


def _dot(params: Any, out: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    (summed_a, summed_b), (paired_a, paired_b) = params["dimension_numbers"]
    left, right = list(range(a.ndim - 2)), list(range(a.ndim, a.ndim + b.ndim - 2))
    for i, j in zip((*summed_a, *paired_a), (*summed_b, *paired_b), strict=True):
        right[j] = i
    alone = [k for k in left if k not in right] + [k for k in right if k not in left]
    return np.einsum(a, [*left, ...], b, [*right, ...], [*paired_a, *alone, ...])


def _reduce(ufunc: np.ufunc, params: Any, out: Any, x: np.ndarray) -> np.ndarray:
    return ufunc.reduce(x, tuple(params["axes"]), out.dtype)


def _accumulate(ufunc: np.ufunc, params: Any, out: Any, x: np.ndarray) -> np.ndarray:
    flipped = params["axis"] if params["reverse"] else ()
    return np.flip(ufunc.accumulate(np.flip(x, flipped), params["axis"], out.dtype), flipped)


_FOLDS = dict(sum=np.add, prod=np.multiply, max=np.maximum, min=np.minimum)
_STRUCTURAL: dict[str, Operation] = {
    **dict(reshape=_reshape, squeeze=_reshape, transpose=_reshape, broadcast_in_dim=_broadcast),
    **dict(slice=_slice, dynamic_slice=_dynamic_slice, concatenate=_join, stack=_join),
    **dict(iota=_iota, dot_general=_dot),
    **{f"reduce_{name}": partial(_reduce, ufunc) for name, ufunc in _FOLDS.items()},
    **{f"cum{name}": partial(_accumulate, ufunc) for name, ufunc in _FOLDS.items()},
    "reduce_and": partial(_reduce, np.bitwise_and),
    "reduce_or": partial(_reduce, np.bitwise_or),
    "argmax": lambda params, out, x: x.argmax(params["axes"][0]).astype(out.dtype),
    "argmin": lambda params, out, x: x.argmin(params["axes"][0]).astype(out.dtype),
    "rev": lambda params, _, x: np.flip(x, params["dimensions"]),
    "unstack": lambda params, _, x: tuple(np.moveaxis(x, params["axis"], 0)),
    "split": lambda params, _, x: np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"]),
}

"""A user's code, held as it was when a fit began.

Code may read globals, and a cache of traces cannot see them change. So each fit takes a copy of
the family that carries a fresh `Trace` in its pytree's structure. Caches compare its digest, and
the copy runs the trace in place of the code, so a later change reaches new fits only.
"""

import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxglm._pytree import replace
from jaxglm.errors import InputError
from jaxglm.families.base import Family
from jaxglm.families.links import Link
from jaxglm.families.variance import Variance

T = TypeVar("T")

_SAMPLERS = ("sample", "draw")
_METHODS = (
    *("__call__", "inverse", "log_inverse", "log_complement"),
    *("log_prob", "saturated_log_prob", "unit_deviance", "variance", "information"),
    *("pearson_residual", "mean", "response_variance", "log_tails"),
    *("log_density", "log_cdf", "log_sf", "expectation", *_SAMPLERS),
)


def frozen(item: T) -> T:
    """A family, link or variance function, with any code of the user's traced as it is now.

    One that is frozen already, as a fit's family is, stays as it is.
    """
    if not isinstance(item, Family | Link | Variance) or vars(item).get("_trace") is not None:
        return item
    parts = {name: frozen(value) for name, value in vars(item).items()}
    inner = [getattr(part, "_trace", None) for part in parts.values()]
    names, digests = _intercept(type(item)), [t.digest for t in inner if isinstance(t, Trace)]
    if not (names or digests):
        return item
    copy = replace(item, **parts)
    vars(copy)["_trace"] = Trace(copy, names, digests)
    return copy


class Trace:
    """The methods of one object as jaxprs for one row. Equal where they compute the same."""

    def __init__(self, owner: Any, names: list[str], inner: list[str]) -> None:
        self.cls, self.version = type(owner), jax.__version__
        self.kinds = [_kind(leaf) for leaf in _split(owner)[0]]
        self.jaxprs: dict[Any, Any] = {}
        self.digests: dict[str, str] = {}
        for name in names:
            # What cannot be traced fails where it is used, with the message that fits there.
            with suppress(Exception), jax.enable_x64(True):
                traced = self.jaxprs[name, np.dtype(float), True] = self._trace(owner, name, float)
                self.digests[name] = _digest(traced[0])
        self.digest = hashlib.sha256(repr((self.digests, inner)).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, memo: Any) -> "Trace":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"jaxprs": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _intercept(self.cls)

    def run(self, owner: Any, name: str, *args: Any, **kwargs: Any) -> Any:
        """The method as it was traced."""
        method, leaves = getattr(_thawed(owner), name), _split(owner)[0]
        call, names = inspect.signature(method).bind(*args, **kwargs), _row_arguments(method)
        plain = name not in _SAMPLERS and set(call.arguments) <= set(names)
        if not (plain and len(leaves) == len(self.kinds)):
            self._refuse_changes(owner, name)
            return method(*args, **kwargs)
        call.apply_defaults()
        columns = [call.arguments[argument] for argument in names]
        dtype = np.dtype(jnp.result_type(*columns, *leaves, float))
        if (key := (name, dtype, jax.enable_x64.value)) not in self.jaxprs:
            self._refuse_changes(owner, name)
            self.jaxprs[key] = self._trace(owner, name, dtype)
        jaxpr, constants, results = self.jaxprs[key]
        if any(result.shape for result in jax.tree.leaves(results)):
            return method(*args, **kwargs)

        def row(*values: Any) -> Any:
            found = jax.core.eval_jaxpr(jaxpr.jaxpr, constants, *values)
            return tuple(found) if len(found) > 1 else found[0]

        values = [
            jnp.asarray(value, variable.aval.dtype)
            for value, variable in zip([*leaves, *columns], jaxpr.jaxpr.invars, strict=True)
        ]
        whole = {k for k, (shape, _) in enumerate(self.kinds) if shape}
        ins, outs = ["()"] * (len(values) - len(whole)), ["()"] * len(jaxpr.jaxpr.outvars)
        signature = f"{','.join(ins)}->{','.join(outs)}"
        return jnp.vectorize(row, excluded=whole, signature=signature)(*values)

    def _trace(self, owner: Any, name: str, dtype: Any) -> tuple[Any, list[Any], Any]:
        rebuild, count = _split(owner)[1], len(self.kinds)

        def method(*values: Any) -> Any:
            return getattr(_thawed(rebuild(values[:count])), name)(*values[count:])

        names = _row_arguments(getattr(_thawed(owner), name))
        kinds = [*self.kinds, *[((), None)] * len(names)]
        shapes = [
            jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(kind or dtype))
            for shape, kind in kinds
        ]
        if name in _SAMPLERS:
            shapes[count] = jax.eval_shape(jax.random.key, 0)
        jaxpr, results = jax.make_jaxpr(method, return_shape=True)(*shapes)
        # NumPy's arrays can be changed in place.
        constants = [c if isinstance(c, jax.Array) else np.array(c) for c in jaxpr.consts]
        return jaxpr, constants, results

    def _refuse_changes(self, owner: Any, name: str) -> None:
        # Another version of JAX may trace the same code differently.
        if self.version != jax.__version__:
            return
        with jax.enable_x64(True):
            same = _digest(self._trace(owner, name, float)[0]) == self.digests[name]
        if not same:
            raise InputError(
                f"{self.cls.__name__}.{name} no longer computes what it did when this model was "
                "fitted: its code, or a global that it reads, has changed. Restore that, or fit "
                "the model again with a new family object."
            )


class _Intercepted:
    """A method in a user's class. Only on a frozen object does it differ from the original."""

    def __init__(self, name: str, original: Any) -> None:
        self.name, self.original = name, original

    def __get__(self, owner: Any, cls: Any = None) -> Any:
        trace = None if owner is None else vars(owner).get("_trace")
        if trace and self.name in trace.digests and _member(type(owner), self.name)[1] is self:
            return partial(trace.run, owner, self.name)
        bind = getattr(type(self.original), "__get__", None)
        return bind(self.original, owner, cls) if bind else self.original


def _intercept(cls: type) -> list[str]:
    """Route the user's methods of this class through any trace, and name them."""
    names: list[str] = []
    if cls.__module__.startswith("jaxglm.") and not hasattr(cls, "_calls_user"):
        return names
    for name in _METHODS:
        source, member = _member(cls, name)
        ours = source.__module__.startswith("jaxglm.") and name not in vars(source).get(
            "_calls_user", ()
        )
        if member and not ours and not hasattr(member, "__set__") and callable(getattr(cls, name)):
            if not isinstance(member, _Intercepted):
                setattr(cls, name, _Intercepted(name, member))
            names.append(name)
    return names


def _member(cls: type, name: str) -> tuple[type, Any]:
    return next(((c, vars(c)[name]) for c in cls.__mro__ if name in vars(c)), (cls, None))


def _row_arguments(method: Any) -> list[str]:
    return [
        name
        for name, argument in inspect.signature(method).parameters.items()
        if argument.default is argument.empty or name in ("dispersion", "weights")
    ]


def _thawed(owner: T) -> T:
    copy = replace(owner)
    vars(copy).pop("_trace", None)
    return copy


def _split(owner: Any) -> tuple[list[Any], Any]:
    """The leaves, with NaN for what is yet to be estimated, and what builds an owner from such."""
    if isinstance(owner, Link):
        return [], lambda _: owner
    names = [p.name for p in owner.parameters] + ["dispersion"] * isinstance(owner, Family)
    filled = owner.with_values({name: np.nan for name in names if owner.value_of(name) is None})
    leaves, structure = jax.tree.flatten(filled)
    return leaves, partial(jax.tree.unflatten, structure)


def _kind(leaf: Any) -> tuple[tuple[int, ...], Any]:
    """The shape, and the dtype unless it is a float's, which follows the data."""
    dtype = jnp.result_type(leaf)
    return np.shape(leaf), None if jnp.issubdtype(dtype, jnp.floating) else dtype


def _digest(jaxpr: Any) -> str:
    digest = hashlib.sha256(str(jaxpr).encode())
    for constant in _constants(jaxpr):
        if isinstance(constant, jax.core.Tracer):
            digest.update(str(id(constant)).encode())
        else:
            keyed = jnp.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
            digest.update(
                np.asarray(jax.random.key_data(constant) if keyed else constant).tobytes()
            )
    return digest.hexdigest()


def _constants(item: Any) -> Iterator[Any]:
    """The numbers in a jaxpr, which its text shortens or leaves out."""
    if isinstance(item, tuple | list):
        for part in item:
            yield from _constants(part)
    elif isinstance(item, Literal):
        yield item.val
    elif hasattr(item, "eqns"):
        yield from getattr(item, "consts", ())
        jaxpr = item if hasattr(item, "outvars") else item.jaxpr
        yield from _constants(
            [jaxpr.outvars, [[e.invars, [*e.params.values()]] for e in jaxpr.eqns]]
        )

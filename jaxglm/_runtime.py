"""What the outer layers need in order to call JAX: double precision, lazy values and progress."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxglm._modes import in_transformation, usual_promotion
from jaxglm.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_single_was_asked = ContextVar("single_was_asked", default=False)


def double_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` in JAX's 64-bit mode and under its defaults. The caller's settings stay."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True), usual_promotion(), _without_mesh():
            return function(*args, **kwargs)

    return wrapper


def _without_mesh() -> Any:
    unset = jax.sharding.get_abstract_mesh().empty or in_transformation()
    return nullcontext() if unset else jax.set_mesh(None)


@contextmanager
def single_precision() -> Iterator[None]:
    """Compute in float32, because the caller asked for it."""
    token = _single_was_asked.set(True)
    try:
        with jax.enable_x64(False), np.errstate(over="ignore"):
            yield
    finally:
        _single_was_asked.reset(token)


def precision_was_chosen() -> bool:
    """False where a public function has left out `double_precision`."""
    return jax.enable_x64.value or _single_was_asked.get()


def epsilon() -> float:
    """The relative spacing of floats in the precision that JAX computes in at present."""
    return 2.0**-52 if jax.enable_x64.value else 2.0**-23


class lazy(functools.cached_property[T]):
    """An attribute that is computed on first use, in double precision."""

    def __init__(self, function: Callable[..., T]) -> None:
        super().__init__(double_precision(function))


@contextmanager
def progress(total: int, description: str, unit: str = "rows") -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar, shown after a second on a terminal or in a notebook."""
    if not ("ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()):
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=description, unit=f" {unit}", delay=1, leave=False) as bar:
        yield bar.update


@contextmanager
def explained_tracing(name: str) -> Iterator[None]:
    """Explain JAX's errors for a user's function that it cannot trace."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy and jax.scipy in place of "
            "NumPy, SciPy and math, and with jnp.where in place of `if`."
        ) from error

"""Saved fits: the call and the estimates in one file, without pickle. See docs/saving.md.

A result class takes part through `saved_as` and two methods::

    def _to_saved(self) -> tuple[options, estimates]
    @classmethod
    def _from_saved(cls, frame, options, estimates) -> Self

Both dicts go into the file as they are, so their keys and scales are a promise for ever.
`_from_saved` evaluates the model at the estimates; it does not optimise.
"""

import functools
import importlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxglm.errors import InputError
from jaxglm.models.placement import found_in
from jaxglm.models.storage import archive
from jaxglm.models.storage.inputs import describe_frame, rebuild_frame

__all__ = ["load", "save", "saved_as"]

T = TypeVar("T")

_CLASSES: dict[str, Any] = {}
# The module that registers each model when it is imported. GLMs and robust fits are in `glms`.
_MODULES = {
    "censored_glm": "jaxglm.models.censored.result",
    "mixture": "jaxglm.models.mixture.result",
    "random_intercept": "jaxglm.models.intercept.normal",
    "random_intercept_npml": "jaxglm.models.intercept.npml",
}


def saved_as(model: str) -> Callable[[type[T]], type[T]]:
    """Register a result class under its name in files, which `_MODULES` must list too."""
    assert model in _MODULES

    def register(cls: type[T]) -> type[T]:
        _CLASSES[model] = cls
        return cls

    return register


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit to `path`, which is replaced only once the new file is complete.

    The file holds every row of the columns that the model uses.

    Raises
    ------
    InputError
        If the fit depends on code of the caller's: a function, a constant, a family or a link.
    """
    try:
        with jax.enable_x64(True):
            model, options, estimates = _take_apart(fit)
        frame = describe_frame(fit._frame)
        content = {"model": model, "input": frame, "options": options, "estimates": estimates}
        packed = archive.pack(content | ({} if fit._dtype == "float64" else {"dtype": fit._dtype}))
        # Find out now, while the fit still exists, if the file would not open.
        rebuild_frame(archive.unpack(packed)["input"])
    except InputError as error:
        raise InputError(f"This fit cannot be saved. {error}") from error
    archive.write(path, packed)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit that ``fit.save(path)`` wrote. No code from the file is run.

    Raises
    ------
    InputError
        If the file is damaged, is not a saved fit, or comes from a newer version.
    """
    packed = archive.read(path)
    try:
        content = archive.unpack(packed)
        rebuild, frame = _rebuilder(content["model"]), rebuild_frame(content["input"])
        with jax.enable_x64(True):
            fit = rebuild(frame, content["options"], content["estimates"])
            return found_in(content.get("dtype", "float64"), fit)
    except InputError as error:
        raise InputError(f"Cannot load {os.fspath(path)!r}. {error}") from error
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise archive.damaged(path, error) from error


def _take_apart(fit: Any) -> tuple[str, dict[str, Any], dict[str, Any]]:
    for model, cls in _CLASSES.items():
        if type(fit) is cls:
            options, estimates = fit._to_saved()
            return model, options, estimates
    # Imported here, because the models import this package in order to register.
    from jaxglm.models.storage import glms

    if isinstance(fit, glms.GLMFit) and type(fit).__module__.startswith("jaxglm."):
        return glms.to_saved(fit)
    raise InputError(f"A {type(fit).__name__} has no saved form. Use pickle for it.")


def _rebuilder(model: str) -> Callable[..., Any]:
    if model in _MODULES:
        importlib.import_module(_MODULES[model])
        return _CLASSES[model]._from_saved
    from jaxglm.models.storage import glms

    if model in glms.MODELS:
        return functools.partial(glms.from_saved, model)
    raise InputError(f"It holds a model {model!r} that this version lacks. Upgrade jaxglm.")

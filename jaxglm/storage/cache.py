"""A solver's own records, saved beside the estimates so that results repeat to the last bit.

This part of a file is no promise: only the version that wrote it reads it. A model that uses it
must also be able to rebuild itself from its estimates alone.
"""

import dataclasses
import functools
import hashlib
import sys
from pathlib import Path
from typing import Any

import numpy as np

import jaxglm
from jaxglm.families import Family

_LAYER = "jaxglm.engine."


class _Stale(Exception):
    """The records are not those of this version."""


def to_cache(record: Any) -> dict[str, Any]:
    """Nested records of arrays as plain values. A family in them is left out."""
    return {"version": _version(), "record": _flatten(record)}


def from_cache(cache: dict[str, Any] | None, family: Family) -> Any:
    """The records again, with `family` put back; None if they do not suit this version."""
    if cache is None or cache["version"] != _version():
        return None
    try:
        return _restore(cache["record"], family)
    except _Stale:
        return None


def _version() -> str:
    """The release and a digest of its solvers, since commits between releases share a number."""
    return f"{jaxglm.__version__} {_digest()}"


@functools.cache
def _digest() -> str:
    sources = sorted((Path(jaxglm.__file__).parent / "engine").glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def _flatten(value: Any) -> Any:
    if isinstance(value, Family):
        return "family"
    if isinstance(value, tuple | list) and not _fields(type(value)):
        return [_flatten(item) for item in value]
    if not (names := _fields(type(value))):
        return value
    fields = {name: _flatten(getattr(value, name)) for name in names}
    return {"module": type(value).__module__, "class": type(value).__name__, "fields": fields}


def _restore(value: Any, family: Family) -> Any:
    if isinstance(value, str):
        return family
    if isinstance(value, tuple):
        return tuple(_restore(item, family) for item in value)
    if not isinstance(value, dict):
        return None if value is None else np.asarray(value)
    # Nothing is imported and no constructor runs: the file can only fill in a record's fields.
    module = sys.modules.get(value["module"]) if value["module"].startswith(_LAYER) else None
    cls: Any = vars(module).get(value["class"]) if module else None
    names = _fields(cls) if isinstance(cls, type) and cls.__module__.startswith(_LAYER) else ()
    if not names or names != tuple(value["fields"]):
        raise _Stale
    fields = {name: _restore(item, family) for name, item in value["fields"].items()}
    if issubclass(cls, tuple):
        return tuple.__new__(cls, fields.values())
    record = object.__new__(cls)
    record.__dict__.update(fields)
    return record


def _fields(cls: type) -> tuple[str, ...]:
    if dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls))
    return getattr(cls, "_fields", ())

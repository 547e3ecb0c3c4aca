"""Python values as JSON. Whatever JSON lacks is an object with one key, which names its type."""

import datetime
import decimal
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxglm.engine.status import Status, status_named
from jaxglm.errors import InputError
from jaxglm.families import built_in, links

_FROM_TEXT: dict[str, Any] = {
    "float": float,
    "decimal": decimal.Decimal,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "status": status_named,
}


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON. Its arrays are put into `arrays`, under the names that the JSON gives."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.ndim == 0:
        value = value.item()
    match value:
        case Status():
            return {"status": str(value)}
        case None | bool() | int() | str():
            return value
        case float():
            return value if math.isfinite(value) else {"float": str(value)}
        case list() | tuple():
            return [encode(item, arrays) for item in value]
        case Mapping() if all(isinstance(key, str) for key in value):
            return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
        case np.ndarray() | jax.Array() if value.dtype.kind in "biufmM":
            arrays[name := f"arrays/{len(arrays)}.npy"] = np.asarray(value)
            return {"array": name}
        case decimal.Decimal():
            return {"decimal": str(value)}
        case datetime.datetime():
            return {"timestamp": value.isoformat()}
        case datetime.timedelta():
            return {"timedelta": pd.Timedelta(value).isoformat()}
        case datetime.date() | datetime.time():
            return {"date" if isinstance(value, datetime.date) else "time": value.isoformat()}
        case links.Link() if type(value).__module__ == links.__name__:
            return {"link": value.exponent if isinstance(value, links.Power) else value.name}
    name = type(value).__name__
    if type(value) is built_in().get(name):
        return {"family": [name, encode(value.arguments(), arrays)]}
    raise InputError(
        f"It uses a {name}, which is code of your own, and a saved file holds no code. Use a "
        "built-in family, link and variance function, name a family of your own with "
        "jaxglm.families.register, or pickle the fit."
    )


def decode(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `encode`, except that lists come back as tuples."""
    if isinstance(value, list):
        return tuple(decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "dict":
        return {key: decode(item, arrays) for key, item in content.items()}
    if kind == "array":
        return arrays[content]
    if kind == "link":
        return links.as_link(content) if isinstance(content, str) else links.Power(content)
    if kind == "family":
        name, given = content
        if name not in (classes := built_in()):
            raise InputError(
                f"It names an unknown family {name!r}. Upgrade jaxglm or, if it is your own, "
                "pass its class to jaxglm.families.register first."
            )
        return classes[name](**decode(given, arrays))
    return _FROM_TEXT[kind](content)

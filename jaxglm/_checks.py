"""Checks of arguments that every layer shares. Each raises `InputError` with the way out."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxglm.errors import InputError


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def listing(names: Sequence[Any], most: int = 8) -> str:
    """Some names for a message."""
    shown = ", ".join(map(str, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def check_level(level: Any, example: float) -> None:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as {example}, not {level!r}.")


def check_memory(what: str, size: float, way_out: str) -> None:
    """Refuse, before any of it is built, what takes more bytes than the machine has."""
    if size > (memory := _physical_memory()):
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB, but this machine has {memory / 1e9:,.1f} GB. "
            + way_out
        )


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return math.inf

"""Checks of arguments that every layer shares. Each raises `InputError` with the way out."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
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
    """Refuse, before any of it is built, what takes more bytes than the process can have."""
    limits = {
        "this machine has": _physical_memory(),
        "this container is limited to": _container_memory(),
        "the limit on this process (ulimit) leaves": _process_memory(),
    }
    holder = min(limits, key=limits.__getitem__)
    if size > limits[holder]:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB, but {holder} "
            f"{limits[holder] / 1e9:,.1f} GB. {way_out}"
        )


def _process_memory() -> float:
    """What the limits on address space and on data leave beyond that in use."""
    if sys.platform != "linux":  # other systems lack these limits or do not enforce them
        return math.inf
    import resource

    left = math.inf
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError):
                limit -= (
                    int(Path("/proc/self/statm").read_text().split()[field])
                    * resource.getpagesize()
                )
            left = min(left, max(limit, 0))
    return left


@functools.cache
def _container_memory(root: Path = Path("/")) -> float:
    """The least limit of the process's control group and those above it, in version 1 or 2."""
    limits = [math.inf]
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = Path(path.lstrip("/"))
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for folder in (group, *group.parents):
                    file = root / "sys/fs/cgroup" / controllers / folder / name
                    with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                        limits.append(int(file.read_text()))
    return min(limits)


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return math.inf

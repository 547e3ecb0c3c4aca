"""Frozen records that JAX can trace."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")
#: An array in a pytree that is JAX's in the pure layers, and NumPy's once a model holds it.
Leaf = Any


def static(**options: Any) -> Any:
    """Mark a field as structure rather than data: changing it compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    JAX rebuilds a record without calling ``__init__``, so ``__post_init__`` may check its
    arguments without meeting JAX's placeholders. The trace of a user's code that
    `families.frozen` attaches is part of the structure.
    """
    cls = dataclasses.dataclass(frozen=True, repr=cls.__repr__ is object.__repr__)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = tuple(f.name for f in fields if f.metadata.get("static"))
    traced = tuple(f.name for f in fields if not f.metadata.get("static"))

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        values = node.__dict__
        structure = *(values[name] for name in fixed), values.get("_trace")
        return [values[name] for name in traced], structure

    def unflatten(structure: tuple[Any, ...], leaves: Any) -> T:
        node = object.__new__(cls)
        node.__dict__.update(zip(fixed + traced, (*structure[:-1], *leaves), strict=True))
        if structure[-1] is not None:
            node.__dict__["_trace"] = structure[-1]
        return node

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def replace(node: T, **changes: Any) -> T:
    """Copy a record with some fields changed, without the checks meant for users' input."""
    if unknown := changes.keys() - node.__dict__.keys():
        raise TypeError(f"{type(node).__name__} has no field {sorted(unknown)}")
    copy = object.__new__(type(node))
    copy.__dict__.update(node.__dict__, **changes)
    return copy

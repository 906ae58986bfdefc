"""Frozen dataclasses as pytrees whose constructors may validate."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")

_GENERATED: set[Any] = set()  # constructors that a subclass with more fields must replace


def static(*, shown: bool = True) -> Any:
    """A field that belongs to the tree's structure rather than to its leaves."""
    return dataclasses.field(repr=shown, metadata={"static": True})


def set_fields(instance: Any, **fields: Any) -> None:
    """Fill a frozen instance from its own `__init__`."""
    vars(instance).update(fields)


def with_fields(instance: T, **changes: Any) -> T:
    """A copy with some fields changed, unvalidated."""
    copy = object.__new__(type(instance))
    set_fields(copy, **{**vars(instance), **changes})
    return copy


def _unshared(value: Any) -> Any:
    """JAX remembers a NumPy array's precision by its identity, even across `enable_x64`."""
    return value.view() if type(value) is np.ndarray else value


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass and register it.

    Unflattening skips `__init__`, because a gradient is a tree of arbitrary numbers.
    """
    plain = cls.__init__ is object.__init__ or cls.__init__ in _GENERATED
    made: Any = dataclasses.dataclass(frozen=True, eq=False, init=plain)(cls)
    if plain:
        _GENERATED.add(made.__init__)
    fields = dataclasses.fields(made)
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    children = tuple(field.name for field in fields if field.name not in fixed)

    def flatten(instance: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        keyed = [
            (jax.tree_util.GetAttrKey(name), _unshared(getattr(instance, name)))
            for name in children
        ]
        return keyed, tuple(getattr(instance, name) for name in fixed)

    def unflatten(structure: tuple[Any, ...], values: Any) -> T:
        instance = object.__new__(cls)
        set_fields(instance, **dict(zip(fixed + children, (*structure, *values), strict=True)))
        return instance

    jax.tree_util.register_pytree_with_keys(made, flatten, unflatten)
    return cls

"""Frozen dataclasses as pytrees whose constructors may validate."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxscore.core import stacking

T = TypeVar("T")

_GENERATED: set[Any] = set()  # constructors that a subclass with more fields must replace


def static(*, shown: bool = True) -> Any:
    """A field that belongs to the tree's structure rather than to its leaves."""
    return dataclasses.field(repr=shown, metadata={"static": True})


def set_fields(instance: Any, **fields: Any) -> None:
    """Fill a frozen instance from its own `__init__`."""
    vars(instance).update(fields)


def unchecked(cls: type[T], /, **fields: Any) -> T:
    """An instance with these fields, made without its constructor's checks."""
    instance = object.__new__(cls)
    set_fields(instance, **fields)
    return instance


def with_fields(instance: T, **changes: Any) -> T:
    """A copy with some fields changed, unchecked."""
    return unchecked(type(instance), **{**vars(instance), **changes})


def _unshared(value: Any) -> Any:
    """JAX remembers a NumPy array's precision by its identity, even across `enable_x64`."""
    return value.view() if type(value) is np.ndarray else value


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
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
        # A field that an older pickle lacks is None.
        keyed = [
            (jax.tree_util.GetAttrKey(name), _unshared(vars(instance).get(name)))
            for name in children
        ]
        static = tuple(getattr(instance, name) for name in fixed)
        if issubclass(cls, stacking.Stackable):
            static = stacking.Structure.of(static, instance, [child for _, child in keyed])
        return keyed, static

    def unflatten(structure: tuple[Any, ...], values: Any) -> T:
        instance = object.__new__(cls)
        set_fields(instance, **dict(zip(fixed + children, (*structure, *values), strict=True)))
        stacking.record(instance, structure, values)
        return instance

    jax.tree_util.register_pytree_with_keys(made, flatten, unflatten)
    return cls


def form_of(tree: Any) -> tuple[Any, ...]:
    """Its structure and then its leaves' shapes. Trees of one form can be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(jnp.shape, leaves)


def stack_trees(trees: Sequence[T]) -> T:
    """Trees of one form as one, on a new first axis of each leaf."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def indices_by_form(trees: Sequence[Any]) -> list[list[int]]:
    """The places of the trees that have each form."""
    alike: dict[Any, list[int]] = {}
    for i, tree in enumerate(trees):
        alike.setdefault(form_of(tree), []).append(i)
    return list(alike.values())

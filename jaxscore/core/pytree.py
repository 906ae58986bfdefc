"""Frozen dataclasses as pytrees whose constructors may check their arguments."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxscore.core import stacking
from jaxscore.core.arrays import flatten

T = TypeVar("T")

_GENERATED_INITS: set[object] = set()  # a subclass with more fields must replace these


def static(*, shown: bool = True, default: object = dataclasses.MISSING) -> Any:
    """Declare a field that belongs to the tree's structure rather than to its leaves."""
    return dataclasses.field(default=default, repr=shown, metadata={"static": True})


def set_fields(instance: object, **fields: object) -> None:
    """Set the fields of a frozen instance, from its own `__init__`."""
    vars(instance).update(fields)


def unchecked(cls: type[T], /, **fields: object) -> T:
    """Return an instance with these fields, made without its constructor's checks."""
    instance = object.__new__(cls)
    set_fields(instance, **fields)
    return instance


def with_fields(instance: T, **changes: object) -> T:
    """Return a copy with some fields changed, without checking them."""
    return unchecked(type(instance), **{**vars(instance), **changes})


def _fresh_view(value: object) -> object:
    """Return a new view of a NumPy array, as JAX ties an array's precision to its identity."""
    return value.view() if type(value) is np.ndarray else value


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make the class a frozen dataclass, and register it as a pytree.

    Unflattening skips `__init__` and its checks, because a gradient is a tree of arbitrary numbers.
    """
    plain = cls.__init__ is object.__init__ or cls.__init__ in _GENERATED_INITS
    made: Any = dataclasses.dataclass(frozen=True, eq=False, init=plain)(cls)
    if plain:
        _GENERATED_INITS.add(made.__init__)
    fields = dataclasses.fields(made)
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    children = tuple(field.name for field in fields if field.name not in fixed)

    def flatten_with_keys(instance: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        # A field that an older pickle lacks is None.
        keyed = [
            (jax.tree_util.GetAttrKey(name), _fresh_view(vars(instance).get(name)))
            for name in children
        ]
        static = tuple(getattr(instance, name) for name in fixed)
        if issubclass(cls, stacking.Stackable):
            static = stacking.Structure.of(static, instance, [child for _, child in keyed])
        return keyed, static

    def unflatten(structure: tuple[object, ...], values: Iterable[object]) -> T:
        instance = object.__new__(cls)
        set_fields(instance, **dict(zip(fixed + children, (*structure, *values), strict=True)))
        stacking.record(instance, structure, values)
        return instance

    jax.tree_util.register_pytree_with_keys(made, flatten_with_keys, unflatten)
    return cls


def form_of(tree: object) -> tuple[Any, ...]:
    """Return a tree's structure, followed by its leaves' shapes. Trees of one form can stack."""
    leaves, structure = flatten(tree)
    return structure, *map(jnp.shape, leaves)


def stack_trees(trees: Sequence[T]) -> T:
    """Stack trees of one form, on a new first axis of each leaf."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def indices_by_form(trees: Sequence[object]) -> list[list[int]]:
    """Group the indices of the trees by their `form_of`."""
    alike: dict[Hashable, list[int]] = {}
    for i, tree in enumerate(trees):
        alike.setdefault(form_of(tree), []).append(i)
    return list(alike.values())

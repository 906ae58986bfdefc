"""The labels of pandas inputs. Arrays are read by position, so labels that meet must agree."""

import inspect
import weakref
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, Self


class Label(NamedTuple):
    role: str | int  # the name of an axis, or a batch axis counted from the last
    owner: str
    index: Any


_KEPT: dict[int, list[Label]] = {}  # beside the objects, since a pytree's fields enter `jit`


class Labelled:
    """Checks and remembers the labels of its constructor's arguments."""

    _axes: ClassVar[dict[str, tuple[str, ...]] | None] = None
    """For each argument, the axes that follow the batch's. None if they are not known."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().__new__(cls)
        axes = cls._axes
        if axes is not None and any(map(_has_labels, (*args, *kwargs.values()))):
            given = inspect.signature(cls.__init__).bind(instance, *args, **kwargs).arguments
            found = (labels_of(value, name, axes.get(name, ())) for name, value in given.items())
            _KEPT[id(instance)] = agreed(*found)
            weakref.finalize(instance, _KEPT.pop, id(instance))
        return instance


def _has_labels(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], Labelled) and any(id(a) in _KEPT for a in value)
    return hasattr(value, "iloc") or id(value) in _KEPT


def labels_of(value: Any, name: str, own: tuple[str, ...] = ()) -> Iterator[Label]:
    if isinstance(value, list | tuple):
        if _has_labels(value):
            yield from (label for part in value for label in labels_of(part, name))
    elif hasattr(value, "iloc"):
        roles: list[str | int] = [*own[::-1], 0, 1]
        for role, index in zip(roles, value.axes[::-1], strict=False):
            yield Label(role, name, index)
    for role, owner, index in _KEPT.get(id(value), ()):
        if isinstance(role, int):
            role = own[-1 - role] if role < len(own) else role - len(own)
        elif role != "variables":
            continue
        yield Label(role, owner if name in owner else f"{name}'s {owner}", index)


def agreed(*groups: Iterable[Label]) -> list[Label]:
    """One label for each axis. Names of members or variables need only not be shuffled."""
    first: dict[str | int, Label] = {}
    for label in (label for group in groups for label in group if len(label.index) > 1):
        other = first.setdefault(label.role, label)
        if len(other.index) != len(label.index) or other.index.equals(label.index):
            continue
        places = {name: i for i, name in enumerate(other.index)}
        if isinstance(label.role, int) or any(
            places.get(n, i) != i for i, n in enumerate(label.index)
        ):
            what = "rows" if isinstance(label.role, int) else label.role
            raise ValueError(
                f"The indexes of {other.owner} and {label.owner} differ, so their {what} would be "
                "mismatched. Align them first, as with pandas' align(..., join='inner'), or pass "
                ".to_numpy() to match them by position."
            )
    return list(first.values())


def require_same_index(**inputs: Any) -> None:
    """For inputs whose axes are all the batch's, and forecasts."""
    agreed(*(labels_of(value, name) for name, value in inputs.items()))

"""Checking that the labels of pandas and xarray inputs agree.

The library reads arrays by position, so inputs whose labels disagree would be paired wrongly
without any sign of it. Inputs are recognised by their attributes, which avoids importing pandas or
xarray.
"""

import inspect
import itertools
import re
import weakref
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Label:
    """The labels that one input gives to one of its axes."""

    role: str | int  # the name of an axis, or a batch axis counted from the last
    owner: str  # the input's name, for error messages
    length: int
    index: "pd.Index | None" = None  # the pandas index along the axis
    dimension: Hashable = None  # the axis's name in xarray
    coordinate: Hashable = None  # the name of `index`, unless that is the axis's own


# Labels by their object's id. They cannot be fields, because a pytree's fields enter `jit`.
_BY_ID: dict[int, list[Label]] = {}


class Labelled:
    """A base class that checks and remembers the labels of its constructor's arguments."""

    _axes: ClassVar[dict[str, tuple[str, ...]] | None] = None
    """The roles of the axes after the batch axes, per argument. None turns the checks off."""

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        instance = super().__new__(cls)
        if cls._axes is not None and any(map(_has_labels, (*args, *kwargs.values()))):
            given = inspect.signature(cls.__init__).bind(instance, *args, **kwargs).arguments
            instance._keep_labels(given)
        return instance

    @classmethod
    def _labelled(cls, **arguments: object) -> Self:
        """Return an instance with no fields yet, for a constructor other than `__init__`."""
        instance = cls.__new__(cls)
        if any(map(_has_labels, arguments.values())):
            instance._keep_labels(arguments)
        return instance

    def _keep_labels(self, arguments: dict[str, object]) -> None:
        axes = self._axes or {}
        found = (labels_of(value, name, axes.get(name, ())) for name, value in arguments.items())
        _BY_ID[id(self)] = agreed(*found)
        weakref.finalize(self, _BY_ID.pop, id(self))


def is_data_array(value: object) -> bool:
    """Return whether the value is an xarray `DataArray`."""
    return hasattr(value, "dims") and hasattr(value, "coords")


def with_axis_moved(array: Any, source: int, destination: int) -> Any:
    """Move an axis of any kind of array, keeping its labels. A DataFrame is transposed."""
    order = [axis for axis in range(array.ndim) if axis != source]
    order.insert(destination, source)
    if hasattr(array, "iloc"):
        return array.T
    return array.transpose(*([array.dims[i] for i in order] if is_data_array(array) else order))


def _has_labels(value: object) -> bool:
    if isinstance(value, list | tuple):
        return (
            bool(value) and isinstance(value[0], Labelled) and any(id(a) in _BY_ID for a in value)
        )
    return hasattr(value, "iloc") or is_data_array(value) or id(value) in _BY_ID


def labels_of(value: Any, name: str, own: tuple[str, ...] = ()) -> Iterator[Label]:
    """Yield the labels of a forecast, or of an array whose last axes have the roles `own`."""
    roles: Iterable[str | int] = itertools.chain(own[::-1], itertools.count())
    if isinstance(value, list | tuple):
        if _has_labels(value):
            yield from (label for part in value for label in labels_of(part, name))
    elif hasattr(value, "iloc"):
        for role, index in zip(roles, value.axes[::-1], strict=False):
            yield Label(role, name, len(index), index)
    elif is_data_array(value):
        for role, dimension in zip(roles, value.dims[::-1], strict=False):
            yield from _labels_along(value, dimension, role, name)
    for label in _BY_ID.get(id(value), ()):
        role, owner = label.role, label.owner if name in label.owner else f"{name}'s {label.owner}"
        if isinstance(role, int):
            role = own[-1 - role] if role < len(own) else role - len(own)
        elif role != "variables":  # the members of different forecasts need not match
            label = replace(label, index=None)
        yield replace(label, role=role, owner=owner)


def _labels_along(array: Any, dimension: Hashable, role: str | int, name: str) -> Iterator[Label]:
    """Yield the labels of one dimension of a DataArray."""
    named = None if re.fullmatch(r"dim_\d+", str(dimension)) else dimension
    yield Label(role, name, array.sizes[dimension], array.indexes.get(dimension), named)
    for key, values in array.coords.items():
        if values.dims == (dimension,) and key != dimension:
            yield Label(role, name, values.size, values.compute().to_index(), coordinate=key)


def agreed(*groups: Iterable[Label]) -> list[Label]:
    """Return the labels without repeats, or raise `ValueError` if they disagree.

    Labels of a batch axis must be equal. Labels of members or variables may differ, as long as no
    label appears at two different positions.
    """
    indexed: dict[Hashable, Label] = {}
    named: dict[Hashable, Label] = {}
    for label in (label for group in groups for label in group if label.length > 1):
        if label.dimension is not None:
            other = named.setdefault((label.dimension, label.length), label)
            if other.role != label.role:
                raise ValueError(
                    f"The dimension {label.dimension!r} is a different axis of {other.owner} and "
                    f"of {label.owner}, and arrays are read by position. Transpose them to put the "
                    "batch's dimensions first and in one order, or use jaxscore.xarray.score."
                )
        if label.index is not None:
            _require_same_order(indexed.setdefault((label.role, label.coordinate), label), label)
    return [*indexed.values(), *(replace(label, index=None) for label in named.values())]


def _require_same_order(first: Label, second: Label) -> None:
    a, b = first.index, second.index
    if a is None or b is None or first.length != second.length:
        return
    if a.equals(b) or equal_to_rounding(np.asarray(a), np.asarray(b)):
        return
    positions = {name: i for i, name in enumerate(a)}
    batch = isinstance(first.role, int)
    if batch or any(positions.get(name, i) != i for i, name in enumerate(b)):
        raise ValueError(
            f"The indexes of {first.owner} and {second.owner} differ, so their "
            f"{'rows' if batch else first.role} would be mismatched. Align them first, as with "
            "align(..., join='inner'), or pass .to_numpy() to match them by position."
        )


def equal_to_rounding(a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether two sets of labels are the same floats, one of them rounded to float32."""
    if a.shape != b.shape or not a.size or a.dtype.kind != "f" or b.dtype.kind != "f":
        return False
    with np.errstate(over="ignore"):
        if not any(np.array_equal(x, x.astype(np.float32), equal_nan=True) for x in (a, b)):
            return False
    error = 2 * np.finfo(np.float32).eps * np.abs(a).max(initial=0, where=np.isfinite(a))
    if a.ndim == 1:  # large labels that lie close together, such as times, must not be confused
        error = min(error, np.diff(np.unique(a[np.isfinite(a)])).min(initial=np.inf) / 4)
    return bool(np.allclose(a, b, rtol=0, atol=error, equal_nan=True))


def require_same_index(**inputs: object) -> None:
    """Check that labels agree, for forecasts and for arrays that have only batch axes."""
    agreed(*(labels_of(value, name) for name, value in inputs.items()))


def require_same_cases(**inputs: Any) -> None:
    """Check that labels agree, for arrays that have cases first and other axes of unknown roles."""
    labels, orders = [], {}
    for name, value in inputs.items():
        if hasattr(value, "iloc"):
            labels.append(Label(0, name, len(value), value.index))
        elif is_data_array(value) and value.dims:
            labels += _labels_along(value, value.dims[0], 0, name)
            for dimension in value.dims[1:]:
                labels += _labels_along(value, dimension, f"{dimension} labels", name)
            orders[name] = value.dims
    agreed(labels)
    for (first, a), (second, b) in itertools.combinations(orders.items(), 2):
        if [dim for dim in a if dim in b] != [dim for dim in b if dim in a]:
            raise ValueError(
                f"{first} has the dimensions {a} and {second} has {b}, and arrays are read by "
                "position. Transpose them to one order."
            )

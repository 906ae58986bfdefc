"""The labels of pandas and xarray inputs. Arrays are read by position, so labels must agree."""

import inspect
import itertools
import re
import weakref
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np


class Label(NamedTuple):
    """What one input says about one axis."""

    role: str | int  # the name of an axis, or a batch axis counted from the last
    owner: str
    length: int
    index: Any = None  # a pandas index of the values along it
    dimension: Hashable = None  # its name in xarray
    coordinate: Hashable = None  # the name of `index`, unless that is the axis's own


_KEPT: dict[int, list[Label]] = {}  # beside the objects, since a pytree's fields enter `jit`


class Labelled:
    """Checks and remembers the labels of its constructor's arguments."""

    _axes: ClassVar[dict[str, tuple[str, ...]] | None] = None
    """For each argument, the axes that follow the batch's. None if they are not known."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().__new__(cls)
        if cls._axes is not None and any(map(_has_labels, (*args, *kwargs.values()))):
            given = inspect.signature(cls.__init__).bind(instance, *args, **kwargs).arguments
            instance._keep_labels(given)
        return instance

    @classmethod
    def _labelled(cls, **arguments: Any) -> Self:
        """An instance with no fields yet, for a constructor other than `__init__`."""
        instance = cls.__new__(cls)
        if any(map(_has_labels, arguments.values())):
            instance._keep_labels(arguments)
        return instance

    def _keep_labels(self, arguments: dict[str, Any]) -> None:
        axes = self._axes or {}
        found = (labels_of(value, name, axes.get(name, ())) for name, value in arguments.items())
        _KEPT[id(self)] = agreed(*found)
        weakref.finalize(self, _KEPT.pop, id(self))


def is_data_array(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords")


def with_axis_moved(array: Any, source: int, destination: int) -> Any:
    """`moveaxis` of any kind of array, which keeps its labels."""
    order = [axis for axis in range(array.ndim) if axis != source]
    order.insert(destination, source)
    if hasattr(array, "iloc"):
        return array.T
    return array.transpose(*([array.dims[i] for i in order] if is_data_array(array) else order))


def _has_labels(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], Labelled) and any(id(a) in _KEPT for a in value)
    return hasattr(value, "iloc") or is_data_array(value) or id(value) in _KEPT


def labels_of(value: Any, name: str, own: tuple[str, ...] = ()) -> Iterator[Label]:
    """The labels of an array whose last axes have the roles `own`, or of a forecast."""
    roles: Iterable[str | int] = itertools.chain(own[::-1], itertools.count())
    if isinstance(value, list | tuple):
        if _has_labels(value):
            yield from (label for part in value for label in labels_of(part, name))
    elif hasattr(value, "iloc"):
        for role, index in zip(roles, value.axes[::-1], strict=False):
            yield Label(role, name, len(index), index)
    elif is_data_array(value):
        for role, dimension in zip(roles, value.dims[::-1], strict=False):
            yield from along(value, dimension, role, name)
    for label in _KEPT.get(id(value), ()):
        role, owner = label.role, label.owner if name in label.owner else f"{name}'s {label.owner}"
        if isinstance(role, int):
            role = own[-1 - role] if role < len(own) else role - len(own)
        elif role != "variables":  # another forecast's members are no concern of this one's
            label = label._replace(index=None)
        yield label._replace(role=role, owner=owner)


def along(array: Any, dimension: Hashable, role: str | int, name: str) -> Iterator[Label]:
    """The labels of one dimension of a DataArray."""
    named = None if re.fullmatch(r"dim_\d+", str(dimension)) else dimension
    yield Label(role, name, array.sizes[dimension], array.indexes.get(dimension), named)
    for key, values in array.coords.items():
        if values.dims == (dimension,) and key != dimension:
            yield Label(role, name, values.size, values.compute().to_index(), coordinate=key)


def agreed(*groups: Iterable[Label]) -> list[Label]:
    """The labels without repeats. Names of members or variables need only not be shuffled."""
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
    return [*indexed.values(), *(label._replace(index=None) for label in named.values())]


def _require_same_order(first: Label, second: Label) -> None:
    if first.length != second.length or first.index.equals(second.index):
        return
    if equal_to_rounding(np.asarray(first.index), np.asarray(second.index)):
        return
    places = {name: i for i, name in enumerate(first.index)}
    batch = isinstance(first.role, int)
    if batch or any(places.get(name, i) != i for i, name in enumerate(second.index)):
        raise ValueError(
            f"The indexes of {first.owner} and {second.owner} differ, so their "
            f"{'rows' if batch else first.role} would be mismatched. Align them first, as with "
            "align(..., join='inner'), or pass .to_numpy() to match them by position."
        )


def equal_to_rounding(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether labels are the same floats, of which one set has been through float32."""
    if a.shape != b.shape or not a.size or a.dtype.kind != "f" or b.dtype.kind != "f":
        return False
    with np.errstate(over="ignore"):
        if not any(np.array_equal(x, x.astype(np.float32), equal_nan=True) for x in (a, b)):
            return False
    error = 2 * np.finfo(np.float32).eps * np.abs(a).max(initial=0, where=np.isfinite(a))
    if a.ndim == 1:  # large labels that lie close together, such as times, must not be confused
        error = min(error, np.diff(np.unique(a[np.isfinite(a)])).min(initial=np.inf) / 4)
    return bool(np.allclose(a, b, rtol=0, atol=error, equal_nan=True))


def require_same_index(**inputs: Any) -> None:
    """For inputs whose axes are all the batch's, and forecasts."""
    agreed(*(labels_of(value, name) for name, value in inputs.items()))


def require_same_cases(**inputs: Any) -> None:
    """For arrays with the cases on their first axis, and other axes of unknown roles."""
    labels, orders = [], {}
    for name, value in inputs.items():
        if hasattr(value, "iloc"):
            labels.append(Label(0, name, len(value), value.index))
        elif is_data_array(value) and value.dims:
            labels += along(value, value.dims[0], 0, name)
            for dimension in value.dims[1:]:
                labels += along(value, dimension, f"{dimension} labels", name)
            orders[name] = value.dims
    agreed(labels)
    for (first, a), (second, b) in itertools.combinations(orders.items(), 2):
        if [dim for dim in a if dim in b] != [dim for dim in b if dim in a]:
            raise ValueError(
                f"{first} has the dimensions {a} and {second} has {b}, and arrays are read by "
                "position. Transpose them to one order."
            )

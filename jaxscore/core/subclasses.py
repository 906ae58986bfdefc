"""Reading a user's subclass of `Forecast` or `Copula`: its parameters, shapes and methods."""

import dataclasses
import inspect
import itertools
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core import bijectors, stacking
from jaxscore.core.arrays import Shape, cast, float_types
from jaxscore.core.points import Point, stacked
from jaxscore.core.pytree import set_fields

F = TypeVar("F", bound=Callable[..., Any])

_PARAMETERS = "_parameter_names"
_UNUSUAL_LENGTH = 7919
_CONSTRAINTS: dict[str, Callable[[Array], bijectors.Bijector]] = {
    "positive": bijectors.positive,
    "at least 1": lambda value: bijectors.at_least(value, 1.0),
    "correlation": bijectors.correlation,
    "simplex": bijectors.simplex,
    "covariance": bijectors.covariance,
}


def annotations(cls: type) -> dict[str, Any]:
    """The annotated fields, inherited ones first."""
    found = {k: v for base in cls.__mro__[::-1] for k, v in inspect.get_annotations(base).items()}
    return {k: v for k, v in found.items() if "ClassVar" not in str(v) and k != "constraints"}


def _is_parameter(instance: Any, name: str, value: Any) -> bool:
    fields = dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ()
    if any(field.name == name and field.metadata.get("static") for field in fields):
        return False
    is_a_count = annotations(type(instance)).get(name) in (int, "int")
    if is_a_count or name in ("batch_shape", "event_shape"):
        return False
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(
        (isinstance(leaf, numbers.Real) and not isinstance(leaf, bool))
        or hasattr(leaf, "__array__")
        for leaf in leaves
    )


def _as_parameter(value: Any) -> Any:
    """Lists of numbers and pandas objects become arrays."""
    plain = isinstance(value, list | tuple) and all(
        isinstance(leaf, numbers.Real)
        for leaf in jax.tree.leaves(value, lambda x: hasattr(x, "_law"))
    )
    return np.asarray(value, float) if plain or hasattr(value, "to_numpy") else value


def register(cls: type) -> None:
    """Make the class a pytree of its numeric attributes, unless it is a pytree already."""

    if jax.tree_util.is_tree_node(cls):
        return

    def flatten(instance: Any) -> tuple[list[tuple[Any, Any]], Any]:
        fields = dict(vars(instance))
        if dataclasses.is_dataclass(instance):
            fields |= {f.name: getattr(instance, f.name) for f in dataclasses.fields(instance)}
        fields.pop(stacking.ATTRIBUTE, None)
        names = fields.pop(_PARAMETERS, None)
        if names is None:  # once unflattened, a leaf may be anything, so the names are kept
            names = tuple(name for name in fields if _is_parameter(instance, name, fields[name]))
            fields |= {name: _as_parameter(fields[name]) for name in names}
        keyed = [(jax.tree_util.GetAttrKey(name), fields.pop(name)) for name in names]
        static = names, tuple(fields.items())
        return keyed, stacking.Structure.of(static, instance, [child for _, child in keyed])

    def unflatten(structure: Any, values: Any) -> Any:
        instance: Any = object.__new__(cls)
        fields = dict(structure[1]) | dict(zip(structure[0], values, strict=True))
        for name, value in fields.items():
            object.__setattr__(instance, name, value)
        set_fields(instance, **{_PARAMETERS: structure[0]})
        stacking.record(instance, structure, values)
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def derived(method: F) -> F:
    """Marks a method that is computed from a family's law, and so cannot be its source."""
    vars(method)["derived"] = True
    return method


def formula(forecast: Any, name: str) -> Any:
    """The method that a user's class has written itself, or None. A field does not count."""
    found = getattr(type(forecast), name, None)
    own = callable(found) and not getattr(found, "derived", False) and name not in vars(forecast)
    return getattr(forecast, name) if own else None


def called(forecast: Any, event: Shape, method: str, z: Point) -> Array:
    """The method of one case, on one point at a time."""
    points = stacked(z)
    values = jax.vmap(formula(forecast, method))(points.reshape(-1, *event))
    if values.ndim != 1:
        raise ValueError(
            f"{type(forecast).__name__}.{method} must give one value for a point of shape {event}, "
            f"not {values.shape[1:]}. A multivariate family must define event_shape."
        )
    return values.reshape(points.shape[:-1]).astype(points.dtype)


def has_no_nan(tree: Any) -> Array:
    return ~jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree)], bool).any()


def frozen_where_invalid(cases: Any, valid: Array) -> Any:
    """With no derivative in the cases that are not valid."""

    def of_leaf(leaf: Array) -> Array:
        good = lax.expand_dims(valid, range(valid.ndim, leaf.ndim))
        return jnp.where(good, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(of_leaf, cases)


def fill_fields(instance: Any, args: Any, kwargs: Any) -> None:
    """Set the annotated fields, as a dataclass would."""
    kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
    cls = type(instance)
    fields = [inspect.Parameter(a, kind, default=getattr(cls, a, empty)) for a in annotations(cls)]
    bound = inspect.Signature(fields).bind(*args, **kwargs)
    bound.apply_defaults()
    set_fields(instance, **bound.arguments)


def _evaluated_shape(forecast: Any, event_shape: Shape) -> Shape:
    """The batch shape that the forecast's own methods show."""
    names = (name for name in ("cdf", "log_prob", "sample") if formula(forecast, name))
    if (name := next(names, None)) is None:
        raise TypeError(f"{type(forecast).__name__} must define cdf, log_prob or sample.")
    point = jax.ShapeDtypeStruct(event_shape, float_types(forecast)[1])

    def evaluated(forecast: Any, z: Array) -> Array:
        method = formula(cast(forecast, z.dtype), name)
        return method(jax.random.key(0), ()) if name == "sample" else method(z)

    with jax.numpy_rank_promotion("allow"):
        shape = jax.eval_shape(evaluated, forecast, point).shape
    return shape[: len(shape) - len(event_shape) * (name == "sample")]


@stacking.with_stacked_axes
def batch_shape(forecast: Any) -> Shape:
    return _evaluated_shape(forecast, forecast.event_shape)


def with_batch_axes(forecast: Any) -> Any:
    """The forecast with every leaf stretched to lead with the batch.

    Which of a leaf's axes are the batch's is found by trial: with them removed the forecast must
    be one case, and with one new axis in their place a batch of that length.
    """
    batch, event = tuple(forecast.batch_shape), forecast.event_shape
    leaves, structure = jax.tree.flatten(forecast)

    def splits(leaf: Array) -> list[int]:
        return [
            count
            for count in range(min(leaf.ndim, len(batch)), -1, -1)
            if all(a in (1, b) for a, b in zip(leaf.shape[:count][::-1], batch[::-1], strict=False))
        ]

    def shows(counts: tuple[int, ...], new: Shape) -> bool:
        shapes = (
            jax.ShapeDtypeStruct(new * bool(count) + leaf.shape[count:], leaf.dtype)
            for leaf, count in zip(leaves, counts, strict=True)
        )
        try:
            return _evaluated_shape(jax.tree.unflatten(structure, shapes), event) == new
        except (TypeError, ValueError, IndexError):
            return False

    if not batch:
        return forecast
    for counts in itertools.product(*map(splits, leaves)):
        if shows(counts, ()) and shows(counts, (_UNUSUAL_LENGTH,)):
            pairs = zip(leaves, counts, strict=True)
            stretched = (
                jnp.broadcast_to(leaf, batch + leaf.shape[count:]) for leaf, count in pairs
            )
            return jax.tree.unflatten(structure, stretched)
    raise ValueError(
        f"The parameters of {type(forecast).__name__} do not split into cases of batch shape "
        f"{batch}. Batch axes must come first in each, and the methods must broadcast over them. "
        "A multivariate family must also define event_shape."
    )


def declared_bijectors(forecast: Any) -> dict[str, bijectors.Bijector]:
    """A real parameter moves in units of the one named `scale`, or else of its own size."""
    arrays = bijectors.arrays_and_parts(forecast)[0]
    declared = dict(getattr(forecast, "constraints", {}))
    for name, kind in declared.items():
        if name not in arrays or kind not in ("real", *_CONSTRAINTS):
            raise ValueError(
                f"constraints must map parameters ({', '.join(arrays)}) to one of real, "
                f"{', '.join(_CONSTRAINTS)}; not {name!r} to {kind!r}."
            )

    def bijector(name: str, value: Array) -> bijectors.Bijector:
        if declared.get(name, "real") != "real":
            return _CONSTRAINTS[declared[name]](value)
        unit = jnp.abs(arrays.get("scale", value))
        return bijectors.real(value, jnp.where(unit > 0, unit, 1.0))

    return {name: bijector(name, value) for name, value in arrays.items()}

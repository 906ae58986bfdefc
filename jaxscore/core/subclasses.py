"""Reading a user's subclass of `Forecast` or `Copula`: its parameters, shapes and methods.

A user declares neither which attributes are parameters nor which of their axes are batch axes, so
both are inferred here.
"""

import dataclasses
import inspect
import itertools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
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

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., object])

_PARAMETERS = "_parameter_names"
_UNUSUAL_LENGTH = 7919  # a trial batch length that no other axis is likely to have
_CONSTRAINTS: dict[str, Callable[[Array], bijectors.Bijector]] = {
    "positive": bijectors.positive,
    "at least 1": lambda value: bijectors.at_least(value, 1.0),
    "correlation": bijectors.correlation,
    "simplex": bijectors.simplex,
    "covariance": bijectors.covariance,
}


def annotations(cls: type) -> dict[str, Any]:
    """Return the annotated fields of a class, with the inherited fields first."""
    found = {k: v for base in cls.__mro__[::-1] for k, v in inspect.get_annotations(base).items()}
    return {k: v for k, v in found.items() if "ClassVar" not in str(v) and k != "constraints"}


def _is_parameter(instance: object, name: str, value: object) -> bool:
    """Return whether an attribute is a leaf of the pytree, rather than part of its structure."""
    fields = dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ()
    if any(field.name == name and field.metadata.get("static") for field in fields):
        return False
    is_count = annotations(type(instance)).get(name) in (int, "int")
    if is_count or name in ("batch_shape", "event_shape"):
        return False
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(
        (isinstance(leaf, numbers.Real) and not isinstance(leaf, bool))
        or hasattr(leaf, "__array__")
        for leaf in leaves
    )


def _as_parameter(value: object) -> object:
    """Convert a list of numbers or a pandas object to an array, and leave anything else alone."""
    leaves = jax.tree.leaves(value, lambda x: hasattr(x, "_law"))
    plain = isinstance(value, list | tuple) and all(isinstance(a, numbers.Real) for a in leaves)
    return np.asarray(value, float) if plain or hasattr(value, "to_numpy") else value


def register(cls: type) -> None:
    """Make the class a pytree of its numeric attributes, unless it is a pytree already."""

    if jax.tree_util.is_tree_node(cls):
        return

    def flatten(instance: object) -> tuple[list[tuple[Any, Any]], Any]:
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

    def unflatten(structure: tuple[Any, ...], values: Iterable[object]) -> object:
        instance: Any = object.__new__(cls)
        fields = dict(structure[1]) | dict(zip(structure[0], values, strict=True))
        for name, value in fields.items():
            object.__setattr__(instance, name, value)
        set_fields(instance, **{_PARAMETERS: structure[0]})
        stacking.record(instance, structure, values)
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def derived(method: F) -> F:
    """Mark a method that is computed from a family's law, so that the law is not built from it."""
    vars(method)["derived"] = True
    return method


def formula(forecast: object, name: str) -> Any:
    """Return the method `name` if the user's class defines it, or None. Fields do not count."""
    found = getattr(type(forecast), name, None)
    own = callable(found) and not getattr(found, "derived", False) and name not in vars(forecast)
    return getattr(forecast, name) if own else None


def called(forecast: object, event: Shape, method: str, z: Point) -> Array:
    """Evaluate a user's method for one case at the points z, one point at a time."""
    points = stacked(z)
    values = jax.vmap(formula(forecast, method))(points.reshape(-1, *event))
    if values.ndim != 1:
        raise ValueError(
            f"{type(forecast).__name__}.{method} must give one value for a point of shape {event}, "
            f"not {values.shape[1:]}. A multivariate family must define event_shape."
        )
    return values.reshape(points.shape[:-1]).astype(points.dtype)


def has_no_nan(tree: object) -> Array:
    """Return whether no leaf of the tree contains NaN."""
    return ~jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree)], bool).any()


def stop_gradient_where_invalid(cases: T, valid: Array) -> T:
    """Return the cases unchanged, but with zero derivatives in the cases that are not valid."""

    def freeze(leaf: Array) -> Array:
        good = lax.expand_dims(valid, range(valid.ndim, leaf.ndim))
        return jnp.where(good, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(freeze, cases)


def fill_fields(instance: object, args: Sequence[object], kwargs: Mapping[str, object]) -> None:
    """Set the annotated fields from a constructor's arguments, as a dataclass would."""
    kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
    cls = type(instance)
    fields = [inspect.Parameter(a, kind, default=getattr(cls, a, empty)) for a in annotations(cls)]
    bound = inspect.Signature(fields).bind(*args, **kwargs)
    bound.apply_defaults()
    set_fields(instance, **bound.arguments)


def _evaluated_shape(forecast: object, event_shape: Shape) -> Shape:
    """Return the batch shape, found from the shape that one of the forecast's methods returns."""
    names = (name for name in ("cdf", "log_prob", "sample") if formula(forecast, name))
    if (name := next(names, None)) is None:
        raise TypeError(f"{type(forecast).__name__} must define cdf, log_prob or sample.")
    point = jax.ShapeDtypeStruct(event_shape, float_types(forecast)[1])

    def evaluated(forecast: object, z: Array) -> Array:
        method = formula(cast(forecast, z.dtype), name)
        return method(jax.random.key(0), ()) if name == "sample" else method(z)

    with jax.numpy_rank_promotion("allow"):
        shape = jax.eval_shape(evaluated, forecast, point).shape
    return shape[: len(shape) - len(event_shape) * (name == "sample")]


@stacking.with_stacked_axes
def batch_shape(forecast: Any) -> Shape:
    """Return the batch shape of a user's forecast or copula."""
    return _evaluated_shape(forecast, forecast.event_shape)


def with_batch_axes(forecast: Any) -> Any:
    """Return the forecast with every leaf broadcast to lead with the whole batch shape.

    A leaf's batch axes are found by trial. With them removed, the forecast must be a single case.
    With one new axis in their place, it must be a batch of that axis's length.
    """
    batch, event = tuple(forecast.batch_shape), forecast.event_shape
    leaves, structure = jax.tree.flatten(forecast)

    def possible_ranks(leaf: Array) -> list[int]:
        return [
            count
            for count in range(min(leaf.ndim, len(batch)), -1, -1)
            if all(a in (1, b) for a, b in zip(leaf.shape[:count][::-1], batch[::-1], strict=False))
        ]

    def has_batch_shape(counts: tuple[int, ...], new: Shape) -> bool:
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
    for counts in itertools.product(*map(possible_ranks, leaves)):
        if has_batch_shape(counts, ()) and has_batch_shape(counts, (_UNUSUAL_LENGTH,)):
            pairs = zip(leaves, counts, strict=True)
            leaves = [jnp.broadcast_to(leaf, batch + leaf.shape[count:]) for leaf, count in pairs]
            return jax.tree.unflatten(structure, leaves)
    raise ValueError(
        f"The parameters of {type(forecast).__name__} do not split into cases of batch shape "
        f"{batch}. Batch axes must come first in each, and the methods must broadcast over them. "
        "A multivariate family must also define event_shape."
    )


def declared_bijectors(forecast: object) -> dict[str, bijectors.Bijector]:
    """Return a bijector per parameter, following the class's `constraints`.

    An unconstrained parameter moves in units of the parameter named `scale` if there is one, and
    otherwise in units of its own size.
    """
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

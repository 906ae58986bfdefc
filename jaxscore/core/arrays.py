"""Turning what users pass into arrays, checking concrete values, and small array helpers.

A value is concrete unless JAX is tracing it. Only concrete values can be checked, so a bad concrete
value raises an error, while a bad traced value is masked later and gives NaN for its case.
Throughout, `name` is the argument's name for error messages.
"""

import numbers
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from jaxscore.core.host import screened_copy

Numbers: TypeAlias = Array | np.typing.ArrayLike
"""An array, a pandas object, a number, or nested lists of numbers."""

EitherArray: TypeAlias = Array | np.ndarray
"""An array of either library. Checks of concrete values use NumPy, which needs no compilation."""

Shape: TypeAlias = tuple[int, ...]
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


def known(value: Numbers | None, name: str) -> np.ndarray | None:
    """Return the value as a NumPy array, or None if it is traced or spread over several hosts."""
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return None
    try:
        value = _unmasked(value)
        array = np.asarray(value)
        array = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())
        if array.dtype == object and value is not None:
            array = array.astype(float)
    except jax.errors.TracerArrayConversionError:
        return None
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def concrete(value: Numbers, name: str) -> np.ndarray:
    """Return the value as a NumPy array of its own dtype, or raise an error if it is traced."""
    if (host := known(value, name)) is None:
        raise TypeError(f"{name} must be concrete, so call this outside jit, vmap and grad.")
    return host


def concrete_in_place(value: Numbers, name: str) -> Any:
    """Return the same as `known`, except that an array on an accelerator stays there."""
    return value if _is_off_host(value) else known(value, name)


def _unmasked(value: Any) -> Any:
    """Put NaN in each entry that a masked array, a list of them, or pandas marks as missing."""
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        return list(map(_unmasked, value))
    if hasattr(value, "iloc") and (array := value.to_numpy()).dtype == object:
        return np.where(value.isna(), np.nan, array)
    return value


def as_floats(
    value: Numbers | None,
    name: str,
    holds: Callable[[Any], ArrayLike] | None = None,
    demand: str = "",
) -> Array:
    """Return the value as a floating-point JAX array, after checking it if it is concrete.

    If `holds` is false for any entry, the error reads "`name` must `demand`". Integers and Python
    numbers become weakly typed, so they never widen the dtype of a score.
    """
    # An array on an accelerator, or on several devices, is checked without being moved.
    off_host = _is_off_host(value)
    if off_host and isinstance(value, jax.Array) and value.dtype.kind in "biu":
        value = weakly_typed(value)
    host = None if off_host else known(value, name)
    floating = host is not None and jnp.issubdtype(host.dtype, jnp.floating)
    copy, finite = None, False
    if host is not None and floating and not isinstance(value, jax.Array):
        copy, finite = screened_copy(host)
    checked = finite and holds in (is_finite, is_not_infinite)
    if holds is not None and (off_host or host is not None) and not checked:
        require(holds(value if off_host else host), f"{name} must {demand}")
    if host is None or isinstance(value, jax.Array):
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else weakly_typed(array)
    if floating and (hasattr(value, "__array__") or host.dtype != np.float64):
        return jax.device_put(copy)  # `jnp.asarray` compiles for each new shape
    return jax.device_put(float(host)) if host.ndim == 0 else weakly_typed(host.astype(float))


def is_on_host(array: object) -> bool:
    """Return whether the value is concrete, in the CPU's memory, and not committed to a device."""
    if not isinstance(array, jax.Array):
        return True
    if isinstance(array, jax.core.Tracer) or array.committed:
        return False
    return [device.platform for device in array.devices()] == ["cpu"]


def namespace(*arrays: object) -> Any:
    """Return `jax.numpy` if any argument is a JAX array, or else NumPy, which compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _is_off_host(value: object) -> bool:
    """Return whether the value is a concrete array on an accelerator or several local devices."""
    if not isinstance(value, jax.Array) or isinstance(value, jax.core.Tracer):
        return False
    return value.is_fully_addressable and [d.platform for d in value.devices()] != ["cpu"]


@jax.jit
def weakly_typed(array: Array) -> Array:
    """Return the numbers as weakly typed floats, on the same devices."""
    with jax.numpy_dtype_promotion("standard"):
        weak = jnp.zeros_like(array, np.int8) * 1.0
    return weak.at[...].set(array.astype(weak.dtype))


def as_setting(value: Numbers, name: str) -> Any:
    """Return a scalar or one value per variable. Concrete values stay in NumPy under `jit`."""
    host = known(value, name)
    array = as_floats(value, name) if host is None else host.astype(float)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a scalar or one value per variable, but has shape {array.shape}."
        )
    return array


def per_variable(setting: Array, name: str, dim: int, dtype: DTypeLike) -> Float[Array, " d"]:
    """Broadcast a setting made by `as_setting` to one value for each of `dim` variables."""
    if jnp.ndim(setting) > 1:
        raise ValueError(
            f"{name} has shape {setting.shape}, with one value per case, but all cases share it "
            "here. Give a scalar or one value per variable, or put the call inside jax.vmap."
        )
    if jnp.shape(setting) not in ((), (1,), (dim,)):
        raise ValueError(
            f"{name} has {len(setting)} values, but there are {dim} variable(s). "
            "Give a scalar or one value per variable."
        )
    return jnp.broadcast_to(jnp.asarray(setting).astype(dtype), (dim,))


def require(holds: ArrayLike, message: str) -> None:
    """Raise `ValueError(message)` unless `holds` is true everywhere. A traced condition passes."""
    if isinstance(holds, jax.core.Tracer) or np.all(holds):
        return
    if np.size(holds) > 1:
        index = ", ".join(str(i) for i in np.argwhere(~np.asarray(holds))[0])
        message += f" (first fails at index {index})"
    raise ValueError(message + ".")


def require_below(low: Numbers, high: Numbers) -> None:
    """Raise `ValueError` unless `low` is below `high` everywhere, if both are concrete."""
    ends = concrete_in_place(low, "low"), concrete_in_place(high, "high")
    if all(end is not None for end in ends):
        with jax.numpy_dtype_promotion("standard"):
            low, high = namespace(*ends).broadcast_arrays(*ends)
            require(low < high, "low must be below high")


def whole_number(value: object, name: str, least: int) -> int:
    """Return the value as an int, after checking that it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def flag(value: object, name: str) -> bool:
    """Return the value as a bool, after checking that it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def joint_shape(**shapes: Shape) -> Shape:
    """Return the broadcast of the batch shapes, or raise an error that lists them by name."""
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The batch shapes of {listed} do not broadcast. Batch axes come first, "
            "then members, then variables."
        ) from None


def is_at_least(length: int, least: int) -> bool:
    """Return `length >= least`. A length that `jax.export` leaves symbolic counts as long."""
    return jax.export.is_symbolic_dim(length) or length >= least


def as_shape(shape: int | Iterable[int]) -> Shape:
    """Return an integer or a sequence of integers as a shape."""
    return (int(shape),) if isinstance(shape, int | numbers.Integral) else tuple(shape)


def is_finite(array: EitherArray) -> Any:
    return array.__array_namespace__().isfinite(array)


def is_not_infinite(array: EitherArray) -> Any:
    return ~array.__array_namespace__().isinf(array)


def is_positive(array: EitherArray) -> Any:
    """Return where the entries are positive and finite."""
    return (array > 0) & (array < np.inf)


def is_non_negative(array: EitherArray) -> Any:
    """Return where the entries are finite and not negative."""
    return (array >= 0) & (array < np.inf)


def float_types(*trees: object) -> tuple[Any, Any]:
    """Return the dtype of a result for these inputs, and the dtype to compute in."""
    with jax.numpy_dtype_promotion("standard"):
        result = jnp.result_type(0.0, *jax.tree.leaves(trees))
    return result, (result if jnp.finfo(result).bits >= 32 else jnp.dtype("float32"))


class TreeDef(Hashable, Protocol[T_co]):
    """The structure of a pytree of a given type. JAX's own `PyTreeDef` has no type stubs."""

    def unflatten(self, leaves: Iterable[object], /) -> T_co: ...


def flatten(tree: T) -> tuple[list[Any], TreeDef[T]]:
    """Return the same as `jax.tree.flatten`, with a type that a type checker can follow."""
    return jax.tree.flatten(tree)


def cast(tree: T, dtype: DTypeLike) -> T:
    """Return the tree with every leaf converted to `dtype`."""
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, dtype), tree)


def is_double(array: Array) -> bool:
    return array.dtype == np.float64


def epsilon(array: Array) -> float:
    """Return the machine epsilon of the array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def just_below(x: Array) -> Array:
    """Return the float before x, or the one before that, with the derivative of x."""
    step = jnp.maximum(epsilon(x) * jnp.abs(x), jnp.finfo(x.dtype).tiny)
    return x - jax.lax.stop_gradient(jnp.where(jnp.isinf(x), 0.0, step))


def above_zero(x: Array) -> Array:
    """Return x, or a tiny positive number where x ≤ 0, with the derivative of x."""
    return x + jax.lax.stop_gradient(jnp.where(x > 0, 0.0, 2.0**20 * jnp.finfo(x.dtype).tiny - x))


def open_uniform(key: Array, shape: Shape, dtype: DTypeLike) -> Array:
    """Draw uniform numbers strictly between 0 and 1, and symmetric about a half."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def open_interval(p: Array) -> Array:
    """Keep probabilities far enough from 0 and 1 for a quantile and its gradient to be finite."""
    return jnp.clip(p, jnp.finfo(p.dtype).tiny ** 0.4, 1 - epsilon(p) / 2)


def safe_divide(top: Array, bottom: Array) -> Array:
    """Return top / bottom, or top where bottom is not positive, with finite derivatives.

    A subnormal `bottom` counts as zero on every device, as it does on a CPU.
    """
    return divide(top, jnp.where(bottom >= jnp.finfo(bottom.dtype).tiny, bottom, 1.0))


@jax.custom_jvp
def divide(top: Array, bottom: Array) -> Array:
    """Return top / bottom. JAX's own derivative squares `bottom`, which underflows far sooner."""
    return top / bottom


divide.defjvps(
    lambda change, _, top, bottom: change / bottom,
    lambda change, ratio, top, bottom: -(ratio * change) / bottom,
)


def masked(value: Array, *conditions: Array | bool) -> Array:
    """Return the value with NaN, and a zero derivative, wherever any condition is false."""
    for condition in conditions:
        value = jnp.where(jnp.broadcast_to(condition, value.shape), value, jnp.nan)
    return value

"""Turning what users pass into arrays, and checking the values that are known."""

import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.host import screened_copy

Numbers: TypeAlias = Any
"""An array, a pandas object, a number, or nested lists of numbers."""

Shape: TypeAlias = tuple[int, ...]


def known(value: Numbers, name: str) -> np.ndarray | None:
    """The value on the host, or None while it is traced or spread over several hosts."""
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


def known_in_place(value: Numbers, name: str) -> Any:
    """`known`, except that an array on an accelerator stays there."""
    return value if _is_remote(value) else known(value, name)


def _unmasked(value: Numbers) -> Numbers:
    """With NaN for what a masked array, a list of them, or pandas marks as missing."""
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        return list(map(_unmasked, value))
    if hasattr(value, "iloc") and (array := value.to_numpy()).dtype == object:
        return np.where(value.isna(), np.nan, array)
    return value


def as_floats(
    value: Numbers,
    name: str,
    holds: Callable[[Any], Any] | None = None,
    demand: str = "",
) -> Array:
    """A floating array. If its values are known, `holds` must be true of them.

    Integers and Python numbers come out weakly typed, so they never widen a score.
    """
    # An array on an accelerator, or on several devices, is checked where it lies.
    remote = _is_remote(value)
    if remote and value.dtype.kind in "biu":
        value = weakly_typed(value)
    host = None if remote else known(value, name)
    floating = host is not None and jnp.issubdtype(host.dtype, jnp.floating)
    copy, finite = None, False
    if host is not None and floating and not isinstance(value, jax.Array):
        copy, finite = screened_copy(host)
    settled = finite and holds in (is_finite, is_not_infinite)
    if holds is not None and (remote or host is not None) and not settled:
        require(holds(value if remote else host), f"{name} must {demand}")
    if host is None or isinstance(value, jax.Array):
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else weakly_typed(array)
    if floating and (hasattr(value, "__array__") or host.dtype != np.float64):
        return jax.device_put(copy)  # `jnp.asarray` compiles for each new shape
    return jax.device_put(float(host)) if host.ndim == 0 else weakly_typed(host.astype(float))


def is_on_host(array: Any) -> bool:
    """Whether it is a known value in the CPU's memory, and tied to no device."""
    if not isinstance(array, jax.Array):
        return True
    if isinstance(array, jax.core.Tracer) or array.committed:
        return False
    return [device.platform for device in array.devices()] == ["cpu"]


def namespace(*arrays: Any) -> Any:
    """NumPy for values on the host, where it needs no compilation; otherwise `jax.numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _is_remote(value: Any) -> bool:
    if not isinstance(value, jax.Array) or isinstance(value, jax.core.Tracer):
        return False
    return value.is_fully_addressable and [d.platform for d in value.devices()] != ["cpu"]


@jax.jit
def weakly_typed(array: Array) -> Array:
    """The numbers as weakly typed floats, on the devices where they lie."""
    with jax.numpy_dtype_promotion("standard"):
        weak = jnp.zeros_like(array, np.int8) * 1.0
    return weak.at[...].set(array.astype(weak.dtype))


def as_setting(value: Numbers, name: str) -> Any:
    """A scalar or one value a variable. Known values stay on the host, even under `jit`."""
    host = known(value, name)
    array = as_floats(value, name) if host is None else host.astype(float)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a scalar or one value a variable, but has shape {array.shape}."
        )
    return array


def per_variable(setting: Array, name: str, dim: int, dtype: Any) -> Float[Array, " d"]:
    """A setting made by `as_setting`, as one value for each of `dim` variables."""
    if jnp.ndim(setting) > 1:
        raise ValueError(
            f"{name} has shape {setting.shape}, a value a case, but this function takes one for "
            "all cases. Give a scalar or one value per variable, or put the call inside jax.vmap."
        )
    if jnp.shape(setting) not in ((), (1,), (dim,)):
        raise ValueError(
            f"{name} has {len(setting)} values, but there are {dim} variable(s). "
            "Give a scalar or one value a variable."
        )
    return jnp.broadcast_to(jnp.asarray(setting).astype(dtype), (dim,))


def require(holds: Any, message: str) -> None:
    """Raise unless `holds` is true everywhere. A traced condition passes."""
    if isinstance(holds, jax.core.Tracer) or np.all(holds):
        return
    if np.size(holds) > 1:
        index = ", ".join(str(i) for i in np.argwhere(~np.asarray(holds))[0])
        message += f" (first fails at index {index})"
    raise ValueError(message + ".")


def require_below(low: Numbers, high: Numbers) -> None:
    ends = known_in_place(low, "low"), known_in_place(high, "high")
    if all(end is not None for end in ends):
        with jax.numpy_dtype_promotion("standard"):
            low, high = namespace(*ends).broadcast_arrays(*ends)
            require(low < high, "low must be below high")


def whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def joint_shape(**shapes: Shape) -> Shape:
    """The broadcast of named batch shapes."""
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The batch shapes of {listed} do not broadcast. Batch axes come first, "
            "then members, then variables."
        ) from None


def is_at_least(length: int, least: int) -> bool:
    """Compare an axis's length. One that `jax.export` leaves symbolic is taken to be long."""
    return jax.export.is_symbolic_dim(length) or length >= least


def as_shape(shape: Any) -> Shape:
    return (int(shape),) if isinstance(shape, numbers.Integral) else tuple(shape)


def is_finite(array: Any) -> Any:
    return array.__array_namespace__().isfinite(array)


def is_not_infinite(array: Any) -> Any:
    return ~array.__array_namespace__().isinf(array)


def is_positive(array: Any) -> Any:
    return (array > 0) & (array < np.inf)


def float_types(*trees: Any) -> tuple[Any, Any]:
    """The type to return for these inputs, and the type to compute in."""
    with jax.numpy_dtype_promotion("standard"):
        result = jnp.result_type(0.0, *jax.tree.leaves(trees))
    return result, (result if jnp.finfo(result).bits >= 32 else jnp.dtype("float32"))


def cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, dtype), tree)


def is_double(array: Array) -> bool:
    return array.dtype == np.float64


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def just_below(x: Array) -> Array:
    """The float before x, or the one before that, with the derivative of x."""
    step = jnp.maximum(epsilon(x) * jnp.abs(x), jnp.finfo(x.dtype).tiny)
    return x - jax.lax.stop_gradient(jnp.where(jnp.isinf(x), 0.0, step))


def above_zero(x: Array) -> Array:
    """x, or a tiny number in place of zero, with the derivative of x."""
    return x + jax.lax.stop_gradient(jnp.where(x > 0, 0.0, 2.0**20 * jnp.finfo(x.dtype).tiny - x))


def open_uniform(key: Array, shape: Shape, dtype: Any) -> Array:
    """Uniform numbers strictly between 0 and 1, symmetric about a half."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def open_interval(p: Array) -> Array:
    """Probabilities kept far enough from 0 and 1 for a quantile and its slopes to be finite."""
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
    """NaN, with no derivative, wherever a condition fails. Conditions broadcast as batches do."""
    for condition in conditions:
        value = jnp.where(jnp.broadcast_to(condition, value.shape), value, jnp.nan)
    return value

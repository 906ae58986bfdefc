"""The public face of a forecast."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import Numbers, Shape, as_floats, cast, coordinates, float_types, masked
from jaxscore.core.batches import map_blocks, map_cases, points_per_owner
from jaxscore.forecasts.law import Law, for_cdf, with_density


class Forecast(ABC):
    """A batch of predictive distributions: an immutable pytree."""

    @property
    @abstractmethod
    def batch_shape(self) -> Shape:
        """The leading axes, one entry a case."""

    @property
    @abstractmethod
    def event_shape(self) -> Shape:
        """`()` for a univariate forecast and `(d,)` for a multivariate one."""

    @abstractmethod
    def _law(self) -> tuple[Law, Bool[Array, "*batch"]]:
        """The law, with harmless parameters in place of bad ones, and which cases are good."""

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        """P(X ≤ z). `z` broadcasts with the batch, and may be infinite."""
        return _pointwise(_cdf, self, self._as_points(z, "z"))

    def sample(self, key: Array, shape: int | Shape = ()) -> Float[Array, "..."]:
        """Independent draws, of shape `shape + batch_shape + event_shape`."""
        sizes: Any = (shape,) if isinstance(shape, numbers.Integral) else shape
        return _sample(self, key, tuple(sizes))

    def _as_points(self, value: Numbers, name: str) -> Array:
        points = as_floats(value, name)
        joint_shape(**{"the forecast": self.batch_shape, name: batch_of(points, self, name)})
        return points


class WithDensity(Forecast):
    def log_prob(self, z: Numbers) -> Float[Array, "..."]:
        """The log density at `z`, which broadcasts with the batch."""
        return log_density(self, self._as_points(z, "z"))


class WithQuantile(Forecast):
    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        """The least z whose CDF is at least `p`, which broadcasts with the batch."""
        if self.event_shape:
            raise TypeError("Only a univariate forecast has quantiles.")
        p = as_floats(p, "p", lambda host: (host >= 0) & (host <= 1), "lie between 0 and 1")
        return _pointwise(_quantile, self, self._as_points(p, "p"))


def joint_shape(**shapes: Shape) -> Shape:
    """The broadcast of named batch shapes."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The batch shapes of {listed} do not broadcast. Batch axes come first, "
            "then members, then variables."
        ) from None


def batch_of(points: Array, forecast: Forecast, name: str) -> Shape:
    """The batch shape of points in the forecast's space."""
    event = forecast.event_shape
    if event and points.shape[-1:] != event:
        raise ValueError(
            f"The forecast has {event[0]} variable(s), so {name} must have shape "
            f"(..., {event[0]}), not {points.shape}. Variables go on the last axis."
        )
    return points.shape[: points.ndim - len(event)]


def with_variable_axis(points: Array, event_shape: Shape) -> Array:
    return points if event_shape else points[..., None]


def open_uniform(key: Array, shape: Shape, dtype: Any) -> Array:
    """Uniform numbers strictly between 0 and 1, symmetric about a half."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def log_density(forecast: Forecast, z: Array) -> Array:
    return _pointwise(_log_density, forecast, z)


def _cdf(law: Law, z: Array) -> Array:
    law, z = for_cdf(law, z)
    return law.lower_moment(coordinates(z), 0)


def _log_density(law: Law, z: Array) -> Array:
    finite = jnp.isfinite(z)
    value = with_density(law).log_density(coordinates(jnp.where(finite, z, 0.0)))
    return jnp.where(finite.all(-1), value, -jnp.inf)


def _quantile(law: Law, p: Array) -> Array:
    inside = (p[:, 0] >= 0) & (p[:, 0] <= 1)
    return jnp.where(inside, law.quantile(jnp.where(inside, p[:, 0], 0.5)), jnp.nan)


@partial(jax.jit, static_argnums=0)
def _pointwise(fn: Callable[[Law, Array], Array], forecast: Forecast, z: Array) -> Array:
    result_type, dtype = float_types(forecast, z)
    law, valid = cast(forecast, dtype)._law()
    z = with_variable_axis(cast(z, dtype), forecast.event_shape)
    present = ~jnp.isnan(z)

    def evaluate(one: Law, points: Array) -> Array:
        return map_blocks(partial(fn, one), points, law.size, recompute=law.size > 1)

    work = law.size * points_per_owner(valid.shape, z)
    value = map_cases(evaluate, law, valid.shape, jnp.where(present, z, 0.5), work)
    return masked(value, valid, present.all(-1)).astype(result_type)


@partial(jax.jit, static_argnums=2)
def _sample(forecast: Forecast, key: Array, shape: Shape) -> Array:
    result_type, dtype = float_types(forecast)
    law, valid = cast(forecast, dtype)._law()
    u = open_uniform(key, (*shape, *valid.shape, law.uniforms), dtype)
    work = law.size * math.prod(shape)
    draws = map_cases(lambda one, u: one.from_uniform(u), law, valid.shape, u, work)
    draws = masked(draws, valid[..., None]).astype(result_type)
    return draws if forecast.event_shape else draws[..., 0]

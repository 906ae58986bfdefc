"""The base class of every forecast, and its public methods.

`Forecast.cdf`, `sample`, `log_prob` and `quantile` check their arguments, get the forecast's `Law`,
apply the law's method to each case, and return NaN for the invalid cases. The methods with an
underscore are the hooks that a built-in family overrides.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxscore.core import subclasses
from jaxscore.core.arrays import (
    Numbers,
    Shape,
    as_floats,
    as_shape,
    cast,
    float_types,
    joint_shape,
    masked,
    namespace,
    open_uniform,
)
from jaxscore.core.bijectors import Bijector
from jaxscore.core.cases import Batched
from jaxscore.core.labels import Labelled, agreed, labels_of
from jaxscore.core.points import coordinates
from jaxscore.core.stacking import Stackable, aligned
from jaxscore.forecasts import generic, users_law
from jaxscore.forecasts.law import Law, QuantileFunction, for_cdf, with_log_prob
from jaxscore.runtime.batches import map_blocks, map_cases, points_per_forecast
from jaxscore.runtime.devices import over_devices

InverseTailIndex: TypeAlias = Array | np.ndarray | float
"""One reciprocal of a tail index per case, or the Python float 0.0 if no tail can be heavy."""


class _OverridableProperty:
    """A property that an instance may override by plain assignment."""

    def __init__(self, getter: Callable[["Forecast"], Shape]) -> None:
        self.getter, self.__doc__ = getter, getter.__doc__

    def __get__(self, instance: "Forecast | None", owner: type) -> Self | Shape:
        return self if instance is None else self.getter(instance)


if TYPE_CHECKING:
    overridable = property
else:
    overridable = _OverridableProperty


class Forecast(Labelled, Stackable):
    """A batch of predictive distributions, stored as an immutable pytree.

    To score a family of your own, subclass `Forecast` and write at least one of `cdf(z)`,
    `log_prob(z)` and `sample(key, shape)` in JAX. The numeric attributes of the subclass are its
    parameters. They must broadcast, with their batch axes first. The subclass may also define:

    - `event_shape`, which is `(d,)` for a family of d variables. A multivariate family must define
      it.
    - `constraints`, which tells `js.fit` which parameters are "positive", "at least 1", a
      "correlation", a "simplex" or a "covariance".
    - `get_support()`, which returns a `js.Support`, for a univariate family that defines `cdf`.
    - `quantile(p)`, for a univariate family. If it is missing, quantiles are found numerically.

    >>> import jax
    >>> class Logistic(js.Forecast):
    ...     loc: float
    ...     scale: float
    ...     constraints = {"scale": "positive"}
    ...     def cdf(self, z):
    ...         return jax.nn.sigmoid((z - self.loc) / self.scale)
    >>> print(f"{js.crps(Logistic(0.0, 1.0), 0):.4f}")
    0.3863
    """

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        if cls is Forecast:
            raise TypeError(
                "js.Forecast is a base class: subclass it, or use a family such as js.Normal."
            )
        subclasses.register(cls)
        return super().__new__(cls, *args, **kwargs)

    def __init__(self, *args: object, **kwargs: object) -> None:
        """Fill the annotated fields, as a dataclass would."""
        if args or kwargs:
            subclasses.fill_fields(self, args, kwargs)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Supply `quantile` to a user's family that has none.

            An inherited method would become the default value of a field named `quantile`.
            """
            if name == "quantile":
                return partial(WithQuantile.quantile, self)
            return object.__getattribute__(self, name)

    @overridable
    def batch_shape(self) -> Shape:
        """The shape of the leading axes, which hold one distribution per case."""
        return subclasses.batch_shape(self)

    @overridable
    def event_shape(self) -> Shape:
        """The shape of one outcome: `()` in one variable, and `(d,)` if multivariate."""
        return ()

    def _law(self) -> tuple[Law, Bool[Array, "*batch"]]:
        """Return the law, and which cases are valid.

        Placeholders stand in for the parameters of an invalid case, which the caller masks.
        """
        has_univariate_cdf = not self.event_shape and subclasses.formula(self, "cdf")
        return users_law.law_of(self) if has_univariate_cdf else generic.law_of(self)

    def _quantile_function(self) -> tuple[QuantileFunction, Bool[Array, "*batch"]]:
        """Return the quantile function and the valid cases, for a caller that needs no more."""
        return self._law()

    def _require_levels(self, levels: Numbers) -> None:
        """Raise an error if the forecast has no quantile at one of these concrete levels."""

    def _marginal(self, variables: Array) -> "Forecast":
        """Return the forecast of `variables`, of shape (), (k,) or (P, k); see `js.marginal`."""
        raise TypeError(
            f"{type(self).__name__} has no formula for its margins. Put its draws in a "
            "js.MultivariateEnsemble, and take the margins of that."
        )

    def _inverse_tail_index(self, summed: bool = True) -> InverseTailIndex:
        """Return the reciprocal of the tail index, which is 1 / df for a t and 0 for a light tail.

        If `summed`, the reciprocals are added over the variables, and E Π |X|^k is finite if k
        times the sum is below 1. Otherwise the result is the largest reciprocal. The forecast's
        leaves may be NumPy arrays, and then the result is one too.
        """
        return 0.0

    def _bijectors(self) -> dict[str, Bijector]:
        """Return, for each array field, the map by which `js.fit` keeps that field valid."""
        return subclasses.declared_bijectors(self)

    @subclasses.derived
    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        """Return the cumulative distribution function (CDF), P(X ≤ z in every variable).

        Args:
            z: The points, of shape `(...)` in one variable or `(..., d)` in several. They broadcast
                with the batch, and may be infinite.

        Returns:
            The probabilities. Their shape is the broadcast of `batch_shape` and `(...)`.
        """
        return _pointwise(_cdf, self, self._as_points(z, "z"))

    @subclasses.derived
    def sample(self, key: Array, shape: int | Shape = ()) -> Float[Array, "..."]:
        """Return independent draws from each distribution in the batch.

        Args:
            key: A JAX random key.
            shape: The number of draws per case, or their shape. The default is one draw.

        Returns:
            The draws, of shape `shape + batch_shape + event_shape`.
        """
        return _sample(aligned(self), key, as_shape(shape))

    def _as_points(self, value: Numbers, name: str) -> Array:
        """Return `value` as floats, after checking its labels and shape against the forecast."""
        require_aligned(self, value, name)
        points = as_floats(value, name)
        batch = batch_of(points, self.event_shape, name)
        joint_shape(**{"the forecast": self.batch_shape, name: batch})
        return points


class WithDensity(Forecast):
    """A forecast with a `log_prob` method that is computed from its law."""

    def log_prob(self, z: Numbers) -> Float[Array, "..."]:
        """Return the log density at `z`, or at a point mass the logarithm of that mass.

        Args:
            z: The points, of shape `(...)` in one variable or `(..., d)` in several. They broadcast
                with the batch.

        Returns:
            The logarithms. Their shape is the broadcast of `batch_shape` and `(...)`.
        """
        return _pointwise(_log_density, self, self._as_points(z, "z"))


class WithQuantile(Forecast):
    """A forecast with a `quantile` method that is computed from its law."""

    @subclasses.derived
    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        """Return the quantile inf {z : F(z) ≥ p} of a univariate forecast with CDF F.

        Args:
            p: The probabilities, between 0 and 1. They broadcast with the batch.

        Returns:
            The quantiles. Their shape is the broadcast of `batch_shape` and the shape of `p`.
        """
        if self.event_shape:
            raise TypeError("Only a univariate forecast has quantiles. Use js.marginal to get one.")
        require_aligned(self, p, "p")
        p = as_floats(p, "p", lambda host: (host >= 0) & (host <= 1), "lie between 0 and 1")
        self._require_levels(p)
        return _pointwise(_quantile, self, self._as_points(p, "p"))


def stack_inverse_indices(parts: list[InverseTailIndex], batch: Shape) -> Array | None:
    """Stack the parts' inverse tail indices on a last axis. Return None if no tail is heavy."""
    if all(type(value) is float for value in parts):
        return None
    xp = namespace(*parts)
    return xp.stack([xp.broadcast_to(value, batch) for value in parts], -1)


def require_aligned(forecast: generic.Model, points: Numbers, name: str, **batched: object) -> None:
    """Raise an error unless the pandas or xarray labels of all these inputs agree."""
    own = ("variables",) if forecast.event_shape else ()
    others = (labels_of(value, other) for other, value in batched.items())
    agreed(labels_of(forecast, "the forecast"), labels_of(points, name, own), *others)


def batch_of(points: Array, event: Shape, name: str) -> Shape:
    """Return the batch shape of `points`, after checking that they end in the shape `event`."""
    if event and points.shape[-1:] != event:
        raise ValueError(
            f"The forecast has {event[0]} variable(s), so {name} must have shape "
            f"(..., {event[0]}), not {points.shape}. Variables go on the last axis."
        )
    return points.shape[: points.ndim - len(event)]


def with_variable_axis(points: Array, event_shape: Shape) -> Array:
    """Return `points` as `(..., d)`, adding an axis of length 1 if they are univariate."""
    return points if event_shape else points[..., None]


def _cdf(law: Law, z: Array) -> Array:
    law, z = for_cdf(law, z)
    return law.lower_moment(coordinates(z), 0)


def _log_density(law: Law, z: Array) -> Array:
    finite = jnp.isfinite(z)
    value = with_log_prob(law).log_density(coordinates(jnp.where(finite, z, 0.0)))
    return jnp.where(finite.all(-1), value, -jnp.inf)


def _quantile(law: QuantileFunction, p: Array) -> Array:
    inside = (p[:, 0] >= 0) & (p[:, 0] <= 1)
    return jnp.where(inside, law.quantile(jnp.where(inside, p[:, 0], 0.5)), jnp.nan)


def _pointwise(fn: Callable[[Law, Array], Array], forecast: Forecast, z: Array) -> Array:
    """Return `fn(law, z)` for every case, on the devices that hold the cases."""
    cases = aligned(forecast), Batched(z, len(forecast.event_shape))
    return over_devices(_at_points, cases, (), (fn,))


def _at_points(forecast: Forecast, z: Array, fn: Callable[..., Array]) -> Array:
    """Do one device's share of `_pointwise`. An invalid case or a NaN point gives NaN."""
    result_type, dtype = float_types(forecast, z)
    forecast = cast(forecast, dtype)
    law, valid = forecast._quantile_function() if fn is _quantile else forecast._law()
    z = with_variable_axis(cast(z, dtype), forecast.event_shape)
    present = ~jnp.isnan(z)

    def evaluate(one: QuantileFunction, points: Array) -> Array:
        return map_blocks(partial(fn, one), points, per_point, recompute=per_point > 1)

    per_point = law.work(0) if fn is _cdf and isinstance(law, Law) else law.size
    work = per_point * points_per_forecast(valid.shape, z)
    value = map_cases(evaluate, law, valid.shape, jnp.where(present, z, 0.5), work)
    return masked(value, valid, present.all(-1)).astype(result_type)


@partial(jax.jit, static_argnums=2)
def _sample(forecast: Forecast, key: Array, shape: Shape) -> Array:
    """Draw all the uniform numbers first, so that the draws do not depend on the sharding."""
    dtype = float_types(forecast)[1]
    abstract = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), forecast)
    law = jax.eval_shape(lambda one: one._law()[0], abstract)
    u = open_uniform(key, (*shape, *forecast.batch_shape, law.uniforms), dtype)
    return over_devices(_from_uniform, (forecast, Batched(u, 1)), (), ())


def _from_uniform(forecast: Forecast, u: Array) -> Array:
    result_type, dtype = float_types(forecast)
    law, valid = cast(forecast, dtype)._law()
    work = law.draws_work(points_per_forecast(valid.shape, u))
    draws = map_cases(lambda one, u: one.from_uniform(u), law, valid.shape, u, work)
    draws = masked(draws, valid[..., None]).astype(result_type)
    return draws if forecast.event_shape else draws[..., 0]

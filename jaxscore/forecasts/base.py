"""The public face of a forecast."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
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
from jaxscore.core.batches import map_blocks, map_cases, points_per_owner
from jaxscore.core.bijectors import Bijector
from jaxscore.core.cases import Batched
from jaxscore.core.devices import over_devices
from jaxscore.core.labels import Labelled, agreed, labels_of
from jaxscore.core.points import coordinates
from jaxscore.core.stacking import Stackable, aligned
from jaxscore.forecasts import generic, users_law
from jaxscore.forecasts.law import Law, for_cdf, with_log_prob


class _Default:
    """A property that an instance may override by plain assignment."""

    def __init__(self, getter: Callable[[Any], Any]) -> None:
        self.getter, self.__doc__ = getter, getter.__doc__

    def __get__(self, instance: Any, owner: type) -> Any:
        return self if instance is None else self.getter(instance)


if TYPE_CHECKING:
    overridable = property
else:
    overridable = _Default


class Forecast(Labelled, Stackable):
    """A batch of predictive distributions: an immutable pytree.

    For a family of your own, subclass it and define any of `cdf(z)`, `log_prob(z)` and
    `sample(key, shape)` in JAX. Its numeric attributes are its parameters, and broadcast with
    their batch axes first. A multivariate family also defines `event_shape`. `constraints` tells
    `js.fit` which parameters are "positive", a "correlation", a "simplex" or a "covariance". In one
    variable, `get_support()` may return a `js.Support`, and `quantile(p)` is used or supplied.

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

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if cls is Forecast:
            raise TypeError(
                "js.Forecast is a base class: subclass it, or use a family such as js.Normal."
            )
        subclasses.register(cls)
        return super().__new__(cls, *args, **kwargs)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Fill the annotated fields, as a dataclass would."""
        if args or kwargs:
            subclasses.fill_fields(self, args, kwargs)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """A user's family gets `quantile` here, where it cannot become a field's default."""
            if name == "quantile":
                return partial(WithQuantile.quantile, self)
            return object.__getattribute__(self, name)

    @overridable
    def batch_shape(self) -> Shape:
        """The leading axes, one entry a case."""
        return subclasses.batch_shape(self)

    @overridable
    def event_shape(self) -> Shape:
        """`()` for a univariate forecast and `(d,)` for a multivariate one."""
        return ()

    def _law(self) -> tuple[Law, Bool[Array, "*batch"]]:
        """The law, with harmless parameters in place of bad ones, and which cases are good."""
        on_the_line = not self.event_shape and subclasses.formula(self, "cdf")
        return users_law.law_of(self) if on_the_line else generic.law_of(self)

    def _quantile_function(self) -> tuple[Any, Array]:
        """As `_law`, for what needs only a `quantile` method."""
        return self._law()

    def _require_levels(self, levels: Numbers) -> None:
        """Raise if it is known to have no quantile at one of them."""

    def _marginal(self, variables: Array) -> "Forecast":
        """The forecast of variables (), (k,) or (P, k), as `js.marginal` describes."""
        raise TypeError(
            f"{type(self).__name__} has no formula for its margins. Take them of a "
            "js.MultivariateEnsemble of its draws."
        )

    def _heaviness(self, summed: bool = True) -> Any:
        """Σ 1 / tail index over the variables: E Π |X|^k is finite if k times this is below 1.

        Unless `summed`, it is that of the heaviest variable. The leaves may be NumPy's.
        """
        return 0.0

    def _bijectors(self) -> dict[str, Bijector]:
        """How `fit` may move each field that is an array."""
        return subclasses.declared_bijectors(self)

    @subclasses.derived
    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        """P(X ≤ z). `z` broadcasts with the batch, and may be infinite."""
        return _pointwise(_cdf, self, self._as_points(z, "z"))

    @subclasses.derived
    def sample(self, key: Array, shape: int | Shape = ()) -> Float[Array, "..."]:
        """Independent draws, of shape `shape + batch_shape + event_shape`."""
        return _sample(aligned(self), key, as_shape(shape))

    def _as_points(self, value: Numbers, name: str) -> Array:
        require_aligned(self, value, name)
        points = as_floats(value, name)
        joint_shape(
            **{"the forecast": self.batch_shape, name: batch_of(points, self.event_shape, name)}
        )
        return points


class WithDensity(Forecast):
    def log_prob(self, z: Numbers) -> Float[Array, "..."]:
        """The log density at `z`, or at a point mass the log of that mass. It broadcasts."""
        return _pointwise(_log_density, self, self._as_points(z, "z"))


class WithQuantile(Forecast):
    @subclasses.derived
    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        """The least z whose CDF is at least `p`, which broadcasts with the batch."""
        if self.event_shape:
            raise TypeError("Only a univariate forecast has quantiles.")
        require_aligned(self, p, "p")
        p = as_floats(p, "p", lambda host: (host >= 0) & (host <= 1), "lie between 0 and 1")
        self._require_levels(p)
        return _pointwise(_quantile, self, self._as_points(p, "p"))


def tail_table(heaviness: list[Any], batch: Shape) -> Any:
    """The `_heaviness` of several parts on a last axis, or None if no tail is heavy."""
    if all(type(value) is float for value in heaviness):
        return None
    xp = namespace(*heaviness)
    return xp.stack([xp.broadcast_to(value, batch) for value in heaviness], -1)


def require_aligned(forecast: Any, points: Numbers, name: str, **batched: Any) -> None:
    """The labels of the forecast's arguments, of points and of other inputs must agree."""
    own = ("variables",) if forecast.event_shape else ()
    others = (labels_of(value, other) for other, value in batched.items())
    agreed(labels_of(forecast, "the forecast"), labels_of(points, name, own), *others)


def batch_of(points: Array, event: Shape, name: str) -> Shape:
    """The batch shape of points that have this event shape."""
    if event and points.shape[-1:] != event:
        raise ValueError(
            f"The forecast has {event[0]} variable(s), so {name} must have shape "
            f"(..., {event[0]}), not {points.shape}. Variables go on the last axis."
        )
    return points.shape[: points.ndim - len(event)]


def with_variable_axis(points: Array, event_shape: Shape) -> Array:
    return points if event_shape else points[..., None]


def _cdf(law: Law, z: Array) -> Array:
    law, z = for_cdf(law, z)
    return law.lower_moment(coordinates(z), 0)


def _log_density(law: Law, z: Array) -> Array:
    finite = jnp.isfinite(z)
    value = with_log_prob(law).log_density(coordinates(jnp.where(finite, z, 0.0)))
    return jnp.where(finite.all(-1), value, -jnp.inf)


def _quantile(law: Law, p: Array) -> Array:
    inside = (p[:, 0] >= 0) & (p[:, 0] <= 1)
    return jnp.where(inside, law.quantile(jnp.where(inside, p[:, 0], 0.5)), jnp.nan)


def _pointwise(fn: Callable[[Law, Array], Array], forecast: Forecast, z: Array) -> Array:
    cases = aligned(forecast), Batched(z, len(forecast.event_shape))
    return over_devices(_at_points, cases, (), (fn,))


def _at_points(forecast: Forecast, z: Array, fn: Callable[[Law, Array], Array]) -> Array:
    result_type, dtype = float_types(forecast, z)
    forecast = cast(forecast, dtype)
    law, valid = forecast._quantile_function() if fn is _quantile else forecast._law()
    z = with_variable_axis(cast(z, dtype), forecast.event_shape)
    present = ~jnp.isnan(z)

    def evaluate(one: Law, points: Array) -> Array:
        return map_blocks(partial(fn, one), points, each, recompute=each > 1)

    each = law.work(0) if fn is _cdf else law.size
    work = each * points_per_owner(valid.shape, z)
    value = map_cases(evaluate, law, valid.shape, jnp.where(present, z, 0.5), work)
    return masked(value, valid, present.all(-1)).astype(result_type)


@partial(jax.jit, static_argnums=2)
def _sample(forecast: Forecast, key: Array, shape: Shape) -> Array:
    dtype = float_types(forecast)[1]
    forms = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), forecast)
    law = jax.eval_shape(lambda one: one._law()[0], forms)
    u = open_uniform(key, (*shape, *forecast.batch_shape, law.uniforms), dtype)
    return over_devices(_from_uniform, (forecast, Batched(u, 1)), (), ())


def _from_uniform(forecast: Forecast, u: Array) -> Array:
    result_type, dtype = float_types(forecast)
    law, valid = cast(forecast, dtype)._law()
    work = law.size * points_per_owner(valid.shape, u)
    draws = map_cases(lambda one, u: one.from_uniform(u), law, valid.shape, u, work)
    draws = masked(draws, valid[..., None]).astype(result_type)
    return draws if forecast.event_shape else draws[..., 0]

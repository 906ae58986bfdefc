"""The base of the built-in families that are given by a few parameters."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, Shape, as_floats, float_types, joint_shape, require_below
from jaxscore.core.bijectors import Bijector
from jaxscore.core.constraints import Constraint
from jaxscore.core.pytree import set_fields, with_fields
from jaxscore.core.stacking import batch_property
from jaxscore.forecasts.base import WithDensity
from jaxscore.forecasts.family_law import FamilyLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.univariate import Support, traits_of


class Parametric(WithDensity):
    """A family that declares its parameters, and gets their checks, shapes and bijectors.

    A subclass lists `_constraints`, calls `_set` in its constructor, and writes `_log_tails` or
    `_cdf`, and `_log_prob`, for one case and points within its `_support`. The closed forms
    `_quantile`, `_crps` and `_moments` (the mean and variance) are optional, and `_heaviness`
    declares heavy tails. One with formulas for more overrides `_law` instead.
    """

    _axes: ClassVar[dict[str, tuple[str, ...]]] = {}
    _constraints: ClassVar[dict[str, Constraint]]
    _held: ClassVar[tuple[str, ...]] = ()  # ends of the support, which `fit` moves only if named
    _heavy_below: ClassVar[bool] = True
    _is_smooth: ClassVar[bool] = True  # whether its density has no kink inside its support
    _work: ClassVar[int] = 1  # the numbers that its CDF holds for each point

    def _set(self, **arguments: Numbers) -> None:
        for name, value in arguments.items():
            holds, demand, *_ = self._constraints[name]
            set_fields(self, **{name: as_floats(value, name, holds, demand)})
        joint_shape(**self._batch_shapes())
        if "high" in arguments:
            require_below(vars(self)["low"], vars(self)["high"])

    def _support(self) -> Support:
        return Support()

    def _batch_shapes(self) -> dict[str, Shape]:
        fields = {name: vars(self).get(name) for name in (*self._constraints, *self._axes)}
        shapes = {name: jnp.shape(value) for name, value in fields.items() if value is not None}
        return {name: a[: len(a) - len(self._axes.get(name, ()))] for name, a in shapes.items()}

    @batch_property
    def batch_shape(self) -> Shape:
        return joint_shape(**self._batch_shapes())

    def _harmless(self) -> tuple[Self, Array]:
        """The batch in full, with harmless parameters in each bad case; and which are good."""
        batch, fields, valid = self.batch_shape, {}, jnp.ones(self.batch_shape, bool)
        for name, constraint in self._constraints.items():
            own = jnp.shape(vars(self)[name])[len(self._batch_shapes()[name]) :]
            fields[name] = jnp.broadcast_to(vars(self)[name], batch + own)
            valid &= constraint.holds(fields[name]).all(tuple(range(-len(own), 0)))
        harmless = {name: constraint.harmless for name, constraint in self._constraints.items()}
        if "high" in fields:
            valid, harmless["high"] = valid & (fields["low"] < fields["high"]), 1.0
        for name, value in fields.items():
            good = lax.expand_dims(valid, range(valid.ndim, value.ndim))
            fields[name] = jnp.where(good, value, harmless[name])
        return with_fields(self, **fields), valid

    def _law(self) -> tuple[Law, Array]:
        family, valid = self._harmless()
        form, dtype = traits_of(family._support(), self._work), float_types(family)[1]
        return FamilyLaw.of(valid.shape, dtype, form, family=family), valid

    def _unit(self) -> Array:
        """The size of a large step in a parameter that has no constraint."""
        return vars(self).get("scale", jnp.ones(()))

    def _bijectors(self) -> dict[str, Bijector]:
        makers = {name: constraint.bijector for name, constraint in self._constraints.items()}
        return {name: fn(vars(self)[name], self._unit()) for name, fn in makers.items() if fn}


def at_an_end(at_end: Array, power: Array, if_flat: Array, elsewhere: Array) -> Array:
    """A log density, with its limit at an end near which the density goes as a `power`."""
    limit = jnp.where(power == 0, if_flat, jnp.where(power > 0, -jnp.inf, jnp.inf))
    return jnp.where(at_end, limit, elsewhere)

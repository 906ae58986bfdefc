"""The base class of the built-in families that are defined by a few parameters."""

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
    """A family that declares its parameters, and inherits their checks, shapes and bijectors.

    A subclass lists its parameters in `_constraints`, and calls `_set` in its constructor. It
    writes these formulas, for one case and for points within its `_support`:

    - `_log_prob`, and either `_log_tails` or `_cdf`.
    - Optionally, the closed forms `_quantile`, `_crps` and `_moments` (the mean and variance).
    - `_inverse_tail_index`, if a tail can be heavy.

    `family_law.Formulas` gives their signatures. A family with formulas for more than these, such
    as the normal, overrides `_law` instead.
    """

    _axes: ClassVar[dict[str, tuple[str, ...]]] = {}
    _constraints: ClassVar[dict[str, Constraint]]
    _held: ClassVar[tuple[str, ...]] = ()  # Ends of the support, which `fit` moves only if named.
    _heavy_below: ClassVar[bool] = True  # False if only the upper tail can be heavy.
    _is_smooth: ClassVar[bool] = True  # False if the density has a kink inside the support.
    _work: ClassVar[int] = 1  # The number of intermediate values per point of the CDF.

    def _set(self, **arguments: Numbers) -> None:
        """Check the arguments against `_constraints` and each other, and store them as fields."""
        self._store(**arguments)
        joint_shape(**self._batch_shapes())
        if "high" in arguments:
            require_below(vars(self)["low"], vars(self)["high"])

    def _store(self, **arguments: Numbers) -> None:
        """Check each argument against its own constraint, and store it as a field."""
        for name, value in arguments.items():
            holds, demand, *_ = self._constraints[name]
            set_fields(self, **{name: as_floats(value, name, holds, demand)})

    def _support(self) -> Support:
        """Return the support of one case. The default is the whole line."""
        return Support()

    def _batch_shapes(self) -> dict[str, Shape]:
        """Return the batch shape of each parameter, by name."""
        fields = {name: vars(self).get(name) for name in (*self._constraints, *self._axes)}
        shapes = {name: jnp.shape(value) for name, value in fields.items() if value is not None}
        return {name: a[: len(a) - len(self._axes.get(name, ()))] for name, a in shapes.items()}

    @batch_property
    def batch_shape(self) -> Shape:
        return joint_shape(**self._batch_shapes())

    def _with_placeholders(self) -> tuple[Self, Array]:
        """Return the family with placeholders in its invalid cases, and which cases are valid.

        Every parameter with a constraint is broadcast to the whole batch shape.
        """
        batch, fields, valid = self.batch_shape, {}, jnp.ones(self.batch_shape, bool)
        for name, constraint in self._constraints.items():
            own_axes = jnp.shape(vars(self)[name])[len(self._batch_shapes()[name]) :]
            fields[name] = jnp.broadcast_to(vars(self)[name], batch + own_axes)
            valid &= constraint.holds(fields[name]).all(tuple(range(-len(own_axes), 0)))
        placeholders = {
            name: constraint.placeholder for name, constraint in self._constraints.items()
        }
        if "high" in fields:
            valid, placeholders["high"] = valid & (fields["low"] < fields["high"]), 1.0
        for name, value in fields.items():
            good = lax.expand_dims(valid, range(valid.ndim, value.ndim))
            fields[name] = jnp.where(good, value, placeholders[name])
        return with_fields(self, **fields), valid

    def _law(self) -> tuple[Law, Array]:
        family, valid = self._with_placeholders()
        traits, dtype = traits_of(family._support(), self._work), float_types(family)[1]
        return FamilyLaw.of(valid.shape, dtype, traits, family=family), valid

    def _unit(self) -> Array:
        """Return the size of a large step, for `js.fit`, in a parameter with no constraint."""
        return vars(self).get("scale", jnp.ones(()))

    def _bijectors(self) -> dict[str, Bijector]:
        makers = {name: constraint.bijector for name, constraint in self._constraints.items()}
        return {name: fn(vars(self)[name], self._unit()) for name, fn in makers.items() if fn}


def at_an_end(at_end: Array, power: Array, if_flat: Array, elsewhere: Array) -> Array:
    """Return the log density `elsewhere`, but its limit where `at_end` is true.

    Near that end of the support, the density is proportional to distance^`power`. The limit is
    `if_flat` if the power is zero, and is otherwise infinite.
    """
    limit = jnp.where(power == 0, if_flat, jnp.where(power > 0, -jnp.inf, jnp.inf))
    return jnp.where(at_end, limit, elsewhere)

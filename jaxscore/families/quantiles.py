"""A forecast that is given only by its quantiles at a few levels."""

from typing import ClassVar, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core import bijectors
from jaxscore.core.arrays import (
    Numbers,
    Shape,
    as_floats,
    concrete_in_place,
    flag,
    is_not_infinite,
    joint_shape,
    known,
    require,
)
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.pytree import pytree, set_fields
from jaxscore.core.stacking import batch_property
from jaxscore.forecasts.base import WithDensity, WithQuantile

_ROUNDING = 2.0**-23  # how far rounding to float32 may have moved a level


@pytree
class Quantiles(WithDensity, WithQuantile):
    """A forecast that is given only by a few quantiles, as in a forecast hub.

    It says that F⁻¹(`levels[k]`) = `values[..., k]`, and nothing more.

    Nothing is interpolated between the levels. So it supports only the interval scores, and
    `quantile` at its own levels.

    Args:
        values: The quantiles, of shape `(..., K)`. They may tie, but must not decrease. A NaN makes
            its whole case NaN.
        levels: The probability levels, of shape `(K,)`. They must increase strictly, and lie
            between 0 and 1. The levels 0 and 1 stand for the least and greatest possible values.
        sort: Whether to sort each case's values, so that quantiles that cross are accepted. This
            never raises the weighted interval score, and works under `jit` and `grad`.

    >>> print(js.weighted_interval_score(js.Quantiles([1, 2, 3], [0.25, 0.5, 0.75]), 3))
    0.6666666666666666
    """

    _axes: ClassVar = {"values": ("levels",), "levels": ("levels",)}

    values: Float[Array, "... K"]
    levels: Float[Array, " K"]

    def __init__(self, values: Numbers, levels: Numbers, *, sort: bool = False) -> None:
        unsorted = flag(sort, "sort")
        if unsorted and type(values) is np.ndarray and values.ndim:  # NumPy sorts much faster.
            values, unsorted = np.sort(np.asarray(known(values, "values"))), False
        values = as_floats(values, "values", is_not_infinite, "not be infinite")
        host = known(levels, "levels")
        # Python numbers are weakly typed, so the levels never widen a score's dtype.
        levels = as_floats(levels if host is None else host.tolist(), "levels")
        if levels.ndim != 1 or not levels.size or values.shape[-1:] != levels.shape:
            raise ValueError(
                f"levels must be (K,) and values (..., K), not {levels.shape} and {values.shape}."
            )
        if host is not None:
            require(host[1:] > host[:-1], "levels must increase strictly")
            require((host >= 0) & (host <= 1), "levels must lie between 0 and 1")
        if unsorted:
            values = jnp.sort(values)
        elif (given := concrete_in_place(values, "values")) is not None:
            demand = "values must not fall as the level rises; pass sort=True to sort them"
            require(~(given[..., 1:] < given[..., :-1]), demand)
        set_fields(self, values=values, levels=levels)

    @batch_property
    def batch_shape(self) -> Shape:
        return joint_shape(values=self.values.shape[:-1], levels=self.levels.shape[:-1])

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        return {"values": bijectors.non_decreasing(self.values)}

    def _law(self) -> NoReturn:
        raise TypeError(
            "This call needs the whole distribution, but js.Quantiles gives only a few quantiles. "
            "Use js.weighted_interval_score."
        )

    def _require_levels(self, levels: Numbers) -> None:
        """Raise an error if a concrete level is not one of those that the forecast has."""
        wanted, own = known(levels, "levels"), known(self.levels, "levels")
        if wanted is not None and own is not None:
            lacking = wanted[np.abs(wanted[..., None] - np.unique(own)).min(-1) > _ROUNDING]
            if lacking.size:
                raise ValueError(
                    f"These Quantiles have no level {lacking[0]:.7g}, and none is interpolated. "
                    "js.weighted_interval_score uses the levels that they have."
                )

    def _quantile_function(self) -> tuple["_Table", Array]:
        values, levels = jnp.broadcast_arrays(self.values, self.levels)
        valid = jnp.isfinite(values).all(-1) & (values[..., 1:] >= values[..., :-1]).all(-1)
        return _Table(jnp.where(valid[..., None], values, 0.0), levels), valid


class _Table(NamedTuple):
    """One case's quantiles, which stand in for a law where only `quantile` is needed."""

    values: Array
    levels: Array

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    def quantile(self, p: Array) -> Array:
        """Return the value at each level p, or NaN if the table lacks that level."""
        p = forbid_derivative(p, "Quantiles have no derivative in the level. Use stop_gradient.")
        distances = jnp.abs(p[:, None] - self.levels[None])
        nearest = distances <= distances.min(1, keepdims=True)
        value = jnp.where(nearest, self.values[None], 0.0).sum(1) / nearest.sum(1, p.dtype)
        return jnp.where(distances.min(1) <= _ROUNDING, value, jnp.nan)

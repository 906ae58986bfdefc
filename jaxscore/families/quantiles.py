"""A forecast that is known only at some levels."""

from typing import Any, ClassVar, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core import bijectors
from jaxscore.core.arrays import (
    Numbers,
    Shape,
    as_floats,
    is_not_infinite,
    joint_shape,
    known,
    known_in_place,
    require,
)
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.pytree import pytree, set_fields
from jaxscore.core.stacking import batch_property
from jaxscore.forecasts.base import WithDensity, WithQuantile

_ROUNDING = 2.0**-23  # by which a level that has been through float32 may differ


@pytree
class Quantiles(WithDensity, WithQuantile):
    """A forecast that is known only by its quantiles, as in a forecast hub.

    Nothing is invented between them, so it has only the interval scores, and `quantile` at its own
    levels.

    Args:
        values: The quantiles, `(..., K)`. They may tie, but not fall. A NaN makes its case NaN.
        levels: `(K,)`, increasing strictly between 0 and 1.

    >>> print(js.weighted_interval_score(js.Quantiles([1, 2, 3], [0.25, 0.5, 0.75]), 3))
    0.6666666666666666
    """

    _axes: ClassVar = {"values": ("levels",), "levels": ("levels",)}

    values: Float[Array, "... K"]
    levels: Float[Array, " K"]

    def __init__(self, values: Numbers, levels: Numbers) -> None:
        values = as_floats(values, "values", is_not_infinite, "not be infinite")
        host = known(levels, "levels")
        levels = as_floats(levels if host is None else host.tolist(), "levels")  # never widening
        if levels.ndim != 1 or not levels.size or values.shape[-1:] != levels.shape:
            raise ValueError(
                f"levels must be (K,) and values (..., K), not {levels.shape} and {values.shape}."
            )
        if host is not None:
            require(np.diff([0, *host, 1]) > 0, "levels must increase strictly between 0 and 1")
        if (given := known_in_place(values, "values")) is not None:
            require(~(given[..., 1:] < given[..., :-1]), "values must not fall as the level rises")
        set_fields(self, values=values, levels=levels)

    @batch_property
    def batch_shape(self) -> Shape:
        return joint_shape(values=self.values.shape[:-1], levels=self.levels.shape[:-1])

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        return {"values": bijectors.never_falling(self.values)}

    def _law(self) -> NoReturn:
        raise TypeError(
            "Quantiles are known only at their levels, and this needs the whole distribution. "
            "Use js.weighted_interval_score."
        )

    def _require_levels(self, levels: Numbers) -> None:
        wanted, own = known(levels, "levels"), known(self.levels, "levels")
        if wanted is not None and own is not None:
            lacking = wanted[np.abs(wanted[..., None] - np.unique(own)).min(-1) > _ROUNDING]
            if lacking.size:
                raise ValueError(
                    f"These Quantiles have no level {lacking[0]:.7g}, and none is interpolated. "
                    "js.weighted_interval_score uses the levels that they have."
                )

    def _quantile_function(self) -> tuple[Any, Array]:
        values, levels = jnp.broadcast_arrays(self.values, self.levels)
        valid = jnp.isfinite(values).all(-1) & (values[..., 1:] >= values[..., :-1]).all(-1)
        return _Table(jnp.where(valid[..., None], values, 0.0), levels), valid


class _Table(NamedTuple):
    values: Array
    levels: Array

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    def quantile(self, p: Array) -> Array:
        p = refuse_derivative(
            p, "Quantiles are known only at their levels, so have no slope in them."
        )
        distances = jnp.abs(p[:, None] - self.levels[None])
        nearest = distances <= distances.min(1, keepdims=True)
        value = jnp.where(nearest, self.values[None], 0.0).sum(1) / nearest.sum(1, p.dtype)
        return jnp.where(distances.min(1) <= _ROUNDING, value, jnp.nan)

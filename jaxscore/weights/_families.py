"""The weights users choose from."""

import math
from abc import ABC, abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore.core.arrays import (
    Numbers,
    as_setting,
    cast,
    is_positive,
    known,
    per_variable,
    require,
)
from jaxscore.core.pytree import pytree, set_fields, static
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.histogram import Histogram
from jaxscore.weights._measures import Distribution, Measure, Product

Support = tuple[np.ndarray, np.ndarray] | None


class Weight(ABC):
    @abstractmethod
    def _measure(self, dim: int, dtype: Any) -> tuple[Measure, Array]:
        """The measure, with harmless parameters in place of bad ones, and whether it is good."""

    def _support(self) -> Support:
        """The ends of a box outside which h is as good as zero, if that is known."""
        return None


def _if_known(low: Any, high: Any) -> Support:
    return (
        (low, high) if all(isinstance(a, np.ndarray | np.floating) for a in (low, high)) else None
    )


def _pair(**settings: Numbers) -> dict[str, Any]:
    pair = {name: as_setting(value, name) for name, value in settings.items()}
    if len({array.shape for array in pair.values()} - {()}) > 1:
        raise ValueError(f"{' and '.join(pair)} must have the same number of values.")
    return pair


def _require_order(low: Any, high: Any) -> None:
    if isinstance(low, np.ndarray) and isinstance(high, np.ndarray):
        require(low < high, "low must be below high")


def _is_bounded(end: Any) -> tuple[bool, ...]:
    """A traced end counts as finite, since the choice of method depends on it."""
    return tuple(np.isfinite(end).ravel().tolist()) if isinstance(end, np.ndarray) else (True,)


def _box(weight: Any, bounded: Any, dim: int, dtype: Any) -> tuple[Array, Array, Array]:
    low = per_variable(weight.low, "The weight's low", dim, dtype)
    high = per_variable(weight.high, "The weight's high", dim, dtype)
    valid = ((low < high) & (jnp.isfinite(jnp.stack([low, high])) == bounded).all(0)).all()
    spare = np.where(bounded, 1.0, np.inf).astype(dtype)
    return jnp.where(valid, low, -spare[0]), jnp.where(valid, high, spare[1]), valid


@pytree
class Uniform(Weight):
    """The uniform density on the box from `low` to `high`, as in the paper.

    >>> print(js.crps(js.Ensemble([1, 3]), 2, weight=js.weights.Uniform(0, 4)))
    0.125
    """

    low: Array
    high: Array

    def __init__(self, low: Numbers, high: Numbers) -> None:
        set_fields(self, **_pair(low=low, high=high))
        _require_order(self.low, self.high)
        require(
            all(_is_bounded(self.low) + _is_bounded(self.high)),
            "A uniform density needs finite ends; js.weights.Lebesgue allows infinite ones",
        )

    def _support(self) -> Support:
        return _if_known(self.low, self.high)

    def _measure(self, dim: int, dtype: Any) -> tuple[Measure, Array]:
        bounded = np.ones((2, dim), bool)
        low, high, valid = _box(self, bounded, dim, dtype)
        return Product.of_box(low, high, 1 / (high - low), bounded), valid


@pytree
class Lebesgue(Weight):
    """h = 1 on the box from `low` to `high`, whose ends may be infinite.

    `Lebesgue(low=t)` gives the threshold-weighted CRPS.

    >>> print(js.crps(js.Ensemble([1, 3]), 2, weight=js.weights.Lebesgue(low=2)))
    0.25
    """

    low: Array
    high: Array
    _bounded: tuple[tuple[bool, ...], tuple[bool, ...]] = static(shown=False)

    def __init__(self, low: Numbers = -math.inf, high: Numbers = math.inf) -> None:
        set_fields(self, **_pair(low=low, high=high))
        _require_order(self.low, self.high)
        set_fields(self, _bounded=(_is_bounded(self.low), _is_bounded(self.high)))

    def _support(self) -> Support:
        return _if_known(self.low, self.high)

    def _measure(self, dim: int, dtype: Any) -> tuple[Measure, Array]:
        bounded = np.stack([np.resize(ends, dim) for ends in self._bounded])
        low, high, valid = _box(self, bounded, dim, dtype)
        return Product.of_box(low, high, jnp.ones(dim, dtype), bounded), valid


@pytree
class Normal(Weight):
    """The density of independent normal variables with standard deviations `scale`.

    >>> print(f"{js.crps(js.Ensemble([-1]), 1, weight=js.weights.Normal(0, 1)):.4f}")
    0.6827
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        set_fields(self, **_pair(loc=loc, scale=scale))
        require(abs(self.loc) < math.inf, "loc must be finite")
        require(is_positive(self.scale), "scale must be positive and finite")

    def _support(self) -> Support:
        return _if_known(self.loc - 8 * self.scale, self.loc + 8 * self.scale)

    def _measure(self, dim: int, dtype: Any) -> tuple[Measure, Array]:
        loc = per_variable(self.loc, "The weight's loc", dim, dtype)
        scale = per_variable(self.scale, "The weight's scale", dim, dtype)
        valid = (jnp.isfinite(loc) & is_positive(scale)).all()
        loc, scale = jnp.where(valid, loc, 0.0), jnp.where(valid, scale, 1.0)
        return Product.of_normals(loc, scale), valid


@pytree
class Density(Weight):
    """Any one distribution as h, such as a correlated normal or a climatology.

    >>> h = js.weights.Density(js.Histogram([0, 1, 2], [3, 1]))
    >>> print(f"{js.crps(js.Ensemble([0]), 1, weight=h):.2f}")
    0.75
    """

    forecast: Forecast

    def __init__(self, forecast: Forecast) -> None:
        if not isinstance(forecast, Forecast):
            raise TypeError(f"Density takes a forecast, not {type(forecast).__name__}.")
        if forecast.batch_shape:
            raise ValueError(
                f"A weight is one distribution, but this one has batch shape "
                f"{forecast.batch_shape}. Use jax.vmap for a weight a case."
            )
        set_fields(self, forecast=forecast)

    def _support(self) -> Support:
        edges = (
            known(self.forecast.edges, "edges") if isinstance(self.forecast, Histogram) else None
        )
        return None if edges is None else (edges[0], edges[-1])

    def _measure(self, dim: int, dtype: Any) -> tuple[Measure, Array]:
        law, valid = cast(self.forecast, dtype)._law()
        if law.dim != dim:
            raise ValueError(f"The weight has {law.dim} variable(s), but the forecast has {dim}.")
        return Distribution(law), valid

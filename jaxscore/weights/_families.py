"""The weights users choose from."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore.core.arrays import (
    Numbers,
    Shape,
    as_floats,
    cast,
    is_finite,
    is_positive,
    known,
    known_in_place,
    per_variable,
    require,
    require_below,
)
from jaxscore.core.cases import with_batch_shape
from jaxscore.core.labels import Labelled
from jaxscore.core.pytree import pytree, set_fields, static, unchecked, with_fields
from jaxscore.core.stacking import Stackable, aligned, stacked_axes
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.histogram import Histogram
from jaxscore.weights._measures import Distribution, Measure, Product

_Ends = tuple[np.ndarray, np.ndarray] | None

_MOST_LISTED = 64  # equal flags; they are part of a program's key, and may be one a case
_MIXED_ENDS = (
    "A weight's end must be infinite for all cases or for none. Use a finite one beyond the data"
)


class Weight(ABC):
    @abstractmethod
    def _measure(self, dim: int, dtype: Any) -> tuple[Measure, Array]:
        """The measure, with harmless parameters in place of bad ones, and whether it is good."""

    def _support(self) -> _Ends:
        """The ends of a box outside which h is as good as zero, if that is known."""
        return None

    def _by_case(self, event_shape: Shape) -> "Weight | None":
        """If it differs by case, itself with a last axis of variables on each array."""
        return None


class _Product(Weight, Labelled, Stackable):
    """A weight with a factor for each variable, whose two arguments broadcast as y does."""

    _axes: ClassVar = {}

    def _missing_axes(self, event_ndim: int) -> list[int]:
        ranks = [leaf.ndim for leaf in jax.tree.leaves(self)]
        return [max(event_ndim, *ranks) - rank for rank in ranks]

    def _by_case(self, event_shape: Shape) -> "Weight | None":
        weight = aligned(self, len(event_shape))
        shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(weight)))
        is_shared = len(shape) <= len(event_shape) or (shape == (1,) and not event_shape)
        if is_shared and not stacked_axes(self):
            return None
        if event_shape and shape[-1] not in (1, *event_shape):
            raise ValueError(
                f"The weight's arguments must broadcast with y, (..., {event_shape[0]}), but "
                f"have shape {shape}."
            )
        return jax.tree.map(lambda a: a if event_shape and a.ndim else a[..., None], weight)


def _if_known(low: Any, high: Any) -> _Ends:
    return (
        (low, high) if all(isinstance(a, np.ndarray | np.floating) for a in (low, high)) else None
    )


def _pair(**settings: Numbers) -> dict[str, Any]:
    """Known values stay where they are, even under `jit`, and on the host they are float64."""
    pair = {}
    for name, value in settings.items():
        array = known_in_place(value, name)
        pair[name] = array.astype(float) if type(array) is np.ndarray else as_floats(value, name)
        if not pair[name].size:
            raise ValueError(f"{name} is empty: it has shape {pair[name].shape}.")
    try:
        np.broadcast_shapes(*(array.shape for array in pair.values()))
    except ValueError:
        names = " and ".join(pair)
        raise ValueError(f"{names} must have the same number of values, or broadcast.") from None
    return pair


def _is_bounded(end: Any) -> tuple[bool, ...]:
    """For each entry of the last axis, or all. A traced end counts as finite."""
    if isinstance(end, jax.core.Tracer) or isinstance(finite := is_finite(end), jax.core.Tracer):
        return (True,)
    rows = finite.reshape(-1, end.shape[-1] if end.ndim else 1)
    if rows.shape[1] > _MOST_LISTED and (rows == rows[:1, :1]).all():
        return (bool(rows[0, 0]),)
    require((rows == rows[:1]).all(), _MIXED_ENDS)
    return tuple(rows[0].tolist())


def _box(weight: Any, bounded: Any, dim: int, dtype: Any) -> tuple[Array, Array, Array]:
    weight = aligned(weight, 1)
    low = per_variable(weight.low, "The weight's low", dim, dtype)
    high = per_variable(weight.high, "The weight's high", dim, dtype)
    valid = ((low < high) & (jnp.isfinite(jnp.stack([low, high])) == bounded).all(0)).all()
    spare = np.where(bounded, 1.0, np.inf).astype(dtype)
    return jnp.where(valid, low, -spare[0]), jnp.where(valid, high, spare[1]), valid


@pytree
class Uniform(_Product):
    """h = 1 / Π (`high` − `low`) on a box, and 0 outside it.

    See Section 5.2 of the paper.

    Args:
        low: The lower corner. It broadcasts as y does, so each case may have its own.
        high: The upper corner, likewise.

    >>> print(js.crps(js.Ensemble([1, 3]), 2, weight=js.weights.Uniform(0, 4)))
    0.125
    """

    low: Array
    high: Array

    def __init__(self, low: Numbers, high: Numbers) -> None:
        set_fields(self, **_pair(low=low, high=high))
        require_below(self.low, self.high)
        require(
            all(_is_bounded(self.low) + _is_bounded(self.high)),
            "A uniform density needs finite ends; js.weights.Lebesgue allows infinite ones",
        )

    def _support(self) -> _Ends:
        return _if_known(self.low, self.high)

    def _measure(self, dim: int, dtype: Any) -> tuple[Measure, Array]:
        bounded = np.ones((2, dim), bool)
        low, high, valid = _box(self, bounded, dim, dtype)
        return Product.of_box(low, high, 1 / (high - low), bounded), valid


@pytree
class Lebesgue(_Product):
    """h = 1 on a box, and 0 outside it. `Lebesgue(low=t)` gives the threshold-weighted CRPS.

    Args:
        low: The lower corner, which may be infinite for all cases or for none. It broadcasts as y
            does, so each case may have its own.
        high: The upper corner, likewise.

    >>> print(js.crps(js.Ensemble([1, 3]), 2, weight=js.weights.Lebesgue(low=2)))
    0.25
    """

    low: Array
    high: Array
    _bounded: tuple[tuple[bool, ...], tuple[bool, ...]] = static(shown=False)

    def __init__(self, low: Numbers = -math.inf, high: Numbers = math.inf) -> None:
        set_fields(self, **_pair(low=low, high=high))
        require_below(self.low, self.high)
        set_fields(self, _bounded=(_is_bounded(self.low), _is_bounded(self.high)))

    def _support(self) -> _Ends:
        return _if_known(self.low, self.high)

    def _by_case(self, event_shape: Shape) -> "Weight | None":
        by_case = super()._by_case(event_shape)
        if by_case is None or event_shape:
            return by_case
        require(all(len(set(ends)) == 1 for ends in self._bounded), _MIXED_ENDS)
        return with_fields(by_case, _bounded=tuple(ends[:1] for ends in self._bounded))

    def _measure(self, dim: int, dtype: Any) -> tuple[Measure, Array]:
        bounded = np.stack([np.resize(ends, dim) for ends in self._bounded])
        low, high, valid = _box(self, bounded, dim, dtype)
        return Product.of_box(low, high, jnp.ones(dim, dtype), bounded), valid


@pytree
class Normal(_Product):
    """h(z) = Π φ((z − `loc`) / `scale`) / `scale`, the density of independent normal variables.

    Args:
        loc: Their means. It broadcasts as y does, so each case may have its own.
        scale: Their standard deviations, likewise.

    >>> print(f"{js.crps(js.Ensemble([-1]), 1, weight=js.weights.Normal(0, 1)):.4f}")
    0.6827
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        set_fields(self, **_pair(loc=loc, scale=scale))
        require(abs(self.loc) < math.inf, "loc must be finite")
        require(is_positive(self.scale), "scale must be positive and finite")

    def _support(self) -> _Ends:
        return _if_known(self.loc - 8 * self.scale, self.loc + 8 * self.scale)

    def _measure(self, dim: int, dtype: Any) -> tuple[Measure, Array]:
        weight = aligned(self, 1)
        loc = per_variable(weight.loc, "The weight's loc", dim, dtype)
        scale = per_variable(weight.scale, "The weight's scale", dim, dtype)
        valid = (jnp.isfinite(loc) & is_positive(scale)).all()
        loc, scale = jnp.where(valid, loc, 0.0), jnp.where(valid, scale, 1.0)
        return Product.of_normals(loc, scale), valid


@pytree
class Density(Weight):
    """h is the density of any one distribution, such as a correlated normal or a climatology.

    Args:
        forecast: That distribution, with no batch axis.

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

    def _support(self) -> _Ends:
        edges = (
            known(self.forecast.edges, "edges") if isinstance(self.forecast, Histogram) else None
        )
        return None if edges is None else (edges.min(), edges.max())

    def _by_case(self, event_shape: Shape) -> "Weight | None":
        """Only `vmap` and `scan` can give the distribution a batch."""
        if not (batch := self.forecast.batch_shape):
            return None
        structure: Any
        leaves, structure = jax.tree.flatten(with_batch_shape(aligned(self.forecast), batch))
        shapes = tuple(leaf.shape[len(batch) :] for leaf in leaves)
        return _DensityRows([leaf.reshape(*batch, -1) for leaf in leaves], structure, shapes)

    def _measure(self, dim: int, dtype: Any) -> tuple[Measure, Array]:
        if self.forecast.batch_shape:
            raise ValueError("This function takes one weight for all cases, not one per case.")
        law, valid = cast(self.forecast, dtype)._law()
        if law.dim != dim:
            raise ValueError(f"The weight has {law.dim} variable(s), but the forecast has {dim}.")
        return Distribution(law), valid


@pytree
class _DensityRows(Weight):
    """One `Density` per case, with each parameter flattened to one axis after the batch's."""

    rows: list[Array]
    structure: Any = static()
    shapes: tuple[Shape, ...] = static()

    def _measure(self, dim: int, dtype: Any) -> tuple[Measure, Array]:
        forecast = self.structure.unflatten(map(jnp.reshape, self.rows, self.shapes))
        return unchecked(Density, forecast=forecast)._measure(dim, dtype)

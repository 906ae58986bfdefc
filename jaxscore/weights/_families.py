"""The public weight functions.

Each holds the user's arguments, and its `_measure` returns the form that the engine computes with.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import (
    Numbers,
    Shape,
    as_floats,
    cast,
    concrete_in_place,
    is_finite,
    is_positive,
    known,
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

# More equal flags than this are stored as one. Flags are part of the key of a compiled program,
# and there may be one per case.
_MOST_LISTED = 64
_MIXED_ENDS = (
    "A weight's end must be infinite for all cases or for none. Use a finite one beyond the data"
)


class Weight(ABC):
    """The base class of weight functions."""

    @abstractmethod
    def _measure(self, dim: int, dtype: DTypeLike) -> tuple[Measure, Array]:
        """Return the measure of one case in `dim` variables, and whether it is valid.

        Placeholders stand in for invalid parameters, and the caller masks the result.
        """

    def _support(self) -> _Ends:
        """Return the corners of a box outside which h is negligible, or None if not known."""
        return None

    def _by_case(self, event_shape: Shape) -> "Weight | None":
        """Return None if all cases share the weight, and otherwise a weight to split by case.

        Each array of that weight has its batch axes, and then exactly one more axis.
        """
        return None


class _Product(Weight, Labelled, Stackable):
    """A weight with one factor per variable, whose two arguments broadcast as y does."""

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


def _if_on_host(low: object, high: object) -> _Ends:
    """Return the two ends if both are NumPy values, and otherwise None."""
    on_host = all(isinstance(end, np.ndarray | np.floating) for end in (low, high))
    return (np.asarray(low), np.asarray(high)) if on_host else None


def _checked_pair(**settings: Numbers) -> dict[str, Array | np.ndarray]:
    """Return a weight's two arguments as arrays, after checking that they broadcast.

    Concrete values stay on their device, even under `jit`. On the host they become float64.
    """
    pair: dict[str, Array | np.ndarray] = {}
    for name, value in settings.items():
        array = concrete_in_place(value, name)
        pair[name] = array.astype(float) if type(array) is np.ndarray else as_floats(value, name)
        if not pair[name].size:
            raise ValueError(f"{name} is empty: it has shape {pair[name].shape}.")
    try:
        np.broadcast_shapes(*(array.shape for array in pair.values()))
    except ValueError:
        names = " and ".join(pair)
        raise ValueError(f"{names} must have the same number of values, or broadcast.") from None
    return pair


def _is_bounded(end: Array) -> tuple[bool, ...]:
    """Return whether the end is finite, as one flag per entry of its last axis or one for all.

    A traced end counts as finite.
    """
    if isinstance(end, jax.core.Tracer) or isinstance(finite := is_finite(end), jax.core.Tracer):
        return (True,)
    rows = finite.reshape(-1, end.shape[-1] if end.ndim else 1)
    if rows.shape[1] > _MOST_LISTED and (rows == rows[:1, :1]).all():
        return (bool(rows[0, 0]),)
    require((rows == rows[:1]).all(), _MIXED_ENDS)
    return tuple(rows[0].tolist())


def _box(weight: "Uniform | Lebesgue", bounded: np.ndarray, dtype: DTypeLike) -> tuple[Array, ...]:
    """Return a box's two corners, with placeholders if it is invalid, and whether it is valid.

    `bounded` has shape (2, d), and says which of the lower and upper ends must be finite.
    """
    weight, dim = aligned(weight, 1), bounded.shape[1]
    low = per_variable(weight.low, "The weight's low", dim, dtype)
    high = per_variable(weight.high, "The weight's high", dim, dtype)
    valid = ((low < high) & (jnp.isfinite(jnp.stack([low, high])) == bounded).all(0)).all()
    placeholder = np.where(bounded, 1.0, np.inf).astype(dtype)
    return jnp.where(valid, low, -placeholder[0]), jnp.where(valid, high, placeholder[1]), valid


@pytree
class Uniform(_Product):
    """A weight that is the uniform density on a box.

    h(z) = 1 / Π (`high` − `low`) inside the box, and h(z) = 0 outside it. See Section 5.2 of the
    paper.

    Args:
        low: The lower corner, which must be finite. It broadcasts as the observations y do, so each
            case may have its own.
        high: The upper corner, which must be finite and broadcasts in the same way.

    >>> print(js.crps(js.Ensemble([1, 3]), 2, weight=js.weights.Uniform(0, 4)))
    0.125
    """

    low: Array
    high: Array

    def __init__(self, low: Numbers, high: Numbers) -> None:
        set_fields(self, **_checked_pair(low=low, high=high))
        require_below(self.low, self.high)
        require(
            all(_is_bounded(self.low) + _is_bounded(self.high)),
            "A uniform density needs finite ends; js.weights.Lebesgue allows infinite ones",
        )

    def _support(self) -> _Ends:
        return _if_on_host(self.low, self.high)

    def _measure(self, dim: int, dtype: DTypeLike) -> tuple[Measure, Array]:
        bounded = np.ones((2, dim), bool)
        low, high, valid = _box(self, bounded, dtype)
        return Product.of_box(low, high, 1 / (high - low), bounded), valid


@pytree
class Lebesgue(_Product):
    """A weight that is 1 on a box, which may be unbounded, and 0 outside it.

    `Lebesgue(low=t)` turns the continuous ranked probability score (CRPS) into the
    threshold-weighted CRPS.

    Args:
        low: The lower corner. It broadcasts as the observations y do, so each case may have its
            own. A variable's end may be infinite for all cases or for none.
        high: The upper corner, to which the same rules apply.

    >>> print(js.crps(js.Ensemble([1, 3]), 2, weight=js.weights.Lebesgue(low=2)))
    0.25
    """

    low: Array
    high: Array
    _bounded: tuple[tuple[bool, ...], tuple[bool, ...]] = static(shown=False)

    def __init__(self, low: Numbers = -math.inf, high: Numbers = math.inf) -> None:
        set_fields(self, **_checked_pair(low=low, high=high))
        require_below(self.low, self.high)
        set_fields(self, _bounded=(_is_bounded(self.low), _is_bounded(self.high)))

    def _support(self) -> _Ends:
        return _if_on_host(self.low, self.high)

    def _by_case(self, event_shape: Shape) -> "Weight | None":
        by_case = super()._by_case(event_shape)
        if by_case is None or event_shape:
            return by_case
        require(all(len(set(ends)) == 1 for ends in self._bounded), _MIXED_ENDS)
        return with_fields(by_case, _bounded=tuple(ends[:1] for ends in self._bounded))

    def _measure(self, dim: int, dtype: DTypeLike) -> tuple[Measure, Array]:
        bounded = np.stack([np.resize(ends, dim) for ends in self._bounded])
        low, high, valid = _box(self, bounded, dtype)
        return Product.of_box(low, high, jnp.ones(dim, dtype), bounded), valid


@pytree
class Normal(_Product):
    """A weight that is the density of independent normal variables.

    h(z) = Π φ((z − `loc`) / `scale`) / `scale`, where φ is the standard normal density and the
    product is over the variables.

    Args:
        loc: The means. They broadcast as the observations y do, so each case may have its own.
        scale: The standard deviations, which must be positive and broadcast in the same way.

    >>> print(f"{js.crps(js.Ensemble([-1]), 1, weight=js.weights.Normal(0, 1)):.4f}")
    0.6827
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        set_fields(self, **_checked_pair(loc=loc, scale=scale))
        require(abs(self.loc) < math.inf, "loc must be finite")
        require(is_positive(self.scale), "scale must be positive and finite")

    def _support(self) -> _Ends:
        if (on_host := _if_on_host(self.loc, self.scale)) is None:
            return None
        loc, scale = on_host
        return np.asarray(loc - 8 * scale), np.asarray(loc + 8 * scale)

    def _measure(self, dim: int, dtype: DTypeLike) -> tuple[Measure, Array]:
        weight = aligned(self, 1)
        loc = per_variable(weight.loc, "The weight's loc", dim, dtype)
        scale = per_variable(weight.scale, "The weight's scale", dim, dtype)
        valid = (jnp.isfinite(loc) & is_positive(scale)).all()
        loc, scale = jnp.where(valid, loc, 0.0), jnp.where(valid, scale, 1.0)
        return Product.of_normals(loc, scale), valid


@pytree
class Density(Weight):
    """A weight that is the density of one distribution, such as a climatology.

    h(z) is the density of `forecast` at z. The variables may be dependent, as in a correlated
    normal.

    Args:
        forecast: The distribution, as a forecast with no batch axes.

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
                f"{forecast.batch_shape}. Use jax.vmap for one weight per case."
            )
        set_fields(self, forecast=forecast)

    def _support(self) -> _Ends:
        forecast = self.forecast
        edges = known(forecast.edges, "edges") if isinstance(forecast, Histogram) else None
        return None if edges is None else (edges.min(), edges.max())

    def _by_case(self, event_shape: Shape) -> "Weight | None":
        """Split a batch of distributions, which only `vmap` or `scan` can have produced."""
        if not (batch := self.forecast.batch_shape):
            return None
        leaves, structure = jax.tree.flatten(with_batch_shape(aligned(self.forecast), batch))
        shapes = tuple(leaf.shape[len(batch) :] for leaf in leaves)
        return _DensityRows([leaf.reshape(*batch, -1) for leaf in leaves], structure, shapes)

    def _measure(self, dim: int, dtype: DTypeLike) -> tuple[Measure, Array]:
        if self.forecast.batch_shape:
            raise ValueError("This function takes one weight for all cases, not one per case.")
        law, valid = cast(self.forecast, dtype)._law()
        if law.dim != dim:
            raise ValueError(f"The weight has {law.dim} variable(s), but the forecast has {dim}.")
        return Distribution(law), valid


@pytree
class _DensityRows(Weight):
    """One `Density` per case, with each parameter flattened to one axis after the batch axes."""

    rows: list[Array]
    structure: Hashable = static()  # The forecast's tree structure.
    shapes: tuple[Shape, ...] = static()

    def _measure(self, dim: int, dtype: DTypeLike) -> tuple[Measure, Array]:
        forecast = jax.tree.unflatten(self.structure, map(jnp.reshape, self.rows, self.shapes))
        return unchecked(Density, forecast=forecast)._measure(dim, dtype)

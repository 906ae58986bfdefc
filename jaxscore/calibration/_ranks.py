"""The rank histogram of ensembles, and the preranks that extend it to several variables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.calibration._pit import ends_in_subsets
from jaxscore.core.arrays import Numbers, cast, epsilon, float_types, is_double, masked
from jaxscore.core.functions import ByIdentity, call_on_points
from jaxscore.core.points import coordinates
from jaxscore.core.pytree import unchecked
from jaxscore.engine.ensembles.cases import is_ensemble, member_count
from jaxscore.engine.inputs import check_forecast, observations_for
from jaxscore.forecasts.base import Forecast, with_variable_axis
from jaxscore.forecasts.ensemble import Ensemble
from jaxscore.runtime.batches import map_batch, map_items, sum_items
from jaxscore.runtime.precision import narrowed, widest

_PRERANKS = ("average", "band_depth", "multivariate")
_CASES_PER_BLOCK = 256


def rank_histogram(
    forecast: Forecast, y: Numbers, *, prerank: str | Callable[[Array], Array] | None = None
) -> Float[Array, " ranks"]:
    """Count how often the observation takes each rank among the N members of its ensemble.

    The rank is 1 + the number of members below y, and the histogram is flat if the ensembles are
    calibrated. A tie is split evenly between its ranks, and a case with a NaN is left out. If some
    members are omitted, the case is spread over the bars that its rank among the rest covers.

    Members of unequal weight have no flat rank histogram. So y is ranked within several subsets
    that hold each member in proportion to its weight, and the counts are averaged.

    Args:
        forecast: A batch of ensembles.
        y: The observations, of shape `(..., d)`, or `(...)` in one variable.
        prerank: How to reduce a point to one number that can be ranked, which is required for
            several variables. It is "average" or "band_depth" (Thorarinsdottir, Scheuerer and
            Heinz, 2016), "multivariate" (Gneiting and others, 2008), or a function from `(..., d)`
            to `(...)`.

    Returns:
        The counts over all cases, of shape `(N + 1,)`, from the lowest rank to the highest. Ties
        can make the counts fractional.

    >>> print(js.calibration.rank_histogram(js.Ensemble([0, 2]), [-1, 2, 3, 4]))
    [1.  0.5 2.5]
    """
    if not is_ensemble(forecast := check_forecast(forecast)):
        raise TypeError(
            f"Only ensembles have ranks. For {type(forecast).__name__}, use js.calibration.pit."
        )
    if prerank is not None or forecast.event_shape:
        if not callable(prerank) and prerank not in _PRERANKS:
            raise ValueError(f"prerank must be one of {_PRERANKS} or a function, not {prerank!r}.")
        hashable = ByIdentity(prerank) if callable(prerank) else prerank
        forecast, y = _to_preranks(hashable, forecast, observations_for(forecast, y))
    ends, bins = ends_in_subsets(forecast, y, None), member_count(forecast) + 1
    with widest(ends) as dtype:
        counts = _histogram(bins, dtype, ends)
    return narrowed(counts, float_types(ends)[1])


@partial(jax.jit, static_argnums=(0, 1))
def _histogram(bins: int, dtype: DTypeLike, ends: Array) -> Array:
    """Return the histogram on [0, 1] in which each case spreads a count of 1 over an interval.

    `ends` has shape `(subsets, ..., 2)` and holds the ends of each case's interval of probability
    integral transform (PIT) values. The counts are averaged over the subsets.
    """
    subsets, slack, ends = len(ends), 4 * epsilon(ends) * bins, cast(ends, dtype).reshape(-1, 2)
    present, ends = ~jnp.isnan(ends[:, 0]), jnp.nan_to_num(ends * bins)
    # An end within rounding error of a bin's edge is moved onto the edge.
    ends = jnp.where(jnp.abs(ends - ends.round()) < min(slack, 0.5), ends.round(), ends)
    height = jnp.where(present, 1 / jnp.maximum(ends[:, 1] - ends[:, 0], epsilon(ends)), 0.0)
    # Each case's density steps up at its lower end, and back down at its upper end.
    steps, bin_of = jnp.stack([height, -height], 1), jnp.floor(ends)
    # One long running sum would lose accuracy in float32, so each block of cases has its own.
    size = max(len(ends), 1) if is_double(ends) else max(_CASES_PER_BLOCK, bins)
    blocks = jnp.arange(len(ends), dtype=jnp.int32)[:, None] // size

    def sum_by_bin(values: Array) -> Array:
        table = jnp.zeros((len(ends) // size + 1, bins + 1), dtype)
        return table.at[blocks, bin_of.astype(jnp.int32)].add(values)[:, :-1]

    counts = jnp.cumsum(sum_by_bin(steps), 1) - sum_by_bin(steps * (ends - bin_of))
    return jnp.maximum(counts.sum(0), 0.0) / subsets


@partial(jax.jit, static_argnums=0)
def _to_preranks(prerank: str | ByIdentity, forecast: Any, y: Array) -> tuple[Ensemble, Array]:
    """Return a univariate ensemble of the members' preranks, and the observations' preranks.

    A point that is not finite gets a prerank of NaN.
    """
    event_shape, dtype = forecast.event_shape, float_types(forecast, y)[1]
    members, y = (with_variable_axis(cast(a, dtype), event_shape) for a in (forecast.members, y))
    batch, (count, dim) = jnp.broadcast_shapes(members.shape[:-2], y.shape[:-1]), members.shape[-2:]

    def preranks_of_case(case: tuple[Array, Array]) -> Array:
        points = jnp.concatenate([case[0], case[1][None]])
        finite = jnp.isfinite(points).all(1)
        points = jnp.where(finite[:, None], points, jnp.nan)
        if isinstance(prerank, str):
            return masked(_named_prerank(prerank, points), finite)
        values = call_on_points(prerank.value, coordinates(points), not event_shape, "prerank")
        return masked(values.astype(dtype), finite)

    cases = jnp.broadcast_to(members, (*batch, count, dim)), jnp.broadcast_to(y, (*batch, dim))
    values = map_batch(preranks_of_case, cases, batch, count * max(count, dim))
    fields = {"weights": forecast.weights, "omit_nan": forecast.omit_nan}
    return unchecked(Ensemble, members=values[..., :-1], **fields), values[..., -1]


def _named_prerank(prerank: str, points: Float[Array, "M d"]) -> Array:
    """Return one of the built-in preranks of each of the M points.

    Only their order matters, so they are scaled to whole numbers, which makes ties exact.
    """
    if prerank == "multivariate":
        dominated = map_items(lambda x: (points <= x[None]).all(1).sum(), points, points.size)
        return dominated.astype(points.dtype)

    def term_of_variable(x: Array) -> Array:
        below, above = ((x[:, None] > x[None]).sum(axis, x.dtype) for axis in (1, 0))
        # A pair's band contains the point unless both of the pair lie on the same side of it.
        return below - above if prerank == "average" else -below * (below - 1) - above * (above - 1)

    return sum_items(term_of_variable, points.T, len(points) ** 2)

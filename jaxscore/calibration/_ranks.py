"""The rank histogram, in one variable or several."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.calibration._pit import ends_in_subsets
from jaxscore.core.arrays import Numbers, cast, epsilon, float_types, is_double, masked
from jaxscore.core.batches import map_batch, map_items, sum_items
from jaxscore.core.functions import ByIdentity, call_on_points
from jaxscore.core.points import coordinates
from jaxscore.core.precision import narrowed, widest
from jaxscore.core.pytree import unchecked
from jaxscore.forecasts.base import Forecast, with_variable_axis
from jaxscore.forecasts.ensemble import Ensemble
from jaxscore.scores.inputs import check_forecast, observations_for
from jaxscore.scores.members import is_ensemble, member_count

_PRERANKS = ("average", "band_depth", "multivariate")
_BLOCK = 256  # cases


def rank_histogram(
    forecast: Forecast, y: Numbers, *, prerank: str | Callable[[Array], Array] | None = None
) -> Float[Array, " ranks"]:
    """How often y has each rank among the N members, over all cases; flat if they are calibrated.

    A tie is split evenly between its ranks, and a NaN case is left out. If some members are
    omitted, a case is spread over the bars that its rank among the others covers.

    Members of unequal weight have no flat rank histogram. So y is ranked within several subsets
    that hold each member in proportion to its weight, and the counts are averaged.

    Args:
        forecast: A batch of ensembles.
        y: Observations.
        prerank: What orders points of several variables: their "average" rank, their "band_depth"
            (both of Thorarinsdottir, Scheuerer and Heinz, 2016), or the "multivariate" rank of
            Gneiting and others (2008). Or a function from `(..., d)` to `(...)`.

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
        how = ByIdentity(prerank) if callable(prerank) else prerank
        forecast, y = _preranked(how, forecast, observations_for(forecast, y))
    ends, bins = ends_in_subsets(forecast, y, None), member_count(forecast) + 1
    with widest(ends) as dtype:
        counts = _spread_over(bins, dtype, ends)
    return narrowed(counts, float_types(ends)[1])


@partial(jax.jit, static_argnums=(0, 1))
def _spread_over(bins: int, dtype: Any, ends: Array) -> Array:
    """Each case adds one, evenly between its two ends. The first axis is averaged over."""
    subsets, slack, ends = len(ends), 4 * epsilon(ends) * bins, cast(ends, dtype).reshape(-1, 2)
    present, ends = ~jnp.isnan(ends[:, 0]), jnp.nan_to_num(ends * bins)
    ends = jnp.where(jnp.abs(ends - ends.round()) < min(slack, 0.5), ends.round(), ends)
    height = jnp.where(present, 1 / jnp.maximum(ends[:, 1] - ends[:, 0], epsilon(ends)), 0.0)
    steps, whole = jnp.stack([height, -height], 1), jnp.floor(ends)
    # One long running sum would lose its digits in float32, so each block of cases has its own.
    size = max(len(ends), 1) if is_double(ends) else max(_BLOCK, bins)
    blocks = jnp.arange(len(ends), dtype=jnp.int32)[:, None] // size

    def summed(values: Array) -> Array:
        table = jnp.zeros((len(ends) // size + 1, bins + 1), dtype)
        return table.at[blocks, whole.astype(jnp.int32)].add(values)[:, :-1]

    counts = jnp.cumsum(summed(steps), 1) - summed(steps * (ends - whole))
    return jnp.maximum(counts.sum(0), 0.0) / subsets


@partial(jax.jit, static_argnums=0)
def _preranked(how: Any, forecast: Any, y: Array) -> tuple[Ensemble, Array]:
    """One number for each member and for y. It is NaN for a point that is not finite."""
    event_shape, dtype = forecast.event_shape, float_types(forecast, y)[1]
    members, y = (with_variable_axis(cast(a, dtype), event_shape) for a in (forecast.members, y))
    batch, (count, dim) = jnp.broadcast_shapes(members.shape[:-2], y.shape[:-1]), members.shape[-2:]

    def of_case(case: tuple[Array, Array]) -> Array:
        points = jnp.concatenate([case[0], case[1][None]])
        finite = jnp.isfinite(points).all(1)
        points = jnp.where(finite[:, None], points, jnp.nan)
        if isinstance(how, str):
            return masked(_built_in(how, points), finite)
        values = call_on_points(how.value, coordinates(points), not event_shape, "prerank")
        return masked(values.astype(dtype), finite)

    cases = jnp.broadcast_to(members, (*batch, count, dim)), jnp.broadcast_to(y, (*batch, dim))
    values = map_batch(of_case, cases, batch, count * max(count, dim))
    fields = {"weights": forecast.weights, "omit_nan": forecast.omit_nan}
    return unchecked(Ensemble, members=values[..., :-1], **fields), values[..., -1]


def _built_in(how: str, points: Float[Array, "M d"]) -> Array:
    """Whole numbers, so that ties are exact. Only their order matters."""
    if how == "multivariate":
        dominated = map_items(lambda x: (points <= x[None]).all(1).sum(), points, points.size)
        return dominated.astype(points.dtype)

    def of_variable(x: Array) -> Array:
        below, above = ((x[:, None] > x[None]).sum(axis, x.dtype) for axis in (1, 0))
        # Every pair's band holds the point, but those that lie wholly on one side of it.
        return below - above if how == "average" else -below * (below - 1) - above * (above - 1)

    return sum_items(of_variable, points.T, len(points) ** 2)

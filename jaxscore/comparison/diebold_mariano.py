"""The Diebold-Mariano test of equal mean scores."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, epsilon, flag, joint_shape, require, whole_number
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.labels import require_same_index
from jaxscore.core.precision import narrowed, widest
from jaxscore.core.pytree import pytree
from jaxscore.core.series import as_series, series_type
from jaxscore.special import student

_ALTERNATIVES = ("two-sided", "less", "greater")
_WINDOWS = ("rectangular", "bartlett")


@pytree
class DieboldMariano:
    """The mean `difference` a − b over its `standard_error` is the `statistic`."""

    statistic: Float[Array, "..."]
    pvalue: Float[Array, "..."]
    difference: Float[Array, "..."]
    standard_error: Float[Array, "..."]


def diebold_mariano(
    a: Numbers,
    b: Numbers,
    *,
    horizon: int = 1,
    alternative: str = "two-sided",
    omit_nan: bool = False,
    window: str = "rectangular",
) -> DieboldMariano:
    """Test whether two series of scores have the same mean.

    This is the test of Diebold and Mariano (1995), with the small-sample correction of Harvey,
    Leybourne and Newbold (1997). The statistic is referred to a t distribution with T − 1 degrees
    of freedom.

    Args:
        a: Scores, with time on the last axis.
        b: The rival's scores for the same periods.
        horizon: How many periods ahead the forecasts look; `horizon − 1` lags are correlated.
        alternative: "two-sided", "less" (a is better) or "greater".
        omit_nan: Leave out the periods in which either score is NaN.
        window: How the variance weights the autocovariance at each lag k below the horizon.
            "rectangular" gives each a weight of 1, and falls back on "bartlett" for a series whose
            variance is then not positive. "bartlett" gives 1 − k / horizon, which rejects a true
            null hypothesis too often when forecasts overlap.

    >>> test = js.diebold_mariano([0, -3, -5, 0, -9, -11], [0] * 6)
    >>> print(f"{test.statistic:.4f} {test.pvalue:.4f}")
    -2.4905 0.0551
    """
    horizon, omit_nan = whole_number(horizon, "horizon", 1), flag(omit_nan, "omit_nan")
    if alternative not in _ALTERNATIVES:
        raise ValueError(f"alternative must be one of {_ALTERNATIVES}, not {alternative!r}.")
    if window not in _WINDOWS:
        raise ValueError(f"window must be one of {_WINDOWS}, not {window!r}.")
    require_same_index(a=a, b=b)
    result_type, first, second = series_type(a=a, b=b), as_series(a, "a"), as_series(b, "b")
    if not first.ndim or first.shape[-1:] != second.shape[-1:]:
        raise ValueError(
            f"a and b must score the same periods along their last axis, but have shapes "
            f"{first.shape} and {second.shape}."
        )
    joint_shape(a=first.shape[:-1], b=second.shape[:-1])
    periods = first.shape[-1]
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        require(~(np.isinf(first) | np.isinf(second)), "The scores must be finite")
        present = ~np.isnan(first - second)
        require(omit_nan | present, "A score is NaN; pass omit_nan=True to leave its period out")
        periods = present.sum(-1).min(initial=periods)
    if periods <= horizon:
        raise ValueError(
            f"The test needs more periods than the horizon, {horizon}, but has {periods} "
            "(time is the last axis)."
        )
    with widest((first, second)) as dtype:
        series = first.astype(dtype), second.astype(dtype)
        result = _test(*series, horizon, alternative, omit_nan, window)
    return narrowed(result, result_type)


def _mean_and_error(
    series: Array, present: Array, horizon: int, window: str
) -> tuple[Array, Array]:
    """The mean over the periods that are present, and its standard error."""
    count = present.sum(-1).astype(series.dtype)
    series = jnp.where(present, series, 0.0)
    unit = jnp.maximum(jnp.abs(series).max(-1), jnp.finfo(series.dtype).tiny)
    series /= unit[..., None]  # so that no square underflows
    mean = series.sum(-1) / count
    centred = jnp.where(present, series - mean[..., None], 0.0)

    def running_sums(length: int) -> Array:
        ones = (1,) * (series.ndim - 1)
        padding = [(0, 0)] * len(ones) + [(horizon - 1, horizon - 1)]
        return lax.reduce_window(centred, 0.0, lax.add, (*ones, length), (*ones, 1), padding)

    # Squared sums over every run of `horizon` periods are the Bartlett estimate, term by term.
    total = (running_sums(horizon) ** 2).sum(-1) / horizon
    if window == "rectangular":
        unweighted = (centred * running_sums(2 * horizon - 1)).sum(-1)
        total = jnp.where(unweighted > 16 * horizon * epsilon(total) * total, unweighted, total)
    variance = total / ((count - horizon) * (count - horizon + 1))
    return unit * mean, jnp.where(count > horizon, unit * jnp.sqrt(variance), jnp.nan)


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _test(
    a: Array, b: Array, horizon: int, alternative: str, omit_nan: bool, window: str
) -> DieboldMariano:
    gap = jnp.subtract(*jnp.broadcast_arrays(a, b))
    gap = refuse_derivative(gap, "A test has no derivative; use jax.lax.stop_gradient.")
    present = ~(jnp.isnan(gap) & omit_nan)
    mean, error = _mean_and_error(gap, present, horizon, window)
    identical = (mean == 0) & (error == 0)
    statistic = jnp.where(identical, 0.0, mean / error)
    side = {"two-sided": -jnp.abs(statistic), "less": statistic, "greater": -statistic}[alternative]
    df = present.sum(-1).astype(gap.dtype) - 1
    tail = jnp.vectorize(student.cdf)(jnp.clip(side, -1e30, 1e30), df)
    tail = jnp.where(jnp.isinf(side), (side > 0).astype(tail.dtype), tail)
    tail *= 2 if alternative == "two-sided" else 1
    return DieboldMariano(statistic, jnp.where(identical, 1.0, jnp.minimum(tail, 1)), mean, error)

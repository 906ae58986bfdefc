"""The Diebold-Mariano test of equal mean scores."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, epsilon, flag, joint_shape, require, whole_number
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.labels import require_same_index
from jaxscore.core.pytree import pytree
from jaxscore.core.series import as_series, series_type
from jaxscore.runtime.precision import narrowed, widest
from jaxscore.special import student

_ALTERNATIVES = ("two-sided", "less", "greater")
_WINDOWS = ("rectangular", "bartlett")


@pytree
class DieboldMariano:
    """The result of `diebold_mariano`. Each field has the batch shape of the series.

    Attributes:
        statistic: The difference divided by its standard error.
        pvalue: The p-value for the chosen alternative.
        difference: The mean of a − b.
        standard_error: The standard error of that mean.
    """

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
    Leybourne and Newbold (1997). For T differences d = a − b and a horizon H,

        statistic = mean(d) / √V,    V = T Σ λ(k) γ(k) / ((T − H) (T − H + 1)),

    where the sum is over the lags |k| < H, γ is the sample autocovariance of d, and λ is the lag
    window. The statistic is referred to a t distribution with T − 1 degrees of freedom. The test
    has no derivative.

    Args:
        a: One forecast's scores, of shape `(..., T)`, with time on the last axis.
        b: The other forecast's scores for the same periods. The leading axes broadcast.
        horizon: How many periods ahead the forecasts look. The differences may be correlated at up
            to `horizon − 1` lags.
        alternative: "two-sided", "less" (a is better) or "greater" (b is better).
        omit_nan: Whether to leave out the periods in which either score is NaN.
        window: The lag window λ. "rectangular" gives each lag a weight of 1, and falls back on
            "bartlett" for a series whose variance is then not positive. "bartlett" gives lag k a
            weight of 1 − |k| / horizon, which rejects a true null hypothesis too often when
            forecasts overlap.

    Returns:
        A result with the fields `statistic`, `pvalue`, `difference` (the mean of a − b) and
        `standard_error`, each of shape `(...)`.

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
    """Return the mean over the periods that are present, and its standard error."""
    count = present.sum(-1).astype(series.dtype)
    series = jnp.where(present, series, 0.0)
    scale = jnp.maximum(jnp.abs(series).max(-1), jnp.finfo(series.dtype).tiny)
    series /= scale[..., None]  # Rescaling keeps the squares from underflowing.
    mean = series.sum(-1) / count
    centred = jnp.where(present, series - mean[..., None], 0.0)

    def running_sums(length: int) -> Array:
        """Return the sum over every run of `length` periods, with zeros beyond both ends."""
        ones = (1,) * (series.ndim - 1)
        padding = [(0, 0)] * len(ones) + [(horizon - 1, horizon - 1)]
        return lax.reduce_window(centred, 0.0, lax.add, (*ones, length), (*ones, 1), padding)

    # Two periods at lag k share horizon − k runs of `horizon` periods, so the squared sums over
    # all runs give the autocovariances their Bartlett weights.
    total = (running_sums(horizon) ** 2).sum(-1) / horizon
    if window == "rectangular":
        unweighted = (centred * running_sums(2 * horizon - 1)).sum(-1)
        # Keep the Bartlett estimate unless the rectangular one is positive beyond rounding error.
        total = jnp.where(unweighted > 16 * horizon * epsilon(total) * total, unweighted, total)
    variance = total / ((count - horizon) * (count - horizon + 1))
    return scale * mean, jnp.where(count > horizon, scale * jnp.sqrt(variance), jnp.nan)


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _test(
    a: Array, b: Array, horizon: int, alternative: str, omit_nan: bool, window: str
) -> DieboldMariano:
    d = jnp.subtract(*jnp.broadcast_arrays(a, b))
    d = forbid_derivative(d, "A test has no derivative; use jax.lax.stop_gradient.")
    present = ~(jnp.isnan(d) & omit_nan)
    mean, error = _mean_and_error(d, present, horizon, window)
    identical = (mean == 0) & (error == 0)
    statistic = jnp.where(identical, 0.0, mean / error)
    # The p-value comes from the t distribution's probability below t.
    t = {"two-sided": -jnp.abs(statistic), "less": statistic, "greater": -statistic}[alternative]
    df = present.sum(-1).astype(d.dtype) - 1
    tail = jnp.vectorize(student.cdf)(jnp.clip(t, -1e30, 1e30), df)
    tail = jnp.where(jnp.isinf(t), (t > 0).astype(tail.dtype), tail)
    tail *= 2 if alternative == "two-sided" else 1
    return DieboldMariano(statistic, jnp.where(identical, 1.0, jnp.minimum(tail, 1)), mean, error)

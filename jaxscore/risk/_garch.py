"""GARCH(1,1) or GJR with a constant mean, fitted by maximum likelihood."""

from dataclasses import field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import Numbers
from jaxscore.core.platforms import for_each_platform, on_accelerator
from jaxscore.core.precision import is_traced, narrowed, widest
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.core.series import series_type
from jaxscore.risk._garch_model import Model
from jaxscore.risk._garch_search import Fitted, fit_windows
from jaxscore.risk._windows import Progress, as_returns, checked_window, over_windows

T = TypeVar("T")

_CHUNK = 256
_DAYS_AT_ONCE = 2**23  # in all the windows of an accelerator's chunk


@pytree
class Garch:
    """The variance is `omega` + `alpha` (r − `mu`)² + `beta` × the day before's variance.

    GJR adds `gamma` to `alpha` after a return below `mu`. `gamma` and the errors' `skew` are None
    in a model without them. `forecast` is the distribution of the return that follows the fitted
    days: a `Normal`, `StudentT`, `SkewStudentT`, or for empirical errors a sorted `Ensemble`.
    """

    mu: Float[Array, "..."]
    omega: Float[Array, "..."]
    alpha: Float[Array, "..."]
    beta: Float[Array, "..."]
    df: Float[Array, "..."]
    loglik: Float[Array, "..."]
    converged: Bool[Array, "..."]
    forecast: Any
    gamma: Float[Array, "..."] | None = field(default=None, kw_only=True)
    skew: Float[Array, "..."] | None = field(default=None, kw_only=True)


@pytree
class RollingGarch(Garch):
    """Entry i is for day `window + i`, and `next` for the day after the last return."""

    next: Garch


def fit_garch(returns: Numbers, *, volatility: str = "garch", errors: str = "t") -> Garch:
    """Fit GARCH(1,1) with α + γ / 2 + β ≤ 1, starting the recursion from the mean squared residual.

    Args:
        returns: One series, in any units. The results are in the same.
        volatility: "garch", or "gjr" (Glosten, Jagannathan and Runkle, 1993), in which a fall
            may raise the variance more than a rise does.
        errors: "t", "skew_t", or "normal", for which `df` is infinite; each has mean 0 and
            variance 1. "empirical" fits a skew t, and takes the standardised residuals as the
            errors: filtered historical simulation.

    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(size=300) * np.repeat([1, 3, 1], 100)
    >>> result = js.risk.fit_garch(returns)
    >>> print(result.converged, 0.9 < result.alpha + result.beta <= 1)
    True True
    """
    model, series = Model.named(volatility, errors), as_returns(returns, "returns")
    with widest(series) as dtype:
        fitted = fitted_windows(series.astype(dtype), len(series), model, chunk=1)
    return narrowed(_result(entry(fitted, 0)), series_type(returns=returns))


def rolling_garch(
    returns: Numbers, *, window: int, volatility: str = "garch", errors: str = "t"
) -> RollingGarch:
    """`fit_garch` on every run of `window` days.

    With n returns there are n − `window` entries. Entry i uses days i to `window + i − 1`, and
    its forecast is for day `window + i`. A window of equal returns gives NaN, not converged.

    Args:
        returns: One series, in any units.
        window: The days in each fit.
        volatility: As for `fit_garch`.
        errors: Likewise.

    >>> import numpy as np
    >>> result = js.risk.rolling_garch(np.random.default_rng(0).normal(size=305), window=300)
    >>> print(result.forecast.batch_shape, result.next.forecast.batch_shape)
    (5,) ()
    """
    model, series = Model.named(volatility, errors), as_returns(returns, "returns")
    window = checked_window(window, len(series))
    with widest(series) as dtype:
        every = _result(fitted_windows(series.astype(dtype), window, model))
    result = RollingGarch(**vars(entry(every, slice(-1))), next=entry(every, -1))
    return narrowed(result, series_type(returns=returns))


def fitted_windows(
    returns: Any, window: int, model: Model, chunk: int = _CHUNK, progress: Progress | None = None
) -> Fitted:
    def fit(segment: Array, _: None, wanted: Array) -> Fitted:
        fitted = fit_windows(segment, wanted, model)
        return _ranked(fitted) if model.empirical else fitted

    def in_chunks(returns: Any) -> Fitted:
        count, size = len(returns) - window + 1, chunk
        if on_accelerator():  # as many chunks at once as memory allows
            size *= max(1, min(-(-count // chunk), _DAYS_AT_ONCE // (chunk * window)))
        return over_windows(fit, returns, None, window, size, progress)

    return for_each_platform(in_chunks, returns) if is_traced(returns) else in_chunks(returns)


def entry(tree: T, index: int | slice) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _ranked(fitted: Fitted) -> Fitted:
    """With each day's rank, and the members sorted. NumPy sorts far faster than XLA on a CPU."""
    members = fitted.forecast.members
    ranks: Any
    if is_traced(members) or on_accelerator():
        ranks, members = jnp.argsort(jnp.argsort(members)).astype(jnp.int32), jnp.sort(members)
    else:
        members, ranks = np.asarray(members), np.empty(members.shape, np.int32)
        np.put_along_axis(ranks, members.argsort(), np.arange(members.shape[1])[None], 1)
        members = np.sort(members)
    return fitted._replace(forecast=with_fields(fitted.forecast, members=members), ranks=ranks)


def _result(fitted: Fitted) -> Garch:
    p = fitted.parameters._asdict()
    return Garch(**p, loglik=fitted.loglik, converged=fitted.converged, forecast=fitted.forecast)

"""GARCH(1,1) with a constant mean, fitted by maximum likelihood."""

from typing import Any, TypeVar

import jax
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import Numbers
from jaxscore.core.platforms import for_each_platform, on_accelerator
from jaxscore.core.precision import is_traced, narrowed, widest
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.core.series import series_type
from jaxscore.forecasts.normal import Normal
from jaxscore.forecasts.student import StudentT
from jaxscore.risk._garch_search import Fitted, fit_windows
from jaxscore.risk._windows import Progress, as_returns, checked_window, over_windows

T = TypeVar("T")

_CHUNK = 256
_DAYS_AT_ONCE = 2**23  # in all the windows of an accelerator's chunk


@pytree
class Garch:
    """The variance is `omega` + `alpha` (r − `mu`)² + `beta` × the day before's variance.

    `forecast` is the distribution of the return that follows the fitted days.
    """

    mu: Float[Array, "..."]
    omega: Float[Array, "..."]
    alpha: Float[Array, "..."]
    beta: Float[Array, "..."]
    df: Float[Array, "..."]
    loglik: Float[Array, "..."]
    converged: Bool[Array, "..."]
    forecast: StudentT | Normal


@pytree
class RollingGarch(Garch):
    """Entry i is for day `window + i`, and `next` for the day after the last return."""

    next: Garch


def fit_garch(returns: Numbers, *, errors: str = "t") -> Garch:
    """Fit GARCH(1,1) with α + β ≤ 1, starting the recursion from the mean squared residual.

    Args:
        returns: One series, in any units. The results are in the same.
        errors: "t", scaled to unit variance, or "normal", for which `df` is infinite.

    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(size=300) * np.repeat([1, 3, 1], 100)
    >>> result = js.risk.fit_garch(returns)
    >>> print(result.converged, 0.9 < result.alpha + result.beta <= 1)
    True True
    """
    heavy, series = is_heavy(errors), as_returns(returns, "returns")
    with widest(series) as dtype:
        fitted = fitted_windows(series.astype(dtype), len(series), heavy, chunk=1)
    return narrowed(_result(entry(fitted, 0), heavy), series_type(returns=returns))


def rolling_garch(returns: Numbers, *, window: int, errors: str = "t") -> RollingGarch:
    """`fit_garch` on every run of `window` days.

    With n returns there are n − `window` entries. Entry i uses days i to `window + i − 1`, and
    its forecast is for day `window + i`. A window of equal returns gives NaN, not converged.

    >>> import numpy as np
    >>> result = js.risk.rolling_garch(np.random.default_rng(0).normal(size=305), window=300)
    >>> print(result.forecast.batch_shape, result.next.forecast.batch_shape)
    (5,) ()
    """
    heavy, series = is_heavy(errors), as_returns(returns, "returns")
    window = checked_window(window, len(series))
    with widest(series) as dtype:
        every = _result(fitted_windows(series.astype(dtype), window, heavy), heavy)
    result = RollingGarch(**vars(entry(every, slice(-1))), next=entry(every, -1))
    return narrowed(result, series_type(returns=returns))


def is_heavy(errors: str) -> bool:
    if errors not in ("t", "normal"):
        raise ValueError(f'errors must be "t" or "normal", not {errors!r}.')
    return errors == "t"


def fitted_windows(
    returns: Any, window: int, heavy: bool, chunk: int = _CHUNK, progress: Progress | None = None
) -> Fitted:
    def fit(segment: Array, _: None, wanted: Array) -> Fitted:
        return fit_windows(segment, wanted, heavy)

    def in_chunks(returns: Any) -> Fitted:
        count, size = len(returns) - window + 1, chunk
        if on_accelerator():  # as many chunks at once as memory allows
            size *= max(1, min(-(-count // chunk), _DAYS_AT_ONCE // (chunk * window)))
        return over_windows(fit, returns, None, window, size, progress)

    return for_each_platform(in_chunks, returns) if is_traced(returns) else in_chunks(returns)


def entry(tree: T, index: int | slice) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def forecast_of(fitted: Fitted, heavy: bool) -> StudentT | Normal:
    """Unvalidated, since a window without a fit holds NaN."""
    p = fitted.parameters
    if not heavy:
        return with_fields(object.__new__(Normal), loc=p.mu, scale=fitted.deviation)
    scale = fitted.deviation * (1 - 2 / p.df) ** 0.5
    return with_fields(object.__new__(StudentT), df=p.df, loc=p.mu, scale=scale)


def _result(fitted: Fitted, heavy: bool) -> Garch:
    return Garch(*fitted.parameters, fitted.loglik, fitted.converged, forecast_of(fitted, heavy))

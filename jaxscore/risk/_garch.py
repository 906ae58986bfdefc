"""`js.risk.fit_garch` and `js.risk.rolling_garch`: GARCH(1,1) and GJR by maximum likelihood."""

from dataclasses import field
from typing import TypeVar

import jax
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import Numbers
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.core.series import series_type
from jaxscore.forecasts.ensemble import Ensemble
from jaxscore.risk._devices import Series, device_settings, for_any_device
from jaxscore.risk._garch_model import Margin, Model
from jaxscore.risk._garch_search import Fitted, fit_windows
from jaxscore.risk._pareto_tails import fit_pareto_tails
from jaxscore.risk._windows import Progress, as_returns, checked_window, over_windows
from jaxscore.runtime.precision import narrowed, widest

T = TypeVar("T")

_CHUNK = 256  # windows


@pytree
class Garch:
    """The result of `fit_garch`, in the units of the returns.

    Attributes:
        mu: The mean return.
        omega: The constant in the variance's recursion.
        alpha: The weight of the previous day's squared residual.
        beta: The weight of the previous day's variance.
        df: The errors' degrees of freedom, which are infinite for normal errors.
        loglik: The maximised log-likelihood.
        converged: Whether the search reached a maximum whose variance has not collapsed to zero.
        forecast: The distribution of the return that follows the fitted days. It is a `Normal`,
            `StudentT` or `SkewStudentT`, or a sorted `Ensemble` for empirical errors. For Pareto
            errors it has the fields `knots`, `tail_shape`, `tail_scale`, `loc` and `scale`.
        gamma: The amount that GJR adds to `alpha` after a return below `mu`, or None for GARCH.
        skew: The skew of the errors, or None for normal and t errors.
    """

    mu: Float[Array, "..."]
    omega: Float[Array, "..."]
    alpha: Float[Array, "..."]
    beta: Float[Array, "..."]
    df: Float[Array, "..."]
    loglik: Float[Array, "..."]
    converged: Bool[Array, "..."]
    forecast: Margin
    gamma: Float[Array, "..."] | None = field(default=None, kw_only=True)
    skew: Float[Array, "..."] | None = field(default=None, kw_only=True)


@pytree
class RollingGarch(Garch):
    """The result of `rolling_garch`.

    Entry i of each field of `Garch` is for day `window + i`. `next` is the fit for the day after
    the last return.
    """

    next: Garch


def fit_garch(returns: Numbers, *, volatility: str = "garch", errors: str = "t") -> Garch:
    """Fit a GARCH(1,1) or GJR model with a constant mean, by maximum likelihood.

    GARCH stands for generalised autoregressive conditional heteroskedasticity. The return is
    rₜ = μ + eₜ, and the residual eₜ has the variance

        hₜ = ω + (α + γ 1{eₜ₋₁ < 0}) eₜ₋₁² + β hₜ₋₁,

    where α + γ / 2 + β ≤ 1, and γ = 0 except in GJR. The recursion starts from the mean squared
    residual.

    Concrete returns are fitted in float64, and the result has their precision.
    Under `jit`, or on a TPU, they are fitted in their own precision.

    Args:
        returns: One series of at least 20 returns, in any units.
        volatility: Either "garch" or "gjr" (Glosten, Jagannathan and Runkle, 1993). In GJR, a fall
            may raise the variance more than a rise does.
        errors: The distribution of eₜ / √hₜ. "t", "skew_t" and "normal" each have mean 0 and
            variance 1. "empirical" fits a skew t and then uses the standardised residuals as the
            errors, which is filtered historical simulation. "pareto" interpolates the CDF of
            those residuals, and gives it a generalised Pareto tail over the outer 10% at each end.

    Returns:
        A `Garch` in the units of the returns, with the scalars `mu`, `omega`, `alpha`, `beta`,
        `gamma`, `df`, `skew`, `loglik` and `converged`, and the next day's `forecast`. `gamma` and
        `skew` are None in a model without them, and `df` is infinite for normal errors.

    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(size=300) * np.repeat([1, 3, 1], 100)
    >>> result = js.risk.fit_garch(returns)
    >>> print(result.converged, 0.9 < result.alpha + result.beta <= 1)
    True True
    """
    model, series = Model.named(volatility, errors), as_returns(returns, "returns")
    with widest(series) as dtype:
        fitted = fitted_windows(series.astype(dtype), len(series), model, chunk=1)
    return narrowed(_as_garch(entry(fitted, 0)), series_type(returns=returns))


def rolling_garch(
    returns: Numbers, *, window: int, volatility: str = "garch", errors: str = "t"
) -> RollingGarch:
    """Fit the model of `fit_garch` to every run of `window` consecutive days.

    Entry i is fitted to days i to `window + i − 1`, and its forecast is for day `window + i`. A
    window whose returns are all equal gives NaN, and is marked as not converged.

    Concrete returns are fitted in float64, and the result has their precision.
    Under `jit`, or on a TPU, they are fitted in their own precision.

    Args:
        returns: One series of n returns, in any units.
        window: The number of days in each fit, at least 20.
        volatility: Either "garch" or "gjr", as in `fit_garch`.
        errors: One of "t", "skew_t", "normal", "empirical" and "pareto", as in `fit_garch`.

    Returns:
        A `RollingGarch`. It has the fields that `fit_garch` returns, each with shape
        `(n − window,)`, and `next`, which is the fit for the day after the last return.

    >>> import numpy as np
    >>> result = js.risk.rolling_garch(np.random.default_rng(0).normal(size=305), window=300)
    >>> print(result.forecast.batch_shape, result.next.forecast.batch_shape)
    (5,) ()
    """
    model, series = Model.named(volatility, errors), as_returns(returns, "returns")
    window = checked_window(window, len(series))
    with widest(series) as dtype:
        every = _as_garch(fitted_windows(series.astype(dtype), window, model))
    result = RollingGarch(**vars(entry(every, slice(-1))), next=entry(every, -1))
    return narrowed(result, series_type(returns=returns))


def fitted_windows(
    returns: Series,
    window: int,
    model: Model,
    chunk: int = _CHUNK,
    progress: Progress | None = None,
) -> Fitted:
    """Return the fit of every window, including the window that ends on the last day."""

    def fit(segment: Series, _: None, wanted: Array) -> Fitted:
        fitted = fit_windows(segment, wanted, model._replace(pareto=False))
        if not isinstance(fitted.forecast, Ensemble):
            return fitted
        ranks, members = device_settings().rank_and_sort(fitted.forecast.members)
        forecast: Margin = with_fields(fitted.forecast, members=members)
        if model.pareto:
            forecast = fit_pareto_tails(members, fitted.parameters.mu, fitted.deviation)
        return fitted._replace(forecast=forecast, ranks=ranks)

    def in_chunks(returns: Series) -> Fitted:
        size = device_settings().chunk_size(len(returns) - window + 1, window, chunk)
        return over_windows(fit, returns, None, window, size, progress)

    return for_any_device(in_chunks, returns)


def entry(tree: T, index: int | slice) -> T:
    """Return the tree with each of its arrays indexed along the first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _as_garch(fit: Fitted) -> Garch:
    params = fit.parameters._asdict()
    return Garch(**params, loglik=fit.loglik, converged=fit.converged, forecast=fit.forecast)

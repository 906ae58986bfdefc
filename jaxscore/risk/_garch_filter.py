"""`js.risk.filter_garch`: each day's volatility and residual under a fitted GARCH model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types, open_interval, require
from jaxscore.core.derivatives import forbid_derivative_of
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.core.series import as_series, series_type
from jaxscore.forecasts.ensemble import Ensemble
from jaxscore.risk._garch import Garch
from jaxscore.risk._garch_likelihood import variances
from jaxscore.risk._garch_model import Parameters, location_and_scale
from jaxscore.risk._pareto_tails import ParetoTails
from jaxscore.runtime.precision import widened


@pytree
class Filtered:
    """The result of `filter_garch`, with one entry per day.

    Attributes:
        volatility: The return's standard deviation √hₜ, given the days before.
        residuals: The standardised residual, (rₜ − μ) / √hₜ.
        pit: The probability integral transform, which is the errors' CDF at the residual.
    """

    volatility: Float[Array, " n"]
    residuals: Float[Array, " n"]
    pit: Float[Array, " n"]


def filter_garch(fit: Garch, returns: Numbers) -> Filtered:
    """Run a fitted GARCH model over a series of returns, without fitting it again.

    The variance's recursion starts from the mean squared residual of `returns`, as it does in
    `fit_garch`, and it takes some weeks to forget that start. So to filter new days, pass the
    fitted days followed by the new ones.

    With empirical errors, the probability integral transform (PIT) is the residual's rank among
    the N fitted residuals, divided by N + 1. Such a fit does not store the scale of its residuals.
    The scale is exact if `returns` begins with the fitted days, and is otherwise taken to be 1.

    Args:
        fit: One result of `fit_garch`, or the `next` of a result of `rolling_garch`.
        returns: One series of n returns, in the units that were fitted.

    Returns:
        A `Filtered`, whose `volatility`, standardised `residuals` and `pit` have shape `(n,)`. The
        PIT lies strictly between 0 and 1, so a copula can be fitted to it.

    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(size=300) * np.repeat([1, 3, 1], 100)
    >>> days = js.risk.filter_garch(js.risk.fit_garch(returns), returns)
    >>> print(days.volatility.shape, f"{days.residuals.std():.1f} {days.pit.mean():.1f}")
    (300,) 1.0 0.5
    """
    if not isinstance(fit, Garch):
        raise TypeError(f"fit must be a result of js.risk.fit_garch, not {type(fit).__name__}.")
    if jnp.ndim(fit.mu):
        raise ValueError("fit must be a single fit. For a result of rolling_garch, pass its .next.")
    series = as_series(returns, "returns")
    if series.ndim != 1 or not series.size:
        raise ValueError(f"returns must be one series, of shape (n,), not {series.shape}.")
    if isinstance(series, np.ndarray):
        require(np.isfinite(series), "returns must be finite: drop the days that are missing")
    dtype = float_types(fit.mu, np.zeros((), series_type(returns=returns)))[0]
    return widened(_filtered, (fit, series), (), dtype)


def _filtered(fit: Garch, returns: Array, dtype: DTypeLike) -> Filtered:
    scalars = Parameters(*(getattr(fit, name) for name in Parameters._fields))
    p = jax.tree.map(lambda leaf: leaf[None], cast(scalars, dtype))
    forecast, returns = cast((fit.forecast, returns), dtype)
    volatility, residuals = _standardised(p, returns)
    if isinstance(forecast, Ensemble):
        pit = _by_rank(p, forecast.members, returns, residuals)
    elif isinstance(forecast, ParetoTails):
        pit = with_fields(forecast, loc=p.mu, scale=volatility).cdf(returns)
    else:
        loc, scale = location_and_scale(p, volatility[:, None])
        pit = with_fields(forecast, loc=loc[:, 0], scale=scale[:, 0]).cdf(returns)
    return Filtered(volatility, residuals, open_interval(pit))


def _standardised(p: Parameters, returns: Array) -> tuple[Array, Array]:
    """Return each day's volatility and standardised residual."""
    volatility = jnp.sqrt(variances((returns - p.mu)[:, None], p)[0][:, 0])
    return volatility, (returns - p.mu) / volatility


def _by_rank(p: Parameters, members: Array, returns: Array, residuals: Array) -> Array:
    """Return the PIT under empirical errors. A residual between two errors has a half rank."""
    p, members, returns = lax.stop_gradient((p, members, returns))
    errors = _unit_mean_square(members - p.mu)
    if len(returns) >= len(members):
        first = jnp.sort(_standardised(p, returns[: len(members)])[1])
        errors = jnp.where(jnp.abs(_unit_mean_square(first) - errors).max() < 1e-2, first, errors)
    message = "A rank has no useful derivative. Use errors='pareto', whose PIT has one."
    # The margin lets a fitted day find its own residual, however the two were rounded.
    margin = 64 * jnp.finfo(errors.dtype).eps * jnp.abs(residuals)
    below, above = (jnp.searchsorted(errors, residuals + side * margin) for side in (-1, 1))
    pit = (below + above + 1).astype(errors.dtype) / (2 * len(errors) + 2)
    return forbid_derivative_of(pit, residuals, message)


def _unit_mean_square(x: Array) -> Array:
    return x * lax.rsqrt((x * x).mean())

"""Scores of a forecast's central intervals and quantiles."""

from typing import Any

from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, is_on_host, known, namespace
from jaxscore.families.quantiles import Quantiles
from jaxscore.forecasts.base import Forecast
from jaxscore.integration.levels import Levels
from jaxscore.integration.problem import Kind, Options
from jaxscore.kernels import Heaviside
from jaxscore.scores.driver import Call, evaluate
from jaxscore.scores.inputs import as_level, as_levels, check_forecast


def interval_score(forecast: Forecast, y: Numbers, *, probability: Numbers) -> Float[Array, "..."]:
    """The width of the central interval, plus 2 / (1 − probability) times y's distance from it.

    This is the score of Winkler (1972). Lower is better.

    Args:
        forecast: A batch of univariate forecasts, of any family.
        y: Observations.
        probability: That of the interval, such as 0.9. It broadcasts with the batch.

    >>> print(js.interval_score(js.Quantiles([1, 3], [0.25, 0.75]), 4, probability=0.5))
    6.0
    """
    return of_central_interval(Kind.INTERVAL, forecast, y, probability)


def of_central_interval(kind: Kind, forecast: Forecast, y: Numbers, probability: Numbers) -> Array:
    p: Any = as_level(probability, True, "probability")
    if is_on_host(p):  # where it needs no compilation, and 1 − p keeps its digits
        p = known(probability, "probability")
    levels = Levels(namespace(p).stack([(1 - p) / 2, (1 + p) / 2], -1), None)
    return _evaluated(kind, forecast, y, levels, probability)


def weighted_interval_score(
    forecast: Forecast, y: Numbers, *, levels: Numbers | None = None
) -> Float[Array, "..."]:
    """The mean over the levels of twice the quantile score. Lower is better.

    For a median and pairs of symmetric levels it is the score of Bracher, Ray, Gneiting and
    Reich (2021). For many evenly spaced levels it tends to the CRPS.

    Args:
        forecast: A batch of univariate forecasts, of any family.
        y: Observations.
        levels: `(K,)`. By default, those that `Quantiles` have.

    >>> print(f"{js.weighted_interval_score(js.Normal(0, 1), 0, levels=[0.25, 0.5, 0.75]):.4f}")
    0.2248
    """
    if levels is not None:
        chosen = as_levels(None, levels, None, Heaviside())
    elif isinstance(own := check_forecast(forecast), Quantiles):
        chosen = Levels(lax.stop_gradient(own.levels), None)
    else:
        raise TypeError(f"{type(forecast).__name__} has no levels of its own, so pass levels.")
    return _evaluated(Kind.QUANTILES, forecast, y, chosen, None)


def _evaluated(kind: Kind, forecast: Forecast, y: Numbers, levels: Levels, given: Numbers) -> Array:
    if check_forecast(forecast).event_shape:
        raise ValueError(f"The {kind.value} is for a univariate forecast. Take js.marginal first.")
    forecast._require_levels(levels.level)
    return evaluate(Options(kind, ()), forecast, y, Call(levels=levels), given)

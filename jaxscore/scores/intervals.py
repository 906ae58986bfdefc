"""Scores of a forecast's central intervals and quantiles."""

from typing import Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import EitherArray, Numbers, as_floats, flag, is_on_host, known, namespace
from jaxscore.engine.driver import PerCase, evaluate
from jaxscore.engine.inputs import as_level, check_forecast
from jaxscore.engine.levels import Levels
from jaxscore.engine.pointwise.call import QuantileCall, WeightedIntervalCall
from jaxscore.engine.pointwise.methods import INTERVAL, PARTS, QUANTILES
from jaxscore.families.quantiles import Quantiles
from jaxscore.forecasts.base import Forecast


class IntervalParts(NamedTuple):
    """The three parts of the weighted interval score. None is negative, and they sum to the score.

    Attributes:
        overprediction: The penalty for a forecast that is too high.
        underprediction: The penalty for a forecast that is too low.
        dispersion: The penalty for the forecast's width, which does not depend on the observation.
    """

    overprediction: Float[Array, "..."]
    underprediction: Float[Array, "..."]
    dispersion: Float[Array, "..."]


def interval_score(forecast: Forecast, y: Numbers, *, probability: Numbers) -> Float[Array, "..."]:
    """Return the interval score of a forecast's central interval. Lower is better.

    Let l and u be the forecast's quantiles at the levels (1 − p) / 2 and (1 + p) / 2. The score of
    Winkler (1972) is the interval's width plus a penalty for missing y,

        (u − l) + 2 / (1 − p) × max(l − y, y − u, 0).

    Args:
        forecast: A batch of univariate forecasts, of any family.
        y: The observations, which broadcast with the batch. A missing observation (NaN) gives a
            score of NaN.
        probability: The probability p that the interval holds, such as 0.9. It broadcasts with the
            batch.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast`, `y` and
        `probability`.

    >>> print(js.interval_score(js.Quantiles([1, 3], [0.25, 0.75]), 4, probability=0.5))
    6.0
    """
    return of_central_interval("interval score", QuantileCall(INTERVAL), forecast, y, probability)


def of_central_interval(
    name: str, call: QuantileCall, forecast: Forecast, y: Numbers, probability: Numbers
) -> Array:
    """Evaluate `call` at the two ends of the central interval. Errors call the score `name`."""
    p: EitherArray = as_level(probability, True, "probability")
    if is_on_host(p):  # NumPy needs no compilation, and its float64 keeps the digits of 1 − p
        p = np.asarray(known(probability, "probability"))
    levels = Levels(namespace(p).stack([(1 - p) / 2, (1 + p) / 2], -1), None)
    return _at_levels(name, call, forecast, y, levels, probability)


@overload
def weighted_interval_score(
    forecast: Forecast, y: Numbers, *, levels: Numbers | None = None, parts: Literal[False] = False
) -> Array: ...
@overload
def weighted_interval_score(
    forecast: Forecast, y: Numbers, *, levels: Numbers | None = None, parts: Literal[True]
) -> IntervalParts: ...
def weighted_interval_score(
    forecast: Forecast, y: Numbers, *, levels: Numbers | None = None, parts: bool = False
) -> Float[Array, "..."] | IntervalParts:
    """Return the weighted interval score, a mean of quantile scores. Lower is better.

    Let q(α) be the forecast's quantile at the level α. For K levels, the score is

        2 / K × Σ (α − 1{y < q(α)}) (y − q(α)).

    For a median and pairs of symmetric levels, this is the score of Bracher, Ray, Gneiting and
    Reich (2021). For many evenly spaced levels, it tends to the continuous ranked probability
    score, by equation (10) of the paper.

    The score has three parts. The dispersion is the least score that any observation could give.
    The rest is overprediction if y lies below that best observation, and underprediction if it lies
    above. For symmetric levels, these are the parts of the R package scoringutils: the intervals'
    weighted widths, and the distances by which y lies below their lower ends or above their upper
    ends.

    Args:
        forecast: A batch of univariate forecasts, of any family.
        y: The observations, which broadcast with the batch. A missing observation (NaN) gives a
            score of NaN.
        levels: The levels α, of shape `(K,)`. A `js.Quantiles` forecast uses its own levels by
            default, and any other forecast needs this argument. They may include 0 and 1, whose
            quantiles score nothing unless y lies beyond them.
        parts: Whether to return the score's three parts instead of their sum.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.
        With `parts`, a named tuple of three such arrays: `overprediction`, `underprediction` and
        `dispersion`.

    >>> print(f"{js.weighted_interval_score(js.Normal(0, 1), 0, levels=[0.25, 0.5, 0.75]):.4f}")
    0.2248
    >>> print(*js.weighted_interval_score(js.Quantiles([1, 3], [0.25, 0.75]), 4, parts=True))
    0.0 1.0 0.5
    """
    if levels is not None:
        chosen = as_floats(levels, "levels", lambda a: (a >= 0) & (a <= 1), "lie between 0 and 1")
        if chosen.ndim != 1 or not chosen.size:
            raise ValueError(f"levels must have shape (K,), not {chosen.shape}.")
    elif isinstance(own := check_forecast(forecast), Quantiles):
        chosen = lax.stop_gradient(own.levels)
    else:
        raise TypeError(f"{type(forecast).__name__} has no levels of its own, so pass levels.")
    call = WeightedIntervalCall(PARTS if flag(parts, "parts") else QUANTILES)
    value = _at_levels("weighted interval score", call, forecast, y, Levels(chosen, None), None)
    if parts and is_on_host(value):  # Slicing a JAX array would compile for every batch length.
        return IntervalParts(*jax.device_put([*np.moveaxis(np.asarray(value), -1, 0)]))
    return IntervalParts(*jnp.unstack(value, axis=-1)) if parts else value


def _at_levels(
    name: str,
    call: QuantileCall,
    forecast: Forecast,
    y: Numbers,
    levels: Levels,
    given: Numbers | None,
) -> Array:
    """Evaluate `call` at the levels. `given` is the user's argument, whose labels are checked."""
    if check_forecast(forecast).event_shape:
        raise ValueError(f"The {name} is for a univariate forecast. Take js.marginal first.")
    forecast._require_levels(levels.level)
    return evaluate(call, forecast, y, levels=PerCase("level", given, levels))

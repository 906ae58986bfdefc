"""One-day-ahead forecasts of several assets' returns, with a fitted decay and fitted copulas.

Forecast i is for day `WINDOW + i` and uses only earlier days. All means are zero.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy
from jax import lax
from jaxtyping import Array, Float

from jaxscore import copulas
from jaxscore.fitting.fit import fit
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.ensemble import MultivariateEnsemble
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.normal import MultivariateNormal, Normal
from jaxscore.scores.named import cdf_level_set_score, lpm_score, mcrps
from jaxscore.scores.pointwise import log_score
from jaxscore.weights._families import Weight

WINDOW = 250
COPULA_LEVEL = 0.05
SCORE_NAMES = ("MCRPS", "LPM score", "1% CDF level set")


@jax.jit
def weighted_covariance(returns: Float[Array, "n d"], decay: Array | float) -> MultivariateNormal:
    """An exponentially weighted covariance, started from the first window."""

    def update(cov: Array, day: Array) -> tuple[Array, Array]:
        return decay * cov + (1 - decay) * jnp.outer(day, day), cov

    start = returns[:WINDOW].T @ returns[:WINDOW] / WINDOW
    cov = lax.scan(update, start, returns[WINDOW:])[1]
    return MultivariateNormal(jnp.zeros_like(returns[WINDOW:]), cov)


def rivals(returns: np.ndarray) -> dict[str, Forecast]:
    windows = np.lib.stride_tricks.sliding_window_view(returns[:-1], WINDOW, axis=0)
    cov = windows @ windows.mT / WINDOW
    zero = np.zeros_like(returns[WINDOW:])
    return {
        f"Independent normal, {WINDOW} days": MultivariateNormal(zero, cov * np.eye(zero.shape[1])),
        f"Correlated normal, {WINDOW} days": MultivariateNormal(zero, cov),
        f"Last {WINDOW} days as an ensemble": MultivariateEnsemble(windows.mT),
        "Weighted covariance, decay 0.94": weighted_covariance(returns, 0.94),
    }


def _from_day(forecast: Forecast, returns: np.ndarray, first: int) -> tuple[Any, np.ndarray]:
    return jax.tree.map(lambda leaf: leaf[first - WINDOW :], forecast), returns[first:]


def mean_scores(forecast: Forecast, returns: np.ndarray, first: int, weight: Weight) -> list[float]:
    """The means of `SCORE_NAMES` from day `first` on."""
    forecast, y = _from_day(forecast, returns, first)
    scores = (
        mcrps(forecast, y, weight=weight),
        lpm_score(forecast, y, weight=weight),
        cdf_level_set_score(forecast, y, level=0.01, weight=weight, reduced=False),
    )
    return [float(score.mean()) for score in scores]


def fit_decay(returns: np.ndarray, weight: Weight, start: float, steps: int) -> float:
    """Minimise the mean MCRPS over the logit of the decay."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.5, steps), b1=0.5, eps=1e-14)

    def loss(logit: Array) -> Array:
        forecast = weighted_covariance(returns, jax.nn.sigmoid(logit))
        return mcrps(forecast, returns[WINDOW:], weight=weight).mean()

    @jax.jit
    def step(logit: Array, state: Any) -> tuple[Any, Any]:
        updates, state = optimizer.update(jax.grad(loss)(logit), state)
        return optax.apply_updates(logit, updates), state

    logit = jnp.asarray(np.log(start / (1 - start)))
    state = optimizer.init(logit)
    for _ in range(steps):
        logit, state = step(logit, state)
    return float(jax.nn.sigmoid(logit))


def normal_scores(returns: np.ndarray, decay: float, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The returns before day `first` and from it on, each made standard normal.

    A return is divided by its forecast deviation, and ranked among those before `first`.
    """
    variances = np.diagonal(weighted_covariance(returns, decay).cov, axis1=1, axis2=2)
    residuals, count = returns[WINDOW:] / np.sqrt(variances), first - WINDOW
    ranks = (residuals[:, None] > residuals[None, :count]).sum(1)
    scores = scipy.special.ndtri((ranks + 0.5) / (count + 1))
    return scores[:count], scores[count:]


class CopulaFit(NamedTuple):
    family: str
    fitted_by: str
    parameter: float
    converged: bool
    held_out: float  # the mean unreduced level-set score


def copula_fits(past: np.ndarray, future: np.ndarray, weight: Weight) -> Iterator[CopulaFit]:
    """Copulas between standard normal margins, by likelihood and by the CDF level set."""
    level_set = partial(cdf_level_set_score, level=COPULA_LEVEL, weight=weight, reduced=False)
    for copula in (copulas.Gaussian(0.5), copulas.Clayton(1.0)):
        start = Joint(copula, [Normal(0, 1)] * 2)
        for name, score in (("likelihood", log_score), ("level set", level_set)):
            result = fit(start, past, score=score, free=["copula"])
            (parameter,) = jax.tree.leaves(result.forecast.copula)
            held_out = level_set(result.forecast, future).mean()
            family = type(copula).__name__
            yield CopulaFit(family, name, float(parameter), bool(result.converged), float(held_out))

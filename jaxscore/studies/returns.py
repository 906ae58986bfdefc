"""The demo's one-day-ahead forecasts of two assets' returns.

There are three ensembles, of which one comes from a small network, and two fits of a copula model
of the conditional value at risk (CoVaR). They forecast the days from `split` on, and each forecast
uses only the days before it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy
from jaxtyping import Array, Bool, Float

from jaxscore import copulas, kernels, level_sets, weights
from jaxscore.core.warn import warn
from jaxscore.fitting.fit import fit
from jaxscore.forecasts.ensemble import MultivariateEnsemble
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.normal import Normal
from jaxscore.risk._covar import covar
from jaxscore.risk._garch import fit_garch
from jaxscore.scores.named import cdf_level_set_score, mcrps
from jaxscore.scores.pointwise import log_score

STEPS = 1000
MEMBERS = 200
SET_LEVEL = 0.05  # the level of the CDF level set by which the ensembles are compared
RISK_LEVEL = 0.1  # the probability of both the value at risk and the CoVaR
WINDOW, REFIT_EVERY = 1000, 252  # days, for the CoVaR's copula
NETWORK, RISKMETRICS, HISTORY = "Network", "RiskMetrics", "History"
LEVEL_SET, LIKELIHOOD = "Level set", "Likelihood"
_DECAYS = (0.8, 0.94, 0.99)
_RISKMETRICS_DECAY = 0.94
_FIRST_DAYS = 20  # the days whose mean square is the initial variance
_POOLED_MEMBERS = 4  # per day
_NOISES, _HIDDEN, _BATCH, _TRAINING_MEMBERS = 4, 32, 256, 8

Values = Array | np.ndarray
Layers = list[tuple[Values, Values]]
"""The network's weight matrices, each with its bias."""


def _moving_covariance(returns: Float[np.ndarray, "n 2"], decay: float) -> np.ndarray:
    """Return each day's covariance matrix, as an exponentially weighted mean over earlier days."""
    products = returns[:, :, None] * returns[:, None]
    start = products[:_FIRST_DAYS].mean(0, keepdims=True)
    return scipy.signal.lfilter([0, 1 - decay], [1, -decay], products, 0, start)[0]


def volatility(
    returns: Float[np.ndarray, "n 2"], decay: float = _RISKMETRICS_DECAY
) -> Float[np.ndarray, "n 2"]:
    """Return each day's volatility, from an exponentially weighted mean of earlier squares."""
    return np.sqrt(_moving_covariance(returns, decay).diagonal(0, 1, 2))


def weight_for(returns: Float[np.ndarray, "n 2"]) -> weights.Normal:
    """Return the scores' weight: a normal that is twice as wide as these training returns."""
    return weights.Normal(returns.mean(0), 2 * returns.std(0))


@jax.jit
def _generate(layers: Layers, features: Values, noise: Values) -> Array:
    """Turn noise of shape (days, members, 4) into pairs of returns."""
    (first, first_bias), (last, last_bias), (scale, scale_bias) = layers
    shape = jnp.tanh(noise @ first + first_bias[None, None]) @ last + last_bias[None, None]
    return shape * jnp.exp(features @ scale + scale_bias[None])[:, None]


def _trained(features: np.ndarray, returns: np.ndarray, rng: np.random.Generator) -> Layers:
    """Return a network that has been trained on the fair MCRPS.

    The fair score is unbiased for any ensemble size, so a few members per day are enough.
    """
    optimizer, weight = optax.adam(optax.cosine_decay_schedule(0.02, STEPS)), weight_for(returns)

    def loss(layers: Layers, features: Array, noise: Array, y: Array) -> Array:
        forecast = MultivariateEnsemble(_generate(layers, features, noise))
        return mcrps(forecast, y, weight=weight, fair=True).mean()

    @jax.jit
    def step(layers: Layers, state: optax.OptState, *batch: Array) -> tuple[Layers, optax.OptState]:
        updates, state = optimizer.update(jax.grad(loss)(layers, *batch), state)
        return optax.apply_updates(layers, updates), state

    layers: Layers = [
        (0.1 * rng.standard_normal(shape, np.float32), np.zeros(shape[1], np.float32))
        for shape in ((_NOISES, _HIDDEN), (_HIDDEN, 2), (features.shape[1], 2))
    ]
    state = jax.jit(optimizer.init)(layers)
    for days in rng.integers(len(returns), size=(STEPS, _BATCH)):
        noise = rng.standard_normal((_BATCH, _TRAINING_MEMBERS, _NOISES), np.float32)
        layers, state = step(layers, state, features[days], noise, returns[days])
    return layers


def ensembles(returns: Float[np.ndarray, "n 2"], split: int) -> dict[str, MultivariateEnsemble]:
    """Return the forecasts of the trained network and of its two rivals, from day `split` on.

    All have the same size, because a level-set score favours the larger of two ensembles.
    """
    rng, days = np.random.default_rng(0), len(returns) - split
    features = np.log(np.hstack([volatility(returns, decay) for decay in _DECAYS]))
    layers = _trained(features[:split], returns[:split], rng)
    noise = rng.standard_normal((days, MEMBERS, _NOISES), np.float32)
    factors = np.linalg.cholesky(_moving_covariance(returns, _RISKMETRICS_DECAY)[split:])
    members = {
        NETWORK: _generate(layers, features[split:], noise),
        RISKMETRICS: noise[..., :2] @ factors.mT,
        HISTORY: returns[rng.integers(split, size=(days, MEMBERS))],
    }
    return {name: MultivariateEnsemble(np.asarray(x, np.float32)) for name, x in members.items()}


class PooledSet(NamedTuple):
    """The CDF level set of a forecast that is pooled over some days."""

    curve: Float[np.ndarray, "points 2"]
    expected: float  # the share of the forecast's own members that lie outside the set
    outside: int  # the number of the days' outcomes that do


def pooled_set(members: Float[np.ndarray, "days members 2"], y: np.ndarray) -> PooledSet:
    """Pool the days' ensembles into one, and compare its level set with the days' outcomes."""
    points, cdf = members[:, :_POOLED_MEMBERS].reshape(-1, 2), kernels.Heaviside()
    pool, reach = MultivariateEnsemble(points), 2 * np.abs(y).max()
    inside = level_sets.contains(pool, np.vstack([points, y]), level=SET_LEVEL, kernel=cdf)
    own, seen = np.split(~np.asarray(inside), [len(points)])
    (curve,) = level_sets.boundary(pool, level=SET_LEVEL, kernel=cdf, low=-reach, high=reach)
    return PooledSet(curve, own.mean(), int(seen.sum()))


def _gjr_moments(series: np.ndarray, split: int) -> tuple[float, np.ndarray]:
    """Return the mean and each day's volatility, from a GJR-GARCH fit to the days before split."""
    model = jax.device_get(fit_garch(series[:split], volatility="gjr", errors="normal"))
    shocks = series - model.mu
    news = model.omega + (model.alpha + model.gamma * (shocks < 0)) * shocks**2
    variances, _ = scipy.signal.lfilter([0, 1], [1, -model.beta], news, zi=[shocks[:split].var()])
    return model.mu, np.sqrt(variances)


class CovarForecast(NamedTuple):
    """The daily forecasts of a model with a Gaussian copula, whose correlation is `rho`."""

    rho: Float[np.ndarray, " days"]
    covar: Float[np.ndarray, " days"]
    distress: Bool[np.ndarray, " days"]  # whether the second asset fell below its value at risk


def covar_forecasts(returns: Float[np.ndarray, "n 2"], split: int) -> dict[str, CovarForecast]:
    """Return the first asset's CoVaR from day `split` on, with the copula fitted in two ways.

    The models share GJR-GARCH margins. Every `REFIT_EVERY` days, the copula and the distribution of
    the errors are estimated again from the latest `WINDOW` residuals. `js.risk.rolling_covar`
    refits everything daily, but takes too long to compile for a demo.
    """
    moments = [_gjr_moments(series, split) for series in returns.T]
    mean, scale = (np.stack(part, -1) for part in zip(*moments, strict=True))
    residuals, refits = (returns - mean) / scale, range(split, len(returns), REFIT_EVERY)
    windows = [residuals[day - WINDOW : day] for day in refits]
    start, box = Joint(copulas.Gaussian(0.5), [Normal(0.0, 1.0)] * 2), weights.Uniform(-5, 5)
    by_level_set = partial(cdf_level_set_score, level=RISK_LEVEL**2, weight=box)

    def estimate(window: np.ndarray, score: Callable[..., Array]) -> list[float]:
        """Return the correlation, and the residuals' CoVaR and value at risk."""
        # The copula is fitted to ranks on a normal scale, so that a wrong margin cannot bend it.
        ranked = scipy.special.ndtri(np.asarray(copulas.pseudo_observations(window)))
        result = fit(start, ranked, score=score, free=["copula"])
        if not result.converged:
            warn("A fit of the copula did not converge.")
        model = result.forecast
        assert isinstance(model.copula, copulas.Gaussian)
        levels = scipy.special.ndtr(float(covar(model, level=RISK_LEVEL))), RISK_LEVEL
        return [np.asarray(model.copula.rho).item(), *map(np.quantile, window.T, levels)]

    forecasts = {}
    for name, score in ((LEVEL_SET, by_level_set), (LIKELIHOOD, partial(log_score))):
        estimates = [estimate(window, score) for window in windows]
        daily = np.repeat(estimates, REFIT_EVERY, axis=0)[: len(returns) - split]
        limit, var = (mean + scale[split:] * daily[:, 1:]).T
        forecasts[name] = CovarForecast(daily[:, 0], limit, returns[split:, 1] < var)
    return forecasts

"""One-day-ahead forecasts of two assets' returns: a trained network, its rivals, and CoVaR.

After the days that a model is fitted to, each of its forecasts uses only earlier days.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy
from jaxtyping import Array, Float

from jaxscore import copulas
from jaxscore.fitting.fit import fit
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.normal import Normal
from jaxscore.risk._covar import covar
from jaxscore.risk._garch import fit_garch
from jaxscore.scores.distances import energy_score
from jaxscore.scores.pointwise import log_score

STEPS = 1000
LEVEL = 0.1  # of the VaR, and of the CoVaR
_DECAYS = (0.8, 0.94, 0.99)
_USUAL_DECAY = 0.94  # RiskMetrics'
_FIRST_DAYS = 20  # which start the variances off
_NOISES, _HIDDEN, _BATCH, _TRAINING_MEMBERS = 4, 32, 256, 8

Layers = list[tuple[Any, Any]]


def volatility(returns: Float[np.ndarray, "n 2"], decay: float) -> Float[np.ndarray, "n 2"]:
    """Each day's forecast: the root of an exponentially weighted mean of earlier squares."""
    start = np.mean(returns[:_FIRST_DAYS] ** 2, 0, keepdims=True)
    return np.sqrt(scipy.signal.lfilter([0, 1 - decay], [1, -decay], returns**2, 0, start)[0])


def features_of(returns: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 6"]:
    return np.log(np.hstack([volatility(returns, decay) for decay in _DECAYS]))


@jax.jit
def generate(layers: Layers, features: Any, noise: Any) -> MultivariateEnsemble:
    """The network turns each member's noise, `(members, days, 4)`, into a pair of returns."""
    (first, first_bias), (last, last_bias), (scale, scale_bias) = layers
    shape = jnp.tanh(noise @ first + first_bias[None, None]) @ last + last_bias[None, None]
    return MultivariateEnsemble(shape * jnp.exp(features @ scale + scale_bias[None])[None], axis=0)


def noise_for(rng: np.random.Generator, members: int, days: int) -> np.ndarray:
    return rng.standard_normal((members, days, _NOISES), np.float32)


def untrained(rng: np.random.Generator) -> Layers:
    shapes = (_NOISES, _HIDDEN), (_HIDDEN, 2), (2 * len(_DECAYS), 2)
    return [(0.1 * rng.standard_normal(s, np.float32), np.zeros(s[1], np.float32)) for s in shapes]


def train(layers: Layers, features: Any, returns: Any, rng: np.random.Generator) -> Layers:
    """Minimise the fair energy score, which lets a few members stand for many."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))

    def loss(layers: Layers, features: Array, noise: Array, y: Array) -> Array:
        return energy_score(generate(layers, features, noise), y, fair=True).mean()

    @jax.jit
    def step(layers: Any, state: Any, *batch: Any) -> tuple[Any, Any]:
        updates, state = optimizer.update(jax.grad(loss)(layers, *batch), state)
        return optax.apply_updates(layers, updates), state

    state = jax.jit(optimizer.init)(layers)
    for days in rng.integers(len(returns), size=(STEPS, _BATCH)):
        noise = noise_for(rng, _TRAINING_MEMBERS, _BATCH)
        layers, state = step(layers, state, features[days], noise, returns[days])
    return layers


def _gjr_moments(series: np.ndarray, window: int) -> tuple[float, np.ndarray]:
    """The mean, and each day's volatility, by a GJR model of the first `window` days."""
    model = jax.device_get(fit_garch(series[:window], volatility="gjr", errors="normal"))
    misses = series - model.mu
    news = model.omega + (model.alpha + model.gamma * (misses < 0)) * misses**2
    variances, _ = scipy.signal.lfilter([0, 1], [1, -model.beta], news, zi=[misses[:window].var()])
    return model.mu, np.sqrt(variances)


def _fitted(start: Any, residuals: Float[np.ndarray, "n 2"]) -> Any:
    """The copula of their ranks, by likelihood."""
    ranked = scipy.special.ndtri(np.asarray(copulas.pseudo_observations(residuals)))
    joint = Joint(start, [Normal(0.0, 1.0)] * 2)
    return fit(joint, ranked, score=log_score, free=["copula"]).forecast.copula


def normal_model(returns: Float[np.ndarray, "n 2"], window: int) -> Joint:
    """RiskMetrics' margins and a Gaussian copula, for the days from `window` on."""
    scales = volatility(returns, _USUAL_DECAY)
    copula = _fitted(copulas.Gaussian(0.5), (returns / scales)[:window])
    return Joint(copula, [Normal(0.0, scale) for scale in scales[window:].T])


def tail_model(returns: Float[np.ndarray, "n 2"], window: int) -> Joint:
    """As `jaxscore covar --model tail`, but with parameters that are fitted only once."""
    margins, residuals = [], []
    for series in returns.T:
        mean, scale = _gjr_moments(series, window)
        residuals.append((series - mean) / scale)
        recent = np.lib.stride_tricks.sliding_window_view(residuals[-1][:-1], window)
        margins.append(Ensemble(mean + scale[window:, None] * recent))
    start = copulas.Rotated(copulas.Gumbel(2.0), 180)
    return Joint(_fitted(start, np.stack(residuals, 1)[:window]), margins)


class Coverage(NamedTuple):
    covar: np.ndarray
    breached: np.ndarray  # by day: the market below its CoVaR, while the stock is in distress
    pvalue: float


def coverage_of(model: Joint, returns: Float[np.ndarray, "n 2"]) -> Coverage:
    limits = jax.jit(lambda m: (covar(m, level=LEVEL), m.margins[1].quantile(LEVEL)))(model)
    breached = np.asarray((returns < np.stack(limits, 1)).all(1))
    test = scipy.stats.binomtest(int(breached.sum()), len(breached), LEVEL**2)
    return Coverage(np.asarray(limits[0]), breached, test.pvalue)

"""The demo's one-day-ahead forecasts of two assets' returns.

There is a small network that generates ensembles, and two copula models of the conditional value at
risk (CoVaR). After the days that a model is fitted to, each of its forecasts uses only earlier
days.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy
from jaxtyping import Array, Float

from jaxscore import copulas
from jaxscore.copulas._base import Copula
from jaxscore.fitting.fit import fit
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.normal import Normal
from jaxscore.risk._covar import covar
from jaxscore.risk._garch import fit_garch
from jaxscore.scores.distances import energy_score
from jaxscore.scores.pointwise import log_score

STEPS = 1000
LEVEL = 0.1  # the probability of both the value at risk and the CoVaR
_DECAYS = (0.8, 0.94, 0.99)
_RISKMETRICS_DECAY = 0.94
_FIRST_DAYS = 20  # the days whose mean square is the initial variance
_NOISES, _HIDDEN, _BATCH, _TRAINING_MEMBERS = 4, 32, 256, 8

Values = Array | np.ndarray
Layers = list[tuple[Values, Values]]
"""The network's weight matrices, each with its bias."""


def volatility(returns: Float[np.ndarray, "n 2"], decay: float) -> Float[np.ndarray, "n 2"]:
    """Return each day's volatility, from an exponentially weighted mean of earlier squares."""
    start = np.mean(returns[:_FIRST_DAYS] ** 2, 0, keepdims=True)
    return np.sqrt(scipy.signal.lfilter([0, 1 - decay], [1, -decay], returns**2, 0, start)[0])


def features_of(returns: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 6"]:
    """Return the network's inputs: the log volatilities of both assets at three rates of decay."""
    return np.log(np.hstack([volatility(returns, decay) for decay in _DECAYS]))


@jax.jit
def generate(layers: Layers, features: Values, noise: Values) -> MultivariateEnsemble:
    """Return each day's ensemble of pairs of returns, from noise with shape (members, days, 4)."""
    (first, first_bias), (last, last_bias), (scale, scale_bias) = layers
    shape = jnp.tanh(noise @ first + first_bias[None, None]) @ last + last_bias[None, None]
    return MultivariateEnsemble(shape * jnp.exp(features @ scale + scale_bias[None])[None], axis=0)


def noise_for(rng: np.random.Generator, members: int, days: int) -> np.ndarray:
    """Return standard normal noise for `generate`."""
    return rng.standard_normal((members, days, _NOISES), np.float32)


def untrained(rng: np.random.Generator) -> Layers:
    """Return a network with small random weights."""
    shapes = (_NOISES, _HIDDEN), (_HIDDEN, 2), (2 * len(_DECAYS), 2)
    return [(0.1 * rng.standard_normal(s, np.float32), np.zeros(s[1], np.float32)) for s in shapes]


def train(
    layers: Layers, features: np.ndarray, returns: np.ndarray, rng: np.random.Generator
) -> Layers:
    """Return the layers after training them on the fair energy score.

    The fair score is unbiased for any ensemble size, so a few members per day are enough.
    """
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))

    def loss(layers: Layers, features: Array, noise: Array, y: Array) -> Array:
        return energy_score(generate(layers, features, noise), y, fair=True).mean()

    @jax.jit
    def step(layers: Layers, state: optax.OptState, *batch: Array) -> tuple[Layers, optax.OptState]:
        updates, state = optimizer.update(jax.grad(loss)(layers, *batch), state)
        return optax.apply_updates(layers, updates), state

    state = jax.jit(optimizer.init)(layers)
    for days in rng.integers(len(returns), size=(STEPS, _BATCH)):
        noise = noise_for(rng, _TRAINING_MEMBERS, _BATCH)
        layers, state = step(layers, state, features[days], noise, returns[days])
    return layers


def _gjr_moments(series: np.ndarray, window: int) -> tuple[float, np.ndarray]:
    """Return the mean and each day's volatility, from a GJR-GARCH fit to the first window."""
    model = jax.device_get(fit_garch(series[:window], volatility="gjr", errors="normal"))
    shocks = series - model.mu
    news = model.omega + (model.alpha + model.gamma * (shocks < 0)) * shocks**2
    variances, _ = scipy.signal.lfilter([0, 1], [1, -model.beta], news, zi=[shocks[:window].var()])
    return model.mu, np.sqrt(variances)


def _fit_copula(start: Copula, residuals: Float[np.ndarray, "n 2"]) -> Copula:
    """Return the copula of `start`'s family that maximises the likelihood of the ranks."""
    ranked = scipy.special.ndtri(np.asarray(copulas.pseudo_observations(residuals)))
    joint = Joint(start, [Normal(0.0, 1.0)] * 2)
    return fit(joint, ranked, score=log_score, free=["copula"]).forecast.copula


def normal_model(returns: Float[np.ndarray, "n 2"], window: int) -> Joint:
    """Return forecasts with RiskMetrics margins and a Gaussian copula, from day `window` on."""
    scales = volatility(returns, _RISKMETRICS_DECAY)
    copula = _fit_copula(copulas.Gaussian(0.5), (returns / scales)[:window])
    return Joint(copula, [Normal(0.0, scale) for scale in scales[window:].T])


def tail_model(returns: Float[np.ndarray, "n 2"], window: int) -> Joint:
    """Return the forecasts of `jaxscore covar --model tail`, but with parameters fitted once."""
    margins, residuals = [], []
    for series in returns.T:
        mean, scale = _gjr_moments(series, window)
        residuals.append((series - mean) / scale)
        recent = np.lib.stride_tricks.sliding_window_view(residuals[-1][:-1], window)
        margins.append(Ensemble(mean + scale[window:, None] * recent))
    start = copulas.Rotated(copulas.Gumbel(2.0), 180)
    return Joint(_fit_copula(start, np.stack(residuals, 1)[:window]), margins)


class Coverage(NamedTuple):
    """The daily CoVaR, its breaches, and the p-value of a binomial test of their rate."""

    covar: np.ndarray
    breached: np.ndarray  # true on a day when the stock is in distress and the market below CoVaR
    pvalue: float


def coverage_of(model: Joint, returns: Float[np.ndarray, "n 2"]) -> Coverage:
    """Backtest the model's CoVaR, which should be breached on a share `LEVEL**2` of the days."""
    limits = jax.jit(lambda m: (covar(m, level=LEVEL), m.margins[1].quantile(LEVEL)))(model)
    breached = np.asarray((returns < np.stack(limits, 1)).all(1))
    test = scipy.stats.binomtest(int(breached.sum()), len(breached), LEVEL**2)
    return Coverage(np.asarray(limits[0]), breached, test.pvalue)

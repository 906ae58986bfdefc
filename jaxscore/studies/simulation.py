"""The simulation of the paper's section 5.2: can the scores tell the truth from its rivals?"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore import kernels, weights
from jaxscore.engine.inputs import Kernel
from jaxscore.forecasts.normal import MultivariateNormal
from jaxscore.scores.convolve import convolve
from jaxscore.scores.divergence import divergence
from jaxscore.scores.l2 import l2_score
from jaxscore.scores.level_set import level_set_score
from jaxscore.weights._families import Weight

DECILES = np.arange(1, 10) / 10


class Candidate(NamedTuple):
    """A bivariate normal whose two variables share a mean and a variance."""

    mean: float = 0.0
    variance: float = 1.0
    covariance: float = 0.5


TRUTH = Candidate()
CANDIDATES = (
    TRUTH,
    *(Candidate(mean=mean) for mean in (-2, -0.4, 0.4, 2)),
    *(Candidate(variance=variance) for variance in (0.6, 0.8, 1.2, 1.4)),
    *(Candidate(covariance=covariance) for covariance in (-0.5, 0.1, 0.7, 0.9)),
)


class Design(NamedTuple):
    """The kernel, weight function and levels of one of the paper's tables."""

    surface: str  # the name of the function g whose level sets are scored
    score_name: str
    weight_name: str
    exponent: int  # the table shows score differences × 10^exponent
    kernel: Kernel
    weight: Weight
    printed_levels: tuple[float, ...]


# The levels that the paper prints, for the density, the CDF and the lower partial moment.
_DENSITY = (0.018, 0.037, 0.055, 0.073, 0.092, 0.110, 0.129, 0.147, 0.165)
_CDF = (0.035, 0.082, 0.138, 0.203, 0.277, 0.363, 0.462, 0.579, 0.731)
_LPM = (0.016, 0.047, 0.094, 0.163, 0.261, 0.401, 0.611, 0.952, 1.628)
_BOX, _BOX_NAME = weights.Uniform(-3, 3), "uniform on [-3, 3]^2"

DESIGNS = (
    Design("density", "DQS'", _BOX_NAME, 6, kernels.Dirac(), _BOX, _DENSITY),
    Design("CDF", "MCRPS'", _BOX_NAME, 5, kernels.Heaviside(), _BOX, _CDF),
    Design("LPM", "LPMS'", _BOX_NAME, 5, kernels.Ramp(1), _BOX, _LPM),
    Design("density", "DQS'", "N(0, I)", 5, kernels.Dirac(), weights.Normal(0, 1), _DENSITY),
    Design("density", "DQS'", "N(0, 2I)", 5, kernels.Dirac(), weights.Normal(0, 2**0.5), _DENSITY),
)


class Table(NamedTuple):
    """Each candidate's mean score minus the truth's.

    `differences` has one row per candidate. It has one column per level, and then one for the L²
    score.
    """

    levels: np.ndarray
    differences: np.ndarray

    @property
    def truth_wins(self) -> np.ndarray:
        """Return, for each column, whether the truth has a lower mean score than every rival."""
        return np.asarray((self.differences[1:] > 0).all(0))


def _forecast(candidates: Candidate | tuple[Candidate, ...]) -> MultivariateNormal:
    mean, variance, covariance = np.array(candidates, float).T
    cov = np.stack([variance, covariance, covariance, variance], -1)
    return MultivariateNormal(np.stack([mean, mean], -1), cov.reshape(*mean.shape, 2, 2))


def observe(key: Array, count: int) -> Float[Array, "T 2"]:
    """Return `count` draws from the true distribution."""
    return _forecast(TRUTH).sample(key, count)


def sampled_table(design: Design, y: Float[Array, "T 2"]) -> Table:
    """Return the table for a sample, at the deciles of the truth's g at the observations."""
    levels = np.quantile(convolve(_forecast(TRUTH), y, kernel=design.kernel), DECILES)
    differences = _differences(_forecast(CANDIDATES), y, levels, design.kernel, design.weight)
    return Table(levels, np.asarray(differences))


@jax.jit
def _differences(
    candidates: MultivariateNormal, y: Array, levels: Array, kernel: Kernel, weight: Weight
) -> Array:
    """Return each candidate's mean level-set scores and L² score, minus the first candidate's."""

    def means(forecast: MultivariateNormal) -> Array:
        sets = level_set_score(forecast, y, levels=levels, kernel=kernel, weight=weight)
        whole = l2_score(forecast, y, kernel=kernel, weight=weight, reduced=True)
        return jnp.append(sets.mean(0), whole.mean())

    scores = lax.map(means, candidates)
    return scores - scores[:1]


def population_table(design: Design) -> Table:
    """Return the limit of the table as the sample grows, at the levels that the paper prints."""
    levels = np.array(design.printed_levels)
    candidates, truth = _forecast(CANDIDATES), _forecast(TRUTH)
    gap = partial(divergence, candidates, truth, kernel=design.kernel, weight=design.weight)
    return Table(levels, np.column_stack([gap(levels=levels), gap()]))

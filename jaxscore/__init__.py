"""Proper scores for probabilistic forecasts and their level sets, in JAX.

Build a batch of forecasts, such as `Normal` or `Ensemble`, and pass it with the observations to a
score, such as `crps`. A score returns one value per case, and lower is better. Scores are pure
functions, so they work under `jit`, `vmap` and `grad`.

In the docstrings, "the paper" is Meng, Taylor, Ben Taieb and Li, "Scores for Multivariate
Distributions and Level Sets". Its scores convolve a forecast's density f with a kernel w, and
compare the smoothed forecast g = f ∗ w with an observation y under a weight function h. `l2_score`
and `level_set_score` are the two general forms.

The public interface is the names in `__all__`, together with `jaxscore.io`, `jaxscore.plot` and
`jaxscore.xarray`. Every other module is internal.
"""

from jaxscore import _signals  # noqa: F401  # first, so that Ctrl-C stops the command's start-up

# isort: split
from jaxscore import calibration, copulas, kernels, level_sets, risk, rules, weights
from jaxscore._version import __version__ as __version__
from jaxscore.comparison.compare import compare, compare_levels, compare_scores
from jaxscore.comparison.diebold_mariano import diebold_mariano
from jaxscore.comparison.murphy import murphy
from jaxscore.comparison.relative_skill import relative_skill
from jaxscore.families.beta import Beta
from jaxscore.families.binomial import Binomial
from jaxscore.families.censored import Censored
from jaxscore.families.exponential import Exponential
from jaxscore.families.extreme_value import GeneralizedExtremeValue
from jaxscore.families.foreign import as_forecast
from jaxscore.families.gamma import Gamma
from jaxscore.families.laplace import Laplace
from jaxscore.families.log_logistic import LogLogistic
from jaxscore.families.log_normal import LogNormal
from jaxscore.families.logistic import Logistic
from jaxscore.families.negative_binomial import NegativeBinomial
from jaxscore.families.pareto import GeneralizedPareto
from jaxscore.families.poisson import Poisson
from jaxscore.families.quantiles import Quantiles
from jaxscore.families.skew_student import SkewStudentT
from jaxscore.families.truncated import Truncated
from jaxscore.families.uniform import Uniform
from jaxscore.families.weibull import Weibull
from jaxscore.fitting.combine import combine, rolling_combine
from jaxscore.fitting.fit import fit
from jaxscore.fitting.selection import select_copula
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.forecasts.histogram import Histogram
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.low_rank import LowRankNormal
from jaxscore.forecasts.marginal import marginal
from jaxscore.forecasts.mixture import Mixture
from jaxscore.forecasts.normal import MultivariateNormal, Normal
from jaxscore.forecasts.student import MultivariateStudentT, StudentT
from jaxscore.forecasts.univariate import Support
from jaxscore.region import Region
from jaxscore.scores.brier import brier_score
from jaxscore.scores.centred import centred_mcrps
from jaxscore.scores.chunks import score_in_chunks
from jaxscore.scores.convolve import convolve
from jaxscore.scores.distances import energy_score, variogram_score
from jaxscore.scores.divergence import divergence
from jaxscore.scores.emphasis import outcome_weighted, vertically_rescaled
from jaxscore.scores.intervals import interval_score, weighted_interval_score
from jaxscore.scores.l2 import l2_score
from jaxscore.scores.level_set import level_set_score
from jaxscore.scores.named import (
    cdf_level_set_score,
    crps,
    density_level_set_score,
    lpm_level_set_score,
    lpm_score,
    mcrps,
    quadratic_score,
)
from jaxscore.scores.pointwise import dawid_sebastiani_score, log_score, quantile_score
from jaxscore.scores.projected import projected_quantile_score

__all__ = [
    "Beta",
    "Binomial",
    "Censored",
    "Ensemble",
    "Exponential",
    "Forecast",
    "Gamma",
    "GeneralizedExtremeValue",
    "GeneralizedPareto",
    "Histogram",
    "Joint",
    "Laplace",
    "LogLogistic",
    "LogNormal",
    "Logistic",
    "LowRankNormal",
    "Mixture",
    "MultivariateEnsemble",
    "MultivariateNormal",
    "MultivariateStudentT",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Quantiles",
    "Region",
    "SkewStudentT",
    "StudentT",
    "Support",
    "Truncated",
    "Uniform",
    "Weibull",
    "as_forecast",
    "brier_score",
    "calibration",
    "cdf_level_set_score",
    "centred_mcrps",
    "combine",
    "compare",
    "compare_levels",
    "compare_scores",
    "convolve",
    "copulas",
    "crps",
    "dawid_sebastiani_score",
    "density_level_set_score",
    "diebold_mariano",
    "divergence",
    "energy_score",
    "fit",
    "interval_score",
    "kernels",
    "l2_score",
    "level_set_score",
    "level_sets",
    "log_score",
    "lpm_level_set_score",
    "lpm_score",
    "marginal",
    "mcrps",
    "murphy",
    "outcome_weighted",
    "projected_quantile_score",
    "quadratic_score",
    "quantile_score",
    "relative_skill",
    "risk",
    "rolling_combine",
    "rules",
    "score_in_chunks",
    "select_copula",
    "variogram_score",
    "vertically_rescaled",
    "weighted_interval_score",
    "weights",
]

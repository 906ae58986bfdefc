"""The conversion of numpyro's and distrax's distributions into forecasts.

Neither library is imported. A distribution is recognised by the names of its classes.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.copulas import Independence
from jaxscore.core.arrays import Shape
from jaxscore.core.cases import map_batch_axes, with_batch_shape
from jaxscore.core.covariance import diagonal_matrix
from jaxscore.families.beta import Beta
from jaxscore.families.binomial import Binomial
from jaxscore.families.censored import Censored
from jaxscore.families.exponential import Exponential
from jaxscore.families.extreme_value import GeneralizedExtremeValue
from jaxscore.families.foreign_subclasses import Distribution, changes_distribution
from jaxscore.families.gamma import Gamma
from jaxscore.families.laplace import Laplace
from jaxscore.families.log_logistic import LogLogistic
from jaxscore.families.log_normal import LogNormal
from jaxscore.families.logistic import Logistic
from jaxscore.families.negative_binomial import NegativeBinomial
from jaxscore.families.pareto import GeneralizedPareto
from jaxscore.families.poisson import Poisson
from jaxscore.families.truncated import Truncated
from jaxscore.families.uniform import Uniform
from jaxscore.families.weibull import Weibull
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.low_rank import LowRankNormal
from jaxscore.forecasts.mixture import Mixture
from jaxscore.forecasts.normal import MultivariateNormal, Normal
from jaxscore.forecasts.student import MultivariateStudentT, StudentT

_LIBRARIES = ("numpyro", "distrax", "tensorflow_probability")
_INSTEAD = "For another family, subclass js.Forecast, or score a js.Ensemble of its draws."


def as_forecast(distribution: Any) -> Forecast:
    """Return a numpyro or distrax distribution as a forecast of the same family.

    Mixtures are converted too, as are truncated, clipped, independent and expanded distributions.
    The result is differentiable in the distribution's parameters.

    numpyro's `LowRankMultivariateNormal` becomes a `LowRankNormal`. distrax's
    `MultivariateNormalDiagPlusLowRank` becomes a `MultivariateNormal`, because only a square root
    of its covariance is a diagonal plus a matrix of low rank.

    Args:
        distribution: The distribution to convert. A forecast is returned unchanged.

    Returns:
        A forecast with the distribution's batch shape and event shape.

    Raises:
        TypeError: If this library has no such family, or if the distribution is of a subclass that
            changes its parent's density, CDF or draws.

    >>> from numpyro.distributions import Normal
    >>> print(f"{js.crps(js.as_forecast(Normal(0.0, 1.0)), -3):.4f}")
    2.4366
    """
    if isinstance(distribution, Forecast):
        return distribution
    name = type(distribution).__name__
    known = (cls for cls in type(distribution).__mro__ if cls.__module__.startswith(_LIBRARIES))
    if (family := next((cls for cls in known if cls.__name__ in _CONVERTERS), None)) is None:
        raise TypeError(
            f"as_forecast takes numpyro's and distrax's versions of this library's families, not "
            f"{name}. {_INSTEAD}"
        )
    if changes_distribution(distribution, family):
        raise TypeError(
            f"{name} overrides how {family.__name__} computes its density, CDF or draws, so "
            f"as_forecast cannot treat it as that family. {_INSTEAD}"
        )
    return _CONVERTERS[family.__name__](distribution)


def _attribute(source: Distribution, *names: str) -> Any:
    """Return the first of these attributes that exists, since the libraries differ in names."""
    return getattr(source, next((name for name in names if hasattr(source, name)), names[0]))


def _broadcast(value: Array, source: Distribution, own: Shape = ()) -> Array:
    """Broadcast a parameter to the source's batch shape, followed by the parameter's own axes."""
    shape = tuple(source.batch_shape) + own
    return value if jnp.shape(value) == shape else jnp.broadcast_to(value, shape)


def _loc(source: Distribution, dtype: DTypeLike) -> Array:
    """Return a multivariate distribution's location in full. A missing location is zero."""
    loc = jnp.zeros((), dtype) if source.loc is None else source.loc
    return _broadcast(loc, source, tuple(source.event_shape))


def _loc_and_factor(source: Distribution, factor: Array | None) -> tuple[Array, Array]:
    """Return the location and Cholesky factor. A missing factor comes from the covariance."""
    factor = jnp.linalg.cholesky(source.covariance()) if factor is None else factor
    # The libraries ignore whatever lies above the diagonal.
    return _loc(source, factor.dtype), jnp.tril(factor)


def _multivariate_normal(source: Distribution, factor: Array | None = None) -> Forecast:
    return MultivariateNormal.from_cholesky(*_loc_and_factor(source, factor))


def _low_rank_normal(source: Distribution, factor: Array, variances: Array) -> Forecast:
    return LowRankNormal(_loc(source, factor.dtype), factor, jnp.sqrt(variances))


def _independent(source: Distribution) -> Forecast:
    """Return the forecast of independent variables, which the source holds on a batch axis."""
    inner = as_forecast(_attribute(source, "base_dist", "distribution"))
    if not tuple(source.event_shape) or tuple(source.event_shape) == inner.event_shape:
        return inner
    if len(source.event_shape) != 1:
        raise ValueError(
            f"A forecast's variables lie on one axis, but this event shape is "
            f"{tuple(source.event_shape)}. Flatten them first."
        )
    if isinstance(inner, Normal):
        loc, scale = jnp.broadcast_arrays(inner.loc, inner.scale)
        return MultivariateNormal.from_cholesky(loc, diagonal_matrix(scale))
    if inner.event_shape:
        raise TypeError("as_forecast joins only univariate variables. Build a js.Joint instead.")
    if isinstance(inner, StudentT) and source.event_shape[0] == 1:
        df, loc, scale = jnp.broadcast_arrays(inner.df, inner.loc, inner.scale)
        return MultivariateStudentT.from_cholesky(df[..., 0], loc, scale[..., None])
    shape = *source.batch_shape, *source.event_shape

    def margin(j: int) -> Forecast:
        def entry(leaf: Array, rank: int) -> Array:
            return jnp.take(jnp.broadcast_to(leaf, shape + leaf.shape[rank:]), j, len(shape) - 1)

        return map_batch_axes(entry, inner)

    return Joint(Independence(), [*map(margin, range(shape[-1]))])


def _truncated(source: Distribution) -> Forecast:
    ends = getattr(source, "low", -math.inf), getattr(source, "high", math.inf)
    return Truncated(as_forecast(source.base_dist), *ends)


def _half_cauchy(source: Distribution) -> Forecast:
    loc = getattr(source, "loc", 0)
    return Truncated(StudentT(1, loc, source.scale), low=loc)


def _beta(source: Distribution) -> Forecast:
    a = _attribute(source, "concentration1", "alpha")
    return Beta(a, _attribute(source, "concentration0", "beta"))


def _pareto(source: Distribution) -> Forecast:
    alpha, scale = jnp.broadcast_arrays(_attribute(source, "alpha", "concentration"), source.scale)
    return GeneralizedPareto(1 / alpha, scale, scale / alpha)


def _gamma_poisson(source: Distribution) -> Forecast:
    concentration, rate = jnp.broadcast_arrays(source.concentration, source.rate)
    return NegativeBinomial(concentration / rate, concentration)


def _probs(source: Distribution) -> Array:
    return source.probs_parameter() if hasattr(source, "probs_parameter") else source.probs


def _mixing_probs(source: Distribution) -> Array:
    return _probs(_attribute(source, "mixing_distribution", "mixture_distribution"))


def _mixture_same_family(source: Distribution) -> Forecast:
    components = _attribute(source, "component_distribution", "components_distribution")
    return Mixture(_mixing_probs(source), as_forecast(components))


def _mixture_of_two(source: Distribution) -> Forecast:
    first = jnp.asarray(source.prob_a)
    parts = [as_forecast(_attribute(source, f"component_{k}", f"_component_{k}")) for k in "ab"]
    return Mixture(jnp.stack([first, 1 - first], -1), parts)


# The converters are listed by the name of the distribution's class.
_CONVERTERS: dict[str, Callable[[Distribution], Forecast]] = {
    "Normal": lambda d: Normal(_broadcast(d.loc, d), d.scale),
    "StudentT": lambda d: StudentT(d.df, _broadcast(d.loc, d), d.scale),
    "Cauchy": lambda d: StudentT(1, _broadcast(d.loc, d), d.scale),
    "Logistic": lambda d: Logistic(_broadcast(d.loc, d), d.scale),
    "Laplace": lambda d: Laplace(_broadcast(d.loc, d), d.scale),
    "Exponential": lambda d: Exponential(1 / jnp.asarray(d.rate)),
    "Gamma": lambda d: Gamma(d.concentration, 1 / jnp.asarray(d.rate)),
    "Weibull": lambda d: Weibull(d.concentration, d.scale),
    "LogNormal": lambda d: LogNormal(d.loc, d.scale),
    "LogLogistic": lambda d: LogLogistic(d.loc, d.scale),
    "Uniform": lambda d: Uniform(d.low, d.high),
    "Beta": _beta,
    "Gumbel": lambda d: GeneralizedExtremeValue(0, _broadcast(d.loc, d), d.scale),
    "GeneralizedExtremeValue": lambda d: GeneralizedExtremeValue(d.concentration, d.loc, d.scale),
    "GeneralizedPareto": lambda d: GeneralizedPareto(d.concentration, d.loc, d.scale),
    "Pareto": _pareto,
    "Poisson": lambda d: Poisson(d.rate),
    **dict.fromkeys(("GammaPoisson", "NegativeBinomialLogits"), _gamma_poisson),
    "BinomialProbs": lambda d: Binomial(d.total_count, d.probs),
    "BinomialLogits": lambda d: Binomial(d.total_count, d.probs),
    **{f"Bernoulli{form}": lambda d: Binomial(1, _probs(d)) for form in ("", "Probs", "Logits")},
    "HalfNormal": lambda d: Truncated(Normal(0, d.scale), low=0),
    "HalfCauchy": _half_cauchy,
    **{
        f"{side}Truncated{kind}": _truncated
        for side in ("Left", "Right", "TwoSided")
        for kind in ("Distribution", "Gamma")
    },
    "Clipped": lambda d: Censored(as_forecast(d._distribution), d.minimum, d.maximum),
    "MultivariateNormal": lambda d: _multivariate_normal(d, d.scale_tril),
    "LowRankMultivariateNormal": lambda d: _low_rank_normal(d, d.cov_factor, d.cov_diag),
    "MultivariateNormalDiagPlusLowRankCovariance": lambda d: _low_rank_normal(
        d, jnp.asarray(d.cov_perturb_factor), jnp.asarray(d.cov_diag_factor)
    ),
    "MultivariateNormalTriL": lambda d: _multivariate_normal(d, d.scale_tril),
    "MultivariateNormalTri": lambda d: _multivariate_normal(d, d.scale_tri if d.is_lower else None),
    "MultivariateNormalDiag": lambda d: _multivariate_normal(d, diagonal_matrix(d.stddev())),
    "MultivariateNormalFromBijector": _multivariate_normal,
    "MultivariateNormalLinearOperator": _multivariate_normal,
    "MultivariateStudentT": lambda d: MultivariateStudentT.from_cholesky(
        d.df, *_loc_and_factor(d, d.scale_tril)
    ),
    "Independent": _independent,
    "ExpandedDistribution": lambda d: with_batch_shape(as_forecast(d.base_dist), d.batch_shape),
    "MixtureSameFamily": _mixture_same_family,
    "MixtureGeneral": lambda d: Mixture(
        _mixing_probs(d), [*map(as_forecast, d.component_distributions)]
    ),
    "MixtureOfTwo": _mixture_of_two,
}

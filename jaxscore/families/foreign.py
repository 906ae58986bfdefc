"""Distributions of numpyro and distrax as forecasts. Neither library is imported."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.copulas import Independence
from jaxscore.core.arrays import Shape
from jaxscore.core.cases import map_batch_axes, with_batch_shape
from jaxscore.families.beta import Beta
from jaxscore.families.binomial import Binomial
from jaxscore.families.censored import Censored
from jaxscore.families.exponential import Exponential
from jaxscore.families.extreme_value import GeneralizedExtremeValue
from jaxscore.families.foreign_subclasses import changes_distribution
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
from jaxscore.forecasts.mixture import Mixture
from jaxscore.forecasts.normal import MultivariateNormal, Normal
from jaxscore.forecasts.student import MultivariateStudentT, StudentT

_LIBRARIES = ("numpyro", "distrax", "tensorflow_probability")
_INSTEAD = "For another family, subclass js.Forecast, or score a js.Ensemble of its draws."


def as_forecast(distribution: Any) -> Forecast:
    """Return a numpyro or distrax distribution as a forecast of the same family.

    The result is differentiable in the distribution's parameters. Mixtures, and truncated,
    clipped, independent and expanded forms are converted too, and a forecast is returned as it is.
    A subclass that changes its parent's density, CDF or draws raises a `TypeError`.

    Args:
        distribution: Its batch and event shapes become the forecast's.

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


def _first(source: Any, *names: str) -> Any:
    """The libraries name the same thing differently."""
    return getattr(source, next((name for name in names if hasattr(source, name)), names[0]))


def _stretched(value: Any, source: Any, own: Shape = ()) -> Array:
    shape = tuple(source.batch_shape) + own
    return value if jnp.shape(value) == shape else jnp.broadcast_to(value, shape)


def _loc_and_factor(source: Any, factor: Any) -> tuple[Array, Array]:
    """If the source holds no lower triangular `factor`, one is computed from its covariance."""
    factor = jnp.linalg.cholesky(source.covariance()) if factor is None else factor
    loc = jnp.zeros((), factor.dtype) if source.loc is None else source.loc
    # The libraries ignore whatever lies above the diagonal.
    return _stretched(loc, source, tuple(source.event_shape)), jnp.tril(factor)


def _multivariate_normal(source: Any, factor: Any = None) -> Forecast:
    return MultivariateNormal.from_cholesky(*_loc_and_factor(source, factor))


def _diagonal(entries: Array) -> Array:
    on = jnp.broadcast_to(
        jnp.eye(entries.shape[-1], dtype=bool), entries.shape + entries.shape[-1:]
    )
    return jnp.where(on, entries[..., None], 0.0)


def _independent(source: Any) -> Forecast:
    inner = as_forecast(_first(source, "base_dist", "distribution"))
    if not tuple(source.event_shape) or tuple(source.event_shape) == inner.event_shape:
        return inner
    if len(source.event_shape) != 1:
        raise ValueError(
            f"A forecast's variables lie on one axis, but this event shape is "
            f"{tuple(source.event_shape)}. Flatten them first."
        )
    if isinstance(inner, Normal):
        loc, scale = jnp.broadcast_arrays(inner.loc, inner.scale)
        return MultivariateNormal.from_cholesky(loc, _diagonal(scale))
    if inner.event_shape:
        raise TypeError("as_forecast takes independent univariate variables; use js.Joint.")
    if isinstance(inner, StudentT) and source.event_shape[0] == 1:
        df, loc, scale = jnp.broadcast_arrays(inner.df, inner.loc, inner.scale)
        return MultivariateStudentT.from_cholesky(df[..., 0], loc, scale[..., None])
    shape = *source.batch_shape, *source.event_shape

    def margin(j: int) -> Forecast:
        def entry(leaf: Array, rank: int) -> Array:
            return jnp.take(jnp.broadcast_to(leaf, shape + leaf.shape[rank:]), j, len(shape) - 1)

        return map_batch_axes(entry, inner)

    return Joint(Independence(), [*map(margin, range(shape[-1]))])


def _truncated(source: Any) -> Forecast:
    ends = getattr(source, "low", -math.inf), getattr(source, "high", math.inf)
    return Truncated(as_forecast(source.base_dist), *ends)


def _half_cauchy(source: Any) -> Forecast:
    loc = getattr(source, "loc", 0)
    return Truncated(StudentT(1, loc, source.scale), low=loc)


def _clipped(source: Any) -> Forecast:
    return Censored(as_forecast(source._distribution), source.minimum, source.maximum)


def _beta(source: Any) -> Forecast:
    return Beta(_first(source, "concentration1", "alpha"), _first(source, "concentration0", "beta"))


def _pareto(source: Any) -> Forecast:
    alpha, scale = jnp.broadcast_arrays(_first(source, "alpha", "concentration"), source.scale)
    return GeneralizedPareto(1 / alpha, scale, scale / alpha)


def _gamma_poisson(source: Any) -> Forecast:
    concentration, rate = jnp.broadcast_arrays(source.concentration, source.rate)
    return NegativeBinomial(concentration / rate, concentration)


def _probs(source: Any) -> Array:
    return source.probs_parameter() if hasattr(source, "probs_parameter") else source.probs


def _expanded(source: Any) -> Forecast:
    return with_batch_shape(as_forecast(source.base_dist), tuple(source.batch_shape))


def _mixing_probs(source: Any) -> Array:
    return _probs(_first(source, "mixing_distribution", "mixture_distribution"))


def _same_family(source: Any) -> Forecast:
    components = _first(source, "component_distribution", "components_distribution")
    return Mixture(_mixing_probs(source), as_forecast(components))


def _two(source: Any) -> Forecast:
    first = jnp.asarray(source.prob_a)
    parts = [as_forecast(_first(source, f"component_{k}", f"_component_{k}")) for k in "ab"]
    return Mixture(jnp.stack([first, 1 - first], -1), parts)


_CONVERTERS: dict[str, Callable[[Any], Forecast]] = {
    "Normal": lambda d: Normal(_stretched(d.loc, d), d.scale),
    "StudentT": lambda d: StudentT(d.df, _stretched(d.loc, d), d.scale),
    "Cauchy": lambda d: StudentT(1, _stretched(d.loc, d), d.scale),
    "Logistic": lambda d: Logistic(_stretched(d.loc, d), d.scale),
    "Laplace": lambda d: Laplace(_stretched(d.loc, d), d.scale),
    "Exponential": lambda d: Exponential(1 / jnp.asarray(d.rate)),
    "Gamma": lambda d: Gamma(d.concentration, 1 / jnp.asarray(d.rate)),
    "Weibull": lambda d: Weibull(d.concentration, d.scale),
    "LogNormal": lambda d: LogNormal(d.loc, d.scale),
    "LogLogistic": lambda d: LogLogistic(d.loc, d.scale),
    "Uniform": lambda d: Uniform(d.low, d.high),
    "Beta": _beta,
    "Gumbel": lambda d: GeneralizedExtremeValue(0, _stretched(d.loc, d), d.scale),
    "GeneralizedExtremeValue": lambda d: GeneralizedExtremeValue(d.concentration, d.loc, d.scale),
    "GeneralizedPareto": lambda d: GeneralizedPareto(d.concentration, d.loc, d.scale),
    "Pareto": _pareto,
    "Poisson": lambda d: Poisson(d.rate),
    **dict.fromkeys(("GammaPoisson", "NegativeBinomialLogits"), _gamma_poisson),
    **dict.fromkeys(
        ("BinomialProbs", "BinomialLogits"), lambda d: Binomial(d.total_count, d.probs)
    ),
    **dict.fromkeys(
        ("Bernoulli", "BernoulliProbs", "BernoulliLogits"), lambda d: Binomial(1, _probs(d))
    ),
    "HalfNormal": lambda d: Truncated(Normal(0, d.scale), low=0),
    "HalfCauchy": _half_cauchy,
    **{
        f"{side}Truncated{kind}": _truncated
        for side in ("Left", "Right", "TwoSided")
        for kind in ("Distribution", "Gamma")
    },
    "Clipped": _clipped,
    **dict.fromkeys(
        ("MultivariateNormal", "LowRankMultivariateNormal", "MultivariateNormalTriL"),
        lambda d: _multivariate_normal(d, d.scale_tril),
    ),
    "MultivariateNormalTri": lambda d: _multivariate_normal(d, d.scale_tri if d.is_lower else None),
    "MultivariateNormalDiag": lambda d: _multivariate_normal(d, _diagonal(d.stddev())),
    "MultivariateNormalFromBijector": _multivariate_normal,
    "MultivariateNormalLinearOperator": _multivariate_normal,
    "MultivariateStudentT": lambda d: MultivariateStudentT.from_cholesky(
        d.df, *_loc_and_factor(d, d.scale_tril)
    ),
    "Independent": _independent,
    "ExpandedDistribution": _expanded,
    "MixtureSameFamily": _same_family,
    "MixtureGeneral": lambda d: Mixture(
        _mixing_probs(d), [*map(as_forecast, d.component_distributions)]
    ),
    "MixtureOfTwo": _two,
}

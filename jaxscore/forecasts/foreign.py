"""Distributions of numpyro and distrax as forecasts. Neither library is imported."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.copulas import Independence
from jaxscore.core.arrays import Shape
from jaxscore.core.cases import with_batch_shape
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.mixture import Mixture
from jaxscore.forecasts.normal import MultivariateNormal, Normal
from jaxscore.forecasts.student import MultivariateStudentT, StudentT

_LIBRARIES = ("numpyro", "distrax", "tensorflow_probability")


def as_forecast(distribution: Any) -> Forecast:
    """A numpyro or distrax normal, t or mixture as a forecast, differentiable in its parameters.

    Independent and expanded forms of these are taken too. A forecast is returned as it is.

    >>> from numpyro.distributions import Normal
    >>> print(f"{js.crps(js.as_forecast(Normal(0.0, 1.0)), -3):.4f}")
    2.4366
    """
    if isinstance(distribution, Forecast):
        return distribution
    for cls in type(distribution).__mro__:
        if cls.__module__.startswith(_LIBRARIES) and cls.__name__ in _CONVERTERS:
            return _CONVERTERS[cls.__name__](distribution)
    raise TypeError(
        f"as_forecast takes a numpyro or distrax normal, t or mixture, not "
        f"{type(distribution).__name__}. For another family, subclass js.Forecast, or score a "
        "js.Ensemble of its draws."
    )


def _first(source: Any, *names: str) -> Any:
    """The libraries name the same thing differently."""
    return getattr(source, next((name for name in names if hasattr(source, name)), names[0]))


def _stretched(value: Any, source: Any, own: Shape = ()) -> Array:
    shape = tuple(source.batch_shape) + own
    return value if jnp.shape(value) == shape else jnp.broadcast_to(value, shape)


def _loc_and_factor(source: Any) -> tuple[Array, Array]:
    factor = getattr(source, "scale_tril", None)
    if factor is None and getattr(source, "is_lower", False):
        factor = source.scale_tri
    if factor is None and getattr(source, "scale_diag", None) is not None:
        factor = _diagonal(source.scale_diag)
    if factor is None:
        factor = jnp.linalg.cholesky(source.covariance())
    loc = jnp.zeros((), factor.dtype) if source.loc is None else source.loc
    # The libraries ignore whatever lies above the diagonal.
    return _stretched(loc, source, tuple(source.event_shape)), jnp.tril(factor)


def _multivariate_normal(source: Any) -> Forecast:
    return MultivariateNormal.from_cholesky(*_loc_and_factor(source))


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
    if not isinstance(inner, StudentT):
        raise TypeError("as_forecast takes independent normal or t variables; use js.Joint.")
    df, loc, scale = jnp.broadcast_arrays(inner.df, inner.loc, inner.scale)
    if loc.shape[-1] == 1:
        return MultivariateStudentT.from_cholesky(df[..., 0], loc, scale[..., None])
    margins = [StudentT(df[..., j], loc[..., j], scale[..., j]) for j in range(loc.shape[-1])]
    return Joint(Independence(), margins)


def _expanded(source: Any) -> Forecast:
    return with_batch_shape(as_forecast(source.base_dist), tuple(source.batch_shape))


def _mixing_probs(source: Any) -> Array:
    mixing = _first(source, "mixing_distribution", "mixture_distribution")
    return mixing.probs_parameter() if hasattr(mixing, "probs_parameter") else mixing.probs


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
    "MultivariateNormal": _multivariate_normal,
    "LowRankMultivariateNormal": _multivariate_normal,
    "MultivariateNormalFromBijector": _multivariate_normal,
    "MultivariateNormalLinearOperator": _multivariate_normal,
    "MultivariateStudentT": lambda d: MultivariateStudentT.from_cholesky(d.df, *_loc_and_factor(d)),
    "Independent": _independent,
    "ExpandedDistribution": _expanded,
    "MixtureSameFamily": _same_family,
    "MixtureGeneral": lambda d: Mixture(
        _mixing_probs(d), [*map(as_forecast, d.component_distributions)]
    ),
    "MixtureOfTwo": _two,
}

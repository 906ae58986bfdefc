"""The energy and variogram scores, which are means of distances."""

import math
import numbers
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore import rules
from jaxscore.core.arrays import Numbers, as_floats, cast, flag, float_types, masked
from jaxscore.core.batches import map_cases, points_per_owner
from jaxscore.core.derivatives import not_below_zero
from jaxscore.core.devices import Batched, over_devices
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.ensemble import Atoms, Ensemble, MultivariateEnsemble
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.sampled import dealt
from jaxscore.integration.ensembles import energy, pair_sums, variogram
from jaxscore.kernels import Heaviside
from jaxscore.scores.inputs import check_fair, check_forecast, checked_options, observations_for
from jaxscore.scores.l2 import l2_score
from jaxscore.scores.members import is_direct, score_directly
from jaxscore.scores.setting import law_of, resolve
from jaxscore.scores.tails import with_moment
from jaxscore.special.sobol import fixed_uniforms
from jaxscore.weights._families import Density, Weight

Draws = rules.MonteCarlo | rules.Sobol

_DEFAULT_DRAWS = 2**13


def energy_score(
    forecast: Forecast,
    y: Numbers,
    *,
    weight: Weight | None = None,
    fair: bool = False,
    rule: Draws | None = None,
) -> Float[Array, "..."]:
    """E‖X − y‖ − E‖X − X′‖ / 2 for each case, which in one variable is the CRPS.

    Args:
        forecast: A batch of forecasts. An ensemble's score is exact, whatever the rule.
        y: Observations, `(..., d)`.
        weight: Measure each variable by the mass of its factor of h. `Lebesgue(low=t)` gives the
            threshold-weighted score, in which x becomes max(x, t).
        fair: For an ensemble, pair no member with itself.
        rule: `MonteCarlo` or `Sobol` draws from the forecast; by default 8,192 fixed Sobol pairs.

    >>> print(js.energy_score(js.MultivariateEnsemble([[0, 0], [3, 4]]), [0, 0]))
    1.25
    """
    check_forecast(forecast)
    _check_draws(rule)
    weight = checked_options(Heaviside(), weight, None)
    exact = rule is None or isinstance(forecast, Ensemble | MultivariateEnsemble)
    if exact and math.prod(forecast.event_shape) == 1:
        return l2_score(forecast, y, kernel=Heaviside(), weight=weight, fair=fair)
    if isinstance(weight, Density):
        raise ValueError("The energy score takes a Lebesgue, Uniform or Normal weight.")
    if flag(fair, "fair"):
        check_fair(forecast)
    y = observations_for(forecast, y, weight)
    cases = forecast, Batched(y, len(forecast.event_shape)), Batched(with_moment(forecast, 0.5))
    return over_devices(_energy_score, cases, (weight, rule), (bool(fair),))


def _check_draws(rule: Any) -> None:
    if not isinstance(rule, Draws | None):
        raise TypeError(
            "This score draws from the forecast, so rule must be None, js.rules.MonteCarlo or "
            f"js.rules.Sobol, not {type(rule).__name__}."
        )


def _uniforms(rule: Draws | None, law: Law, sets: int, dtype: Any) -> tuple[Array, ...]:
    columns = sets * (law.dim + 1)
    u = (
        fixed_uniforms(_DEFAULT_DRAWS, columns, dtype)
        if rule is None
        else rule._uniforms(columns, dtype)
    )
    return dealt(u, law, sets)


def _energy_score(
    forecast: Forecast, y: Array, finite: Array, weight: Weight, rule: Draws | None, fair: bool
) -> Array:
    result_type, dtype = float_types(forecast, y)
    setting = resolve(Heaviside(), weight, None, forecast.event_shape, dtype)
    if is_direct(forecast, y):
        score = score_directly(energy.of_cases, forecast, y, setting.measure, fair, dtype)
        return masked(score if fair else not_below_zero(score), setting.valid).astype(result_type)
    law, valid = law_of(forecast, None, dtype)
    y, observed = setting.points(cast(y, dtype), forecast.event_shape)
    count = points_per_owner(valid.shape, y)
    if isinstance(law, Atoms):
        valid &= (law.weights > 0).sum(-1) > int(fair)
        one = partial(energy.of_members, measure=setting.measure, fair=fair)
        score = map_cases(one, law, valid.shape, y, max(pair_sums.work(law.size), law.size * count))
    else:
        u = _uniforms(rule, law, 2, dtype)
        one = partial(energy.of_draws, measure=setting.measure, u=u)
        score = map_cases(one, law, valid.shape, y, len(u[0]) * law.size * count, recompute=True)
    score = score if fair else not_below_zero(score)
    return masked(score, valid, observed, finite, setting.valid).astype(result_type)


def variogram_score(
    forecast: Forecast,
    y: Numbers,
    *,
    order: float = 0.5,
    pair_weights: Numbers | None = None,
    rule: Draws | None = None,
) -> Float[Array, "..."]:
    """Σ (E|X_i − X_j|^order − |y_i − y_j|^order)² over all ordered pairs of variables.

    Args:
        forecast: A batch of forecasts. An ensemble's score is exact, whatever the rule.
        y: Observations, `(..., d)`.
        order: A positive Python number.
        pair_weights: `(d, d)`, a weight for each term; by default 1.
        rule: `MonteCarlo` or `Sobol` draws from the forecast; by default 8,192 fixed Sobol points,
            or for normals the exact value.

    >>> print(js.variogram_score(js.MultivariateEnsemble([[0, 0], [0, 4]]), [0, 0]))
    2.0
    """
    check_forecast(forecast)
    _check_draws(rule)
    if isinstance(order, bool) or not isinstance(order, numbers.Real):
        raise TypeError(f"order must be a Python number, not {order!r}.")
    if not 0 < float(order) < math.inf:
        raise ValueError(f"order must be positive and finite, not {order}.")
    if (dim := math.prod(forecast.event_shape)) < 2:
        raise ValueError(
            "The variogram score needs two or more variables, as in js.MultivariateEnsemble with "
            "members of shape (..., N, d)."
        )
    if pair_weights is not None:
        pair_weights = as_floats(
            pair_weights,
            "pair_weights",
            _are_weights,
            "be finite and non-negative, and not all zero",
        )
        if pair_weights.shape != (dim, dim):
            raise ValueError(f"pair_weights must be ({dim}, {dim}), not {pair_weights.shape}.")
    y = observations_for(forecast, y)
    cases = forecast, Batched(y, 1), Batched(with_moment(forecast, float(order)))
    return over_devices(_variogram_score, cases, (pair_weights, rule), (float(order),))


def _are_weights(array: Any) -> Any:
    return ((array >= 0) & (array < math.inf)).all() & (array > 0).any()


def _variogram_score(
    forecast: Forecast, y: Array, finite: Array, pair_weights: Any, rule: Draws | None, order: float
) -> Array:
    result_type, dtype = float_types(forecast, y)
    shape = forecast.event_shape * 2
    pair_weights = jnp.ones(shape, dtype) if pair_weights is None else pair_weights.astype(dtype)
    sound = _are_weights(pair_weights)
    pair_weights = jnp.where(sound, pair_weights, 1.0)
    if is_direct(forecast, y):
        score = score_directly(
            partial(variogram.of_cases, order), forecast, y, pair_weights, False, dtype
        )
        return masked(score, sound).astype(result_type)
    (law, valid), observed = law_of(forecast, None, dtype), jnp.isfinite(y).all(-1)
    u = None if isinstance(law, Atoms) else _uniforms(rule, law, 1, dtype)[0]
    one = partial(
        variogram.against_many, pair_weights=pair_weights, order=order, u=u, exact=rule is None
    )
    y = jnp.where(observed[..., None], cast(y, dtype), 0.0)
    work = (law.size * (1 if u is None else len(u)) + points_per_owner(valid.shape, y)) * law.dim**2
    score = map_cases(one, law, valid.shape, y, work, recompute=True)
    return masked(score, valid, observed, finite, sound).astype(result_type)

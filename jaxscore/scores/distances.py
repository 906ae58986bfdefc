"""The energy and variogram scores, which are means of distances."""

import math
import numbers
from typing import Any

from jaxtyping import Array, Float

from jaxscore import rules
from jaxscore.core.arrays import Numbers, as_floats
from jaxscore.forecasts.base import Forecast
from jaxscore.integration.problem import Kind, Options
from jaxscore.kernels import Heaviside
from jaxscore.scores.driver import Call, evaluate
from jaxscore.scores.inputs import are_pair_weights, check_forecast, checked_options, fair_part
from jaxscore.scores.l2 import l2_score
from jaxscore.scores.members import is_ensemble
from jaxscore.weights._families import Density, Weight

Draws = rules.MonteCarlo | rules.Sobol


def energy_score(
    forecast: Forecast,
    y: Numbers,
    *,
    weight: Weight | None = None,
    variable_weights: Numbers | None = None,
    fair: bool | float = False,
    rule: Draws | None = None,
) -> Float[Array, "..."]:
    """E‖X − y‖ − E‖X − X′‖ / 2 for each case, which in one variable is the CRPS.

    See Gneiting and Raftery (2007).

    Args:
        forecast: A batch of forecasts. An ensemble's score is exact, whatever the rule.
        y: Observations, `(..., d)`.
        weight: Measure each variable by the mass of its factor of h. `Lebesgue(low=t)` gives the
            threshold-weighted score, in which x becomes max(x, t).
        variable_weights: v ≥ 0 in ‖x‖² = Σ v x², such as areas; it broadcasts as `y` does. A
            variable with v = 0 is left out, of the derivatives too, and may be NaN.
        fair: For an ensemble, pair no member with itself. A fraction such as 0.95 gives that much
            of the fair score, and the rest of the plain.
        rule: `MonteCarlo` or `Sobol` draws from the forecast; by default 8,192 fixed Sobol pairs.

    >>> print(js.energy_score(js.MultivariateEnsemble([[0, 0], [3, 4]]), [0, 0]))
    1.25
    """
    check_forecast(forecast)
    _check_draws(rule)
    weight = checked_options(Heaviside(), weight, None)
    exact = (rule is None or is_ensemble(forecast)) and variable_weights is None
    fair = fair_part(fair, forecast)
    if exact and math.prod(forecast.event_shape) == 1 and not (fair and forecast.event_shape):
        return l2_score(forecast, y, kernel=Heaviside(), weight=weight, fair=fair)
    if isinstance(weight, Density):
        raise ValueError("The energy score takes a Lebesgue, Uniform or Normal weight.")
    options = Options(Kind.ENERGY, forecast.event_shape, fair=fair)
    call = Call(weight=weight, rule=rule, variable_weights=variable_weights)
    return evaluate(options, forecast, y, call)


def _check_draws(rule: Any) -> None:
    if not isinstance(rule, Draws | None):
        raise TypeError(
            "This score draws from the forecast, so rule must be None, js.rules.MonteCarlo or "
            f"js.rules.Sobol, not {type(rule).__name__}."
        )


def variogram_score(
    forecast: Forecast,
    y: Numbers,
    *,
    order: float = 0.5,
    pair_weights: Numbers | None = None,
    fair: bool | float = False,
    rule: Draws | None = None,
) -> Float[Array, "..."]:
    """Σ (E|X_i − X_j|^order − |y_i − y_j|^order)² over all ordered pairs of variables.

    See Scheuerer and Hamill (2015).

    Args:
        forecast: A batch of forecasts. An ensemble's score is exact, whatever the rule.
        y: Observations, `(..., d)`.
        order: A positive Python number.
        pair_weights: `(d, d)`, a weight for each term; by default 1.
        fair: For an ensemble, square its mean without pairing a member with itself, which is
            unbiased. A fraction gives that much of the fair score.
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
        demand = "be finite and non-negative, and not all zero"
        pair_weights = as_floats(pair_weights, "pair_weights", are_pair_weights, demand)
        if pair_weights.shape != (dim, dim):
            raise ValueError(f"pair_weights must be ({dim}, {dim}), not {pair_weights.shape}.")
    fair = fair_part(fair, forecast)
    options = Options(Kind.VARIOGRAM, forecast.event_shape, fair=fair, power=float(order))
    return evaluate(options, forecast, y, Call(rule=rule, pair_weights=pair_weights))

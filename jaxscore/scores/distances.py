"""The energy and variogram scores, which are built from mean distances."""

import math
import numbers

from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats
from jaxscore.engine import inputs
from jaxscore.engine.distances.call import EnergyCall, VariogramCall
from jaxscore.engine.driver import PerCase, evaluate
from jaxscore.engine.ensembles.cases import is_ensemble
from jaxscore.engine.problem import Draws
from jaxscore.forecasts.base import Forecast
from jaxscore.kernels import Heaviside
from jaxscore.scores.l2 import l2_score
from jaxscore.weights._families import Density, Weight


def energy_score(
    forecast: Forecast,
    y: Numbers,
    *,
    exponent: float = 1.0,
    weight: Weight | None = None,
    variable_weights: Numbers | None = None,
    fair: bool | float = False,
    rule: Draws | None = None,
) -> Float[Array, "..."]:
    """Return the energy score. Lower is better.

    With X and X′ drawn independently from the forecast, and β as the exponent, the score of
    Gneiting and Raftery (2007) is

        E‖X − y‖^β − E‖X − X′‖^β / 2.

    In one variable and with β = 1, this is the continuous ranked probability score. The paper's
    appendix relates it to the L² scores. The formula and the methods that compute it are in
    `jaxscore/engine/distances/`.

    Args:
        forecast: A batch of forecasts. An ensemble's score is exact, whatever the rule.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        exponent: The power β of the distance, as a Python number strictly between 0 and 2. A
            smaller exponent gives far outliers less influence. The score is finite if the
            forecast has a moment of order β / 2.
        weight: A `Lebesgue`, `Uniform` or `Normal` weight function h. The distance along each
            variable is then the mass that its factor of h puts between the two points.
            `Lebesgue(low=t)` gives the threshold-weighted score, in which x becomes max(x, t).
        variable_weights: The weights v ≥ 0 in the norm ‖x‖² = Σ vⱼ xⱼ², such as the areas of grid
            cells. They broadcast as `y` does. A variable of weight zero is left out of the score
            and its derivatives, and may be NaN.
        fair: If True, no member of an ensemble is paired with itself, which removes the bias that
            comes from the ensemble's size. A fraction such as 0.95 mixes that much of the fair
            score with the rest of the plain score.
        rule: A `js.rules.MonteCarlo` or `js.rules.Sobol`, which says how to draw from the forecast.
            The default is the exact value for a normal or a mixture of normals with no `weight`,
            and otherwise 8,192 fixed pairs of Sobol points.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.

    >>> print(js.energy_score(js.MultivariateEnsemble([[0, 0], [3, 4]]), [0, 0]))
    1.25
    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0], [0, 1]])
    >>> print(f"{js.energy_score(forecast, [0, 0], exponent=0.5):.4f}")
    0.4370
    """
    inputs.check_forecast(forecast)
    inputs.check_draws(rule)
    weight = inputs.checked_options(Heaviside(), weight, None)
    if not 0 < (exponent := _python_number(exponent, "exponent")) < 2:
        raise ValueError(
            f"exponent must lie strictly between 0 and 2, where the score is strictly proper, not "
            f"{exponent:g}."
        )
    exact = (rule is None or is_ensemble(forecast)) and variable_weights is None and exponent == 1
    fair = inputs.fair_part(fair, forecast)
    # In one variable this is the CRPS, which has closed forms and faster methods.
    if exact and math.prod(forecast.event_shape) == 1 and not (fair and forecast.event_shape):
        return l2_score(forecast, y, kernel=Heaviside(), weight=weight, fair=fair)
    if isinstance(weight, Density):
        raise ValueError("The energy score takes a Lebesgue, Uniform or Normal weight.")
    call = EnergyCall(rule, fair, exponent)
    if variable_weights is None:
        return evaluate(call, forecast, y, weight=weight)
    arrays = inputs.as_variable_weights(variable_weights, forecast.event_shape)
    per_case = PerCase("variable_weights", variable_weights, arrays, has_variables=True)
    return evaluate(call, forecast, y, weight=weight, variable_weights=per_case)


def _python_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, not {value!r}.")
    return float(value)


def variogram_score(
    forecast: Forecast,
    y: Numbers,
    *,
    order: float = 0.5,
    pair_weights: Numbers | None = None,
    fair: bool | float = False,
    rule: Draws | None = None,
) -> Float[Array, "..."]:
    """Return the variogram score, which judges the dependence between variables. Lower is better.

    With X drawn from the forecast and p as the order, the score of Scheuerer and Hamill (2015) is

        Σᵢ Σⱼ wᵢⱼ (E|Xᵢ − Xⱼ|ᵖ − |yᵢ − yⱼ|ᵖ)².

    The sum is over all ordered pairs of variables, so each pair counts twice. The formula and the
    methods that compute it are in `jaxscore/engine/distances/`.

    Args:
        forecast: A batch of forecasts of two or more variables. An ensemble's score is exact,
            whatever the rule.
        y: The observations, of shape `(..., d)`. A missing observation (NaN) gives a score of NaN.
        order: The power p, as a positive Python number.
        pair_weights: The weights wᵢⱼ, of shape `(d, d)`. By default they are all 1.
        fair: If True, an ensemble's mean is squared without pairing a member with itself, which
            makes the score unbiased. A fraction such as 0.95 mixes that much of the fair score with
            the rest of the plain score.
        rule: A `js.rules.MonteCarlo` or `js.rules.Sobol`, which says how to draw from the forecast.
            The default is the exact value for a normal forecast, and otherwise 8,192 fixed Sobol
            points.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.

    >>> print(js.variogram_score(js.MultivariateEnsemble([[0, 0], [0, 4]]), [0, 0]))
    2.0
    """
    inputs.check_forecast(forecast)
    inputs.check_draws(rule)
    if not 0 < _python_number(order, "order") < math.inf:
        raise ValueError(f"order must be positive and finite, not {order}.")
    if (dim := math.prod(forecast.event_shape)) < 2:
        raise ValueError(
            "The variogram score needs two or more variables, as in js.MultivariateEnsemble with "
            "members of shape (..., N, d)."
        )
    if pair_weights is not None:
        demand = "be finite and non-negative, and not all zero"
        pair_weights = as_floats(pair_weights, "pair_weights", inputs.are_pair_weights, demand)
        if pair_weights.shape != (dim, dim):
            raise ValueError(f"pair_weights must be ({dim}, {dim}), not {pair_weights.shape}.")
    call = VariogramCall(rule, inputs.fair_part(fair, forecast), pair_weights, float(order))
    return evaluate(call, forecast, y)

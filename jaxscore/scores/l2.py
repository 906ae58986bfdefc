"""The L² scores of the paper's section 3."""

from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers
from jaxscore.forecasts.base import Forecast
from jaxscore.integration.problem import Kind, Options
from jaxscore.scores.driver import Call, evaluate
from jaxscore.scores.inputs import (
    Kernel,
    Rule,
    check_forecast,
    checked_options,
    fair_part,
    is_reduced,
)
from jaxscore.weights._families import Weight


def l2_score(
    forecast: Forecast,
    y: Numbers,
    *,
    kernel: Kernel,
    weight: Weight | None = None,
    reduced: bool | None = None,
    fair: bool | float = False,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """S = ∫ (g(z) − w(z − y))² h(z) dz for each case, where g = f ∗ w. Lower is better.

    See Theorem 1 of the paper.

    Args:
        forecast: A batch of forecasts.
        y: Observations, `(..., d)`, or `(...)` for a univariate forecast.
        kernel: w, from `js.kernels`.
        weight: h, from `js.weights`; by default h = 1.
        reduced: Give S′, which leaves out ∫ w(z − y)² h. The default only for `Dirac`.
        fair: For an ensemble, pair no member with itself, which removes the bias of its size.
            A fraction such as 0.95 gives that much of the fair score, and the rest of the plain.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.

    >>> smooth = js.kernels.Gaussian(0.5)
    >>> print(f"{js.l2_score(js.Ensemble([0, 1, 3]), 1, kernel=smooth):.4f}")
    0.2793
    """
    check_forecast(forecast)
    weight = checked_options(kernel, weight, rule)
    reduced, fair = is_reduced(kernel, reduced), fair_part(fair, forecast)
    options = Options(Kind.L2, forecast.event_shape, reduced, fair)
    return evaluate(options, forecast, y, Call(kernel, weight, rule))

"""The general L² score of the paper's section 3, for any kernel and weight function."""

from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers
from jaxscore.engine import inputs
from jaxscore.engine.driver import evaluate
from jaxscore.engine.inputs import Kernel, Rule
from jaxscore.engine.l2.call import L2Call
from jaxscore.forecasts.base import Forecast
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
    """Return the L² score of a forecast that is smoothed by a kernel. Lower is better.

    Let g = f ∗ w be the forecast's density f convolved with the kernel w, so that
    g(z) = E w(z − X). The score is equation (2) of the paper,

        S = ∫ (g(z) − w(z − y))² h(z) dz.

    Theorem 1 of the paper shows that it is proper. `quadratic_score`, `crps`, `mcrps` and
    `lpm_score` are this score with particular kernels. The formula and the methods that compute it
    are in `jaxscore/engine/l2/`.

    Args:
        forecast: A batch of forecasts.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        kernel: The kernel w, from `js.kernels`.
        weight: The weight function h, from `js.weights`. The default is h = 1.
        reduced: If True, leave out ∫ w(z − y)² h(z) dz, which does not depend on the forecast. That
            gives S′, equation (3) of the paper. The default is False, except for the `Dirac`
            kernel, which has only the reduced form.
        fair: If True, no member of an ensemble is paired with itself, which removes the bias that
            comes from the ensemble's size. A fraction such as 0.95 mixes that much of the fair
            score with the rest of the plain score.
        rule: The integration rule, from `js.rules`. The default is a closed form where there is
            one, and otherwise quadrature, or fixed quasi-random points in more than two variables.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.

    >>> smooth = js.kernels.Gaussian(0.5)
    >>> print(f"{js.l2_score(js.Ensemble([0, 1, 3]), 1, kernel=smooth):.4f}")
    0.2793
    """
    inputs.check_forecast(forecast)
    weight = inputs.checked_options(kernel, weight, rule)
    reduced, fair = inputs.is_reduced(kernel, reduced), inputs.fair_part(fair, forecast)
    call = L2Call(inputs.smoother_of(kernel), rule, reduced, is_divergence=False, fair=fair)
    return evaluate(call, forecast, y, weight=weight)

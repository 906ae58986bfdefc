"""The centred MCRPS, which extends the paper's MCRPS to any number of variables."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore import weights
from jaxscore.core.arrays import Numbers, as_floats, flag, float_types, is_non_negative, known
from jaxscore.core.warn import warn
from jaxscore.engine import inputs
from jaxscore.engine.centred.call import CentredCall
from jaxscore.engine.driver import evaluate
from jaxscore.engine.problem import Draws
from jaxscore.forecasts.base import Forecast
from jaxscore.scores.named import crps


def default_interaction(dim: int) -> float:
    """Return the default γ in this many variables. The manual's study explains the choice."""
    return 8 / dim


def centred_mcrps(
    forecast: Forecast,
    y: Numbers,
    *,
    weight: weights.Uniform | weights.Normal,
    interaction: Numbers | None = None,
    fair: bool | float = False,
    reduced: bool = False,
    rule: Draws | None = None,
) -> Float[Array, "..."]:
    """Return the centred MCRPS, a form of `mcrps` that suits many variables. Lower is better.

    The paper's multivariate continuous ranked probability score (MCRPS) looks at the event that
    every variable is below a threshold, which in many variables almost never happens. This score,
    which is not in the paper, adds up the MCRPS of every non-empty subset S of the variables, each
    multiplied by γ^(|S| − 1), and with each orthant pointing away from the weight's median.

    Let H be the CDF of a variable's weight, and a = H(x) − ½. With X and X′ drawn independently
    from the forecast, the sum over the subsets equals

        E k(X, X′) − 2 E k(X, y) + k(y, y),   where
        k(x, x′) = (Πⱼ [1 + γ (|aⱼ| + |a′ⱼ| − |aⱼ − a′ⱼ|) / 2] − 1) / γ.

    For γ > 0 it is strictly proper where the weight is positive. For γ = 0 it is the sum of the
    variables' weighted CRPS. The product with γ = 1 is the kernel of the centred L² discrepancy of
    Hickernell (1998), which `scipy.stats.qmc.discrepancy` computes. An ensemble of N members in d
    variables costs N² d operations. The formula and the methods that compute it are in
    `jaxscore/engine/centred/`.

    Args:
        forecast: A batch of forecasts. An ensemble's score is exact, whatever the rule.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        weight: A `js.weights.Normal` or `js.weights.Uniform`. A good choice is a normal with each
            variable's mean and standard deviation in the training data.
        interaction: The number γ ≥ 0, which sets how much dependence counts beside the margins.
            The default is 8 / d. Twice that learns dependence faster in training, but sees bias
            less well if all the variables move together.
        fair: If True, no member of an ensemble is paired with itself, which removes the bias that
            comes from the ensemble's size. A fraction such as 0.95 mixes that much of the fair
            score with the rest of the plain score.
        reduced: If True, leave out k(y, y), which does not depend on the forecast.
        rule: A `js.rules.MonteCarlo` or `js.rules.Sobol`, which says how to draw from the forecast.
            The default is 8,192 fixed pairs of Sobol points.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.

    >>> together = js.MultivariateEnsemble([[-1, -1], [1, 1]])
    >>> opposed = js.MultivariateEnsemble([[-1, 1], [1, -1]])
    >>> for forecast in (together, opposed):
    ...     print(f"{js.centred_mcrps(forecast, [1, 1], weight=js.weights.Uniform(-2, 2)):.3f}")
    0.375
    0.625
    """
    inputs.check_forecast(forecast)
    inputs.check_draws(rule)
    if not isinstance(weight, weights.Uniform | weights.Normal):
        raise (ValueError if isinstance(weight, inputs.Weight) else TypeError)(
            "The centred MCRPS needs a weight that is a product of probability densities, "
            f"js.weights.Normal or js.weights.Uniform, not {type(weight).__name__}. For other "
            "densities, pass each variable through its weight's CDF and use Uniform(0, 1)."
        )
    dim, reduced = math.prod(forecast.event_shape), flag(reduced, "reduced")
    given = default_interaction(dim) if interaction is None else interaction
    gamma = as_floats(given, "interaction", is_non_negative, "be finite and at least 0")
    if gamma.shape:
        raise ValueError(f"interaction must be one number, not an array of shape {gamma.shape}.")
    # In one variable this is the CRPS, which has closed forms and faster methods.
    if dim == 1 and rule is None and not reduced:
        return crps(forecast, y, weight=weight, fair=fair)
    call = CentredCall(gamma, rule, inputs.fair_part(fair, forecast), reduced)
    scores = evaluate(call, forecast, y, weight=weight)
    host, limits = known(given, "interaction"), jnp.finfo(float_types(scores)[0])
    if host is not None and dim * math.log1p(host / 2) > math.log(limits.max):
        warn(
            f"With interaction={host:g} in {dim:,} variables, the score can overflow "
            f"{limits.dtype}, and one extreme case dominates its mean. Use a value near the "
            f"default of {default_interaction(dim):.3g}."
        )
    return scores

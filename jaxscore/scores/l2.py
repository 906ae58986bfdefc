"""The L² scores of the paper's section 3."""

from functools import partial
from typing import Any

from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, flag, float_types, masked
from jaxscore.core.batches import map_cases, points_per_owner
from jaxscore.core.derivatives import not_below_zero
from jaxscore.core.devices import Batched, over_devices
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.ensemble import Atoms
from jaxscore.integration.ensembles import crps
from jaxscore.scores import l2_methods
from jaxscore.scores.inputs import (
    Kernel,
    Rule,
    check_fair,
    check_forecast,
    checked_options,
    is_reduced,
    observations_for,
)
from jaxscore.scores.members import is_direct, score_directly
from jaxscore.scores.setting import law_of, require_finite, resolve
from jaxscore.scores.tails import finite_cases
from jaxscore.weights._families import Weight


def l2_score(
    forecast: Forecast,
    y: Numbers,
    *,
    kernel: Kernel,
    weight: Weight | None = None,
    reduced: bool | None = None,
    fair: bool = False,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """S = ∫ (g(z) − w(z − y))² h(z) dz for each case, where g = f ∗ w. Lower is better.

    Args:
        forecast: A batch of forecasts.
        y: Observations, `(..., d)`, or `(...)` for a univariate forecast.
        kernel: w, from `js.kernels`.
        weight: h, from `js.weights`; by default h = 1.
        reduced: Give S′, which leaves out ∫ w(z − y)² h. The default only for `Dirac`.
        fair: For an ensemble, pair no member with itself, which removes the bias of its size.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.

    >>> smooth = js.kernels.Gaussian(0.5)
    >>> print(f"{js.l2_score(js.Ensemble([0, 1, 3]), 1, kernel=smooth):.4f}")
    0.2793
    """
    check_forecast(forecast)
    weight = checked_options(kernel, weight, rule)
    reduced = is_reduced(kernel, reduced)
    if flag(fair, "fair"):
        check_fair(forecast)
    y = observations_for(forecast, y, weight)
    finite = finite_cases(forecast, kernel, weight, rule, squared=True)
    cases = forecast, Batched(y, len(forecast.event_shape)), Batched(finite)
    return over_devices(_l2_score, cases, (kernel, weight, rule), (reduced, bool(fair)))


def _l2_score(
    forecast: Forecast,
    y: Array,
    finite: Array,
    kernel: Kernel,
    weight: Any,
    rule: Any,
    reduced: bool,
    fair: bool,
) -> Array:
    result_type, dtype = float_types(forecast, y)
    setting = resolve(kernel, weight, rule, forecast.event_shape, dtype)
    if l2_methods.is_ensemble_crps(forecast, setting, reduced) and is_direct(forecast, y):
        measure = setting.measure.mirrored() if setting.mirrored else setting.measure
        score = score_directly(crps.score, forecast, y, measure, fair, dtype)
        return masked(score if fair else not_below_zero(score), setting.valid).astype(result_type)
    law, valid = law_of(forecast, kernel, dtype)
    if fair and isinstance(law, Atoms):
        valid &= (law.weights > 0).sum(-1) > 1
    require_finite(setting, law.dim, reduced)
    law = setting.law(law)
    y, observed = setting.points(cast(y, dtype), forecast.event_shape)
    setting, (law,), y = l2_methods.arranged([law], y, setting, dtype)
    score = map_cases(
        partial(l2_methods.score, setting=setting, reduced=reduced, fair=fair),
        law,
        valid.shape,
        y,
        l2_methods.work(law, setting, points_per_owner(valid.shape, y)),
        recompute=setting.holds_much(law),
    )
    if not (reduced or fair):
        score = not_below_zero(score)
    return masked(score, valid, observed, finite, setting.valid).astype(result_type)

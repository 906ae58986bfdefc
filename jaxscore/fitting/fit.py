"""Fitting a forecast's parameters to observations through any score."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxscore.copulas._base import Copula
from jaxscore.core.arrays import Numbers, cast, flag, float_types, known, require, whole_number
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.functions import ByIdentity, require_callable
from jaxscore.core.precision import widened
from jaxscore.core.pytree import pytree
from jaxscore.fitting import parameters, saddles
from jaxscore.fitting.problem import Problem
from jaxscore.forecasts.base import Forecast, require_aligned
from jaxscore.forecasts.joint import Joint
from jaxscore.scores.inputs import as_observations, check_forecast
from jaxscore.scores.support import warn_if_outside

Score = Callable[[Any, Array], Array]


@pytree
class Fit:
    """The fitted `forecast`, its mean score, and how many gradients were taken.

    If `converged` is false, `forecast` is the last point reached.
    """

    forecast: Any
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def fit(
    start: Forecast | Copula,
    y: Numbers,
    *,
    score: Score,
    free: Sequence[str] | None = None,
    optimizer: Any = None,
    omit_nan: bool = False,
    max_steps: int = 1000,
) -> Fit:
    """Minimise the mean of `score(forecast, y)`, within each family's constraints.

    Args:
        start: The first guess, which also sets the family and the shapes. Members or components
            may start equal.
        y: Observations.
        score: Any differentiable score. It is compiled once for each function object, with
            whatever it closes over.
        free: The fields that may move, by dotted path, such as `["copula", "margins.0.scale"]`.
            By default all do.
        optimizer: An optax optimiser, in place of L-BFGS. Its parameters and loss are free of
            units, so a learning rate near 0.05 suits Adam.
        omit_nan: Leave out the observations that hold a NaN.
        max_steps: The most gradients to take.

    >>> result = js.fit(js.Normal(0, 1), [1, 2, 6], score=js.log_score)
    >>> print(f"{result.forecast.loc:.3f} {result.forecast.scale:.3f} {result.converged}")
    3.000 2.160 True
    """
    if not isinstance(start, Copula):
        check_forecast(start, "start")
    require_callable(score, "score")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(0.05), not {optimizer!r}.")
    paths = parameters.free_paths(start, free)
    options = (
        ByIdentity(score),
        ByIdentity(optimizer),
        paths,
        flag(omit_nan, "omit_nan"),
        whole_number(max_steps, "max_steps", 1),
    )
    require_aligned(start, y, "y")
    warn_if_outside(y, getattr(score, "keywords", {}).get("weight"), start.event_shape)
    points, host = as_observations(y), known(y, "y")
    if host is not None:
        _check_present(host, start.event_shape, omit_nan)
    result_type = float_types(start, points)[0]
    arrays = start, points if host is None else host.astype(float)
    check_ends = isinstance(start, Copula) if host is None else _reaches_ends(start, host)
    result = widened(_fit, arrays, (*options, check_ends, result_type), result_type)
    if check_ends and host is not None:
        require(
            ~jnp.isnan(result.loss),
            "y holds a 0 or a 1, where this copula's density is zero or infinite, so that one "
            "point would decide the fit. Use js.copulas.pseudo_observations(x), which divides "
            "the ranks by T + 1",
        )
    fitted = parameters.replaced(start, result.forecast)
    return Fit(fitted, result.loss, result.converged, result.steps)


def _check_present(y: np.ndarray, event_shape: Any, omit_nan: bool) -> None:
    missing = np.isnan(y).any(-1) if event_shape and y.ndim else np.isnan(y)
    if not omit_nan:
        require(~missing, "y holds NaN; pass omit_nan=True to leave those observations out")
    require(not missing.all(), "y holds no observation to fit to")


def _reaches_ends(start: Any, y: np.ndarray) -> bool:
    """Whether a copula is to be fitted to points of the unit cube, some on its boundary."""
    in_cube = isinstance(start, Copula | Joint) and not ((y < 0) | (y > 1)).any()
    return in_cube and bool(((y == 0) | (y == 1)).any())


def _is_singular_at_ends(score: Score, forecast: Any, y: Array) -> Array:
    """Whether the score of a point on the cube's boundary is unlike that of one just inside."""
    inside = jnp.where(y == 0, 1e-6, jnp.where(y == 1, 1 - 1e-6, y))
    at, near = jax.lax.map(lambda y: jnp.asarray(score(forecast, y)), jnp.stack([y, inside]))
    return (jnp.abs(at - near) > 0.1 * (1 + jnp.abs(near))).any()


def _mean_score(scores: Array, y: Array, event_shape: Any, omit_nan: bool) -> tuple[Array, Array]:
    """The mean and the mean size. A NaN that no missing observation explains makes both NaN."""
    if omit_nan:
        missing = jnp.isnan(y).any(-1) if event_shape else jnp.isnan(y)
        unexplained = jnp.isnan(scores).sum() > missing.sum() * -(-scores.size // missing.size)
        mean = jnp.where(unexplained, jnp.nan, jnp.nanmean(scores))
        return mean, jnp.nanmean(jnp.abs(scores))
    return scores.mean(), jnp.abs(scores).mean()


def _survives_rounding(forecast: Any, result_type: Any) -> Array:
    """Whether the forecast is valid in the type returned, where a rho near 1 may become 1."""
    rounded = cast(jax.lax.stop_gradient(forecast), result_type)
    if result_type == float_types(forecast)[0] or float_types(rounded)[1] != result_type:
        return jnp.array(True)
    return (rounded._checked() if isinstance(rounded, Copula) else rounded._law())[1].all()


def _fit(
    start: Any,
    y: Array,
    score: ByIdentity,
    optimizer: ByIdentity,
    paths: tuple[str, ...],
    omit_nan: bool,
    max_steps: int,
    check_ends: bool,
    result_type: Any,
    dtype: Any,
) -> Fit:
    from jaxscore.fitting import first_order, quasi_newton  # optax is slow to import

    start, y = refuse_derivative(
        cast((start, y), dtype),
        "js.fit has no derivative. Wrap its inputs in jax.lax.stop_gradient, or differentiate "
        "the score itself.",
    )
    origin, unravel = ravel_pytree(parameters.no_steps(start, paths))

    def forecast(base: Any, x: Array) -> Any:
        return parameters.moved(base, unravel(x))

    def loss(base: Any, x: Array) -> tuple[Array, Array]:
        moved = forecast(base, x)
        scores = jnp.asarray(score.value(moved, y), dtype)
        mean, size = _mean_score(scores, y, start.event_shape, omit_nan)
        return jnp.where(_survives_rounding(moved, result_type), mean, jnp.nan), size

    problem = Problem(loss, forecast, partial(parameters.values_at, paths=paths), start, origin)
    search: Any = quasi_newton.minimise
    if optimizer.value is not None:
        search = partial(first_order.minimise, optimizer.value)
    outcome = saddles.minimise(search, problem, max_steps)
    if check_ends:
        refused = _is_singular_at_ends(score.value, forecast(start, origin + 0.3), y)
        outcome = outcome._replace(
            loss=jnp.where(refused, jnp.nan, outcome.loss), converged=outcome.converged & ~refused
        )
    values, least = cast((parameters.values_at(outcome.forecast, paths), outcome.loss), result_type)
    return Fit(values, least, outcome.converged, outcome.steps)

"""Fitting a forecast's parameters to observations through any score."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxscore.copulas._base import Copula
from jaxscore.core.arrays import Numbers, cast, flag, float_types, known, require, whole_number
from jaxscore.core.batches import map_items
from jaxscore.core.cases import is_built_in
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.functions import ByIdentity, require_callable
from jaxscore.core.precision import widened
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.core.stacking import aligned
from jaxscore.fitting import bootstrap, parameters, saddles
from jaxscore.fitting.problem import Problem
from jaxscore.forecasts.base import Forecast, require_aligned
from jaxscore.forecasts.joint import Joint
from jaxscore.scores.input_warnings import warn_if_outside
from jaxscore.scores.inputs import as_observations, check_forecast

Score = Callable[[Any, Array], Array]


@pytree
class Fit:
    """The fitted `forecast`, its mean score, and how many gradients were taken.

    If `converged` is false, `forecast` is the last point reached. The rest are None without
    `resamples`: the batch of refits `resampled`, the `standard_error` of each array from those
    that converged, shaped as the forecast, and the number of `failures` to converge.
    """

    forecast: Any
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    resampled: Any = None
    standard_error: Any = None
    failures: Int[Array, ""] | None = None


class _Options(NamedTuple):
    """What is known before compilation. Most are the arguments of `fit`."""

    score: ByIdentity
    optimizer: ByIdentity
    paths: tuple[str, ...]  # of the free arrays
    omit_nan: bool
    max_steps: int
    resamples: int
    block: int
    check_ends: bool = False  # whether y may lie where a copula's density is zero or infinite
    result_type: Any = None


def fit(
    start: Forecast | Copula,
    y: Numbers,
    *,
    score: Score,
    free: Sequence[str] | None = None,
    optimizer: Any = None,
    omit_nan: bool = False,
    max_steps: int = 1000,
    resamples: int = 0,
    block: int = 1,
    key: Array | None = None,
) -> Fit:
    """Minimise the mean of `score(forecast, y)`, within each family's constraints.

    Args:
        start: The first guess, which also sets the family and the shapes. Members or components
            may start equal.
        y: Observations.
        score: Any differentiable score. It is compiled once for each function object, with
            whatever it closes over.
        free: The fields that may move, by dotted path, such as `["copula", "margins.0.scale"]`.
            By default all do but the ends of a support, such as a censoring point.
        optimizer: An optax optimiser, in place of L-BFGS. Its parameters and loss are free of
            units, so a learning rate near 0.05 suits Adam.
        omit_nan: Leave out the observations that hold a NaN.
        max_steps: The most gradients to take.
        resamples: How many bootstrap refits to run, as one batch, for standard errors. They
            weight the scores' first axis, so covariates stay aligned.
        block: The length of the runs that are resampled, for data that depend on their past.
        key: A JAX random key, which `resamples` needs.

    >>> result = js.fit(js.Normal(0, 1), [1, 2, 6], score=js.log_score)
    >>> print(f"{result.forecast.loc:.3f} {result.forecast.scale:.3f} {result.converged}")
    3.000 2.160 True
    """
    if not isinstance(start, Copula):
        check_forecast(start, "start")
    require_callable(score, "score")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(0.05), not {optimizer!r}.")
    paths = parameters.free_paths(aligned(start), free)
    options = _Options(
        ByIdentity(score),
        ByIdentity(optimizer),
        paths,
        flag(omit_nan, "omit_nan"),
        whole_number(max_steps, "max_steps", 1),
        whole_number(resamples, "resamples", 0),
        whole_number(block, "block", 1),
    )
    if resamples and (key is None or resamples < 2):
        raise ValueError("The bootstrap needs two or more resamples, and key=jax.random.key(0).")
    require_aligned(start, y, "y")
    warn_if_outside(y, getattr(score, "keywords", {}).get("weight"), start.event_shape)
    points, host = as_observations(y), known(y, "y")
    if host is not None:
        _check_present(host, start.event_shape, omit_nan)
    result_type = float_types(start, points)[0]
    arrays = (
        aligned(start),
        points if host is None else host.astype(float),
        key if resamples else None,
    )
    check_ends = isinstance(start, Copula) if host is None else _reaches_ends(start, host)
    options = options._replace(check_ends=check_ends, result_type=result_type)
    result = widened(_fit, arrays, (options,), result_type)
    if check_ends and host is not None:
        require(
            ~jnp.isnan(result.loss),
            "y holds a 0 or a 1, where this copula's density is zero or infinite, so that one "
            "point would decide the fit. Use js.copulas.pseudo_observations(x), which divides "
            "the ranks by T + 1",
        )
    fitted = parameters.reshaped(start, result.forecast)
    if not resamples:
        return with_fields(result, forecast=fitted)
    stretched = jax.tree.map(lambda a: jnp.broadcast_to(a, (resamples, *jnp.shape(a))), fitted)
    refits = parameters.reshaped(stretched, result.resampled)
    refits = aligned(refits) if is_built_in(refits) else refits
    errors = parameters.reshaped(jax.tree.map(jnp.zeros_like, fitted), result.standard_error)
    return with_fields(result, forecast=fitted, resampled=refits, standard_error=errors)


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


def _mean_score(
    scores: Array, y: Array, event_shape: Any, omit_nan: bool, counts: Array | None
) -> tuple[Array, Array]:
    """The mean and the mean size. It is NaN for a NaN that no missing observation explains."""
    weights = jnp.ones_like(scores)
    if counts is not None:
        weights *= jnp.expand_dims(counts, range(1, scores.ndim))
    unexplained = jnp.array(False)
    if omit_nan:
        missing = jnp.isnan(y).any(-1) if event_shape else jnp.isnan(y)
        unexplained = jnp.isnan(scores).sum() > missing.sum() * -(-scores.size // missing.size)
        weights = jnp.where(jnp.isnan(scores), 0.0, weights)
    terms = weights * jnp.where(weights > 0, scores, 0.0) / weights.sum()
    return jnp.where(unexplained, jnp.nan, terms.sum()), jnp.abs(terms).sum()


def _survives_rounding(forecast: Any, result_type: Any) -> Array:
    """Whether the forecast is valid in the type returned, where a rho near 1 may become 1."""
    rounded = cast(jax.lax.stop_gradient(forecast), result_type)
    if result_type == float_types(forecast)[0] or float_types(rounded)[1] != result_type:
        return jnp.array(True)
    _, valid = rounded._checked() if isinstance(rounded, Copula) else rounded._quantile_function()
    return valid.all()


def _fit(start: Any, y: Array, key: Array | None, options: _Options, dtype: Any) -> Fit:
    from jaxscore.fitting import first_order, quasi_newton  # optax is slow to import

    start, y = refuse_derivative(
        cast((start, y), dtype),
        "js.fit has no derivative. Wrap its inputs in jax.lax.stop_gradient, or differentiate "
        "the score itself.",
    )
    score, paths, result_type = options.score.value, options.paths, options.result_type
    origin, unravel = ravel_pytree(parameters.no_steps(start, paths))

    def forecast(base: Any, x: Array) -> Any:
        return parameters.moved(base, unravel(x))

    def loss(base: Any, x: Array, counts: Array | None = None) -> tuple[Array, Array]:
        moved = forecast(base, x)
        scores = jnp.asarray(score(moved, y), dtype)
        mean, size = _mean_score(scores, y, start.event_shape, options.omit_nan, counts)
        return jnp.where(_survives_rounding(moved, result_type), mean, jnp.nan), size

    problem = Problem(loss, forecast, partial(parameters.values_at, paths=paths), start, origin)
    search: Any = quasi_newton.minimise
    if options.optimizer.value is not None:
        search = partial(first_order.minimise, options.optimizer.value)
    outcome = saddles.minimise(search, problem, options.max_steps)
    if options.check_ends:
        refused = _is_singular_at_ends(score, forecast(start, origin + 0.3), y)
        outcome = outcome._replace(
            loss=jnp.where(refused, jnp.nan, outcome.loss), converged=outcome.converged & ~refused
        )
    values, least = cast((parameters.values_at(outcome.forecast, paths), outcome.loss), result_type)
    if key is None:
        return Fit(values, least, outcome.converged, outcome.steps)
    length = next(iter(jax.eval_shape(score, start, y).shape), 1)
    if options.block >= length:
        raise ValueError(f"block must be shorter than the scores' first axis, of length {length}.")

    def refit(key: Array) -> tuple[dict[str, Array], Array]:
        weighted = partial(loss, counts=bootstrap.counts(key, length, options.block, dtype))
        again = search(
            problem._replace(loss=weighted, start=outcome.forecast), jnp.int32(options.max_steps)
        )
        return parameters.values_at(again.forecast, paths), again.converged

    refits, converged = map_items(refit, jax.random.split(key, options.resamples), y.size / 4)
    errors = {path: bootstrap.standard_error(a, converged) for path, a in refits.items()}
    extras = *cast((refits, errors), result_type), (~converged).sum(dtype=jnp.int32)
    return Fit(values, least, outcome.converged, outcome.steps, *extras)

"""`js.fit`, which fits a forecast's parameters to observations by minimising any mean score."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxscore.copulas._base import Copula
from jaxscore.copulas._law import copula_law
from jaxscore.copulas._ranks import ranked
from jaxscore.core.arrays import Numbers, cast, flag, float_types, known, require, whole_number
from jaxscore.core.cases import is_built_in
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.functions import ByIdentity, require_callable
from jaxscore.core.pytree import pytree
from jaxscore.core.stacking import aligned
from jaxscore.engine.input_warnings import warn_if_outside
from jaxscore.engine.inputs import as_observations, check_forecast
from jaxscore.fitting import bootstrap, copula_data, parameters, saddles
from jaxscore.fitting.problem import Fittable, Outcome, Problem
from jaxscore.forecasts.base import Forecast, require_aligned
from jaxscore.runtime.batches import map_items
from jaxscore.runtime.precision import widened

if TYPE_CHECKING:
    from optax import GradientTransformation

T = TypeVar("T")
F = TypeVar("F", bound=Fittable)
Score = Callable[[F, Array], Array]


@pytree
class Fit(Generic[T]):
    """The result of `fit`.

    Attributes:
        forecast: The fitted forecast. If the search did not converge, this is its last point.
        loss: The mean score of `forecast`.
        converged: Whether the search ended at a minimum.
        steps: The number of gradients that were evaluated.
        resampled: The bootstrap refits, as one batch. This field and the next two are None unless
            `resamples` was given.
        standard_error: The standard error of each array, computed from the refits that converged,
            in a tree with the structure of `forecast`.
        failures: The number of refits that did not converge.
    """

    forecast: T
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    resampled: T | None = None
    standard_error: T | None = None
    failures: Int[Array, ""] | None = None


class _Options(NamedTuple):
    """The settings that are fixed when a fit is compiled. Most are arguments of `fit`."""

    score: ByIdentity
    optimizer: ByIdentity
    paths: tuple[str, ...]  # the dotted paths of the free arrays
    omit_nan: bool
    max_steps: int
    resamples: int
    block: int
    ranks: bool
    outside_cube: bool  # whether y is known to hold values that no copula can give
    check_boundary: bool  # whether y may lie where a copula's density is zero or infinite
    result_type: np.dtype


def fit(
    start: F,
    y: Numbers,
    *,
    score: Score[F] | Score[Forecast],
    free: Sequence[str] | None = None,
    optimizer: "GradientTransformation | None" = None,
    omit_nan: bool = False,
    max_steps: int = 1000,
    ranks: bool = False,
    resamples: int = 0,
    block: int = 1,
    key: Array | None = None,
) -> Fit[F]:
    """Fit a forecast's parameters by minimising its mean score.

    The estimate is the θ that minimises (1 / T) Σₜ score(forecast(θ), yₜ) within the family's
    constraints. With `js.log_score`, this is maximum likelihood. The fit runs under `jit` and
    `vmap`, but has no derivative.

    A fit to concrete values is computed in float64, and returned in the precision of its inputs. If
    it has to fall back to float32, it warns.

    Args:
        start: The first guess, which also sets the family and the shapes. Members or components may
            start equal. A bare copula is a forecast with uniform margins.
        y: The observations.
        score: Any differentiable function `score(forecast, y)`. It is compiled once per function
            object, together with the values that it closes over.
        free: The dotted paths of the fields to fit, such as `["copula", "margins.0.scale"]`. By
            default every field is fitted except the ends of a support, such as a censoring point.
        optimizer: An optax optimiser to use in place of L-BFGS. The parameters and the loss that it
            sees are free of units, so a learning rate near 0.05 suits Adam.
        omit_nan: Whether to leave out the observations that contain a NaN.
        max_steps: The largest number of gradients to evaluate.
        ranks: Whether to fit a copula to the ranks of `y`, which then holds raw data of shape
            `(T, d)`. Each bootstrap resample is ranked again, so that the standard errors include
            the noise in the ranks.
        resamples: The number of bootstrap refits to run, as one batch, for standard errors. Each
            refit reweights the first axis of the scores, so covariates stay aligned.
        block: The length of the runs of consecutive observations that are resampled. Use more than
            1 for serially dependent data.
        key: A JAX random key, which is required with `resamples`.

    Returns:
        A `Fit`. Its `forecast` has the family and shapes of `start`, and its `loss`, `converged`
        and `steps` are scalars. With `resamples`, it also holds the `standard_error` of each array,
        the number of `failures`, and the refits as `resampled`, whose arrays have an extra first
        axis of length `resamples`.

    >>> result = js.fit(js.Normal(0, 1), [1, 2, 6], score=js.log_score)
    >>> print(f"{result.forecast.loc:.3f} {result.forecast.scale:.3f} {result.converged}")
    3.000 2.160 True
    """
    if not isinstance(start, Copula):
        check_forecast(start, "start")
    require_callable(score, "score")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(0.05), not {optimizer!r}.")
    require_aligned(start, y, "y")
    points, host = as_observations(y), known(y, "y")
    if flag(ranks, "ranks"):
        copula_data.require_rankable(start, points.shape)
    else:
        warn_if_outside(y, getattr(score, "keywords", {}).get("weight"), start.event_shape)
    if host is not None:
        _check_present(host, bool(start.event_shape), flag(omit_nan, "omit_nan"))
    result_type = float_types(start, points)[0]
    check_boundary = not ranks and (
        isinstance(start, Copula) if host is None else copula_data.touches_boundary(start, host)
    )
    options = _Options(
        ByIdentity(score),
        ByIdentity(optimizer),
        parameters.free_paths(aligned(start), free),
        flag(omit_nan, "omit_nan"),
        whole_number(max_steps, "max_steps", 1),
        whole_number(resamples, "resamples", 0),
        whole_number(block, "block", 1),
        bool(ranks),
        not (ranks or host is None or copula_data.is_in_cube(host)),
        check_boundary,
        result_type,
    )
    if resamples and (key is None or resamples < 2):
        raise ValueError("The bootstrap needs two or more resamples, and key=jax.random.key(0).")
    if resamples and not ranks and host is not None:
        copula_data.warn_if_ranks(start, host)
    data = points if host is None else host.astype(float)
    arrays = aligned(start), data, key if resamples else None
    result = widened(_fit, arrays, (options,), result_type)
    if check_boundary and host is not None:
        require(
            ~jnp.isnan(result.loss),
            "y holds a 0 or a 1, where this copula's density is zero or infinite, so a single "
            "point would decide the fit. Use js.copulas.pseudo_observations(x), which divides "
            "the ranks by T + 1",
        )
    fitted = parameters.reshaped(start, result.forecast)
    if result.resampled is None or result.standard_error is None:
        return Fit(fitted, result.loss, result.converged, result.steps)
    stretched = jax.tree.map(lambda a: jnp.broadcast_to(a, (resamples, *jnp.shape(a))), fitted)
    refits = parameters.reshaped(stretched, result.resampled)
    refits = aligned(refits) if is_built_in(refits) else refits
    errors = parameters.reshaped(jax.tree.map(jnp.zeros_like, fitted), result.standard_error)
    return Fit(fitted, result.loss, result.converged, result.steps, refits, errors, result.failures)


def _check_present(y: np.ndarray, multivariate: bool, omit_nan: bool) -> None:
    """Raise an error if every observation is missing, or if any is missing without `omit_nan`."""
    missing = np.isnan(y).any(-1) if multivariate and y.ndim else np.isnan(y)
    if not omit_nan:
        require(~missing, "y holds NaN. Pass omit_nan=True to leave those observations out")
    require(not missing.all(), "y is empty or all NaN. Give at least one observation")


def _mean_score(
    scores: Array, y: Array, multivariate: bool, omit_nan: bool, counts: Array | None
) -> tuple[Array, Array]:
    """Return the mean score and the mean absolute score, weighted by any bootstrap `counts`.

    The mean is NaN if there are more NaN scores than the omitted observations can explain.
    """
    weights = jnp.ones_like(scores)
    if counts is not None:
        weights *= jnp.expand_dims(counts, range(1, scores.ndim))
    unexplained = jnp.array(False)
    if omit_nan:
        missing = jnp.isnan(y).any(-1) if multivariate else jnp.isnan(y)
        unexplained = jnp.isnan(scores).sum() > missing.sum() * -(-scores.size // missing.size)
        weights = jnp.where(jnp.isnan(scores), 0.0, weights)
    terms = weights * jnp.where(weights > 0, scores, 0.0) / weights.sum()
    return jnp.where(unexplained, jnp.nan, terms.sum()), jnp.abs(terms).sum()


def _survives_rounding(forecast: Fittable, result_type: DTypeLike) -> Array:
    """Return whether the forecast stays valid in `result_type`, where a rho near 1 may become 1."""
    rounded = cast(jax.lax.stop_gradient(forecast), result_type)
    if result_type == float_types(forecast)[0] or float_types(rounded)[1] != result_type:
        return jnp.array(True)
    _, valid = copula_law(rounded) if isinstance(rounded, Copula) else rounded._quantile_function()
    return valid.all()


def _fit(
    start: Fittable, y: Array, key: Array | None, options: _Options, dtype: DTypeLike
) -> Fit[dict[str, Array]]:
    """Run the search and the bootstrap. In the result, each forecast is its free arrays by path."""
    from jaxscore.fitting import first_order, quasi_newton  # optax is slow to import

    start, data = forbid_derivative(
        cast((start, y), dtype),
        "js.fit has no derivative. Wrap its inputs in jax.lax.stop_gradient, or differentiate "
        "the score itself.",
    )
    score, paths, result_type = options.score.value, options.paths, options.result_type
    y = ranked(data, jnp.ones(len(data), dtype)) if options.ranks else data
    prefix = ""
    if isinstance(start, Copula) and y.ndim and copula_data.needs_a_forecast(score, start, y):
        if options.outside_cube:
            raise ValueError(
                "A copula's data must lie between 0 and 1. Pass ranks=True to fit it to the ranks "
                "of y, or give it margins with js.Joint."
            )
        start, prefix = copula_data.with_uniform_margins(start, y.shape[-1]), "copula."
        paths = tuple(prefix + path for path in paths)
    origin, unravel = ravel_pytree(parameters.zero_steps(start, paths))

    def forecast(base: Fittable, x: Array) -> Fittable:
        return parameters.moved(base, unravel(x))

    def fitted(best: Fittable) -> dict[str, Array]:
        return {
            path.removeprefix(prefix): a for path, a in parameters.arrays_at(best, paths).items()
        }

    def loss(
        base: Fittable, x: Array, y: Array = y, counts: Array | None = None
    ) -> tuple[Array, Array]:
        moved = forecast(base, x)
        scores = jnp.asarray(score(moved, y), dtype)
        mean, size = _mean_score(scores, y, bool(start.event_shape), options.omit_nan, counts)
        return jnp.where(_survives_rounding(moved, result_type), mean, jnp.nan), size

    problem = Problem(loss, forecast, partial(parameters.arrays_at, paths=paths), start, origin)
    search: Callable[[Problem, Array], Outcome] = quasi_newton.minimise
    if options.optimizer.value is not None:
        search = partial(first_order.minimise, options.optimizer.value)
    outcome = saddles.minimise(search, problem, options.max_steps)
    if options.check_boundary:
        singular = copula_data.is_singular_on_boundary(score, forecast(start, origin + 0.3), y)
        outcome = outcome._replace(
            loss=jnp.where(singular, jnp.nan, outcome.loss), converged=outcome.converged & ~singular
        )
    values, best = cast((fitted(outcome.forecast), outcome.loss), result_type)
    if key is None:
        return Fit(values, best, outcome.converged, outcome.steps)
    periods = next(iter(jax.eval_shape(score, start, y).shape), 1)
    if options.block >= periods:
        raise ValueError(f"block must be shorter than the scores' first axis, of length {periods}.")
    if options.ranks and periods != len(y):
        raise ValueError(
            f"With ranks=True, the scores' first axis must have the length {len(y)} of y."
        )

    def refit(key: Array) -> tuple[dict[str, Array], Array]:
        counts = bootstrap.counts(key, periods, options.block, dtype)
        weighted = partial(loss, y=ranked(y, counts) if options.ranks else y, counts=counts)
        resampled = problem._replace(loss=weighted, start=outcome.forecast)
        again = search(resampled, jnp.int32(options.max_steps))
        return fitted(again.forecast), again.converged

    refits, converged = map_items(refit, jax.random.split(key, options.resamples), y.size / 4)
    errors = {path: bootstrap.standard_error(a, converged) for path, a in refits.items()}
    extras = *cast((refits, errors), result_type), (~converged).sum(dtype=jnp.int32)
    return Fit(values, best, outcome.converged, outcome.steps, *extras)

"""Leaving the saddle at which equal members or components stay equal.

Parts that start equal get equal gradients, so no optimiser can part them. Where a fit ends with
equal parameters, they are pushed apart and the search is run again. The lower loss is kept.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import is_double
from jaxscore.fitting.problem import Outcome, Problem, choose
from jaxscore.special.sobol import GOLDEN

_RESTARTS = 2


def minimise(search: Callable[[Problem, Array], Outcome], problem: Problem, most: int) -> Outcome:
    """`search(problem, max_steps)`, and again while ties remain, within `most` steps in all."""
    origin = problem.origin
    if origin.size < 2:
        return search(problem, jnp.int32(most))
    least_gain = 1e-9 if is_double(origin) else 1e-5

    def run(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        best, tied, runs = state
        push = jnp.where(tied, 2 * _scattered(origin, runs) - 1, 0.0)
        start = choose(runs == 0, problem.start, problem.forecast(best.forecast, push))
        new = search(problem._replace(start=start), most - best.steps)
        better = (runs == 0) | (new.loss < best.loss - least_gain * jnp.abs(best.loss))
        steps = best.steps + new.steps
        best = choose(better, new, best._replace(converged=best.converged & (steps < most)))
        return best._replace(steps=steps), _tied(problem, best.forecast), runs + 1

    def goes_on(state: tuple[Outcome, Array, Array]) -> Array:
        best, tied, runs = state
        doubtful = tied.any() & jnp.isfinite(best.loss) & (best.steps < most)
        return (runs == 0) | (doubtful & (runs <= _RESTARTS))

    none = Outcome(problem.start, problem.unknown.loss, jnp.array(False), jnp.int32(0))
    return lax.while_loop(goes_on, run, (none, jnp.zeros(origin.shape, bool), jnp.int32(0)))[0]


def _scattered(like: Array, seed: Array | int) -> Array:
    """Numbers between 0 and 1, no two of them close."""
    count = jnp.arange(len(like), dtype=like.dtype)
    return (count * GOLDEN + 0.3) * jnp.asarray(seed, like.dtype) % 1


def _tied(problem: Problem, forecast: object) -> Bool[Array, " n"]:
    """Which free parameters equal another, to within a negligible step."""

    def values(x: Array) -> Float[Array, " n"]:
        return ravel_pytree(problem.values(problem.forecast(forecast, x)))[0]

    here, pull_back = jax.vjp(values, problem.origin)
    unit = jnp.abs(pull_back(1 + _scattered(here, 1))[0])
    here = jnp.where(unit > 0, here, jnp.nan)  # the half of a covariance that only mirrors the rest
    order = jnp.argsort(here)
    close = jnp.diff(here[order]) <= (1e-6 if is_double(here) else 1e-4) * unit[order][1:]
    return (
        jnp.zeros(here.shape, bool).at[order].set(jnp.pad(close, (1, 0)) | jnp.pad(close, (0, 1)))
    )

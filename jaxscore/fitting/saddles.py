"""Escaping the saddle point at which equal members or components stay equal.

Parameters that start equal get equal gradients, so no optimiser can separate them. If a fit ends
with equal parameters, they are pushed apart and the search is run again. The result with the lower
loss is kept.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import is_double
from jaxscore.fitting.problem import Fittable, Outcome, Problem
from jaxscore.fitting.steps import choose
from jaxscore.special.sobol import GOLDEN

_RESTARTS = 2


def minimise(search: Callable[[Problem, Array], Outcome], problem: Problem, limit: int) -> Outcome:
    """Run `search`, and restart it while parameters are tied, for at most `limit` steps in all."""
    origin = problem.origin
    if origin.size < 2:
        return search(problem, jnp.int32(limit))
    least_gain = 1e-9 if is_double(origin) else 1e-5

    def run(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        best, tied, runs = state
        push = jnp.where(tied, 2 * _scattered(origin, runs) - 1, 0.0)
        start = choose(runs == 0, problem.start, problem.forecast(best.forecast, push))
        new = search(problem._replace(start=start), limit - best.steps)
        better = (runs == 0) | (new.loss < best.loss - least_gain * jnp.abs(best.loss))
        steps = best.steps + new.steps
        best = choose(better, new, best._replace(converged=best.converged & (steps < limit)))
        return best._replace(steps=steps), _tied(problem, best.forecast), runs + 1

    def should_run(state: tuple[Outcome, Array, Array]) -> Array:
        best, tied, runs = state
        may_be_saddle = tied.any() & jnp.isfinite(best.loss) & (best.steps < limit)
        return (runs == 0) | (may_be_saddle & (runs <= _RESTARTS))

    initial = Outcome(problem.start, problem.placeholder.loss, jnp.array(False), jnp.int32(0))
    no_ties = jnp.zeros(origin.shape, bool)
    return lax.while_loop(should_run, run, (initial, no_ties, jnp.int32(0)))[0]


def _scattered(like: Array, seed: Array | int) -> Array:
    """Return numbers between 0 and 1 that are well spread, one per entry of `like`."""
    count = jnp.arange(len(like), dtype=like.dtype)
    return (count * GOLDEN + 0.3) * jnp.asarray(seed, like.dtype) % 1


def _tied(problem: Problem, forecast: Fittable) -> Bool[Array, " n"]:
    """Return which free parameters equal another one, to within a negligible step."""

    def values(x: Array) -> Float[Array, " n"]:
        return ravel_pytree(problem.free_arrays(problem.forecast(forecast, x)))[0]

    here, pull_back = jax.vjp(values, problem.origin)
    unit = jnp.abs(pull_back(1 + _scattered(here, 1))[0])  # roughly the effect of a unit step
    # Ignore the entries that no step moves, such as the mirrored half of a covariance matrix.
    here = jnp.where(unit > 0, here, jnp.nan)
    order = jnp.argsort(here)
    close = jnp.diff(here[order]) <= (1e-6 if is_double(here) else 1e-4) * unit[order][1:]
    tied = jnp.pad(close, (1, 0)) | jnp.pad(close, (0, 1))
    return jnp.zeros(here.shape, bool).at[order].set(tied)

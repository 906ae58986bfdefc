"""Weighted draws of correlated normal or t variables that all lie below their bounds.

Each variable is drawn from below its bound, given the earlier ones. Its mean is first shifted by
the minimax tilting of Botev (2017), which keeps the weights nearly equal however rare the event is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.special import normal, scale_mixture
from jaxscore.special.sobol import fixed_uniforms

_NORMAL_DRAWS, _T_DRAWS = 2**12, 2**15  # a t needs more, since its scale is sampled too
_NEWTON_STEPS = 12


class Draws(NamedTuple):
    """Given a draw, variable 0 is N(`mean`, `scale`²) / `divisor`."""

    log_weights: Float[Array, " n"]  # The weights sum to the probability of the event.
    mean: Float[Array, " n"]
    scale: Float[Array, ""]
    divisor: Float[Array, " n"]  # √(χ²_df / df) for a t, and 1 for a normal


def draws_below(bounds: Float[Array, " k"], correlation: Array, df: Array | None) -> Draws:
    """Return draws in which variables 1 to k are below `bounds`. `df` is None for a normal."""
    lower = jnp.linalg.cholesky(jnp.roll(correlation, (-1, -1), (0, 1)))  # variable 0 comes last
    count = _NORMAL_DRAWS if df is None else _T_DRAWS
    u = fixed_uniforms(count, len(bounds) + (df is not None), bounds.dtype).T
    typical, divisor, logs = _divisors(u[0], bounds, correlation[1:, 1:], df)
    log_u = jnp.log(u[-len(bounds) :])
    # Squaring puts more draws in the first variable's far tail, which the tail means depend on.
    logs, log_u = logs + math.log(2 / count) + log_u[0], log_u.at[0].multiply(2.0)
    shifts = _tilt(*lax.stop_gradient((typical * bounds, lower[:-1, :-1])))

    def step(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        means, logs = state
        top = (bounds[j] * divisor - means[j]) / lower[j, j] - shifts[j]
        log_mass = normal.log_tails(top)[0]
        log_p = log_mass + log_u[j]
        offset = normal.quantile_of_tails(log_p, jnp.log(-jnp.expm1(log_p)))
        logs += log_mass - shifts[j] * (offset + shifts[j] / 2)
        return (means + jnp.outer(lower[:, j], offset + shifts[j]), logs), None

    start = jnp.zeros((len(lower), count), bounds.dtype), logs
    means, logs = lax.scan(step, start, jnp.arange(len(bounds)))[0]
    return Draws(logs, means[-1], lower[-1, -1], divisor)


def _divisors(
    u: Array, bounds: Array, correlation: Array, df: Array | None
) -> tuple[Array | float, Array, Array]:
    """Return a t's typical divisor in the event, draws of the divisor, and their log weights."""
    if df is None:
        return 1.0, jnp.ones_like(u), jnp.zeros_like(u)
    # No point of the event is nearer to the centre than this squared Mahalanobis distance.
    distance = jnp.minimum(bounds.sum(), 0.0) ** 2 / correlation.sum()
    shrinkage = jnp.log1p(distance / df)
    draws, weights = scale_mixture.weighted_draws(u, df)
    used = weights > jnp.finfo(u.dtype).tiny ** 0.5
    draws, weights = jnp.where(used, draws, 1.0), jnp.where(used, weights, 1.0)
    logs = jnp.log(weights) - df / 2 * (shrinkage + draws**2 * jnp.expm1(-shrinkage))
    typical = jnp.exp(-shrinkage / 2)
    return typical, typical * draws, jnp.where(used, logs, -jnp.inf)


def _tilt(bounds: Array, lower: Array) -> Array:
    """Return the shifts that minimise the largest weight. Any shifts give an unbiased estimate."""
    diagonal = lower.diagonal()
    slopes = jnp.tril(lower, -1) / diagonal[:, None]

    def log_weight(both: Array) -> Array:
        x, shifts = jnp.split(both, 2)
        top = bounds / diagonal - jnp.matmul(slopes, x, precision="highest") - shifts
        return (normal.log_tails(top)[0] + shifts * (shifts / 2 - x)).sum()

    def newton(_: Array, both: Array) -> Array:
        step = jnp.linalg.solve(jax.hessian(log_weight)(both), jax.grad(log_weight)(both))
        return jnp.where(jnp.isfinite(step).all(), both - step, both)

    saddle = lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros(2 * len(bounds), bounds.dtype))
    return saddle[len(bounds) :]

"""The probability integral transform of g: P(g(X) < g(y)) and P(g(X) ≤ g(y)), for each y."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxscore import copulas
from jaxscore.copulas._dependence import Dependence, LogTails
from jaxscore.core.arrays import above_zero, epsilon, masked, open_interval
from jaxscore.core.batches import map_blocks, map_items
from jaxscore.core.points import coordinates
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.law import Law
from jaxscore.integration.problem import Problem
from jaxscore.integration.surface import surface_of
from jaxscore.special.roots import find_root
from jaxscore.special.sobol import fixed_uniforms

DRAWS, _DRAWS_IF_COSTLY = 2**19, 2**15
_MOST_COMPARED = 32  # observations that each meet every draw; for more, the draws are sorted
_LOG_ODDS = np.linspace(-18, 14, 54)  # of the nodes along an arm of a copula's level curve
KENDALL_WORK = 4 * len(_LOG_ODDS)


def on_the_line(p: Problem) -> Float[Array, "T 2"]:
    """g rises with z, so this is F just below y and at y."""

    def at(y: Array) -> Array:
        value = p.law.lower_moment((y,), 0)
        return jnp.stack([value - jnp.exp(p.law.log_mass(y)), value], 1)

    ends = jnp.clip(map_blocks(at, p.y[:, 0], p.law.work(0)), 0, 1)
    return _pooled(p, ends) if isinstance(p.law, DiscreteLaw) else ends


def _pooled(p: Problem, ends: Array) -> Array:
    """With y as one more member, whose weight is the members' mean weight as they see it."""
    law: Any = p.law
    own = (law.probs**2).sum() * float(p.options.pooled)
    return ends.at[:, 1].add(own) / (1 + own)


def of_members(p: Problem) -> Float[Array, "T 2"]:
    law: Any = p.law
    if not p.options.pooled:
        return _among(law, surface_of(law, p.kernel), p.y)
    weights = jnp.append(law.weights, (law.weights * law.probs).sum())

    def with_y(y: Array) -> Array:
        pool = DiscreteLaw(jnp.concatenate([law.points, y[None]]), weights)
        g = surface_of(pool, p.kernel)(pool.points)
        return _mass_below_and_up_to(g, pool.probs, g[-1:])[0]

    return map_items(with_y, p.y, law.size**2)


def of_draws(p: Problem) -> Float[Array, "T 2"]:
    return _among(tail_draws(p.law, p.kernel, p.y.dtype), surface_of(p.law, p.kernel), p.y)


def tail_draws(law: Law, kernel: Any, dtype: jnp.dtype) -> DiscreteLaw:
    """Normal scores are stretched, so that more draws reach the tails where the outer sets lie."""
    count = DRAWS if kernel._work(law) < 256 else _DRAWS_IF_COSTLY
    u = jax.lax.optimization_barrier(fixed_uniforms(count, law.uniforms, dtype))  # folding is slow
    scores, stretch = ndtri(u), 1 + 1 / (1 + law.uniforms)
    weights = jnp.exp((1 - stretch**2) / 2 * (scores**2).sum(1))
    return DiscreteLaw(law.from_uniform(open_interval(ndtr(stretch * scores))), weights)


def _among(sample: DiscreteLaw, surface: Any, y: Array) -> Array:
    return _mass_below_and_up_to(surface(sample.points), sample.probs, surface(y))


def _mass_below_and_up_to(g: Array, probs: Array, observed: Array) -> Array:
    """Values that differ by rounding alone are tied."""
    slack = 16 * epsilon(g) * jnp.abs(observed)
    low, high = observed - slack, observed + slack
    if len(observed) <= _MOST_COMPARED:
        sides = g[None] < low[:, None], g[None] <= high[:, None]
        ends = [jnp.where(side, probs[None], 0.0).sum(1) for side in sides]
    else:
        g, probs = jax.lax.sort((g, probs), num_keys=1)
        reached = jnp.cumulative_sum(probs, include_initial=True)
        ends = [reached[jnp.searchsorted(g, *end)] for end in ((low, "left"), (high, "right"))]
    return masked(jnp.minimum(jnp.stack(ends, 1), 1), ~jnp.isnan(g).any(), ~jnp.isnan(low)[:, None])


def of_ellipse(p: Problem) -> Float[Array, "T 2"]:
    """The density falls with the Mahalanobis distance, so this is the probability beyond y's."""
    law: Any = p.law
    square = above_zero(jnp.minimum(law.mahalanobis(coordinates(p.y))[0], 1e30))
    return jnp.stack([jnp.exp(law.log_tails_of_distance(square)[1])] * 2, 1)


def of_copula(p: Problem) -> Float[Array, "T 2"]:
    """Kendall's function of the copula, at F(y)."""
    law: Any = p.law
    if isinstance(law, JointLaw):
        copula = law.copula
    elif law.freedom is None:
        copula = copulas.Gaussian(law.rho)._checked()[0]
    else:
        copula = copulas.StudentT(law.rho, law.freedom)._checked()[0]
    levels = open_interval(law.lower_moment(coordinates(p.y), 0))
    value = map_items(partial(_kendall, copula), levels, KENDALL_WORK * copula._work())
    return jnp.stack([value] * 2, 1)


def _kendall(copula: Dependence, t: Array) -> Array:
    """P(C(U, V) ≤ t): the square below the curve's diagonal point, and what lies under each arm."""
    first = jnp.array([True, False])[:, None]

    def cdf(along: Array, across: Array) -> Array:
        pair = jnp.where(first, along, across), jnp.where(first, across, along)
        return copula._cdf(tuple(map(LogTails.of, pair)))

    least = jnp.full((2, 1), t)
    corner = find_root(lambda u: cdf(u, u) - t, least, (1 + least) / 2)
    fractions = jax.nn.sigmoid(_LOG_ODDS.astype(t.dtype))[None]
    along = open_interval(corner + (1 - corner) * fractions)
    ends = (jnp.broadcast_to(end, along.shape) for end in (least, corner))
    across = find_root(lambda v: cdf(along, v) - t, *ends, rtol=epsilon(t) ** 0.6)
    under = jax.jvp(lambda u: cdf(u, across), (along,), (jnp.ones_like(along),))[1]
    weights = (1 - corner) * fractions * (1 - fractions) * float(_LOG_ODDS[1] - _LOG_ODDS[0])
    return jnp.clip(t + (weights * under).sum(), 0, 1)

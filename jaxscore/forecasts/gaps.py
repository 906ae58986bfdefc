"""Draws with correct gradients from a copula and margins whose quantile functions may jump.

A draw jumps when a change of parameters moves it across a gap between bins or components. The
derivative of each draw (the pathwise gradient) misses that jump. So if a margin has a gap, the
draws are held fixed as the copula and the probabilities of the bins and components change. The
weights of the draws carry those derivatives instead, as a likelihood ratio. The other parameters
still move the draws, because they cannot push a draw across a gap.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.copulas._dependence import LogTails
from jaxscore.copulas._law import CopulaLaw
from jaxscore.core.arrays import safe_divide
from jaxscore.core.points import Point, as_point
from jaxscore.core.pytree import stack_trees
from jaxscore.forecasts.law import ContinuousLaw, Law, with_density
from jaxscore.forecasts.mixture_law import MixtureLaw

T = TypeVar("T")

Parts: TypeAlias = tuple[CopulaLaw, tuple[Law, ...]]
"""A copula and its margins."""

Draw: TypeAlias = Callable[[Parts, Array], tuple[Point, Point, Array]]
"""A map from uniform numbers to the copula's draws, the margins' quantiles there, and weights."""

_RARE = 1 / 64  # A bin or component below this probability has too few draws for a good gradient.
_VALLEY = 4.0  # A density this many times lower than on both sides counts as a gap.
_DEFENSIVE = 1 / 16  # This share of the draws treats all bins or components as equally likely.
_GRID = 128  # The number of quantiles among which a valley is sought.


class Gaps(NamedTuple):
    """Two flags that say which pathwise gradients would be wrong, or too noisy."""

    in_copula: Array
    in_probabilities: Array


def find(margins: tuple[Law, ...]) -> Gaps:
    """Look for a valley in a margin's density, or a bin or component that is rarely drawn."""

    def has_valley(margin: Law) -> Array:
        grid = (jnp.arange(_GRID, dtype=margin.centre().dtype) + 0.5) / _GRID
        steps = jnp.diff(margin.quantile(grid))
        beside = jnp.maximum(lax.cummin(steps), lax.cummin(steps, reverse=True))
        return (steps > _VALLEY * beside).any()

    split = [lax.stop_gradient(margin) for margin in margins if margin.may_have_gaps]
    valley = jnp.stack([has_valley(margin) for margin in split]).any()
    rarest = jnp.concatenate([p for margin in split for p in margin.probabilities()]).min()
    return Gaps(valley, valley | (rarest < _RARE))


def weighted_draws(
    draw: Draw, parts: Parts, u: Float[Array, "n columns"], boxed: bool
) -> tuple[Point, Array]:
    """Return points and weights, which are the ones from `draw` itself if there is no gap.

    A few draws come from margins with equal probabilities, so that an empty bin has a gradient too.
    This is defensive importance sampling (Hesterberg, 1995). `boxed` says that `draw` confines the
    points to a box. Such points move with every parameter, so if there is a gap the weights carry
    all the derivatives.
    """
    (copula, margins), (in_copula, gapped) = parts, find(parts[1])
    source = (
        _frozen_if(in_copula, copula),
        tuple(margin.with_probabilities(partial(_frozen_if, gapped)) for margin in margins),
    )
    source = _frozen_if(gapped, source) if boxed else source
    even = source[0], tuple(map(_equalised, source[1]))

    # The first column picks the defensive draws, and is then stretched to be uniform again.
    fraction = jnp.where(gapped, _DEFENSIVE, 0.0).astype(u.dtype)
    defensive = u[:, 0] < fraction
    first = jnp.where(defensive, u[:, 0] / _DEFENSIVE, (u[:, 0] - fraction) / (1 - fraction))
    u = u.at[:, 0].set(jnp.clip(first, 2.0**-24, 1 - 2.0**-24))
    p, points, weights = jax.tree.map(
        lambda both: jnp.where(jnp.broadcast_to(defensive, both.shape[1:]), both[1], both[0]),
        jax.vmap(draw, (0, None))(stack_trees([source, even]), u),
    )

    def likelihood(parts: Parts) -> tuple[Point, Array]:
        """Return the margins' densities and the copula's log density at the draws."""
        pairs = [
            _density_and_cdf(margin, x, own, drawn_from)
            if margin.may_have_gaps or boxed
            else (jnp.ones_like(x), LogTails.of(own))
            for margin, x, own, drawn_from in zip(parts[1], points, p, source[1], strict=True)
        ]
        densities, cube_point = zip(*pairs, strict=True)
        return densities, parts[0].log_density(as_point(cube_point))

    densities, logs = jax.vmap(likelihood)(stack_trees([parts, source, even]))
    ratios = jnp.exp(logs - lax.stop_gradient(logs.max(0, keepdims=True)))
    for density in densities:
        ratios *= safe_divide(density, lax.stop_gradient(density.max(0, keepdims=True)))
    ratio = safe_divide(ratios[0], (1 - fraction) * ratios[1] + fraction * ratios[2])
    return points, weights * jnp.where(gapped, ratio, 1.0)


def _frozen_if(condition: Array, tree: T) -> T:
    """Return the tree, with its gradient stopped if `condition` is true."""
    return jax.tree.map(lambda leaf: jnp.where(condition, lax.stop_gradient(leaf), leaf), tree)


def _equalised(margin: Law) -> Law:
    """Return the margin with equal probabilities for its bins or components.

    A mixture whose density jumps is left unchanged. Its draws can move across such a jump, and
    their weights must not jump when they do.
    """
    if isinstance(margin, MixtureLaw) and margin.has_breaks:
        return margin
    return margin.with_probabilities(lambda p: jnp.full_like(p, 1 / len(p)))


def _density_and_cdf(margin: Law, x: Array, p: Array, source: Law) -> tuple[Array, LogTails]:
    """Return the margin's density and CDF at x, which is the quantile of `source` at p.

    At a point mass, the mass stands for the density. The CDF is then taken the same fraction of the
    way up its step as p is up the step of `source`.
    """
    if not margin.has_atoms:
        return with_density(margin).density((x,)), LogTails(*margin.log_tails(x))

    within = safe_divide(source.lower_moment((x,), 0) - p, jnp.exp(source.log_mass(x)))
    mass = jnp.exp(margin.log_mass(x))
    rest, continuous = margin.continuous_part() if isinstance(margin, MixtureLaw) else (1.0, margin)
    assert isinstance(continuous, ContinuousLaw)
    density = jnp.where(mass > 0, mass, rest * continuous.density((x,)))
    return density, LogTails.of(margin.lower_moment((x,), 0) - within * mass)

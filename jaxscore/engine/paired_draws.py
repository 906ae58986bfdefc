"""The mean over pairs of draws that the energy score and the centred MCRPS both take."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.points import Point, coordinates
from jaxscore.engine.problem import Draws
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import over_pairs
from jaxscore.forecasts.sampled import uniforms
from jaxscore.runtime.batches import map_items

_Drawn = TypeVar("_Drawn")
_Observed = TypeVar("_Observed")


def mean_of_three_terms(
    law: Law,
    rule: Draws | None,
    observed: _Observed,
    *,
    transform: Callable[[Point], _Drawn],
    term: Callable[[_Drawn, _Drawn | _Observed], Array],
    axis: int,
    work: int,
) -> Float[Array, " T"]:
    """Return the mean of term(X, y) + term(X′, y) − term(X, X′) for each observation y.

    X and X′ are independent draws. The three terms are added before the mean is taken, because the
    size of a far draw cancels in their sum.

    Args:
        law: The distribution of X and X′.
        rule: How to draw them, or None for the fixed Sobol points.
        observed: The observations as `term` takes them, along the first axis.
        transform: Converts draws to what `term` takes.
        term: A function of two points, which broadcasts.
        axis: The axis of the draws in the result of `transform`, either 0 or -1.
        work: The number of intermediate values that `term` holds per pair.
    """
    u, count = uniforms(law, rule, 2), len(jax.tree.leaves(observed)[0])

    def drawn(one: Law, u: Array) -> tuple[_Drawn, Array]:
        if isinstance(one, DiscreteLaw):
            return transform(coordinates(one.points)), one.probs
        points, weights = one.weighted_draws(u, None)
        return transform(points), weights

    def between(one: Law, other: Law) -> Array:
        first, second = drawn(one, u[0]), drawn(other, u[1])
        if DiscreteLaw in (type(one), type(other)):  # each member is paired with every draw
            rows, columns = (0, 1) if axis == 0 else (-2, -1)
            first = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, columns), first)
            second = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, rows), second)
        (a, own), (b, others) = first, second
        weights, apart = own * others, term(a, b)

        def at(y: _Observed) -> Array:
            return (weights * (term(a, y) + term(b, y) - apart)).sum()

        return map_items(at, observed, weights.size * work, recompute=count > 1) / weights.sum()

    return over_pairs(law, law, between, len(u[0]) * work)

"""Exact L² scores of ensembles, in any number of variables.

With k(a, b) = ∫ w(z − a) w(z − b) h(z) dz, the score is E k(X, X′) − 2 E k(X, y) + k(y, y).
For a product weight, k is a product over the variables of closed forms.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide
from jaxscore.core.batches import map_items
from jaxscore.core.points import (
    MOST_UNROLLED,
    Point,
    coordinates,
    fold_variables,
    map_variables,
    product,
)
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.integration.ensembles import pair_sums
from jaxscore.integration.integrand import crps_tilt, pair_divisor
from jaxscore.integration.problem import Problem
from jaxscore.kernels import Gaussian, Ramp
from jaxscore.special import normal
from jaxscore.special.powers import scaled_power
from jaxscore.weights._factors import Factor
from jaxscore.weights._measures import Product


class _Pairing(NamedTuple):
    """k(a, b) = combine(describe(a), describe(b)), so the costly part is done once a point."""

    describe: Callable[[Point], Any]
    combine: Callable[[Any, Any], Array]


def covers(p: Problem) -> bool:
    """Whether k has a closed form."""
    if not p.measure.is_separable:
        return p.kernel._is_step and p.dim <= 2
    return p.kernel._is_monotone or isinstance(p.kernel, Gaussian)


def work(p: Problem) -> int:
    """The numbers that one ensemble holds, with all its observations."""
    pairs = pair_sums.work(p.law.size, p.dim, p.dim <= MOST_UNROLLED)
    return max(pairs, p.law.work(0) * p.options.observations)


def score(p: Problem) -> Float[Array, " T"]:
    """E k(X, X′) − 2 E k(X, y) + k(y, y), without the last term if it is reduced."""
    p, reduced, fair = p.centred(), p.options.reduced, p.options.fair
    law: Any = p.law
    # In several variables k is least at the upper corner, so nothing is subtracted needlessly.
    corner = lax.stop_gradient(law.centre() if law.dim == 1 else law.points.max(0))
    setting = corner, p.kernel, p.measure
    pairing = _pairing(*setting, reduced)
    members, observed = (pairing.describe(coordinates(a)) for a in (law.points, p.y))
    pairs = pair_sums.over_distinct_pairs(partial(_paired, reduced), setting, members, law.probs)
    own = (1 - fair) * law.probs**2 + fair * crps_tilt(law.probs, p.kernel, p.options)
    pairs = divide(pairs, pair_divisor(law.probs, fair))
    pairs += (own * pairing.combine(members, members)).sum()
    value = pairs - 2 * _mean_against(observed, members, law, pairing)
    return value if reduced else value + pairing.combine(observed, observed)


def squared_norm(p: Problem) -> Array:
    """∫ g² h."""
    p = p.centred()
    law: Any = p.law
    pairing = plain_pairing(p.kernel, p.measure)
    members = pairing.describe(coordinates(law.points))
    return (law.probs * _mean_against(members, members, law, pairing)).sum()


def between_points(a: Float[Array, " d"], y: Array, kernel: Ramp, measure: Product) -> Array:
    """∫ (w(z − a) − w(z − y))² h(z) dz for each y."""
    pairing = _pairing(lax.stop_gradient(a), kernel, measure, reduced=False)
    first, second = (pairing.describe(coordinates(b)) for b in (a[None], y))
    own, other = pairing.combine(first, first), pairing.combine(second, second)
    return own - 2 * pairing.combine(first, second) + other


def _paired(reduced: bool, setting: Any, a: Any, b: Any) -> Array:
    corner, kernel, measure = setting
    return _pairing(corner, kernel, measure, reduced).combine(a, b)


def _mean_against(points: Any, members: Any, law: DiscreteLaw, pairing: _Pairing) -> Array:
    """E k(a, X) for each point a, in memory linear in the members."""

    def row(point: Any) -> Array:
        return (law.probs * pairing.combine(point, members)).sum()

    return map_items(row, jax.tree.map(jnp.transpose, points), law.work(0), recompute=True)


def plain_pairing(kernel: Any, measure: Any) -> _Pairing:
    if not measure.is_separable:
        return _Pairing(tuple, lambda a, b: measure.mass_above(map_variables(jnp.maximum, a, b)))
    if kernel._is_monotone:
        return _ramp_pairing(kernel.order, measure)
    return _gaussian_pairing(kernel, measure)


def _pairing(centre: Array, kernel: Any, measure: Any, reduced: bool) -> _Pairing:
    if kernel._is_step and not reduced and measure.is_separable:
        return _centred_step_pairing(centre, measure)
    return plain_pairing(kernel, measure)


def _centred_step_pairing(centre: Array, measure: Product) -> _Pairing:
    """k less its value at a point near the members.

    The constant cancels in S. Without it, a sharp forecast's terms dwarf their sum, and
    under h = 1 they are infinite.
    """

    def with_variable(state: list[Array], variable: list[Array]) -> list[Array]:
        (excess, base), (extra, own) = state, variable
        return [excess * (own + extra) + base * extra, base * own]

    def combine(a: Point, b: Point) -> Array:
        def of_variable(h: Factor, x: Array, a: Array, b: Array) -> list[Array]:
            return [jnp.minimum(a, b), h.moments_above(x, 0)[0]]

        return fold_variables(with_variable, measure.each(of_variable, centre, a, b))[0]

    return _Pairing(lambda points: measure.masses(points, centre), combine)


def _ramp_pairing(order: int, measure: Product) -> _Pairing:
    """Each factor expanded about max(a, b), where every term is positive."""

    def describe(points: Point) -> Any:
        return measure.each(lambda h, x: [x, h.moments_above(x, 2 * order)[order:]], points)

    def factor(first: Any, second: Any) -> Array:
        (a, at_a), (b, at_b) = first, second
        if order == 0:
            return jnp.minimum(at_a[0], at_b[0])
        gap = jnp.where(a >= b, a - b, b - a)
        terms = [
            math.comb(order + i, i)
            * scaled_power(gap, order - i)
            * jnp.where(a >= b, at_a[i], at_b[i])
            for i in range(order + 1)
        ]
        return sum(terms[1:], terms[0])

    return _Pairing(describe, lambda a, b: product(map_variables(factor, a, b)))


def _gaussian_pairing(kernel: Gaussian, measure: Product) -> _Pairing:
    """Two normal bumps multiply to one, midway between them."""

    def factor(h: Factor, a: Array, b: Array, width: Array) -> Array:
        height = normal.product_pdf((a - b,), 2**0.5 * width[None])
        return height * h.smoothed((a + b) / 2, width / 2**0.5)

    return _Pairing(lambda x: x, lambda a, b: product(measure.each(factor, a, b, kernel.bandwidth)))

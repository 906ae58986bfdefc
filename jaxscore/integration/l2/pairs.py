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

from jaxscore.core.arrays import Point, coordinates, product
from jaxscore.core.batches import map_items
from jaxscore.forecasts.ensemble import Atoms
from jaxscore.integration.ensembles.pair_sums import over_distinct_pairs
from jaxscore.integration.frame import centred, is_step
from jaxscore.integration.integrand import distinct_pairs
from jaxscore.kernels import Gaussian, Ramp
from jaxscore.special.powers import scaled_power
from jaxscore.weights._measures import Distribution, Measure, Product


class _Pairing(NamedTuple):
    """k(a, b) = combine(describe(a), describe(b)), so the costly part is done once a point."""

    describe: Callable[[Point], Any]
    combine: Callable[[Any, Any], Array]


def covers(kernel: Any, measure: Measure, dim: int) -> bool:
    if isinstance(measure, Distribution):
        return is_step(kernel) and dim <= 2
    return isinstance(kernel, Ramp | Gaussian)


def score(
    law: Atoms, y: Float[Array, "T d"], kernel: Any, measure: Measure, reduced: bool, fair: bool
) -> Float[Array, " T"]:
    law, measure, y = centred(law, measure, y)
    # In several variables k is least at the upper corner, so nothing is subtracted needlessly.
    corner = lax.stop_gradient(law.centre() if law.dim == 1 else law.points.max(0))
    pairing = _pairing(corner, kernel, measure, reduced)
    members, observed = (pairing.describe(coordinates(a)) for a in (law.points, y))
    setting = corner, kernel, measure
    pairs = over_distinct_pairs(partial(_paired, reduced), setting, members, law.shares)
    if fair:
        pairs /= distinct_pairs(law.shares)
    else:
        pairs += (law.shares**2 * pairing.combine(members, members)).sum()
    value = pairs - 2 * _mean_against(observed, members, law.shares, pairing)
    return value if reduced else value + pairing.combine(observed, observed)


def squared_norm(law: Atoms, kernel: Any, measure: Measure) -> Array:
    """∫ g² h."""
    law, measure, _ = centred(law, measure, law.points)
    pairing = plain_pairing(kernel, measure)
    members = pairing.describe(coordinates(law.points))
    return (law.shares * _mean_against(members, members, law.shares, pairing)).sum()


def between_points(a: Float[Array, " d"], y: Array, kernel: Ramp, measure: Product) -> Array:
    """∫ (w(z − a) − w(z − y))² h(z) dz for each y."""
    pairing = _pairing(lax.stop_gradient(a), kernel, measure, reduced=False)
    first, second = (pairing.describe(coordinates(b)) for b in (a[None], y))
    own, other = pairing.combine(first, first), pairing.combine(second, second)
    return own - 2 * pairing.combine(first, second) + other


def _paired(reduced: bool, setting: Any, a: Any, b: Any) -> Array:
    corner, kernel, measure = setting
    return _pairing(corner, kernel, measure, reduced).combine(a, b)


def _mean_against(points: Any, members: Any, shares: Array, pairing: _Pairing) -> Array:
    """E k(a, X) for each point a, in memory linear in the members."""

    def row(point: Any) -> Array:
        return (shares * pairing.combine(point, members)).sum()

    return map_items(row, points, len(shares), recompute=True)


def plain_pairing(kernel: Any, measure: Measure) -> _Pairing:
    if isinstance(measure, Distribution):
        return _Pairing(tuple, lambda a, b: measure.mass_above(jax.tree.map(jnp.maximum, a, b)))
    if isinstance(kernel, Gaussian):
        return _gaussian_pairing(kernel, measure)
    return _ramp_pairing(kernel.order, measure)


def _pairing(centre: Array, kernel: Any, measure: Measure, reduced: bool) -> _Pairing:
    if is_step(kernel) and not reduced and isinstance(measure, Product):
        return _centred_step_pairing(centre, measure)
    return plain_pairing(kernel, measure)


def _centred_step_pairing(centre: Array, measure: Product) -> _Pairing:
    """k less its value at a point near the members.

    The constant cancels in S. Without it, a sharp forecast's terms dwarf their sum, and
    under h = 1 they are infinite.
    """
    axes = list(enumerate(measure.axes))

    def describe(points: Point) -> list[Array]:
        return [axis.mass(points[j], centre[j]) for j, axis in axes]

    def combine(a: list[Array], b: list[Array]) -> Array:
        excess, base = jnp.minimum(a[0], b[0]), jnp.ones_like(centre[0])
        for j, axis in axes[1:]:
            base = base * measure.axes[j - 1].moments_above(centre[j - 1], 0)[0]
            extra = jnp.minimum(a[j], b[j])
            excess = excess * (axis.moments_above(centre[j], 0)[0] + extra) + base * extra
        return excess

    return _Pairing(describe, combine)


def _ramp_pairing(order: int, measure: Product) -> _Pairing:
    """Each factor expanded about max(a, b), where every term is positive."""

    def describe(points: Point) -> Any:
        return [
            (x, axis.moments_above(x, 2 * order)[order:])
            for x, axis in zip(points, measure.axes, strict=True)
        ]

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

    return _Pairing(describe, lambda a, b: product(map(factor, a, b)))


def _gaussian_pairing(kernel: Gaussian, measure: Product) -> _Pairing:
    """Two normal bumps multiply to one, midway between them."""

    def combine(a: Any, b: Any) -> Array:
        value = kernel._at(tuple((x - other) / 2**0.5 for x, other in zip(a, b, strict=True)))
        for j, axis in enumerate(measure.axes):
            value *= axis.smoothed((a[j] + b[j]) / 2, kernel.bandwidth[j] / 2**0.5) / 2**0.5
        return value

    return _Pairing(tuple, combine)

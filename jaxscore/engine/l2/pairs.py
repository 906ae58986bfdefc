"""The exact L² scores of an ensemble, in any number of variables.

This covers the step, ramp and Gaussian kernels under a product weight. It also covers the step
kernel under any other weight in one or two variables.

An ensemble's g is the mean of w(z − x) over its members x. So with

    k(a, b) = ∫ w(z − a) w(z − b) h(z) dz,

expanding the square gives E k(X, X′) − 2 E k(X, y) + k(y, y), a finite sum over pairs of members.
For a product weight, k is a product of one closed form per variable. For the step kernel, k is the
mass of h above both points. The first term is computed once for all the observations.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide
from jaxscore.core.points import Point, coordinates, fold_variables, map_variables, product, total
from jaxscore.engine.ensembles import pair_sums
from jaxscore.engine.ensembles.fair import crps_tilt, pair_divisor
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.runtime.batches import map_items
from jaxscore.smoothing import GaussianSmoother, Smoother
from jaxscore.special import normal
from jaxscore.special.powers import scaled_power
from jaxscore.weights._factors import Factor
from jaxscore.weights._measures import Measure, Product

T = TypeVar("T")  # what a pairing needs to know about each point


class _Pairing(NamedTuple, Generic[T]):
    """The function k(a, b), in the form combine(describe(a), describe(b)).

    The costly part is `describe`, which then runs once per point instead of once per pair.
    """

    describe: Callable[[Point], T]
    combine: Callable[[T, T], Array]


def has_closed_form(problem: L2Problem) -> bool:
    """Return whether k has a closed form for the problem's kernel and weight."""
    if not problem.measure.is_separable:
        return problem.kernel.is_step and problem.dim <= 2
    return problem.kernel.is_monotone or isinstance(problem.kernel, GaussianSmoother)


def covers(problem: L2Problem) -> bool:
    return isinstance(problem.law, DiscreteLaw) and has_closed_form(problem)


def compares_with_members(problem: L2Problem) -> bool:
    """Return whether this is a divergence between two laws, of which one is an ensemble."""
    has_members = any(isinstance(law, DiscreteLaw) for law in problem.laws)
    return problem.truth is not None and has_members and has_closed_form(problem)


def scratch(problem: L2Problem) -> int:
    return pair_sums.work_against(problem.law, problem.observations)


def score(problem: L2Problem[DiscreteLaw]) -> Float[Array, " T"]:
    """Return E k(X, X′) − 2 E k(X, y) + k(y, y), without the last term if it is reduced."""
    problem, reduced, fair = problem.centred(), problem.reduced, problem.fair
    law = problem.law
    # In several variables k is least at the upper corner, so nothing is subtracted needlessly.
    corner = lax.stop_gradient(law.centre() if law.dim == 1 else law.points.max(0))
    setting = corner, problem.kernel, problem.measure
    pairing = _pairing(*setting, reduced)
    members, observed = (pairing.describe(coordinates(a)) for a in (law.points, problem.y))
    pairs = pair_sums.over_distinct_pairs(partial(_paired, reduced), setting, members, law.probs)
    own = (1 - fair) * law.probs**2 + fair * crps_tilt(law.probs, problem.is_crps)
    pairs = divide(pairs, pair_divisor(law.probs, fair))
    pairs += (own * pairing.combine(members, members)).sum()
    value = pairs - 2 * _mean_against(observed, members, law, pairing)
    return value if reduced else value + pairing.combine(observed, observed)


def squared_norm(problem: L2Problem[DiscreteLaw]) -> Array:
    """Return ∫ g² h, which is E k(X, X′)."""
    problem = problem.centred()
    law, pairing = problem.law, plain_pairing(problem.kernel, problem.measure)
    members = pairing.describe(coordinates(law.points))
    return (law.probs * _mean_against(members, members, law, pairing)).sum()


def between_points(a: Float[Array, " d"], y: Array, kernel: Smoother, measure: Measure) -> Array:
    """Return ∫ (w(z − a) − w(z − y))² h(z) dz for each y."""
    pairing = _pairing(lax.stop_gradient(a), kernel, measure, reduced=False)
    first, second = (pairing.describe(coordinates(b)) for b in (a[None], y))
    own, other = pairing.combine(first, first), pairing.combine(second, second)
    return own - 2 * pairing.combine(first, second) + other


def _paired(reduced: bool, setting: tuple[Array, Smoother, Measure], a: object, b: object) -> Array:
    return _pairing(*setting, reduced).combine(a, b)


def _mean_against(points: T, members: T, law: DiscreteLaw, pairing: _Pairing[T]) -> Array:
    """Return E k(a, X) for each of the points a, in memory linear in the members."""

    def row(point: T) -> Array:
        return (law.probs * pairing.combine(point, members)).sum()

    return map_items(row, jax.tree.map(jnp.transpose, points), law.work(0), recompute=True)


def plain_pairing(kernel: Smoother, measure: Measure) -> _Pairing[Any]:
    """Return k itself, with no constant subtracted."""
    if not isinstance(measure, Product):
        return _Pairing(tuple, lambda a, b: measure.mass_above(map_variables(jnp.maximum, a, b)))
    if isinstance(kernel, GaussianSmoother):
        return _gaussian_pairing(kernel, measure)
    return _ramp_pairing(kernel.order or 0, measure)


def _pairing(centre: Array, kernel: Smoother, measure: Measure, reduced: bool) -> _Pairing[Any]:
    """Return k, less a constant where that cancels in the score and saves digits."""
    if kernel.is_step and not reduced and isinstance(measure, Product):
        return _centred_step_pairing(centre, measure)
    return plain_pairing(kernel, measure)


def _centred_step_pairing(centre: Array, measure: Product) -> _Pairing[Point]:
    """Return the step kernel's k, less its value at a point near the members.

    The constant cancels in S. If it were kept, a sharp forecast's terms would dwarf their sum, and
    under h = 1 they would be infinite.
    """

    def with_variable(state: list[Array], variable: list[Array]) -> list[Array]:
        (excess, base), (extra, own) = state, variable
        return [excess * (own + extra) + base * extra, base * own]

    def combine(a: Point, b: Point) -> Array:
        def of_variable(h: Factor, x: Array, a: Array, b: Array) -> list[Array]:
            return [jnp.minimum(a, b), h.moments_above(x, 0)[0]]

        return fold_variables(with_variable, measure.each(of_variable, centre, a, b))[0]

    return _Pairing(lambda points: measure.masses(points, centre), combine)


def _ramp_pairing(order: int, measure: Product) -> _Pairing[Any]:
    """Return a ramp's k. Each factor is expanded about max(a, b), so no term is negative."""

    def describe(points: Point) -> object:
        return measure.each(lambda h, x: [x, h.moments_above(x, 2 * order)[order:]], points)

    def factor(first: list[Array], second: list[Array]) -> Array:
        (a, at_a), (b, at_b) = first, second
        if order == 0:
            return jnp.minimum(at_a[0], at_b[0])
        gap = jnp.where(a >= b, a - b, b - a)
        powers = (math.comb(order + i, i) * scaled_power(gap, order - i) for i in range(order + 1))
        return total(power * jnp.where(a >= b, at_a[i], at_b[i]) for i, power in enumerate(powers))

    return _Pairing(describe, lambda a, b: product(map_variables(factor, a, b)))


def _gaussian_pairing(kernel: GaussianSmoother, measure: Product) -> _Pairing[Point]:
    """Return a Gaussian kernel's k. Two normal bumps multiply to one that lies midway."""

    def factor(h: Factor, a: Array, b: Array, width: Array) -> Array:
        height = normal.product_pdf((a - b,), 2**0.5 * width[None])
        return height * h.smoothed((a + b) / 2, width / 2**0.5)

    return _Pairing(lambda x: x, lambda a, b: product(measure.each(factor, a, b, kernel.bandwidth)))

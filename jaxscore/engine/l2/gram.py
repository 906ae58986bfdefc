"""The matrix of inner products ∫ g_i g_j h between many forecasts, which `js.combine` needs.

All the forecasts share one set of points, so each g is evaluated only once, and the integrals are
one matrix product. The points are either the call's nodes, or tiles in one or two variables.

The kernel at the observation, w(z − y), is treated as one more g. For the reduced score it fills
the last row and column. Otherwise it is subtracted from each g before the products are taken.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import masked
from jaxscore.core.points import Point
from jaxscore.engine.l2 import power_tails
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.engine.problem import origin_of
from jaxscore.engine.quadrature.nodes import sum_over_nodes
from jaxscore.engine.quadrature.panels import from_first_zone, plan_axis
from jaxscore.engine.quadrature.tiles import over_tiles
from jaxscore.forecasts.discrete import point_mass
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.smoothing import Smoother
from jaxscore.weights._measures import Measure, Product

T = TypeVar("T")
Stacks = list[Law]  # each entry holds several laws of one form on a first axis
_Inputs = tuple[Stacks, Smoother, Measure]


def first_of(stack: T) -> T:
    return jax.tree.map(lambda leaf: leaf[0], stack)


def table_of(fn: Callable[[T, T], Array], stacks: list[T]) -> Array:
    """Return the matrix of `fn` over all pairs of the stacks' entries."""
    table = jax.vmap(jax.vmap(fn, (None, 0)), (0, None))
    return jnp.block([[table(first, second) for second in stacks] for first in stacks])


def _with_observation(problem: L2Problem, stacks: Stacks) -> Stacks:
    """Return the stacks and a point mass at y, whose g is w(z − y).

    The Dirac kernel is not a function, so it gets no point mass.
    """
    return stacks if problem.kernel.is_pointwise else [*stacks, jax.vmap(point_mass)(problem.y)]


def _products(laws: Stacks, kernel: Smoother, z: Point, weights: Array, reduced: bool) -> Array:
    """Return Σ weights g_i g_j over the points z. Unless `reduced`, subtract the last g first."""

    def rows(fn: Callable[[Law], Array], stacks: Stacks) -> Array:
        return jnp.concatenate([one.reshape(len(one), -1) for one in map(jax.vmap(fn), stacks)])

    if kernel.is_step and len(z) == 1 and not reduced:
        observed = first_of(laws[-1])
        g = rows(lambda law: power_tails.difference(law, observed, z), laws[:-1])
    else:
        g = rows(lambda law: kernel.convolve(law, z), laws)
        g = g if reduced else g[:-1] - g[-1:]
    return jnp.matmul(g * weights.reshape(1, -1), g.T, precision="highest")


def on_nodes(problem: L2Problem, stacks: Stacks, work: int) -> Array:
    """Return the matrix as a sum over the problem's nodes, which take `work` numbers each."""
    laws = _with_observation(problem, stacks)
    products = partial(_products, laws, problem.kernel, reduced=problem.reduced)
    return sum_over_nodes(products, problem.nodes, work)


def by_quadrature(problem: L2Problem, stacks: Stacks) -> Array:
    """Return the matrix by quadrature, on tiles that resolve every law."""
    kernel, measure, reduced = problem.kernel, problem.measure, problem.reduced

    def shifted(stacks: Stacks, origin: Array) -> Stacks:
        return [jax.vmap(lambda law: law.shifted(origin))(stack) for stack in stacks]

    def marks(j: int) -> Landmarks:
        each = jax.vmap(lambda law: kernel.landmarks(law, j))
        return Landmarks.joined(*map(each, stacks[::-1]))

    def term(inputs: _Inputs, corner: Array, z: Point, volume: Array) -> Array:
        stacks, kernel, measure = inputs
        weights = volume * measure.shifted(corner).density(z)
        return _products(shifted(stacks, corner), kernel, z, weights, reduced)

    origin = origin_of(first_of(stacks[0]), measure)
    stacks, measure = shifted(_with_observation(problem, stacks), origin), measure.shifted(origin)
    plans = [from_first_zone(plan_axis(marks(j), kernel, measure, j)) for j in range(problem.dim)]
    has_square = jax.vmap(lambda law: jnp.asarray(law.has_square()))
    squares = (has_square(stack).all() for stack in stacks if kernel.is_pointwise)
    value = over_tiles(term, (stacks, kernel, measure), plans, problem.budget)
    if power_tails.matter(stacks, kernel, measure):
        value += _beyond(stacks, kernel, measure, plans[0].cuts[:2])[: len(value), : len(value)]
    return masked(value, *squares)


def _beyond(stacks: Stacks, kernel: Smoother, measure: Measure, ends: Array) -> Array:
    """Return the part of each product's integral that heavy tails put beyond the ends."""
    assert isinstance(measure, Product)

    def parts_of(law: Law) -> power_tails.Parts:
        return power_tails.parts_beyond(law, kernel.order or 0, measure, ends, law.centre()[0])

    parts = list(map(jax.vmap(parts_of), stacks))
    return table_of(lambda a, b: power_tails.integrals(a, b).sum(), parts)

"""∫ g_i g_j h for many forecasts at once. On shared points each g is evaluated only once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import masked
from jaxscore.core.points import Point
from jaxscore.forecasts.discrete import point_mass
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.integration.l2 import power_tails
from jaxscore.integration.nodes import sum_over_nodes
from jaxscore.integration.panels import from_first_zone, plan_axis
from jaxscore.integration.problem import Problem, origin_of
from jaxscore.integration.tiles import over_tiles


def _with_observation(p: Problem, stacks: list[Law]) -> list[Law]:
    """w(z − y) is the g of a point mass, except that the Dirac kernel's is no function."""
    return stacks if p.kernel._is_pointwise else [*stacks, jax.vmap(point_mass)(p.y)]


def _products(stacks: list[Law], kernel: Any, z: Point, weights: Array, reduced: bool) -> Array:
    """Unless `reduced`, the last g is subtracted from the others first."""

    def rows(fn: Callable[[Law], Array], stacks: list[Law]) -> Array:
        values = [jax.vmap(fn)(stack) for stack in stacks]
        return jnp.concatenate([one.reshape(len(one), -1) for one in values])

    if kernel._is_step and len(z) == 1 and not reduced:
        observed = jax.tree.map(lambda leaf: leaf[0], stacks[-1])
        g = rows(lambda law: power_tails.difference(law, observed, z), stacks[:-1])
    else:
        g = rows(lambda law: kernel._convolve(law, z), stacks)
        g = g if reduced else g[:-1] - g[-1:]
    return jnp.matmul(g * weights.reshape(1, -1), g.T, precision="highest")


def on_nodes(p: Problem, stacks: list[Law], work: int) -> Array:
    """Each of `stacks` has several laws on a first axis. If reduced, w(z − y) is the last row."""
    products = partial(_products, _with_observation(p, stacks), p.kernel, reduced=p.options.reduced)
    return sum_over_nodes(products, p.nodes, work)


def by_quadrature(p: Problem, stacks: list[Law]) -> Array:
    """As `on_nodes`, on tiles that resolve every law."""
    kernel, measure, reduced = p.kernel, p.measure, p.options.reduced

    def shifted(stacks: list[Law], origin: Array) -> list[Law]:
        return [jax.vmap(lambda law: law.shifted(origin))(stack) for stack in stacks]

    def marks(j: int) -> Landmarks:
        each = jax.vmap(lambda law: kernel._landmarks(law, j))
        return Landmarks.joined(*map(each, stacks[::-1]))

    def term(inputs: Any, corner: Array, z: Point, volume: Array) -> Array:
        stacks, kernel, measure = inputs
        weights = volume * measure.shifted(corner).density(z)
        return _products(shifted(stacks, corner), kernel, z, weights, reduced)

    origin = origin_of(jax.tree.map(lambda leaf: leaf[0], stacks[0]), measure)
    stacks, measure = shifted(_with_observation(p, stacks), origin), measure.shifted(origin)
    plans = [from_first_zone(plan_axis(marks(j), kernel, measure, j)) for j in range(p.dim)]
    has_square = jax.vmap(lambda law: jnp.asarray(law.has_square()))
    squares = (has_square(stack).all() for stack in stacks if kernel._is_pointwise)
    value = over_tiles(term, (stacks, kernel, measure), plans, p.options.budget)
    if power_tails.matter(stacks, kernel, measure):
        value += _beyond(stacks, kernel, measure, plans[0].cuts[:2])[: len(value), : len(value)]
    return masked(value, *squares)


def _beyond(stacks: list[Law], kernel: Any, measure: Any, ends: Array) -> Array:
    """Return the part of each product's integral that heavy tails put beyond the ends."""

    def parts_of(law: Law) -> power_tails.Parts:
        return power_tails.parts_beyond(law, kernel.order, measure, ends, law.centre()[0])

    parts = list(map(jax.vmap(parts_of), stacks))
    table = jax.vmap(jax.vmap(power_tails.integrals, (None, 0)), (0, None))
    return jnp.block([[table(first, second).sum((2, 3)) for second in parts] for first in parts])

"""∫ g_i g_j h for many forecasts at once. On shared points each g is evaluated only once."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, masked
from jaxscore.forecasts.ensemble import point_mass
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.integration.frame import origin_of
from jaxscore.integration.nodes import NodeSet, sum_over_nodes
from jaxscore.integration.panels import from_first_zone, plan_axis
from jaxscore.integration.tiles import over_tiles
from jaxscore.kernels import Dirac
from jaxscore.weights._measures import Measure


def _with_observation(stacks: list[Law], y: Array, kernel: Any) -> list[Law]:
    """w(z − y) is the g of a point mass, except that the Dirac kernel's is no function."""
    observed = jax.tree.map(lambda leaf: leaf[None], point_mass(y))
    return stacks if isinstance(kernel, Dirac) else [*stacks, observed]


def _products(stacks: list[Law], kernel: Any, z: Point, weights: Array, reduced: bool) -> Array:
    """Unless `reduced`, the last g is subtracted from the others first."""
    values = [jax.vmap(lambda law: kernel._convolve(law, z))(stack) for stack in stacks]
    g = jnp.concatenate([one.reshape(len(one), -1) for one in values])
    g = g if reduced else g[:-1] - g[-1:]
    return jnp.matmul(g * weights.reshape(1, -1), g.T, precision="highest")


def on_nodes(
    stacks: list[Law], y: Float[Array, " d"], kernel: Any, nodes: NodeSet, reduced: bool, work: int
) -> Array:
    """Each of `stacks` has several laws on a first axis. If `reduced`, w(z − y) is the last row."""
    stacks = _with_observation(stacks, y, kernel)
    return sum_over_nodes(lambda z, w: _products(stacks, kernel, z, w, reduced), nodes, work)


def by_quadrature(
    stacks: list[Law], y: Array, kernel: Any, measure: Measure, reduced: bool, size: int | None
) -> Array:
    """As `on_nodes`, on tiles that resolve every law."""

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
    stacks, measure = shifted(_with_observation(stacks, y, kernel), origin), measure.shifted(origin)
    plans = [from_first_zone(plan_axis(marks(j), kernel, measure, j)) for j in range(len(y))]
    has_square = jax.vmap(lambda law: jnp.asarray(law.has_square()))
    squares = (has_square(stack).all() for stack in stacks if isinstance(kernel, Dirac))
    return masked(over_tiles(term, (stacks, kernel, measure), plans, size), *squares)

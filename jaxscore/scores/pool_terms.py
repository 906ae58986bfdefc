"""One period's L² score of a pool of forecasts, as the quadratic η′ gram η + linear′ η."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.arrays import coordinates
from jaxscore.core.batches import map_items
from jaxscore.forecasts.law import Law
from jaxscore.integration.l2 import closed_forms, gram
from jaxscore.integration.panels import NODES
from jaxscore.integration.tabulated import prepared
from jaxscore.kernels import Dirac
from jaxscore.scores import l2_methods
from jaxscore.scores.setting import Setting, density_weight_at

Terms = tuple[Float[Array, "N N"], Float[Array, " N"]]


def _count(stack: Law) -> int:
    return len(jax.tree.leaves(stack)[0])


def _is_closed(stacks: list[Law], setting: Setting) -> bool:
    return all(l2_methods.has_closed_form(stack, setting) for stack in stacks)


def _shares_points(stacks: list[Law], setting: Setting) -> bool:
    """Members would cut the plane into too many tiles, and have exact sums over pairs."""
    smooth = stacks[0].dim <= 2 and not any(stack.has_atoms for stack in stacks)
    return setting.nodes is not None or (smooth and not _is_closed(stacks, setting))


def _point_work(stacks: list[Law], setting: Setting) -> int:
    return sum(_count(stack) * setting.kernel._work(stack) for stack in stacks)


def work(stacks: list[Law], setting: Setting) -> int:
    """The numbers in an intermediate for one period."""
    pairs = sum(map(_count, stacks)) ** 2
    if not _shares_points(stacks, setting):
        return pairs * max(l2_methods.work(stack, setting, stack.size) for stack in stacks)
    points = NODES ** stacks[0].dim if setting.nodes is None else len(setting.nodes.z)
    return max(pairs, points * _point_work(stacks, setting))


def terms(stacks: list[Law], y: Float[Array, " d"], setting: Setting, reduced: bool) -> Terms:
    """Each of `stacks` has the laws of several experts on a first axis."""
    if not _shares_points(stacks, setting):
        return _from_pairs(stacks, y, setting, reduced)
    kernel, each = setting.kernel, _point_work(stacks, setting)
    ready = [jax.vmap(lambda law: prepared(law, kernel))(stack) for stack in stacks]
    if setting.nodes is None:
        products = gram.by_quadrature(ready, y, kernel, setting.measure, reduced, setting.size)
    else:
        products = gram.on_nodes(ready, y, kernel, setting.nodes, reduced, each)
    if isinstance(kernel, Dirac):
        at_y = _each(lambda law: kernel._convolve(law, coordinates(y[None]))[0], stacks, setting)
        return products, -2 * at_y * density_weight_at(setting, y)
    if reduced:
        return products[:-1, :-1], -2 * products[:-1, -1]
    return products, jnp.zeros_like(products[0])


def _each(fn: Callable[[Law], Array], stacks: list[Law], setting: Setting) -> Array:
    return jnp.concatenate([map_items(fn, s, l2_methods.work(s, setting, 1)) for s in stacks])


def _from_pairs(stacks: list[Law], y: Array, setting: Setting, reduced: bool) -> Terms:
    """An inner product is half of the two squared lengths less the squared distance."""
    scores = _each(lambda law: l2_methods.score(law, y[None], setting, reduced)[0], stacks, setting)
    own = scores
    if reduced:
        own = _each(partial(l2_methods.squared_norm, setting=setting), stacks, setting)
    return (own[:, None] + own[None] - _distances(stacks, setting)) / 2, scores - own


def _distances(stacks: list[Law], setting: Setting) -> Array:
    """∫ (g_i − g_j)² h."""
    if _is_closed(stacks, setting):
        overlap = partial(closed_forms.overlap, kernel=setting.kernel)
        table = jax.vmap(jax.vmap(overlap, (None, 0)), (0, None))
        shared = jnp.block([[table(a, b) for b in stacks] for a in stacks])
        return shared.diagonal()[:, None] + shared.diagonal()[None] - 2 * shared

    def block(i: int, j: int) -> Array:
        first, second = stacks[i], stacks[j]
        wanted = np.full((_count(first), _count(second)), i <= j)
        rows, columns = np.nonzero(np.triu(wanted, 1) if i == j else wanted)
        values = jnp.zeros(wanted.shape, jax.tree.leaves(first)[0].dtype)
        if not rows.size:
            return values

        def between(pair: Any) -> Array:
            a, b = (
                jax.tree.map(lambda leaf, k=k: leaf[k], s)
                for s, k in zip((first, second), pair, strict=True)
            )
            return l2_methods.divergence(a, b, setting)

        each = l2_methods.work(first, setting, second.size) + l2_methods.work(
            second, setting, first.size
        )
        return values.at[rows, columns].set(
            map_items(between, (jnp.asarray(rows), jnp.asarray(columns)), each)
        )

    upper = jnp.block([[block(i, j) for j in range(len(stacks))] for i in range(len(stacks))])
    return upper + upper.T

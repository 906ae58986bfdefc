"""The energy score in many variables on a CPU, from the Gram matrix of the centred members.

‖a − b‖² = ‖a‖² + ‖b‖² − 2 a·b cancels for near duplicates. A block that has any, or whose
squares leave the range of floats, goes to the plain form, which takes the differences themselves.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import masked
from jaxscore.core.batches import batch_max, map_blocks
from jaxscore.core.derivatives import is_zero, jvp_where_moving, moving_leaves
from jaxscore.core.points import total
from jaxscore.integration.ensembles.blocks import in_rows, probabilities
from jaxscore.integration.problem import Cases, Options
from jaxscore.special.powers import inverse_root

Plain: TypeAlias = Callable[[Cases], Array]

_CANCELLED = 2.0**-8  # a squared distance below this part of the squared norms has lost eight bits
_MOST_UNROLLED = 8  # members, for which a matrix product is slow


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def energy_score(plain: Plain, options: Options, cases: Cases) -> Float[Array, " T"]:
    """For h = 1. `plain` gives the same, and any derivative but those in the members and y."""
    return _in_blocks(plain, options, cases, with_slopes=False)[0]


def _jvp(plain: Plain, options: Options, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (cases,), (change,) = primals, tangents
    if moving_leaves(*((a.weights, a.variable_weights) for a in (cases, change))):
        return jvp_where_moving(plain, cases, change)
    value, slopes = _in_blocks(plain, options, cases, with_slopes=True)
    moves = [] if is_zero(change.members) else [(slopes * change.members).sum((1, 2))]
    moves += [] if is_zero(change.y) else [-(slopes.sum(1) * change.y).sum(1)]
    return value, sum(moves, jnp.zeros_like(value))


energy_score.defjvp(_jvp, symbolic_zeros=True)


def _in_blocks(plain: Plain, options: Options, cases: Cases, *, with_slopes: bool) -> Any:
    _, count, dim = cases.members.shape
    # Very few members are mostly memory traffic, which a loop over blocks would add to.
    work = count * max(count // 4, dim // (512 if count <= _MOST_UNROLLED else 16))
    return map_blocks(partial(_of_block, plain, options, with_slopes), in_rows(cases), work)


def _of_block(plain: Plain, options: Options, with_slopes: bool, cases: Cases) -> Any:
    """The scores, and if they are wanted their slopes in the members."""
    x, y = cases.members.reshape(len(cases.y), -1, cases.y.shape[1]), cases.y[:, None]
    cases, present = cases._replace(members=x), jnp.ones(x.shape[:2], bool)
    if options.omit_nan:
        present = ~jnp.isnan(x).any(2) | jnp.isinf(x).any(2)
        x = jnp.where(present[..., None], x, y)
    weights = None if cases.weights is None else cases.weights.T
    probs, divisor, valid = probabilities(weights, present.T, options, x.dtype)
    probs = probs.T
    v = 1.0 if cases.variable_weights is None else cases.variable_weights[:, None]
    centre = _combined(probs[:, None], x)
    z, target = x - centre, y - centre
    gram, crossed = (_products(z, v * a) for a in (z, target))
    norms, own = gram.diagonal(0, 1, 2), (v * target**2).sum(2)
    size = (norms + own).sum(1)
    valid &= ~jnp.isnan(size) & jnp.isfinite(cases.y).all(1)

    pairs = probs[:, :, None] * probs[:, None] * (1 - jnp.eye(x.shape[1], dtype=x.dtype))[None]
    both = norms[:, :, None] + norms[:, None]
    apart, misses = both - 2 * gram, norms + own - 2 * crossed[..., 0]
    limit = 2.0 ** (jnp.finfo(x.dtype).maxexp // 2)
    lost = ~((size > 1 / limit) & (size < limit)) | _any(probs, misses, norms + own)
    lost = valid & (lost | _any(pairs, apart, both).any(1))

    def from_gram() -> Any:
        to_y, table = probs * inverse_root(misses), pairs * inverse_root(apart)
        table /= divisor[:, None, None]
        value = masked((to_y * misses).sum(1) - (table * apart).sum((1, 2)) / 2, valid)
        if not with_slopes:
            return value, None
        slopes = (to_y - table.sum(2))[..., None] * z + _combined(table, z)
        slopes = v * (slopes - to_y[..., None] * target)
        return value, jnp.where(valid[:, None, None], slopes, 0.0)

    def from_differences() -> Any:
        if not with_slopes:
            return plain(cases), None
        value, pull_back = jax.vjp(lambda x: plain(cases._replace(members=x)), cases.members)
        return value, pull_back(jnp.ones_like(value))[0]

    return lax.cond(batch_max(lost.astype(jnp.int32)) > 0, from_differences, from_gram)


def _any(weights: Array, squares: Array, norms: Array) -> Array:
    """Whether a square that counts has cancelled. Sums of floats vectorise, unlike booleans'."""
    return jnp.where(squares < _CANCELLED * norms, weights, 0.0).sum(-1) > 0


def _products(a: Float[Array, "B N d"], b: Float[Array, "B K d"]) -> Float[Array, "B N K"]:
    if b.shape[1] > _MOST_UNROLLED // 2:
        return jnp.matmul(a, b.mT, precision="highest")
    rows = jnp.unstack(b, axis=1)
    return jnp.stack([jnp.einsum("bnd,bd->bn", a, row, precision="highest") for row in rows], 2)


def _combined(table: Float[Array, "B K N"], x: Float[Array, "B N d"]) -> Float[Array, "B K d"]:
    if x.shape[1] > _MOST_UNROLLED:
        return jnp.matmul(table, x, precision="highest")
    return total(table[..., j, None] * x[:, j, None] for j in range(x.shape[1]))

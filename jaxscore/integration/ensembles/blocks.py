"""Running a score over ensembles in blocks with the cases last, so that every loop is long."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import masked
from jaxscore.core.batches import map_scores
from jaxscore.integration.integrand import distinct_pairs
from jaxscore.weights._measures import Product


class Cases(NamedTuple):
    """As the user gave them, with any NaN, on one batch axis."""

    members: Float[Array, "T N d"]
    weights: Float[Array, "T N"] | None
    y: Float[Array, "T d"]


class Options(NamedTuple):
    omit_nan: bool
    fair: bool


class Block(NamedTuple):
    """Finite throughout. A member that is left out has no share, and sits among the others."""

    members: Float[Array, "d N B"]
    shares: Float[Array, "N B"]
    y: Float[Array, "d B"]
    distinct: Float[Array, " B"]  # what the pair term is divided by

    def centre(self) -> Float[Array, "d B"]:
        return lax.stop_gradient((self.shares[None] * self.members).sum(1))

    def chained(self, measure: Product) -> "Block":
        """With each variable measured by h's mass, which for h = 1 is its length."""
        if measure.is_flat:
            return self
        axes = list(zip(measure.axes, self.centre(), self.members, self.y, strict=True))
        return self._replace(
            members=jnp.stack([axis.mass(origin[None], x) for axis, origin, x, _ in axes]),
            y=jnp.stack([axis.mass(origin, y) for axis, origin, _, y in axes]),
        )


def over_blocks(
    fn: Callable[[Block, Any], Array], options: Options, work: int, inputs: tuple[Cases, Any]
) -> Float[Array, " T"]:
    """`fn(block, setting)` for inputs `(cases, setting)`, and NaN for each bad case."""
    cases, setting = inputs
    # With a last axis of one, XLA would copy the members to change their layout.
    cases = cases._replace(members=lax.collapse(cases.members, 1))
    return map_scores(partial(_on_block, fn, options), work, cases, setting)


def _on_block(
    fn: Callable[[Block, Any], Array], options: Options, cases: Cases, setting: Any
) -> Array:
    x, weights, y = jax.tree.map(jnp.transpose, cases)
    x = x.reshape(-1, *y.shape)
    count, finite = len(x), jnp.isfinite(x)
    # Sums of floats vectorise on a CPU, and those of booleans do not.
    faults = jnp.where(jnp.isinf(x) if options.omit_nan else ~finite, 1.0, 0.0).astype(x.dtype)
    valid = (faults.sum((0, 1)) == 0) & jnp.isfinite(y).all(0)
    x, y = jnp.where(finite, x, 0.0).swapaxes(0, 1), jnp.where(jnp.isfinite(y), y, 0.0)
    if weights is None and not options.omit_nan:
        distinct = jnp.full_like(y[0], 1 - 1 / count if options.fair else 1)
        return masked(fn(Block(x, jnp.full_like(x[0], 1 / count), y, distinct), setting), valid)
    weights = jnp.ones_like(x[0]) if weights is None else weights
    sound, present = (weights >= 0) & (weights < jnp.inf), finite.all(1)
    weights = jnp.where(sound & present, weights, 0.0)
    votes = jnp.where(sound, jnp.sign(lax.stop_gradient(weights)), -count).sum(0)
    valid &= votes > int(options.fair)
    weights = jnp.where(valid[None], weights, 1.0)
    shares = weights / weights.sum(0, keepdims=True)
    distinct = distinct_pairs(shares) if options.fair else jnp.ones_like(y[0])
    block = Block(x, shares, y, distinct)
    if options.omit_nan:
        block = block._replace(members=jnp.where(present[None], x, block.centre()[:, None]))
    return masked(fn(block, setting), valid)

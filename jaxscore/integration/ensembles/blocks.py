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
from jaxscore.core.points import stacked
from jaxscore.integration.integrand import distinct_pairs
from jaxscore.integration.problem import Cases, Options
from jaxscore.weights._measures import Product


class Block(NamedTuple):
    """Finite throughout. An omitted member has no probability, and sits among the others."""

    members: Float[Array, "d N B"]
    probs: Float[Array, "N B"]
    y: Float[Array, "d B"]
    distinct: Float[Array, " B"]  # what the pair term is divided by

    def centre(self) -> Float[Array, "d B"]:
        return lax.stop_gradient((self.probs[None] * self.members).sum(1))

    def chained(self, measure: Product) -> "Block":
        """With each variable measured by h's mass, which for h = 1 is its length."""
        if measure.is_flat:
            return self
        origin = self.centre()
        members, y = measure.masses(origin[:, None], self.members), measure.masses(origin, self.y)
        return self._replace(members=stacked(members, 0), y=stacked(y, 0))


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
    allowed, present = (weights >= 0) & (weights < jnp.inf), finite.all(1)
    weights = jnp.where(allowed & present, weights, 0.0)
    votes = jnp.where(allowed, jnp.sign(lax.stop_gradient(weights)), -count).sum(0)
    valid &= votes > int(options.fair)
    weights = jnp.where(valid[None], weights, 1.0)
    probs = weights / weights.sum(0, keepdims=True)
    distinct = distinct_pairs(probs) if options.fair else jnp.ones_like(y[0])
    block = Block(x, probs, y, distinct)
    if options.omit_nan:
        block = block._replace(members=jnp.where(present[None], x, block.centre()[:, None]))
    return masked(fn(block, setting), valid)

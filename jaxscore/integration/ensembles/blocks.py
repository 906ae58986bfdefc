"""Preparing a block of ensembles: their probabilities, omitted members and weight function."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import divide, masked
from jaxscore.core.batches import map_scores
from jaxscore.core.points import coordinates, stacked
from jaxscore.core.probabilities import without_subnormals
from jaxscore.integration.integrand import equal_pair_divisor, pair_divisor
from jaxscore.integration.problem import Cases, Options
from jaxscore.special.tables import materialised
from jaxscore.weights._measures import Product


class Rows(NamedTuple):
    """A block laid out as it was given. A value that is not finite is left to spoil its case."""

    members: Float[Array, "B N d"]  # an omitted member has no probability, and sits at y
    probs: Float[Array, "B N"] | None  # None if they are equal
    y: Float[Array, "B d"]
    divisor: Float[Array, " B"]  # of the sum over pairs of different members
    variable_weights: Float[Array, "B d"] | None

    @classmethod
    def of(cls, cases: Cases, options: Options) -> tuple["Rows", Array | bool]:
        """Return the block, and which of its cases have usable weights."""
        x, weights, y, variable_weights = cases
        if weights is None and not options.omit_nan:
            divisor = jnp.full_like(y[:, 0], equal_pair_divisor(x.shape[1], options.fair))
            return cls(x, None, y, divisor, variable_weights), True
        present = jnp.ones(x.shape[:2], bool)
        if options.omit_nan:
            present = ~jnp.isnan(x).any(2) | jnp.isinf(x).any(2)
            x = jnp.where(present[..., None], x, lax.stop_gradient(y)[:, None])
        weights = None if weights is None else weights.T
        probs, divisor, valid = probabilities(weights, present.T, options, x.dtype)
        # A GPU's compiler would repeat these steps for every pair, and take minutes over that.
        x, probs, divisor = lax.optimization_barrier((x, probs.T, divisor))
        return cls(x, probs, y, divisor, variable_weights), valid

    def all_probs(self) -> Float[Array, "B N"]:
        """Return the members' probabilities, even if they are equal."""
        shape = self.members.shape[:2]
        return jnp.full(shape, 1 / shape[1], self.y.dtype) if self.probs is None else self.probs


class Block(NamedTuple):
    """A block with the cases last, so that every loop is long. All its values are finite.

    An omitted member has no probability, and sits among the others.
    """

    members: Float[Array, "d N B"]
    probs: Float[Array, "N B"]
    y: Float[Array, "d B"]
    divisor: Float[Array, " B"]  # of the sum over pairs of different members
    variable_weights: Float[Array, "d B"] | None

    def centre(self) -> Float[Array, "d B"]:
        return lax.stop_gradient((self.probs[None] * self.members).sum(1))

    def chained(self, measure: Product | None) -> "Block":
        """With each variable measured by h's mass, which for h = 1 is its length."""
        if measure is None or measure.is_flat:
            return self
        origin = self.centre()
        members, y = measure.masses(origin[:, None], self.members), measure.masses(origin, self.y)
        return self._replace(members=stacked(members, 0), y=stacked(y, 0))


def chained(case: Cases, measure: Product) -> Cases:
    """`Block.chained` for one case as it was given. What is not finite stays as it is."""
    x, y = case.members, case.y
    origin = lax.stop_gradient(jnp.where(jnp.isfinite(x[0]), x[0], jnp.nan_to_num(y)))

    def mass(z: Array) -> Array:
        safe = coordinates(jnp.where(jnp.isfinite(z), z, 0.0))
        return jnp.where(jnp.isfinite(z), stacked(measure.masses(origin, safe)), z)

    return case._replace(members=mass(x), y=mass(y))


def over_blocks(
    fn: Callable[[Block, Any], Array], options: Options, work: float, inputs: tuple[Cases, Any]
) -> Float[Array, " T"]:
    """`fn(block, setting)` for inputs `(cases, setting)`, and NaN for each bad case."""
    return map_scores(partial(_on_block, fn, options), work, in_rows(inputs[0]), inputs[1])


def in_rows(cases: Cases) -> Cases:
    """With a row of members a case. Around an axis of one, XLA would copy them to a new layout."""
    return cases._replace(members=lax.collapse(cases.members, 1))


def _on_block(
    fn: Callable[[Block, Any], Array], options: Options, cases: Cases, setting: Any
) -> Array:
    x, weights, y, variable_weights = jax.tree.map(jnp.transpose, cases)
    x = materialised(x, lambda _: cases.members.T).reshape(-1, *y.shape)
    finite = jnp.isfinite(x)
    # Sums of floats vectorise on a CPU, and those of booleans do not.
    faults = jnp.where(jnp.isinf(x) if options.omit_nan else ~finite, 1.0, 0.0).astype(x.dtype)
    valid = (faults.sum((0, 1)) == 0) & jnp.isfinite(y).all(0)
    x, y = jnp.where(finite, x, 0.0).swapaxes(0, 1), jnp.where(jnp.isfinite(y), y, 0.0)
    probs, divisor, weighed = probabilities(weights, finite.all(1), options, x.dtype)
    block = Block(x, probs, y, divisor, variable_weights)
    if options.omit_nan:
        present = finite.all(1)[None]
        block = block._replace(members=jnp.where(present, x, block.centre()[:, None]))
    return masked(fn(block, setting), valid, weighed)


def probabilities(
    weights: Array | None, present: Bool[Array, "N B"], options: Options, dtype: Any
) -> tuple[Float[Array, "N B"], Float[Array, " B"], Array | bool]:
    """Those of the members that are present, their `pair_divisor`, and which cases have any."""
    count, ones = len(present), jnp.ones_like(present, dtype)
    if weights is None and not options.omit_nan:
        return ones / count, ones[0] * equal_pair_divisor(count, options.fair), True
    weights = ones if weights is None else weights
    allowed = (weights >= 0) & (weights < jnp.inf)
    weights = jnp.where(allowed & present, without_subnormals(weights), 0.0)
    # The members of positive weight are counted, and one bad weight outweighs them all.
    counted = jnp.where(allowed, jnp.sign(lax.stop_gradient(weights)), -count).sum(0)
    valid = counted > (1 if options.fair else 0)
    weights = jnp.where(valid[None], weights, 1.0)
    probs = divide(weights, weights.sum(0, keepdims=True))
    return probs, pair_divisor(probs, options.fair), valid

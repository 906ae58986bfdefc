"""Blocks of ensembles, prepared for scoring: probabilities, omitted members and the weight h.

There are two layouts. `Rows` keeps the cases first, and serves the methods whose gradient is
derived by hand. `Block` puts the cases last and replaces every bad value, and serves the others.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import divide, is_non_negative, masked
from jaxscore.core.points import coordinates, stacked
from jaxscore.core.probabilities import without_subnormals
from jaxscore.engine.ensembles.cases import Cases, Options
from jaxscore.engine.ensembles.fair import equal_pair_divisor, pair_divisor
from jaxscore.runtime.batches import map_scores
from jaxscore.runtime.operations import materialised
from jaxscore.weights._measures import Product

T = TypeVar("T")


class Rows(NamedTuple):
    """A block with the cases first. A value that is not finite stays, and makes its score NaN."""

    members: Float[Array, "B N d"]  # an omitted member has no probability, and sits at y
    probs: Float[Array, "B N"] | None  # None if they are equal
    y: Float[Array, "B d"]
    divisor: Float[Array, " B"]  # see `pair_divisor`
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
        probs, divisor, valid = _probabilities(weights, present.T, options, x.dtype)
        # A GPU's compiler would repeat these steps for every pair, and take minutes to compile.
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
    divisor: Float[Array, " B"]  # see `pair_divisor`
    variable_weights: Float[Array, "d B"] | None

    def centre(self) -> Float[Array, "d B"]:
        """Return each ensemble's mean, which carries no gradient."""
        return lax.stop_gradient((self.probs[None] * self.members).sum(1))

    def chained(self, measure: Product | None) -> "Block":
        """Return the block after the chaining function of h is applied to each variable.

        The distance between two values is then the mass of h between them, which leaves h = 1.
        """
        if measure is None or measure.is_flat:
            return self
        origin = self.centre()
        members, y = measure.masses(origin[:, None], self.members), measure.masses(origin, self.y)
        return self._replace(members=stacked(members, 0), y=stacked(y, 0))


def chained(case: Cases, measure: Product) -> Cases:
    """Return one case transformed as in `Block.chained`. Values that are not finite are kept."""
    x, y = case.members, case.y
    origin = lax.stop_gradient(jnp.where(jnp.isfinite(x[0]), x[0], jnp.nan_to_num(y)))

    def mass(z: Array) -> Array:
        safe = coordinates(jnp.where(jnp.isfinite(z), z, 0.0))
        return jnp.where(jnp.isfinite(z), stacked(measure.masses(origin, safe)), z)

    return case._replace(members=mass(x), y=mass(y))


def over_blocks(
    fn: Callable[[Block, T], Array], options: Options, work: float, inputs: tuple[Cases, T]
) -> Float[Array, " T"]:
    """Return `fn(block, setting)` for all the cases, with NaN for each bad case.

    The inputs are `(cases, setting)`, and `work` is the memory per case.
    """
    return map_scores(partial(_on_block, fn, options), work, in_rows(inputs[0]), inputs[1])


def in_rows(cases: Cases) -> Cases:
    """Return the cases with each one's members and variables merged into one row.

    If an axis of length one were kept, XLA would copy the members to a new layout.
    """
    return cases._replace(members=lax.collapse(cases.members, 1))


def _on_block(fn: Callable[[Block, T], Array], options: Options, cases: Cases, setting: T) -> Array:
    """Return the scores of one block, whose members are as `in_rows` left them."""
    x, weights, y, variable_weights = jax.tree.map(jnp.transpose, cases)
    x = materialised(x, lambda _: cases.members.T).reshape(-1, *y.shape)
    finite = jnp.isfinite(x)
    # Sums of floats vectorise on a CPU, and those of booleans do not.
    faults = jnp.where(jnp.isinf(x) if options.omit_nan else ~finite, 1.0, 0.0).astype(x.dtype)
    valid = (faults.sum((0, 1)) == 0) & jnp.isfinite(y).all(0)
    x, y = jnp.where(finite, x, 0.0).swapaxes(0, 1), jnp.where(jnp.isfinite(y), y, 0.0)
    present = finite.all(1)
    probs, divisor, has_weights = _probabilities(weights, present, options, x.dtype)
    block = Block(x, probs, y, divisor, variable_weights)
    if options.omit_nan:
        block = block._replace(members=jnp.where(present[None], x, block.centre()[:, None]))
    return masked(fn(block, setting), valid, has_weights)


def _probabilities(
    weights: Array | None, present: Bool[Array, "N B"], options: Options, dtype: DTypeLike
) -> tuple[Float[Array, "N B"], Float[Array, " B"], Array | bool]:
    """Return the present members' probabilities, their `pair_divisor`, and the valid cases."""
    count, ones = len(present), jnp.ones_like(present, dtype)
    if weights is None and not options.omit_nan:
        return ones / count, ones[0] * equal_pair_divisor(count, options.fair), True
    weights = ones if weights is None else weights
    allowed = is_non_negative(weights)
    weights = jnp.where(allowed & present, without_subnormals(weights), 0.0)
    # The members of positive weight are counted, and one bad weight outweighs them all.
    counted = jnp.where(allowed, jnp.sign(lax.stop_gradient(weights)), -count).sum(0)
    valid = counted > (1 if options.fair else 0)
    weights = jnp.where(valid[None], weights, 1.0)
    probs = divide(weights, weights.sum(0, keepdims=True))
    return probs, pair_divisor(probs, options.fair), valid

"""Finding and changing the batch axes of a call's arrays.

Every leaf leads with some batch axes, which index the cases, and may end with axes of its own, such
as an ensemble's members. The number of its batch axes is called its batch rank.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore.core.arrays import Shape, flatten


class Family(Protocol):
    """A forecast or a copula: a pytree that knows its own batch shape."""

    @property
    def batch_shape(self) -> Shape: ...


F = TypeVar("F", bound=Family)


class Batched(NamedTuple):
    """A tree of arrays that each lead with batch axes, and then have `own` more axes."""

    tree: object
    own: int = 0


def ranks_of(case: Family | Batched) -> list[int]:
    """Return the batch rank of each leaf."""
    if isinstance(case, Batched):
        return [jnp.ndim(leaf) - case.own for leaf in jax.tree.leaves(case.tree)]
    return [max(rank, 0) for rank in unclipped_ranks(case)]


def is_built_in(family: Family) -> bool:
    """Return whether neither the family nor any family nested in it is a user's subclass."""

    def is_user_defined(node: object) -> bool:
        cls = type(node)
        return hasattr(cls, "batch_shape") and not cls.__module__.startswith("jaxscore.")

    return not any(map(is_user_defined, jax.tree.leaves(family, is_user_defined)))


def unclipped_ranks(family: Family) -> list[int]:
    """Return each leaf's batch rank, which is negative if the leaf lacks some of its own axes.

    The rank is found by giving the leaf extra leading axes, and seeing how the batch shape grows.
    """
    leaves, structure = flatten(family)
    avals = [jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
    extra = len(family.batch_shape) + 1 + max((aval.ndim for aval in avals), default=0)

    def rank(i: int) -> int:
        taller = jax.ShapeDtypeStruct((1,) * extra + avals[i].shape, avals[i].dtype)
        probe = structure.unflatten([*avals[:i], taller, *avals[i + 1 :]])
        return len(probe.batch_shape) - extra

    return [rank(i) for i in range(len(leaves))]


def map_batch_axes(fn: Callable[[Array, int], Array], family: F) -> F:
    """Return the family with `fn(leaf, batch_rank)` in place of each leaf."""
    leaves, structure = flatten(family)
    # A parameter that a mixture's components share first gets the components' axis.
    pairs = zip(leaves, unclipped_ranks(family), strict=True)
    return structure.unflatten(
        fn(leaf, rank) if rank >= 0 else fn(jnp.expand_dims(leaf, range(-rank)), 0)
        for leaf, rank in pairs
    )


def with_batch_shape(family: F, batch: Shape) -> F:
    """Return the family broadcast to a batch shape."""
    if family.batch_shape == batch:
        return family
    return map_batch_axes(partial(_broadcast_leaf, batch), family)


def select_cases(family: F, index: int | slice) -> F:
    """Index a family that has one batch axis. A parameter that all cases share stays shared."""

    def chosen(leaf: Array, rank: int) -> Array:
        if not rank:
            return leaf
        if len(leaf) > 1:
            return leaf[index]
        return leaf if isinstance(index, slice) else leaf[0]

    return map_batch_axes(chosen, family)


def _broadcast_leaf(batch: Shape, leaf: Array, rank: int) -> Array:
    return jnp.broadcast_to(leaf, batch + jnp.shape(leaf)[rank:])


def side_by_side(families: Sequence[F], chosen: np.ndarray) -> F:
    """Stack the families at the indices `chosen` on a new last batch axis. They must be alike."""
    batch = jnp.broadcast_shapes(*(family.batch_shape for family in families))
    broadcast = (map_batch_axes(partial(_broadcast_leaf, batch), family) for family in families)
    axis = len(batch)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis).take(chosen, axis), *broadcast)

"""Which axes of a call's arrays are those of its batch of cases."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore.core.arrays import Shape


class Family(Protocol):
    """A forecast or a copula: a pytree that knows its own batch."""

    @property
    def batch_shape(self) -> Shape: ...


F = TypeVar("F", bound=Family)


class Batched(NamedTuple):
    """Arrays that lead with batch axes, and then have `own` more."""

    tree: Any
    own: int = 0


def ranks_of(case: Family | Batched) -> list[int]:
    """How many batch axes each leaf leads with."""
    if isinstance(case, Batched):
        return [jnp.ndim(leaf) - case.own for leaf in jax.tree.leaves(case.tree)]
    return batch_ranks(case)


def is_built_in(family: Family) -> bool:
    def is_a_users(node: Any) -> bool:
        cls = type(node)
        return hasattr(cls, "batch_shape") and not cls.__module__.startswith("jaxscore.")

    return not any(map(is_a_users, jax.tree.leaves(family, is_a_users)))


def batch_ranks(family: Family) -> list[int]:
    """How many batch axes each leaf leads with."""
    return [max(rank, 0) for rank in unclipped_ranks(family)]


def unclipped_ranks(family: Family) -> list[int]:
    """Negative for a leaf that lacks axes of its own. It is given more, to see how many result."""
    structure: Any
    leaves, structure = jax.tree.flatten(family)
    forms = [jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
    extra = len(family.batch_shape) + 1 + max((form.ndim for form in forms), default=0)

    def rank(i: int) -> int:
        taller = jax.ShapeDtypeStruct((1,) * extra + forms[i].shape, forms[i].dtype)
        probe = structure.unflatten([*forms[:i], taller, *forms[i + 1 :]])
        return len(probe.batch_shape) - extra

    return [rank(i) for i in range(len(leaves))]


def map_batch_axes(fn: Callable[[Array, int], Array], family: F) -> F:
    """The family with `fn(leaf, rank)` in place of each leaf, which has `rank` batch axes."""
    structure: Any
    leaves, structure = jax.tree.flatten(family)
    # A parameter that a mixture's components share first gets the components' axis.
    pairs = zip(leaves, unclipped_ranks(family), strict=True)
    return structure.unflatten(
        fn(leaf, rank) if rank >= 0 else fn(jnp.expand_dims(leaf, range(-rank)), 0)
        for leaf, rank in pairs
    )


def with_batch_shape(family: F, batch: Shape) -> F:
    """The family broadcast to a batch shape."""
    if family.batch_shape == batch:
        return family
    return map_batch_axes(partial(_stretched, batch), family)


def _stretched(batch: Shape, leaf: Array, rank: int) -> Array:
    return jnp.broadcast_to(leaf, batch + jnp.shape(leaf)[rank:])


def side_by_side(families: Sequence[F], chosen: np.ndarray) -> F:
    """The `chosen` of some families of one structure as one, on a new last batch axis."""
    batch = jnp.broadcast_shapes(*(family.batch_shape for family in families))

    stretched = (map_batch_axes(partial(_stretched, batch), family) for family in families)
    return jax.tree.map(
        lambda *leaves: jnp.stack(leaves, len(batch)).take(chosen, len(batch)), *stretched
    )

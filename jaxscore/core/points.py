"""Points with any number of variables, and computations that go one variable at a time.

A `Point` has one of two forms. With many variables, it is an array whose first axis is the
variables, so that a program is as short for a thousand variables as for six. With a few, it is
"unrolled" into a tuple of arrays. These need only broadcast against each other, so a grid costs no
more memory than its axes, and XLA fuses a whole formula into one loop. Code that is written with
`map_variables`, `product` and `total` works on both forms.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import flatten

Point: TypeAlias = tuple[Array, ...] | Array

T = TypeVar("T")

MOST_UNROLLED = 5


def is_unrolled(variables: object) -> TypeGuard[tuple[Any, ...]]:
    """Return whether the variables are in the form of a tuple."""
    return type(variables) is tuple


def scratch_factor(dim: int) -> int:
    """Return how many variables' values an intermediate array holds at once."""
    return 1 if dim <= MOST_UNROLLED else dim


def unrolled(variables: object) -> tuple[Any, ...]:
    """Return a tuple with one entry per variable, given a tree whose leaves lead with variables."""
    if is_unrolled(variables):
        return variables
    leaves, structure = flatten(variables)
    # The derivative of `unstack` is one concatenation.
    return tuple(map(structure.unflatten, zip(*map(jnp.unstack, leaves), strict=True)))


def as_point(variables: Any, most: int = MOST_UNROLLED) -> Any:
    """Return a tree of variables, given in either form, in the form that suits their number."""
    if not is_unrolled(variables):
        return variables if len(jax.tree.leaves(variables)[0]) > most else unrolled(variables)
    if len(variables) <= most:
        return variables
    return jax.tree.map(lambda *leaves: jnp.stack(jnp.broadcast_arrays(*leaves)), *variables)


def coordinates(points: Float[Array, "... d"]) -> Point:
    """Return an array with the variables on its last axis as a `Point`."""
    if points.shape[-1] > MOST_UNROLLED:
        return jnp.moveaxis(points, -1, 0)
    return tuple(jnp.unstack(points, axis=-1))


def stacked(point: Point, axis: int = -1) -> Array:
    """Return the point as one array, with the variables along `axis`."""
    if isinstance(point, tuple):
        return jnp.stack(jnp.broadcast_arrays(*point), axis)
    return jnp.moveaxis(point, 0, axis)


def map_variables(fn: Callable[..., object], *inputs: object) -> Any:
    """Apply `fn` to each variable's part of the inputs. Several results must be a list."""
    if any(map(is_unrolled, inputs)) or len(jax.tree.leaves(inputs)[0]) <= MOST_UNROLLED:
        return tuple(map(fn, *map(unrolled, inputs)))
    return jax.vmap(fn)(*inputs)


def fold_variables(fn: Callable[[T, T], T], variables: object) -> T:
    """Combine the variables from first to last, as `functools.reduce` does."""
    if is_unrolled(variables):
        return functools.reduce(fn, variables)
    first, rest = (jax.tree.map(operator.itemgetter(i), variables) for i in (0, slice(1, None)))
    return lax.scan(lambda state, one: (fn(state, one), None), first, rest)[0]


def total(terms: Iterable[Array] | Array) -> Array:
    """Return the sum over the variables."""
    return terms.sum(0) if isinstance(terms, jax.Array) else functools.reduce(operator.add, terms)


def product(factors: Iterable[Array] | Array) -> Array:
    """Return the product over the variables."""
    if isinstance(factors, jax.Array):
        return _product(factors)
    return functools.reduce(operator.mul, factors)


@jax.custom_jvp
def _product(factors: Array) -> Array:
    return factors.prod(0)


@_product.defjvp
def _product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate by division, since JAX's own rule grows with the number of factors."""
    zero = jnp.abs(primals[0]) < jnp.finfo(primals[0].dtype).tiny
    safe = jnp.where(zero, 1.0, primals[0])
    other_zeros = zero.sum(0, keepdims=True, dtype=jnp.int32) - zero.astype(jnp.int32)
    others = jnp.where(other_zeros > 0, 0.0, _product(safe)[None] / safe)
    return _product(*primals), (others * tangents[0]).sum(0)

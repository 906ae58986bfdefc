"""Points with any number of variables, and work done a variable at a time.

Variables are the first axis of a `Point`, so a program is as long for a thousand as for six. A few
variables are unrolled into a tuple instead. Its entries need only broadcast, so a grid costs just
its axes, and XLA fuses the whole formula into one loop. Code written with `map_variables`,
`product` and `total` serves both forms.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Point: TypeAlias = tuple[Array, ...] | Array

MOST_UNROLLED = 5


def is_unrolled(variables: Any) -> bool:
    return type(variables) is tuple


def scratch_factor(dim: int) -> int:
    """How many times larger an intermediate is for holding every variable at once."""
    return 1 if dim <= MOST_UNROLLED else dim


def unrolled(variables: Any) -> tuple[Any, ...]:
    """A tuple with an entry a variable, from a tree whose leaves lead with the variables."""
    if is_unrolled(variables):
        return variables
    structure: Any
    leaves, structure = jax.tree.flatten(variables)
    # The derivative of `unstack` is one concatenation.
    return tuple(map(structure.unflatten, zip(*map(jnp.unstack, leaves), strict=True)))


def as_point(variables: Any, most: int = MOST_UNROLLED) -> Any:
    """Either form of a tree of variables, in the form that suits their number."""
    if not is_unrolled(variables):
        return variables if len(jax.tree.leaves(variables)[0]) > most else unrolled(variables)
    if len(variables) <= most:
        return variables
    return jax.tree.map(lambda *leaves: jnp.stack(jnp.broadcast_arrays(*leaves)), *variables)


def coordinates(points: Float[Array, "... d"]) -> Point:
    if points.shape[-1] > MOST_UNROLLED:
        return jnp.moveaxis(points, -1, 0)
    return tuple(jnp.unstack(points, axis=-1))


def stacked(point: Point, axis: int = -1) -> Array:
    """One array, with the variables along `axis`."""
    if isinstance(point, tuple):
        return jnp.stack(jnp.broadcast_arrays(*point), axis)
    return jnp.moveaxis(point, 0, axis)


def map_variables(fn: Callable[..., Any], *inputs: Any) -> Any:
    """`fn` of each variable's part of the inputs. To return several things, it returns a list."""
    if any(map(is_unrolled, inputs)) or len(jax.tree.leaves(inputs)[0]) <= MOST_UNROLLED:
        return tuple(map(fn, *map(unrolled, inputs)))
    return jax.vmap(fn)(*inputs)


def fold_variables(fn: Callable[[Any, Any], Any], variables: Any) -> Any:
    """`functools.reduce` over the variables."""
    if is_unrolled(variables):
        return functools.reduce(fn, variables)
    first, rest = (jax.tree.map(operator.itemgetter(i), variables) for i in (0, slice(1, None)))
    return lax.scan(lambda state, one: (fn(state, one), None), first, rest)[0]


def total(terms: Iterable[Array] | Array) -> Array:
    """The sum over the variables."""
    return terms.sum(0) if isinstance(terms, jax.Array) else functools.reduce(operator.add, terms)


def product(factors: Iterable[Array] | Array) -> Array:
    """The product over the variables."""
    if isinstance(factors, jax.Array):
        return _product(factors)
    return functools.reduce(operator.mul, factors)


@jax.custom_jvp
def _product(factors: Array) -> Array:
    return factors.prod(0)


@_product.defjvp
def _product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """JAX's own rule is a tree of products, which grows with the number of factors."""
    zero = jnp.abs(primals[0]) < jnp.finfo(primals[0].dtype).tiny
    safe = jnp.where(zero, 1.0, primals[0])
    other_zeros = zero.sum(0, keepdims=True, dtype=jnp.int32) - zero.astype(jnp.int32)
    others = jnp.where(other_zeros > 0, 0.0, _product(safe)[None] / safe)
    return _product(*primals), (others * tangents[0]).sum(0)

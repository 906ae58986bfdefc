"""Remembering the axes that `vmap` and `scan` add to a forecast, a copula or a weight.

Parameters broadcast from their last axis, but `vmap` adds an axis at the front of every leaf. A
normal with `loc` of shape (3,) and a scalar `scale` comes out with shapes (B, 3) and (B,), which
would pair each scale with a column. So an object that is rebuilt from leaves with new leading axes
counts those axes, and `aligned` gives its leaves the axes of length 1 that broadcasting needs.
The leaves themselves keep their shapes, because gradients and users' arrays must match them.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import jax

from jaxscore.core.arrays import Shape, flatten
from jaxscore.core.cases import unclipped_ranks

T = TypeVar("T")

ATTRIBUTE = "_stacking"


class Stackable:
    """A base class for pytrees whose leaves broadcast against each other."""

    def _missing_axes(self: Any, event_ndim: int) -> list[int]:
        """Return how many leading axes each leaf lacks, and so gains by broadcasting."""
        if len(leaves := jax.tree.leaves(self)) < 2:
            return [0] * len(leaves)
        rank = len(self.batch_shape)
        return [rank - own for own in unclipped_ranks(self)]


class Stacking(NamedTuple):
    """The number of leading axes added to every leaf, and the leaves' shapes without them."""

    axes: int
    shapes: tuple[Shape | None, ...]  # None for a field that is None


class Structure(tuple[Any, ...]):
    """A pytree node's static data, which carries a `Stacking` from flattening to unflattening.

    It equals the plain tuple, so a stack and a single case can still be mapped over together. It
    differs only from a structure whose leaves have the same ranks and another meaning, which is
    what keeps `jit` from using one program for both.
    """

    stacking: Stacking

    @classmethod
    def of(cls, static: Sequence[object], instance: object, children: object) -> Self:
        """Return the structure of an instance that is being flattened."""
        structure, leaves = cls(static), _leaves(children)
        axes, shapes = vars(instance).get(ATTRIBUTE) or (0, ())
        if len(shapes) != len(leaves):
            axes, shapes = 0, [None if leaf is None else () for leaf in leaves]
        pairs = zip(leaves, shapes, strict=True)
        shapes = tuple(leaf.shape[axes:] if _is_array(leaf) else shape for leaf, shape in pairs)
        structure.stacking = Stacking(axes, shapes)
        return structure

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Structure) and self.stacking.axes != other.stacking.axes:
            return self._ranks() != other._ranks() and tuple(self) == tuple(other)
        return tuple.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not isinstance(other, tuple) or not self == other

    __hash__ = tuple.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)  # a stored tree structure then names no internal class

    def _ranks(self) -> list[int]:
        return [
            self.stacking.axes + len(shape) for shape in self.stacking.shapes if shape is not None
        ]


def _leaves(children: object) -> list[Any]:
    """Return the leaves, counting None, so that a leaf keeps its index if a filter removes it."""
    return jax.tree.leaves(children, lambda node: node is None)


def _is_array(leaf: object) -> bool:
    return isinstance(getattr(leaf, "shape", None), tuple)


def record(instance: object, structure: object, children: object) -> None:
    """Note in an unflattened instance the axes that its leaves have gained, if they matter."""
    if not isinstance(structure, Structure):
        return
    before, leaves = structure.stacking, _leaves(children)
    if len(leaves) != len(before.shapes):
        return
    kept = [pair for pair in zip(leaves, before.shapes, strict=True) if pair[1] is not None]
    pairs: Any = [(leaf.shape, old) for leaf, old in kept if _is_array(leaf)]
    fronts = {new[: max(len(new) - len(old), 0)] for new, old in pairs}
    if len(fronts) > 1:
        return
    axes = len(fronts.pop()) if fronts else before.axes
    if not before.axes and any(new[axes:] != old for new, old in pairs):
        return  # the leaves were changed in some other way
    # Placeholders, such as the None of a filter, have no shape, so the record keeps theirs.
    if len(pairs) < len(kept) or (axes and _needs_aligning(instance, axes)):
        vars(instance)[ATTRIBUTE] = axes, before.shapes


def _needs_aligning(instance: Any, axes: int) -> bool:
    """Return whether any leaf would pair its stacked axes with another leaf's batch axes."""
    try:
        return any(_one_case(_with_aligned_parts(_abstract(instance), 1), axes)._missing_axes(1))
    except (TypeError, ValueError, IndexError):  # a Jacobian's leaves, say, are no distribution
        return False


def _abstract(tree: T) -> T:
    """Return the tree with only the shapes of its leaves."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(getattr(a, "shape", ()), "float32"), tree)


def _one_case(node: T, axes: int) -> T:
    """Return the shapes of one entry of a node that is stacked along `axes` leading axes."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[axes:], a.dtype), _abstract(node))


def stacked_axes(node: object) -> int:
    """Return how many leading axes `aligned` has to account for in this node."""
    return vars(node).get(ATTRIBUTE, (0,))[0]


def aligned(tree: T, event_ndim: int = 0) -> T:
    """Return the tree with leaves that broadcast correctly. Usually that is the tree itself.

    `event_ndim` is 1 if the forecast is multivariate. Only weights and kernels depend on it.
    """

    def is_stacked(node: object) -> bool:
        return isinstance(node, Stackable) and stacked_axes(node) > 0

    if not any(map(is_stacked, jax.tree.leaves(tree, is_stacked))):
        return tree
    return jax.tree.map(
        lambda node: _aligned_node(node, event_ndim) if is_stacked(node) else node,
        tree,
        is_leaf=is_stacked,
    )


def _aligned_node(node: Any, event_ndim: int) -> Any:
    axes, node = stacked_axes(node), _with_aligned_parts(node, event_ndim)

    def padded(leaf: Any, count: int) -> Any:
        if not count or not _is_array(leaf):
            return leaf
        shape = leaf.shape[:axes] + (1,) * count + leaf.shape[axes:]
        is_abstract = isinstance(leaf, jax.ShapeDtypeStruct)
        return jax.ShapeDtypeStruct(shape, leaf.dtype) if is_abstract else leaf.reshape(shape)

    leaves, structure = flatten(node)
    return structure.unflatten(map(padded, leaves, _one_case(node, axes)._missing_axes(event_ndim)))


def _with_aligned_parts(node: T, event_ndim: int) -> T:
    """Return a copy of the node that has no record of its own, and whose parts are aligned."""
    copy = object.__new__(type(node))
    vars(copy).update({name: value for name, value in vars(node).items() if name != ATTRIBUTE})
    structure: Any
    parts, structure = jax.tree.flatten(copy, lambda part: part is not copy)
    return structure.unflatten(aligned(parts, event_ndim))


def with_stacked_axes(batch_shape: Callable[[T], Shape]) -> Callable[[T], Shape]:
    """Wrap a method that computes a batch shape, so that it allows for stacked axes."""

    @wraps(batch_shape)
    def wrapper(node: T) -> Shape:
        return batch_shape(aligned(_abstract(node)) if stacked_axes(node) else node)

    return wrapper


if TYPE_CHECKING:
    batch_property = property
else:

    def batch_property(getter: Callable[[T], Shape]) -> property:
        """Declare a `batch_shape` property that allows for stacked axes."""
        return property(with_stacked_axes(getter))

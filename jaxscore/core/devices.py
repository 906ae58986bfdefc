"""Scoring a sharded batch, with each device on its own cases.

The methods loop over blocks of cases, and XLA would gather the batch to partition such a loop.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxscore.core.arrays import Shape
from jaxscore.core.bare_calls import is_bare, on_host
from jaxscore.core.cases import Batched, Family, ranks_of
from jaxscore.core.platforms import for_each_platform


def over_devices(
    fn: Callable[..., Any],
    cases: Sequence[Family | Batched],
    shared: Sequence[Any],
    options: Sequence[Hashable],
    *,
    by_compiler: bool = False,
) -> Any:
    """Return `fn(*cases, *shared, *options)`, which leads with the cases' broadcast batch.

    With `by_compiler`, `fn` sees whole arrays, and XLA partitions it to suit their layout.
    """
    trees = [case.tree if isinstance(case, Batched) else case for case in cases]
    meshes = (_sharding(leaf).mesh for leaf in jax.tree.leaves((trees, shared)) if _is_spread(leaf))
    if (mesh := next(meshes, None)) is None:
        if not is_bare((trees, shared)):
            return _compiled(fn, tuple(options), None, trees, shared)
        return on_host(fn, cases, shared, tuple(options))
    leaves, ranks = jax.tree.leaves(trees), [rank for case in cases for rank in ranks_of(case)]
    shapes = [jnp.shape(leaf)[:rank] for leaf, rank in zip(leaves, ranks, strict=True)]
    names = _axis_names(mesh, leaves, shapes)

    def spec(shape: Shape) -> PartitionSpec:
        own = zip(shape, names[len(names) - len(shape) :], strict=True)
        return PartitionSpec(*(None if length == 1 else name for length, name in own))

    layout = _Layout(mesh, tuple(map(spec, shapes)), PartitionSpec(*names), by_compiler)
    return _compiled(fn, tuple(options), layout, trees, shared)


class _Layout(NamedTuple):
    mesh: Any
    cases: tuple[PartitionSpec, ...]
    result: PartitionSpec
    by_compiler: bool


def is_spread(tree: Any) -> bool:
    """Return whether any of the arrays lies on a mesh of several devices."""
    return any(map(_is_spread, jax.tree.leaves(tree)))


def _sharding(leaf: Any) -> Any:
    """Under `jit`, an array shows its mesh, but its layout only along explicit axes."""
    known = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
    return jax.typeof(leaf).sharding if known is None else getattr(known, "sharding", None)


def _is_spread(leaf: Any) -> bool:
    sharding = _sharding(leaf)
    if not isinstance(sharding, NamedSharding):
        return False
    return sharding.mesh.size > 1 and AxisType.Manual not in sharding.mesh.axis_types


def _axis_names(mesh: Any, leaves: list[Any], shapes: list[Shape]) -> list[Any]:
    """The mesh axes along each batch axis."""
    batch = jnp.broadcast_shapes(*shapes)
    names: list[tuple[str, ...]] = [()] * len(batch)
    for leaf, shape in zip(leaves, shapes, strict=True):
        spec = _sharding(leaf).spec[: len(shape)] if _is_spread(leaf) else ()
        for axis, name in enumerate(spec, start=len(batch) - len(shape)):
            own = name if isinstance(name, tuple) else () if name is None else (name,)
            if not names[axis] and not set(own) & set(sum(names, ())):
                names[axis] = own
    if not any(names) and isinstance(mesh, jax.sharding.AbstractMesh):
        for name in mesh.auto_axes:  # hidden by `jit`: the first batch axis that divides
            for axis, length in enumerate(batch):
                if length % math.prod(mesh.shape[n] for n in (*names[axis], name)) == 0:
                    names[axis] += (name,)
                    break
    return [name or None for name in names]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    fn: Callable[..., Any],
    options: tuple[Any, ...],
    layout: _Layout | None,
    cases: Any,
    shared: Any,
) -> Any:
    def on_one_device(cases: Any, shared: Any) -> Any:
        return for_each_platform(lambda *inputs: fn(*inputs, *options), *cases, *shared)

    if layout is None or (layout.by_compiler and not layout.mesh.explicit_axes):
        return on_one_device(cases, shared)
    if layout.by_compiler:
        mesh = layout.mesh.abstract_mesh
        result = NamedSharding(
            mesh, layout.result if mesh.are_all_axes_explicit else PartitionSpec()
        )
        automatic = jax.sharding.auto_axes(
            on_one_device, axes=mesh.explicit_axes, out_sharding=result
        )
        with jax.sharding.use_abstract_mesh(mesh):
            return automatic(cases, shared)
    structure: Any
    leaves, structure = jax.tree.flatten((cases, shared))
    specs = [*layout.cases, *[PartitionSpec()] * (len(leaves) - len(layout.cases))]

    def local(*leaves: Any) -> Any:
        return on_one_device(*structure.unflatten(leaves))

    if layout.mesh.are_all_axes_explicit:
        leaves = jax.reshard(leaves, [NamedSharding(layout.mesh, spec) for spec in specs])
    return jax.shard_map(
        local, mesh=layout.mesh, in_specs=tuple(specs), out_specs=layout.result, check_vma=False
    )(*leaves)

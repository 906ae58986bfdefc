"""The way into a compiled program, for a batch that is on one device or sharded over several.

The methods loop over blocks of cases, and XLA would gather a sharded batch to partition such a
loop. So a sharded batch goes through `shard_map`, and each device scores its own cases.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxscore.core.arrays import Shape, flatten
from jaxscore.core.cases import Batched, Family, ranks_of
from jaxscore.runtime.eager import is_eager_on_cpu, run_eagerly
from jaxscore.runtime.platforms import for_each_platform


def over_devices(
    fn: Callable[..., Array],
    cases: Sequence[Family | Batched],
    shared: Sequence[object],
    options: Sequence[Hashable],
    *,
    partitioned: bool = False,
) -> Array:
    """Compile and run `fn(*cases, *shared, *options)`, in the way that suits where the arrays are.

    `cases` have batch axes, and the result must lead with their broadcast shape. `shared` holds
    arrays with no batch axes, and `options` are static. With `partitioned`, `fn` sees whole arrays,
    and XLA partitions the program to suit their layout.
    """
    trees = [case.tree if isinstance(case, Batched) else case for case in cases]
    meshes = (_sharding(leaf).mesh for leaf in jax.tree.leaves((trees, shared)) if _is_spread(leaf))
    if (mesh := next(meshes, None)) is None:
        if not is_eager_on_cpu((trees, shared)):
            return _compiled(fn, tuple(options), None, trees, shared)
        return run_eagerly(fn, cases, shared, tuple(options))
    leaves, ranks = jax.tree.leaves(trees), [rank for case in cases for rank in ranks_of(case)]
    shapes = [jnp.shape(leaf)[:rank] for leaf, rank in zip(leaves, ranks, strict=True)]
    names = _axis_names(mesh, leaves, shapes)

    def spec(shape: Shape) -> PartitionSpec:
        own = zip(shape, names[len(names) - len(shape) :], strict=True)
        return PartitionSpec(*(None if length == 1 else name for length, name in own))

    layout = _Layout(mesh, tuple(map(spec, shapes)), PartitionSpec(*names), partitioned)
    return _compiled(fn, tuple(options), layout, trees, shared)


class _Layout(NamedTuple):
    """The mesh, and how the leaves of the cases and the result are sharded over it."""

    mesh: Mesh | AbstractMesh
    cases: tuple[PartitionSpec, ...]
    result: PartitionSpec
    partitioned: bool


def is_spread(tree: object) -> bool:
    """Return whether any of the arrays is sharded over a mesh of several devices."""
    return any(map(_is_spread, jax.tree.leaves(tree)))


def _sharding(leaf: object) -> Any:
    """Return the leaf's sharding. Under `jit` it shows the mesh, but only the explicit axes."""
    concrete = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
    return jax.typeof(leaf).sharding if concrete is None else getattr(concrete, "sharding", None)


def _is_spread(leaf: object) -> bool:
    sharding = _sharding(leaf)
    if not isinstance(sharding, NamedSharding):
        return False
    return sharding.mesh.size > 1 and AxisType.Manual not in sharding.mesh.axis_types


def _axis_names(mesh: Mesh | AbstractMesh, leaves: list[Array], shapes: list[Shape]) -> list[Any]:
    """Return the names of the mesh axes that each batch axis is sharded over."""
    batch = jnp.broadcast_shapes(*shapes)
    names: list[tuple[str, ...]] = [()] * len(batch)
    for leaf, shape in zip(leaves, shapes, strict=True):
        spec = _sharding(leaf).spec[: len(shape)] if _is_spread(leaf) else ()
        for axis, name in enumerate(spec, start=len(batch) - len(shape)):
            own = name if isinstance(name, tuple) else () if name is None else (name,)
            if not names[axis] and not set(own) & set(sum(names, ())):
                names[axis] = own
    if not any(names) and isinstance(mesh, AbstractMesh):
        for name in mesh.auto_axes:  # `jit` hides these, so take the first batch axis that divides
            for axis, length in enumerate(batch):
                if length % math.prod(mesh.shape[n] for n in (*names[axis], name)) == 0:
                    names[axis] += (name,)
                    break
    return [name or None for name in names]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    fn: Callable[..., Array],
    options: tuple[Hashable, ...],
    layout: _Layout | None,
    cases: Sequence[object],
    shared: Sequence[object],
) -> Array:
    def on_one_device(cases: Sequence[object], shared: Sequence[object]) -> Array:
        return for_each_platform(lambda *inputs: fn(*inputs, *options), *cases, *shared)

    if layout is None or (layout.partitioned and not layout.mesh.explicit_axes):
        return on_one_device(cases, shared)
    if layout.partitioned:
        mesh = layout.mesh.abstract_mesh
        spec = layout.result if mesh.are_all_axes_explicit else PartitionSpec()
        automatic = jax.sharding.auto_axes(
            on_one_device, axes=mesh.explicit_axes, out_sharding=NamedSharding(mesh, spec)
        )
        with jax.sharding.use_abstract_mesh(mesh):
            return automatic(cases, shared)
    leaves, structure = flatten((cases, shared))
    specs = [*layout.cases, *[PartitionSpec()] * (len(leaves) - len(layout.cases))]

    def local(*leaves: Array) -> Array:
        return on_one_device(*structure.unflatten(leaves))

    if layout.mesh.are_all_axes_explicit:
        leaves = jax.reshard(leaves, [NamedSharding(layout.mesh, spec) for spec in specs])
    return jax.shard_map(
        local, mesh=layout.mesh, in_specs=tuple(specs), out_specs=layout.result, check_vma=False
    )(*leaves)

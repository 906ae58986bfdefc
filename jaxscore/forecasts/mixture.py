"""Mixtures of forecasts of any families."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core import charts
from jaxscore.core.arrays import Numbers, Shape, as_shares, joint_shape, normalised
from jaxscore.core.batches import broadcast_batch
from jaxscore.core.pytree import pytree, set_fields
from jaxscore.forecasts.base import Forecast, WithDensity, WithQuantile
from jaxscore.forecasts.blend import Blend
from jaxscore.forecasts.ensemble import Atoms
from jaxscore.forecasts.law import Law

_Group = tuple[Array, Any]  # shares (*batch, K), and a law with the same batch shape


@pytree
class Mixture(WithDensity, WithQuantile):
    """A mixture with `weights`, `(..., K)`.

    `components` is a sequence of K forecasts of any families, or one forecast whose last
    batch axis is K.

    >>> forecast = js.Mixture([0.3, 0.1, 0.6], js.Normal([0, -2.9, 0.9], [0.5, 1.4, 0.7]))
    >>> print(f"{js.crps(forecast, 0.3):.5f}")
    0.23546
    """

    _axes: ClassVar = {"weights": ("components",), "components": ("components",)}

    weights: Float[Array, "... K"]
    components: Forecast | tuple[Forecast, ...]

    def __init__(self, weights: Numbers, components: Forecast | Sequence[Forecast]) -> None:
        weights = as_shares(weights, "weights")
        if isinstance(components, Forecast):
            count = components.batch_shape[-1] if components.batch_shape else 0
        else:
            if not isinstance(components, Sequence) or not all(
                isinstance(component, Forecast) for component in components
            ):
                raise TypeError("components must be a forecast or a sequence of forecasts.")
            components, count = tuple(components), len(components)
            events = {component.event_shape for component in components}
            if len(events) > 1:
                raise ValueError(f"components must share one event shape, not {sorted(events)}.")
        if count != weights.shape[-1]:
            raise ValueError(
                f"There are {weights.shape[-1]} weights but {count} components. Give a sequence "
                "of K forecasts, or one forecast whose last batch axis is K."
            )
        set_fields(self, weights=weights, components=components)
        joint_shape(**self._batch_shapes())

    def _batch_shapes(self) -> dict[str, Shape]:
        if isinstance(self.components, Forecast):
            shapes = {"components": self.components.batch_shape[:-1]}
        else:
            shapes = {f"component {k}": one.batch_shape for k, one in enumerate(self.components)}
        return {"weights": self.weights.shape[:-1], **shapes}

    @property
    def batch_shape(self) -> Shape:
        return joint_shape(**self._batch_shapes())

    @property
    def event_shape(self) -> Shape:
        first = self.components if isinstance(self.components, Forecast) else self.components[0]
        return first.event_shape

    def _heaviness(self, over: Callable[..., Array] = jnp.sum) -> Array | float:
        single = isinstance(self.components, Forecast)
        parts: Any = [self.components] if single else self.components
        values = [part._heaviness(over) for part in parts]
        if all(isinstance(value, float) for value in values):
            return 0.0
        shape = self.batch_shape + self.weights.shape[-1:]
        table = values[0] if single else jnp.stack(jnp.broadcast_arrays(*values), -1)
        used = jnp.broadcast_to(self.weights > 0, shape)
        return jnp.where(used, jnp.broadcast_to(table, shape), 0.0).max(-1)

    def _charts(self) -> dict[str, charts.Chart]:
        return {"weights": charts.simplex(self.weights)}

    def _law(self) -> tuple[Law, Array]:
        batch = self.batch_shape
        shares, valid = normalised(jnp.broadcast_to(self.weights, batch + self.weights.shape[-1:]))
        groups: list[_Group] = []
        if isinstance(self.components, Forecast):
            law, good = broadcast_batch(
                self.components._law(), self.components.batch_shape, shares.shape
            )
            groups, valid = _unnested(shares, law), valid & good.all(-1)
        else:
            for k, component in enumerate(self.components):
                law, good = broadcast_batch(component._law(), component.batch_shape, batch)
                law = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, len(batch)), law)
                groups, valid = groups + _unnested(shares[..., k : k + 1], law), valid & good
        return _assembled(groups, batch), valid


def _unnested(shares: Array, law: Law) -> list[_Group]:
    """A stack of components as groups, with mixtures among them opened up."""
    if not isinstance(law, Blend):
        return [(shares, law)]
    axis = shares.ndim - 1
    groups = [
        (shares[..., None] * inner, group)
        for inner, group in zip(law.shares, law.groups, strict=True)
    ]
    if law.atoms is not None:
        total = law.atoms.weights.sum(-1)
        return [*_merged_axes(groups, axis), (shares * total, law.atoms)]
    return _merged_axes(groups, axis)


def _merged_axes(tree: Any, axis: int) -> Any:
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, axis, axis + 2), tree)


def _assembled(groups: list[_Group], batch: Shape) -> Law:
    """Pool all members into one ensemble, and stack like components so they compile once."""
    axis = len(batch)

    def joined(trees: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis), *trees)

    pools, alike = [], dict[Any, list[_Group]]()
    for shares, law in groups:
        # The floor keeps a part's own weights, and so the slopes, defined at a weight of zero.
        floored = shares + jnp.finfo(shares.dtype).eps ** 2
        if isinstance(law, Atoms):
            pools.append(_merged_axes(Atoms(law.points, floored[..., None] * law.shares), axis))
        else:
            leaves, structure = jax.tree.flatten(law)
            kind = (structure, *(leaf.shape[axis + 1 :] for leaf in leaves))
            alike.setdefault(kind, []).append((shares, law))
    if not alike:
        return joined(pools)
    stacks = [joined(same) for same in alike.values()]
    return Blend(
        tuple(shares for shares, _ in stacks),
        tuple(law for _, law in stacks),
        joined(pools) if pools else None,
    )

"""Mixtures of forecasts of any families."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core import bijectors
from jaxscore.core.arrays import Numbers, Shape, joint_shape, namespace
from jaxscore.core.batches import broadcast_batch
from jaxscore.core.cases import map_batch_axes
from jaxscore.core.probabilities import as_probabilities, normalised
from jaxscore.core.pytree import indices_by_form, pytree, set_fields, stack_trees, with_fields
from jaxscore.core.stacking import batch_property
from jaxscore.forecasts.base import Forecast, WithDensity, WithQuantile, tail_table
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import mixture_of


@pytree
class Mixture(WithDensity, WithQuantile):
    """F(z) = Σ `weights`ₖ Fₖ(z), the linear pool of K forecasts.

    See Section 6.1 of the paper.

    Args:
        weights: `(..., K)`, which is normalised.
        components: A sequence of K forecasts of any families, or one forecast whose last batch axis
            is K.

    >>> forecast = js.Mixture([0.3, 0.1, 0.6], js.Normal([0, -2.9, 0.9], [0.5, 1.4, 0.7]))
    >>> print(f"{js.crps(forecast, 0.3):.5f}")
    0.23546
    """

    _axes: ClassVar = {"weights": ("components",), "components": ("components",)}

    weights: Float[Array, "... K"]
    components: Forecast | tuple[Forecast, ...]

    def __init__(self, weights: Numbers, components: Forecast | Sequence[Forecast]) -> None:
        weights = as_probabilities(weights, "weights")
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

    @batch_property
    def batch_shape(self) -> Shape:
        return joint_shape(**self._batch_shapes())

    @property
    def event_shape(self) -> Shape:
        first = self.components if isinstance(self.components, Forecast) else self.components[0]
        return first.event_shape

    def _heaviness(self, summed: bool = True) -> Any:
        if isinstance(self.components, Forecast):
            table = tail_table([self.components._heaviness(summed)], self.components.batch_shape)
            table = None if table is None else table[..., 0]
        else:
            table = tail_table(
                [one._heaviness(summed) for one in self.components], self.batch_shape
            )
        if table is None:
            return 0.0
        xp = namespace(table, self.weights)
        return xp.where(*xp.broadcast_arrays(self.weights > 0, table), 0.0).max(-1)

    def _marginal(self, variables: Array) -> Forecast:
        def components_last(leaf: Array, rank: int) -> Array:
            if rank == 1:
                return leaf[:, None]
            return leaf.swapaxes(rank - 2, rank - 1) if rank else leaf

        components: Any
        if isinstance(self.components, Forecast):
            components = self.components._marginal(variables)
            if variables.ndim == 2:
                components = map_batch_axes(components_last, components)
        else:
            components = tuple(component._marginal(variables) for component in self.components)
        weights = self.weights[..., None, :] if variables.ndim == 2 else self.weights
        return with_fields(self, weights=weights, components=components)

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        return {"weights": bijectors.simplex(self.weights)}

    def _law(self) -> tuple[Law, Array]:
        batch = self.batch_shape
        probs, valid = normalised(jnp.broadcast_to(self.weights, batch + self.weights.shape[-1:]))
        if isinstance(self.components, Forecast):
            parts = self.components._law(), self.components.batch_shape
            law, good = broadcast_batch(*parts, probs.shape)
            return mixture_of([(probs, law)]), valid & good.all(-1)

        def law_of(component: Forecast) -> Any:
            return broadcast_batch(component._law(), component.batch_shape, batch)

        groups: list[tuple[Array, Law]] = []
        for alike in indices_by_form(self.components):  # which are then compiled once
            stack = stack_trees([self.components[k] for k in alike])
            law, good = jax.vmap(law_of, out_axes=len(batch), axis_size=len(alike))(stack)
            groups, valid = [*groups, (probs[..., np.array(alike)], law)], valid & good.all(-1)
        return mixture_of(groups), valid

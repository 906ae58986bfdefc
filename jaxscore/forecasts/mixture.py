"""The public mixture of forecasts of any families. Its law is in `mixture_law`."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core import bijectors
from jaxscore.core.arrays import Numbers, Shape, joint_shape, namespace
from jaxscore.core.cases import map_batch_axes
from jaxscore.core.probabilities import as_probabilities, normalised
from jaxscore.core.pytree import indices_by_form, pytree, set_fields, stack_trees, with_fields
from jaxscore.core.stacking import batch_property
from jaxscore.forecasts import base
from jaxscore.forecasts.base import Forecast, InverseTailIndex, WithDensity, WithQuantile
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import mixture_of
from jaxscore.runtime.batches import broadcast_batch


@pytree
class Mixture(WithDensity, WithQuantile):
    """A weighted mixture of K forecasts, also called their linear pool.

    Its CDF is F(z) = Σₖ wₖ Fₖ(z), where wₖ are the weights and Fₖ are the CDFs of the components.
    See Section 6.1 of the paper.

    Args:
        weights: The weights w, of shape `(..., K)`. They are normalised to sum to one.
        components: A sequence of K forecasts of any families, or one forecast whose last batch axis
            has length K.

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
        elif isinstance(components, Sequence) and all(isinstance(c, Forecast) for c in components):
            components, count = tuple(components), len(components)
            events = {component.event_shape for component in components}
            if len(events) > 1:
                raise ValueError(f"components must share one event shape, not {sorted(events)}.")
        else:
            raise TypeError("components must be a forecast or a sequence of forecasts.")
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

    def _inverse_tail_index(self, summed: bool = True) -> InverseTailIndex:
        """Return the largest value among the components that have positive weight."""
        if isinstance(self.components, Forecast):
            parts = [self.components._inverse_tail_index(summed)]
            table = base.stack_inverse_indices(parts, self.components.batch_shape)
            table = None if table is None else table[..., 0]
        else:
            parts = [one._inverse_tail_index(summed) for one in self.components]
            table = base.stack_inverse_indices(parts, self.batch_shape)
        if table is None:
            return 0.0
        xp = namespace(table, self.weights)
        return xp.where(*xp.broadcast_arrays(self.weights > 0, table), 0.0).max(-1)

    def _marginal(self, variables: Array) -> Forecast:
        def components_last(leaf: Array, rank: int) -> Array:
            """Put the new batch axis of P sets of variables before the axis of components."""
            if rank == 1:
                return leaf[:, None]
            return leaf.swapaxes(rank - 2, rank - 1) if rank else leaf

        components: Forecast | tuple[Forecast, ...]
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

        def law_of(component: Forecast) -> tuple[Law, Array]:
            return broadcast_batch(component._law(), component.batch_shape, batch)

        groups: list[tuple[Array, Law]] = []
        for alike in indices_by_form(self.components):  # Alike components are compiled once.
            stack = stack_trees([self.components[k] for k in alike])
            law, good = jax.vmap(law_of, out_axes=len(batch), axis_size=len(alike))(stack)
            groups, valid = [*groups, (probs[..., np.array(alike)], law)], valid & good.all(-1)
        return mixture_of(groups), valid

"""Which axes of a forecast's arrays are its batch's."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxscore.forecasts.base import Forecast


def batch_ranks(forecast: Forecast) -> list[int]:
    """How many batch axes each leaf leads with: it is given more, to see how many result."""
    structure: Any
    leaves, structure = jax.tree.flatten(forecast)
    forms = [jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
    extra = len(forecast.batch_shape) + 1 + max((form.ndim for form in forms), default=0)

    def rank(i: int) -> int:
        taller = jax.ShapeDtypeStruct((1,) * extra + forms[i].shape, forms[i].dtype)
        probe = structure.unflatten([*forms[:i], taller, *forms[i + 1 :]])
        return max(len(probe.batch_shape) - extra, 0)

    return [rank(i) for i in range(len(leaves))]

"""The forecast of some of the variables."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxscore.core.arrays import Numbers, known, require
from jaxscore.core.stacking import aligned
from jaxscore.forecasts.base import Forecast


def marginal(forecast: Forecast, variables: Numbers) -> Forecast:
    """The forecast of `y[..., variables]`.

    Pairs carry the bivariate scores to any dimension: the mean of a score over pairs is proper,
    though not strictly, and as exact and differentiable as the score of one pair.

    Args:
        forecast: A batch of multivariate forecasts. Pairs of a `Joint` need margins of one family.
        variables: An integer, for a univariate forecast; `(k,)`, for one of k variables; or
            `(P, k)`, which also adds a last batch axis of P.

    >>> import numpy as np
    >>> forecast, y = js.MultivariateNormal(np.zeros(9), np.eye(9)), np.zeros(9)
    >>> pairs, h = np.transpose(np.triu_indices(9, 1)), js.weights.Uniform(-3, 3)
    >>> print(f"{js.mcrps(js.marginal(forecast, pairs), y[pairs], weight=h).mean(-1):.4f}")
    0.0389
    """
    if not isinstance(forecast, Forecast) or not forecast.event_shape:
        raise TypeError(f"marginal takes a multivariate forecast, not {type(forecast).__name__}.")
    (dim,), host = forecast.event_shape, known(variables, "variables")
    chosen: Any = jnp.asarray(variables) if host is None else host
    if chosen.ndim > 2 or not chosen.size or chosen.dtype.kind not in "iu":
        raise ValueError(
            f"variables must be an integer, or integers of shape (k,) or (P, k), not "
            f"{chosen.dtype} of shape {chosen.shape}."
        )
    if host is not None:
        require(
            (host >= -dim) & (host < dim), f"variables must be below {dim}, the forecast's count"
        )
        chosen = host.astype(np.int32) % dim
        require(np.diff(np.sort(np.atleast_1d(chosen))) > 0, "variables must not repeat in a row")
    return aligned(forecast)._marginal(chosen)

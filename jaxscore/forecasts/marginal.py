"""The public function that takes the marginal forecast of some of the variables."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxscore.core.arrays import Numbers, known, require
from jaxscore.core.stacking import aligned
from jaxscore.forecasts.base import Forecast


def marginal(forecast: Forecast, variables: Numbers) -> Forecast:
    """Return the marginal forecast of `y[..., variables]`.

    Margins of pairs extend the bivariate scores to any number of variables. The mean of a score
    over pairs is proper, though not strictly proper. It is as accurate and as differentiable as the
    score of one pair.

    Args:
        forecast: A batch of multivariate forecasts. To take several pairs of a `Joint` at once, its
            margins must be of one family.
        variables: The indices of the variables to keep: an integer, an array of shape `(k,)`, or an
            array of shape `(P, k)` for P sets of k variables.

    Returns:
        A forecast with the same batch shape. It is univariate if `variables` is an integer, and
        otherwise has event shape `(k,)`. Indices of shape `(P, k)` add a last batch axis of length
        P.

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
        in_range = (host >= -dim) & (host < dim)
        require(in_range, f"variables must be below {dim}, the number of variables, and ≥ {-dim}")
        chosen = host.astype(np.int32) % dim
        require(np.diff(np.sort(np.atleast_1d(chosen))) > 0, "variables must not repeat in one row")
    return aligned(forecast)._marginal(chosen)

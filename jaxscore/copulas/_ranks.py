"""Pseudo-observations, which put data on a copula's scale by their ranks."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats, float_types, known
from jaxscore.core.derivatives import forbid_derivative


def pseudo_observations(x: Numbers) -> Float[Array, "T d"]:
    """Return each column's ranks divided by T + 1, as data to which a copula can be fitted.

    Tied values share their mean rank. A NaN stays NaN, and does not count towards its column's T.

    Args:
        x: Observations of shape `(T, d)`, with one row per observation and one column per variable.

    Returns:
        Values strictly between 0 and 1, of shape `(T, d)`.

    >>> print(js.copulas.pseudo_observations([[1.5, 7], [0.2, 7], [3.0, 9]]))
    [[0.5   0.375]
     [0.25  0.375]
     [0.75  0.75 ]]
    """
    points = as_floats(x, "x")
    if points.ndim != 2:
        raise ValueError(f"x must have shape (T, d), not {points.shape}.")
    dtype = float_types(points)[1]  # half precision would round the largest value to 1
    if (host := known(x, "x")) is None:
        points = forbid_derivative(points, "Ranks have no useful derivative. Use stop_gradient.")
        probs = ranked(points.astype(dtype), jnp.ones(len(points), dtype))
    else:  # rank concrete data in its own precision, since rounding to float32 could make ties
        from scipy.stats import rankdata  # slow to import

        present = (~np.isnan(host)).sum(0, keepdims=True)
        probs = jnp.asarray(rankdata(host.astype(float), axis=0, nan_policy="omit") / (present + 1))
    return probs.astype(dtype)


def ranked(x: Float[Array, "T d"], counts: Float[Array, " T"]) -> Float[Array, "T d"]:
    """Return the pseudo-observations of a sample that holds each row `counts` times.

    The copies of a value share their mean rank. A row that was not drawn gets a value between its
    neighbours, so that its score stays finite. A NaN stays NaN.
    """

    def of_column(column: Array) -> Array:
        ordered, weights = jax.lax.sort((column, counts), num_keys=1)
        reached = jnp.cumulative_sum(
            jnp.where(jnp.isnan(ordered), 0.0, weights), include_initial=True
        )
        below, up_to = (
            reached[jnp.searchsorted(ordered, column, side)] for side in ("left", "right")
        )
        return jnp.where(jnp.isnan(column), jnp.nan, (below + up_to + 1) / (2 * reached[-1] + 2))

    return jax.vmap(of_column, 1, 1)(x)

"""Checks of the data to which a copula is fitted, and a bare copula as a forecast."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore.copulas import Copula
from jaxscore.core.arrays import Shape
from jaxscore.core.warn import warn
from jaxscore.families.uniform import Uniform
from jaxscore.fitting.problem import Fittable
from jaxscore.forecasts.joint import Joint

_FEWEST_TO_WARN = 12  # fewer uniform draws can look like ranks by chance


def with_uniform_margins(copula: Copula, dim: int) -> Joint:
    """Return the copula as a forecast."""
    return Joint(copula, [Uniform(0.0, 1.0)] * dim)


def needs_a_forecast(score: Callable[..., Array], copula: Copula, y: Array) -> bool:
    """Return whether the score refuses a bare copula, as the library's own scores do.

    A function that accepts the copula gets it unchanged, because it may read the copula's fields.
    """
    try:
        jax.eval_shape(lambda *inputs: score(*inputs), copula, y)
    except TypeError as error:
        if "forecast" not in str(error):  # the function has a fault of its own
            raise
        return True
    return False


def require_rankable(start: Fittable, shape: Shape) -> None:
    """Raise an error unless `ranks=True` applies to this start and to data of this shape."""
    if not isinstance(start, Copula | Joint):
        raise TypeError(f"ranks=True is for fitting a copula, not a {type(start).__name__}.")
    if len(shape) != 2:
        raise ValueError(f"With ranks=True, y must have shape (T, d), not {shape}.")


def is_in_cube(y: np.ndarray) -> bool:
    return not ((y < 0) | (y > 1)).any()


def touches_boundary(start: Fittable, y: np.ndarray) -> bool:
    """Return whether a copula is being fitted to points of the unit cube, some on its boundary."""
    return isinstance(start, Copula | Joint) and is_in_cube(y) and bool(((y == 0) | (y == 1)).any())


def is_singular_on_boundary(score: Callable[..., Array], forecast: Fittable, y: Array) -> Array:
    """Return whether a point on the cube's boundary scores unlike a point just inside."""
    inside = jnp.where(y == 0, 1e-6, jnp.where(y == 1, 1 - 1e-6, y))
    at, near = jax.lax.map(lambda y: jnp.asarray(score(forecast, y)), jnp.stack([y, inside]))
    return (jnp.abs(at - near) > 0.1 * (1 + jnp.abs(near))).any()


def warn_if_ranks(start: Fittable, y: np.ndarray) -> None:
    """Warn if y, which is about to be resampled, holds ranks divided by T or by about T."""
    from scipy.stats import rankdata  # slow to import

    if not isinstance(start, Copula | Joint) or y.ndim != 2 or not is_in_cube(y):
        return
    count = (~np.isnan(y)).sum(0)
    distance = np.abs(y * (count + 1) - rankdata(y, axis=0, nan_policy="omit"))
    if count.min() >= _FEWEST_TO_WARN and not (distance > 1 + 1e-6 * count).any():
        warn(
            "y holds pseudo-observations. Resampling them ignores the noise in the ranks, which "
            "can make the standard errors a quarter too small. Pass ranks=True, which ranks each "
            "resample again."
        )

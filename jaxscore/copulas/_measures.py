"""Kendall's τ, the coefficients of tail dependence, and the conditional CDF of any copula."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.copulas._base import Copula, pointwise
from jaxscore.copulas._dependence import TAU_WORK, Dependence
from jaxscore.core.arrays import Numbers, cast, float_types, masked
from jaxscore.core.derivatives import corrected
from jaxscore.core.stacking import aligned
from jaxscore.runtime.batches import map_batch
from jaxscore.runtime.precision import widened


def kendall_tau(copula: Copula) -> Float[Array, "..."]:
    """Return Kendall's rank correlation τ of a copula.

    τ = 4 E C(U, V) − 1, where (U, V) is drawn from the copula C

    It is the probability that two draws are in the same order in both variables, less the
    probability that they are not. The Frank, Joe and Galambos copulas and your own are integrated
    numerically, and the others have closed forms. See Nelsen (2006).

    Args:
        copula: A batch of copulas.

    Returns:
        One value from −1 to 1 per case. A copula with a correlation matrix of three or more
        variables gives the matrix of every pair's τ, on two last axes.

    >>> print(f"{js.copulas.kendall_tau(js.copulas.Clayton(2)):.2f}")
    0.50
    """
    return widened(_per_case, (_as_copula(copula),), (_tau,), float_types(copula)[0])


def tail_dependence(copula: Copula) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return the coefficients of lower and upper tail dependence of a copula.

    lower = lim P(U ≤ q | V ≤ q) as q → 0, and upper = lim P(U > q | V > q) as q → 1

    Built-in families have closed forms. For your own, each limit is extrapolated from the CDF near
    its corner, so it is only an estimate if the CDF approaches the limit slowly. See Nelsen (2006).

    Args:
        copula: A batch of copulas.

    Returns:
        The pair `(lower, upper)`, each with one value from 0 to 1 per case. A copula with a
        correlation matrix of three or more variables gives matrices, on two last axes.

    >>> lower, upper = js.copulas.tail_dependence(js.copulas.Clayton(1))
    >>> print(lower, upper)
    0.5 0.0
    """
    both = widened(_per_case, (_as_copula(copula),), (_tails,), float_types(copula)[0])
    return both[..., 0], both[..., 1]


def conditional_cdf(copula: Copula, u: Numbers) -> Float[Array, "..."]:
    """Return the CDF of the first variable of a bivariate copula, given the value of the second.

    P(U₀ ≤ u₀ | U₁ = u₁) = ∂C(u₀, u₁) / ∂u₁

    The literature on vine copulas calls this an h-function.

    Args:
        copula: A batch of copulas of two variables.
        u: Points of the unit square, of shape `(..., 2)`. The leading axes broadcast with the
            batch.

    Returns:
        One probability per point, with the broadcast shape of the batch and `u.shape[:-1]`.

    >>> print(f"{js.copulas.conditional_cdf(js.copulas.Clayton(2), [0.5, 0.9]):.4f}")
    0.1574
    """
    _as_copula(copula)
    points = copula._as_points(u)
    if points.shape[-1] != 2:
        raise ValueError(f"conditional_cdf takes two variables, but u has shape {points.shape}.")
    return pointwise(_conditional_cdf, copula, points)


def _as_copula(copula: Copula) -> Copula:
    if not isinstance(copula, Copula):
        raise TypeError(
            f"copula must be one such as js.copulas.Clayton(2), not {type(copula).__name__}. A "
            "js.Joint has its copula in the field `copula`."
        )
    return aligned(copula)


def _tau(copula: Dependence, dtype: DTypeLike) -> Array:
    return copula._kendall_tau(dtype)


def _tails(copula: Dependence, dtype: DTypeLike) -> Array:
    corners = copula, copula._reflected(True, True)
    return jnp.stack([corner._lower_tail(dtype) for corner in corners], -1)


def _per_case(
    copula: Copula, fn: Callable[[Dependence, DTypeLike], Array], dtype: DTypeLike
) -> Array:
    """Return `fn` of each case, or NaN for an invalid case."""
    checked, valid = cast(copula, dtype)._checked()
    cases = checked, valid  # the mask carries the batch for a copula without parameters
    value = map_batch(lambda one: fn(one[0], dtype), cases, valid.shape, TAU_WORK, recompute=True)
    return masked(value, jnp.expand_dims(valid, range(valid.ndim, value.ndim)))


def _conditional_cdf(copula: Dependence, u: Array) -> Array:
    """Return the conditional CDF, clipped against rounding without changing its gradient."""
    first, second = jnp.unstack(u, axis=-1)
    value = copula._conditional_cdf(first, second)
    exact = jnp.where((first == 0) | (first == 1), first, jnp.clip(value, 0.0, 1.0))
    return corrected(value, exact)

"""Closed forms for the partial moments and the CRPS of Student's t distribution."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import is_double
from jaxscore.core.derivatives import value_and_derivative
from jaxscore.special import student
from jaxscore.special.ratios import exprel, polynomial


def lower_moment(x: Array, df: Array, order: int) -> Array:
    """Return the lower partial moment E[(x − X)₊^order] / order!, for df > order."""
    moments = [jnp.exp(student.log_pdf(x, df)), student.cdf(x, df)]
    for k in range(1, order + 1):
        top = (df + 1 - 2 * k) * x * moments[-1] + (df + x * x) * moments[-2]
        moments.append(top / (k * (df - k)))
    return moments[-1]


def _crps(x: Array, df: Array) -> Array:
    """Return the continuous ranked probability score ∫ (F(z) − 1{z ≥ x})² dz, for df > ½.

    The usual formula has a removable singularity at df = 1, which a Taylor series covers.
    """
    excess = df - 1
    close = jnp.abs(excess) < (1e-3 if is_double(df) else 0.03)
    peak = student.constants_of(df).peak
    # log(B(½, df − ½) / B(½, df / 2)) / (df − 1), and its Taylor series.
    rate = jnp.log(peak / student.constants_of(2 * df - 1).peak) / jnp.where(close, 1.0, excess)
    zeta3 = 1.2020569031595942
    series = [-math.log(2), math.pi**2 / 8, -7 * zeta3 / 4, 7 * math.pi**4 / 192]
    rate = jnp.where(close, polynomial(series, jnp.where(close, excess, 0.0)), rate)
    fall = student.log_kernel(x, df) / 2
    gap = -fall * exprel(-excess * fall) - rate * exprel(excess * rate)
    return x * (2 * student.cdf(x, df) - 1) + 2 * jnp.sqrt(df) * peak * gap


crps = jax.custom_jvp(_crps)


@crps.defjvp
def _crps_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    x, df = primals
    value, in_df = value_and_derivative(partial(_crps, x), df)
    return value, (2 * student.cdf(x, df) - 1) * tangents[0] + in_df * tangents[1]

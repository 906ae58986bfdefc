"""The skew t of Fernández and Steel (1998)."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, namespace
from jaxscore.core.constraints import DEGREES_OF_FREEDOM, POSITIVE, REAL
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.special import student, student_moments, student_quantile
from jaxscore.special.powers import magnitude
from jaxscore.special.ratios import log_one_minus_exp


@pytree
class SkewStudentT(Parametric, WithQuantile):
    """A t whose right half is stretched by `skew` and its left by 1 / `skew`, joined at `loc`.

    With x = (z − `loc`) / `scale`, the density is in proportion to the t's at x / `skew` for x > 0,
    and at x × `skew` below. See Fernández and Steel (1998).

    Args:
        df: The degrees of freedom, which are positive.
        skew: Positive: 1 is the t, and more leans to the right.
        loc: The mode.
        scale: That of the t before it is stretched. It is positive.

    >>> print(f"{js.crps(js.SkewStudentT(5, 1, 0, 1), -3):.4f}")
    2.3388
    """

    _constraints: ClassVar = {
        "df": DEGREES_OF_FREEDOM,
        "skew": POSITIVE,
        "loc": REAL,
        "scale": POSITIVE,
    }
    _is_smooth = False

    df: Float[Array, "..."]
    skew: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, df: Numbers, skew: Numbers, loc: Numbers, scale: Numbers) -> None:
        self._set(df=df, skew=skew, loc=loc, scale=scale)

    def _heaviness(self, summed: bool = True) -> Any:
        return namespace(self.df).broadcast_to(1 / self.df, self.batch_shape)

    @property
    def _df(self) -> Array:
        return student.usable(self.df, jnp.array(True))

    def _half(self, right: Array) -> tuple[Array, Array]:
        """The stretch of one half, and its probability."""
        stretch = jnp.where(right, self.skew, 1 / self.skew)
        return stretch, 1 / (1 + stretch**-2)

    def _depth(self, z: Array) -> Array:
        """How far z lies from `loc`, in the units of its own half."""
        return magnitude(z - self.loc) / (self.scale * self._half(z > self.loc)[0])

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        right = z > self.loc
        beyond = jnp.log(2 * self._half(right)[1]) + student.log_tails(-self._depth(z), self._df)[0]
        rest = log_one_minus_exp(beyond)
        return jnp.where(right, rest, beyond), jnp.where(right, beyond, rest)

    def _log_prob(self, z: Array) -> Array:
        width = self.scale * (self.skew + 1 / self.skew) / 2
        return student.log_pdf(self._depth(z), self._df) - jnp.log(width)

    def _quantile(self, p: Array) -> Array:
        right = p > 1 / (1 + self.skew**2)
        stretch, mass = self._half(right)
        depth = -student_quantile.quantile(jnp.where(right, 1 - p, p) / (2 * mass), self._df)
        return self.loc + self.scale * jnp.where(right, stretch, -stretch) * depth

    def _moments(self) -> tuple[Array, Array]:
        mean, unit = moments(jnp.where(self.df > 2, self._df, 3.0), self.skew)  # others are masked
        return self.loc + self.scale * mean, (self.scale * unit) ** 2

    def _crps(self, y: Array) -> Array:
        """Each half's integrals of F and F² are those of the t."""
        stretch, mass = self._half(y > self.loc)
        at_y, at_loc = (student_moments.crps(x, self._df) for x in (self._depth(y), 0 * self._df))
        centre = 2 * at_loc * (mass**2 * stretch + (1 - mass) ** 2 / stretch)
        rise = 2 * mass * stretch * (at_y - at_loc)
        return magnitude(y - self.loc) * (1 - 2 * mass) + self.scale * (centre + rise)


def moments(df: Array, skew: Array | None) -> tuple[Array, Array]:
    """The mean and standard deviation of the t or skew t of scale 1."""
    second = 1 / (1 - 2 / df)
    if skew is None:
        return jnp.zeros_like(df), jnp.sqrt(second)
    peak = jnp.exp(jnp.vectorize(student.log_peak)(df))
    mean = 2 * peak / (1 - 1 / df) * (skew - 1 / skew)
    return mean, jnp.sqrt(second * (skew**2 - 1 + skew**-2) - mean**2)

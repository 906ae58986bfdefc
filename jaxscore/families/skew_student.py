"""The skew t distribution of Fernández and Steel (1998), for skewed, heavy-tailed quantities."""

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
    """A t distribution whose two halves are stretched by different amounts and joined at `loc`.

    With x = (z − `loc`) / `scale`, γ = `skew` and t the density of Student's t, the density is

    f(z) = c t(x / γ) for x > 0, and c t(x γ) otherwise, where c = 2 / ((γ + 1 / γ) `scale`).

    See Fernández and Steel (1998). Its continuous ranked probability score (CRPS) has a closed
    form.

    Args:
        df: The degrees of freedom, which must be positive.
        skew: The stretch γ of the right half, which must be positive. 1 gives Student's t, and
            larger values skew it to the right.
        loc: The mode.
        scale: The scale of the t before it is stretched, which must be positive.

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

    def _inverse_tail_index(self, summed: bool = True) -> Any:
        return namespace(self.df).broadcast_to(1 / self.df, self.batch_shape)

    @property
    def _df(self) -> Array:
        return student.usable(self.df, jnp.array(True))

    def _half(self, right: Array) -> tuple[Array, Array]:
        """Return the stretch and the probability of the right half, or else of the left."""
        stretch = jnp.where(right, self.skew, 1 / self.skew)
        return stretch, 1 / (1 + stretch**-2)

    def _distance(self, z: Array) -> Array:
        """Return the distance of z from `loc`, in units of the scale of z's own half."""
        return magnitude(z - self.loc) / (self.scale * self._half(z > self.loc)[0])

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        right = z > self.loc
        mass = self._half(right)[1]
        beyond = jnp.log(2 * mass) + student.log_tails(-self._distance(z), self._df)[0]
        rest = log_one_minus_exp(beyond)
        return jnp.where(right, rest, beyond), jnp.where(right, beyond, rest)

    def _log_prob(self, z: Array) -> Array:
        width = self.scale * (self.skew + 1 / self.skew) / 2
        return student.log_pdf(self._distance(z), self._df) - jnp.log(width)

    def _quantile(self, p: Array) -> Array:
        right = p > 1 / (1 + self.skew**2)
        stretch, mass = self._half(right)
        distance = -student_quantile.quantile(jnp.where(right, 1 - p, p) / (2 * mass), self._df)
        return self.loc + self.scale * jnp.where(right, stretch, -stretch) * distance

    def _moments(self) -> tuple[Array, Array]:
        # Scores mask the cases whose variance is infinite.
        mean, sd = moments(jnp.where(self.df > 2, self._df, 3.0), self.skew)
        return self.loc + self.scale * mean, (self.scale * sd) ** 2

    def _crps(self, y: Array) -> Array:
        """Return the CRPS from that of Student's t, which gives each half's integrals."""
        stretch, mass = self._half(y > self.loc)
        points = self._distance(y), 0 * self._df
        at_y, at_loc = (student_moments.crps(x, self._df) for x in points)
        centre = 2 * at_loc * (mass**2 * stretch + (1 - mass) ** 2 / stretch)
        rise = 2 * mass * stretch * (at_y - at_loc)
        return magnitude(y - self.loc) * (1 - 2 * mass) + self.scale * (centre + rise)


def moments(df: Array, skew: Array | None) -> tuple[Array, Array]:
    """Return the mean and standard deviation at scale 1. If `skew` is None, use Student's t."""
    second = 1 / (1 - 2 / df)
    if skew is None:
        return jnp.zeros_like(df), jnp.sqrt(second)
    peak = jnp.exp(jnp.vectorize(student.log_peak)(df))
    mean = 2 * peak / (1 - 1 / df) * (skew - 1 / skew)
    return mean, jnp.sqrt(second * (skew**2 - 1 + skew**-2) - mean**2)

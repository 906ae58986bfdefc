"""The distribution of a GARCH model's errors, in the form that the copula fits need."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.pytree import unchecked
from jaxscore.families.skew_student import SkewStudentT
from jaxscore.special import student, student_quantile
from jaxscore.special.ratios import log_one_minus_exp


class Errors(NamedTuple):
    """A t distribution with location 0 and scale 1, or a skew t if `skew` is given.

    The methods handle one margin. Use `jax.vmap` for several.
    """

    df: Array
    skew: Array | None

    @property
    def _skewed(self) -> SkewStudentT:
        return unchecked(SkewStudentT, df=self.df, skew=self.skew, loc=0.0, scale=1.0)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """Return log F(x) and log(1 − F(x))."""
        return student.log_tails(x, self.df) if self.skew is None else self._skewed._log_tails(x)

    def log_pdf(self, x: Array) -> Array:
        return student.log_pdf(x, self.df) if self.skew is None else self._skewed._log_prob(x)

    def from_log_tails(self, lower: Array, upper: Array) -> Array:
        """Return the quantile x at which log F(x) is `lower` and log(1 − F(x)) is `upper`."""
        stretch: Array | float = 1.0
        if self.skew is not None:
            right = lower > -jnp.log1p(self.skew**2)
            stretch, mass = self._skewed._half(right)
            beyond = jnp.where(right, upper, lower) - jnp.log(2 * mass)
            rest = log_one_minus_exp(beyond)
            lower, upper = jnp.where(right, rest, beyond), jnp.where(right, beyond, rest)
        root = student_quantile.root_of_tails(lower, upper, self.df)
        return stretch * student.from_root(root, self.df)

"""The density, draws and reflections of a copula that a user defines by its CDF."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.copulas._dependence import CubePoint, Dependence, LogTails
from jaxscore.core import subclasses
from jaxscore.core.arrays import Shape, epsilon, float_types
from jaxscore.core.derivatives import derivative
from jaxscore.core.points import Point
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.core.subclasses import called, formula
from jaxscore.runtime.batches import map_batch
from jaxscore.special import normal
from jaxscore.special.ratios import log_or_minus_infinity


def dependence_from_cdf(copula: object, batch: Shape) -> tuple["UsersDependence", Array]:
    """Return the formulas of a user's copula, and which cases are valid.

    A case is valid if its CDF lies within the Fréchet bounds at a few test points.
    """
    zero = jnp.zeros(batch, float_types(copula)[1])
    law = UsersDependence(subclasses.with_batch_axes(copula), zero, (False, False))

    def is_valid(one: UsersDependence) -> Array:
        u, v = jnp.array([[0.3, 0.5, 0.9999, 0.6], [0.6, 0.5, 0.4, 0.9999]], zero.dtype)
        value = one._formula((u, v))
        least, most = jnp.maximum(u + v - 1, 0), jnp.minimum(u, v)
        return ((value > least - 1e-4) & (value < most + 1e-4)).all()

    valid = map_batch(is_valid, lax.stop_gradient(law), batch, 16)
    return with_fields(law, copula=subclasses.stop_gradient_where_invalid(law.copula, valid)), valid


@pytree
class UsersDependence(Dependence):
    """A user's copula, with 1 − U in place of each variable that `flips` marks."""

    copula: object  # the user's instance
    zero: Array  # carries the batch shape and dtype, even if the copula has no parameters
    flips: tuple[bool, bool] = static()

    def _formula(self, u: Point) -> Array:
        return called(self.copula, (2,), "cdf", u)

    def _original(self, u: CubePoint) -> Point:
        """Undo the flips, and keep off the edges so that powers and logarithms stay finite."""
        least = float(jnp.finfo(self.zero.dtype).eps)
        p = (jnp.exp(tails.flipped(flip).lower) for tails, flip in zip(u, self.flips, strict=True))
        return tuple(jnp.broadcast_arrays(*(jnp.clip(a, least, 1 - least) for a in p)))

    def _cdf(self, u: CubePoint) -> Array:
        first, second = self._original(u)
        value = self._formula((first, second))
        if self.flips[0]:
            value, first = second - value, 1 - first
        return first - value if self.flips[1] else value

    def _conditional_cdf(self, first: Array, second: Array) -> Array:
        """Stay inside the edges that `_original` clips to, beyond which the derivative is zero."""
        least = 4 * epsilon(second)
        return super()._conditional_cdf(first, jnp.clip(second, least, 1 - least))

    def _log_density(self, u: CubePoint) -> Array:
        """Return the user's `log_prob` if there is one, and otherwise log ∂²C / ∂u ∂v."""
        first, second = self._original(u)
        if formula(self.copula, "log_prob"):
            return called(self.copula, (2,), "log_prob", (first, second))

        def given_first(v: Array) -> Array:
            return derivative(lambda a: self._formula((a, v)), first)

        return log_or_minus_infinity(derivative(given_first, second))

    def _ridge(self) -> Array:
        """Estimate the ridge's width from the peak of a conditional density.

        That is the density of one normal score given the other, at points along both diagonals.
        """
        z = jnp.array([[-2, 0, 2, -2, 2], [-2, 0, 2, 2, -2]], self.zero.dtype)
        u = tuple(LogTails(*normal.log_tails(row)) for row in z)
        logs = self._log_density(u) - z[1] ** 2 / 2
        return lax.stop_gradient(0.8 * jnp.exp(-jnp.nanmax(logs, initial=0.0)))

    def _reflected(self, first: bool, second: bool) -> Dependence:
        return with_fields(self, flips=(first != self.flips[0], second != self.flips[1]))

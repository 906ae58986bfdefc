"""The binomial distribution, for a count of successes."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, above_zero
from jaxscore.core.constraints import COUNT, PROBABILITY
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.families import counts
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.forecasts.univariate import Support
from jaxscore.special import beta


@pytree
class Binomial(Parametric, WithQuantile):
    """The binomial distribution of the number of successes in independent trials.

    P(X = k) = C(n, k) pᵏ (1 − p)^(n − k) for k = 0, ..., n, where n = `trials` and p = `prob`.

    Its continuous ranked probability score (CRPS) is computed from the characteristic function,
    with no sum over the counts.

    Args:
        trials: The number of trials, which must be a whole number. It is never fitted.
        prob: The probability of success in each trial, from 0 to 1.

    >>> print(f"{js.crps(js.Binomial(1, 0.5), 0):.4f}")
    0.2500
    """

    _constraints: ClassVar = {"trials": COUNT, "prob": PROBABILITY}
    _work = 16

    trials: Float[Array, "..."]
    prob: Float[Array, "..."]

    def __init__(self, trials: Numbers, prob: Numbers) -> None:
        self._set(trials=trials, prob=prob)

    def _support(self) -> Support:
        return Support(0.0, self.trials, integers=True)

    def _as_beta(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """Return the arguments at which the beta CDF equals P(X ≤ z).

        The identity fails at z = `trials`, so there they are finite placeholders.
        """
        failures = jnp.maximum(self.trials - z, 1.0)
        return failures, z + 1, above_zero(1 - self.prob), above_zero(self.prob)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        return beta.log_tails(*self._as_beta(z))

    def _log_prob(self, z: Array) -> Array:
        n, (failures, _, q, p) = self.trials, self._as_beta(z)
        value = beta.log_front(failures, z + 1, q, p) - jnp.log(p) - jnp.log(failures)
        value = jnp.where((self.prob > 0) & (self.prob < 1), value, -jnp.inf)
        value = jnp.where(z == n, n * jnp.log(self.prob), value)
        return jnp.where(z == 0, jnp.where(n > 0, n * jnp.log1p(-self.prob), 0.0), value)

    def _moments(self) -> tuple[Array, Array]:
        return self.trials * self.prob, self.trials * self.prob * (1 - self.prob)

    def _crps(self, y: Array) -> Array:
        n, p, top = self.trials, self.prob, y == self.trials
        below, front = beta.cdf_and_front(*self._as_beta(jnp.floor(y)))
        below, shortfall = jnp.where(top, 1.0, below), jnp.where(top, 0.0, front)
        spread = counts.spread(n * p * (1 - p), -jnp.maximum(n, 1.0))
        return counts.crps(y, n * p, below, shortfall, spread)

    def _with_placeholders(self) -> tuple[Self, Array]:
        family, valid = super()._with_placeholders()
        return with_fields(family, trials=lax.stop_gradient(family.trials)), valid

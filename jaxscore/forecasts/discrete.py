"""The law of finitely many weighted points, which serves ensembles and observations."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide, safe_divide
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.points import Point, coordinates, map_variables
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.forecasts.law import Landmarks, Law, Traits
from jaxscore.runtime.batches import batch_any
from jaxscore.runtime.platforms import on_accelerator
from jaxscore.special import normal
from jaxscore.special.correlated import Box
from jaxscore.special.powers import product_ramp
from jaxscore.special.ratios import log_or_minus_infinity

_STEP_IN_WEIGHTS = (
    "A draw or quantile of an ensemble is a step function of its weights, so it has no useful "
    "derivative in them. Wrap the weights in jax.lax.stop_gradient, or differentiate a score."
)


@pytree
class DiscreteLaw(Law):
    """A law with a point mass at each of N points."""

    points: Float[Array, "N d"]
    weights: Float[Array, " N"]  # Not normalised, so that sums of equal weights are exact.

    @property
    def dim(self) -> int:
        return self.points.shape[-1]

    @property
    def traits(self) -> Traits:
        return Traits(self.points.shape[-2], has_atoms=True, has_breaks=True)

    @property
    def uniforms(self) -> int:
        return 1

    @property
    def probs(self) -> Array:
        """The weights, normalised to sum to one."""
        return divide(self.weights, self.weights.sum(-1, keepdims=True))

    def centre(self) -> Array:
        return (self.probs[:, None] * self.points).sum(0)

    def landmarks(self, axis: int) -> Landmarks:
        return Landmarks.of_breaks(self.points[:, axis])

    def shifted(self, origin: Array) -> Self:
        return with_fields(self, points=self.points - origin[None])

    def mirrored(self) -> Self:
        return with_fields(self, points=-self.points)

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Self:
        return with_fields(self, points=guard(self.points))

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        total = jnp.dot(fn(coordinates(self.points)), self.weights, precision="highest")
        return divide(total, self.weights.sum())

    def lower_moment(self, z: Point, order: int) -> Array:
        return self.expect(lambda x: product_ramp(offsets(z, x), order))

    def log_mass(self, z: Array) -> Array:
        mass = self.expect(lambda x: (offsets((z,), x)[0] == 0).astype(z.dtype))
        return log_or_minus_infinity(mass)

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return self.expect(lambda x: normal.product_pdf(offsets(z, x), bandwidth))

    def _sort_order(self) -> Array:
        """Return the indices that sort the points by their first variable.

        Sorting is slow on a CPU, so a CPU skips it if every case is already in order.
        """
        x = lax.stop_gradient(self.points[:, 0])

        def sort() -> Array:
            return jnp.argsort(x).astype(jnp.int32)

        if on_accelerator():
            return sort()
        places = jnp.zeros_like(x, jnp.int32) + jnp.arange(len(x), dtype=jnp.int32)
        return lax.cond(batch_any(x[1:] < x[:-1]), sort, lambda: places)

    def steps(self) -> tuple[Array, Array]:
        """Return the sorted members of a univariate law, and the CDF at each member."""
        order = self._sort_order()
        cumulative = jnp.cumsum(self.weights[order])
        return self.points[order, 0], divide(cumulative, cumulative[-1])

    def quantile(self, p: Array) -> Array:
        order = self._sort_order()
        cumulative = jnp.cumsum(forbid_derivative(self.weights, _STEP_IN_WEIGHTS)[order])
        wanted = self.threshold(forbid_derivative(p, _STEP_IN_WEIGHTS.replace("weights", "level")))
        return self.points[order[first_reaching(cumulative, wanted)], 0]

    def from_uniform(self, u: Array) -> Array:
        cumulative = jnp.cumsum(forbid_derivative(self.weights, _STEP_IN_WEIGHTS))
        return self.points[first_reaching(cumulative, u[:, 0])]

    def weighted_draws(self, u: Array, box: Box | None) -> tuple[Point, Array]:
        """Return the members themselves, repeated to make about as many points as `u` has rows."""
        repeats = max(1, len(u) // self.size)
        points, probs = (jnp.repeat(a, repeats, 0) for a in (self.points, self.probs))
        return coordinates(points), probs / repeats


def point_mass(y: Float[Array, " d"]) -> DiscreteLaw:
    """Return the law that has all its probability at y."""
    return DiscreteLaw(y[None], jnp.ones_like(y[:1]))


def offsets(z: Point, x: Point) -> Point:
    """Return z − x for every z and every x, with the points x on a new last axis."""
    return map_variables(lambda a, b: a[..., None] - lax.expand_dims(b, range(a.ndim)), z, x)


def first_reaching(running_total: Array, fraction: Array) -> Array:
    """Return the first index of positive weight whose cumulative share is at least `fraction`."""
    wanted = jnp.maximum(fraction, jnp.finfo(fraction.dtype).tiny)
    index = jnp.searchsorted(safe_divide(running_total, running_total[-1]), wanted)
    return jnp.minimum(index, lax.argmax(running_total, 0, index.dtype))

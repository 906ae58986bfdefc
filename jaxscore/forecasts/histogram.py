"""Histogram forecasts, whose density is constant inside each bin, and their law."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxscore.copulas import Independence
from jaxscore.copulas._law import CopulaLaw
from jaxscore.core import bijectors
from jaxscore.core.arrays import (
    Numbers,
    Shape,
    as_floats,
    concrete_in_place,
    joint_shape,
    require,
    safe_divide,
)
from jaxscore.core.derivatives import corrected
from jaxscore.core.points import Point
from jaxscore.core.probabilities import as_probabilities, normalised
from jaxscore.core.pytree import pytree, set_fields, with_fields
from jaxscore.core.stacking import batch_property
from jaxscore.forecasts.base import WithDensity, WithQuantile
from jaxscore.forecasts.discrete import first_reaching
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.law import ContinuousLaw, Landmarks, Traits
from jaxscore.special import normal
from jaxscore.special.correlated import Box
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.powers import scaled_power, shifted_moment
from jaxscore.special.ratios import log_or_minus_infinity


@pytree
class Histogram(WithDensity, WithQuantile):
    """A forecast of one variable that gives a probability to each of K bins.

    The density in bin k is `probs[k] / (edges[k + 1] - edges[k])`. A bin includes its lower edge,
    and the last bin includes its upper edge too. See Section 6.1 of the paper.

    Args:
        edges: The increasing edges of the bins, of shape `(..., K + 1)`. A bin with no probability
            may have zero width, so that histograms with different bins can share a batch.
        probs: The probabilities of the bins, of shape `(..., K)`. They are normalised to sum to
            one.

    >>> print(js.Histogram([0, 1, 3], [50, 50]).cdf(2))
    0.75
    """

    _axes: ClassVar = {"edges": ("edges",), "probs": ("bins",)}

    edges: Float[Array, "... K+1"]
    probs: Float[Array, "... K"]

    def __init__(self, edges: Numbers, probs: Numbers) -> None:
        set_fields(
            self,
            edges=as_floats(edges, "edges", np.isfinite, "be finite: close any open end bin"),
            probs=as_probabilities(probs, "probs"),
        )
        if self.edges.shape[-1:] != (self.probs.shape[-1] + 1,):
            raise ValueError(
                f"edges must have one more entry than probs on the last axis, but their shapes "
                f"are {self.edges.shape} and {self.probs.shape}."
            )
        joint_shape(edges=self.edges.shape[:-1], probs=self.probs.shape[:-1])
        known_edges, known_probs = (
            concrete_in_place(edges, "edges"),
            concrete_in_place(probs, "probs"),
        )
        if known_edges is not None:
            require(
                _are_bins(known_edges, 0 if known_probs is None else known_probs),
                "edges must increase; only a bin with no probability may have zero width",
            )

    @batch_property
    def batch_shape(self) -> Shape:
        return joint_shape(edges=self.edges.shape[:-1], probs=self.probs.shape[:-1])

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        used = jnp.diff(self.edges) > 0 if self.edges.shape[:-1] == self.probs.shape[:-1] else True
        return {
            "edges": bijectors.increasing(self.edges),
            "probs": bijectors.simplex(self.probs, used),
        }

    def _law(self) -> tuple["HistogramLaw", Array]:
        edges = jnp.broadcast_to(self.edges, self.batch_shape + self.edges.shape[-1:])
        # Check before broadcasting, because XLA is slow to fold a sum over a large constant.
        probs, valid = normalised(self.probs)
        probs = jnp.broadcast_to(probs, edges[..., 1:].shape)
        valid = jnp.broadcast_to(valid, self.batch_shape)
        valid &= jnp.isfinite(edges).all(-1) & _are_bins(edges, probs).all(-1)
        placeholder = lax.broadcasted_iota(edges.dtype, edges.shape, edges.ndim - 1)
        good = valid[..., None]
        probs = jnp.where(good, probs, 1 / probs.shape[-1])
        return HistogramLaw(jnp.where(good, edges, placeholder), probs), valid


def _are_bins(edges: Array | np.ndarray, probs: ArrayLike) -> Array | np.ndarray:
    """Return whether each bin has a positive width, or else zero width and no probability."""
    left, right = edges[..., :-1], edges[..., 1:]
    return (right > left) | ((right == left) & (probs == 0))


@pytree
class HistogramLaw(ContinuousLaw):
    """The law of a histogram, whose partial moments and blurred density are sums over its bins."""

    edges: Float[Array, " K+1"]
    probs: Float[Array, " K"]

    @property
    def dim(self) -> int:
        return 1

    @property
    def traits(self) -> Traits:
        return Traits(self.probs.shape[-1], has_breaks=True, may_have_gaps=True)

    def probabilities(self) -> list[Array]:
        """Return the bins' probabilities, with 1 for a bin of zero width so that it is not rare."""
        return [jnp.where(jnp.diff(self.edges) > 0, self.probs, 1.0)]

    def with_probabilities(self, fn: Callable[[Array], Array]) -> Self:
        probs = jnp.where(jnp.diff(self.edges) > 0, fn(self.probs), 0.0)
        return with_fields(self, probs=probs / probs.sum())

    def centre(self) -> Array:
        return jnp.sum(self.probs * (self.edges[:-1] + self.edges[1:]) / 2, keepdims=True)

    def landmarks(self, axis: int) -> Landmarks:
        return Landmarks.of_breaks(self.edges)

    def shifted(self, origin: Array) -> Self:
        return with_fields(self, edges=self.edges - origin)

    def mirrored(self) -> Self:
        return with_fields(self, edges=-self.edges[..., ::-1], probs=self.probs[..., ::-1])

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Self:
        return with_fields(self, edges=guard(self.edges))

    def _with_bins(self, z: Point) -> tuple[Array, Array, Array, Array]:
        """Return z, and each bin's ends and probability, with the bins on a new last axis."""
        bins = self.edges[:-1], self.edges[1:], self.probs
        left, right, probs = (lax.expand_dims(a, range(z[0].ndim)) for a in bins)
        return z[0][..., None], left, right, probs

    def density(self, z: Point) -> Array:
        x, left, right, probs = self._with_bins(z)
        inside = (x >= left) & ((x < right) | ((x == right) & (right == self.edges[-1])))
        return jnp.where(inside & (right > left), safe_divide(probs, right - left), 0.0).sum(-1)

    def log_density(self, z: Point) -> Array:
        return log_or_minus_infinity(self.density(z))

    def lower_moment(self, z: Point, order: int) -> Array:
        x, left, right, probs = self._with_bins(z)
        past = x >= right
        covered = jnp.where(past, right, jnp.where(x >= left, x, left)) - left
        mass = probs * jnp.where(past, 1.0, safe_divide(covered, right - left))
        moments = [mass * scaled_power(covered, k) / (k + 1) for k in range(order + 1)]
        return shifted_moment(moments, jnp.where(past, x - right, 0.0)).sum(-1)

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        x, left, right, probs = self._with_bins(z)
        spread = safe_divide(normal.mass(left, right, x, bandwidth[0]), right - left)
        at_a_point = normal.product_pdf((x - left,), bandwidth)
        return (probs * jnp.where(right > left, spread, at_a_point)).sum(-1)

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        nodes, weights = gauss_legendre(min(max(2048 // self.size, 8), 128), self.edges.dtype)
        points = self.edges[:-1, None] + jnp.outer(jnp.diff(self.edges), nodes)
        masses = jnp.outer(self.probs, weights).ravel()
        return jnp.dot(fn((points.ravel(),)), masses, precision="highest")

    def quantile(self, p: Array) -> Array:
        cumulative = jnp.cumsum(self.probs)
        index = first_reaching(lax.stop_gradient(cumulative), self.threshold(p))
        fraction = safe_divide(p - (cumulative - self.probs)[index], self.probs[index])
        fraction = corrected(fraction, jnp.clip(fraction, 0.0, 1.0))
        return self.edges[index] + fraction * jnp.diff(self.edges)[index]

    def from_uniform(self, u: Array) -> Array:
        return self.quantile(u)

    def weighted_draws(self, u: Array, box: Box | None) -> tuple[Point, Array]:
        """Draw as a joint law of one margin does, which gets gradients right across empty bins."""
        return JointLaw(CopulaLaw(Independence()), (self,)).weighted_draws(u, box)

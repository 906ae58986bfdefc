"""Ensembles: finitely many members, each with a weight."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import charts
from jaxscore.core.arrays import (
    Numbers,
    Point,
    Shape,
    are_shares,
    as_floats,
    as_shares,
    coordinates,
    flag,
    is_not_infinite,
    joint_shape,
    known,
    product,
    safe_divide,
)
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.pytree import pytree, set_fields, static, with_fields
from jaxscore.forecasts.base import Forecast, WithQuantile, with_variable_axis
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.special import normal
from jaxscore.special.correlated import Box
from jaxscore.special.powers import ramp

_STEP_IN_WEIGHTS = (
    "A draw or quantile of an ensemble is a step function of its weights, so it has no useful "
    "derivative in them. Wrap the weights in jax.lax.stop_gradient, or differentiate a score."
)


@pytree
class _Members(Forecast):
    _event_ndim: ClassVar[int]

    members: Float[Array, "..."]
    weights: Float[Array, "... N"] | None
    omit_nan: bool = static()

    def __init__(self, members: Numbers, weights: Numbers | None, omit_nan: bool) -> None:
        given, omit_nan = members, flag(omit_nan, "omit_nan")
        members = as_floats(given, "members", is_not_infinite, "not be infinite")
        own = members.shape[-1 - self._event_ndim :]
        if len(own) <= self._event_ndim or 0 in own:
            layout = "(..., N, d)" if self._event_ndim else "(..., N)"
            raise ValueError(f"members must be {layout} with N ≥ 1, not {members.shape}.")
        if weights is not None:
            shape = jnp.shape(as_floats(weights, "weights"))
            if shape[-1:] != own[:1]:
                raise ValueError(
                    f"There are {own[0]} members, so weights must be (..., {own[0]}), not {shape}."
                )
            joint_shape(members=members.shape[: -len(own)], weights=shape[:-1])
            if omit_nan:
                weights = _without_omitted(weights, given, self._event_ndim)
            weights = as_shares(weights, "weights")
        set_fields(self, members=members, weights=weights, omit_nan=omit_nan)

    @property
    def batch_shape(self) -> Shape:
        weights = () if self.weights is None else self.weights.shape[:-1]
        return joint_shape(members=self.members.shape[: -1 - self._event_ndim], weights=weights)

    @property
    def event_shape(self) -> Shape:
        return self.members.shape[self.members.ndim - self._event_ndim :]

    def _charts(self) -> dict[str, charts.Chart]:
        spread = jnp.nanstd(self.members, axis=-1 - self._event_ndim, keepdims=True)
        size = jnp.nanmax(jnp.abs(self.members))
        unit = jnp.where(spread > 0, spread, jnp.where(size > 0, size, 1.0))
        weights = {} if self.weights is None else {"weights": charts.simplex(self.weights)}
        return {"members": charts.real(self.members, unit), **weights}

    def _law(self) -> tuple["Atoms", Array]:
        points = with_variable_axis(self.members, self.event_shape)
        points = jnp.broadcast_to(points, self.batch_shape + points.shape[-2:])
        weights = jnp.ones((), points.dtype) if self.weights is None else self.weights
        weights = jnp.broadcast_to(weights, points.shape[:-1])
        usable = jnp.isfinite(points).all(-1)
        excused = jnp.isnan(points).any(-1) & self.omit_nan
        valid = (usable | excused).all(-1) & are_shares(weights) & (usable & (weights > 0)).any(-1)
        weights = jnp.where(valid[..., None], jnp.where(usable, weights, 0.0), 1.0)
        usable = (usable & valid[..., None])[..., None]
        filler: Array | float = 0.0
        if self.omit_nan:  # an omitted member sits among the others, so it stretches no range
            first = jnp.argmax(usable, axis=-2, keepdims=True)
            filler = jnp.take_along_axis(jnp.where(usable, points, 0.0), first, axis=-2)
        return Atoms(jnp.where(usable, points, lax.stop_gradient(filler)), weights), valid


def _without_omitted(weights: Numbers, members: Numbers, event_ndim: int) -> Numbers:
    """The weights, with zero for a NaN whose member is omitted in every case that it serves."""
    host = known(weights, "weights")
    if host is not None and not np.isnan(host).any():
        return weights
    with jax.ensure_compile_time_eval():  # so that known weights are still checked under `jit`
        weights, missing = as_floats(weights, "weights"), jnp.isnan(as_floats(members, "members"))
        missing = missing.any(-1) if event_ndim else missing
        missing = jnp.broadcast_to(missing, np.broadcast_shapes(missing.shape, weights.shape))
        shared = tuple(axis for axis in range(-weights.ndim, 0) if weights.shape[axis] == 1)
        missing = missing.all(tuple(range(missing.ndim - weights.ndim))).all(shared, keepdims=True)
        empty = missing.all(-1, keepdims=True)  # such a case scores NaN, and is no error
        return jnp.where(missing & jnp.isnan(weights), jnp.where(empty, 1.0, 0.0), weights)


@pytree
class Ensemble(_Members, WithQuantile):
    """Univariate `members`, `(..., N)`, with optional `weights`, `(..., N)`.

    A NaN member makes its case NaN, unless `omit_nan` leaves that member out. Its
    weight may then be NaN too.

    >>> print(js.crps(js.Ensemble([1, 3]), 2))
    0.5
    """

    _event_ndim = 0
    _axes: ClassVar = {"members": ("members",), "weights": ("members",)}

    def __init__(
        self, members: Numbers, weights: Numbers | None = None, omit_nan: bool = False
    ) -> None:
        super().__init__(members, weights, omit_nan)


@pytree
class MultivariateEnsemble(_Members):
    """Multivariate `members`, `(..., N, d)`, with optional `weights`, `(..., N)`.

    A NaN in a member makes its case NaN, unless `omit_nan` leaves that member out. Its
    weight may then be NaN too.

    >>> print(js.MultivariateEnsemble([[0, 0], [1, 2]]).cdf([1, 1]))
    0.5
    """

    _event_ndim = 1
    _axes: ClassVar = {"members": ("members", "variables"), "weights": ("members",)}

    def __init__(
        self, members: Numbers, weights: Numbers | None = None, omit_nan: bool = False
    ) -> None:
        super().__init__(members, weights, omit_nan)


@pytree
class Atoms(Law):
    points: Float[Array, "N d"]
    weights: Float[Array, " N"]  # not normalised: equal ones count exactly

    @property
    def dim(self) -> int:
        return self.points.shape[-1]

    @property
    def size(self) -> int:
        return self.points.shape[-2]

    @property
    def has_atoms(self) -> bool:
        return True

    @property
    def uniforms(self) -> int:
        return 1

    @property
    def shares(self) -> Array:
        return self.weights / self.weights.sum(-1, keepdims=True)

    def centre(self) -> Array:
        return (self.shares[:, None] * self.points).sum(0)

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
        return total / self.weights.sum()

    def lower_moment(self, z: Point, order: int) -> Array:
        return self.expect(lambda x: product(ramp(u, order) for u in offsets(z, x)))

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return self.expect(lambda x: normal.product_pdf(offsets(z, x), bandwidth))

    def quantile(self, p: Array) -> Array:
        order = jnp.argsort(self.points[:, 0])
        reached = jnp.cumsum(refuse_derivative(self.weights, _STEP_IN_WEIGHTS)[order])
        wanted = self.threshold(refuse_derivative(p, _STEP_IN_WEIGHTS.replace("weights", "level")))
        return self.points[order[first_reaching(reached, wanted)], 0]

    def from_uniform(self, u: Array) -> Array:
        reached = jnp.cumsum(refuse_derivative(self.weights, _STEP_IN_WEIGHTS))
        return self.points[first_reaching(reached, u[:, 0])]

    def weighted_draws(self, u: Array, box: Box | None) -> tuple[Point, Array]:
        repeats = max(1, len(u) // self.size)
        return coordinates(jnp.repeat(self.points, repeats, 0)), jnp.repeat(
            self.shares / repeats, repeats
        )


def point_mass(y: Float[Array, " d"]) -> Atoms:
    return Atoms(y[None], jnp.ones_like(y[:1]))


def offsets(z: Point, x: Point) -> Point:
    """z − x for every x, on a new last axis."""
    return tuple(
        a[..., None] - lax.expand_dims(b, range(a.ndim)) for a, b in zip(z, x, strict=True)
    )


def first_reaching(running_total: Array, fraction: Array) -> Array:
    """The first index of positive weight at which a running total reaches a fraction of it."""
    wanted = jnp.maximum(fraction, jnp.finfo(fraction.dtype).tiny)
    index = jnp.searchsorted(safe_divide(running_total, running_total[-1]), wanted)
    return jnp.minimum(index, lax.argmax(running_total, 0, index.dtype))

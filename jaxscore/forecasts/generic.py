"""The law of a user's family of several variables, or with no CDF, from the formulas it has."""

import functools
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import float_types, is_double
from jaxscore.core.derivatives import once_differentiable
from jaxscore.core.points import Point, as_point, coordinates, map_variables, unrolled
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.core.subclasses import (
    called,
    formula,
    frozen_where_invalid,
    has_no_nan,
    with_batch_axes,
)
from jaxscore.forecasts import locating
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import TABLE_WORK, ContinuousLaw, Landmarks, Law, Traits
from jaxscore.special.gauss import panel_nodes
from jaxscore.special.ratios import log_or_minus_infinity
from jaxscore.special.roots import find_root, moving_root

_MOST_DIFFERENCED = 10  # variables of a CDF, whose density or mirror image has 2^d terms
_DRAWS = 2**12
_DRAWS_A_MEMBER = 64  # in one variable, sorted draws are averaged into a quarter as many members


def _over_batch(fn: Callable[[Any], Any], tree: Any, sized: Array) -> Any:
    def one(tree: Any, _: Array) -> Any:
        return fn(tree)

    for _ in sized.shape:
        one = jax.vmap(one)
    return one(tree, sized)


def law_of(forecast: Any) -> tuple["GenericLaw", Array]:
    """The law of a family that has only formulas, located by its quantiles; and its good cases."""
    event, batch = tuple(forecast.event_shape), tuple(forecast.batch_shape)
    dim, dtype = math.prod(event), float_types(forecast)[1]
    if formula(forecast, "get_support"):
        raise TypeError("get_support is for a univariate family that defines cdf.")
    if not any(formula(forecast, method) for method in ("cdf", "log_prob", "sample")):
        raise TypeError(f"{type(forecast).__name__} must define cdf, log_prob or sample.")

    def located(one: Any) -> tuple[Array, Array, Array, Array]:
        valid = has_no_nan(one)
        spare = jnp.tile(
            jnp.linspace(-1, 1, len(locating.probabilities(dim, dtype)), dtype=dtype), (dim, 1)
        )
        guides, found = spare, jnp.array(True)
        if formula(one, "quantile") and not event:
            levels = jnp.asarray(locating.probabilities(1, dtype))
            guides = called(one, (), "quantile", (levels,))[None]
        elif formula(one, "cdf"):
            cdf = partial(called, one, event, "cdf")
            ends = cdf(
                as_point(jnp.tile(jnp.array([-locating.FAR, locating.FAR], dtype), (dim, 1)))
            )
            valid &= ~(ends[0] > 1e-3) & ~(ends[1] < 1 - 1e-3)
            guides = locating.from_cdf(cdf, dim, dtype)
            found = (guides[:, 0] < guides[:, -1]).all() & (jnp.abs(guides) < 1e25).all()
        elif formula(one, "log_prob") and dim <= 2:
            log_density = partial(called, one, event, "log_prob")
            guides = locating.from_density(log_density, dim, dtype)
            miss = jnp.abs(locating.total_mass(log_density, guides) - 1)
            found = miss < (1e-5 if is_double(guides) else 1e-3)
        guides = jnp.where(found & valid, guides, spare)
        # Further out the CDF is constant, and a formula for it may overflow or be undefined.
        margins = jnp.outer(jnp.ptp(guides, 1), jnp.array([-0.5, 0.5], dtype))
        limits = guides[:, jnp.array([0, -1])] + margins
        if formula(one, "cdf"):
            corners = jnp.where(jnp.eye(dim, dtype=bool), limits[:, :1], limits[:, 1:])
            undefined = jnp.isnan(called(one, event, "cdf", as_point(corners)))
            limits = limits.at[:, 0].set(jnp.where(undefined, guides[:, 0], limits[:, 0]))
        return guides, limits, jnp.where(found, 1.0, jnp.nan).astype(dtype), valid

    cases = with_batch_axes(forecast)
    guides, limits, one_if_located, valid = _over_batch(
        located, lax.stop_gradient(cases), jnp.zeros(batch)
    )

    cases, origin = frozen_where_invalid(cases, valid), jnp.zeros((*batch, dim), dtype)
    return GenericLaw(cases, origin, guides, limits, one_if_located, event, 1), valid


@pytree
class GenericLaw(ContinuousLaw):
    """The law of sign × (X − origin)."""

    forecast: Any
    origin: Float[Array, " d"]
    guides: Float[Array, "d Q"]  # quantiles of X
    limits: Float[Array, "d 2"]
    one_if_located: Array  # else NaN, which then spoils each result
    event: tuple[int, ...] = static()
    sign: int = static()

    @property
    def dim(self) -> int:
        return math.prod(self.event)

    @property
    def traits(self) -> Traits:
        return Traits(size=4, bumps=2, has_tails=True, lacks_draws=self.dim > 2)

    @property
    def only_cdf(self) -> bool:
        return self.dim <= 2

    def _has(self, method: str) -> bool:
        return formula(self.forecast, method) is not None

    @property
    def _only_samples(self) -> bool:
        """Whether its own `sample` is the one way to draw from it."""
        inverted = self._has("cdf") or (self.dim == 1 and self._has("log_prob"))
        return self._has("sample") and not (inverted and self.dim <= 2)

    def _lacks(self, what: str, fix: str) -> TypeError:
        return TypeError(f"{type(self.forecast).__name__} has no {what}. Define its {fix}.")

    def work(self, order: int | None) -> int:
        return self.size if order == 0 and self._has("cdf") else 2 * TABLE_WORK

    def for_smoothing(self, order: int | None) -> Law:
        if not self._only_samples or (self._has("cdf") and order == 0):
            return self

        def members(one: Any) -> Array:
            if self.dim > 1:
                return one.sample(jax.random.key(0), (_DRAWS,))
            draws = one.sample(jax.random.key(0), (_DRAWS // 4 * _DRAWS_A_MEMBER,))
            return jnp.sort(draws.ravel()).reshape(-1, _DRAWS_A_MEMBER).mean(1, keepdims=True)

        like = self.one_if_located
        points = once_differentiable(
            _over_batch(members, self.forecast, like).astype(like.dtype),
            "A family that is scored by its draws has no second derivatives. Define its cdf.",
        )
        points = self.sign * (points - self.origin[..., None, :])
        return DiscreteLaw(points, jnp.ones_like(points[..., 0]))

    def centre(self) -> Array:
        return self.sign * (self.guides[:, self.guides.shape[1] // 2] - self.origin)

    def landmarks(self, axis: int) -> Landmarks:
        return locating.landmarks(self.sign * (self.guides[axis] - self.origin[axis]), self.dim)

    def shifted(self, origin: Array) -> Self:
        return with_fields(self, origin=self.origin + self.sign * origin)

    def mirrored(self) -> Self:
        return with_fields(self, sign=-self.sign)

    def _original(self, z: Point) -> Point:
        return map_variables(lambda x, origin: self.sign * x + origin, z, self.origin)

    def _cdf(self, x: Point) -> Array:
        x = map_variables(lambda a, limits: jnp.clip(a, *limits), x, self.limits)
        if self._has("cdf"):
            return self.one_if_located * called(self.forecast, self.event, "cdf", x)
        if self.dim > 1 or not self._has("log_prob"):
            raise self._lacks("CDF, which this needs", "cdf")
        guides, end = lax.expand_dims(self.guides[0], range(x[0].ndim)), x[0][..., None]
        left, right = guides[..., :-1], guides[..., 1:]
        stop = jnp.where(end < left, left, jnp.where(end < right, end, right))
        nodes, weights = panel_nodes(jnp.broadcast_to(left, stop.shape), stop)
        density = jnp.exp(called(self.forecast, self.event, "log_prob", (nodes,)))
        return self.one_if_located * (weights * density).sum((-2, -1))

    def lower_moment(self, z: Point, order: int) -> Array:
        if order > 0:
            raise self._lacks("partial moments in more than two variables", "sample")
        x = self._original(z)
        if self.sign > 0:
            return self._cdf(x)
        if self.dim > _MOST_DIFFERENCED:
            raise self._lacks("upper CDF in so many variables", "sample, and not its cdf")
        corners = itertools.product(*(((1, self.limits[j, 1]), (-1, a)) for j, a in enumerate(x)))
        terms = [math.prod(s for s, _ in c) * self._cdf(tuple(a for _, a in c)) for c in corners]
        return sum(terms[1:], terms[0])

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        raise self._lacks("blurred density in more than two variables", "sample")

    def _slope(self, fn: Callable[[Point], Array], axis: int, x: Point) -> Array:
        direction = tuple(jnp.full_like(a, j == axis) for j, a in enumerate(x))
        return jax.jvp(fn, (x,), (direction,))[1]

    def density(self, z: Point) -> Array:
        if self._has("log_prob"):
            return self.one_if_located * jnp.exp(self.log_density(z))
        if not self._has("cdf") or self.dim > _MOST_DIFFERENCED:
            raise self._lacks("density, which this needs", "log_prob")
        fn: Callable[[Point], Array] = self._cdf
        for axis in range(self.dim):
            fn = partial(self._slope, fn, axis)
        return fn(unrolled(self._original(z)))

    def log_density(self, z: Point) -> Array:
        if self._has("log_prob"):
            return called(self.forecast, self.event, "log_prob", self._original(z))
        return log_or_minus_infinity(self.density(z))

    def _inverse(self, rising: Callable[[Self, Any, Array], Array], data: Any, axis: int) -> Array:
        """Where `rising(law, data, x)` is zero, in the family's own coordinates."""
        ends = (jnp.full_like(jax.tree.leaves(data)[0], end) for end in self.limits[axis])
        root = find_root(partial(rising, *lax.stop_gradient((self, data))), *ends)
        return moving_root(partial(rising, self, data), root)

    def quantile(self, p: Array) -> Array:
        if self._only_samples:
            return self.for_smoothing(0).quantile(p)
        return self.from_uniform(p.reshape(-1, 1)).reshape(p.shape)

    def _own_draw(self, u: Array) -> Array:
        """A draw by the family's `sample`, with the bits of a uniform number as its key."""
        bits = lax.bitcast_convert_type(u, jnp.uint32).ravel()
        key = functools.reduce(jax.random.fold_in, bits, jax.random.key(0))
        return self.forecast.sample(key, ()).reshape(self.dim).astype(u.dtype)

    def from_uniform(self, u: Array) -> Array:
        if self._only_samples:
            return self.sign * (jax.vmap(self._own_draw)(u[:, 0]) - self.origin[None])
        if self.dim > 2:
            raise self._lacks("draws in more than two variables", "sample")
        if self._has("quantile") and not self.event:
            x = called(self.forecast, (), "quantile", (u[:, 0] if self.sign > 0 else 1 - u[:, 0],))
            return self.sign * (x[:, None] - self.origin[None])
        p, rest = coordinates(u if self.sign > 0 else 1 - u), tuple(self.limits[1:, 1])
        columns = [self._inverse(lambda law, p, x: law._cdf((x, *rest)) - p, p[0], 0)]

        def given_first(law: Self, data: Point, v: Array) -> Array:
            below, whole = (law._slope(law._cdf, 0, (data[1], end)) for end in (v, v * 0 + rest[0]))
            return below - data[0] * whole

        if self.dim == 2:
            columns.append(self._inverse(given_first, (p[1], columns[0]), 1))
        return self.sign * (jnp.stack(columns, 1) - self.origin[None])

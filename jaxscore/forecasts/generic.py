"""The law of a user's family that has several variables, or that defines no `cdf`.

Whatever the family lacks is derived from the methods that it has: a density by differentiating the
CDF, a univariate CDF by integrating the density, and draws by inverting the CDF. A family that can
only be sampled is scored as a fixed ensemble of its draws.
"""

import functools
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import subclasses
from jaxscore.core.arrays import Shape, float_types, is_double
from jaxscore.core.cases import Family
from jaxscore.core.derivatives import once_differentiable
from jaxscore.core.points import Point, as_point, coordinates, map_variables, unrolled
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.core.subclasses import called, formula
from jaxscore.forecasts import locating
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import TABLE_WORK, ContinuousLaw, Landmarks, Law, Traits
from jaxscore.special.gauss import panel_nodes
from jaxscore.special.ratios import log_or_minus_infinity
from jaxscore.special.roots import find_root, implicit_root

T = TypeVar("T")

_MOST_DIFFERENCED = 10  # The limit on d, since a density or upper CDF from a CDF has 2^d terms.
_DRAWS = 2**12  # The size of the ensemble that stands for a family. One variable has a quarter.
_DRAWS_PER_MEMBER = 64  # In one variable, each member is the mean of this many sorted draws.


class Model(Family, Protocol):
    """A forecast or a copula, described by the public members that a user's subclass has too.

    `formula` tells which of its methods the user has written.
    """

    @property
    def event_shape(self) -> Shape: ...

    def sample(self, key: Array, shape: Shape) -> Array: ...


def _over_batch(fn: Callable[[Model], T], family: Model, sized: Array) -> T:
    """Apply `fn` to each case. `sized` has the batch shape, since a family may have no leaves."""

    def one(case: Model, _: Array) -> T:
        return fn(case)

    for _ in sized.shape:
        one = jax.vmap(one)
    return one(family, sized)


def law_of(forecast: Model) -> tuple["GenericLaw", Array]:
    """Return the family's law, with its guide quantiles found, and which cases are valid."""
    event, batch = tuple(forecast.event_shape), tuple(forecast.batch_shape)
    dim, dtype = math.prod(event), float_types(forecast)[1]
    if formula(forecast, "get_support"):
        raise TypeError("get_support needs a univariate family with a cdf. Remove it, or add one.")
    if not any(formula(forecast, method) for method in ("cdf", "log_prob", "sample")):
        raise TypeError(f"{type(forecast).__name__} must define cdf, log_prob or sample.")

    def located(one: Model) -> tuple[Array, Array, Array, Array]:
        """Return one case's guides, limits and `one_if_located`, and whether it is valid."""
        valid, levels = subclasses.has_no_nan(one), locating.probabilities(dim, dtype)
        placeholder = jnp.tile(jnp.linspace(-1, 1, len(levels), dtype=dtype), (dim, 1))
        guides, found = placeholder, jnp.array(True)
        if formula(one, "quantile") and not event:
            guides = called(one, (), "quantile", (jnp.asarray(levels),))[None]
        elif formula(one, "cdf"):
            cdf = partial(called, one, event, "cdf")
            extremes = jnp.array([-locating.FAR, locating.FAR], dtype)
            ends = cdf(as_point(jnp.tile(extremes, (dim, 1))))
            valid &= ~(ends[0] > 1e-3) & ~(ends[1] < 1 - 1e-3)
            guides = locating.from_cdf(cdf, dim, dtype)
            found = (guides[:, 0] < guides[:, -1]).all() & (jnp.abs(guides) < 1e25).all()
        elif formula(one, "log_prob") and dim <= 2:
            log_density = partial(called, one, event, "log_prob")
            guides = locating.from_density(log_density, dim, dtype)
            mass_error = jnp.abs(locating.total_mass(log_density, guides) - 1)
            found = mass_error < (1e-5 if is_double(guides) else 1e-3)
        guides = jnp.where(found & valid, guides, placeholder)
        # Further out the CDF is constant, and a formula for it may overflow or be undefined.
        margins = jnp.outer(jnp.ptp(guides, 1), jnp.array([-0.5, 0.5], dtype))
        limits = guides[:, jnp.array([0, -1])] + margins
        if formula(one, "cdf"):
            corners = jnp.where(jnp.eye(dim, dtype=bool), limits[:, :1], limits[:, 1:])
            undefined = jnp.isnan(called(one, event, "cdf", as_point(corners)))
            limits = limits.at[:, 0].set(jnp.where(undefined, guides[:, 0], limits[:, 0]))
        return guides, limits, jnp.where(found, 1.0, jnp.nan).astype(dtype), valid

    cases, sized = subclasses.with_batch_axes(forecast), jnp.zeros(batch)
    guides, limits, one_if_located, valid = _over_batch(located, lax.stop_gradient(cases), sized)

    cases, origin = (
        subclasses.stop_gradient_where_invalid(cases, valid),
        jnp.zeros((*batch, dim), dtype),
    )
    return GenericLaw(cases, origin, guides, limits, one_if_located, event, 1), valid


@pytree
class GenericLaw(ContinuousLaw):
    """The law of sign × (X − origin), where X follows the user's family."""

    forecast: Model
    origin: Float[Array, " d"]
    guides: Float[Array, "d Q"]  # Quantiles of each variable of X; see `locating`.
    limits: Float[Array, "d 2"]  # The CDF is evaluated only between these.
    one_if_located: Array  # NaN if the quantiles were not found, so that results are NaN too.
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

    def _defines(self, method: str) -> bool:
        return formula(self.forecast, method) is not None

    @property
    def _only_samples(self) -> bool:
        """True if the family's own `sample` is the only way to draw from it."""
        inverted = self._defines("cdf") or (self.dim == 1 and self._defines("log_prob"))
        return self._defines("sample") and not (inverted and self.dim <= 2)

    def _missing(self, what: str, fix: str) -> TypeError:
        """Return the error for a quantity that cannot be derived from the family's methods."""
        return TypeError(f"{type(self.forecast).__name__} has no {what}. Define its {fix}.")

    def work(self, order: int | None) -> int:
        return self.size if order == 0 and self._defines("cdf") else 2 * TABLE_WORK

    def for_smoothing(self, order: int | None) -> Law:
        if not self._only_samples or (self._defines("cdf") and order == 0):
            return self

        def members(one: Model) -> Array:
            if self.dim > 1:
                return one.sample(jax.random.key(0), (_DRAWS,))
            draws = one.sample(jax.random.key(0), (_DRAWS // 4 * _DRAWS_PER_MEMBER,))
            return jnp.sort(draws.ravel()).reshape(-1, _DRAWS_PER_MEMBER).mean(1, keepdims=True)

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
        """Return the value of X that corresponds to z."""
        return map_variables(lambda x, origin: self.sign * x + origin, z, self.origin)

    def _cdf(self, x: Point) -> Array:
        """Return the CDF of X: the user's own, or in one variable the integral of the density."""
        x = map_variables(lambda a, limits: jnp.clip(a, *limits), x, self.limits)
        if self._defines("cdf"):
            return self.one_if_located * called(self.forecast, self.event, "cdf", x)
        if self.dim > 1 or not self._defines("log_prob"):
            raise self._missing("CDF, which this needs", "cdf")
        guides, end = lax.expand_dims(self.guides[0], range(x[0].ndim)), x[0][..., None]
        left, right = guides[..., :-1], guides[..., 1:]
        stop = jnp.where(end < left, left, jnp.where(end < right, end, right))
        nodes, weights = panel_nodes(jnp.broadcast_to(left, stop.shape), stop)
        density = jnp.exp(called(self.forecast, self.event, "log_prob", (nodes,)))
        return self.one_if_located * (weights * density).sum((-2, -1))

    def lower_moment(self, z: Point, order: int) -> Array:
        """Return the CDF. For a mirrored law, it is an inclusion-exclusion sum over 2^d corners."""
        if order > 0:
            raise self._missing("partial moments in more than two variables", "sample")
        x = self._original(z)
        if self.sign > 0:
            return self._cdf(x)
        if self.dim > _MOST_DIFFERENCED:
            raise self._missing("upper CDF in so many variables", "sample, and not its cdf")
        corners = itertools.product(*(((1, self.limits[j, 1]), (-1, a)) for j, a in enumerate(x)))
        terms = [math.prod(s for s, _ in c) * self._cdf(tuple(a for _, a in c)) for c in corners]
        return sum(terms[1:], terms[0])

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        raise self._missing("blurred density in more than two variables", "sample")

    def _derivative(self, fn: Callable[[Point], Array], axis: int, x: Point) -> Array:
        """Return the partial derivative of `fn` in one variable, at each point."""
        direction = tuple(jnp.full_like(a, j == axis) for j, a in enumerate(x))
        return jax.jvp(fn, (x,), (direction,))[1]

    def density(self, z: Point) -> Array:
        if self._defines("log_prob"):
            return self.one_if_located * jnp.exp(self.log_density(z))
        if not self._defines("cdf") or self.dim > _MOST_DIFFERENCED:
            raise self._missing("density, which this needs", "log_prob")
        fn: Callable[[Point], Array] = self._cdf
        for axis in range(self.dim):
            fn = partial(self._derivative, fn, axis)
        return fn(unrolled(self._original(z)))

    def log_density(self, z: Point) -> Array:
        if self._defines("log_prob"):
            return called(self.forecast, self.event, "log_prob", self._original(z))
        return log_or_minus_infinity(self.density(z))

    def _solve(self, rising: Callable[[Self, T, Array], Array], data: T, axis: int) -> Array:
        """Return the x at which `rising(law, data, x)` is zero, in the coordinates of X."""
        ends = (jnp.full_like(jax.tree.leaves(data)[0], end) for end in self.limits[axis])
        root = find_root(partial(rising, *lax.stop_gradient((self, data))), *ends)
        return implicit_root(partial(rising, self, data), root)

    def quantile(self, p: Array) -> Array:
        if self._only_samples:
            return self.for_smoothing(0).quantile(p)
        return self.from_uniform(p.reshape(-1, 1)).reshape(p.shape)

    def _own_draw(self, u: Array) -> Array:
        """Return a draw from the family's `sample`, keyed by the bits of a uniform number."""
        bits = lax.bitcast_convert_type(u, jnp.uint32).ravel()
        key = functools.reduce(jax.random.fold_in, bits, jax.random.key(0))
        return self.forecast.sample(key, ()).reshape(self.dim).astype(u.dtype)

    def from_uniform(self, u: Array) -> Array:
        """Invert the CDF of the first variable, and then that of the second given the first.

        The family's own `quantile` is used if it has one, and its `sample` if there is no CDF to
        invert.
        """
        if self._only_samples:
            return self.sign * (jax.vmap(self._own_draw)(u[:, 0]) - self.origin[None])
        if self.dim > 2:
            raise self._missing("draws in more than two variables", "sample")
        if self._defines("quantile") and not self.event:
            x = called(self.forecast, (), "quantile", (u[:, 0] if self.sign > 0 else 1 - u[:, 0],))
            return self.sign * (x[:, None] - self.origin[None])
        p, rest = coordinates(u if self.sign > 0 else 1 - u), tuple(self.limits[1:, 1])
        columns = [self._solve(lambda law, p, x: law._cdf((x, *rest)) - p, p[0], 0)]

        def conditional_excess(law: Self, data: Point, v: Array) -> Array:
            ends = v, v * 0 + rest[0]
            below, whole = (law._derivative(law._cdf, 0, (data[1], end)) for end in ends)
            return below - data[0] * whole

        if self.dim == 2:
            columns.append(self._solve(conditional_excess, (p[1], columns[0]), 1))
        return self.sign * (jnp.stack(columns, 1) - self.origin[None])

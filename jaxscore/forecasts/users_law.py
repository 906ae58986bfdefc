"""The law of a user's univariate family that defines `cdf`.

The user's formulas are called only within the declared support. Without a `log_prob`, the density
is the derivative of the CDF, and point masses are the CDF's steps.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import subclasses
from jaxscore.core.arrays import epsilon, float_types, just_below
from jaxscore.core.cases import Family
from jaxscore.core.derivatives import derivative
from jaxscore.core.points import Point
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.core.subclasses import called, formula
from jaxscore.forecasts import locating
from jaxscore.forecasts.univariate import Support, UnivariateLaw, traits_of
from jaxscore.runtime.batches import map_batch
from jaxscore.special.ratios import log_or_minus_infinity, log_tails_of
from jaxscore.special.roots import least_reaching


def law_of(forecast: Family) -> tuple["UsersLaw", Array]:
    """Return the family's law, with its guide quantiles found, and which cases are valid."""
    batch, dtype = tuple(forecast.batch_shape), float_types(forecast)[1]
    cases, supports = subclasses.with_batch_axes(forecast), []

    def located(law: UsersLaw) -> tuple[Array, Array, Array]:
        """Return one case's guides and limits, and whether its CDF rises from 0 to 1."""
        supports.append(law._support())
        ends = law._users_cdf(law._ends())
        valid = ~(ends[1] < 1 - 1e-3) & ~((ends[0] > 1e-3) & (law._ends()[0] <= -locating.FAR))
        valid &= subclasses.has_no_nan(law.forecast)
        guides = law._find_guides(jnp.asarray(locating.probabilities(1, dtype)))
        found = valid & (jnp.abs(guides) < 1e25).all()
        guides = jnp.where(found, guides, jnp.linspace(-1, 1, len(guides), dtype=dtype))
        # Further out the CDF is constant, and a formula for it may overflow or be undefined.
        margin = jnp.maximum(jnp.ptp(guides) / 2, 4 * epsilon(guides) * (1 + jnp.abs(guides[0])))
        low, high = guides[0] - margin, guides[-1] + margin
        low = jnp.where(jnp.isnan(law._users_cdf(low)), guides[0], low)
        return guides, jnp.where(found, jnp.stack([low, high]), jnp.nan), valid

    fixed = lax.stop_gradient(cases)
    law = UsersLaw.of(batch, dtype, traits_of(Support(), 4), forecast=fixed, limits=None)
    guides, limits, valid = map_batch(located, law, batch, 64)
    form = traits_of(supports[0], 4)._replace(may_have_masses=not formula(forecast, "log_prob"))
    cases = subclasses.stop_gradient_where_invalid(cases, valid)
    return with_fields(law, forecast=cases, guides=guides, limits=limits, form=form), valid


@pytree
class UsersLaw(UnivariateLaw):
    """The law of a user's univariate family.

    Some methods add zero times a limit, which gives NaN if the distribution was not located.
    """

    forecast: Family
    limits: Float[Array, " 2"]  # The CDF is evaluated between these. NaN if the search failed.

    def _support(self) -> Support:
        if (declared := formula(self.forecast, "get_support")) is None:
            return Support()
        if not isinstance(support := declared(), Support):
            raise TypeError(f"get_support must return a js.Support, not {type(support).__name__}.")
        if isinstance(support.atoms, tuple | list):
            return support
        return support._replace(atoms=tuple(jnp.ravel(jnp.asarray(support.atoms))))

    def _users_cdf(self, x: Array) -> Array:
        """Return the user's CDF, which is called only within the declared support."""
        support = self._support()
        if not traits_of(support, 0).has_breaks:
            return called(self.forecast, (), "cdf", (x,))
        (low, high), middle = self._ends(), lax.stop_gradient(self._interior_point())
        x = jnp.floor(lax.stop_gradient(x)) if support.integers else x
        below = (x < low) if support.integers or support.atoms else (x <= low)
        value = called(self.forecast, (), "cdf", (jnp.where(below | (x >= high), middle, x),))
        return jnp.where(below, 0.0, jnp.where(x >= high, 1.0, value))

    def _interior_point(self) -> Array:
        """Return a point of the support, as a placeholder for points outside it."""
        low, high = self._ends()
        step = jnp.minimum((high - low) / 2, 1 + jnp.minimum(jnp.abs(low), jnp.abs(high)) / 2)
        point = jnp.clip(0.0, low + step, high - step)
        return jnp.floor(point) if self._support().integers else point

    def _find_guides(self, p: Array) -> Array:
        """Return the user's quantiles, or else ones that are exact at a jump, rough elsewhere."""
        if formula(self.forecast, "quantile"):
            return called(self.forecast, (), "quantile", (p,))

        def reaches(x: Array) -> Array:
            value = self._users_cdf(x)  # It may be NaN below its domain, and where it overflows.
            return jnp.where(jnp.isnan(value), x > 1e6, value >= p)

        def is_close(low: Array, high: Array) -> Array:
            rise = self._users_cdf(high) - self._users_cdf(low)
            return rise <= 1e-3 * jnp.minimum(p, 1 - p) + epsilon(p) * p

        ends = jnp.full_like(p, self._ends()[0]), jnp.full_like(p, self._ends()[1])
        return least_reaching(reaches, *ends, is_close)

    def _quantile(self, p: Array) -> Array:
        if self.has_integers or not formula(self.forecast, "quantile"):
            return super()._quantile(p)
        return self._find_guides(p)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        low, high = self.limits
        value = self._users_cdf(jnp.where(x < low, low, jnp.where(x > high, high, x))) + 0 * low
        return value, 1 - value

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return log_tails_of(self._tails(x)[0])

    def _density(self, x: Array) -> Array:
        """Return the derivative of the CDF, even beyond `limits`, or 0 where it is undefined."""

        fixed, point = lax.stop_gradient((self, x))
        defined = jnp.isfinite(derivative(fixed._users_cdf, point))
        safe = jnp.where(defined, x, self._median())
        return jnp.where(defined, derivative(self._users_cdf, safe), 0.0)

    def _jump(self, x: Array) -> tuple[Array, Array]:
        """Return the CDF's step at x, and whether that step is a point mass.

        It is one if it was declared, or if it is too large to be rounding error.
        """
        support, before = self._support(), just_below(x)
        at, below = self._users_cdf(x), jnp.nan_to_num(self._users_cdf(before))
        if support.integers:
            return at - below, x == jnp.floor(x)
        atoms = lax.broadcast_to_rank(self._array(support.atoms), x.ndim + 1)
        density, eps = lax.stop_gradient(self._density(x)), epsilon(x)
        least = jnp.where((below == 0) | (at == 1), 64 * eps, eps**0.5) + 4 * density * (x - before)
        seen = at - below > jnp.where(density == 0, 4 * eps * at, least)
        return at - below, (x[..., None] == atoms).any(-1) | seen

    def _log_prob(self, x: Array) -> Array:
        support = self._support()
        if formula(self.forecast, "log_prob"):
            (low, high), whole = self._ends(), (x == jnp.floor(x)) | (not support.integers)
            inside = (x >= low) & (x <= high) & whole
            safe = jnp.where(inside, x, lax.stop_gradient(self._interior_point()))
            return jnp.where(inside, called(self.forecast, (), "log_prob", (safe,)), -jnp.inf)
        mass, on_atom = self._jump(x)
        density = 0.0 if support.integers else self._density(x)
        return log_or_minus_infinity(jnp.where(on_atom, mass, density))

    def _log_mass(self, x: Array) -> Array:
        if formula(self.forecast, "log_prob"):
            return super()._log_mass(x)
        mass, on_atom = self._jump(x)
        return log_or_minus_infinity(jnp.where(on_atom, mass, 0.0))

    def density(self, z: Point) -> Array:
        if formula(self.forecast, "log_prob"):
            return super().density(z) + 0 * self.limits[0]
        return self._density(self._original(z[0])) + 0 * self.limits[0]

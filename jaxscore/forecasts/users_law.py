"""The law of a user's family of one variable that defines `cdf`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, float_types, just_below
from jaxscore.core.batches import map_batch
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.core.subclasses import (
    called,
    formula,
    frozen_where_invalid,
    has_no_nan,
    with_batch_axes,
)
from jaxscore.forecasts import locating
from jaxscore.forecasts.univariate import Support, UnivariateLaw, traits_of
from jaxscore.special.ratios import log_or_minus_infinity, log_tails_of
from jaxscore.special.roots import least_reaching


def law_of(forecast: Any) -> tuple["UsersLaw", Array]:
    """The law, located by its quantiles; and its good cases."""
    batch, dtype = tuple(forecast.batch_shape), float_types(forecast)[1]
    cases, supports = with_batch_axes(forecast), []

    def located(law: UsersLaw) -> tuple[Array, Array, Array]:
        supports.append(law._support())
        ends = law._formula(law._ends())
        valid = ~(ends[1] < 1 - 1e-3) & ~((ends[0] > 1e-3) & (law._ends()[0] <= -locating.FAR))
        valid &= has_no_nan(law.forecast)
        guides = law._search(jnp.asarray(locating.probabilities(1, dtype)))
        found = valid & (jnp.abs(guides) < 1e25).all()
        guides = jnp.where(found, guides, jnp.linspace(-1, 1, len(guides), dtype=dtype))
        # Further out the CDF is constant, and a formula for it may overflow or be undefined.
        margin = jnp.maximum(jnp.ptp(guides) / 2, 4 * epsilon(guides) * (1 + jnp.abs(guides[0])))
        low, high = guides[0] - margin, guides[-1] + margin
        low = jnp.where(jnp.isnan(law._formula(low)), guides[0], low)
        return guides, jnp.where(found, jnp.stack([low, high]), jnp.nan), valid

    fields = {"forecast": lax.stop_gradient(cases), "limits": None}
    law = UsersLaw.of(batch, dtype, traits_of(Support(), 4), **fields)
    guides, limits, valid = map_batch(located, law, batch, 64)
    form = traits_of(supports[0], 4)._replace(may_have_masses=not formula(forecast, "log_prob"))
    fields = {"forecast": frozen_where_invalid(cases, valid), "guides": guides, "limits": limits}
    return with_fields(law, **fields, form=form), valid


@pytree
class UsersLaw(UnivariateLaw):
    forecast: Any
    limits: Float[Array, " 2"]  # NaN if the distribution could not be located

    def _support(self) -> Support:
        if (declared := formula(self.forecast, "get_support")) is None:
            return Support()
        if not isinstance(support := declared(), Support):
            raise TypeError(f"get_support must return a js.Support, not {type(support).__name__}.")
        listed = isinstance(support.atoms, tuple | list)
        return support if listed else support._replace(atoms=tuple(jnp.ravel(support.atoms)))

    def _formula(self, x: Array) -> Array:
        """The user's CDF, called only within the declared support."""
        support = self._support()
        if not traits_of(support, 0).has_breaks:
            return called(self.forecast, (), "cdf", (x,))
        (low, high), middle = self._ends(), lax.stop_gradient(self._interior())
        x = jnp.floor(lax.stop_gradient(x)) if support.integers else x
        below = (x < low) if support.integers or support.atoms else (x <= low)
        value = called(self.forecast, (), "cdf", (jnp.where(below | (x >= high), middle, x),))
        return jnp.where(below, 0.0, jnp.where(x >= high, 1.0, value))

    def _interior(self) -> Array:
        low, high = self._ends()
        step = jnp.minimum((high - low) / 2, 1 + jnp.minimum(jnp.abs(low), jnp.abs(high)) / 2)
        point = jnp.clip(0.0, low + step, high - step)
        return jnp.floor(point) if self._support().integers else point

    def _search(self, p: Array) -> Array:
        """Quantiles to serve as guides: rough where the CDF is smooth, and exact at a jump."""
        if formula(self.forecast, "quantile"):
            return called(self.forecast, (), "quantile", (p,))

        def reaches(x: Array) -> Array:
            value = self._formula(x)  # which is NaN below its domain, and where it overflows
            return jnp.where(jnp.isnan(value), x > 1e6, value >= p)

        def is_close(low: Array, high: Array) -> Array:
            rise = self._formula(high) - self._formula(low)
            return rise <= 1e-3 * jnp.minimum(p, 1 - p) + epsilon(p) * p

        ends = jnp.full_like(p, self._ends()[0]), jnp.full_like(p, self._ends()[1])
        return least_reaching(reaches, *ends, is_close)

    def _quantile(self, p: Array) -> Array:
        if self.has_integers or not formula(self.forecast, "quantile"):
            return super()._quantile(p)
        return self._search(p)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        low, high = self.limits
        value = self._formula(jnp.where(x < low, low, jnp.where(x > high, high, x))) + 0 * low
        return value, 1 - value

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return log_tails_of(self._tails(x)[0])

    def _density(self, x: Array) -> Array:
        """The slope of the CDF as it is, however far out; zero where that is undefined."""

        def slope(law: UsersLaw, x: Array) -> Array:
            return jax.jvp(law._formula, (x,), (jnp.ones_like(x),))[1]

        defined = jnp.isfinite(slope(*lax.stop_gradient((self, x))))
        return jnp.where(defined, slope(self, jnp.where(defined, x, self._median)), 0.0)

    @property
    def _median(self) -> Array:
        guides = self._located()
        return guides[len(guides) // 2]

    def _jump(self, x: Array) -> tuple[Array, Array]:
        """The CDF's step at x, and whether that is an atom: declared, or too large for rounding."""
        support, before = self._support(), just_below(x)
        at, below = self._formula(x), jnp.nan_to_num(self._formula(before))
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
            safe = jnp.where(inside, x, lax.stop_gradient(self._interior()))
            return jnp.where(inside, called(self.forecast, (), "log_prob", (safe,)), -jnp.inf)
        mass, on_atom = self._jump(x)
        return log_or_minus_infinity(
            jnp.where(on_atom, mass, 0.0 if support.integers else self._density(x))
        )

    def _log_mass(self, x: Array) -> Array:
        if formula(self.forecast, "log_prob"):
            return super()._log_mass(x)
        mass, on_atom = self._jump(x)
        return log_or_minus_infinity(jnp.where(on_atom, mass, 0.0))

    def density(self, z: Any) -> Array:
        if formula(self.forecast, "log_prob"):
            return super().density(z) + 0 * self.limits[0]
        return self._density(self._original(z[0])) + 0 * self.limits[0]

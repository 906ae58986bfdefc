"""The base class for the law of one variable that is given by its CDF.

The built-in families, users' families, and censored and truncated forecasts all share it. A
subclass supplies the log tails, the log density and the support. The base class derives the
quantiles, landmarks and draws, and handles shifting and mirroring.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from jaxscore.core.arrays import Shape, epsilon, just_below
from jaxscore.core.derivatives import forbid_derivative_of
from jaxscore.core.points import Point
from jaxscore.core.pytree import pytree, static, unchecked, with_fields
from jaxscore.forecasts import locating
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.landmarks import Landmarks
from jaxscore.forecasts.law import STEPS_OF_COUNTS, TABLE_WORK, ContinuousLaw, Law, Traits
from jaxscore.runtime.batches import map_batch
from jaxscore.special.roots import implicit_root, least_reaching

T = TypeVar("T")

IMPOSSIBLE = -1e36  # A stand-in for log 0 in a tail, so that differences stay finite.

_GROUPS = 512  # The number of members in the ensemble that stands for a count distribution.


class Support(NamedTuple):
    """The set of values that a family of your own can take. Its `get_support()` returns one.

    Attributes:
        low: The least value that the family can take. It may depend on the parameters.
        high: The greatest value that the family can take. It may depend on the parameters too.
        atoms: The locations of the family's point masses.
        integers: True if the family takes only whole numbers.

    >>> print(js.Support(low=0, atoms=(0,)))
    Support(low=0, high=inf, atoms=(0,), integers=False)
    """

    low: ArrayLike = -np.inf
    high: ArrayLike = np.inf
    atoms: Sequence[ArrayLike] | Array = ()
    integers: bool = False


def bounded_tails(lower: Array, upper: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """Return the log tails, with their limits at the points `below` and `above` the support."""
    return (
        jnp.where(below, IMPOSSIBLE, jnp.where(above, 0.0, lower)),
        jnp.where(below, 0.0, jnp.where(above, IMPOSSIBLE, upper)),
    )


def traits_of(support: Support, size: int) -> Traits:
    """Return the traits of a law with this support. An end that is an array counts as finite."""
    bounded = not all(isinstance(end, float) and np.isinf(end) for end in support[:2])
    atoms = support.integers or len(support.atoms) > 0
    return Traits(size, 2, atoms, atoms or bounded, has_tails=True, has_integers=support.integers)


@pytree
class UnivariateLaw(ContinuousLaw):
    """The law of sign × (X − origin). The methods with an underscore describe X itself."""

    origin: Float[Array, " 1"]
    guides: Float[Array, " Q"] | None  # Quantiles of X once they are found; see `locating`.
    sign: int = static()
    form: Traits = static()

    @classmethod
    def of(cls, batch: Shape, dtype: DTypeLike, form: Traits, **fields: object) -> Self:
        """Return a law that is neither shifted nor mirrored. `fields` are the subclass's own."""
        origin = jnp.zeros((*batch, 1), dtype)
        return unchecked(cls, **{"guides": None} | fields, origin=origin, sign=1, form=form)

    @abstractmethod
    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """Return log P(X ≤ x) and log P(X > x)."""

    @abstractmethod
    def _log_prob(self, x: Array) -> Array:
        """Return the logarithm of the mass at a point mass, and of the density elsewhere."""

    @abstractmethod
    def _support(self) -> Support:
        """Return the ends and the point masses of X."""

    def _log_mass(self, x: Array) -> Array:
        support = self._support()
        if support.integers:
            return self._log_prob(x)
        on_atom = x[..., None] == lax.broadcast_to_rank(self._array(support.atoms), x.ndim + 1)
        return jnp.where(on_atom.any(-1), self._log_prob(x), -jnp.inf)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        lower, upper = self._log_tails(x)
        return jnp.exp(lower), jnp.exp(upper)

    def _breaks(self) -> Array:
        """Return the points where the CDF or the density may jump. Some may be infinite."""
        support = self._support()
        return self._array([*support.atoms, support.low, support.high])

    def _quantile(self, p: Array) -> Array:
        """Return the quantile of X by a search, for p strictly between 0 and 1."""

        def excess(law: UnivariateLaw, p: Array, x: Array) -> Array:
            lower, upper = law._log_tails(x)
            return jnp.where(p < 0.5, lower - jnp.log(p), jnp.log1p(-p) - upper)

        fixed, level = lax.stop_gradient((self, self.threshold(p) if self.has_atoms else p))
        low, high = (jnp.full_like(p, end) for end in fixed._ends())
        root = least_reaching(lambda x: excess(fixed, level, x) >= 0, low, high)
        if self.has_integers:
            return forbid_derivative_of(root, (self, p), STEPS_OF_COUNTS)
        jumps = jnp.nan_to_num(self._breaks(), posinf=0, neginf=0) if self.has_atoms else None
        return implicit_root(lambda x: excess(self, p, x), root, jumps)

    def _array(self, values: Iterable[ArrayLike]) -> Array:
        """Return the scalars as one array of the law's dtype."""
        dtype = self.origin.dtype
        return jnp.array([jnp.asarray(a).astype(dtype) for a in values], dtype)

    def _ends(self) -> Array:
        """Return the two ends of the support, with finite stand-ins for infinite ones."""
        return jnp.clip(self._array(self._support()[:2]), -locating.FAR, locating.FAR)

    def _located(self) -> Float[Array, " Q"]:
        """Return the guides, and compute them if they are not stored."""
        if self.guides is not None:
            return self.guides
        p = jnp.asarray(locating.probabilities(1, self.origin.dtype))
        return jnp.clip(lax.stop_gradient(self)._quantile(p), -locating.FAR, locating.FAR)

    def _median(self) -> Array:
        guides = self._located()
        return guides[len(guides) // 2]

    def _original(self, z: Array) -> Array:
        """Return the value of X that corresponds to z."""
        return self.sign * z + self.origin[0]

    def _tail_point(self, z: Array) -> Array:
        """Return the x at which X has the tails of z.

        Mirroring moves a point mass at z into the other tail, so x is then just below it.
        """
        x = self._original(z)
        return just_below(x) if self.sign < 0 and self.has_atoms else x

    def _each_case(self, fn: Callable[[Self], T]) -> T:
        """Apply `fn` to each case of a batch."""
        return map_batch(fn, self, self.origin.shape[:-1], 64 * self.size)

    dim = 1
    only_cdf = True

    @property
    def has_log_prob(self) -> bool:
        return True

    @property
    def traits(self) -> Traits:
        return self.form

    def work(self, order: int | None) -> int:
        return self.size if order == 0 else 2 * TABLE_WORK

    def for_smoothing(self, order: int | None) -> Law:
        """Return a count distribution as an ensemble, and any other law with its guides stored."""
        if self.has_integers:
            return self._each_case(UnivariateLaw._grouped)
        if self.guides is not None:
            return self
        return with_fields(self, guides=lax.stop_gradient(self)._each_case(lambda a: a._located()))

    def _grouped(self) -> DiscreteLaw:
        """Return a count distribution as an ensemble. If it is wide, neighbours share a member."""
        guides, steps = self._located(), jnp.arange(_GROUPS, dtype=self.origin.dtype)
        places = jnp.linspace(0, _GROUPS - 1, len(guides), dtype=steps.dtype)
        tops = lax.cummax(jnp.floor(jnp.interp(steps, places, guides)) - steps) + steps
        lower, upper = self._tails(tops[:-1])
        from_below = jnp.diff(lower, prepend=0.0, append=1.0)
        from_above = -jnp.diff(upper, prepend=1.0, append=0.0)
        weights = jnp.where(jnp.append(lower < 0.5, False), from_below, from_above)
        points = tops - (jnp.diff(tops, prepend=tops[0] - 1) - 1) / 2
        points = self.sign * (jnp.minimum(points, lax.stop_gradient(self._ends()[1])) - self.origin)
        return DiscreteLaw(points[:, None], weights - lax.stop_gradient(jnp.minimum(weights, 0)))

    def centre(self) -> Array:
        return self.sign * (self._median() - self.origin)

    def landmarks(self, axis: int, *, rounded: bool = False) -> Landmarks:
        guides = self._located()
        marks = locating.landmarks(self.sign * (guides - self.origin[0]), 1)
        if rounded:
            marks = marks._replace(breaks=locating.on_a_shared_grid(marks.breaks))
        if not self.has_breaks:
            return marks
        # The true breaks come first, so that they keep their derivatives if a guide equals one.
        breaks, width = self._breaks(), jnp.ptp(guides)
        near = (breaks >= guides[0] - width) & (breaks <= guides[-1] + width)
        breaks = jnp.where(near, breaks, guides[0] - width / 8)
        return Landmarks.joined(Landmarks.of_breaks(self.sign * (breaks - self.origin[0])), marks)

    def has_square(self) -> Array:
        """Return False if much of ∫ f² lies in the outer panels, or in ones closed by rounding."""
        guides = self._located()
        least = 8 * epsilon(guides) * jnp.abs(guides[1:]) + jnp.finfo(guides.dtype).tiny
        widths = jnp.diff(guides)
        terms = np.diff(locating.probabilities(1, guides.dtype)) ** 2 / jnp.maximum(widths, least)
        doubtful = (widths < least).at[np.array([0, 1, -2, -1])].set(True)
        return jnp.where(doubtful, terms, 0.0).sum() < 0.01 * terms.sum()

    def shifted(self, origin: Array) -> Self:
        return with_fields(self, origin=self.origin + self.sign * origin)

    def mirrored(self) -> Self:
        return with_fields(self, sign=-self.sign)

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Self:
        return self if self.has_integers else jax.tree.map(guard, self)

    def lower_moment(self, z: Point, order: int) -> Array:
        assert order == 0, "Partial moments come from a table of the CDF."
        return self._tails(self._tail_point(z[0]))[self.sign < 0]

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        raise AssertionError("A blurred density comes from a table of the CDF.")

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        lower, upper = self._log_tails(self._tail_point(z))
        return (lower, upper) if self.sign > 0 else (upper, lower)

    def tails(self, z: Array) -> tuple[Array, Array]:
        below, above = self._tails(self._tail_point(z))
        return (below, above) if self.sign > 0 else (above, below)

    def log_density(self, z: Point) -> Array:
        return self._log_prob(self._original(z[0]))

    def density(self, z: Point) -> Array:
        """Return the density, but 0 where it is infinite, since a panel there may have no width."""
        logs = self.log_density(z)
        return jnp.exp(jnp.where(logs < jnp.inf, logs, -jnp.inf))

    def log_mass(self, z: Array) -> Array:
        return self._log_mass(self._original(z))

    def quantile(self, p: Array) -> Array:
        p = p if self.sign > 0 else 1 - p
        inside, (low, high) = (p > 0) & (p < 1), self._array(self._support()[:2])
        x = self._quantile(jnp.where(inside, p, 0.5))
        return self.sign * (jnp.where(inside, x, jnp.where(p > 0, high, low)) - self.origin[0])

    def from_uniform(self, u: Array) -> Array:
        return self.quantile(u[:, 0])[:, None]

"""The interface through which the engine computes with a distribution.

A public forecast holds the user's parameters. Its `_law()` returns a `Law`, which holds valid
parameters and has the formulas. To write a new law, subclass `Law`, or `ContinuousLaw` if it has a
density, and define the nine abstract members of `RequiredMembers`. The other bases of `Law` have a
default for every member, and each covers one capability:

- `Drawing`: means over draws.
- `OneVariable`: quantiles, tails, point masses and a closed-form CRPS.
- `QuadratureHints`: landmarks for particular integrals.
- `Approximations`: the cost of an evaluation, and stand-ins where a formula is missing or slow.
- `Discontinuities`: point masses, bins and components.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, open_interval
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.points import Point, coordinates, scratch_factor
from jaxscore.forecasts.landmarks import Landmarks as Landmarks
from jaxscore.special import normal
from jaxscore.special.correlated import Box
from jaxscore.special.gauss import normal_rule
from jaxscore.special.ratios import log_tails_of

TABLE_WORK = 512  # Roughly the number of nodes along one axis of a table of the CDF.
STEP_OF_MEMBERS = (
    "An ensemble's CDF is a step function of its members and of z, so it has no useful "
    "derivative in them. Differentiate a score such as js.crps instead."
)
STEPS_OF_COUNTS = (
    "A count's draws and quantiles are step functions of its parameters, so they have no useful "
    "derivative. Wrap them in jax.lax.stop_gradient, or differentiate js.crps or js.log_score."
)


class Traits(NamedTuple):
    """The facts about a law that depend on its type and shapes, and not on its values."""

    size: int = 1  # The number of intermediate values held per point evaluated.
    bumps: int = 0  # The number of smooth bumps among the landmarks of one axis.
    has_atoms: bool = False  # It has point masses.
    has_breaks: bool = False  # It has point masses, or its density jumps.
    has_tails: bool = False  # Its landmarks include power-law tails.
    may_have_gaps: bool = False  # A margin has bins or components, between which a draw can jump.
    lacks_draws: bool = False  # `from_uniform` is missing, or cannot use quasi-random points.
    has_integers: bool = False  # It has point masses at whole numbers, too many to list as breaks.
    may_have_masses: bool = False  # Undeclared point masses may show as steps of its CDF.

    @classmethod
    def of_parts(cls, parts: Iterable["Traits"], combine: Callable[[Iterable[int]], int]) -> Self:
        """Return the traits of a composite law: counts are combined, and flags joined by "or"."""
        sizes, bumps, *flags = zip(*parts, strict=True)
        return cls(combine(sizes), combine(bumps), *map(any, flags))


def _trait(name: str) -> Any:
    """Return a property that reads one field of a law's `traits`."""
    return property(lambda law: getattr(law.traits, name))


class RequiredMembers(ABC):
    """The members that every law must define, and shorthands for the fields of its `traits`."""

    size: int = _trait("size")
    bumps: int = _trait("bumps")
    has_atoms: bool = _trait("has_atoms")
    has_breaks: bool = _trait("has_breaks")
    has_tails: bool = _trait("has_tails")
    may_have_gaps: bool = _trait("may_have_gaps")
    lacks_draws: bool = _trait("lacks_draws")
    has_integers: bool = _trait("has_integers")
    may_have_masses: bool = _trait("may_have_masses")

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of variables."""

    @property
    @abstractmethod
    def traits(self) -> Traits:
        """The facts from which the engine chooses a method."""

    @abstractmethod
    def centre(self) -> Float[Array, " d"]:
        """Return a point in the bulk of the distribution, such as its mean or median."""

    @abstractmethod
    def landmarks(self, axis: int) -> Landmarks:
        """Return the places along one axis where quadrature needs nodes."""

    @abstractmethod
    def shifted(self, origin: Float[Array, " d"]) -> Self:
        """Return the law of X − origin."""

    @abstractmethod
    def mirrored(self) -> Self:
        """Return the law of −X. This method also works on a batch."""

    @abstractmethod
    def lower_moment(self, z: Point, order: int) -> Array:
        """Return the lower partial moment E Π (z − X)₊^order / order!. Order 0 is the CDF."""

    @abstractmethod
    def blurred_density(self, z: Point, bandwidth: Float[Array, " d"]) -> Array:
        """Return the density of X plus independent normal noise of scale `bandwidth`."""

    @abstractmethod
    def from_uniform(self, u: Float[Array, "n uniforms"]) -> Float[Array, "n d"]:
        """Turn each row of uniform numbers into one draw."""


class Drawing(RequiredMembers):
    """The optional members for means over draws. The defaults use `from_uniform`."""

    @property
    def uniforms(self) -> int:
        """The number of uniform numbers that `from_uniform` takes per draw."""
        return self.dim

    def draws_work(self, count: int) -> int:
        """Return the number of intermediate values that `from_uniform` holds for `count` draws."""
        return self.size * count

    def weighted_draws(self, u: Float[Array, "n columns"], box: Box | None) -> tuple[Point, Array]:
        """Return points and weights for the mean of a function that is zero outside any `box`.

        `u` has d + 1 columns, of which the first is for an auxiliary variable, such as the scale
        of a t. Derivatives pass through both the points and the weights. A mixture returns n
        points per component.
        """
        return coordinates(self.from_uniform(u[:, 1:])), jnp.full(len(u), 1 / len(u), u.dtype)

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        """Return E fn(X). The last axis of the result of `fn` must run over the given points."""
        nodes, weights = (jnp.asarray(a, self.centre().dtype) for a in normal_rule(self.dim))
        points = self.from_uniform(open_interval(normal.cdf(nodes)))
        return jnp.dot(fn(coordinates(points)), weights, precision="highest")


class OneVariable(RequiredMembers):
    """The members that apply only in one variable, where a law must define `quantile`."""

    @property
    def crps(self) -> Callable[[Array], Array] | None:
        """The closed form of the CRPS as a function of y, or None if there is none."""
        return None

    def quantile(self, p: Array) -> Array:
        """Return the least z whose CDF is at least p."""
        raise TypeError("Only a univariate forecast has quantiles. Use js.marginal to get one.")

    def log_mass(self, z: Array) -> Array:
        """Return log P(X = z)."""
        return jnp.full_like(z, -jnp.inf)

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        """Return log F(z) and log(1 − F(z))."""
        return log_tails_of(self.lower_moment((z,), 0))

    def tails(self, z: Array) -> tuple[Array, Array]:
        """Return F(z) and 1 − F(z). A law with heavy tails overrides this to keep both precise."""
        below = self.lower_moment((z,), 0)
        return below, 1 - below

    def tails_by_component(self, z: Array) -> tuple[Array, Array]:
        """Return each component's share of `tails`, on a new first axis."""
        below, above = self.tails(z)
        return below[None], above[None]


class QuadratureHints(RequiredMembers):
    """The optional members that adapt quadrature to a particular integral."""

    def landmarks_in_a_mixture(self, axis: int) -> Landmarks:
        """Return `landmarks`, moved to points that components can share if no accuracy is lost."""
        return self.landmarks(axis)

    def density_landmarks(self, axis: int) -> Landmarks:
        """Return the landmarks for an integral of the density, which may need more than the CDF."""
        return self.landmarks(axis)

    def has_square(self) -> Array | bool:
        """Return whether the square of the density can be integrated."""
        return True


class Approximations(RequiredMembers):
    """The optional members that give the cost of an evaluation, and stand-ins for the law.

    The engine evaluates g, the convolution of the law with a kernel. `order` is the order of the
    partial moment that g equals, or None for any other kernel.
    """

    @property
    def only_cdf(self) -> bool:
        """True if partial moments and the blurred density must come from a table of the CDF."""
        return False

    def work(self, order: int | None) -> int:
        """Return the number of intermediate values held per point at which g is evaluated."""
        return self.size * scratch_factor(self.dim)

    def for_smoothing(self, order: int | None) -> "Self | Law":
        """Return the law made ready to evaluate g. This method also works on a batch.

        A fixed ensemble takes the place of any part that has no formula for g.
        """
        return self

    def coarse(self) -> Self:
        """Return the law with a cheaper CDF, if the CDF is an estimate. It works on a batch."""
        return self


class Discontinuities(RequiredMembers):
    """The optional members for a law with point masses, bins or components."""

    @property
    def has_log_prob(self) -> bool:
        """True if the log score applies. It takes a family's point masses, but no ensemble's."""
        return isinstance(self, ContinuousLaw) and not self.has_atoms

    @property
    def has_members(self) -> bool:
        """True if some of the point masses may be the members of an ensemble."""
        return self.has_atoms and not self.has_log_prob

    def probabilities(self) -> list[Array]:
        """Return every vector of probabilities of bins or components in the law."""
        return []

    def with_probabilities(self, fn: Callable[[Array], Array]) -> Self:
        """Return the law with `fn` applied to each of its vectors of probabilities."""
        return self

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Self:
        """Return the law with `guard` applied to the parameters that place its breaks."""
        return self

    def threshold(self, level: Array) -> Array:
        """Return `level`, lowered so that rounding cannot drop a plateau of exactly that height."""
        return level * (1 - 4 * epsilon(level)) if self.has_breaks else level


class Law(Drawing, OneVariable, QuadratureHints, Approximations, Discontinuities):
    """A forecast with valid parameters, in the form that the engine computes with.

    Every leaf starts with the whole batch shape. The methods are written for one case, and are
    applied to a batch with `vmap`. `dim` and the traits can be read from a case or from a batch.
    """


class ContinuousLaw(Law):
    """A law with a density, unless `has_atoms` says that a part of it has none."""

    @abstractmethod
    def log_density(self, z: Point) -> Array:
        """Return the log density at z, or at a point mass the logarithm of that mass."""

    def density(self, z: Point) -> Array:
        """Return the density at z."""
        return jnp.exp(self.log_density(z))


class QuantileFunction(Protocol):
    """The part of `Law` that a score of quantiles needs, which is all that `js.Quantiles` has."""

    @property
    def size(self) -> int: ...

    def quantile(self, p: Array) -> Array: ...


def for_cdf(law: Law, z: Array) -> tuple[Law, Array]:
    """Return the law and z, guarded so that a CDF's gradient that is always zero raises an error.

    The guard covers an ensemble's members, and covers z too if the law has no continuous part.
    """
    guard = partial(forbid_derivative, message=STEP_OF_MEMBERS)
    if not law.has_members:
        return law, z
    return law.with_fixed_breaks(guard), (z if isinstance(law, ContinuousLaw) else guard(z))


def with_density(law: Law) -> ContinuousLaw:
    """Return the law if it has a density everywhere, and otherwise raise a `TypeError`."""
    if law.has_atoms or not isinstance(law, ContinuousLaw):
        raise TypeError(
            "An ensemble has no density, and nor has a point mass, so the Dirac kernel does not "
            "apply. The log score takes point masses only in a univariate family or mixture. "
            "Smooth it with kernel=js.kernels.Gaussian(bandwidth), or use js.crps or js.mcrps."
        )
    return law


def with_log_prob(law: Law) -> ContinuousLaw:
    """Return the law if the log score applies to it, and otherwise raise a `TypeError`."""
    return law if isinstance(law, ContinuousLaw) and law.has_log_prob else with_density(law)

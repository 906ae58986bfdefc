"""What the engine asks of a distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, is_double, open_interval
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.points import Point, coordinates, scratch_factor
from jaxscore.special import normal
from jaxscore.special.correlated import Box
from jaxscore.special.gauss import normal_rule
from jaxscore.special.ratios import log_tails_of

TABLE_WORK = 512  # about the nodes along one axis of a table of the CDF
STEP_OF_MEMBERS = (
    "An ensemble's CDF is a step function of its members and of z, so it has no useful "
    "derivative in them. Differentiate a score such as js.crps instead."
)
STEPS_OF_COUNTS = (
    "A count's draws and quantiles are step functions of its parameters, so they have no useful "
    "derivative. Wrap them in jax.lax.stop_gradient, or differentiate js.crps or js.log_score."
)


class Landmarks(NamedTuple):
    """Where a distribution varies along one axis, so that quadrature can go there."""

    centre: Float[Array, " bumps"]
    scale: Float[Array, " bumps"]
    ridge: Float[Array, " bumps"]  # the scale with the other variables held fixed
    breaks: Float[Array, " breaks"]  # where the density or the CDF jumps
    tail_centre: Float[Array, " tails"]  # the probability beyond falls as a power from here
    tail_scale: Float[Array, " tails"]  # the distance at which that begins
    power: Float[Array, " tails"]

    @classmethod
    def of_breaks(cls, breaks: Array) -> Self:
        none = jnp.zeros(0, breaks.dtype)  # a slice would carry a derivative, and its cost
        return cls(none, none, none, breaks if breaks.size else none, none, none, none)

    @classmethod
    def of_bumps(cls, centre: Array, scale: Array, ridge: Array) -> Self:
        centre, scale, ridge = (a.ravel() for a in jnp.broadcast_arrays(centre, scale, ridge))
        return cls.of_breaks(centre[:0])._replace(centre=centre, scale=scale, ridge=ridge)

    @classmethod
    def of_tails(cls, tail_centre: Array, tail_scale: Array, power: Array) -> Self:
        tail_centre, tail_scale, power = (
            a.ravel() for a in jnp.broadcast_arrays(tail_centre, tail_scale, power)
        )
        return cls.of_breaks(tail_centre[:0])._replace(
            tail_centre=tail_centre, tail_scale=tail_scale, power=power
        )

    @classmethod
    def joined(cls, *parts: "Landmarks") -> Self:
        return cls(*(jnp.concatenate([a.ravel() for a in row]) for row in zip(*parts, strict=True)))

    def extent(self, reach: Array | float) -> tuple[Array, Array]:
        """The span of the breaks, and of the bumps out to `reach` times their scale."""
        margin = reach * self.scale
        points = jnp.concatenate([self.centre - margin, self.centre + margin, self.breaks])
        return points.min(), points.max()

    def tail_reach(self, growth: float) -> Array:
        """How far each tail matters to the mean of a function that grows to this power."""
        digits, most = (9.0, 40.0) if is_double(self.tail_scale) else (6.0, 8.0)
        left = jnp.maximum(self.power - growth, self.power / 5)
        return 1.5 * self.tail_scale * 10 ** jnp.minimum(digits / left, most)

    def full_extent(self, reach: float, growth: float) -> tuple[Array, Array]:
        """`extent`, with the heavy tails."""
        ends = jnp.concatenate(
            [self.tail_centre + side * self.tail_reach(growth) for side in (-1, 1)]
        )
        return self._replace(breaks=jnp.concatenate([self.breaks, ends])).extent(reach)


class Traits(NamedTuple):
    """What is known of a law from its form alone. A wrapper passes its parts' on in one piece."""

    size: int = 1  # the numbers held in an intermediate for each point evaluated
    bumps: int = 0  # the smooth bumps among the landmarks of an axis
    has_atoms: bool = False
    has_breaks: bool = False  # in its density, or atoms
    has_tails: bool = False  # among its landmarks
    may_have_gaps: bool = False  # in a margin of bins or components, which a draw can jump across
    lacks_draws: bool = False
    has_integers: bool = False  # atoms at whole numbers, too many to list as breaks
    may_have_masses: bool = False  # that are not declared, and show only as steps of its CDF

    @classmethod
    def of_parts(cls, parts: Iterable["Traits"], combine: Callable[..., int]) -> Self:
        """Counts are combined, and a flag holds if it does for any part."""
        sizes, bumps, *flags = zip(*parts, strict=True)
        return cls(combine(sizes), combine(bumps), *map(any, flags))


def _trait(name: str) -> Any:
    return property(lambda law: getattr(law.traits, name))


class Law(ABC):
    """A forecast with valid parameters, in the form the engine computes with.

    Every leaf leads with the whole batch shape. The methods are written for one case, and
    reach batches through `vmap`; the properties hold for both.
    """

    size = _trait("size")
    bumps = _trait("bumps")
    has_atoms = _trait("has_atoms")
    has_breaks = _trait("has_breaks")
    has_tails = _trait("has_tails")
    may_have_gaps = _trait("may_have_gaps")
    lacks_draws = _trait("lacks_draws")
    has_integers = _trait("has_integers")
    may_have_masses = _trait("may_have_masses")

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of variables."""

    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @property
    def only_cdf(self) -> bool:
        """Whether its partial moments and blurred density must come from a table of its CDF."""
        return False

    @property
    def has_log_prob(self) -> bool:
        """Whether it has a density, or masses that a log score can take. Members' are not."""
        return isinstance(self, ContinuousLaw) and not self.has_atoms

    @property
    def has_members(self) -> bool:
        """Whether some of its point masses may be an ensemble's members."""
        return self.has_atoms and not self.has_log_prob

    @property
    def uniforms(self) -> int:
        """How many uniform numbers `from_uniform` takes for one draw."""
        return self.dim

    @property
    def crps(self) -> Callable[[Array], Array] | None:
        """The closed form of its CRPS as a function of y, if it has one."""
        return None

    def work(self, order: int | None) -> int:
        """`size` for a partial moment of this order, or with None for the blurred density."""
        return self.size * scratch_factor(self.dim)

    def for_smoothing(self, order: int | None) -> "Law":
        """The law with fixed draws in place of any part that has no formula for this g.

        `order` is that of a partial moment, or None for another kernel. It also works on a batch.
        """
        return self

    def coarse(self) -> Self:
        """The law with a cheaper CDF, if that is an estimate. It also works on a batch."""
        return self

    @abstractmethod
    def centre(self) -> Float[Array, " d"]: ...

    @abstractmethod
    def landmarks(self, axis: int) -> Landmarks: ...

    def landmarks_in_a_mixture(self, axis: int) -> Landmarks:
        """Return `landmarks`, moved where that is harmless to points that components can share."""
        return self.landmarks(axis)

    def density_landmarks(self, axis: int) -> Landmarks:
        return self.landmarks(axis)

    def has_square(self) -> Array | bool:
        """Whether the square of its density can be integrated."""
        return True

    @abstractmethod
    def shifted(self, origin: Float[Array, " d"]) -> Self:
        """The law of X − origin."""

    @abstractmethod
    def mirrored(self) -> Self:
        """The law of −X. It also works on a batch."""

    @abstractmethod
    def lower_moment(self, z: Point, order: int) -> Array:
        """E Π (z − X)₊^order / order!, which for order 0 is the CDF."""

    @abstractmethod
    def blurred_density(self, z: Point, bandwidth: Float[Array, " d"]) -> Array:
        """The density of X plus independent normal noise."""

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        """E fn(X), where `fn` returns the axis of the points it is given as its last."""
        nodes, weights = (jnp.asarray(a, self.centre().dtype) for a in normal_rule(self.dim))
        points = self.from_uniform(open_interval(normal.cdf(nodes)))
        return jnp.dot(fn(coordinates(points)), weights, precision="highest")

    def quantile(self, p: Array) -> Array:
        """The least z whose CDF is at least p, in one variable."""
        raise TypeError("Only a univariate forecast has quantiles.")

    def log_mass(self, z: Array) -> Array:
        """log P(X = z), in one variable."""
        return jnp.full_like(z, -jnp.inf)

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        """log F(z) and log(1 − F(z)), in one variable."""
        return log_tails_of(self.lower_moment((z,), 0))

    def tails(self, z: Array) -> tuple[Array, Array]:
        """Return F(z) and 1 − F(z) in one variable. A law with heavy tails keeps both precise."""
        below = self.lower_moment((z,), 0)
        return below, 1 - below

    def tails_by_component(self, z: Array) -> tuple[Array, Array]:
        """Return each component's share of `tails`, on a new first axis."""
        below, above = self.tails(z)
        return below[None], above[None]

    @abstractmethod
    def from_uniform(self, u: Float[Array, "n uniforms"]) -> Float[Array, "n d"]: ...

    def weighted_draws(self, u: Float[Array, "n columns"], box: Box | None) -> tuple[Point, Array]:
        """Points and weights for the mean of a function, which is zero outside any `box`.

        Derivatives pass through both. A mixture gives n points for each component.
        """
        return coordinates(self.from_uniform(u[:, 1:])), jnp.full(len(u), 1 / len(u), u.dtype)

    def probabilities(self) -> list[Array]:
        """Each vector of probabilities, of bins or components."""
        return []

    def with_probabilities(self, fn: Callable[[Array], Array]) -> Self:
        """The law with `fn` applied to each of those vectors."""
        return self

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Self:
        """The law with `guard` applied to the parameters that place its breaks."""
        return self

    def threshold(self, level: Array) -> Array:
        """The level to compare with, so that rounding cannot drop a plateau that equals it."""
        return level * (1 - 4 * epsilon(level)) if self.has_breaks else level


class ContinuousLaw(Law):
    """A law with a density, unless `has_atoms` says that a part of it has none."""

    @abstractmethod
    def log_density(self, z: Point) -> Array: ...

    def density(self, z: Point) -> Array:
        return jnp.exp(self.log_density(z))


def for_cdf(law: Law, z: Array) -> tuple[Law, Array]:
    """The law and points, refusing the derivatives of its CDF that would be zero throughout."""
    guard = partial(refuse_derivative, message=STEP_OF_MEMBERS)
    if not law.has_members:
        return law, z
    return law.with_fixed_breaks(guard), (z if isinstance(law, ContinuousLaw) else guard(z))


def with_density(law: Law) -> ContinuousLaw:
    if law.has_atoms or not isinstance(law, ContinuousLaw):
        raise TypeError(
            "An ensemble has no density, and nor has a point mass, so the Dirac kernel does not "
            "apply. The log score takes point masses only in a univariate family or mixture. "
            "Smooth it with kernel=js.kernels.Gaussian(bandwidth), or use js.crps or js.mcrps."
        )
    return law


def with_log_prob(law: Any) -> ContinuousLaw:
    """The law, whose `log_density` at a point mass is the logarithm of that mass."""
    return law if law.has_log_prob else with_density(law)

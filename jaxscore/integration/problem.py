"""What every method is given."""

import math
from enum import Enum
from typing import Any, NamedTuple, Self

from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Shape
from jaxscore.core.pytree import pytree, static, unchecked, with_fields
from jaxscore.forecasts.law import Law
from jaxscore.integration.levels import Levels
from jaxscore.integration.tabulated import prepared
from jaxscore.weights._measures import Measure


class Kind(Enum):
    """What is to be computed, and the shape that a method returns for one forecast."""

    L2 = "L² score"  # (T,)
    L2_DISTANCE = "L² distance"  # (): ∫ (g − g*)² h from the truth, or ∫ g² h without one
    LEVEL_SET = "level-set score"  # (T, L); for the Dirac kernel, only the term in the level
    LEVEL_SET_DIVERGENCE = "level-set divergence"  # (L,)
    ENERGY = "energy score"  # (T,)
    VARIOGRAM = "variogram score"  # (T,)
    PROJECTED = "projected quantile score"  # (T, K, L)
    LOG = "log score"  # (T,)
    INTERVAL = "interval score"  # (T, 2), whose mean the driver takes
    QUANTILES = "weighted interval score"  # (T, L), likewise
    COVERAGE = "coverage of an interval"  # (T, 2), likewise
    DAWID_SEBASTIANI = "Dawid-Sebastiani score"  # (T,)
    SPREAD = "spread and error"  # (T, 2), both squared
    PROBABILITY = "probability"  # (T, 2): F at a threshold, and the bias of its square
    PIT = "probability integral transform"  # (T, 2): its two ends


INTEGRALS = Kind.L2, Kind.L2_DISTANCE, Kind.LEVEL_SET, Kind.LEVEL_SET_DIVERGENCE
"""The kinds that are integrals over z."""

OF_QUANTILES = Kind.INTERVAL, Kind.QUANTILES, Kind.COVERAGE
OF_MOMENTS = Kind.DAWID_SEBASTIANI, Kind.SPREAD


class NodeSet(NamedTuple):
    """Points, and weights whose sum with a function's values estimates its integral under h."""

    z: Float[Array, "M d"]
    weights: Float[Array, " M"]


class Cases(NamedTuple):
    """Ensembles with an observation each, as the user gave them, on one batch axis."""

    members: Float[Array, "T N d"]
    weights: Float[Array, "T N"] | None
    y: Float[Array, "T d"]
    variable_weights: Float[Array, "T d"] | None = None  # of the energy score


class Options(NamedTuple):
    """The part of a problem that is known before compilation."""

    kind: Kind
    event_shape: Shape
    reduced: bool = False
    fair: float = 0.0  # the fair score's part
    one_level: bool = False  # whether the result drops its axis of levels
    one_direction: bool = False  # and that of directions
    omit_nan: bool = False
    is_sorted: bool = False  # whether each case's members are known to rise
    float32_members: bool = False  # whether the members of `cases` are exact in float32
    power: float = 1.0  # of the variogram
    budget: int | None = None  # the size of a Quadrature rule
    mirrored: bool = False  # the upper Heaviside kernel is the lower one with all else mirrored
    pooled: bool = False  # whether a PIT counts y as one more member
    partitioned: bool = False  # whether XLA spreads the program over devices, along any axis
    observations: int = 1  # of each forecast
    forecasts: int = 1  # in the batch


@pytree
class Problem:
    """One forecast with all its observations, and how to score it. A part it lacks is None.

    A method is chosen for the whole batch, whose axes then lead `law`, `truth`, `levels`,
    `variable_weights` and `own_weight`.
    """

    law: Law
    region: Any  # a `Region`, in place of the law's level set
    truth: Any  # a law
    y: Float[Array, "T d"]
    levels: Levels  # (L,), or one level
    kernel: Any
    measure: Any  # None only beside nodes
    nodes: Any  # a `NodeSet`
    rule: Any  # of the scores that draw from the forecast
    pair_weights: Any  # of the variogram score, (d, d)
    directions: Any  # to project on, (K, d)
    variable_weights: Any  # of the energy score, (d,)
    own_weight: Any  # h, where each case has its own, in place of `measure`
    cases: Any  # `Cases`, if the batch is that
    options: Options = static()

    @classmethod
    def of(cls, options: Options, **parts: Any) -> Self:
        return unchecked(cls, **dict.fromkeys(cls.__annotations__) | parts | {"options": options})

    def replace(self, **changes: Any) -> Self:
        """A copy with other parts or options."""
        options = {name: changes.pop(name) for name in Options._fields if name in changes}
        return with_fields(self, **changes, options=self.options._replace(**options))

    @property
    def dim(self) -> int:
        return math.prod(self.options.event_shape)

    @property
    def laws(self) -> list[Law]:
        return [law for law in (self.law, self.truth) if law is not None]

    @property
    def level(self) -> Array:
        return self.levels.level

    @property
    def is_banded(self) -> bool:
        return self.levels is not None and self.levels.band is not None

    @property
    def is_separable(self) -> bool:
        """Whether w·h is a product of closed forms, one a variable."""
        return bool(self.measure.is_separable and self.kernel._is_separable)

    def centred(self) -> Self:
        """With the origin where forecast and weight meet, so that float32 works far from zero."""
        origin = origin_of(self.laws[-1], self.measure)
        law, truth, measure = (
            None if part is None else part.shifted(origin)
            for part in (self.law, self.truth, self.measure)
        )
        y = None if self.y is None else self.y - origin[None]
        return self.replace(law=law, truth=truth, measure=measure, y=y)

    def tabulated(self) -> Self:
        """With a table in each law whose g needs one."""
        return self.replace(
            law=prepared(self.law, self.kernel), truth=prepared(self.truth, self.kernel)
        )


def origin_of(law: Law, measure: Measure) -> Array:
    law, measure = lax.stop_gradient((law, measure))
    return measure.nearest(law.centre())

"""The inputs shared by the L² and level-set scores, which integrate g against a weight h."""

from typing import Generic, NamedTuple, Self

from jaxtyping import Array, Float
from typing_extensions import TypeVar

from jaxscore.core.pytree import pytree, static
from jaxscore.engine.problem import ForecastProblem, LawT, origin_of, per_observation
from jaxscore.engine.quadrature.tabulated import prepared
from jaxscore.forecasts.law import Law
from jaxscore.smoothing import DiracSmoother, GaussianSmoother, Smoother
from jaxscore.weights._measures import Measure

KernelT = TypeVar("KernelT", bound=Smoother, default=Smoother, covariant=True)
MeasureT = TypeVar("MeasureT", bound=Measure, default=Measure, covariant=True)

# The most variables in which sampling is of any use. docs/accuracy.md has the measured errors.
MOST_FOR_DRAWS = 48
MOST_FOR_CORNERS = 12  # for methods that depend on a corner of the space, which few points reach
FEWEST_ROUGH = 5  # the fewest variables in which any method can err by more than 5%

large_scratch = per_observation(lambda problem: 2**12, fewest=2**8)


class NodeSet(NamedTuple):
    """Points z and weights, such that Σ weights × fn(z) estimates ∫ fn(z) h(z) dz."""

    z: Float[Array, "M d"]
    weights: Float[Array, " M"]


@pytree
class Integral(ForecastProblem[LawT], Generic[LawT, KernelT, MeasureT]):
    """An integral over z. The type arguments say which law, kernel and weight a method needs."""

    truth: Law  # the second law of a divergence, and otherwise None
    kernel: KernelT  # w
    measure: MeasureT  # h; None if the user gave nodes and no weight
    nodes: NodeSet  # None unless the call's rule, or a discrete weight, fixes the nodes
    budget: int | None = static()  # the size of a Quadrature rule
    reduced: bool = static()  # whether the term that depends on y alone is left out
    is_divergence: bool = static()

    @property
    def laws(self) -> list[Law]:
        return [law for law in (self.law, self.truth) if law is not None]

    @property
    def is_separable(self) -> bool:
        """Return whether w h is a product with one closed form per variable."""
        return self.measure.is_separable and self.kernel.is_separable

    @property
    def is_cdf_under_a_product(self) -> bool:
        """Return whether g is the CDF and h is a product over the variables, with no nodes."""
        return self.kernel.is_step and self.nodes is None and self.is_separable

    @property
    def is_of_a_density(self) -> bool:
        """Return whether g is a density, with or without normal noise."""
        return isinstance(self.kernel, DiracSmoother | GaussianSmoother)

    def measure_at_y(self) -> MeasureT:
        """Return the weight h for the Dirac kernel's term at y, for which nodes are not enough."""
        if self.measure is None:
            raise ValueError(
                "The Dirac kernel uses h(y), so pass the weight that the nodes were drawn from."
            )
        return self.measure

    def as_score(self, law: Law, y: Array | None) -> Self:
        """Return the problem of scoring `law`, whose expectation a divergence compares."""
        count = 1 if y is None else len(y)
        return self.replace(law=law, truth=None, y=y, is_divergence=False, observations=count)

    def centred(self) -> Self:
        """Return the problem with its origin where the forecast and the weight meet."""
        origin = origin_of(self.laws[-1], self.measure)
        law, truth, measure = (
            None if part is None else part.shifted(origin)
            for part in (self.law, self.truth, self.measure)
        )
        y = None if self.y is None else self.y - origin[None]
        return self.replace(law=law, truth=truth, measure=measure, y=y)

    def tabulated(self) -> Self:
        """Return the problem with a table added to each law whose g needs one."""
        law, truth = (prepared(law, self.kernel) for law in (self.law, self.truth))
        return self.replace(law=law, truth=truth)


IntegralT = TypeVar("IntegralT", bound=Integral)

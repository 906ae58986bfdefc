"""The inputs of an L² score: one forecast with its observations, or a batch of ensembles."""

from jaxtyping import Array

from jaxscore.core.points import coordinates
from jaxscore.core.pytree import pytree, static
from jaxscore.engine.ensembles.problem import EnsembleProblem
from jaxscore.engine.problem import LawT, Method
from jaxscore.engine.quadrature import nodes
from jaxscore.engine.quadrature.problem import Integral, KernelT, MeasureT
from jaxscore.runtime.batches import map_blocks


@pytree
class L2Problem(Integral[LawT, KernelT, MeasureT]):
    """An L² score, whose result has shape (T,), or a divergence, whose result is a scalar.

    The divergence is ∫ (g − g*)² h, where g* is zero if there is no `truth`. The quadratic score
    is posed as that divergence, ∫ f² h, and `solve` adds its term at y.
    """

    fair: float = static()  # how much of the score is the fair one

    @property
    def is_crps(self) -> bool:
        return self.kernel.is_step and not self.event_shape

    @property
    def is_unweighted(self) -> bool:
        """Return whether h = 1, and the call names no rule."""
        return self.nodes is None and self.budget is None and self.measure.is_flat

    def solve(self, method: Method | None = None) -> Array:
        if self.y is None or not self.kernel.is_pointwise:
            return super().solve(method)
        return self.replace(y=None).solve(method or self.choose()) + self.term_at_y()

    def term_at_y(self) -> Array:
        """Return −2 f(y) h(y), which the Dirac kernel's spike adds in equation (4) of the paper."""
        measure = self.measure_at_y()

        def at(y: Array) -> Array:
            z = coordinates(y)
            return -2 * self.kernel.convolve(self.law, z) * measure.density(z)

        return map_blocks(at, self.y, nodes.work(self))


@pytree
class CrpsOfEnsembles(EnsembleProblem):
    """The CRPS or MCRPS of a batch of ensembles, under a weight that is a product."""

    is_sorted: bool = static()  # whether each case's members are known to be in increasing order
    float32_members: bool = static()  # whether the members were given in float32

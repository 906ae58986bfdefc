"""Multivariate forecasts that join univariate margins with a copula, and their law."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.copulas import Independence
from jaxscore.copulas._base import Copula
from jaxscore.copulas._dependence import CubePoint, LogTails
from jaxscore.copulas._gaussian import NormalDependence
from jaxscore.copulas._law import (
    CopulaLaw,
    copula_law,
    marginal_copula,
    narrower_bijectors,
    require_joins,
)
from jaxscore.core.arrays import Shape, joint_shape, known, open_interval
from jaxscore.core.bijectors import Bijector
from jaxscore.core.cases import side_by_side, with_batch_shape
from jaxscore.core.points import (
    Point,
    as_point,
    coordinates,
    scratch_factor,
    stacked,
    total,
    unrolled,
)
from jaxscore.core.pytree import form_of, pytree, set_fields, stack_trees, unchecked, with_fields
from jaxscore.core.stacking import batch_property
from jaxscore.forecasts import gaps, sampled
from jaxscore.forecasts.base import Forecast, InverseTailIndex, WithDensity, stack_inverse_indices
from jaxscore.forecasts.law import TABLE_WORK, ContinuousLaw, Landmarks, Law, Traits, with_density
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.forecasts.univariate import IMPOSSIBLE
from jaxscore.runtime.batches import broadcast_batch
from jaxscore.special import normal
from jaxscore.special.correlated import Box
from jaxscore.special.gauss import normal_rule

# The levels of the extra panel edges for a margin that has breaks.
_NEAR_THE_ENDS = (3e-4, 4e-3, 0.05, 0.95, 1 - 4e-3, 1 - 3e-4)


@pytree
class Joint(WithDensity):
    """A multivariate forecast made of univariate margins of any families, joined by a copula.

    Its CDF is F(z) = C(F₁(z₁), F₂(z₂), ...), where C is the copula and Fⱼ are the CDFs of the
    margins. See Section 6.2 of the paper.

    Args:
        copula: The copula C, from `js.copulas`.
        margins: A sequence of univariate forecasts, one per variable. Their batch shapes broadcast
            with each other and with the copula's.

    >>> forecast = js.Joint(js.copulas.Clayton(2), [js.Normal(0, 1), js.StudentT(4, 0, 1)])
    >>> print(f"{forecast.cdf([0, 0]):.4f}")
    0.3780
    """

    _axes: ClassVar = {}

    copula: Copula
    margins: tuple[Forecast, ...]

    def __init__(self, copula: Copula, margins: Sequence[Forecast]) -> None:
        if not isinstance(copula, Copula):
            raise TypeError(
                f"copula must be one such as js.copulas.Gaussian(0.5), not {type(copula).__name__}."
            )
        if not isinstance(margins, Sequence) or not all(isinstance(m, Forecast) for m in margins):
            raise TypeError("margins must be a sequence of forecasts, one per variable.")
        if any(margin.event_shape for margin in margins):
            raise ValueError("Each margin must be univariate, such as js.Normal or js.StudentT.")
        require_joins(copula, len(margins))
        set_fields(self, copula=copula, margins=tuple(margins))
        joint_shape(**self._batch_shapes())

    def _batch_shapes(self) -> dict[str, Shape]:
        shapes = {f"margin {j}": margin.batch_shape for j, margin in enumerate(self.margins)}
        return {"the copula": self.copula.batch_shape, **shapes}

    @batch_property
    def batch_shape(self) -> Shape:
        return joint_shape(**self._batch_shapes())

    @property
    def event_shape(self) -> Shape:
        return (len(self.margins),)

    def _bijectors(self) -> dict[str, Bijector]:
        narrower = narrower_bijectors(self.copula, len(self.margins))
        return {f"copula.{path}": bijector for path, bijector in narrower.items()}

    def _inverse_tail_index(self, summed: bool = True) -> InverseTailIndex:
        parts = [margin._inverse_tail_index() for margin in self.margins]
        table = stack_inverse_indices(parts, self.batch_shape)
        return 0.0 if table is None else table.sum(-1) if summed else table.max(-1)

    def _marginal(self, variables: Array) -> Forecast:
        if (chosen := known(variables, "variables")) is None:
            raise TypeError("A Joint's margin needs concrete variables. Pass a NumPy array.")
        used, places = np.unique(chosen, return_inverse=True)
        if chosen.ndim < 2:
            margins = [self.margins[j] for j in chosen.ravel()]
        elif len({form_of(self.margins[j])[0] for j in used}) > 1:
            raise ValueError("Pairs of a Joint need margins of one family. Take each pair alone.")
        else:
            margins = [side_by_side([self.margins[j] for j in used], k) for k in places.T]
        if len(margins) > 1:
            copula = marginal_copula(self.copula, variables)
            return unchecked(Joint, copula=copula, margins=tuple(margins))
        margin = with_batch_shape(margins[0], self.batch_shape + chosen.shape[:-1])
        return unchecked(Joint, copula=Independence(), margins=(margin,)) if chosen.ndim else margin

    def _law(self) -> tuple[Law, Array]:
        """Return the law, which is a `NormalLaw` if the copula and all the margins are normal."""
        batch = self.batch_shape
        checked = copula_law(self.copula, len(self.margins))
        copula, valid = broadcast_batch(checked, self.copula.batch_shape, batch)
        laws = []
        for margin in self.margins:
            law, good = broadcast_batch(margin._law(), margin.batch_shape, batch)
            laws.append(law)
            valid &= good
        if len(laws) == 1:
            return laws[0], valid
        inner = copula.dependence
        if isinstance(inner, NormalDependence) and all(isinstance(a, NormalLaw) for a in laws):
            loc = jnp.concatenate([law.loc for law in laws], -1)
            scale = jnp.concatenate([law.scale for law in laws], -1)
            return NormalLaw(loc, scale, inner.correlation, None, inner.points), valid
        return JointLaw(copula, tuple(laws)), valid


@pytree
class JointLaw(ContinuousLaw):
    """The law of a copula and its margins.

    It has formulas for the CDF and the density. Partial moments and the blurred density come from a
    table of the CDF in two variables, and from draws in more.
    """

    copula: CopulaLaw
    margins: tuple[Law, ...]

    @property
    def dim(self) -> int:
        return len(self.margins)

    @property
    def traits(self) -> Traits:
        return Traits.of_parts([Traits(size=4, bumps=1), *(m.traits for m in self.margins)], max)

    @property
    def only_cdf(self) -> bool:
        return self.dim == 2

    def work(self, order: int | None) -> int:
        if order == 0:
            return max(self.size, self.copula.work())
        if self.dim == 2:
            return TABLE_WORK
        draws = sampled.BLUR_DRAWS * self.size if order is None else sampled.DRAWS
        return draws * scratch_factor(self.dim)

    def for_smoothing(self, order: int | None) -> Self:
        return self._with_margins(lambda _, margin: margin.for_smoothing(0))

    def coarse(self) -> Self:
        return with_fields(self, copula=self.copula.coarse())

    def _with_margins(self, fn: Callable[[int, Law], Law]) -> Self:
        """Return the law with `fn(index, margin)` in place of each margin."""
        return with_fields(self, margins=tuple(fn(*pair) for pair in enumerate(self.margins)))

    def _by_margin(self, fn: Callable[[Law, Array], Array | LogTails], z: Point) -> Any:
        """Apply `fn` to each margin and its coordinate. If all are alike, it is compiled once."""
        pairs = list(zip(self.margins, unrolled(z), strict=True))
        if len(set(map(form_of, pairs))) > 1:
            return as_point(tuple(fn(*pair) for pair in pairs))
        return as_point(jax.vmap(fn)(*stack_trees(pairs)))

    def centre(self) -> Array:
        return jnp.concatenate([margin.centre() for margin in self.margins])

    def landmarks(self, axis: int) -> Landmarks:
        margin = self.margins[axis]
        marks = margin.landmarks(0)
        if margin.has_breaks and not margin.has_atoms:
            # The copula is singular where a bounded margin ends, and has its ridge in between.
            fixed = lax.stop_gradient(margin)
            guides = fixed.quantile(jnp.array(_NEAR_THE_ENDS, marks.breaks.dtype))
            spread = (guides[3] - guides[2]) / 3
            bump = Landmarks.of_bumps(fixed.centre(), spread, spread)
            marks = Landmarks.joined(marks, bump, Landmarks.of_breaks(guides))
        return marks._replace(ridge=marks.ridge * self.copula.ridge())

    @property
    def _has_corners(self) -> bool:
        """True if there are two margins and both have breaks, as bounded margins do."""
        return self.dim == 2 and all(margin.has_breaks for margin in self.margins)

    def density_landmarks(self, axis: int) -> Landmarks:
        """Add panels that shrink towards the corners, where most copula densities are unbounded."""
        marks, margin = self.landmarks(axis), lax.stop_gradient(self.margins[axis])
        if not self._has_corners:
            return marks
        near = jnp.array([8.0**-k for k in range(5, 14)], marks.breaks.dtype)
        guides = margin.quantile(jnp.concatenate([near, 1 - near]))
        return Landmarks.joined(marks, Landmarks.of_breaks(guides))

    def has_square(self) -> Array | bool:
        return self.copula.has_square() if self._has_corners else True

    def shifted(self, origin: Array) -> Self:
        return self._with_margins(lambda j, margin: margin.shifted(origin[j : j + 1]))

    def mirrored(self) -> Self:
        mirrored = self._with_margins(lambda _, margin: margin.mirrored())
        return with_fields(mirrored, copula=self.copula.reflected(True, True))

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Self:
        return self._with_margins(lambda _, margin: margin.with_fixed_breaks(guard))

    def _log_tails(self, z: Point) -> CubePoint:
        """Return the point of the unit cube to which the margins map z, as log tails."""

        def bounded(logs: Array) -> Array:
            """Limit the logarithms, because a copula multiplies and squares them."""
            return jnp.where(logs <= IMPOSSIBLE, -1e8, jnp.maximum(logs, -1e15))

        return self._by_margin(lambda law, x: LogTails(*map(bounded, law.log_tails(x))), z)

    def log_density(self, z: Point) -> Array:
        logs = self._by_margin(lambda law, x: with_density(law).log_density((x,)), z)
        return total(logs) + self.copula.log_density(self._log_tails(z))

    def lower_moment(self, z: Point, order: int) -> Array:
        if order > 0:
            return sampled.lower_moment(self, z, order)
        return self.copula.cdf(self._log_tails(z))

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return sampled.blurred_density(self, z, bandwidth)

    def _quantiles(self, u: Point) -> Point:
        """Return the point to which the margins' quantile functions map u."""
        return self._by_margin(lambda law, p: law.quantile(open_interval(p)), u)

    def from_uniform(self, u: Array) -> Array:
        return stacked(self._quantiles(coordinates(self.copula.from_uniform(u))))

    def draws_work(self, count: int) -> int:
        return self.size * count + self.copula.setup_work()

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        if not self.may_have_gaps:
            return super().expect(fn)
        nodes, weights = (jnp.asarray(a, self.centre().dtype) for a in normal_rule(self.dim))
        sobol = sampled.uniforms(self, None, 1, len(nodes))[0]
        # The normal grid beats Sobol points only if there is no gap.
        gapped = gaps.find(self.margins).in_probabilities
        u = jnp.where(gapped, sobol, sobol.at[:, 1:].set(open_interval(normal.cdf(nodes))))

        def draw(parts: gaps.Parts, u: Array) -> tuple[Point, Point, Array]:
            p = coordinates(parts[0].from_uniform(u[:, 1:]))
            return p, JointLaw(*parts)._quantiles(p), jnp.where(gapped, 1.0, weights)

        points, weights = gaps.weighted_draws(draw, (self.copula, self.margins), u, False)
        return jnp.dot(fn(points), weights / weights.sum(), precision="highest")

    def weighted_draws(self, u: Array, box: Box | None) -> tuple[Point, Array]:
        if not self.may_have_gaps:
            return self._draws(u, box)[1:]
        parts, boxed = (self.copula, self.margins), box is not None
        return gaps.weighted_draws(lambda a, u: JointLaw(*a)._draws(u, box), parts, u, boxed)

    def _draws(self, u: Array, box: Box | None) -> tuple[Point, Point, Array]:
        """Return the copula's draws, the margins' quantiles at those draws, and their weights."""
        ends = None
        if box is not None:
            tails = self._log_tails(jnp.stack(box, 1))
            lower, upper = (logs.T for logs in as_point(tails, most=0))
            ends = LogTails(lower[0], upper[0]), LogTails(lower[1], upper[1])
        points, weights = self.copula.weighted_draws(u, ends)
        return points, self._quantiles(points), weights

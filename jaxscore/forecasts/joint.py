"""Margins of any families, joined by a copula."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.copulas import Independence
from jaxscore.copulas._base import Copula
from jaxscore.copulas._dependence import CubePoint, Dependence, LogTails
from jaxscore.copulas._gaussian import NormalDependence
from jaxscore.core.arrays import Shape, joint_shape, known, open_interval
from jaxscore.core.batches import broadcast_batch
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
from jaxscore.forecasts.base import Forecast, WithDensity, tail_table
from jaxscore.forecasts.law import TABLE_WORK, ContinuousLaw, Landmarks, Law, Traits, with_density
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.forecasts.univariate import IMPOSSIBLE
from jaxscore.special import normal
from jaxscore.special.correlated import Box
from jaxscore.special.gauss import normal_rule

_NEAR_THE_ENDS = (3e-4, 4e-3, 0.05, 0.95, 1 - 4e-3, 1 - 3e-4)


@pytree
class Joint(WithDensity):
    """F(z) = C(F₁(z₁), F₂(z₂), ...): any margins, joined by a copula.

    See Section 6.2 of the paper.

    Args:
        copula: C, from `js.copulas`.
        margins: A sequence of univariate forecasts, one a variable. Their batches broadcast.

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
            raise TypeError("margins must be a sequence of forecasts, one a variable.")
        if any(margin.event_shape for margin in margins):
            raise ValueError("Each margin must be univariate, such as js.Normal or js.StudentT.")
        if not copula._joins(len(margins)):
            raise ValueError(
                f"The copula joins {copula.event_shape[0]} variables, but there are "
                f"{len(margins)} margins. For more than two, use the from_correlation of "
                "js.copulas.Gaussian or js.copulas.StudentT."
            )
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
        return {}

    def _heaviness(self, summed: bool = True) -> Any:
        table = tail_table([margin._heaviness() for margin in self.margins], self.batch_shape)
        return 0.0 if table is None else table.sum(-1) if summed else table.max(-1)

    def _marginal(self, variables: Array) -> Forecast:
        if (chosen := known(variables, "variables")) is None:
            raise TypeError("The variables of a Joint's margin must be known, not traced.")
        used, places = np.unique(chosen, return_inverse=True)
        if chosen.ndim < 2:
            margins = [self.margins[j] for j in chosen.ravel()]
        elif len({form_of(self.margins[j])[0] for j in used}) > 1:
            raise ValueError("Pairs of a Joint need margins of one family. Take a pair at a time.")
        else:
            margins = [side_by_side([self.margins[j] for j in used], k) for k in places.T]
        if len(margins) > 1:
            return unchecked(Joint, copula=self.copula._marginal(variables), margins=tuple(margins))
        margin = with_batch_shape(margins[0], self.batch_shape + chosen.shape[:-1])
        return unchecked(Joint, copula=Independence(), margins=(margin,)) if chosen.ndim else margin

    def _law(self) -> tuple[Law, Array]:
        batch = self.batch_shape
        copula, valid = broadcast_batch(self.copula._checked(), self.copula.batch_shape, batch)
        laws = []
        for margin in self.margins:
            law, good = broadcast_batch(margin._law(), margin.batch_shape, batch)
            laws.append(law)
            valid &= good
        if len(laws) == 1:
            return laws[0], valid
        if isinstance(copula, NormalDependence) and all(isinstance(a, NormalLaw) for a in laws):
            loc = jnp.concatenate([law.loc for law in laws], -1)
            scale = jnp.concatenate([law.scale for law in laws], -1)
            return NormalLaw(loc, scale, copula.correlation, None, copula.points), valid
        return JointLaw(copula, tuple(laws)), valid


@pytree
class JointLaw(ContinuousLaw):
    copula: Dependence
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
            return max(self.size, self.copula._work())
        if self.dim == 2:
            return TABLE_WORK
        draws = sampled.BLUR_DRAWS * self.size if order is None else sampled.DRAWS
        return draws * scratch_factor(self.dim)

    def for_smoothing(self, order: int | None) -> Self:
        return self._with_margins(lambda _, margin: margin.for_smoothing(0))

    def coarse(self) -> Self:
        return with_fields(self, copula=self.copula._coarse())

    def _with_margins(self, fn: Callable[[int, Law], Law]) -> Self:
        return with_fields(self, margins=tuple(fn(*pair) for pair in enumerate(self.margins)))

    def _by_margin(self, fn: Callable[[Law, Array], Any], z: Point) -> Any:
        """`fn` of each margin and its coordinate, compiled once if they all have one form."""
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
            # A copula is singular where a bounded margin ends, and has its ridge in between.
            fixed = lax.stop_gradient(margin)
            guides = fixed.quantile(jnp.array(_NEAR_THE_ENDS, marks.breaks.dtype))
            spread = (guides[3] - guides[2]) / 3
            bump = Landmarks.of_bumps(fixed.centre(), spread, spread)
            marks = Landmarks.joined(marks, bump, Landmarks.of_breaks(guides))
        return marks._replace(ridge=marks.ridge * self.copula._ridge())

    @property
    def _has_corners(self) -> bool:
        return self.dim == 2 and all(margin.has_breaks for margin in self.margins)

    def density_landmarks(self, axis: int) -> Landmarks:
        """Most copula densities are unbounded in a corner, so panels shrink towards it."""
        marks, margin = self.landmarks(axis), lax.stop_gradient(self.margins[axis])
        if not self._has_corners:
            return marks
        near = jnp.array([8.0**-k for k in range(5, 14)], marks.breaks.dtype)
        guides = margin.quantile(jnp.concatenate([near, 1 - near]))
        return Landmarks.joined(marks, Landmarks.of_breaks(guides))

    def has_square(self) -> Array | bool:
        return self.copula._has_square() if self._has_corners else True

    def shifted(self, origin: Array) -> Self:
        return self._with_margins(lambda j, margin: margin.shifted(origin[j : j + 1]))

    def mirrored(self) -> Self:
        mirrored = self._with_margins(lambda _, margin: margin.mirrored())
        return with_fields(mirrored, copula=self.copula._reflected(True, True))

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Self:
        return self._with_margins(lambda _, margin: margin.with_fixed_breaks(guard))

    def _log_tails(self, z: Point) -> CubePoint:
        def bounded(logs: Array) -> Array:
            """A copula multiplies and squares these logarithms, so they must be moderate."""
            return jnp.where(logs <= IMPOSSIBLE, -1e8, jnp.maximum(logs, -1e15))

        return self._by_margin(lambda law, x: LogTails(*map(bounded, law.log_tails(x))), z)

    def log_density(self, z: Point) -> Array:
        logs = self._by_margin(lambda law, x: with_density(law).log_density((x,)), z)
        return total(logs) + self.copula._log_density(self._log_tails(z))

    def lower_moment(self, z: Point, order: int) -> Array:
        if order > 0:
            return sampled.lower_moment(self, z, order)
        return self.copula._cdf(self._log_tails(z))

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return sampled.blurred_density(self, z, bandwidth)

    def _quantiles(self, u: Point) -> Point:
        return self._by_margin(lambda law, p: law.quantile(open_interval(p)), u)

    def from_uniform(self, u: Array) -> Array:
        return stacked(self._quantiles(coordinates(self.copula._from_uniform(u))))

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        if not self.may_have_gaps:
            return super().expect(fn)
        nodes, weights = (jnp.asarray(a, self.centre().dtype) for a in normal_rule(self.dim))
        sobol = sampled.uniforms(self, None, 1, len(nodes))[0]
        # The grid is the better rule only if all is smooth.
        gapped = gaps.find(self.margins).in_probabilities
        u = jnp.where(gapped, sobol, sobol.at[:, 1:].set(open_interval(normal.cdf(nodes))))

        def draw(parts: gaps.Parts, u: Array) -> tuple[Point, Point, Array]:
            p = coordinates(parts[0]._from_uniform(u[:, 1:]))
            return p, JointLaw(*parts)._quantiles(p), jnp.where(gapped, 1.0, weights)

        points, weights = gaps.weighted_draws(draw, (self.copula, self.margins), u, False)
        return jnp.dot(fn(points), weights / weights.sum(), precision="highest")

    def weighted_draws(self, u: Array, box: Box | None) -> tuple[Point, Array]:
        if not self.may_have_gaps:
            return self._draws(u, box)[1:]
        parts, boxed = (self.copula, self.margins), box is not None
        return gaps.weighted_draws(lambda a, u: JointLaw(*a)._draws(u, box), parts, u, boxed)

    def _draws(self, u: Array, box: Box | None) -> tuple[Point, Point, Array]:
        """The copula's draws, the margins' quantiles there, and their weights."""
        ends = None
        if box is not None:
            tails = self._log_tails(jnp.stack(box, 1))
            lower, upper = (logs.T for logs in as_point(tails, most=0))
            ends = LogTails(lower[0], upper[0]), LogTails(lower[1], upper[1])
        points, weights = self.copula._weighted_draws(u, ends)
        return points, self._quantiles(points), weights

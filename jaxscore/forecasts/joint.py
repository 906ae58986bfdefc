"""Margins of any families, joined by a copula."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.copulas._base import Copula, Dependence, Share, Shares
from jaxscore.copulas._gaussian import NormalDependence
from jaxscore.core.arrays import Point, Shape, coordinates, joint_shape, open_interval, stacked
from jaxscore.core.batches import broadcast_batch
from jaxscore.core.charts import Chart
from jaxscore.core.pytree import pytree, set_fields, with_fields
from jaxscore.forecasts import gaps, sampled
from jaxscore.forecasts.base import Forecast, WithDensity
from jaxscore.forecasts.law import TABLE_WORK, ContinuousLaw, Landmarks, Law, with_density
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.special import normal
from jaxscore.special.correlated import Box
from jaxscore.special.gauss import normal_rule
from jaxscore.special.sobol import fixed_uniforms

_NEAR_THE_ENDS = (3e-4, 4e-3, 0.05, 0.95, 1 - 4e-3, 1 - 3e-4)


@pytree
class Joint(WithDensity):
    """F(z) = C(F₁(z₁), F₂(z₂), ...), for a `copula` and a sequence of univariate `margins`.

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

    @property
    def batch_shape(self) -> Shape:
        return joint_shape(**self._batch_shapes())

    @property
    def event_shape(self) -> Shape:
        return (len(self.margins),)

    def _charts(self) -> dict[str, Chart]:
        return {}

    def _heaviness(self, over: Callable[..., Array] = jnp.sum) -> Array | float:
        values = [margin._heaviness() for margin in self.margins]
        if all(isinstance(value, float) for value in values):
            return 0.0
        return over(jnp.stack([jnp.broadcast_to(value, self.batch_shape) for value in values]), 0)

    def _law(self) -> tuple[Law, Array]:
        batch = self.batch_shape
        copula, valid = broadcast_batch(self.copula._checked(), self.copula.batch_shape, batch)
        laws = []
        for margin in self.margins:
            law, good = broadcast_batch(margin._law(), margin.batch_shape, batch)
            laws.append(law)
            valid &= good
        if isinstance(copula, NormalDependence) and all(isinstance(a, NormalLaw) for a in laws):
            loc = jnp.concatenate([law.loc for law in laws], -1)
            scale = jnp.concatenate([law.scale for law in laws], -1)
            return NormalLaw(loc, scale, copula.correlation, copula.points), valid
        return JointLaw(copula, tuple(laws)), valid


@pytree
class JointLaw(ContinuousLaw):
    copula: Dependence
    margins: tuple[Law, ...]

    @property
    def dim(self) -> int:
        return len(self.margins)

    @property
    def size(self) -> int:
        return max(4, *(margin.size for margin in self.margins))

    @property
    def bumps(self) -> int:
        return max(1, *(margin.bumps for margin in self.margins))

    @property
    def has_atoms(self) -> bool:
        return any(margin.has_atoms for margin in self.margins)

    @property
    def has_breaks(self) -> bool:
        return any(margin.has_breaks for margin in self.margins)

    @property
    def has_tails(self) -> bool:
        return any(margin.has_tails for margin in self.margins)

    @property
    def may_have_gaps(self) -> bool:
        return any(margin.may_have_gaps for margin in self.margins)

    @property
    def only_cdf(self) -> bool:
        return self.dim == 2

    def work(self, order: int | None) -> int:
        if order == 0:
            return max(self.size, self.copula._work())
        if self.dim == 2:
            return TABLE_WORK
        return sampled.BLUR_DRAWS * self.size if order is None else sampled.DRAWS

    def coarse(self) -> Self:
        return with_fields(self, copula=self.copula._coarse())

    def _with_margins(self, fn: Callable[[int, Law], Law]) -> Self:
        return with_fields(self, margins=tuple(fn(*pair) for pair in enumerate(self.margins)))

    def _by_margin(self, fn: Callable[[Law, Array], Any], z: Point) -> list[Any]:
        """`fn` of each margin and its coordinate, compiled once if they all have one form."""
        pairs = list(zip(self.margins, z, strict=True))
        forms = {(jax.tree.structure(p), *map(jnp.shape, jax.tree.leaves(p))) for p in pairs}
        if len(forms) > 1:
            return [fn(*pair) for pair in pairs]
        stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *pairs)
        structure: Any
        leaves, structure = jax.tree.flatten(jax.vmap(fn)(*stack))
        return [structure.unflatten(own) for own in zip(*map(jnp.unstack, leaves), strict=True)]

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

    def _shares(self, z: Point) -> Shares:
        return tuple(Share(*pair) for pair in self._by_margin(lambda law, x: law.log_tails(x), z))

    def log_density(self, z: Point) -> Array:
        logs = self._by_margin(lambda law, x: with_density(law).log_density((x,)), z)
        return sum(logs, self.copula._log_density(self._shares(z)))

    def lower_moment(self, z: Point, order: int) -> Array:
        if order > 0:
            return sampled.lower_moment(self, z, order)
        return self.copula._cdf(self._shares(z))

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return sampled.blurred_density(self, z, bandwidth)

    def _quantiles(self, u: Point) -> Point:
        return tuple(self._by_margin(lambda law, p: law.quantile(open_interval(p)), u))

    def from_uniform(self, u: Array) -> Array:
        return stacked(self._quantiles(coordinates(self.copula._from_uniform(u))))

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        if not self.may_have_gaps:
            return super().expect(fn)
        nodes, weights = (jnp.asarray(a, self.centre().dtype) for a in normal_rule(self.dim))
        sobol = sampled.dealt(fixed_uniforms(len(nodes), self.dim + 1, nodes.dtype), self, 1)[0]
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
        return gaps.weighted_draws(
            lambda parts, u: JointLaw(*parts)._draws(u, box),
            (self.copula, self.margins),
            u,
            box is not None,
        )

    def _draws(self, u: Array, box: Box | None) -> tuple[Point, Point, Array]:
        """The copula's draws, the margins' quantiles there, and their weights."""
        ends = None
        if box is not None:
            shares = self._shares(tuple(jnp.stack(box, 1)))
            lower, upper = (jnp.stack(logs, 1) for logs in zip(*shares, strict=True))
            ends = Share(lower[0], upper[0]), Share(lower[1], upper[1])
        points, weights = self.copula._weighted_draws(u, ends)
        return points, self._quantiles(points), weights

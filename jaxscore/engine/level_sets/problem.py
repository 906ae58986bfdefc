"""The inputs of a level-set score or divergence."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.points import Point, coordinates, map_variables
from jaxscore.core.pytree import pytree, static
from jaxscore.engine.levels import Levels
from jaxscore.engine.problem import LawT, Method
from jaxscore.engine.quadrature import nodes
from jaxscore.engine.quadrature.problem import Integral, KernelT, MeasureT
from jaxscore.forecasts.law import Law
from jaxscore.region import Region
from jaxscore.runtime.batches import map_blocks


@pytree
class LevelSetProblem(Integral[LawT, KernelT, MeasureT]):
    """A level-set score, whose result has shape (T, L), or a divergence, of shape (L,).

    For the Dirac kernel a method gives only the term in the level, and `solve` adds the term at y.
    """

    levels: Levels  # (L,), or a scalar within a method that takes one level at a time
    region: Region | None  # a set to score in place of the law's, which is then None
    mirrored: bool = static()  # whether points must be reflected before the region sees them

    @property
    def level(self) -> Array:
        return self.levels.level

    @property
    def level_count(self) -> int:
        return self.level.shape[-1]

    @property
    def is_banded(self) -> bool:
        return self.levels.band is not None

    @property
    def node_work(self) -> int:
        return nodes.work(self, self.level_count)

    def as_score(self, law: Law, y: Array | None) -> Self:
        return super().as_score(law, y).replace(reduced=not self.kernel.is_step)

    def fraction_inside(self, z: Point) -> Array:
        """Return whether each point is in each level's set, or for a band in what share of them."""
        if self.region is not None:
            inside = self.region._holds(map_variables(jnp.negative, z) if self.mirrored else z)
            return inside[..., None].astype(self.level.dtype)
        g = self.kernel.convolve(self.law, z)
        return self.levels.with_leading(1).fraction(self.law, g[:, None])

    def solve(self, method: Method | None = None) -> Array:
        value = super().solve(method)
        if self.y is None or not self.kernel.is_pointwise:
            return value
        measure = self.measure_at_y()

        def at(y: Array) -> Array:
            return self.fraction_inside(z := coordinates(y)) * measure.density(z)[:, None]

        return value - map_blocks(at, self.y, self.node_work)

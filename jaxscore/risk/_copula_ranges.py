"""A copula family and its rotations, as the box of coordinates that rolling fits search."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore import copulas
from jaxscore.copulas._base import Copula, SearchRange, named_families
from jaxscore.copulas._law import search_range_of
from jaxscore.risk._newton import Bounds


class Family(NamedTuple):
    """A copula's class and its rotations in degrees, outermost first.

    Unlike a copula, a family compares by value, so it can be a static argument of `jit`.
    """

    kind: type[Copula]
    turns: tuple[int, ...] = ()

    @classmethod
    def of(cls, copula: Copula | None) -> "Family":
        """Return the family of this copula, or the Gaussian family for None."""
        if copula is None:
            return cls(copulas.Gaussian)
        if isinstance(copula, copulas.Rotated):
            inner = cls.of(copula.copula)
            return cls(inner.kind, (copula.degrees, *inner.turns))
        if type(copula) not in named_families().values():
            raise TypeError(f"copula must be a copula like js.copulas.Clayton(1), not {copula!r}.")
        if copula.event_shape != (2,) or copula.batch_shape:
            raise ValueError("copula must be a single copula of two variables.")
        return cls(type(copula))

    def __str__(self) -> str:
        return " ".join([*(f"{degrees}-degree" for degrees in self.turns), self.kind.__name__])

    @property
    def is_fixed(self) -> bool:
        """Return whether the family has no parameters to fit."""
        return search_range_of(self.kind) is None

    @property
    def _range(self) -> SearchRange:
        box = search_range_of(self.kind)
        assert box is not None
        return box

    @property
    def bounds(self) -> Bounds:
        return Bounds(self._range.low, self._range.high, (1.0,) * len(self._range.low))

    def at(self, x: Array) -> Copula:
        """Return the copula at the coordinates `x`."""
        copula = self.kind(*([] if self.is_fixed else self._range.arguments(x)))
        for degrees in reversed(self.turns):
            copula = copulas.Rotated(copula, degrees)
        return copula

    def start(self, correlation: Array) -> Array:
        """Return the coordinates at which to start a search, for data with this correlation."""
        tau = 2 / math.pi * jnp.arcsin(jnp.clip(correlation, -0.99, 0.99))
        reverses = sum(self.turns) % 180 != 0
        return jnp.stack(self._range.near(-tau if reverses else tau), -1)


@jax.jit
def at_bound(copula: Copula) -> Array:
    """Return which copulas of a batch have a parameter at an end of the range that is searched."""
    while isinstance(copula, copulas.Rotated):
        copula = copula.copula
    found, box = jnp.zeros(copula.batch_shape, bool), search_range_of(copula)
    if box is None:
        return found
    values = jax.tree.leaves(copula)
    limits = box.arguments(jnp.array([box.low, box.high], values[0].dtype))
    for value, ends in zip(values, limits, strict=True):
        found |= jnp.isclose(value, ends[0], 1e-6, 1e-9) | jnp.isclose(value, ends[1], 1e-6, 1e-9)
    return found

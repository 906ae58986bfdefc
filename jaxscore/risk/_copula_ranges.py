"""Each copula family as a box of coordinates, the first of which orders it by dependence."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore import copulas
from jaxscore.copulas._base import Copula
from jaxscore.risk._newton import Bounds

_STRONGEST = 0.9999  # ρ; each other family ends near the same Kendall's τ, 0.99
_FISHER = math.atanh(_STRONGEST)


class Range(NamedTuple):
    bounds: Bounds
    at: Callable[[Array], Copula]
    near: Callable[[Array], list[Array]]  # a point with about this Kendall's τ


def _fisher(tau: Array) -> Array:
    return jnp.arctanh(jnp.sin(math.pi / 2 * tau))


_RANGES: dict[type, Range] = {
    copulas.Gaussian: Range(
        Bounds((-_FISHER,), (_FISHER,), (1.0,)),
        lambda x: copulas.Gaussian(jnp.tanh(x[..., 0])),
        lambda tau: [_fisher(tau)],
    ),
    copulas.StudentT: Range(
        Bounds((-_FISHER, 0.005), (_FISHER, 2.5), (1.0, 1.0)),
        lambda x: copulas.StudentT(jnp.tanh(x[..., 0]), 5 / x[..., 1]),
        lambda tau: [_fisher(tau), jnp.full_like(tau, 0.6)],
    ),
    copulas.Clayton: Range(
        Bounds((0.0,), (math.log1p(200),), (1.0,)),
        lambda x: copulas.Clayton(jnp.expm1(x[..., 0])),
        lambda tau: [2 * jnp.arctanh(tau)],
    ),
    copulas.Gumbel: Range(
        Bounds((0.0,), (math.log(100),), (1.0,)),
        lambda x: copulas.Gumbel(jnp.exp(x[..., 0])),
        lambda tau: [-jnp.log1p(-tau)],
    ),
    copulas.Frank: Range(
        Bounds((-math.asinh(80),), (math.asinh(80),), (1.0,)),
        lambda x: copulas.Frank(5 * jnp.sinh(x[..., 0])),
        lambda tau: [2 * jnp.arctanh(tau)],
    ),
}


class Family(NamedTuple):
    """A copula's class and its rotations, outermost first. It is hashable, unlike a copula."""

    kind: type
    turns: tuple[int, ...] = ()

    @classmethod
    def of(cls, copula: Copula | None) -> "Family":
        if copula is None:
            return cls(copulas.Gaussian)
        if isinstance(copula, copulas.Rotated):
            inner = cls.of(copula.copula)
            return cls(inner.kind, (copula.degrees, *inner.turns))
        if type(copula) not in (*_RANGES, copulas.Independence):
            raise TypeError(f"copula must be one such as js.copulas.Clayton(1), not {copula!r}.")
        if copula.event_shape != (2,) or copula.batch_shape:
            raise ValueError("copula must be a single copula of two variables.")
        return cls(type(copula))

    @property
    def is_fixed(self) -> bool:
        return self.kind is copulas.Independence

    @property
    def bounds(self) -> Bounds:
        return _RANGES[self.kind].bounds

    def at(self, x: Array) -> Copula:
        copula = copulas.Independence() if self.is_fixed else _RANGES[self.kind].at(x)
        for degrees in reversed(self.turns):
            copula = copulas.Rotated(copula, degrees)
        return copula

    def start(self, correlation: Array) -> Array:
        """Coordinates to search from, for data with this correlation."""
        tau = 2 / math.pi * jnp.arcsin(jnp.clip(correlation, -0.99, 0.99))
        reverses = sum(self.turns) % 180 != 0
        return jnp.stack(_RANGES[self.kind].near(-tau if reverses else tau), -1)

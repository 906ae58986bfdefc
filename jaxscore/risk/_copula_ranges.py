"""A copula family and its rotations, as the box of coordinates that rolling fits search."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore import copulas
from jaxscore.copulas._base import Copula, SearchRange, named_families
from jaxscore.copulas._law import copula_law, search_range_of
from jaxscore.core.arrays import TreeDef, flatten, known
from jaxscore.core.bijectors import dotted
from jaxscore.core.subclasses import declared_bijectors
from jaxscore.risk._newton import Bounds


class _Scale(NamedTuple):
    """The coordinate in which one parameter of a user's copula is searched, and its range."""

    parameter: Callable[[Array], Array]
    coordinate: Callable[[float], float]
    low: float
    high: float


_SCALES = {
    "real": _Scale(jnp.sinh, math.asinh, -math.asinh(1e4), math.asinh(1e4)),
    "positive": _Scale(jnp.exp, math.log, math.log(1e-4), math.log(1e4)),
    "at least 1": _Scale(jnp.exp, math.log, 0.0, math.log(1e4)),
    "correlation": _Scale(jnp.tanh, math.atanh, -math.atanh(0.9999), math.atanh(0.9999)),
}


def _is_users(copula: Copula) -> bool:
    return type(copula) not in named_families().values()


def _constraints(copula: Copula) -> tuple[str, ...]:
    """Return the declared constraint of each leaf of a user's copula."""
    declared = getattr(copula, "constraints", {})
    return tuple(
        declared.get(dotted(path), "real") for path, _ in jax.tree.leaves_with_path(copula)
    )


def _users_range(constraints: tuple[str, ...], start: tuple[float, ...]) -> SearchRange | None:
    """Return the range for parameters with these constraints. Every search begins at `start`."""
    scales = [_SCALES[name] for name in constraints]
    box = SearchRange(
        tuple(scale.low for scale in scales),
        tuple(scale.high for scale in scales),
        lambda x: [scale.parameter(x[..., i]) for i, scale in enumerate(scales)],
        lambda tau: [jnp.full_like(tau, value) for value in start],
    )
    return box if scales else None


class UsersCopula(NamedTuple):
    """A user's copula without its parameters, and the coordinates of the values that it had."""

    structure: TreeDef[Copula]
    constraints: tuple[str, ...]
    start: tuple[float, ...]

    @classmethod
    def of(cls, copula: Copula) -> "UsersCopula":
        (leaves, structure), constraints = flatten(copula), _constraints(copula)
        name, values = type(copula).__name__, [known(leaf, "copula") for leaf in leaves]
        if any(value is None or value.ndim for value in values):
            raise ValueError(
                f"Each parameter of {name} must be one concrete number, at which the search starts."
            )
        # This raises an error if `constraints` has a name or a kind that is not known.
        declared_bijectors(jax.tree.map(lambda a: jnp.asarray(a, float), copula))
        start = []
        for constraint, value in zip(constraints, map(float, np.array(values)), strict=True):
            if constraint not in _SCALES:
                raise ValueError(
                    f'A parameter of {name} is one number, so it cannot be a "{constraint}".'
                )
            try:
                start.append(_SCALES[constraint].coordinate(value))
            except ValueError:
                raise ValueError(f'{name} is given {value}, which is not "{constraint}".') from None
        return cls(structure, constraints, tuple(start))


class Family(NamedTuple):
    """A copula's class and its rotations in degrees, outermost first.

    Unlike a copula, a family compares by value, so it can be a static argument of `jit`.
    """

    kind: type[Copula]
    turns: tuple[int, ...] = ()
    own: UsersCopula | None = None  # None for a built-in family

    @classmethod
    def of(cls, copula: Copula | None) -> "Family":
        """Return the family of this copula, or the Gaussian family for None."""
        if copula is None:
            return cls(copulas.Gaussian)
        if isinstance(copula, copulas.Rotated):
            inner = cls.of(copula.copula)
            return inner._replace(turns=(copula.degrees, *inner.turns))
        if not isinstance(copula, Copula):
            raise TypeError(f"copula must be a copula like js.copulas.Clayton(1), not {copula!r}.")
        if copula.event_shape != (2,) or copula.batch_shape:
            raise ValueError("copula must be a single copula of two variables.")
        return cls(type(copula), (), UsersCopula.of(copula) if _is_users(copula) else None)

    def __str__(self) -> str:
        return " ".join([*(f"{degrees}-degree" for degrees in self.turns), self.kind.__name__])

    @property
    def is_fixed(self) -> bool:
        """Return whether the family has no parameters to fit."""
        return not self.own.start if self.own else search_range_of(self.kind) is None

    @property
    def _range(self) -> SearchRange:
        box = _users_range(*self.own[1:]) if self.own else search_range_of(self.kind)
        assert box is not None
        return box

    @property
    def bounds(self) -> Bounds:
        return Bounds(self._range.low, self._range.high, (1.0,) * len(self._range.low))

    def at(self, x: Array) -> Copula:
        """Return the copula at the coordinates `x`."""
        arguments = [] if self.is_fixed else self._range.arguments(x)
        copula = self.own.structure.unflatten(arguments) if self.own else self.kind(*arguments)
        for degrees in reversed(self.turns):
            copula = copulas.Rotated(copula, degrees)
        return copula

    def where_valid(self, x: Array, value: Array) -> Array:
        """Return `value`, or NaN if the coordinates `x` give a user's copula that is not valid."""
        return jnp.where(copula_law(self.at(x))[1], value, jnp.nan) if self.own else value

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
    found = jnp.zeros(copula.batch_shape, bool)
    box = _users_range(_constraints(copula), ()) if _is_users(copula) else search_range_of(copula)
    if box is None:
        return found
    values = jax.tree.leaves(copula)
    limits = box.arguments(jnp.array([box.low, box.high], values[0].dtype))
    for value, ends in zip(values, limits, strict=True):
        found |= jnp.isclose(value, ends[0], 1e-6, 1e-9) | jnp.isclose(value, ends[1], 1e-6, 1e-9)
    return found

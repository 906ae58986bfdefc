"""What every copula does."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxscore.copulas._dependence import Dependence, LogTails
from jaxscore.copulas._users import law_of
from jaxscore.core import subclasses
from jaxscore.core.arrays import (
    Numbers,
    Shape,
    as_floats,
    as_shape,
    cast,
    float_types,
    joint_shape,
    masked,
    open_interval,
    open_uniform,
)
from jaxscore.core.batches import map_blocks, map_cases, points_per_owner
from jaxscore.core.bijectors import Bijector
from jaxscore.core.cases import Batched
from jaxscore.core.devices import over_devices
from jaxscore.core.labels import Labelled, agreed, labels_of
from jaxscore.core.points import coordinates, map_variables
from jaxscore.core.stacking import Stackable, aligned


class SearchRange(NamedTuple):
    """A family as a box of coordinates for rolling fits. The first orders it by dependence.

    Each family's box ends near a Kendall's τ of 0.99.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    arguments: Callable[[Array], list[Array]]  # the constructor's, at coordinates (..., k)
    near: Callable[[Array], list[Array]]  # coordinates with about this Kendall's τ


class Copula(Labelled, Stackable):
    """A batch of distributions on the unit cube with uniform margins: an immutable pytree.

    For a bivariate family of your own, subclass it and define `cdf(u)` in JAX, for `u` of shape
    `(..., 2)`. The density and the draws follow, or `log_prob(u)` may give the first. Parameters
    and `constraints` are as for `js.Forecast`.

    >>> class Farlie(js.copulas.Copula):
    ...     theta: float
    ...     constraints = {"theta": "correlation"}
    ...     def cdf(self, u):
    ...         return u.prod(-1) * (1 + self.theta * (1 - u).prod(-1))
    >>> print(f"{Farlie(0.5).log_prob([0.25, 0.25]):.4f}")
    0.1178
    """

    _axes: ClassVar = {}
    _names: ClassVar[tuple[str, ...]] = ()  # on the command line
    _search_range: ClassVar[SearchRange | None] = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if cls is Copula:
            raise TypeError("js.copulas.Copula is a base class: subclass it, and define cdf.")
        subclasses.register(cls)
        return super().__new__(cls, *args, **kwargs)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Fill the annotated fields, as a dataclass would."""
        if args or kwargs:
            subclasses.fill_fields(self, args, kwargs)

    @property
    def batch_shape(self) -> Shape:
        """The leading axes, one entry a case."""
        return subclasses.batch_shape(self)

    @property
    def event_shape(self) -> Shape:
        """`(d,)`."""
        return (2,)

    @subclasses.derived
    def cdf(self, u: Numbers) -> Float[Array, "..."]:
        """P(U ≤ u). `u` is `(..., d)`, and broadcasts with the batch."""
        return _pointwise(_cdf, self, self._as_points(u))

    @subclasses.derived
    def log_prob(self, u: Numbers) -> Float[Array, "..."]:
        """The log density at `u`. On the cube's boundary, it is the value just inside."""
        return _pointwise(_log_density, self, self._as_points(u))

    @subclasses.derived
    def sample(self, key: Array, shape: int | Shape = ()) -> Float[Array, "... d"]:
        """Independent draws, of shape `shape + batch_shape + (d,)`."""
        return _sample(aligned(self), key, as_shape(shape))

    def _as_points(self, u: Numbers) -> Array:
        agreed(labels_of(self, "the copula"), labels_of(u, "u", ("variables",)))
        points = as_floats(u, "u", lambda host: ~((host < 0) | (host > 1)), "lie between 0 and 1")
        if points.ndim == 0 or not self._joins(points.shape[-1]):
            raise ValueError(f"u must have shape (..., {self.event_shape[0]}), not {points.shape}.")
        joint_shape(**{"the copula": self.batch_shape, "u": points.shape[:-1]})
        return points

    def _joins(self, dim: int) -> bool:
        return self.event_shape == (dim,)

    def _marginal(self, variables: Array) -> "Copula":
        """The copula of variables (k,), or (P, k) on a new last batch axis.

        This serves a family of two variables that is symmetric in them, and `Independence`.
        """
        chosen = np.asarray(variables) if subclasses.formula(self, "cdf") else [0, 1]
        if (np.mod(chosen, 2) != [0, 1]).any():
            raise ValueError("A copula of your own may not be symmetric, so keep its order.")
        if variables.ndim <= 1:
            return self
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], self)

    def _checked(self) -> tuple[Dependence, Bool[Array, "*batch"]]:
        """Its law, with harmless parameters in place of bad ones, and which cases are good."""
        return law_of(self)

    def _bijectors(self) -> dict[str, Bijector]:
        """How `fit` may move each field that is an array."""
        return subclasses.declared_bijectors(self)


def named_families(base: type[Copula] = Copula) -> dict[str, type[Copula]]:
    """Every family that has been defined, by each of its names on the command line."""
    found = dict.fromkeys(vars(base).get("_names", ()), base)
    for family in base.__subclasses__():
        found |= named_families(family)
    return found


def _cdf(copula: Dependence, u: Array) -> Array:
    value = copula._tail_cdf(map_variables(LogTails.of, coordinates(u)))
    return value + lax.stop_gradient(jnp.clip(value, 0.0, u.min(-1)) - value)


def _log_density(copula: Dependence, u: Array) -> Array:
    return copula._log_density(map_variables(LogTails.of, coordinates(u)))


def _pointwise(fn: Callable[[Dependence, Array], Array], copula: Copula, u: Array) -> Array:
    return over_devices(_at_points, (aligned(copula), Batched(u, 1)), (), (fn,))


def _at_points(copula: Copula, u: Array, fn: Callable[[Dependence, Array], Array]) -> Array:
    result_type, dtype = float_types(copula, u)
    (law, valid), u = cast(copula, dtype)._checked(), cast(u, dtype)
    inside, each = (u >= 0) & (u <= 1), law._work()

    def evaluate(case: tuple[Dependence, Array], points: Array) -> Array:
        return map_blocks(partial(fn, case[0]), points, each, recompute=each > 1)

    work = each * points_per_owner(valid.shape, u)
    value = map_cases(evaluate, (law, valid), valid.shape, jnp.where(inside, u, 0.5), work)
    return masked(value, valid, inside.all(-1)).astype(result_type)


@partial(jax.jit, static_argnums=2)
def _sample(copula: Copula, key: Array, shape: Shape) -> Array:
    whole = *shape, *copula.batch_shape, *copula.event_shape
    u = open_uniform(key, whole, float_types(copula)[1])
    return over_devices(_from_uniform, (copula, Batched(u, 1)), (), ())


def _from_uniform(copula: Copula, u: Array) -> Array:
    result_type, dtype = float_types(copula)
    checked, valid = cast(copula, dtype)._checked()
    work = points_per_owner(valid.shape, u)
    draws = map_cases(lambda one, u: one._from_uniform(u), checked, valid.shape, u, work)
    return masked(open_interval(draws), valid[..., None]).astype(result_type)

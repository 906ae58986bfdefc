"""The base class of all copulas, with their public CDF, density and random draws."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxscore.copulas._dependence import Dependence, LogTails
from jaxscore.copulas._users import dependence_from_cdf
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
    whole_number,
)
from jaxscore.core.bijectors import Bijector
from jaxscore.core.cases import Batched
from jaxscore.core.derivatives import corrected
from jaxscore.core.labels import Labelled, agreed, labels_of
from jaxscore.core.points import coordinates, map_variables
from jaxscore.core.stacking import Stackable, aligned
from jaxscore.runtime.batches import map_blocks, map_cases, points_per_forecast
from jaxscore.runtime.devices import over_devices


class SearchRange(NamedTuple):
    """The box of coordinates in which rolling fits search for a family's parameters.

    The dependence grows with the first coordinate. Each box ends near a Kendall's τ of 0.99.

    Attributes:
        low: The lower end of each of the k coordinates.
        high: The upper end of each coordinate.
        arguments: A function from coordinates `(..., k)` to the constructor's arguments.
        near: A function from Kendall's τ to coordinates that give roughly that τ.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    arguments: Callable[[Array], list[Array]]
    near: Callable[[Array], list[Array]]


class Copula(Labelled, Stackable):
    """A batch of distributions on the unit cube with uniform margins, as an immutable pytree.

    To add a bivariate family of your own, subclass `Copula` and define `cdf(u)` in JAX, for `u` of
    shape `(..., 2)`. The density and the draws are derived from the CDF. You may also define
    `log_prob(u)`, which then gives the density. Declare parameters and `constraints` as for
    `js.Forecast`.

    >>> class Farlie(js.copulas.Copula):
    ...     theta: float
    ...     constraints = {"theta": "correlation"}
    ...     def cdf(self, u):
    ...         return u.prod(-1) * (1 + self.theta * (1 - u).prod(-1))
    >>> print(f"{Farlie(0.5).log_prob([0.25, 0.25]):.4f}")
    0.1178
    """

    _axes: ClassVar = {}
    _names: ClassVar[tuple[str, ...]] = ()  # the family's names on the command line
    _search_range: ClassVar[SearchRange | None] = None

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        if cls is Copula:
            raise TypeError("js.copulas.Copula is a base class: subclass it, and define cdf.")
        subclasses.register(cls)
        return super().__new__(cls, *args, **kwargs)

    def __init__(self, *args: object, **kwargs: object) -> None:
        """Fill the annotated fields, as a dataclass would."""
        if args or kwargs:
            subclasses.fill_fields(self, args, kwargs)

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch, which has one entry per case."""
        return subclasses.batch_shape(self)

    @property
    def event_shape(self) -> Shape:
        """The shape `(d,)` of one point, where d is the number of variables.

        It is `(2,)` for a family that joins any number, which takes d from its points or margins.
        """
        return (2,)

    @subclasses.derived
    def cdf(self, u: Numbers) -> Float[Array, "..."]:
        """Return the cumulative distribution function C(u) = P(U₁ ≤ u₁, ..., U_d ≤ u_d).

        Args:
            u: Points of the unit cube, of shape `(..., d)`. The leading axes broadcast with the
                batch.

        Returns:
            One probability per point, with the broadcast shape of the batch and `u.shape[:-1]`.

        >>> print(f"{js.copulas.Clayton(2).cdf([0.5, 0.9]):.5f}")
        0.48595
        """
        return pointwise(_cdf, self, self._as_points(u))

    @subclasses.derived
    def log_prob(self, u: Numbers) -> Float[Array, "..."]:
        """Return the logarithm of the density, which is ∂²C / ∂u ∂v for two variables.

        On the boundary of the cube, it returns the value just inside.

        Args:
            u: Points of the unit cube, of shape `(..., d)`. The leading axes broadcast with the
                batch.

        Returns:
            One value per point, with the broadcast shape of the batch and `u.shape[:-1]`.

        >>> print(js.copulas.Independence().log_prob([0.5, 0.9]))
        0.0
        """
        return pointwise(_log_density, self, self._as_points(u))

    @subclasses.derived
    def sample(
        self, key: Array, shape: int | Shape = (), *, dim: int | None = None
    ) -> Float[Array, "... d"]:
        """Return independent random draws from the copula.

        Args:
            key: A JAX random key.
            shape: The number of draws per case, or their shape.
            dim: The number of variables d, for a family that joins any number. The default is the
                length in `event_shape`.

        Returns:
            Points strictly inside the unit cube, of shape `shape + batch_shape + (d,)`.

        >>> import jax
        >>> print(js.copulas.Independence().sample(jax.random.key(0), 5).shape)
        (5, 2)
        >>> print(js.copulas.Gumbel(2).sample(jax.random.key(0), 5, dim=4).shape)
        (5, 4)
        """
        dim = self.event_shape[0] if dim is None else whole_number(dim, "dim", 2)
        if not self._joins(dim):
            raise ValueError(f"The copula joins {self.event_shape[0]} variables, but dim is {dim}.")
        self._require_valid_in(dim)
        return _sample(aligned(self), key, as_shape(shape), dim)

    def _as_points(self, u: Numbers) -> Array:
        agreed(labels_of(self, "the copula"), labels_of(u, "u", ("variables",)))
        points = as_floats(u, "u", lambda host: ~((host < 0) | (host > 1)), "lie between 0 and 1")
        if points.ndim == 0 or not self._joins(points.shape[-1]):
            raise ValueError(f"u must have shape (..., {self.event_shape[0]}), not {points.shape}.")
        self._require_valid_in(points.shape[-1])
        joint_shape(**{"the copula": self.batch_shape, "u": points.shape[:-1]})
        return points

    def _joins(self, dim: int) -> bool:
        """Return whether the copula can join `dim` margins."""
        return self.event_shape == (dim,)

    def _require_valid_in(self, dim: int) -> None:
        """Raise an error if a concrete parameter is not valid for `dim` variables."""

    def _marginal(self, variables: Array) -> "Copula":
        """Return the copula of the variables `(k,)`, or of P sets `(P, k)` on a new batch axis.

        The new axis comes last. This default serves the families that are symmetric in their
        variables.
        """
        chosen = np.asarray(variables) if subclasses.formula(self, "cdf") else [0, 1]
        if (np.mod(chosen, 2) != [0, 1]).any():
            raise ValueError("Your own copula might be asymmetric. Keep its variables in order.")
        if variables.ndim <= 1:
            return self
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], self)

    def _checked(self) -> tuple[Dependence, Bool[Array, "*batch"]]:
        """Return the formulas and which cases are valid. Invalid cases get placeholders."""
        if not subclasses.formula(self, "cdf"):
            raise TypeError(f"{type(self).__name__} must define cdf(u), which returns P(U ≤ u).")
        return dependence_from_cdf(self, tuple(self.batch_shape))

    def _checked_in(self, dim: int) -> tuple[Dependence, Bool[Array, "*batch"]]:
        """Return the same as `_checked`, for any number of variables that the copula joins."""
        return self._checked()

    def _bijectors_in(self, dim: int) -> dict[str, Bijector]:
        """Return, by dotted path, the bijectors of the parameters whose range `dim` narrows."""
        return {}

    def _bijectors(self) -> dict[str, Bijector]:
        """Return, for each array field, the bijector through which `js.fit` moves it."""
        return subclasses.declared_bijectors(self)


def named_families(base: type[Copula] = Copula) -> dict[str, type[Copula]]:
    """Return every family that has been defined, under each of its command-line names."""
    found = dict.fromkeys(vars(base).get("_names", ()), base)
    for family in base.__subclasses__():
        found |= named_families(family)
    return found


def _cdf(copula: Dependence, u: Array) -> Array:
    """Return C(u), clipped to [0, min u] against rounding without changing its gradient."""
    value = copula._tail_cdf(map_variables(LogTails.of, coordinates(u)))
    return corrected(value, jnp.clip(value, 0.0, u.min(-1)))


def _log_density(copula: Dependence, u: Array) -> Array:
    return copula._log_density(map_variables(LogTails.of, coordinates(u)))


def pointwise(fn: Callable[[Dependence, Array], Array], copula: Copula, u: Array) -> Array:
    """Return `fn` of each case at its points, on the devices that hold the cases."""
    return over_devices(_at_points, (aligned(copula), Batched(u, 1)), (), (fn,))


def _at_points(copula: Copula, u: Array, fn: Callable[[Dependence, Array], Array]) -> Array:
    """Return `fn` at each point, or NaN for an invalid case or a point outside the cube."""
    result_type, dtype = float_types(copula, u)
    (law, valid), u = cast(copula, dtype)._checked_in(u.shape[-1]), cast(u, dtype)
    inside, point_work = (u >= 0) & (u <= 1), law._work()

    def evaluate(case: tuple[Dependence, Array], points: Array) -> Array:
        return map_blocks(partial(fn, case[0]), points, point_work, recompute=point_work > 1)

    work = point_work * points_per_forecast(valid.shape, u)
    value = map_cases(evaluate, (law, valid), valid.shape, jnp.where(inside, u, 0.5), work)
    return masked(value, valid, inside.all(-1)).astype(result_type)


@partial(jax.jit, static_argnums=(2, 3))
def _sample(copula: Copula, key: Array, shape: Shape, dim: int) -> Array:
    whole = *shape, *copula.batch_shape, dim
    u = open_uniform(key, whole, float_types(copula)[1])
    return over_devices(_from_uniform, (copula, Batched(u, 1)), (), ())


def _from_uniform(copula: Copula, u: Array) -> Array:
    result_type, dtype = float_types(copula)
    checked, valid = cast(copula, dtype)._checked_in(u.shape[-1])
    work = checked._setup_work() + points_per_forecast(valid.shape, u)
    draws = map_cases(lambda one, u: one._from_uniform(u), checked, valid.shape, u, work)
    return masked(open_interval(draws), valid[..., None]).astype(result_type)

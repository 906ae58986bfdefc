"""Ensemble forecasts, which consist of finitely many members with one weight each."""

import numbers
from contextlib import nullcontext
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import bijectors
from jaxscore.core.arrays import (
    Numbers,
    Shape,
    as_floats,
    concrete_in_place,
    flag,
    is_not_infinite,
    joint_shape,
    namespace,
)
from jaxscore.core.labels import with_axis_moved
from jaxscore.core.probabilities import are_weights, as_probabilities, without_subnormals
from jaxscore.core.pytree import pytree, set_fields, static, unchecked
from jaxscore.core.stacking import batch_property
from jaxscore.forecasts.base import Forecast, WithQuantile, with_variable_axis
from jaxscore.forecasts.discrete import DiscreteLaw


@pytree
class _Members(Forecast):
    """The base of both ensembles. `_event_ndim` is 1 if there is an axis of variables, else 0."""

    _event_ndim: ClassVar[int]

    members: Float[Array, "..."]
    weights: Float[Array, "... N"] | None
    omit_nan: bool = static()

    def __init__(
        self, members: Numbers, weights: Numbers | None, omit_nan: bool, axis: int
    ) -> None:
        members, weights = self._with_stored_axis(members, weights, axis)
        given, omit_nan = members, flag(omit_nan, "omit_nan")
        members = as_floats(given, "members", is_not_infinite, "not be infinite")
        case_shape = members.shape[-1 - self._event_ndim :]
        if len(case_shape) <= self._event_ndim or 0 in case_shape:
            layout = "(..., N, d)" if self._event_ndim else "(..., N)"
            raise ValueError(f"members must be {layout} with N ≥ 1, not {members.shape}.")
        if weights is not None:
            count, shape = case_shape[0], as_floats(weights, "weights").shape
            if shape[-1:] != (count,):
                raise ValueError(
                    f"There are {count} members, so weights must be (..., {count}), not {shape}."
                )
            joint_shape(members=members.shape[: -len(case_shape)], weights=shape[:-1])
            if omit_nan:
                weights = _without_omitted(weights, given, self._event_ndim)
            weights = as_probabilities(weights, "weights")
        set_fields(self, members=members, weights=weights, omit_nan=omit_nan)

    @classmethod
    def _with_stored_axis(
        cls, members: Numbers, weights: Numbers | None, axis: int
    ) -> tuple[Numbers, Numbers | None]:
        """Return the members and weights with the member axis moved to just after the batch."""
        place = -1 - cls._event_ndim
        if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
            raise TypeError(f"axis must be a Python integer, not {axis!r}.")
        if axis == place:
            return members, weights
        members = _as_array(members, "members")
        ndim, batch = members.ndim, members.ndim - cls._event_ndim
        if not -ndim <= int(axis) < ndim or axis % ndim >= batch:
            last = "; the last is the variables' axis" * cls._event_ndim
            raise ValueError(f"members of shape {members.shape} have no member axis {axis}{last}.")
        if axis % ndim == batch - 1:
            return members, weights
        if weights is not None and (weights := _as_array(weights, "weights")).ndim > 1:
            if weights.ndim != batch or weights.shape[axis % ndim] != members.shape[axis]:
                raise ValueError(
                    f"With axis={axis}, weights must be ({members.shape[axis]},) or be laid out "
                    f"as the members are, {members.shape[:batch]}, not {weights.shape}."
                )
            weights = with_axis_moved(weights, axis % ndim, batch - 1)
        return with_axis_moved(members, axis % ndim, batch - 1), weights

    def _keep_labels(self, arguments: dict[str, Any]) -> None:
        axis = arguments.get("axis", -1 - self._event_ndim)
        members, weights = arguments["members"], arguments.get("weights")
        members, weights = self._with_stored_axis(members, weights, axis)
        super()._keep_labels({"members": members, "weights": weights})

    @batch_property
    def batch_shape(self) -> Shape:
        weights = () if self.weights is None else self.weights.shape[:-1]
        return joint_shape(members=self.members.shape[: -1 - self._event_ndim], weights=weights)

    @property
    def event_shape(self) -> Shape:
        return self.members.shape[self.members.ndim - self._event_ndim :]

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        spread = jnp.nanstd(self.members, axis=-1 - self._event_ndim, keepdims=True)
        size = jnp.nanmax(jnp.abs(self.members))
        unit = jnp.where(spread > 0, spread, jnp.where(size > 0, size, 1.0))
        weights = {} if self.weights is None else {"weights": bijectors.simplex(self.weights)}
        return {"members": bijectors.real(self.members, unit), **weights}

    def _marginal(self, variables: Array) -> Forecast:
        members, weights = self.members, self.weights
        if self.omit_nan:  # A member with a NaN in any variable is omitted from every margin.
            members = jnp.where(jnp.isnan(members).any(-1, keepdims=True), jnp.nan, members)
        members = jnp.take(members, variables, -1)
        if variables.ndim == 2:
            members = members.swapaxes(-3, -2)
            weights = None if weights is None else weights[..., None, :]
        family = MultivariateEnsemble if variables.ndim else Ensemble
        return unchecked(family, members=members, weights=weights, omit_nan=self.omit_nan)

    def _law(self) -> tuple[DiscreteLaw, Array]:
        points = with_variable_axis(self.members, self.event_shape)
        points = jnp.broadcast_to(points, self.batch_shape + points.shape[-2:])
        weights = jnp.ones((), points.dtype) if self.weights is None else self.weights
        weights = without_subnormals(weights)
        # Check before broadcasting, because XLA is slow to fold a sum over a large constant.
        valid = jnp.broadcast_to(are_weights(jnp.atleast_1d(weights)), self.batch_shape)
        weights = jnp.broadcast_to(weights, points.shape[:-1])
        usable = jnp.isfinite(points).all(-1)
        omitted = jnp.isnan(points).any(-1) & self.omit_nan
        valid &= (usable | omitted).all(-1) & (usable & (weights > 0)).any(-1)
        weights = jnp.where(valid[..., None], jnp.where(usable, weights, 0.0), 1.0)
        usable = (usable & valid[..., None])[..., None]
        placeholder: Array | float = 0.0
        if self.omit_nan:  # An omitted member copies a usable one, so that it widens no range.
            first = jnp.argmax(usable, axis=-2, keepdims=True)
            placeholder = jnp.take_along_axis(jnp.where(usable, points, 0.0), first, axis=-2)
        points = jnp.where(usable, points, lax.stop_gradient(placeholder))
        return DiscreteLaw(points, weights), valid


def _as_array(value: Numbers, name: str) -> Any:
    """Return an array of any kind unchanged, so that it keeps its labels, and convert the rest."""
    return value if hasattr(value, "ndim") else as_floats(value, name)


def _without_omitted(weights: Numbers, members: Numbers, event_ndim: int) -> Numbers:
    """Return the weights, with 0 for each NaN whose member is omitted in every case it serves."""
    array = concrete_in_place(weights, "weights")
    # Concrete weights stay concrete under `jit`, so that they are still checked.
    with nullcontext() if array is None else jax.ensure_compile_time_eval():
        if array is not None and not namespace(array).isnan(array).any():
            return weights
        weights, missing = as_floats(weights, "weights"), jnp.isnan(as_floats(members, "members"))
        missing = missing.any(-1) if event_ndim else missing
        missing = jnp.broadcast_to(missing, jnp.broadcast_shapes(missing.shape, weights.shape))
        shared = tuple(axis for axis in range(-weights.ndim, 0) if weights.shape[axis] == 1)
        missing = missing.all(tuple(range(missing.ndim - weights.ndim))).all(shared, keepdims=True)
        empty = missing.all(-1, keepdims=True)  # A case with no members scores NaN, with no error.
        return jnp.where(missing & jnp.isnan(weights), jnp.where(empty, 1.0, 0.0), weights)


@pytree
class Ensemble(_Members, WithQuantile):
    """A forecast of one variable that consists of N weighted members.

    Its CDF is F(z) = Σₙ pₙ 1{xₙ ≤ z}, where xₙ are the members and pₙ are their weights.

    Args:
        members: The members x, of shape `(..., N)`.
        weights: The weights p, of shape `(..., N)`. They are normalised to sum to one, and are
            equal by default.
        omit_nan: If True, a member that is NaN is left out, and its weight may be NaN too. If
            False, such a member makes its case NaN.
        axis: The axis of `members` that runs over the members. It also applies to `weights` if they
            have several axes. Both are stored with the members on the last axis.

    >>> print(js.crps(js.Ensemble([1, 3]), 2))
    0.5
    """

    _event_ndim = 0
    _axes: ClassVar = {"members": ("members",), "weights": ("members",)}

    def __init__(
        self,
        members: Numbers,
        weights: Numbers | None = None,
        omit_nan: bool = False,
        *,
        axis: int = -1,
    ) -> None:
        super().__init__(members, weights, omit_nan, axis)


@pytree
class MultivariateEnsemble(_Members):
    """A forecast of d variables that consists of N weighted members.

    Its CDF is F(z) = Σₙ pₙ 1{xₙ ≤ z in every variable}, where xₙ are the members and pₙ are their
    weights.

    Args:
        members: The members x, of shape `(..., N, d)`.
        weights: The weights p, of shape `(..., N)`. They are normalised to sum to one, and are
            equal by default.
        omit_nan: If True, a member with a NaN in any variable is left out, and its weight may be
            NaN too. If False, such a member makes its case NaN.
        axis: The axis of `members` that runs over the members. It also applies to `weights` if they
            have several axes. Both are stored in the shapes given above.

    >>> print(js.MultivariateEnsemble([[0, 0], [1, 2]]).cdf([1, 1]))
    0.5
    """

    _event_ndim = 1
    _axes: ClassVar = {"members": ("members", "variables"), "weights": ("members",)}

    def __init__(
        self,
        members: Numbers,
        weights: Numbers | None = None,
        omit_nan: bool = False,
        *,
        axis: int = -2,
    ) -> None:
        super().__init__(members, weights, omit_nan, axis)

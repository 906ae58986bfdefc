"""Ensembles: finitely many members, each with a weight."""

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
    flag,
    is_not_infinite,
    joint_shape,
    known_in_place,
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
        own = members.shape[-1 - self._event_ndim :]
        if len(own) <= self._event_ndim or 0 in own:
            layout = "(..., N, d)" if self._event_ndim else "(..., N)"
            raise ValueError(f"members must be {layout} with N ≥ 1, not {members.shape}.")
        if weights is not None:
            shape = as_floats(weights, "weights").shape
            if shape[-1:] != own[:1]:
                raise ValueError(
                    f"There are {own[0]} members, so weights must be (..., {own[0]}), not {shape}."
                )
            joint_shape(members=members.shape[: -len(own)], weights=shape[:-1])
            if omit_nan:
                weights = _without_omitted(weights, given, self._event_ndim)
            weights = as_probabilities(weights, "weights")
        set_fields(self, members=members, weights=weights, omit_nan=omit_nan)

    @classmethod
    def _with_stored_axis(
        cls, members: Numbers, weights: Numbers, axis: Any
    ) -> tuple[Numbers, Numbers]:
        """With the member axis in its stored place."""
        place = -1 - cls._event_ndim
        if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
            raise TypeError(f"axis must be a Python integer, not {axis!r}.")
        if axis == place:
            return members, weights
        members = _as_array(members, "members")
        ndim, batch = members.ndim, members.ndim - cls._event_ndim
        if not -ndim <= int(axis) < ndim or axis % ndim >= batch:
            last = "; the last is the variables'" * cls._event_ndim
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
        members, weights = self._with_stored_axis(
            arguments["members"], arguments.get("weights"), axis
        )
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
        if self.omit_nan:  # a member that is left out is left out of every margin
            members = jnp.where(jnp.isnan(members).any(-1, keepdims=True), jnp.nan, members)
        members = jnp.take(members, variables, -1)
        if variables.ndim == 2:
            members = members.swapaxes(-3, -2)
            weights = None if weights is None else weights[..., None, :]
        family = MultivariateEnsemble if variables.ndim else Ensemble
        return unchecked(family, members=members, weights=weights, omit_nan=self.omit_nan)

    def _law(self) -> tuple["DiscreteLaw", Array]:
        points = with_variable_axis(self.members, self.event_shape)
        points = jnp.broadcast_to(points, self.batch_shape + points.shape[-2:])
        weights = jnp.ones((), points.dtype) if self.weights is None else self.weights
        weights = without_subnormals(weights)
        # Checked before they are broadcast, since XLA is slow to fold a sum over a large constant.
        valid = jnp.broadcast_to(are_weights(jnp.atleast_1d(weights)), self.batch_shape)
        weights = jnp.broadcast_to(weights, points.shape[:-1])
        usable = jnp.isfinite(points).all(-1)
        excused = jnp.isnan(points).any(-1) & self.omit_nan
        valid &= (usable | excused).all(-1) & (usable & (weights > 0)).any(-1)
        weights = jnp.where(valid[..., None], jnp.where(usable, weights, 0.0), 1.0)
        usable = (usable & valid[..., None])[..., None]
        filler: Array | float = 0.0
        if self.omit_nan:  # an omitted member sits among the others, so it stretches no range
            first = jnp.argmax(usable, axis=-2, keepdims=True)
            filler = jnp.take_along_axis(jnp.where(usable, points, 0.0), first, axis=-2)
        return DiscreteLaw(jnp.where(usable, points, lax.stop_gradient(filler)), weights), valid


def _as_array(value: Numbers, name: str) -> Any:
    return value if hasattr(value, "ndim") else as_floats(value, name)


def _without_omitted(weights: Numbers, members: Numbers, event_ndim: int) -> Numbers:
    """The weights, with zero for a NaN whose member is omitted in every case that it serves."""
    array = known_in_place(weights, "weights")
    # Concrete weights stay concrete under `jit`, so that they are still checked.
    with nullcontext() if array is None else jax.ensure_compile_time_eval():
        if array is not None and not namespace(array).isnan(array).any():
            return weights
        weights, missing = as_floats(weights, "weights"), jnp.isnan(as_floats(members, "members"))
        missing = missing.any(-1) if event_ndim else missing
        missing = jnp.broadcast_to(missing, jnp.broadcast_shapes(missing.shape, weights.shape))
        shared = tuple(axis for axis in range(-weights.ndim, 0) if weights.shape[axis] == 1)
        missing = missing.all(tuple(range(missing.ndim - weights.ndim))).all(shared, keepdims=True)
        empty = missing.all(-1, keepdims=True)  # such a case scores NaN, and is no error
        return jnp.where(missing & jnp.isnan(weights), jnp.where(empty, 1.0, 0.0), weights)


@pytree
class Ensemble(_Members, WithQuantile):
    """F(z) = Σ p 1{x ≤ z}, over N members x of one variable.

    Args:
        members: x, `(..., N)`.
        weights: p, `(..., N)`, which is normalised; by default equal.
        omit_nan: Leave out a member that has a NaN, whose weight may then be NaN too. Otherwise it
            makes its case NaN.
        axis: Where the members lie in what is given, and in weights of several axes. They are
            stored as above.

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
    """F(z) = Σ p 1{x ≤ z in every variable}, over N members x.

    Args:
        members: x, `(..., N, d)`.
        weights: p, `(..., N)`, which is normalised; by default equal.
        omit_nan: Leave out a member that has a NaN, whose weight may then be NaN too. Otherwise it
            makes its case NaN.
        axis: Where the members lie in what is given, and in weights of several axes. They are
            stored as above.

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

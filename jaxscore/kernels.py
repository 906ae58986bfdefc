"""Kernels w. A forecast's density f is smoothed to g = f ∗ w before it is compared."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import (
    Numbers,
    Shape,
    as_setting,
    flag,
    is_positive,
    per_variable,
    require,
    whole_number,
)
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.functions import call_on_points, require_callable
from jaxscore.core.points import Point, map_variables, scratch_factor
from jaxscore.core.pytree import pytree, set_fields, static, with_fields
from jaxscore.core.stacking import Stackable, aligned
from jaxscore.forecasts.discrete import DiscreteLaw, offsets
from jaxscore.forecasts.law import Landmarks, Law, with_density
from jaxscore.special import normal
from jaxscore.special.powers import product_ramp, ramp, shifted_moment
from jaxscore.weights._factors import Factor

__all__ = ["Custom", "Dirac", "Gaussian", "Heaviside", "Ramp"]


class _Kernel(ABC):
    """What the methods ask of a kernel. They are chosen by its properties, not its class."""

    _is_pointwise = False  # whether w is a spike, so that the score has a term at y itself
    _is_separable = False  # whether w has a `_factor` a variable, with the integral `_between`
    _is_integrable = False  # whether g vanishes away from its landmarks, so that h = 1 will do

    @property
    def _order(self) -> int | None:
        """The order of the partial moment that g is, if it is one."""
        return None

    @property
    def _is_monotone(self) -> bool:
        """Whether g never falls along an axis."""
        return self._order is not None

    @property
    def _is_step(self) -> bool:
        """Whether g is a CDF."""
        return self._order == 0

    def _resolved(self, event_shape: Shape, dtype: Any) -> tuple["_Kernel", Array | bool]:
        """The kernel fitted to the forecast's variables and type, and whether it is valid."""
        return self, True

    @abstractmethod
    def _convolve(self, law: Law, z: Point) -> Array:
        """g(z)."""

    def _work(self, law: Law) -> int:
        """The numbers held in an intermediate for each value of g."""
        return law.work(0)

    def _landmarks(self, law: Law, axis: int) -> Landmarks:
        """Where g varies."""
        return law.landmarks(axis)


class _Function(_Kernel):
    """A kernel that is an ordinary function. A new one needs only `_at`."""

    @abstractmethod
    def _at(self, u: Point) -> Array:
        """w(u)."""

    def _convolve(self, law: Law, z: Point) -> Array:
        return law.expect(lambda x: self._at(offsets(z, x)))

    def _work(self, law: Law) -> int:
        return law.size * scratch_factor(law.dim) * (1 if isinstance(law, DiscreteLaw) else 2048)


@pytree
class Dirac(_Kernel):
    """w is a spike at zero, so there is no smoothing: g is the density.

    See Section 3.2 of the paper.

    >>> print(f"{js.convolve(js.Normal(0, 1), [0], kernel=js.kernels.Dirac())[0]:.4f}")
    0.3989
    """

    _is_pointwise = _is_separable = _is_integrable = True

    def __init__(self) -> None: ...

    def _convolve(self, law: Law, z: Point) -> Array:
        return with_density(law).density(z)

    def _work(self, law: Law) -> int:
        return law.size * scratch_factor(law.dim)

    def _landmarks(self, law: Law, axis: int) -> Landmarks:
        return law.density_landmarks(axis)


@pytree
class Ramp(_Function):
    """w(u) = Π u^order / order! for u ≥ 0: g is the lower partial moment.

    See Section 3.2 of the paper.

    Args:
        order: A Python integer. 0 gives the CDF.

    >>> print(js.convolve(js.Ensemble([0]), [3], kernel=js.kernels.Ramp(2)))
    [4.5]
    """

    _is_separable = True

    order: int = static()

    def __init__(self, order: int) -> None:
        set_fields(self, order=whole_number(order, "order", 0))

    @property
    def _order(self) -> int:
        return self.order

    def _convolve(self, law: Law, z: Point) -> Array:
        return law.lower_moment(z, self.order)

    def _work(self, law: Law) -> int:
        return law.work(self.order)

    def _at(self, u: Point) -> Array:
        return product_ramp(u, self.order)

    def _factor(self, u: Array, j: int) -> Array:
        return ramp(u, self.order)

    def _above(self, axis: Factor, a: Array, y: Array) -> Array:
        """∫ w(z − y) h(z) from a upwards, along one axis."""
        start = jnp.maximum(a, y)
        return shifted_moment(axis.moments_above(start, self.order), start - y)

    def _between(self, axis: Factor, a: Array, b: Array, y: Array, j: int) -> Array:
        """∫ w(z − y) h(z) from a to b ≥ a, along axis j."""
        if self.order == 0:
            return axis.mass(jnp.maximum(a, y), jnp.maximum(b, y))
        return jnp.where(b > a, self._above(axis, a, y) - self._above(axis, b, y), 0.0)


@pytree
class Heaviside(_Kernel):
    """w(u) = 1{u ≥ 0}: g is the CDF.

    See Section 3.2 of the paper.

    Args:
        upper: Take w(u) = 1{u ≤ 0}, so that g(z) = P(X ≥ z).

    >>> print(js.convolve(js.Ensemble([0, 1, 2, 3]), [1], kernel=js.kernels.Heaviside(upper=True)))
    [0.75]
    """

    upper: bool = static()

    def __init__(self, upper: bool = False) -> None:
        set_fields(self, upper=flag(upper, "upper"))

    @property
    def _order(self) -> int:
        return 0

    def _convolve(self, law: Law, z: Point) -> Array:
        if self.upper:
            return law.mirrored().lower_moment(map_variables(jnp.negative, z), 0)
        return law.lower_moment(z, 0)


@pytree
class Gaussian(_Function, Stackable):
    """w is a normal density: g is the density of X plus that noise, even for an ensemble.

    See Section 3.1 of the paper.

    Args:
        bandwidth: Its standard deviation: a scalar, or one value a variable.

    >>> print(f"{js.convolve(js.Ensemble([0]), [0], kernel=js.kernels.Gaussian(2))[0]:.4f}")
    0.1995
    """

    _is_separable = _is_integrable = True

    bandwidth: Array

    def __init__(self, bandwidth: Numbers) -> None:
        set_fields(self, bandwidth=as_setting(bandwidth, "bandwidth"))
        require(is_positive(self.bandwidth), "bandwidth must be positive and finite")

    def _missing_axes(self, event_ndim: int) -> list[int]:
        return [max(event_ndim - self.bandwidth.ndim, 0)]

    def _resolved(self, event_shape: Shape, dtype: Any) -> tuple[_Kernel, Array]:
        bandwidth = aligned(self, 1).bandwidth  # so that a stack is not read as one per variable
        bandwidth = per_variable(bandwidth, "bandwidth", math.prod(event_shape), dtype)
        valid = is_positive(bandwidth).all()
        return with_fields(self, bandwidth=jnp.where(valid, bandwidth, 1.0)), valid

    def _convolve(self, law: Law, z: Point) -> Array:
        return law.blurred_density(z, self.bandwidth)

    def _work(self, law: Law) -> int:
        return law.work(None)

    def _landmarks(self, law: Law, axis: int) -> Landmarks:
        marks, width = law.landmarks(axis), self.bandwidth[axis]
        return Landmarks.joined(
            Landmarks.of_bumps(
                marks.centre, jnp.hypot(marks.scale, width), jnp.hypot(marks.ridge, width)
            ),
            Landmarks.of_bumps(marks.breaks, width, width),
            Landmarks.of_tails(marks.tail_centre, jnp.hypot(marks.tail_scale, width), marks.power),
        )

    def _at(self, u: Point) -> Array:
        return normal.product_pdf(u, self.bandwidth)

    def _factor(self, u: Array, j: int) -> Array:
        return normal.product_pdf((u,), self.bandwidth[j : j + 1])

    def _between(self, axis: Factor, a: Array, b: Array, y: Array, j: int) -> Array:
        return axis.bump_mass(a, b, y, self.bandwidth[j])


@pytree
class Custom(_Function):
    """Any function as w, so that g(z) = E fn(z − X).

    See Section 3.1 of the paper.

    Args:
        fn: It maps `(..., d)` to `(...)`, and is elementwise in one variable. Level sets need
            fn ≥ 0. Reuse one function object, since each new one is compiled anew.

    >>> print(js.convolve(js.Ensemble([0, 2]), [5], kernel=js.kernels.Custom(abs)))
    [4.]
    """

    fn: Callable[[Array], Array] = static()
    _elementwise: bool = static(shown=False)

    def __init__(self, fn: Callable[[Array], Array]) -> None:
        require_callable(fn, "fn")
        set_fields(self, fn=fn, _elementwise=False)

    def _resolved(self, event_shape: Shape, dtype: Any) -> tuple[_Kernel, bool]:
        return with_fields(self, _elementwise=not event_shape), True

    def _at(self, u: Point) -> Array:
        value = call_on_points(self.fn, u, self._elementwise, "A Custom kernel's function")
        if jnp.issubdtype(value.dtype, jnp.floating):
            return value.astype(u[0].dtype)
        guarded = refuse_derivative(
            u[0],
            "A Custom kernel that returns booleans or integers is a step function, with no "
            "useful derivative. Use js.kernels.Heaviside, or a continuous function.",
        )
        return jnp.where(jnp.isnan(guarded), guarded, value.astype(guarded.dtype))

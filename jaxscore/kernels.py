"""The kernels w. A score compares the smoothed forecast g = f ∗ w, where f is the density."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from jaxtyping import Array

from jaxscore import smoothing
from jaxscore.core.arrays import Numbers, as_setting, flag, is_positive, require, whole_number
from jaxscore.core.functions import require_callable
from jaxscore.core.pytree import pytree, set_fields, static
from jaxscore.core.stacking import Stackable, aligned

__all__ = ["Custom", "Dirac", "Gaussian", "Heaviside", "Ramp"]


class _Kernel(ABC):
    """The base of the kernels. A kernel checks and holds its arguments; its smoother computes."""

    @abstractmethod
    def _smoother(self) -> smoothing.Smoother: ...


@pytree
class Dirac(_Kernel):
    """The kernel that is a spike at zero. It does not smooth, so g is the forecast's density.

    It gives the quadratic score and the density level sets. See Section 3.2 of the paper.

    >>> print(f"{js.convolve(js.Normal(0, 1), [0], kernel=js.kernels.Dirac())[0]:.4f}")
    0.3989
    """

    def __init__(self) -> None: ...

    def _smoother(self) -> smoothing.Smoother:
        return smoothing.DiracSmoother()


@pytree
class Ramp(_Kernel):
    """The kernel w(u) = Π u^order / order! for u ≥ 0, whose g is a lower partial moment (LPM).

    See equation (7) of the paper.

    Args:
        order: The order of the moment, as a Python integer. Order 0 gives the CDF.

    >>> print(js.convolve(js.Ensemble([0]), [3], kernel=js.kernels.Ramp(2)))
    [4.5]
    """

    order: int = static()

    def __init__(self, order: int) -> None:
        set_fields(self, order=whole_number(order, "order", 0))

    def _smoother(self) -> smoothing.Smoother:
        return smoothing.RampSmoother(self.order)


@pytree
class Heaviside(_Kernel):
    """The step kernel w(u) = 1{u ≥ 0}, whose g is the cumulative distribution function (CDF).

    See Section 3.2 of the paper.

    Args:
        upper: If true, use w(u) = 1{u ≤ 0}, so that g(z) = P(X ≥ z).

    >>> print(js.convolve(js.Ensemble([0, 1, 2, 3]), [1], kernel=js.kernels.Heaviside(upper=True)))
    [0.75]
    """

    upper: bool = static()

    def __init__(self, upper: bool = False) -> None:
        set_fields(self, upper=flag(upper, "upper"))

    def _smoother(self) -> smoothing.Smoother:
        return smoothing.RampSmoother(0, self.upper)


@pytree
class Gaussian(_Kernel, Stackable):
    """The kernel that is a normal density, whose g is the density of X plus that noise.

    Even an ensemble has such a density. See Section 3.1 of the paper.

    Args:
        bandwidth: The standard deviation of the noise: a scalar, or one value per variable.

    >>> print(f"{js.convolve(js.Ensemble([0]), [0], kernel=js.kernels.Gaussian(2))[0]:.4f}")
    0.1995
    """

    bandwidth: Array

    def __init__(self, bandwidth: Numbers) -> None:
        set_fields(self, bandwidth=as_setting(bandwidth, "bandwidth"))
        require(is_positive(self.bandwidth), "bandwidth must be positive and finite")

    def _missing_axes(self, event_ndim: int) -> list[int]:
        return [max(event_ndim - self.bandwidth.ndim, 0)]

    def _smoother(self) -> smoothing.Smoother:
        # Aligning keeps a stack of scalars from being read as one bandwidth per variable.
        return smoothing.GaussianSmoother(aligned(self, 1).bandwidth)


@pytree
class Custom(_Kernel):
    """A kernel given by any function, so that g(z) = E fn(z − X).

    See Section 3.1 of the paper.

    Args:
        fn: A function from shape `(..., d)` to `(...)`. For a univariate forecast it is applied
            elementwise. Level sets need fn ≥ 0. Reuse one function object, because each new one is
            compiled again.

    >>> print(js.convolve(js.Ensemble([0, 2]), [5], kernel=js.kernels.Custom(abs)))
    [4.]
    """

    fn: Callable[[Array], Array] = static()
    _elementwise: bool = static(shown=False)  # part of the stored layout

    def __init__(self, fn: Callable[[Array], Array]) -> None:
        require_callable(fn, "fn")
        set_fields(self, fn=fn, _elementwise=False)

    def _smoother(self) -> smoothing.Smoother:
        return smoothing.CustomSmoother(self.fn, False)

"""The smoothed forecast g = f ∗ w as a function of points, for code that needs its values."""

from collections.abc import Callable

from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.core.arrays import cast
from jaxscore.core.points import coordinates
from jaxscore.engine.quadrature.tabulated import prepared
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.law import Law, with_density
from jaxscore.runtime.batches import map_blocks
from jaxscore.smoothing import Smoother


def law_of(forecast: Forecast, kernel: Smoother, dtype: DTypeLike) -> tuple[Law, Array]:
    """Return the forecast's law in the form that this kernel needs, and which cases are valid."""
    law, valid = cast(forecast, dtype)._law()
    return for_kernel(law, kernel), valid


def for_kernel(law: Law, kernel: Smoother) -> Law:
    """Return the law, with fixed draws in place of any part that has no formula for this g."""
    return with_density(law) if kernel.is_pointwise else law.for_smoothing(kernel.order)


def surface_of(law: Law, kernel: Smoother) -> Callable[[Float[Array, "M d"]], Float[Array, " M"]]:
    """Return g. Any table that it needs is made here, once for all calls."""
    work, law = kernel.work(law), prepared(law, kernel)

    def on_block(points: Array) -> Array:
        return kernel.convolve(law, coordinates(points))

    return lambda z: map_blocks(on_block, z, work, recompute=work > 1)

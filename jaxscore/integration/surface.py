"""One forecast's g as a function of points."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float

from jaxscore.core.batches import map_blocks
from jaxscore.core.points import coordinates
from jaxscore.forecasts.law import Law
from jaxscore.integration.tabulated import prepared


def surface_of(law: Law, kernel: Any) -> Callable[[Float[Array, "M d"]], Float[Array, " M"]]:
    """Any table is made here, once for all calls."""
    work, law = kernel._work(law), prepared(law, kernel)

    def on_block(points: Array) -> Array:
        return kernel._convolve(law, coordinates(points))

    return lambda z: map_blocks(on_block, z, work, recompute=work > 1)

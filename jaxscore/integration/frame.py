"""The frame of reference that the methods share."""

from typing import Any, TypeVar

from jax import lax
from jaxtyping import Array

from jaxscore.forecasts.law import Law
from jaxscore.kernels import Ramp
from jaxscore.weights._measures import Measure

L = TypeVar("L", bound=Law)


def centred(law: L, measure: Any, y: Array) -> tuple[L, Any, Array]:
    """Move the origin to where forecast and weight meet, so float32 works far from zero."""
    origin = origin_of(law, measure)
    return (
        law.shifted(origin),
        measure.shifted(origin),
        y - lax.expand_dims(origin, range(y.ndim - 1)),
    )


def origin_of(law: Law, measure: Measure) -> Array:
    law, measure = lax.stop_gradient((law, measure))
    return measure.nearest(law.centre())


def is_step(kernel: object) -> bool:
    """Whether this is the Heaviside kernel, which the methods see as `Ramp(0)`."""
    return isinstance(kernel, Ramp) and kernel.order == 0

"""Warnings about input that is valid, but probably not what was meant."""

import math

import jax
import numpy as np

from jaxscore.core.arrays import Numbers, Shape, concrete_in_place, is_at_least
from jaxscore.core.warn import warn
from jaxscore.engine.ensembles.cases import is_ensemble, member_count
from jaxscore.weights._families import Weight

_FEWEST_TO_WARN = 3  # observations; fewer may lie outside the support by chance
_FIRST_LOOK = 64  # observations that are tested before the rest, and usually settle the matter


def support_warning(y: Numbers, weight: Weight | None, event_shape: Shape) -> str | None:
    """Return a warning if the observations are concrete and all lie where h is zero, or None."""
    ends = weight._support() if isinstance(weight, Weight) else None
    if ends is None or any(np.shape(end) not in ((), event_shape or (1,)) for end in ends):
        return None
    if np.isinf(ends[0]).all() and np.isinf(ends[1]).all():
        return None
    # One device's shard is tested first, which usually avoids gathering the whole array.
    is_concrete = not isinstance(y, jax.core.Tracer)
    shard = y.addressable_data(0) if isinstance(y, jax.Array) and is_concrete else None
    if shard is not None and _any_inside(shard, ends, event_shape):
        return None
    if (array := concrete_in_place(y, "y")) is None or _any_inside(array, ends, event_shape):
        return None
    points = array.reshape(-1, *(event_shape or (1,)))
    with jax.ensure_compile_time_eval():
        count = int((points == points).all(1).sum())
    if count < _FEWEST_TO_WARN:
        return None
    return (
        f"All {count:,} observations lie outside the weight's support, so a ranking by this score "
        "may reflect the weight and not the data. Check the weight's range and units."
    )


def _any_inside(y: Numbers, ends: tuple[np.ndarray, np.ndarray], event_shape: Shape) -> bool:
    if np.shape(y)[np.ndim(y) - len(event_shape) :] != event_shape:
        return False
    with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
        points = concrete_in_place(y, "y").reshape(-1, *(event_shape or (1,)))
        low, high = (np.reshape(end, (1, -1)) for end in ends)
        parts = points[:_FIRST_LOOK], points[_FIRST_LOOK:]
        return any(((part >= low) & (part <= high)).all(1).any() for part in parts)


def warn_if_outside(y: Numbers, weight: Weight | None, event_shape: Shape) -> None:
    if message := support_warning(y, weight, event_shape):
        warn(message)


def warn_if_members_are_misplaced(forecast: object, cases: Shape) -> None:
    """Warn of one-member ensembles along an axis that the observations' batch `cases` lacks."""
    if not is_ensemble(forecast):
        return
    batch, shape = forecast.batch_shape, forecast.members.shape
    unobserved = batch[: max(len(batch) - len(cases), 0)]
    if member_count(forecast) == 1 and is_at_least(math.prod(unobserved), 2):
        place = "second to last" if forecast.event_shape else "last"
        warn(
            f"The member axis is the {place}, so members of shape {shape} are ensembles of one, "
            f"and y has no axis for their leading {unobserved}. Name the member axis, as in "
            "js.Ensemble(x, axis=0). If you do mean ensembles of one, add leading axes to y."
        )

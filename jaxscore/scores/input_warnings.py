"""Warnings about input that is valid, but probably not what was meant."""

import math
import sys
import warnings
from typing import Any

import jax
import numpy as np

from jaxscore.core.arrays import Numbers, Shape, is_at_least, known_in_place
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.scores.members import member_count
from jaxscore.weights._families import Weight

_SEVERAL, _GLANCE = 3, 64


def support_warning(y: Numbers, weight: Any, event_shape: Shape) -> str | None:
    """What to tell a user whose observations all lie where h is zero."""
    ends = weight._support() if isinstance(weight, Weight) else None
    if ends is None or any(np.shape(end) not in ((), event_shape or (1,)) for end in ends):
        return None
    if np.isinf(ends[0]).all() and np.isinf(ends[1]).all():
        return None
    spread = isinstance(y, jax.Array) and not isinstance(y, jax.core.Tracer)
    if spread and _any_inside(y.addressable_data(0), ends, event_shape):  # spares a gather
        return None
    if (array := known_in_place(y, "y")) is None or _any_inside(array, ends, event_shape):
        return None
    points = array.reshape(-1, *(event_shape or (1,)))
    with jax.ensure_compile_time_eval():
        count = int((points == points).all(1).sum())
    if count < _SEVERAL:
        return None
    return (
        f"All {count:,} observations lie outside the weight's support, so a ranking by this score "
        "may reflect the weight and not the data. Check the weight's range and units."
    )


def _any_inside(y: Any, ends: Any, event_shape: Shape) -> bool:
    if np.shape(y)[np.ndim(y) - len(event_shape) :] != event_shape:
        return False
    with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
        points = known_in_place(y, "y").reshape(-1, *(event_shape or (1,)))
        low, high = (np.reshape(end, (1, -1)) for end in ends)
        parts = points[:_GLANCE], points[_GLANCE:]
        return any(((part >= low) & (part <= high)).all(1).any() for part in parts)


def warn_if_outside(y: Numbers, weight: Any, event_shape: Shape) -> None:
    if message := support_warning(y, weight, event_shape):
        warn(message)


def warn_if_members_are_misplaced(forecast: Any, cases: Shape) -> None:
    """Ensembles of one, along an axis that the observations' batch `cases` lacks."""
    if not isinstance(forecast, Ensemble | MultivariateEnsemble):
        return
    batch, shape = forecast.batch_shape, forecast.members.shape
    unobserved = batch[: max(len(batch) - len(cases), 0)]
    if member_count(forecast) == 1 and is_at_least(math.prod(unobserved), 2):
        place = "second to last" if forecast.event_shape else "last"
        warn(
            f"The member axis is the {place}, so members of shape {shape} are ensembles of one, "
            f"and y has no axis for their leading {unobserved}. Name their axis, as in "
            "js.Ensemble(x, axis=0) or, if that is what you mean, give y leading axes of length 1."
        )


def warn(message: str) -> None:
    """Warn, pointing at the user's line that called the library."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxscore."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)

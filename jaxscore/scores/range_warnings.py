"""Warning that a score in many variables is beyond the range of its floating-point type.

An integral over z is a product with one factor per variable, so its size changes exponentially
with their number. That size is estimated beforehand, so the warning also works under `jit`.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from jaxscore import kernels, weights
from jaxscore.core.arrays import is_on_host
from jaxscore.scores.input_warnings import warn

_MOST_CASES = 256  # that are looked at
_UNKNOWN_FACTOR = 10.0  # how far from 1 a variable's factor is taken to be, if it is not known
# If y is traced, two cases stand in for it. These are the shares of the weight's mass above them:
# the geometric mean for data that follow the weight, and a little more than at its centre.
_SHARES = np.array([[math.exp(-1.25)], [0.6]])


def warn_if_out_of_range(
    y: Any, dim: int, kernel: Any, weight: Any, dtype: Any, squared: bool
) -> None:
    """Warn if the score's terms underflow or overflow. `squared` is for an L² score."""
    if dim <= 2:
        return
    limits, logs = jnp.finfo(dtype), _log_factors(y, dim, kernel, weight, squared)
    logs = logs[~np.isneginf(logs).any(1)]  # beyond the weight a term is exactly zero
    sizes, doubt = np.nansum(logs, 1), np.isnan(logs).sum(1) * math.log(_UNKNOWN_FACTOR)
    # Digits are lost some way before the smallest normal number, since small terms are dropped.
    too_small = sizes - doubt < math.log(limits.tiny) - math.log(limits.eps) / 2
    if too_small.sum() > len(sizes) / 20 or (sizes + doubt > math.log(limits.max)).any():
        wider = "compute in float64, " if limits.bits < 64 else ""
        warn(
            f"In {dim:,} variables this score is a product of {dim:,} factors, which may be beyond "
            f"the range of {limits.dtype}. It can then underflow to 0 or overflow to NaN. Instead, "
            f"{wider}use js.energy_score, or score pairs of variables with js.marginal."
        )


def _log_factors(y: Any, dim: int, kernel: Any, weight: Any, squared: bool) -> np.ndarray:
    """Return the log of each variable's factor in some cases, with NaN where it is unknown."""
    is_normal = isinstance(weight, weights.Normal)
    names = ("loc", "scale") if is_normal else ("low", "high")
    settings = [getattr(weight, name, None) for name in names]
    rows = _rows(dim, y, *settings, getattr(kernel, "bandwidth", None))
    *inputs, bandwidth = (np.repeat(row, len(_SHARES), 0) for row in rows)
    shares = np.tile(_SHARES, (len(rows[0]), 1))
    side = -1 if getattr(kernel, "upper", False) else 1
    with np.errstate(all="ignore"):
        if is_normal:
            y, loc, scale = inputs
            z = np.where(np.isnan(y), -scipy.special.ndtri(shares), side * (y - loc) / scale)
            mass, length = scipy.special.log_ndtr(-z), np.log(scale)
            height = -(z**2 + math.log(2 * math.pi)) / 2 - length
        else:
            y, low, high = inputs
            above = np.clip(high - y if side > 0 else y - low, 0, high - low)
            length = np.log(np.where(np.isnan(y), shares * (high - low), above))
            is_flat = isinstance(weight, weights.Lebesgue)
            height = np.zeros_like(length) if is_flat else -np.log(high - low)
            mass = length + height
    if isinstance(weight, weights.Uniform | weights.Density) or weight is None:
        mass = np.where(np.isnan(mass), np.log(shares), mass)
    if kernel._is_monotone:
        order = getattr(kernel, "order", 0) * (1 + squared)
        logs = mass + order * length - math.log(order + 1) if order else mass
    elif isinstance(kernel, kernels.Gaussian):
        logs = height - squared * np.log(2 * math.sqrt(math.pi) * bandwidth)
    else:
        logs = np.full_like(mass, np.nan)
    return np.where(logs == np.inf, np.nan, logs)


def _rows(dim: int, *arrays: Any) -> list[np.ndarray]:
    """Return a few evenly spaced cases of each array, or NaN if its values are not on the host."""
    hosts = [np.asarray(a) if a is not None and is_on_host(a) else np.nan for a in arrays]
    try:
        *wide, _ = np.broadcast_arrays(*hosts, np.empty((1, dim)))
    except ValueError:  # the score itself names the argument whose shape is wrong
        return [np.full((0, dim), np.nan)] * len(arrays)
    count = math.prod(batch := wide[0].shape[:-1])
    chosen = np.unravel_index(np.arange(0, count, count // _MOST_CASES + 1), batch)
    return [array[chosen].astype(float) for array in wide]

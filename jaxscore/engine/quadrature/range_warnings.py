"""A warning that a score in many variables is beyond the range of its floating-point type.

An integral over z is a product with one factor per variable, so its size changes exponentially with
the number of variables. That size is estimated beforehand, so the warning also works under `jit`.
"""

import math

import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import ArrayLike, DTypeLike

from jaxscore import weights
from jaxscore.core.arrays import is_on_host
from jaxscore.core.warn import warn
from jaxscore.smoothing import GaussianSmoother, Smoother
from jaxscore.weights._families import Weight

_MOST_CASES = 256  # the estimate looks at no more cases than this
_UNKNOWN_FACTOR = 10.0  # how far from 1 a variable's factor is taken to be, if it is not known
# If y is traced, two cases stand in for it. These are the shares of the weight's mass above them:
# the geometric mean for data that follow the weight, and a little more than at its centre.
_SHARES = np.array([[math.exp(-1.25)], [0.6]])


def warn_if_out_of_range(
    y: ArrayLike, dim: int, kernel: Smoother, weight: Weight | None, dtype: DTypeLike, squared: bool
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
            f"{wider}use js.centred_mcrps or js.energy_score, or score pairs of variables with "
            "js.marginal."
        )


def _log_factors(
    observed: ArrayLike, dim: int, kernel: Smoother, weight: Weight | None, squared: bool
) -> np.ndarray:
    """Return the log of each variable's factor in some cases, with NaN where it is unknown."""
    is_normal = isinstance(weight, weights.Normal)
    names = ("loc", "scale") if is_normal else ("low", "high")
    settings = [getattr(weight, name, None) for name in names]
    rows = _rows(dim, observed, *settings, getattr(kernel, "bandwidth", None))
    *inputs, bandwidth = (np.repeat(row, len(_SHARES), 0) for row in rows)
    shares = np.tile(_SHARES, (len(rows[0]), 1))
    side = -1 if kernel.upper else 1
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
    if kernel.order is not None:
        order = kernel.order * (1 + squared)
        logs = mass + order * length - math.log(order + 1) if order else mass
    elif isinstance(kernel, GaussianSmoother):
        logs = height - squared * np.log(2 * math.sqrt(math.pi) * bandwidth)
    else:
        logs = np.full_like(mass, np.nan)
    return np.where(logs == np.inf, np.nan, logs)


def _rows(dim: int, *arrays: ArrayLike | None) -> list[np.ndarray]:
    """Return a few evenly spaced cases of each array, or NaN if its values are not on the host."""
    hosts = [np.asarray(a) if a is not None and is_on_host(a) else np.nan for a in arrays]
    try:
        *wide, _ = np.broadcast_arrays(*hosts, np.empty((1, dim)))
    except ValueError:  # the score itself names the argument whose shape is wrong
        return [np.full((0, dim), np.nan)] * len(arrays)
    count = math.prod(batch := wide[0].shape[:-1])
    chosen = np.unravel_index(np.arange(0, count, count // _MOST_CASES + 1), batch)
    return [array[chosen].astype(float) for array in wide]

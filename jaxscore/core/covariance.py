"""Checking and splitting covariance matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import Numbers, as_floats, is_finite, joint_shape

# Relative to the standard deviations. A float32 product on a GPU leaves this much.
ASYMMETRY = 1e-3


def _split(cov: Any) -> tuple[Any, Any]:
    scale = cov.diagonal(axis1=-2, axis2=-1) ** 0.5
    return scale, cov / (scale[..., :, None] * scale[..., None, :])


def is_covariance(cov: Any) -> Any:
    """For NumPy and JAX arrays alike, so that known and traced input are judged the same."""
    xp = np if isinstance(cov, np.ndarray) else jnp
    with np.errstate(all="ignore"):
        _, matrix = _split(cov)
        transposed = matrix.swapaxes(-1, -2)
        valid = (xp.abs(matrix - transposed) <= ASYMMETRY).all((-2, -1))
        matrix = (matrix + transposed) / 2
    if cov.shape[-1] <= 2:
        return valid & ((cov.shape[-1] == 1) | (xp.abs(matrix[..., 0, -1]) < 1))
    return valid & (xp.linalg.eigvalsh(xp.where(valid[..., None, None], matrix, 0))[..., 0] > 0)


def as_loc_and_matrix(
    loc: Numbers, cov: Numbers, name: str, univariate: str
) -> tuple[Array, Array]:
    loc = as_floats(loc, "loc", is_finite, "be finite")
    if loc.ndim == 0 or loc.shape[-1] == 0:
        raise ValueError(f"loc must be (..., d), not {loc.shape}; {univariate} is univariate.")
    square = loc.shape[-1:] * 2
    cov = as_floats(
        cov,
        name,
        lambda host: host.shape[-2:] != square or is_covariance(np.asarray(host, float)),
        "be finite, symmetric and positive definite",
    )
    if cov.shape[-2:] != square:
        raise ValueError(f"With loc {loc.shape}, {name} must end in {square}, not {cov.shape}.")
    joint_shape(**{"loc": loc.shape[:-1], name: cov.shape[:-2]})
    return loc, cov


def scale_and_correlation(
    cov: Float[Array, "... d d"], sound: Bool[Array, "*batch"]
) -> tuple[Array, Array, Bool[Array, "*batch"]]:
    """Those of the identity for a case that is not `sound` or has no covariance; and which do."""
    valid = sound & jnp.broadcast_to(is_covariance(lax.stop_gradient(cov)), sound.shape)
    shape = valid.shape + cov.shape[-2:]
    identity = jnp.broadcast_to(jnp.eye(cov.shape[-1], dtype=cov.dtype), shape)
    cov = jnp.where(valid[..., None, None], jnp.broadcast_to(cov, shape), identity)
    return *_split((cov + cov.mT) / 2), valid


def deviations(cov: Float[Array, "... d d"]) -> Float[Array, "... d"]:
    return _split(cov)[0]

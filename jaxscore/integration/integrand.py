"""The paper's L² integrands, shared by quadrature and the node rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide
from jaxscore.core.points import Point, coordinates
from jaxscore.forecasts.discrete import DiscreteLaw, offsets
from jaxscore.forecasts.law import Law
from jaxscore.integration.problem import Options


def l2_integrand(g: Array, w: Array | float, reduced: bool) -> Array:
    """S has (g − w)², and S′ leaves out w²."""
    return g * (g - 2 * w) if reduced else (g - w) ** 2


def fair_excess(law: Law, kernel: Any, z: Point, options: Options) -> Array:
    """What the fair score, or a fraction of it, takes from g²."""
    assert isinstance(law, DiscreteLaw)
    w = kernel._at(offsets(z, coordinates(law.points)))
    heaviest = jnp.take(w, jnp.argmax(law.probs), axis=-1)

    def moment(power: int, weights: Array) -> Array:
        return jnp.dot((w - heaviest[..., None]) ** power, weights, precision="highest")

    tilt = jnp.dot(w**2, crps_tilt(law.probs, kernel, options), precision="highest")
    return options.fair * (bias_of_square(moment, heaviest, law.probs) - tilt)


def bias_of_square(moment: Callable[[int, Array], Array], heaviest: Array, probs: Array) -> Array:
    """By how much (Σ p a)² exceeds the mean of a a′ over pairs of different members.

    `moment(k, weights)` is Σ weights (a − heaviest)^k. Measured from the heaviest member's a,
    nothing cancels when that member has nearly all the weight.
    """
    squares = probs**2
    mean, own, own_square = moment(1, probs), moment(1, squares), moment(2, squares)
    weight, distinct = (
        jax.lax.broadcast_to_rank(a, mean.ndim) for a in (squares.sum(0), distinct_pairs(probs))
    )
    return divide(own_square + 2 * heaviest * own - weight * mean * (mean + 2 * heaviest), distinct)


def crps_tilt(probs: Array, kernel: Any, options: Options) -> Array:
    """The weights of the members' own w² that turn the fair L² score into the fair CRPS.

    The CRPS is E|X − y| less half the mean distance between different members. That differs from
    leaving each member's own square out of g² only if the members' weights are unequal.
    """
    is_crps = kernel._is_step and not options.event_shape
    return tilt_of_pairs(probs) if is_crps else jnp.zeros_like(probs)


def tilt_of_pairs(probs: Float[Array, "N *cases"]) -> Float[Array, "N *cases"]:
    """Return each member's probability, less its share of the pairs of two different members."""
    tilt = probs - divide(_in_pairs(probs), distinct_pairs(probs)[None])
    # Equal members have none, and its rounding error would let an outlier back into the score.
    equal = ((probs == 0) | (probs == probs.max(0, keepdims=True))).all(0, keepdims=True)
    return tilt - jax.lax.stop_gradient(jnp.where(equal, tilt, 0.0))


def _in_pairs(probs: Float[Array, "N *cases"]) -> Float[Array, "N *cases"]:
    """p (1 − p). For a dominant member, 1 − p has lost digits that the sum of the others keeps."""
    dominant = probs > 0.75
    return probs * jnp.where(
        dominant, jnp.where(dominant, 0.0, probs).sum(0, keepdims=True), 1 - probs
    )


def distinct_pairs(probs: Float[Array, "N *cases"]) -> Array:
    """1 − Σ p², the weight of the pairs of two different members; 1 if there are none."""
    weight = _in_pairs(probs).sum(0)
    return jnp.where(weight > 0, weight, 1.0)


def pair_divisor(probs: Float[Array, "N *cases"], fair: float) -> Array:
    """What divides the sum over pairs of different members, in a score that is this part fair."""
    if not fair:
        return jnp.ones_like(probs[0])
    distinct = distinct_pairs(probs)
    return distinct / (fair + (1 - fair) * distinct)


def equal_pair_divisor(count: int, fair: float) -> float:
    """`pair_divisor` for members of equal weight."""
    return (count - 1) / (count - 1 + fair) if fair else 1.0

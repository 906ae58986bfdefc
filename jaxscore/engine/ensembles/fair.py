"""The corrections that make an ensemble's score fair, by pairing no member with itself.

A score's term in two draws, such as E|X − X′|, is biased when it is a mean over all pairs of
members, since a member is not independent of itself. The fair score takes the mean over pairs of
different members instead. Throughout, `fair` is the share of the fair score in a blend with the
ordinary one, from 0 to 1, and p stands for the members' probabilities.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide
from jaxscore.core.points import Point, coordinates
from jaxscore.forecasts.discrete import DiscreteLaw, offsets
from jaxscore.forecasts.law import Law
from jaxscore.smoothing import FunctionSmoother, Smoother


def fair_excess(law: Law, kernel: Smoother, z: Point, fair: float, is_crps: bool) -> Array:
    """Return what the fair score subtracts from g(z)², multiplied by `fair`.

    That is the excess of (Σ p w)² over the mean of w w′ for pairs of different members, less the
    `crps_tilt` if the score is the CRPS.
    """
    assert isinstance(law, DiscreteLaw)
    assert isinstance(kernel, FunctionSmoother)
    w = kernel.at(offsets(z, coordinates(law.points)))
    probs, squares = law.probs, law.probs**2
    # Measured from the heaviest member's w, nothing cancels if it has nearly all the weight.
    heaviest = jnp.take(w, jnp.argmax(probs), axis=-1)
    offset, dot = w - heaviest[..., None], partial(jnp.dot, precision="highest")
    mean, own, own_square = dot(offset, probs), dot(offset, squares), dot(offset**2, squares)
    excess = own_square + 2 * heaviest * own - squares.sum() * mean * (mean + 2 * heaviest)
    bias = divide(excess, jax.lax.broadcast_to_rank(distinct_pairs(probs), mean.ndim))
    return fair * (bias - dot(w**2, crps_tilt(probs, is_crps)))


def crps_tilt(probs: Array, is_crps: bool) -> Array:
    """Return the weights of the members' own w² that turn the fair L² score into the fair CRPS.

    The fair CRPS is E|X − y| less half the mean distance between different members. That differs
    from leaving each member's own square out of g² only if the members' weights are unequal.
    """
    return tilt_of_pairs(probs) if is_crps else jnp.zeros_like(probs)


def tilt_of_pairs(probs: Float[Array, "N *cases"]) -> Float[Array, "N *cases"]:
    """Return each member's probability, less its share of the pairs of two different members."""
    tilt = probs - divide(_in_pairs(probs), distinct_pairs(probs)[None])
    # Equal members have no tilt, and its rounding error would let an outlier back into the score.
    equal = ((probs == 0) | (probs == probs.max(0, keepdims=True))).all(0, keepdims=True)
    return tilt - jax.lax.stop_gradient(jnp.where(equal, tilt, 0.0))


def _in_pairs(probs: Float[Array, "N *cases"]) -> Float[Array, "N *cases"]:
    """Return p (1 − p).

    For a dominant member, 1 − p has lost digits, so the other members' probabilities are summed.
    """
    dominant = probs > 0.75
    others = jnp.where(dominant, 0.0, probs).sum(0, keepdims=True)
    return probs * jnp.where(dominant, others, 1 - probs)


def distinct_pairs(probs: Float[Array, "N *cases"]) -> Array:
    """Return 1 − Σ p², the weight of the pairs of different members, or 1 if there are none."""
    weight = _in_pairs(probs).sum(0)
    return jnp.where(weight > 0, weight, 1.0)


def pair_divisor(probs: Float[Array, "N *cases"], fair: float) -> Array:
    """Return the divisor of the sum over pairs of different members. It is 1 unless `fair`."""
    if not fair:
        return jnp.ones_like(probs[0])
    distinct = distinct_pairs(probs)
    return distinct / (fair + (1 - fair) * distinct)


def equal_pair_divisor(count: int, fair: float) -> float:
    """Return `pair_divisor` for `count` members of equal weight."""
    return (count - 1) / (count - 1 + fair) if fair else 1.0

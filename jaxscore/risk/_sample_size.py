"""Warnings about risk measures that rest on too few members or sampled points."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import known
from jaxscore.core.warn import warn
from jaxscore.risk._links import least_chance

_FEWEST_MEMBERS = 10
_FEWEST_DRAWS = 200
_HEAVIEST_SAMPLED_TAIL = 0.75


class Sample(NamedTuple):
    """What each case's measures rest on. A count is an effective sample size, (Σ w)² / Σ w²."""

    empty: Array  # Distress has no probability, so the measures are NaN.
    draws: Array  # the sampled points of a Gaussian or t copula, or infinity if there are none
    members: Array  # an ensemble's members in distress that lie beyond the CoVaR, or infinity

    @classmethod
    def of(cls, chance: Array, noise: Array, level: Array, valid: Array) -> "Sample":
        """Return the sizes from the `noise` of conditional distributions. Bad cases never warn."""
        empty = valid & (chance < least_chance(chance))
        members, draws = jnp.unstack(1 / jnp.where(valid[..., None], noise, 0.0), axis=-1)
        return cls(empty, draws, members * lax.stop_gradient(jnp.minimum(level, 1 - level)))


def warn_if_noisy(sample: Sample, tail_shape: Array | np.ndarray | float = 0.0) -> None:
    """Warn if any case has too small a sample. Traced sizes cannot be read, so they never warn."""
    if any(known(sizes, "sample") is None for sizes in sample):
        return
    empty, draws, members = map(np.asarray, sample)
    sentences = []
    if (few := ~empty & (members < _FEWEST_MEMBERS - 1e-3)).any():
        sentences.append(
            f"The ensemble has too few members in distress in {few.sum():,} of {few.size:,} "
            f"case(s), so the risk measures are noisy. As few as {members[few].min():.2g} are "
            f"expected beyond the CoVaR, and {_FEWEST_MEMBERS} are needed. Use more members or "
            "higher levels, or fit a js.Joint to the members."
        )
    if empty.any():
        sentences.append(
            f"Distress has a probability of zero in {empty.sum():,} case(s), whose measures are "
            "NaN. Raise distress, use more members, or take fewer variables with js.marginal."
        )
    if (draws[~empty] < _FEWEST_DRAWS).any():
        sentences.append(
            f"The measures rest on as few as {draws[~empty].min():.0f} effective sampled points, "
            "so they may be inaccurate. Raise distress, or take fewer variables with js.marginal."
        )
    if np.isfinite(draws).any() and np.any(np.asarray(tail_shape) > _HEAVIEST_SAMPLED_TAIL):
        sentences.append(
            "The tails of variable 0 are too heavy for the sampled points of a Gaussian or t "
            "copula, so the CoES and MES may be wrong by several percent or more. The CoVaR is not "
            "affected. Take two variables with js.marginal, or use a copula that has a formula."
        )
    if sentences:
        warn(" ".join(sentences))

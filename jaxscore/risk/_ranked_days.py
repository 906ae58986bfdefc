"""Turning a window's ranks into returns under its parametric margins, for the fit by level set.

A rank stands for a whole cell of probability, and most days are placed at the middle of their cell.
However, the long arms of the level curve run within a cell or two of the level. One point per cell
would there bias the fit towards weak dependence, so each of those days is spread over its cell as
several rows of smaller weight.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from jaxscore.risk._errors import Errors
from jaxscore.runtime.operations import entries, materialised
from jaxscore.special import normal

_KNOTS = 128  # in the table of the errors' quantiles
_CELLS, _PARTS = 2, 32  # the cells near the level in each margin, and the rows that each becomes


def rows_from_ranks(
    level: Array, errors: Errors, ranks: Int[Array, "2 days"], loc: Array, scale: Array
) -> tuple[Array, Array, Array, Float[Array, " rows"]]:
    """Return the rows' returns, locations and scales, and each row's weight in days.

    The first three have shape (2, rows). The days come first, followed by the spread rows.
    """
    count, dtype = ranks.shape[1], level.dtype
    near = (level * count + 1e-3).astype(jnp.int32) + jnp.arange(_CELLS, dtype=jnp.int32)
    found = (ranks[:, None] == jnp.minimum(near, count - 1)[None, :, None]).reshape(-1, count)
    days, repeats = jnp.repeat(found.argmax(1), _PARTS), found.sum(0, dtype)
    fractions = np.tile((np.arange(_PARTS, dtype=dtype) + 0.5) / _PARTS, 2 * _CELLS)
    p = (ranks[:, days].astype(dtype) + fractions[None]) / count
    spread = jax.vmap(Errors.from_log_tails)(errors, jnp.log(p), jnp.log1p(-p))
    standard = jnp.hstack([jax.vmap(_at_middles)(errors, ranks), spread])
    loc, scale = (jnp.hstack([a, a[:, days]]) for a in (loc, scale))
    day_weights = jnp.append(1 - jnp.sign(repeats), 1 / (_PARTS * repeats[days]))
    return loc + scale * standard, loc, scale, day_weights


def _at_middles(errors: Errors, ranks: Array) -> Array:
    """Return one margin's quantile at the middle of each rank's cell, interpolated from a table."""
    scores = scipy.special.ndtri((np.arange(len(ranks)) + 0.5) / len(ranks))
    knots, step = np.linspace(scores[0], scores[-1], _KNOTS, retstep=True)
    table = errors.from_log_tails(*normal.log_tails(jnp.asarray(knots, errors.df.dtype)))
    place = (scores - scores[0]) / step
    before = np.minimum(place.astype(np.int32), _KNOTS - 2)
    rise = (place - before).astype(table.dtype) * jnp.diff(table)[before]
    return entries(materialised(table[before] + rise), ranks)

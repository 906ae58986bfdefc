"""McNeil and Frey's errors: the residuals' own distribution, with a Pareto tail at each end."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, float_types, is_double, namespace
from jaxscore.core.constraints import NON_NEGATIVE, POSITIVE, REAL
from jaxscore.core.derivatives import derivative
from jaxscore.core.pytree import pytree, unchecked
from jaxscore.forecasts.base import InverseTailIndex, WithQuantile
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.forecasts.parametric import Parametric
from jaxscore.forecasts.univariate import Support, UnivariateLaw, traits_of
from jaxscore.runtime.batches import map_items
from jaxscore.runtime.operations import at_reached
from jaxscore.special.ratios import exprel, log_complement, logrel
from jaxscore.special.roots import find_root

_TAIL = 0.1  # the probability of each tail
_LEVELS = np.linspace(_TAIL, 1 - _TAIL, 17)  # of the knots
_STEP = float(_LEVELS[1] - _LEVELS[0])
_MOST_SHAPE = 0.9  # From a shape of 1 on, the expected shortfall is infinite.
_LEAST_GAP = 1e-6  # in standard deviations. It keeps the CDF continuous if residuals are tied.
_STEEPEST = 10.0  # the largest ratio of the density at a knot to the mean density of its piece


@pytree
class ParetoTails(Parametric, WithQuantile):
    """The forecast of a GARCH model with `errors="pareto"`, which is `loc` + `scale` × an error.

    The error's CDF passes through the knots, and has a generalised Pareto tail beyond the first
    knot and beyond the last. Between two knots it is a ratio of quadratics, which always rises, has
    an inverse in closed form, and makes the density continuous.

    Args:
        knots: The error's increasing quantiles at 10%, 15%, ..., 90%, of shape `(..., 17)`.
        tail_shape: The shapes ξ of the lower and upper tails, of shape `(..., 2)`.
        tail_scale: The scales of the error's lower and upper tails, of shape `(..., 2)`.
        loc: The model's mean return.
        scale: The day's volatility.
    """

    _axes: ClassVar = {"knots": ("knots",), "tail_shape": ("tails",), "tail_scale": ("tails",)}
    _constraints: ClassVar = {
        "knots": REAL._replace(bijector=None),
        "tail_shape": NON_NEGATIVE._replace(placeholder=0.0),
        "tail_scale": POSITIVE,
        "loc": REAL,
        "scale": POSITIVE,
    }

    knots: Float[Array, "... 17"]
    tail_shape: Float[Array, "... 2"]
    tail_scale: Float[Array, "... 2"]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(
        self, knots: Numbers, tail_shape: Numbers, tail_scale: Numbers, loc: Numbers, scale: Numbers
    ) -> None:
        self._set(knots=knots, tail_shape=tail_shape, tail_scale=tail_scale, loc=loc, scale=scale)

    def _inverse_tail_index(self, summed: bool = True) -> InverseTailIndex:
        return namespace(self.tail_shape).broadcast_to(self.tail_shape.max(-1), self.batch_shape)

    def _law(self) -> tuple[Law, Array]:
        family, valid = self._with_placeholders()
        traits, dtype = traits_of(Support(), 4), float_types(family)[1]
        return ParetoTailsLaw.of(valid.shape, dtype, traits, family=family), valid


@pytree
class ParetoTailsLaw(UnivariateLaw):
    """The law of `ParetoTails`. `FamilyLaw` cannot serve, since its parameters are all scalars."""

    family: ParetoTails

    def _support(self) -> Support:
        return Support()

    def landmarks(self, axis: int, *, rounded: bool = False) -> Landmarks:
        """Add the knots to the panel edges, in order, since the density has a kink at each."""
        marks, fixed = super().landmarks(axis), lax.stop_gradient(self)
        knots = fixed.family.loc + fixed.family.scale * fixed.family.knots - fixed.origin
        edges = jnp.sort(jnp.concatenate([self.sign * marks.breaks, knots]))
        return marks._replace(breaks=self.sign * edges)

    def _piece(self, edges: Array, at: Array) -> list[Array]:
        """Return the piece that holds `at`, where `edges` are either the knots or their levels.

        The results are the piece's first level, first knot and width, and the densities at its two
        ends as multiples of its mean density.
        """
        widths = jnp.maximum(jnp.diff(self.family.knots), _LEAST_GAP / 2)
        outer = _TAIL / self.family.tail_scale / _STEP
        densities = jnp.concatenate([outer[:1], 2 / (widths[1:] + widths[:-1]), outer[1:]])
        ends = (jnp.minimum(a * widths, _STEEPEST) for a in (densities[:-1], densities[1:]))
        levels = jnp.asarray(_LEVELS, widths.dtype)
        return at_reached(edges[1:-1], at, levels[:-1], self.family.knots[:-1], widths, *ends)

    def _middle(self, x: Array) -> tuple[Array, Array]:
        """Return the error's CDF and density at x, which must lie between the outer knots."""
        level, knot, width, first, last = self._piece(self.family.knots, x)
        t = (x - knot) / width
        both = t * (1 - t)
        divisor = 1 + (first + last - 2) * both
        slope = (first * (1 - t) ** 2 + 2 * both + last * t * t) / divisor**2
        return level + _STEP * (t * t + first * both) / divisor, _STEP * slope / width

    def _tail(self, right: Array) -> list[Array]:
        """Return the threshold, shape and scale of the upper tail, or else of the lower."""
        return [
            jnp.where(right, a[-1], a[0])
            for a in (self.family.knots, self.family.tail_shape, self.family.tail_scale)
        ]

    def _logs(self, z: Array) -> tuple[Array, Array, Array]:
        """Return log F(z), log(1 − F(z)) and the log density."""
        far = lax.stop_gradient(self.family.scale) * (1e100 if is_double(z) else 1e15)
        x = jnp.clip(z - self.family.loc, -far, far) / self.family.scale
        right = x > self.family.knots[-1]
        in_tail, (threshold, shape, scale) = right | (x < self.family.knots[0]), self._tail(right)
        excess = jnp.where(in_tail, jnp.abs(x - threshold), 0.0) / scale
        hazard = excess * logrel(shape * excess)
        p, density = self._middle(jnp.where(in_tail, threshold, x))
        beyond = jnp.where(in_tail, np.log(_TAIL).item() - hazard, jnp.log(p))
        rest = log_complement(beyond)
        logs = jnp.where(in_tail, beyond - shape * hazard - jnp.log(scale), jnp.log(density))
        lower, upper = jnp.where(right, rest, beyond), jnp.where(right, beyond, rest)
        return lower, upper, logs - jnp.log(self.family.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._logs(x)[:2]

    def _log_prob(self, x: Array) -> Array:
        return self._logs(x)[2]

    def _quantile(self, p: Array) -> Array:
        right = p > 1 - _TAIL
        in_tail, (threshold, shape, scale) = right | (p < _TAIL), self._tail(right)
        hazard = -jnp.log(jnp.where(right, 1 - p, p) / _TAIL)
        tail = threshold + jnp.where(right, scale, -scale) * hazard * exprel(shape * hazard)
        level, knot, width, first, last = self._piece(jnp.asarray(_LEVELS, p.dtype), p)
        r = jnp.where(in_tail, 0.5, (p - level) / _STEP)
        tilt = first * (1 - r) - last * r
        t = 2 * r / (tilt + 2 * r + jnp.sqrt(tilt**2 + 4 * r * (1 - r)))
        return self.family.loc + self.family.scale * jnp.where(in_tail, tail, knot + t * width)


@jax.jit
def fit_pareto_tails(
    members: Float[Array, "windows days"], loc: Array, scale: Array
) -> ParetoTails:
    """Return each window's forecast, from its sorted values of `loc` + `scale` × residual."""
    days, count = members.shape[1], int(_TAIL * members.shape[1] + 1e-6)
    residuals = (members - loc[:, None]) / scale[:, None]
    before, fraction = np.divmod(_LEVELS * days - 0.5, 1)
    low, high = (residuals[:, before.astype(int) + k] for k in (0, 1))
    gaps = _LEAST_GAP * np.arange(len(_LEVELS), dtype=members.dtype)[None]
    knots = lax.cummax(low + fraction.astype(members.dtype)[None] * (high - low) - gaps, 1) + gaps
    excesses = [knots[:, :1] - residuals[:, :count], residuals[:, -count:] - knots[:, -1:]]
    tails = jnp.maximum(jnp.stack(excesses, 1), _LEAST_GAP).reshape(-1, count)
    shape, spread = (a.reshape(-1, 2) for a in map_items(_fit_tail, tails, 16 * count))
    return unchecked(
        ParetoTails, knots=knots, tail_shape=shape, tail_scale=spread, loc=loc, scale=scale
    )


def _fit_tail(excesses: Array) -> tuple[Array, Array]:
    """Return the generalised Pareto shape and scale of highest likelihood, within their bounds.

    For a given ratio of shape to scale, the best scale has a closed form. So the search is over one
    number, t = log(1 + that ratio), first on a grid and then for a zero of the derivative.
    """
    unit = excesses.mean()

    def profile(t: Array) -> tuple[Array, tuple[Array, Array]]:
        ratio, x = jnp.expm1(t), excesses / unit
        free = (x * logrel(ratio * x)).mean()
        scale = free / jnp.maximum(ratio * free / _MOST_SHAPE, 1.0)
        return jnp.log(scale) + (1 / scale + ratio) * free, (ratio * scale, unit * scale)

    grid = jnp.linspace(0, 4, 16, dtype=unit.dtype) ** 2
    best = jax.vmap(profile)(grid)[0].argmin()
    ends = (grid[jnp.clip(best + side, 0, len(grid) - 1)] for side in (-1, 1))
    root = find_root(lambda t: derivative(profile, t)[0], *ends, xtol=1e-9, check_ends=True)
    return profile(root)[1]

"""`js.combine` and `js.rolling_combine`, which find the best linear pool of several forecasts.

The mean L² score of a mixture is quadratic in its weights, so the best weights solve the quadratic
programme of the paper's Section 6.1.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import Numbers, flag, known, require, whole_number
from jaxscore.core.cases import select_cases
from jaxscore.core.pytree import pytree, static, unchecked
from jaxscore.engine.inputs import Kernel, Rule, is_reduced
from jaxscore.fitting import experts, simplex
from jaxscore.fitting.experts import Experts, Panel
from jaxscore.forecasts.mixture import Mixture
from jaxscore.runtime.batches import map_blocks, map_items, sum_items
from jaxscore.runtime.precision import widened
from jaxscore.weights._families import Weight

_WINDOW_WORK = 512  # the work per window that makes a CPU sum 128 windows at once


@pytree
class Combination:
    """The result of `combine`.

    Attributes:
        weights: The weights η that minimise the pool's mean score, η′ `gram` η + `linear`′ η.
        gram: The matrix of the quadratic term.
        linear: The vector of the linear term.
        converged: Whether the weights meet the optimality conditions.
    """

    weights: Float[Array, " N"]
    gram: Float[Array, "N N"]
    linear: Float[Array, " N"]
    converged: Bool[Array, ""]
    _names: tuple[Hashable, ...] | None = static(shown=False)

    def pool(self, forecasts: Experts) -> Mixture:
        """Return the mixture of new forecasts by the same experts, with the fitted weights.

        Args:
            forecasts: One forecast per expert, in the same order or under the same names as before.

        Returns:
            A `Mixture` with the broadcast batch shape of the forecasts.
        """
        if self._names is not None and isinstance(forecasts, Mapping):
            if set(forecasts) != set(self._names):
                raise ValueError(f"The experts are {list(self._names)}, not {list(forecasts)}.")
            forecasts = [forecasts[name] for name in self._names]
        return Mixture(self.weights, experts.listed(forecasts))


@pytree
class RollingCombination:
    """The result of `rolling_combine`, with one entry per period from `window + delay` on.

    Attributes:
        weights: The experts' weights, with one row per period.
        forecast: The pooled forecast of each period.
        converged: Whether each period's weights meet the optimality conditions.
    """

    weights: Float[Array, "periods N"]
    forecast: Mixture
    converged: Bool[Array, " periods"]
    _names: tuple[Hashable, ...] | None = static(shown=False)
    _first: int = static(shown=False)


class _Options(NamedTuple):
    """The settings that are fixed when the computation is compiled."""

    places: tuple[int, ...]  # each expert's position in the panel
    reduced: bool
    omit_nan: bool


def combine(
    forecasts: Experts,
    y: Numbers,
    *,
    kernel: Kernel,
    weight: Weight | None = None,
    reduced: bool | None = None,
    rule: Rule | None = None,
    omit_nan: bool = False,
) -> Combination:
    """Find the mixture weights that give a pool of forecasts the lowest mean L² score.

    The weights η are non-negative, sum to one, and minimise η′ gram η + linear′ η. Identical
    experts share their weight equally. See Section 6.1 of the paper.

    With `reduced`, `gram` and `linear` are the paper's B and c. Otherwise `linear` is zero, and
    entry (i, j) of `gram` is the mean over the periods of

        ∫ (g_i(z) − w(z − y)) (g_j(z) − w(z − y)) h(z) dz,

    where g_i is expert i's density convolved with the kernel w.

    Concrete values are combined in float64, and the result has the precision of the inputs. If the
    computation has to fall back to float32, it warns.

    Args:
        forecasts: A list or dict of N forecasts of any families, each of batch shape `(T,)`.
        y: The T observations.
        kernel: The kernel w, from `js.kernels`.
        weight: The weight function h, from `js.weights`. By default h = 1.
        reduced: Whether to use the reduced score, as in `l2_score`. The weights do not change.
        rule: The integration rule, from `js.rules`. The default is a closed form or quadrature.
        omit_nan: Whether to leave out the periods in which the observation or any forecast is NaN.

    Returns:
        A `Combination`, with `weights` of shape `(N,)`, `gram` of shape `(N, N)`, `linear` of shape
        `(N,)`, and a scalar `converged`. Its `pool` method mixes new forecasts.

    >>> experts = [js.Ensemble([0]), js.Ensemble([1])]
    >>> print(js.combine(experts, [0, 0, 0, 1], kernel=js.kernels.Heaviside()).weights)
    [0.75 0.25]
    """
    panel, places, dtype = experts.panel_of(experts.listed(forecasts), y, kernel, weight, rule)
    options = _Options(places, is_reduced(kernel, reduced), flag(omit_nan, "omit_nan"))
    weights, gram, linear, converged, present = widened(_combine, (panel,), (options,), dtype)
    _check_weights(weights, present, len(present), omit_nan)
    return Combination(weights, gram, linear, converged, _names(forecasts))


def rolling_combine(
    forecasts: Experts,
    y: Numbers,
    *,
    window: int,
    delay: int = 0,
    kernel: Kernel,
    weight: Weight | None = None,
    reduced: bool | None = None,
    rule: Rule | None = None,
    omit_nan: bool = False,
) -> RollingCombination:
    """Find the best mixture weights on a rolling window, and pool each period's forecasts.

    Each window is solved as by `combine`: the weights η minimise η′ gram η + linear′ η, the
    window's mean L² score. Each period's terms are computed only once. See Section 6.1 of the
    paper.

    Entry i is for period `window + delay + i`, and uses periods i to `window + i − 1`. The last
    `delay + 1` observations are never used, and may be NaN.

    Concrete values are combined in float64, and the result has the precision of the inputs. If the
    computation has to fall back to float32, it warns.

    Args:
        forecasts: A list or dict of N forecasts of any families, each of batch shape `(T,)`.
        y: The T observations.
        window: The number of periods in each fit.
        delay: The number of recent outcomes that are still unpublished when a forecast is due.
        kernel: The kernel w, from `js.kernels`.
        weight: The weight function h, from `js.weights`. By default h = 1.
        reduced: Whether to use the reduced score, as in `l2_score`. The weights do not change.
        rule: The integration rule, from `js.rules`. The default is a closed form or quadrature.
        omit_nan: Whether to leave out the periods in which the observation or any forecast is NaN.

    Returns:
        A `RollingCombination` for the last P = T − `window` − `delay` periods. Its `weights` have
        shape `(P, N)`, `converged` has shape `(P,)`, and `forecast` is a `Mixture` with batch shape
        `(P,)`.

    >>> experts, step = [js.Ensemble([0]), js.Ensemble([1])], js.kernels.Heaviside()
    >>> print(js.rolling_combine(experts, [0, 0, 1, 1], window=2, kernel=step).weights)
    [[1.  0. ]
     [0.5 0.5]]
    """
    in_order = experts.listed(forecasts)
    panel, places, dtype = experts.panel_of(in_order, y, kernel, weight, rule)
    first = whole_number(window, "window", 1) + whole_number(delay, "delay", 0)
    if first >= len(panel.y):
        raise ValueError(
            f"A window of {window} and a delay of {delay} leave none of the {len(panel.y)} "
            "periods to forecast. Use a shorter window or delay."
        )
    options = _Options(places, is_reduced(kernel, reduced), flag(omit_nan, "omit_nan"))
    static_arguments = options, int(window), int(delay)
    weights, converged, present = widened(_rolling, (panel,), static_arguments, dtype)
    _check_weights(weights, present, window, omit_nan)
    components = tuple(select_cases(expert, slice(first, None)) for expert in in_order)
    pool = unchecked(Mixture, weights=weights, components=components)
    return RollingCombination(weights, pool, converged, _names(forecasts), first)


def _names(forecasts: Experts) -> tuple[Hashable, ...] | None:
    return tuple(forecasts) if isinstance(forecasts, Mapping) else None


def _check_weights(weights: Array, present: Array, window: int, omit_nan: bool) -> None:
    """Raise an error that explains any NaN in concrete weights.

    A window that `omit_nan` has emptied is allowed to give NaN, unless every window is empty.
    """
    host, counted = known(weights, "weights"), known(present, "present")
    if host is None or counted is None:
        return
    missing = "A period's observation or forecast is NaN. Pass omit_nan=True to leave it out"
    require(omit_nan | counted, missing)
    require(counted.any(), "No period has both an observation and every expert's forecast")
    used = np.convolve(counted, np.ones(window), "valid") > 0
    require(
        ~(used & np.isnan(host).any(-1)).any(),
        "The score of these forecasts cannot be integrated: a density is too sharp or too heavy",
    )


def _combine(panel: Panel, options: _Options, dtype: DTypeLike) -> tuple[Array, ...]:
    """Return the fields of a `Combination`, followed by which periods are complete."""
    terms, cases, present, work = experts.periods_of(panel, options.places, options.reduced, dtype)
    mean = sum_items(terms, cases, work) / present.sum(dtype=dtype)
    mean = jnp.where(options.omit_nan | present.all(), mean, jnp.nan)
    gram, linear = experts.unpacked(mean, len(options.places))
    weights, converged = simplex.minimise(gram, linear)
    return weights, gram, linear, converged, present


def _rolling(
    panel: Panel, options: _Options, window: int, delay: int, dtype: DTypeLike
) -> tuple[Array, ...]:
    """Return each window's weights, whether they converged, and which periods are complete."""
    terms, cases, present, work = experts.periods_of(panel, options.places, options.reduced, dtype)
    cases, present = jax.tree.map(lambda leaf: leaf[: -1 - delay], (cases, present))

    def terms_and_flags(case: experts.Case) -> Array:
        """Return a period's terms, followed by flags for whether it counts and is invalid.

        A NaN would spread to every window in the product below, so it is flagged and set to zero.
        """
        values, counted = terms(case), case[-1]
        invalid = ~jnp.isfinite(values).all() | ~(counted | options.omit_nan)
        return jnp.append(jnp.where(invalid, 0.0, values), jnp.array([counted, invalid], dtype))

    table = map_items(terms_and_flags, cases, work)
    count, size = len(table) - window + 1, len(options.places)

    def solve(starts: Array) -> tuple[Array, Array]:
        """Solve the windows that begin at `starts`.

        Their sums are a product with a matrix of ones and zeros. Differences of a running sum would
        let in the rounding errors of periods outside the window.
        """
        span = min(len(table), window + len(starts) - 1)
        first = jnp.minimum(starts[0], len(table) - span)
        offset = (first + jnp.arange(span))[None] - starts[:, None]
        inside = ((offset >= 0) & (offset < window)).astype(dtype)
        sums = jnp.matmul(inside, lax.dynamic_slice_in_dim(table, first, span), precision="highest")
        means = jnp.where(sums[:, -1:] > 0, jnp.nan, sums[:, :-2] / sums[:, -2:-1])
        return map_items(lambda m: simplex.minimise(*experts.unpacked(m, size)), means, size**2)

    weights, converged = map_blocks(solve, jnp.arange(count), _WINDOW_WORK)
    return weights, converged, present

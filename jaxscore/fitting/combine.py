"""The best pool of several forecasts: the quadratic programme of the paper's section 6.1."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import Numbers, flag, known, require, whole_number
from jaxscore.core.batches import map_blocks, map_items, sum_items
from jaxscore.core.precision import widened
from jaxscore.core.pytree import pytree, static, unchecked
from jaxscore.fitting import simplex
from jaxscore.fitting.experts import (
    Experts,
    Panel,
    from_period,
    listed,
    panel_of,
    periods_of,
    unpacked,
)
from jaxscore.forecasts.mixture import Mixture
from jaxscore.scores.inputs import Kernel, Rule, is_reduced
from jaxscore.weights._families import Weight

_WINDOW_WORK = 512  # so that a CPU sums 128 windows at once


@pytree
class Combination:
    """The `weights` η that minimise the pool's mean score, η′ `gram` η + `linear`′ η."""

    weights: Float[Array, " N"]
    gram: Float[Array, "N N"]
    linear: Float[Array, " N"]
    converged: Bool[Array, ""]
    _names: tuple[Any, ...] | None = static(shown=False)

    def pool(self, forecasts: Experts) -> Mixture:
        """The mixture of the same experts' new forecasts, by the same order or names."""
        if self._names is not None and isinstance(forecasts, Mapping):
            if set(forecasts) != set(self._names):
                raise ValueError(f"The experts are {list(self._names)}, not {list(forecasts)}.")
            forecasts = [forecasts[name] for name in self._names]
        return Mixture(self.weights, listed(forecasts))


@pytree
class RollingCombination:
    """The `weights` and the pooled `forecast` of each period from `window + delay` on."""

    weights: Float[Array, "periods N"]
    forecast: Mixture
    converged: Bool[Array, " periods"]
    _names: tuple[Any, ...] | None = static(shown=False)
    _first: int = static(shown=False)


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
    """The mixture weights with the lowest mean L² score. Identical experts share theirs equally.

    With `reduced`, `gram` and `linear` are the paper's B and c. Otherwise `gram` is the mean of
    ∫ (g_i − w(z − y)) (g_j − w(z − y)) h, and `linear` is zero. See Section 6.1 of the paper.

    Args:
        forecasts: A list or dict of N forecasts of any families, each of batch shape `(T,)`.
        y: The T observations.
        kernel: w, from `js.kernels`.
        weight: h, from `js.weights`; by default h = 1.
        reduced: As for `l2_score`. It does not change the weights.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.
        omit_nan: Leave out the periods whose observation, or any of whose forecasts, is NaN.

    >>> experts = [js.Ensemble([0]), js.Ensemble([1])]
    >>> print(js.combine(experts, [0, 0, 0, 1], kernel=js.kernels.Heaviside()).weights)
    [0.75 0.25]
    """
    panel, places, result_type = panel_of(listed(forecasts), y, kernel, weight, rule)
    options = places, is_reduced(kernel, reduced), flag(omit_nan, "omit_nan")
    *fields, present = widened(_combine, (panel,), options, result_type)
    _check(fields[0], present, len(present), omit_nan)
    weights, gram, linear, converged = fields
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
    """`combine` on a rolling window. Each period's terms are computed once.

    Entry i is for period `window + delay + i`, and uses periods i to `window + i − 1`. The last
    `delay + 1` of `y` are never used, and may be NaN. See Section 6.1 of the paper.

    Args:
        forecasts: A list or dict of N forecasts of any families, each of batch shape `(T,)`.
        y: The T observations.
        window: The periods in each fit.
        delay: How many of the latest outcomes are not yet published when a forecast is due.
        kernel: w, from `js.kernels`.
        weight: h, from `js.weights`; by default h = 1.
        reduced: As for `l2_score`. It does not change the weights.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.
        omit_nan: Leave out the periods whose observation, or any of whose forecasts, is NaN.

    >>> experts, step = [js.Ensemble([0]), js.Ensemble([1])], js.kernels.Heaviside()
    >>> print(js.rolling_combine(experts, [0, 0, 1, 1], window=2, kernel=step).weights)
    [[1.  0. ]
     [0.5 0.5]]
    """
    experts = listed(forecasts)
    panel, places, result_type = panel_of(experts, y, kernel, weight, rule)
    first = whole_number(window, "window", 1) + whole_number(delay, "delay", 0)
    if first >= len(panel.y):
        raise ValueError(
            f"A window of {window} and a delay of {delay} leave none of the {len(panel.y)} "
            "periods to forecast."
        )
    options = (
        places,
        is_reduced(kernel, reduced),
        flag(omit_nan, "omit_nan"),
        int(window),
        int(delay),
    )
    weights, converged, present = widened(_rolling, (panel,), options, result_type)
    _check(weights, present, window, omit_nan)
    components = tuple(from_period(expert, first) for expert in experts)
    pool = unchecked(Mixture, weights=weights, components=components)
    return RollingCombination(weights, pool, converged, _names(forecasts), first)


def _names(forecasts: Experts) -> tuple[Any, ...] | None:
    return tuple(forecasts) if isinstance(forecasts, Mapping) else None


def _check(weights: Array, present: Array, window: int, omit_nan: bool) -> None:
    """A window that `omit_nan` has emptied is NaN, unless all are."""
    host, counted = known(weights, "weights"), known(present, "present")
    if host is None or counted is None:
        return
    missing = "A period's observation or forecast is NaN; pass omit_nan=True to leave it out"
    require(omit_nan | counted, missing)
    require(counted.any(), "No period has an observation and every forecast")
    used = np.convolve(counted, np.ones(window), "valid") > 0
    require(
        ~(used & np.isnan(host).any(-1)).any(),
        "The score of these forecasts cannot be integrated: a density is too sharp or too heavy",
    )


def _combine(
    panel: Panel, places: tuple[int, ...], reduced: bool, omit_nan: bool, dtype: Any
) -> tuple[Array, ...]:
    terms, cases, present, work = periods_of(panel, places, reduced, dtype)
    mean = sum_items(terms, cases, work) / present.sum(dtype=dtype)
    gram, linear = unpacked(jnp.where(omit_nan | present.all(), mean, jnp.nan), len(places))
    weights, converged = simplex.minimise(gram, linear)
    return weights, gram, linear, converged, present


def _rolling(
    panel: Panel,
    places: tuple[int, ...],
    reduced: bool,
    omit_nan: bool,
    window: int,
    delay: int,
    dtype: Any,
) -> tuple[Array, ...]:
    terms, cases, present, work = periods_of(panel, places, reduced, dtype)
    cases, present = jax.tree.map(lambda leaf: leaf[: -1 - delay], (cases, present))

    def with_flags(case: Any) -> Array:
        """A NaN would spread through the product below, so it is counted instead."""
        values, counted = terms(case), case[-1]
        spoilt = ~jnp.isfinite(values).all() | ~(counted | omit_nan)
        return jnp.append(jnp.where(spoilt, 0.0, values), jnp.array([counted, spoilt], dtype))

    table = map_items(with_flags, cases, work)
    count = len(table) - window + 1

    def solve(starts: Array) -> tuple[Array, Array]:
        """Sums as a product with ones and zeros, so that no other period's rounding enters."""
        span = min(len(table), window + len(starts) - 1)
        first = jnp.minimum(starts[0], len(table) - span)
        offset = (first + jnp.arange(span))[None] - starts[:, None]
        inside = ((offset >= 0) & (offset < window)).astype(dtype)
        sums = jnp.matmul(inside, lax.dynamic_slice_in_dim(table, first, span), precision="highest")
        means = jnp.where(sums[:, -1:] > 0, jnp.nan, sums[:, :-2] / sums[:, -2:-1])
        return map_items(
            lambda m: simplex.minimise(*unpacked(m, len(places))), means, len(places) ** 2
        )

    weights, converged = map_blocks(solve, jnp.arange(count), _WINDOW_WORK)
    return weights, converged, present

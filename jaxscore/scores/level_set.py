"""The general level-set score of the paper's section 4, for any kernel and weight function."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore import rules
from jaxscore.core.arrays import Numbers, Shape, flag
from jaxscore.core.pytree import with_fields
from jaxscore.engine import inputs
from jaxscore.engine.driver import PerCase, evaluate
from jaxscore.engine.inputs import Kernel, Rule
from jaxscore.engine.level_sets.call import LevelSetCall
from jaxscore.forecasts.base import Forecast
from jaxscore.region import Region
from jaxscore.weights._families import Density, Weight


def level_set_score(
    forecast: Forecast | Region,
    y: Numbers,
    *,
    level: Numbers | None = None,
    levels: Numbers | None = None,
    kernel: Kernel,
    weight: Weight | None = None,
    reduced: bool = True,
    band: Numbers | None = None,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """Return the score of a level set of a forecast that is smoothed by a kernel. Lower is better.

    Let g = f ∗ w be the forecast's density f convolved with the kernel w. For the level set
    A = {z : g(z) ≥ level}, the score is equation (11) of the paper,

        ∫_A (level − w(z − y)) h(z) dz.

    Theorem 2 of the paper shows that the true level set has the lowest expected score. The score
    has derivatives for the `Heaviside` and `Ramp` kernels in one or two variables. In more, it has
    them for the `Heaviside` kernel, if the forecast has no point masses and the weight is not a
    `Density`. In any other case, derivatives need `band`. The formula and the methods that compute
    it are in `jaxscore/engine/level_sets/`.

    Args:
        forecast: A batch of forecasts, or a `js.Region` to score as the set A.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        level: The level, which broadcasts with the batch as `y` does.
        levels: Several levels, of shape `(L,)`, to give instead of `level`.
        kernel: The kernel w, from `js.kernels`.
        weight: The weight function h, from `js.weights`. The default is h = 1.
        reduced: If False, add (1 − level) ∫ w(z − y) h(z) dz, so that the score is never negative.
            Only the `Heaviside` kernel allows this.
        band: If given, the score is averaged over the levels from `level − band` to `level + band`.
        rule: The integration rule, from `js.rules`. The default is a closed form where there is
            one, and otherwise quadrature, or fixed quasi-random points in more than two variables.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast`, `y` and
        `level`. With `levels`, a last axis of length L is added.

    >>> step = js.kernels.Heaviside()
    >>> print(js.level_set_score(js.Normal(0, 1), 1, level=0.5, kernel=step, reduced=False))
    0.5
    """
    weight = inputs.checked_options(kernel, weight, rule)
    smoother, reduced = inputs.smoother_of(kernel), flag(reduced, "reduced")
    if not reduced and not smoother.is_step:
        raise ValueError("Only the Heaviside kernel has an unreduced level-set score.")
    per_case = PerCase("level", level, inputs.as_levels(level, levels, band, smoother))
    call = LevelSetCall(smoother, rule, reduced, is_divergence=False, one_level=levels is None)
    if not isinstance(forecast, Region):
        return evaluate(call, inputs.check_forecast(forecast), y, weight=weight, levels=per_case)
    event_shape = _event_shape_of(forecast, inputs.as_observations(y), weight, rule)
    call = with_fields(call, region=with_fields(forecast, _elementwise=not event_shape))
    return evaluate(call, None, y, weight=weight, event_shape=event_shape, levels=per_case)


def _event_shape_of(region: Region, y: Array, weight: Weight | None, rule: Rule | None) -> Shape:
    """Return the event shape that the nodes, the weight or the region's own function implies."""
    if isinstance(rule, rules.Nodes):
        event_shape: Shape = rule.z.shape[1:]
    elif isinstance(weight, Density):
        event_shape = weight.forecast.event_shape
    else:
        event_shape = max(jnp.shape(leaf)[-1:] for leaf in jax.tree.leaves(weight))
        if not event_shape and y.ndim:
            # A univariate region's function is elementwise, so it keeps the last axis.
            probe = jax.ShapeDtypeStruct((1, 1, y.shape[-1]), y.dtype)
            elementwise = jnp.shape(jax.eval_shape(region.contains, probe)) == probe.shape
            event_shape = () if elementwise else y.shape[-1:]
    if event_shape and y.shape[-1:] != event_shape:
        raise ValueError(
            f"The weight or nodes have {event_shape[0]} variable(s), so y must have shape "
            f"(..., {event_shape[0]}), not {y.shape}."
        )
    return event_shape

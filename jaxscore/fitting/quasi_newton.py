"""optax's L-BFGS directions, under a line search that goes by slopes.

A tail score can change by less than its rounding error over the whole range of a parameter, so
differences of the loss only ever veto a step. Each turn of the one loop takes one gradient,
which is therefore compiled once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import epsilon, is_double
from jaxscore.fitting.problem import (
    Outcome,
    Problem,
    Sample,
    choose,
    downhill,
    length,
    with_standard_promotion,
)

_FIRST_STEP = 0.25
_FAR = 3.0  # the distance past which a search re-centres, so that its steps keep their scale
_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_update = with_standard_promotion(_LBFGS.update)


class _Line(NamedTuple):
    """A search along `direction`, of length one. The minimum lies between `low` and `high`."""

    direction: Array
    trial: Array
    low: Array
    high: Array
    low_slope: Array
    high_slope: Array  # NaN unless the loss was seen to turn upwards there
    steepest: Array  # whether the direction is the gradient's

    @classmethod
    def along(cls, direction: Array, trial: Array, gradient: Array, steepest: Array) -> "_Line":
        zero = jnp.zeros_like(trial)
        slope = jnp.vdot(gradient, direction, precision="highest")
        return cls(direction, trial, zero, zero + jnp.inf, slope, zero + jnp.nan, steepest)


class _State(NamedTuple):
    base: Any
    best: Sample
    unit: Array  # of gradients, so that their squares cannot underflow
    memory: Any
    line: _Line
    probed: Array  # where the last line along the gradient began
    starting: Array  # whether `best` has yet to be evaluated
    done: Array
    converged: Array
    steps: Array


def _narrowed(line: _Line, slope: Array, too_far: Array, turned: Array) -> _Line:
    """The line after its trial, with the next one."""
    low, high = jnp.where(too_far, line.low, line.trial), jnp.where(too_far, line.trial, line.high)
    low_slope = jnp.where(too_far, line.low_slope, slope)
    high_slope = jnp.where(too_far, jnp.where(turned, slope, jnp.nan), line.high_slope)
    fraction = jnp.nan_to_num(low_slope / (low_slope - high_slope), nan=0.3)
    between = low + jnp.clip(fraction, 0.1, 0.7) * (high - low)
    ahead = jnp.where(slope > line.low_slope, slope / (line.low_slope - slope), jnp.inf)
    furthest = jnp.clip(_FIRST_STEP, 3 * low, 30 * low)
    beyond = jnp.clip(low + ahead * (low - line.low), 2 * low, furthest)
    trial = jnp.where(high < jnp.inf, between, beyond)
    return _Line(line.direction, trial, low, high, low_slope, high_slope, line.steepest)


def _next_line(state: _State, here: Sample, stalled: Array, tolerance: float) -> tuple[Any, _Line]:
    """A quasi-Newton step; or, if that has nothing left to gain, a short probe downhill."""
    gradient, empty = here.gradient / state.unit, _LBFGS.init(here.x)
    step, memory = _update(gradient, choose(state.starting, empty, state.memory), here.x)
    size = length(step)
    small = stalled | (size < tolerance)
    steepest = state.starting | small | ~(jnp.vdot(step, gradient, precision="highest") > 0)
    memory = choose(steepest, _update(gradient, empty, here.x)[1], memory)
    trial = jnp.where(small & ~state.starting, 2 * tolerance, _FIRST_STEP)
    trial = jnp.where(steepest, trial, jnp.minimum(size, 1.0)).astype(size.dtype)
    direction = jnp.where(steepest, downhill(gradient), -step / size)
    return memory, _Line.along(direction, trial, here.gradient, steepest)


def minimise(problem: Problem, max_steps: Array) -> Outcome:
    """It has converged when a quasi-Newton step is negligible and the loss then turns upwards
    within a negligible distance downhill. A flat loss, or a wall of NaN, is no minimum."""
    tolerance = 1e-6 if is_double(problem.origin) else 1e-4

    def turn(state: _State) -> _State:
        best, line, starting = state.best, state.line, state.starting
        new = problem.sample(
            state.base, jnp.where(starting, best.x, best.x + line.trial * line.direction)
        )
        flat = ~starting & (length(new.gradient) < 16 * epsilon(state.unit) * state.unit)
        new = new._replace(gradient=jnp.where(flat, 0.0, new.gradient))
        first, slope = (
            jnp.vdot(s.gradient, line.direction, precision="highest") for s in (best, new)
        )
        no_worse = new.is_finite & ~(new.loss > best.loss + best.noise)
        turned = new.is_finite & ((slope > 0) | ((slope == 0) & (first < 0)))
        flatter = jnp.where(first < 0, jnp.abs(slope) <= -0.8 * first, slope < 0)
        good = no_worse & flatter & ~flat
        after = _narrowed(line, slope, ~no_worse | (slope >= 0), turned)
        cornered = after.high - after.low < jnp.maximum(2.5 * tolerance, 1e-3 * after.low)
        ended = starting | good | cornered
        stalled = ~starting & ((line.trial < 4 * tolerance) | ~no_worse)
        here = choose(starting | (ended & no_worse), new, best)

        # Flat ground counts only at the foot of a slope: a long step may have jumped a valley.
        on_the_floor = cornered & no_worse & flat & turned
        at_rest = on_the_floor | (ended & stalled & line.steepest)
        minimum = on_the_floor | ((line.trial < 4 * tolerance) & (good | (after.high_slope >= 0)))
        unit = jnp.where(starting & (length(new.gradient) > 0), length(new.gradient), state.unit)
        memory, following = _next_line(state._replace(unit=unit), here, stalled, tolerance)
        # On a flat floor the gradient is rounding error, which leads to the wall and back again.
        probing = ended & following.steepest & ~starting
        returned = probing & ~at_rest & (length(here.x - state.probed) < tolerance)
        at_rest, minimum = at_rest | returned, minimum | returned
        far = ended & ~at_rest & (length(here.x) > _FAR)
        return _State(
            choose(far, problem.forecast(state.base, here.x), state.base),
            here._replace(x=jnp.where(far, 0.0, here.x)),
            unit,
            choose(ended, memory, state.memory),
            choose(ended, following, after),
            jnp.where(starting, jnp.inf, jnp.where(probing, here.x, state.probed)),
            far,
            at_rest | (starting & ~new.is_finite),
            at_rest & minimum,
            state.steps + 1,
        )

    origin, yes, one = problem.origin, jnp.array(True), jnp.ones((), problem.origin.dtype)
    line = _Line.along(origin, one, origin, yes)
    start = _State(
        problem.start,
        problem.unknown,
        one,
        _LBFGS.init(origin),
        line,
        origin,
        yes,
        ~yes,
        ~yes,
        jnp.int32(0),
    )
    end = lax.while_loop(lambda state: ~state.done & (state.steps < max_steps), turn, start)
    return Outcome(problem.forecast(end.base, end.best.x), end.best.loss, end.converged, end.steps)

"""The default optimiser: optax's L-BFGS directions, with a line search that relies on gradients.

A tail score can change by less than its rounding error over the whole range of a parameter. The
line search therefore uses the slope, which here means the derivative along the line. A difference
between losses can only reject a step.

There is a single loop, and each iteration evaluates one gradient, so the score is compiled once.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import epsilon, is_double
from jaxscore.fitting.problem import Evaluation, Fittable, Outcome, Problem
from jaxscore.fitting.steps import choose, downhill, max_norm, with_standard_promotion

_FIRST_STEP = 0.25
_RECENTRE_DISTANCE = 3.0  # past this, the search moves its base, so that its steps keep their scale
_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_update = with_standard_promotion(_LBFGS.update)
_dot = partial(jnp.vdot, precision="highest")


class _Line(NamedTuple):
    """A line search along `direction`, whose largest entry is ±1.

    The minimum lies between the distances `low` and `high`.
    """

    direction: Array
    trial: Array  # the distance to try next
    low: Array
    high: Array
    low_slope: Array
    high_slope: Array  # NaN unless the loss was seen to turn upwards there
    steepest: Array  # whether the direction is that of steepest descent

    @classmethod
    def along(cls, direction: Array, trial: Array, gradient: Array, steepest: Array) -> "_Line":
        zero, slope = jnp.zeros_like(trial), _dot(gradient, direction)
        return cls(direction, trial, zero, zero + jnp.inf, slope, zero + jnp.nan, steepest)


class _State(NamedTuple):
    base: Fittable
    best: Evaluation
    unit: Array  # gradients are divided by this, so that their squares cannot underflow
    memory: optax.ScaleByLBFGSState
    line: _Line
    probed: Array  # where the last line of steepest descent began
    starting: Array  # whether `best` has yet to be evaluated
    done: Array
    converged: Array
    steps: Array


def _after_trial(line: _Line, slope: Array, too_far: Array, turned: Array) -> _Line:
    """Return the line with its bracket updated by the last trial, and with the next trial chosen.

    The next trial is the secant estimate of where the slope is zero, kept within safe limits.
    """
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


def _next_line(
    state: _State, here: Evaluation, stalled: Array, tolerance: float
) -> tuple[optax.ScaleByLBFGSState, _Line]:
    """Return the L-BFGS memory and the next line to search.

    The line follows the quasi-Newton step. If that step has nothing left to gain, the line is a
    short probe in the direction of steepest descent.
    """
    gradient, empty = here.gradient / state.unit, _LBFGS.init(here.x)
    step, memory = _update(gradient, choose(state.starting, empty, state.memory), here.x)
    size = max_norm(step)
    small = stalled | (size < tolerance)
    steepest = state.starting | small | ~(_dot(step, gradient) > 0)
    memory = choose(steepest, _update(gradient, empty, here.x)[1], memory)
    trial = jnp.where(small & ~state.starting, 2 * tolerance, _FIRST_STEP)
    trial = jnp.where(steepest, trial, jnp.minimum(size, 1.0)).astype(size.dtype)
    direction = jnp.where(steepest, downhill(gradient), -step / size)
    return memory, _Line.along(direction, trial, here.gradient, steepest)


def minimise(problem: Problem, max_steps: Array) -> Outcome:
    """Minimise the loss by L-BFGS, evaluating at most `max_steps` gradients.

    The search has converged when the quasi-Newton step is negligible, and the loss then turns
    upwards within a negligible distance downhill. It has not converged if the loss is flat
    throughout, or if it stops at the edge of a region where the loss is NaN.
    """
    tolerance = 1e-6 if is_double(problem.origin) else 1e-4

    def iterate(state: _State) -> _State:
        best, line, starting = state.best, state.line, state.starting
        x = jnp.where(starting, best.x, best.x + line.trial * line.direction)
        new = problem.evaluate(state.base, x)
        flat = ~starting & (max_norm(new.gradient) < 16 * epsilon(state.unit) * state.unit)
        new = new._replace(gradient=jnp.where(flat, 0.0, new.gradient))
        first_slope, slope = _dot(best.gradient, line.direction), _dot(new.gradient, line.direction)

        # Judge the trial by the strong Wolfe condition on its slope, and update the bracket.
        no_worse = new.is_finite & ~(new.loss > best.loss + best.noise)
        turned = new.is_finite & ((slope > 0) | ((slope == 0) & (first_slope < 0)))
        flatter = jnp.where(first_slope < 0, jnp.abs(slope) <= -0.8 * first_slope, slope < 0)
        good = no_worse & flatter & ~flat
        after = _after_trial(line, slope, ~no_worse | (slope >= 0), turned)
        bracketed = after.high - after.low < jnp.maximum(2.5 * tolerance, 1e-3 * after.low)
        ended = starting | good | bracketed
        stalled = ~starting & ((line.trial < 4 * tolerance) | ~no_worse)
        here = choose(starting | (ended & no_worse), new, best)

        # A flat loss is a minimum only at the foot of a descent, and within a tight bracket,
        # because a long step may have jumped over a valley.
        on_the_floor = bracketed & no_worse & flat & turned
        at_rest = on_the_floor | (ended & stalled & line.steepest)
        minimum = on_the_floor | ((line.trial < 4 * tolerance) & (good | (after.high_slope >= 0)))
        size = max_norm(new.gradient)
        unit = jnp.where(starting & (size > 0), size, state.unit)
        memory, following = _next_line(state._replace(unit=unit), here, stalled, tolerance)
        # On a flat minimum the gradient is rounding error, which leads the search to the edge of
        # the flat region and back. Returning to the last probe therefore counts as convergence.
        probing = ended & following.steepest & ~starting
        returned = probing & ~at_rest & (max_norm(here.x - state.probed) < tolerance)
        at_rest, minimum = at_rest | returned, minimum | returned
        recentre = ended & ~at_rest & (max_norm(here.x) > _RECENTRE_DISTANCE)
        return _State(
            base=choose(recentre, problem.forecast(state.base, here.x), state.base),
            best=here._replace(x=jnp.where(recentre, 0.0, here.x)),
            unit=unit,
            memory=choose(ended, memory, state.memory),
            line=choose(ended, following, after),
            probed=jnp.where(starting, jnp.inf, jnp.where(probing, here.x, state.probed)),
            starting=recentre,
            done=at_rest | (starting & ~new.is_finite),
            converged=at_rest & minimum,
            steps=state.steps + 1,
        )

    origin, yes, one = problem.origin, jnp.array(True), jnp.ones((), problem.origin.dtype)
    start = _State(
        base=problem.start,
        best=problem.placeholder,
        unit=one,
        line=_Line.along(origin, one, origin, yes),
        memory=_LBFGS.init(origin),
        probed=origin,
        starting=yes,
        done=~yes,
        converged=~yes,
        steps=jnp.int32(0),
    )
    end = lax.while_loop(lambda state: ~state.done & (state.steps < max_steps), iterate, start)
    return Outcome(problem.forecast(end.base, end.best.x), end.best.loss, end.converged, end.steps)

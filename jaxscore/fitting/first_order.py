"""Minimising by any optax optimiser.

The loss is scaled so that the largest entry of its first gradient is one. A learning rate then
means the same for every score and for data in any units.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array

from jaxscore.fitting.problem import Evaluation, Outcome, Problem
from jaxscore.fitting.steps import choose, downhill, max_norm, with_standard_promotion

Optimizer: TypeAlias = optax.GradientTransformation

_STEPS_PER_PROBE = 20
_PROBE_DISTANCE = 1e-4


class _State(NamedTuple):
    here: Evaluation  # the last point at which the loss and the gradient were finite
    proposal: Array  # the point that the optimiser proposes next
    unit: Array  # the norm of the first gradient, by which the loss is divided
    optimizer: optax.OptState
    done: Array
    converged: Array
    steps: Array


def _holds(state: optax.OptState, kind: type) -> bool:
    """Return whether any part of an optimiser's state is of this class."""
    nodes = jax.tree.leaves(state, lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)


def _with_plain_parameters(optimizer: Optimizer, x: Array) -> Optimizer:
    """Return the optimiser in a form whose parameters are one array.

    `optax.lookahead` works on a pair of fast and slow parameters, so the slow parameters are moved
    into its state.
    """
    inner, both = optax.with_extra_args_support(optimizer), optax.LookaheadParams.init_synced

    try:
        state = jax.eval_shape(inner.init, both(x))
    except (AttributeError, TypeError, ValueError):  # the optimiser takes only an array
        return inner
    if not _holds(state, optax.LookaheadState):
        return inner

    def update(gradient: Array, state: optax.OptState, x: Array, **extra: object) -> object:
        memory, slow = state
        change, memory = inner.update(gradient, memory, optax.LookaheadParams(x, slow), **extra)
        return change.fast, (memory, slow + change.slow)

    return optax.GradientTransformationExtraArgs(lambda x: (inner.init(both(x)), x), update)


def _extra_arguments(
    state: optax.OptState, loss: Callable[[Array], Array], here: Evaluation
) -> dict[str, object]:
    """Return what the optimiser needs besides the gradient. A line search accepts nothing more."""
    if _holds(state, optax.contrib.SAMState):
        return {"grad_fn": lambda x, _: jax.grad(loss)(x)}
    if _holds(state, optax.contrib.SophiaState):
        return {"obj_fn": loss}
    return {"value": here.loss, "grad": here.gradient, "value_fn": loss}


def minimise(optimizer: Optimizer, problem: Problem, max_steps: Array) -> Outcome:
    """Run the optimiser until it converges, meets a NaN, or has evaluated `max_steps` gradients.

    At regular intervals, one step probes a point a short way downhill. The search has converged if
    it has hardly moved since the last probe, and the loss is already rising at the probed point.
    """
    optimizer, base = _with_plain_parameters(optimizer, problem.origin), problem.start

    def step(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, anchor = carry  # the anchor is where the search stood at the last probe
        probing = ((state.steps + 1) % _STEPS_PER_PROBE == 0) & (state.steps > 0)
        direction = downhill(state.here.gradient)
        x = jnp.where(probing, state.here.x + _PROBE_DISTANCE * direction, state.proposal)
        new = problem.evaluate(base, x)
        size = max_norm(new.gradient)
        unit = jnp.where((state.steps == 0) & (size > 0), size, state.unit)
        gradient = new.gradient / unit
        scaled = new._replace(loss=new.loss / unit, gradient=gradient)
        extras = _extra_arguments(
            state.optimizer, lambda x: problem.loss(base, x)[0] / unit, scaled
        )
        update = with_standard_promotion(optimizer.update)
        change, memory = update(gradient, state.optimizer, new.x, **extras)
        failed = ~new.is_finite
        here = choose(failed & (state.steps > 0), state.here, new)
        updated = _State(here, new.x + change, unit, memory, failed, state.converged, state.steps)
        settled = max_norm(state.here.x - anchor) < 10 * _PROBE_DISTANCE
        converged = settled & (jnp.vdot(new.gradient, direction, precision="highest") > 0)
        probed = state._replace(done=converged, converged=converged)
        state = choose(probing, probed, updated)._replace(steps=state.steps + 1)
        return state, jnp.where(probing, state.here.x, anchor)

    origin, no = problem.origin, jnp.array(False)
    one = jnp.ones((), origin.dtype)
    start = _State(problem.placeholder, origin, one, optimizer.init(origin), no, no, jnp.int32(0))
    end, _ = lax.while_loop(lambda c: ~c[0].done & (c[0].steps < max_steps), step, (start, origin))
    return Outcome(problem.forecast(base, end.here.x), end.here.loss, end.converged, end.steps)

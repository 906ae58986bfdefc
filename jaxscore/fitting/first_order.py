"""Fitting by an optax optimiser, on a loss scaled so that its first gradient has length one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array

from jaxscore.fitting.problem import (
    Outcome,
    Problem,
    Sample,
    choose,
    downhill,
    length,
    with_standard_promotion,
)

_BETWEEN_PROBES = 20
_PROBE = 1e-4


class _State(NamedTuple):
    here: Sample  # the last point at which all was finite
    following: Array
    unit: Array
    optimizer: Any
    done: Array
    converged: Array
    steps: Array


def _on_plain_parameters(optimizer: Any, x: Array) -> Any:
    """`optax.lookahead` works on fast and slow parameters. Here the slow ones join its state."""
    inner, both = optax.with_extra_args_support(optimizer), optax.LookaheadParams.init_synced

    def looks_ahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = jax.eval_shape(inner.init, both(x))
    except (AttributeError, TypeError, ValueError):  # one that takes only an array
        return inner
    if not any(map(looks_ahead, jax.tree.leaves(state, looks_ahead))):
        return inner

    def update(gradient: Array, state: Any, x: Array, **extra: Any) -> tuple[Array, Any]:
        memory, slow = state
        change, memory = inner.update(gradient, memory, optax.LookaheadParams(x, slow), **extra)
        return change.fast, (memory, slow + change.slow)

    return optax.GradientTransformationExtraArgs(lambda x: (inner.init(both(x)), x), update)


def _extra_arguments(state: Any, loss: Callable[[Array], Array], here: Sample) -> dict[str, Any]:
    """Return what the optimiser needs besides the gradient. A line search accepts nothing more."""

    def holds(kind: type) -> bool:
        nodes = jax.tree.leaves(state, lambda node: isinstance(node, kind))
        return any(isinstance(node, kind) for node in nodes)

    if holds(optax.contrib.SAMState):
        return {"grad_fn": lambda x, _: jax.grad(loss)(x)}
    if holds(optax.contrib.SophiaState):
        return {"obj_fn": loss}
    return {"value": here.loss, "grad": here.gradient, "value_fn": loss}


def minimise(optimizer: Any, problem: Problem, max_steps: Array) -> Outcome:
    """It has converged when it has stopped moving, and the loss turns upwards just downhill."""
    optimizer, base = _on_plain_parameters(optimizer, problem.origin), problem.start

    def turn(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, anchor = carry
        probing = ((state.steps + 1) % _BETWEEN_PROBES == 0) & (state.steps > 0)
        direction = downhill(state.here.gradient)
        new = problem.sample(
            base, jnp.where(probing, state.here.x + _PROBE * direction, state.following)
        )
        size = length(new.gradient)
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
        settled = length(state.here.x - anchor) < 10 * _PROBE
        converged = settled & (jnp.vdot(new.gradient, direction, precision="highest") > 0)
        probed = state._replace(done=converged, converged=converged)
        state = choose(probing, probed, updated)._replace(steps=state.steps + 1)
        return state, jnp.where(probing, state.here.x, anchor)

    origin, no = problem.origin, jnp.array(False)
    one = jnp.ones((), origin.dtype)
    start = _State(problem.unknown, origin, one, optimizer.init(origin), no, no, jnp.int32(0))
    end, _ = lax.while_loop(lambda c: ~c[0].done & (c[0].steps < max_steps), turn, (start, origin))
    return Outcome(problem.forecast(base, end.here.x), end.here.loss, end.converged, end.steps)

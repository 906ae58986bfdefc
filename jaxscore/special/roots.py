"""Root finders for elementwise functions, and the derivative of a root."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import Shape, epsilon, safe_divide
from jaxscore.runtime.operations import iterate, materialised
from jaxscore.runtime.platforms import on_accelerator

_MOST_STEPS = 200
_BITS_PER_STEP = 4
_SECANT_STEPS = 32
_SECANT_CAP = 4.0  # a value of this size gives only its sign


class _Bracket(NamedTuple):
    """The state of Chandrupatla's method."""

    newest: Array
    opposite: Array  # the latest point on the other side of the root
    f_newest: Array
    f_opposite: Array
    trial: Array
    done: Array
    steps: Array


def find_root(
    fn: Callable[[Array], Array],
    outside: Array,
    inside: Array,
    *,
    rtol: float = 0.0,
    xtol: float = 0.0,
    ftol: Array | float = -1.0,
    check_ends: bool = False,
) -> Array:
    """Return where elementwise `fn` becomes ≥ 0, between `outside` (where fn < 0) and `inside`.

    Chandrupatla's method interpolates where that is safe and bisects otherwise, so `fn` may have
    steps and plateaus. The result is not differentiable: see `implicit_root`.

    `rtol` is relative to the root and `xtol` to the first bracket, and a point with |fn| ≤ `ftol`
    is accepted at once. With `check_ends`, the signs at the ends are evaluated instead of assumed.
    The result is then `outside` if fn ≥ 0 throughout, and `inside` if fn < 0 throughout.
    """
    outside, inside = jnp.broadcast_arrays(outside, inside)
    eps = epsilon(inside)
    floor = max(xtol, eps**2) * jnp.abs(inside - outside)

    def step(old: _Bracket) -> _Bracket:
        # XLA may copy `fn` into each of its uses, and at a root the copies can differ in sign.
        x, fx = old.trial, lax.optimization_barrier(materialised(fn(old.trial)))
        same_side = (fx >= 0) == (old.f_newest >= 0)
        dropped = jnp.where(same_side, old.newest, old.opposite)
        f_dropped = jnp.where(same_side, old.f_newest, old.f_opposite)
        other = jnp.where(same_side, old.opposite, old.newest)
        f_other = jnp.where(same_side, old.f_opposite, old.f_newest)
        least = (max(rtol, eps) * jnp.abs(x) + floor) / jnp.abs(other - x)
        fraction = _next_fraction(x, other, dropped, fx, f_other, f_dropped)
        trial = x + jnp.clip(fraction, least, 1 - least) * (other - x)
        if check_ends:
            trial = jnp.where(old.steps == 0, outside, trial)
        close = jnp.abs(fx) <= ftol
        done = old.done | close | ~(least < 0.5)
        # Once done, the trial holds the answer.
        answer = jnp.where(old.done | close | (fx >= 0), x, other)
        return _Bracket(x, other, fx, f_other, jnp.where(done, answer, trial), done, old.steps + 1)

    # Infinite end values stand for signs, and force bisection until real ones replace them.
    unknown = jnp.full_like(inside, jnp.inf)
    first = inside if check_ends else outside + (inside - outside) / 2
    start = _Bracket(outside, inside, -unknown, unknown, first, outside == inside, jnp.int32(0))
    return lax.while_loop(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), step, start).trial


class _Secant(NamedTuple):
    """The state of the secant method."""

    trial: Array
    last: Array
    f_last: Array
    slope: Array
    below: Array  # the greatest point at which the function was at most zero
    above: Array  # the least point at which it was positive
    error: Array
    steps: Array


def roots_near(
    fn: Callable[[Array], Array],
    guess: Array,
    slope: Array,
    ends: tuple[Array, Array],
    tol: float,
    steps: int = _SECANT_STEPS,
) -> Array:
    """Return the roots of an increasing elementwise `fn`, or the nearer of `ends` if it has none.

    This is the secant method, kept within a bracket. It is for a costly and nearly linear `fn`,
    whose roots will be averaged. So it starts from guesses of the roots and the slope, and a CPU
    stops once the *mean* error of the roots and of the values is below `tol`. An accelerator
    takes a fixed number of `steps`, so that its host never waits.
    """

    def step(old: _Secant) -> _Secant:
        x = old.trial
        f = jnp.clip(lax.optimization_barrier(materialised(fn(x))), -_SECANT_CAP, _SECANT_CAP)
        below, above = jnp.where(f <= 0, x, old.below), jnp.where(f <= 0, old.above, x)
        secant = (f - old.f_last) / (x - old.last)
        # On a plateau the steps must grow, but not at a root, where rounding hides the slope.
        guessed = jnp.where((jnp.abs(f) < tol) | (old.steps == 0), old.slope, old.slope / 4)
        slope = jnp.where(jnp.isfinite(secant) & (secant > 0), secant, guessed)
        reach = 1 + 2 * jnp.abs(x - start)
        trial = jnp.clip(x - jnp.clip(f / slope, -reach, reach), *ends)
        is_inside = (trial == x) | ((trial > below) & (trial < above))
        trial = jnp.where(is_inside, trial, (below + above) / 2)
        error = jnp.where(trial == x, 0.0, jnp.maximum(jnp.abs(f), jnp.abs(trial - x)))
        return _Secant(trial, x, f, slope, below, above, error.mean(), old.steps + 1)

    start = jnp.clip(guess, *ends)
    far = jnp.full_like(start, jnp.inf)
    slope = jnp.broadcast_to(slope, start.shape)
    state = _Secant(start, start, far, slope, -far, far, far.max(), jnp.int32(0))
    if on_accelerator():
        state = lax.fori_loop(0, steps, lambda _, state: step(state), state)
    else:
        state = lax.while_loop(lambda s: (s.error > tol) & (s.steps < _SECANT_STEPS), step, state)
    is_lost = (jnp.abs(state.f_last) > 0.5) & jnp.isfinite(state.below + state.above)
    return jnp.where(is_lost, state.below, state.trial) + 0 * state.f_last  # a NaN is passed on


def find_fraction(fn: Callable[[Array], Array], shape: Shape, dtype: DTypeLike, bits: int) -> Array:
    """Return where `fn` becomes ≥ 0 between 0 and 1, to `bits` bits, in a fixed number of steps.

    Each step tries many points, on a new first axis. That suits an accelerator, whose host would
    wait at every test of `find_root`'s loop.
    """
    parts = 2**_BITS_PER_STEP
    inner = lax.expand_dims(jnp.arange(1, parts, dtype=dtype), range(1, len(shape) + 1))

    def narrow(low: Array, width: Array) -> tuple[Array, None]:
        return low + width * (fn(low[None] + width * inner) < 0).sum(0, dtype), None

    widths: Any = (float(parts) ** -np.arange(1, -(-bits // _BITS_PER_STEP) + 1)).astype(dtype)
    return lax.scan(narrow, jnp.zeros(shape, dtype), widths)[0] + widths[-1]


def least_reaching(
    reaches: Callable[[Array], Array],
    low: Array,
    high: Array,
    is_close: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """Return the least float from `low` to `high` at which `reaches` is true.

    Bisecting the floats' bit patterns needs no scale, and lands exactly on a jump. The search may
    stop early once `is_close` is true of the ends of every bracket.
    """
    bits = jnp.finfo(low.dtype).bits
    whole = jnp.dtype(f"int{bits}")

    def ordered(raw: Array) -> Array:
        """Map bit patterns to integers in the floats' order. The map is its own inverse."""
        return jnp.where(raw < 0, jnp.iinfo(whole).min - raw, raw)

    def as_float(place: Array) -> Array:
        x = lax.bitcast_convert_type(ordered(place), low.dtype)
        # Some devices always treat a subnormal number as zero, and others only in arithmetic.
        return jnp.where(jnp.abs(x) < jnp.finfo(low.dtype).tiny, 0.0, x)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] & ends[1]) + ((ends[0] ^ ends[1]) >> 1)
        reached = reaches(as_float(middle)) | (middle == ends[1])
        return jnp.where(reached, ends[0], middle + 1), jnp.where(reached, middle, ends[1])

    def is_open(is_close: Callable[[Array, Array], Array], ends: tuple[Array, Array]) -> Array:
        return (ends[0] < ends[1]) & ~is_close(as_float(ends[0] - 1), as_float(ends[1]))

    unfinished = None if is_close is None else partial(is_open, is_close)
    first, last = (ordered(lax.bitcast_convert_type(end, whole)) for end in (low, high))
    return as_float(iterate(halve, (first, last), bits, unfinished)[1])


def implicit_root(fn: Callable[[Array], Array], root: Array, jumps: Array | None = None) -> Array:
    """Return `root`, a root of the increasing elementwise `fn`, with its implicit derivatives.

    The derivatives are in whatever `fn` closes over. A root that lies on one of the function's
    `jumps` has the derivatives of that jump's position.
    """
    root = lax.stop_gradient(root)
    smooth = lax.custom_root(
        fn,
        root,
        lambda _, found: found,
        lambda linear, change: safe_divide(change, linear(jnp.ones_like(change))),
    )
    if jumps is None:
        return smooth
    distances = jnp.abs(root[..., None] - lax.expand_dims(jumps, range(root.ndim)))
    nearest = jumps[distances.argmin(-1)]
    close = jnp.abs(root - nearest) <= 8 * epsilon(root) * (jnp.abs(root) + jnp.abs(jumps).max())
    return jnp.where(close | (jnp.abs(root - nearest) < epsilon(root) ** 1.5), nearest, smooth)


def _next_fraction(a: Array, b: Array, c: Array, fa: Array, fb: Array, fc: Array) -> Array:
    """Return the step of inverse quadratic interpolation as a fraction of b − a, or ½ if unsafe."""
    position, value = (a - b) / (c - b), (fa - fb) / (fc - fb)
    safe = (value**2 < position) & ((1 - value) ** 2 < 1 - position)
    fraction = fa / (fb - fa) * (fc / (fb - fc))
    fraction += (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
    return jnp.where(safe & jnp.isfinite(fraction), fraction, 0.5)

"""Roots of elementwise functions: Chandrupatla's bracketing method, and a fixed search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import Shape, epsilon, safe_divide
from jaxscore.core.batches import batch_max
from jaxscore.core.platforms import on_accelerator

_MOST_STEPS = 200
_BITS_A_STEP = 4
_HALVINGS = 14  # between tests of a bracket


class _Bracket(NamedTuple):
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
    """Where elementwise `fn` starts to be ≥ 0, between `outside` (fn < 0) and `inside`.

    It interpolates where that is safe and bisects otherwise, so steps and plateaus are fine.
    `rtol` is relative to the root and `xtol` to the bracket, and a point with |fn| ≤ `ftol` is
    accepted at once. With `check_ends` the signs at the ends are not taken on trust: the answer
    is `outside` if fn ≥ 0 throughout, and `inside` if nowhere. Not differentiable.
    """
    outside, inside = jnp.broadcast_arrays(outside, inside)
    eps = epsilon(inside)
    floor = max(xtol, eps**2) * jnp.abs(inside - outside)

    def step(old: _Bracket) -> _Bracket:
        x, fx = old.trial, fn(old.trial)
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


def find_fraction(fn: Callable[[Array], Array], shape: Shape, dtype: Any, bits: int) -> Array:
    """Where `fn` starts to be ≥ 0 between 0 and 1, in a fixed number of steps.

    Each tries many points, on a new first axis. That suits an accelerator, whose host would
    wait at every test of `find_root`'s loop.
    """
    parts = 2**_BITS_A_STEP
    inner = lax.expand_dims(jnp.arange(1, parts, dtype=dtype), range(1, len(shape) + 1))

    def narrow(low: Array, width: Any) -> tuple[Array, None]:
        return low + width * (fn(low[None] + width * inner) < 0).sum(0, dtype), None

    widths = (float(parts) ** -np.arange(1, -(-bits // _BITS_A_STEP) + 1)).astype(dtype)
    return lax.scan(narrow, jnp.zeros(shape, dtype), widths)[0] + widths[-1]


def least_reaching(
    reaches: Callable[[Array], Array],
    low: Array,
    high: Array,
    is_close: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """The least float from `low` to `high` at which `reaches` is true, by bisecting their bits.

    So it needs no scale, and lands exactly on a jump. It stops sooner if `is_close` holds of
    every bracket.
    """
    bits = jnp.finfo(low.dtype).bits
    whole = jnp.dtype(f"int{bits}")

    def ordered(raw: Array) -> Array:
        return jnp.where(raw < 0, jnp.iinfo(whole).min - raw, raw)

    def as_float(place: Array) -> Array:
        x = lax.bitcast_convert_type(ordered(place), low.dtype)
        # Some devices take a subnormal number for zero, and some only in arithmetic.
        return jnp.where(jnp.abs(x) < jnp.finfo(low.dtype).tiny, 0.0, x)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] & ends[1]) + ((ends[0] ^ ends[1]) >> 1)
        reached = reaches(as_float(middle)) | (middle == ends[1])
        return jnp.where(reached, ends[0], middle + 1), jnp.where(reached, middle, ends[1])

    first, last = (ordered(lax.bitcast_convert_type(end, whole)) for end in (low, high))
    if is_close is None or on_accelerator():
        return as_float(lax.fori_loop(0, bits, halve, (first, last))[1])

    def goes_on(state: tuple[Array, Any]) -> Array:
        steps, (left, right) = state
        is_open = (left < right) & ~is_close(as_float(left - 1), as_float(right))
        return (batch_max(is_open.sum()) > 0) & (steps < bits)

    def narrow(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return state[0] + _HALVINGS, lax.fori_loop(0, _HALVINGS, halve, state[1])

    return as_float(lax.while_loop(goes_on, narrow, (jnp.int32(0), (first, last)))[1][1])


def moving_root(fn: Callable[[Array], Array], root: Array, jumps: Array | None = None) -> Array:
    """A root of rising, elementwise `fn`, with its derivatives in whatever `fn` closes over.

    A root that lies on one of the function's `jumps` moves with that.
    """
    root = lax.stop_gradient(root)
    smooth = lax.custom_root(
        fn,
        root,
        lambda _, known: known,
        lambda slope, change: safe_divide(change, slope(jnp.ones_like(change))),
    )
    if jumps is None:
        return smooth
    distances = jnp.abs(root[..., None] - lax.expand_dims(jumps, range(root.ndim)))
    nearest = jumps[distances.argmin(-1)]
    close = jnp.abs(root - nearest) <= 8 * epsilon(root) * (jnp.abs(root) + jnp.abs(jumps).max())
    return jnp.where(close | (jnp.abs(root - nearest) < epsilon(root) ** 1.5), nearest, smooth)


def _next_fraction(a: Array, b: Array, c: Array, fa: Array, fb: Array, fc: Array) -> Array:
    """How far from a to b inverse quadratic interpolation goes; half where it is unsafe."""
    position, value = (a - b) / (c - b), (fa - fb) / (fc - fb)
    safe = (value**2 < position) & ((1 - value) ** 2 < 1 - position)
    fraction = fa / (fb - fa) * (fc / (fb - fc))
    fraction += (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
    return jnp.where(safe & jnp.isfinite(fraction), fraction, 0.5)

"""Timing that a noisy machine cannot tilt."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

_ROUNDS = 24
_SECONDS_A_TURN = 0.15
_SECONDS_A_RACE = 20.0


class Timing(NamedTuple):
    first: float  # seconds, with compilation
    best: float


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(*calls: Callable[[], Any]) -> list[Timing]:
    """The calls take turns, so a slow spell of the machine falls on all of them."""
    jax.clear_caches()
    first = [_seconds(call) for call in calls]
    times: list[list[float]] = [[] for _ in calls]
    end = time.perf_counter() + _SECONDS_A_RACE
    for _ in range(_ROUNDS):
        if times[0] and time.perf_counter() > end:
            break
        for call, own in zip(calls, times, strict=True):
            deadline = time.perf_counter() + _SECONDS_A_TURN
            own.append(_seconds(call))
            while time.perf_counter() < deadline:
                own.append(_seconds(call))
    return [Timing(start, min(own)) for start, own in zip(first, times, strict=True)]

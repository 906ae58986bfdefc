"""The timing and reporting that the benchmarks share, designed to be fair on a noisy machine."""

import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

_ROUNDS = 24
_SECONDS_PER_TURN = 0.15


class Timing(NamedTuple):
    first: float  # seconds, with compilation
    best: float


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(*calls: Callable[[], Any], seconds: float = 20) -> list[Timing]:
    """Return each call's first and best time. The calls take turns, so a slow spell affects all."""
    jax.clear_caches()
    first = [_seconds(call) for call in calls]
    times: list[list[float]] = [[] for _ in calls]
    end = time.perf_counter() + seconds
    for _ in range(_ROUNDS):
        if times[0] and time.perf_counter() > end:
            break
        for call, own in zip(calls, times, strict=True):
            deadline = time.perf_counter() + _SECONDS_PER_TURN
            own.append(_seconds(call))
            while time.perf_counter() < deadline:
                own.append(_seconds(call))
    return [Timing(start, min(own)) for start, own in zip(first, times, strict=True)]


def best_times(calls: list[Callable[[], Any]], seconds: float = 1) -> list[float]:
    """Return the best time of each compiled call. They take turns, each for about `seconds`."""
    times = [[_seconds(call)] for call in calls]
    for _ in range(_ROUNDS):
        for call, own in zip(calls, times, strict=True):
            if len(own) < 2 or sum(own) < seconds:
                own.append(_seconds(call))
    return list(map(min, times))


def describe_device() -> str:
    device = jax.devices()[0]
    cores = f"{os.cpu_count()} cores"
    return f"Device: {device.platform} ({device.device_kind}), {cores}; JAX {jax.__version__}"


def in_a_new_process(fn: Callable[..., Any], *arguments: Any) -> str:
    """Return the time and peak memory of one float64 call, including compilation, as text."""
    # A process that is spawned directly would inherit this one's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_footprint, fn, arguments).result()


def _footprint(fn: Callable[..., Any], arguments: tuple[Any, ...]) -> str:
    jax.config.update("jax_enable_x64", True)
    seconds = _seconds(lambda: fn(*arguments))
    device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    on_device = f", and {device / 2**20:,.0f} MiB on the device" if device else ""
    return f"{seconds:.1f} s, peak {peak_mib():,.0f} MiB{on_device}"


def of_a_command(*arguments: str, cache: Path, folder: Path | None = None) -> tuple[float, str]:
    """Return the seconds and peak memory of `python *arguments`, run in `folder`, start to exit."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_run, arguments, folder, cache).result()


def _run(arguments: tuple[str, ...], folder: Path | None, cache: Path) -> tuple[float, str]:
    settings, start = os.environ | {"XDG_CACHE_HOME": str(cache)}, time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)
    return time.perf_counter() - start, f"{peak_mib(resource.RUSAGE_CHILDREN):,.0f} MiB"


def peak_mib(who: int = resource.RUSAGE_SELF) -> float:
    """Return the peak memory of this process so far, or that of its children."""
    return resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def report(work: str, ours: Timing, theirs: list[float], note: str) -> None:
    """Print one comparison. `theirs` has the rival's time for each slice, with the longest last."""
    longest = f" ({theirs[-1] / ours.best:,.1f}x on its longest slice)" if theirs[1:] else ""
    print(
        f"{work}\n    {ours.best * 1e3:,.2f} ms against {min(theirs) * 1e3:,.2f} ms: "
        f"{min(theirs) / ours.best:,.1f}x{longest}; first call {ours.first:.1f} s; {note}",
        flush=True,
    )


def main(sections: dict[str, list[Callable[[], None]]]) -> None:
    """Run the sections named on the command line, or all."""
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"No section {min(unknown)}. Choose from: {', '.join(sections)}.")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # a child needs a share
    print(describe_device())
    for section in sys.argv[1:] or sections:
        for measure in sections[section]:
            measure()

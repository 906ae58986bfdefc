"""The main calls, compiled for an H100 with no device, against their budgets. `make cuda-check`.

These are counts, not timings. The turns of a loop whose length depends on data are counted by
running the same program on the CPU. `python -m bench.accelerators [WORD...]` picks calls by name.
"""

import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxscore as js
from bench import launches
from jaxscore.core.batches import batch_max
from jaxscore.core.platforms import tracing_for

MOST_SCRATCH = 2**31  # bytes
BOX = js.weights.Uniform(-3, 3)
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3352 * 10**9,
}


class Call(NamedTuple):
    name: str
    fn: Callable[..., Any]
    shapes: tuple[tuple[int, ...], ...]
    launches: int  # at most, with the real turns of each loop if there is no limit on waits
    waits: float  # at most, with one turn of each loop


def _of_members(score: Callable[..., Any], shape: tuple[int, ...], **options: Any) -> Call:
    family = js.Ensemble if len(shape) == 2 else js.MultivariateEnsemble
    name = f"{score.__name__}, {' x '.join(f'{n:,}' for n in shape)}"
    shapes = shape, shape[:1] + shape[2:]
    return Call(name, lambda x, y: score(family(x), y, **options), shapes, 30, 0)


def _normal(x: Any) -> js.Forecast:
    rho = 0.8 * jnp.tanh(x[..., 2, None, None])
    return js.MultivariateNormal(x[..., :2] / 2, rho + (1 - rho) * jnp.eye(2))


def _mcrps(x: Any, y: Any, *z: Any) -> jax.Array:
    return js.mcrps(_normal(x), y, **{"rule": js.rules.Nodes(*z)} if z else {"weight": BOX})


def _level_set(x: Any, y: Any) -> jax.Array:
    margins = [js.Normal(0.0, 1.0)] * 2
    forecast = _normal(x) if x.ndim else js.Joint(js.copulas.Clayton(1 + x**2), margins)
    return js.cdf_level_set_score(forecast, y, level=0.05, weight=BOX)


SCORES = [
    *(_of_members(js.crps, s, fair=True) for s in ((10**7, 4), (10**6, 50), (10**4, 1000))),
    *(_of_members(js.energy_score, s, fair=True) for s in ((10**5, 50, 10), (128, 1000, 3))),
    _of_members(js.energy_score, (8, 50, 20_000), fair=True),
    _of_members(js.variogram_score, (10**4, 50, 24)),
    _of_members(js.mcrps, (10**5, 50, 2), weight=BOX),
    Call("Nodes, 100,000 x 200,000", _mcrps, ((3,), (200_000, 2), (10**5, 2)), 60, 2),
    Call("mcrps, 10,000 normals", _mcrps, ((10**4, 3), (10**4, 2)), 600, 2),
    Call("mcrps, one normal, 200,000 observations", _mcrps, ((3,), (200_000, 2)), 600, 2),
    Call("level set, 10,000 normals", _level_set, ((10**4, 3), (10**4, 2)), 600, 2),
    Call("level set, one Clayton, 2,000 observations", _level_set, ((), (2000, 2)), 600, 2),
]
GARCH = Call(
    "rolling_garch, 3,000 windows of 2,000 days",
    partial(js.risk.rolling_garch, window=2000),
    ((4999,),),
    20_000,
    math.inf,
)


def _calls() -> Iterator[Call]:
    for call in SCORES:
        yield call
        both = jax.value_and_grad(lambda *inputs, call=call: call.fn(*inputs).mean())
        yield call._replace(name=f"{call.name}, with its gradient", fn=both)
    yield GARCH


def _h100() -> Any:
    jax.devices()  # which loads the plug-in
    figures = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        f"gpu_device_info {{{figures} cuda_compute_capability {{major: 9}}}}"
        ' platform_name: "CUDA"'
        " dnn_version_info {major: 9 minor: 7} runtime_version {major: 12 minor: 9}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def _inputs(call: Call) -> list[np.ndarray]:
    """Standard normal numbers, or for GARCH returns with t errors."""
    rng = np.random.default_rng(0)
    if call is not GARCH:
        return [rng.standard_normal(shape, "float32") for shape in call.shapes]
    returns, variance = rng.standard_t(6, call.shapes[0]) / 1.5**0.5, 1.0
    for day in range(len(returns)):
        returns[day] *= variance**0.5
        variance = 0.02 + 0.08 * returns[day] ** 2 + 0.9 * variance
    return [returns.astype("float32")]


def _turns(call: Call) -> int:
    """The mean length of the loops that depend on data, rounded up."""
    lengths, loop = [], jax.lax.while_loop

    def counted(goes_on: Any, step: Any, start: Any) -> Any:
        end, turns = loop(lambda s: goes_on(s[0]), lambda s: (step(s[0]), s[1] + 1), (start, 0))
        jax.debug.callback(lengths.append, batch_max(turns))
        return end

    jax.clear_caches()
    with mock.patch.object(jax.lax, "while_loop", counted), tracing_for(accelerator=True):
        jax.block_until_ready(jax.jit(call.fn)(*_inputs(call)))
    jax.clear_caches()
    return math.ceil(np.mean(lengths))


def main(words: list[str]) -> None:
    sharding, over, turns = _h100(), [], 1
    for call in (c for c in _calls() if not words or any(word in c.name for word in words)):
        forms = [jax.ShapeDtypeStruct(s, "float32", sharding=sharding) for s in call.shapes]
        with tracing_for(accelerator=True):
            # With no device to time them on, the compiler may choose a tiling that does not exist.
            options = {"xla_gpu_enable_triton_gemm": False}
            compiled = jax.jit(call.fn, compiler_options=options).lower(*forms).compile()
        text, scratch = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes
        counts = real = launches.count(text)
        line = f"{counts['launches']} launches, {counts['waits']} waits, {scratch >> 20} MiB"
        if counts["waits"]:
            turns = turns if "gradient" in call.name else _turns(call)
            real = launches.count(text, turns)
            line += f"; with {turns} turns, {real['launches']} launches and {real['waits']} waits"
        counted = counts if math.isfinite(call.waits) else real
        if (
            counted["launches"] > call.launches
            or counts["waits"] > call.waits
            or scratch > MOST_SCRATCH
        ):
            over.append(call.name)
        print(f"{call.name}\n    {line}", flush=True)
    if over:
        sys.exit(f"Over budget: {'; '.join(over)}.")


if __name__ == "__main__":
    main(sys.argv[1:])

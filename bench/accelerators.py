"""Compile the main calls for an H100, with no device, and hold them to their budgets.

Run `make cuda-check`, or `python -m bench.accelerators [--seed N] [WORD...]` to pick calls by name.
The results are counts, not timings. The turns of a loop whose length depends on data are counted
by running the same program on the CPU. Then the losses are compiled at large random shapes.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxscore as js
from bench import launches, losses
from jaxscore.runtime.batches import batch_max
from jaxscore.runtime.platforms import tracing_for

MOST_SCRATCH = 2**31  # bytes; at a random shape, twice the input may be added
MOST_COMPILE_SECONDS = 30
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


def _along_rays(x: Any, y: Any) -> jax.Array:
    dim = y.shape[-1]
    if x.ndim:
        forecast = js.MultivariateNormal(x / 2, (1 + jnp.eye(dim)) / 2)
    else:
        forecast = js.Joint(js.copulas.Clayton(1 + x**2), [js.Normal(0.0, 1.0)] * dim)
    return js.cdf_level_set_score(forecast, y, level=0.05, weight=BOX)


OF_MEMBERS = [
    *(_of_members(js.crps, s, fair=True) for s in ((10**7, 4), (10**6, 50), (10**4, 1000))),
    *(_of_members(js.energy_score, s, fair=True) for s in ((10**5, 50, 10), (128, 1000, 3))),
    _of_members(js.energy_score, (8, 50, 20_000), fair=True),
    _of_members(js.variogram_score, (10**4, 50, 24)),
    _of_members(js.mcrps, (10**5, 50, 2), weight=BOX),
    _of_members(js.centred_mcrps, (512, 16, 4096), weight=js.weights.Normal(0, 1), fair=True),
]
OF_DISTRIBUTIONS = [
    Call("Nodes, 100,000 x 200,000", _mcrps, ((3,), (200_000, 2), (10**5, 2)), 60, 2),
    Call("mcrps, 10,000 normals", _mcrps, ((10**4, 3), (10**4, 2)), 600, 2),
    Call("mcrps, one normal, 200,000 observations", _mcrps, ((3,), (200_000, 2)), 600, 2),
    Call("level set, 10,000 normals", _level_set, ((10**4, 3), (10**4, 2)), 600, 2),
    Call("level set, one Clayton, 2,000 observations", _level_set, ((), (2000, 2)), 600, 2),
]
# A sampled CDF has a loop over the variables inside each step of the search along a ray.
ALONG_RAYS = [
    Call("rays, one Clayton, 2,000 x 5", _along_rays, ((), (2000, 5)), 600, 0),
    Call("rays, one Clayton, 64 x 20", _along_rays, ((), (64, 20)), 600, 0),
    Call("rays, 4 normals, 10 variables", _along_rays, ((4, 10), (4, 10)), 8000, 0),
]
GARCH = Call(
    "rolling_garch, 3,000 windows of 2,000 days",
    partial(js.risk.rolling_garch, window=2000),
    ((4999,),),
    20_000,
    math.inf,
)


def _calls() -> Iterator[Call]:
    for call in OF_MEMBERS + OF_DISTRIBUTIONS + ALONG_RAYS:
        yield call
        both = jax.value_and_grad(lambda *inputs, call=call: call.fn(*inputs).mean())
        yield call._replace(name=f"{call.name}, with its gradient", fn=both)
    yield GARCH


@cache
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


def garch_returns(days: int) -> np.ndarray:
    """Simulate a GARCH(1,1) series with t errors."""
    returns, variance = np.random.default_rng(0).standard_t(6, days) / 1.5**0.5, 1.0
    for day in range(days):
        returns[day] *= variance**0.5
        variance = 0.02 + 0.08 * returns[day] ** 2 + 0.9 * variance
    return returns


def inputs_of(call: Call) -> list[np.ndarray]:
    if call is GARCH:
        return [garch_returns(*call.shapes[0]).astype("float32")]
    rng = np.random.default_rng(0)
    return [rng.standard_normal(shape, "float32") for shape in call.shapes]


def _turns(call: Call) -> int:
    """Return the mean length of the loops that depend on data, rounded up."""
    lengths, loop = [], jax.lax.while_loop

    def counted(goes_on: Any, step: Any, start: Any) -> Any:
        end, turns = loop(lambda s: goes_on(s[0]), lambda s: (step(s[0]), s[1] + 1), (start, 0))
        jax.debug.callback(lengths.append, batch_max(turns))
        return end

    jax.clear_caches()
    with mock.patch.object(jax.lax, "while_loop", counted), tracing_for(accelerator=True):
        jax.block_until_ready(jax.jit(call.fn)(*inputs_of(call)))
    jax.clear_caches()
    return math.ceil(np.mean(lengths))


def _compiled(fn: Callable[..., Any], shapes: Any) -> Any:
    forms = [jax.ShapeDtypeStruct(shape, "float32", sharding=_h100()) for shape in shapes]
    with tracing_for(accelerator=True):
        # With no device to time them on, the compiler may choose a tiling that does not exist.
        options = {"xla_gpu_enable_triton_gemm": False}
        return jax.jit(fn, compiler_options=options).lower(*forms).compile()


def _with_options(rng: np.random.Generator) -> Iterator[tuple[losses.Loss, int]]:
    """Yield each score with omitted members and with trained weights, and how many weights."""
    scores = {
        "CRPS": (js.crps, (8, 4000), ()),
        "Energy": (js.energy_score, (8, 1000), (2, 1000)),
        "Variogram": (js.variogram_score, (8, 200), (2, 50)),
        "Fair variogram": (partial(js.variogram_score, fair=True), (8, 200), (2, 50)),
        "MCRPS": (partial(js.mcrps, weight=BOX), (8, 200), (2, 12)),
        "Centred MCRPS": (partial(js.centred_mcrps, weight=BOX), (8, 1000), (2, 1000)),
    }
    for (name, (score, members, variables)), weighted in product(scores.items(), (False, True)):
        own = [losses.log_uniform(rng, *ends) for ends in (members, variables) if ends]
        cases = losses.log_uniform(rng, 2**24, 2**29) // math.prod(own)

        def ours(x: Any, y: Any, score: Any = score, weighted: bool = weighted) -> jax.Array:
            family = js.Ensemble if x.ndim == 2 else js.MultivariateEnsemble
            weights = jax.nn.softmax(x if x.ndim == 2 else x[..., 0]) if weighted else None
            return score(family(x, weights, omit_nan=not weighted), y)

        label = f"{name} with {'weights' if weighted else 'omit_nan'}"
        yield (
            losses.Loss(label, ours, {}, (cases, *own), (cases, *own[1:])),
            weighted * cases * own[0],
        )


def _over_budget_at_random(seed: int, wanted: Callable[[str], bool]) -> Iterator[str]:
    rng = np.random.default_rng(seed)
    drawn = [(loss, 0) for loss in losses.at_random(rng, (2**24, 2**29), rounds=1)]
    for loss, weights in (one for one in [*drawn, *_with_options(rng)] if wanted(str(one[0]))):
        start = time.process_time()
        compiled = _compiled(losses.with_gradient(loss.ours), (loss.x, loss.y))
        seconds = time.process_time() - start
        given = 4 * (math.prod(loss.x) + math.prod(loss.y) + weights)
        scratch = compiled.memory_analysis().temp_size_in_bytes
        waits = launches.count(compiled.as_text())["waits"]
        print(
            f"{loss}, with its gradient\n    {waits} waits, {scratch >> 20} MiB for an input of "
            f"{given >> 20} MiB, compiled in {seconds:.1f} s",
            flush=True,
        )
        if waits or scratch > MOST_SCRATCH + 2 * given or seconds > MOST_COMPILE_SECONDS:
            yield str(loss)


def _over_budget(wanted: Callable[[str], bool]) -> Iterator[str]:
    turns = 1
    for call in (call for call in _calls() if wanted(call.name)):
        compiled = _compiled(call.fn, call.shapes)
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
            yield call.name
        print(f"{call.name}\n    {line}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accelerators", description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seed", type=int, default=0, help="of the random shapes")
    arguments = parser.parse_args()

    def wanted(name: str) -> bool:
        return not arguments.words or any(word in name for word in arguments.words)

    if over := [*_over_budget(wanted), *_over_budget_at_random(arguments.seed, wanted)]:
        sys.exit(f"Over budget: {'; '.join(over)}.")


if __name__ == "__main__":
    main()

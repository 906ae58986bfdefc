"""Race the losses against hand-written JAX at random shapes.

Run `python -m bench.sweep [WORD ...] [--seeds N ...] [--save FILE]`, where the words pick losses by
name. Each race is of the jitted value and gradient, in float32, against the fastest formula at that
shape. `--save` writes a CSV file with one row per race, from which docs/pictures.py draws a plot.
"""

import argparse
import math
import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bench import losses
from bench.timing import best_times, describe_device

_LARGEST_TABLE = 2**27  # numbers; a formula that stores more is not raced


class Result(NamedTuple):
    seconds: float
    formula_seconds: float
    compile_seconds: float  # with tracing
    formula_compile_seconds: float
    scratch_bytes: int
    difference: float  # the larger of the relative differences in value and in gradient

    @property
    def gain(self) -> float:
        return self.formula_seconds / self.seconds

    @property
    def compile_ratio(self) -> float:
        return self.compile_seconds / self.formula_compile_seconds


def compiled(fn: Any, *inputs: Any) -> tuple[Any, float]:
    """Return a jitted function's program, and the seconds that it took to trace and compile."""
    start = time.perf_counter()
    return fn.lower(*inputs).compile(), time.perf_counter() - start


def race(loss: losses.Loss, largest_table: int = _LARGEST_TABLE) -> Result | None:
    """Return None if every formula would need too much memory."""
    formulas = [fn for fn, size in loss.formulas.items() if size <= largest_table]
    if not formulas:
        return None
    rng = np.random.default_rng(0)
    x, y = (jnp.asarray(rng.standard_normal(shape, "float32")) for shape in (loss.x, loss.y))
    built = [compiled(losses.with_gradient(fn), x, y) for fn in (loss.ours, *formulas)]
    times = best_times([lambda program=program: program(x, y) for program, _ in built])
    best = 1 + int(np.argmin(times[1:]))
    ours, theirs = (jax.device_get(program(x, y)) for program, _ in built[:2])
    gaps = [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(ours, theirs, strict=True)]
    scratch = built[0][0].memory_analysis().temp_size_in_bytes
    return Result(times[0], times[best], built[0][1], built[best][1], scratch, float(np.max(gaps)))


def _summary(name: str, results: list[Result]) -> str:
    gains, ratios = [a.gain for a in results], [a.compile_ratio for a in results]
    figures = statistics.median(gains), min(gains), statistics.median(ratios), max(ratios)
    return f"{name:<28}{len(results):>7}" + "".join(f"{figure:>16.2f}" for figure in figures)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.sweep", description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seeds", type=int, nargs="+", default=[math.floor(time.time()) % 10**6])
    parser.add_argument("--save", type=Path, metavar="FILE")
    arguments, found, rows = parser.parse_args(), dict[str, list[Result]](), []
    if arguments.save and not arguments.save.parent.is_dir():
        parser.error(f"The folder {arguments.save.parent} does not exist.")
    print(f"{describe_device()}; seeds {arguments.seeds}")
    for seed in arguments.seeds:
        for loss in losses.at_random(np.random.default_rng(seed), (2**15, 2**22), rounds=3):
            wanted = not arguments.words or any(word in loss.name for word in arguments.words)
            if wanted and (result := race(loss)):
                found.setdefault(loss.name, []).append(result)
                shape = "x".join(map(str, loss.x))
                rows.append({"loss": loss.name, "seed": seed, "shape": shape, **result._asdict()})
                print(
                    f"{loss}: {result.seconds * 1e3:.2f} ms, {result.gain:.2f}x as fast; compiles "
                    f"{result.compile_ratio:.1f}x as long; within {result.difference:.0e}",
                    flush=True,
                )
    if not found:
        parser.error("No loss has any of these words in its name.")
    columns = "Median gain", "Worst gain", "Median compile", "Worst compile"
    print(f"\n{'Loss':<28}{'Shapes':>7}" + "".join(f"{column:>16}" for column in columns))
    found["All"] = [result for results in found.values() for result in results]
    for name, results in found.items():
        print(_summary(name, results))
    if arguments.save:
        pd.DataFrame(rows).to_csv(arguments.save, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()

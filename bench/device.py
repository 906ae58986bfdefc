"""Check and time the library on whatever device JAX finds.

Run `python -m bench.device [--quick] [--out FILE]`. It needs only the library's own dependencies.
It exits with status 1 if any result differs from its reference.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxscore as js
from bench import accelerators, baseline, losses, references, sweep
from bench.checks import CHECKS
from bench.timing import best_times, describe_device, peak_mib

Row = dict[str, Any]

_VALUE_TOLERANCES = {"float32": 2e-5, "float64": 1e-10}
_GRADIENT_TOLERANCES = {"float32": 2e-4, "float64": 1e-6}  # float64's is that of the differences
_FORMULA_TOLERANCE = 0.02  # the formulas break ties otherwise, and may multiply in low precision
_STEP, _WINDOW = 1e-7, 500


@cache
def _reference(name: str) -> tuple[Any, np.ndarray]:
    """Return the scores, and the gradient of their mean by fourth-order differences."""
    fn, step = CHECKS[name].reference, 1e-4 if CHECKS[name].error else _STEP

    def rise(move: np.ndarray) -> float:
        return np.mean(fn(move)) - np.mean(fn(-move))

    gradient = [(8 * rise(move) - rise(2 * move)) / (12 * step) for move in step * np.eye(3)]
    return fn(np.zeros(3)), np.array(gradient)


def _relative_error(got: Any, wanted: Any) -> float:
    return float(np.max(np.abs(np.asarray(got, float) - wanted)) / np.max(np.abs(wanted)))


def _timed(fn: Any, *inputs: Any) -> tuple[Any, Row]:
    """Return a jitted function's result, and what it cost."""
    program, seconds = sweep.compiled(fn, *inputs)
    best = best_times([partial(program, *inputs)], seconds=0.2)[0]
    scratch = program.memory_analysis().temp_size_in_bytes
    return program(*inputs), {
        "ms": 1e3 * best,
        "compile_s": seconds,
        "scratch_mib": scratch / 2**20,
    }


def check_score(name: str, dtype: str) -> Row:
    check = CHECKS[name]

    def mean_and_scores(t: Any) -> tuple[Any, Any]:
        scores = check.ours(t)
        return scores.mean(), scores

    both = jax.jit(jax.value_and_grad(mean_and_scores, has_aux=True))
    ((_, scores), gradient), cost = _timed(both, jnp.zeros(3, dtype))
    errors = list(map(_relative_error, (scores, gradient), _reference(name)))
    limits = _VALUE_TOLERANCES[dtype] + check.error, _GRADIENT_TOLERANCES[dtype] + 100 * check.error
    passed = scores.dtype == dtype and bool(np.all(np.less_equal(errors, limits)))
    return {"passed": passed, "value_error": errors[0], "gradient_error": errors[1], **cost}


def _copula_fit(u: Any) -> Any:
    return js.fit(js.copulas.Gaussian(0.0), u, score=_copula_log_score)


def _copula_log_score(copula: Any, u: Any) -> jax.Array:
    return -copula.log_prob(u)


def check_copula_fit(count: int, dtype: str) -> Row:
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], count)
    u = special.ndtr(z).astype(dtype)
    result = _copula_fit(u)
    error = _relative_error(result.forecast.rho, references.gaussian_copula_fit(np.float64(u)))
    # A fit stops when its step is a tenth of these limits.
    passed = bool(result.converged) and error <= (1e-3 if dtype == "float32" else 1e-5)
    return {
        "passed": passed,
        "value_error": error,
        "ms": 1e3 * best_times([partial(_copula_fit, u)])[0],
    }


def check_rolling_garch(dtype: str) -> Row:
    """The last window's likelihood must be that of its parameters, and SciPy must not beat it."""
    returns = accelerators.garch_returns(_WINDOW + 16).astype(dtype)
    fit = partial(js.risk.rolling_garch, returns, window=_WINDOW)
    result, days = fit(), np.float64(returns[-1 - _WINDOW : -1])
    found = [float(getattr(result, name)[-1]) for name in ("mu", "omega", "alpha", "beta", "df")]
    wanted = references.garch_log_likelihood(found, days)
    best = max(references.best_garch_log_likelihood([0, 0.05, 0.1, 0.85, 8], days), wanted)
    error = _relative_error(result.loglik[-1], np.array([wanted, best]))
    passed = bool(result.converged.all()) and error <= max(_VALUE_TOLERANCES[dtype], 1e-6)
    return {"passed": passed, "value_error": error, "ms": 1e3 * best_times([fit])[0]}


def copy_bandwidth(numbers: int) -> Row:
    """Time one read and one write of each number, which no gradient can beat."""
    cost = _timed(jax.jit(jnp.negative), jnp.ones(numbers, "float32"))[1]
    return {**cost, "gb_per_s": 8 * numbers / cost["ms"] / 1e6}


def time_loss(loss: losses.Loss, largest_table: int) -> Row:
    result = sweep.race(loss, largest_table)
    assert result is not None
    return {
        "passed": result.difference <= _FORMULA_TOLERANCE,
        "gradient_error": result.difference,
        "ms": 1e3 * result.seconds,
        "compile_s": result.compile_seconds,
        "scratch_mib": result.scratch_bytes / 2**20,
        "gain": result.gain,
        "gb_per_s": 8 * np.prod(loss.x, dtype=float) / result.seconds / 1e9,
    }


def time_estimator(nodes: int, observations: int) -> Row:
    """Time the paper's estimator beside a hand-written loop over slices of the observations."""
    rng, cov = np.random.default_rng(0), jnp.array([[1, 0.5], [0.5, 1]])
    z, y = (jnp.asarray(rng.standard_normal((n, 2), "float32")) for n in (nodes, observations))

    def ours(loc: Any, z: Any, y: Any) -> jax.Array:
        return js.mcrps(js.MultivariateNormal(loc, cov), y, rule=js.rules.Nodes(z), reduced=True)

    def by_hand(loc: Any, z: Any, y: Any) -> jax.Array:
        of_slice = partial(baseline.mcrps, baseline.cdf(loc, cov, z), z)
        return jax.lax.map(of_slice, y.reshape(-1, 1000, 2)).ravel()

    (got, cost), (wanted, rival) = (
        _timed(jax.jit(fn), jnp.zeros(2), z, y) for fn in (ours, by_hand)
    )
    error = _relative_error(got, np.asarray(wanted))
    passed = error <= _FORMULA_TOLERANCE
    return {"passed": passed, "value_error": error, **cost, "gain": rival["ms"] / cost["ms"]}


def time_call(call: accelerators.Call) -> Row:
    result, cost = _timed(jax.jit(call.fn), *jax.device_put(accelerators.inputs_of(call)))
    return {"passed": not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result)), **cost}


def _losses(numbers: int) -> list[losses.Loss]:
    """Return losses whose hand-written formulas hold up to about 16 times this many numbers."""
    return [
        losses.crps(numbers // 4, 4),
        losses.crps(numbers // 50, 50),
        losses.crps(numbers // 1000, 1000),
        losses.energy(numbers // 24, 8, 3),
        losses.energy(numbers // 2**15, 16, 2048),
        losses.variogram(numbers // 240, 20, 12),
        losses.mcrps(numbers // 60, 20, 2),
        losses.centred_mcrps(numbers // 2**12, 16, 256),
        losses.mixture_crps(numbers // 50, 5),
        losses.log_score(numbers // 100, 10),
        losses.quantile_score(numbers // 20, 20),
    ]


def _jobs(quick: bool) -> Iterator[tuple[str, str, Callable[[], Row]]]:
    """Yield each job's name, its precision, and the job. The checks come first."""
    large = not quick and jax.default_backend() != "cpu"
    for dtype in ("float32", "float64"):
        for name in (name for name, check in CHECKS.items() if not (quick and check.is_slow)):
            yield name, dtype, partial(check_score, name, dtype)
        yield "Copula fit", dtype, partial(check_copula_fit, 10**5 if large else 2000, dtype)
        yield "Rolling GARCH", dtype, partial(check_rolling_garch, dtype)
    numbers = 2**25 if large else 2**18 if quick else 2**21
    yield "Copy of an array", "float32", partial(copy_bandwidth, 8 * numbers)
    for loss in _losses(numbers):
        yield str(loss), "float32", partial(time_loss, loss, 16 * numbers)
    sizes = (10**5, 200_000) if large else (10**4, 2000)
    name = "The paper's estimator, {:,} x {:,}".format(*sizes)
    yield name, "float32", partial(time_estimator, *sizes)
    for call in [] if quick else [*accelerators.OF_DISTRIBUTIONS, accelerators.GARCH]:
        yield call.name, "float32", partial(time_call, call)


def _peak_mib() -> float:
    """Return the device's peak memory so far, or on a CPU that of the process."""
    if peak := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return peak / 2**20
    return peak_mib()


_COLUMNS = {
    "value_error": ("Value err", ".0e"),
    "gradient_error": ("Grad err", ".0e"),
    "ms": ("ms", ",.2f"),
    "gain": ("Gain", ".2f"),
    "gb_per_s": ("GB/s", ",.1f"),
    "compile_s": ("Compile s", ".1f"),
    "peak_mib": ("Peak MiB", ",.0f"),
}


def _line(name: str, dtype: str, cells: list[str], verdict: str) -> str:
    return f"{name:<48}{dtype:<8}{''.join(f'{cell:>10}' for cell in cells)}  {verdict}".rstrip()


def run(jobs: Any, out: Path) -> bool:
    """Run the jobs, rewriting the report after each one, and return whether all passed."""
    report: Row = {"device": describe_device(), "complete": False, "rows": []}
    out.write_text(json.dumps(report), encoding="utf-8")
    print(report["device"])
    print("Gain is the speed relative to hand-written JAX. GB/s counts x and its gradient.")
    print(_line("Call", "Type", [title for title, _ in _COLUMNS.values()], ""))
    for name, dtype, job in jobs:
        try:
            with jax.enable_x64(dtype == "float64"):
                row = job()
        except Exception as error:  # one failure must not hide what the other jobs find
            row = {"passed": False, "error": f"{type(error).__name__}: {error}"}
        row = {"name": name, "dtype": dtype, **row, "peak_mib": _peak_mib()}
        cells = [
            format(row[key], form) if key in row else "" for key, (_, form) in _COLUMNS.items()
        ]
        verdict = "" if row.get("passed", True) else f"FAILED {row.get('error', '')[:200]}"
        print(_line(name, dtype, cells, verdict), flush=True)
        # JSON has no NaN, so an error that is not a number is recorded as null.
        report["rows"].append({key: a if a == a else None for key, a in row.items()})
        out.write_text(json.dumps(report, indent=1), encoding="utf-8")
    failures = sum(not row.get("passed", True) for row in report["rows"])
    out.write_text(json.dumps(report | {"complete": True}, indent=1), encoding="utf-8")
    print(f"{failures} of {len(report['rows'])} calls failed. The report is in {out}.")
    return not failures


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.device", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="time only small inputs")
    parser.add_argument("--out", type=Path, default=Path("device.json"), help="the JSON report")
    arguments = parser.parse_args()
    if not arguments.out.parent.is_dir() or arguments.out.is_dir():
        parser.error(f"--out must name a file in a folder that exists, not {arguments.out}.")
    sys.exit(0 if run(_jobs(arguments.quick), arguments.out) else 1)


if __name__ == "__main__":
    main()

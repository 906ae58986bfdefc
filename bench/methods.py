"""Times each method that exists only for speed against the method that would replace it.

Run `python -m bench.methods [NAME ...]`. Each call is timed with the method's row in its table, and
again without it. A method that gains less than about 1.5 times should be deleted.
"""

import importlib
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxscore as js
from bench.timing import best_times, describe_device

RNG = np.random.default_rng(0)
BOX = js.weights.Uniform(-8, 8)
Work = tuple[Callable[..., Any], tuple[tuple[int, ...], ...]]  # a function, and its inputs' shapes


def _ensembles(score: Callable[..., Any], *sizes: tuple[int, ...], **options: Any) -> list[Work]:
    """Return the work of scoring ensembles of each size: cases, members and any variables."""
    family = js.Ensemble if len(sizes[0]) == 2 else js.MultivariateEnsemble
    return [(lambda x, y: score(family(x), y, **options), (s, s[:1] + s[2:])) for s in sizes]


def _log_score(factor: jax.Array, y: jax.Array) -> jax.Array:
    factor = jnp.tril(factor) / 9 + jnp.eye(y.shape[1])[None]
    return js.log_score(js.MultivariateNormal.from_cholesky(0 * y, factor), y)


def _mcrps(loc: jax.Array, y: jax.Array) -> jax.Array:
    return js.mcrps(js.MultivariateNormal(loc / 9, np.eye(2) / 2 + 0.5), y, weight=BOX)


def _density_set(loc: jax.Array, y: jax.Array) -> jax.Array:
    forecast = js.MultivariateNormal(loc, np.eye(2) / 2 + 0.5)
    return js.density_level_set_score(forecast, y, level=0.05, weight=BOX)


def _histogram(probs: jax.Array, y: jax.Array) -> jax.Array:
    return js.crps(js.Histogram(np.linspace(-3, 3, 21), jnp.exp(probs)), y, weight=BOX)


class _Logistic(js.Forecast):
    loc: jax.Array

    def cdf(self, z: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(z - self.loc)


_LINES = (10**5, 8), (10**5, 30), (30_000, 60)
_PLANES = (10**4, 10, 2), (3000, 50, 3), (300, 200, 8)
WORK: dict[str, list[Work]] = {
    "sorting network": _ensembles(js.crps, *_LINES),
    "sorted gaps": _ensembles(js.crps, (5000, 150), (2000, 500), (500, 2000)),
    "masses above pairs": _ensembles(js.mcrps, *_PLANES, weight=BOX),
    "wide box": [(_mcrps, ((4096, 2), (4096, 2)))],
    "orthants": [(_mcrps, ((2,), (4096, 2)))],
    "bins": [(_histogram, ((4096, 20), (4096,)))],
    "between quantiles": [(lambda loc, y: js.crps(_Logistic(loc), y), ((4096,), (4096,)))],
    "ellipse": [(_density_set, ((256, 2), (256, 2)))],
    "Gram matrix": _ensembles(js.energy_score, (512, 8, 32), (64, 50, 500)),
    "neighbours": _ensembles(js.energy_score, (4096, 2, 64), (64, 3, 5000), (8, 2, 10**5)),
    "each pair once": _ensembles(js.energy_score, *_PLANES),
    "rows of pairs": _ensembles(js.variogram_score, (10**4, 30, 3), (2000, 50, 10), (256, 40, 30)),
    "substitution": [(_log_score, ((10**4, d, d), (10**4, d))) for d in (2, 6, 12)],
    "counts of members": _ensembles(js.brier_score, *_LINES, threshold=0.1),
    "ranks by counting": _ensembles(js.calibration.pit, *_LINES),
}


def _without(name: str) -> Any:
    """Return a context in which the table that has this row lacks it."""
    for folder in ("l2", "level_sets", "distances", "pointwise", "pit"):
        module = importlib.import_module(f"jaxscore.engine.{folder}.methods")
        for key, table in vars(module).items():
            if type(table) is tuple and any(row.name == name for row in table):
                return mock.patch.object(module, key, tuple(r for r in table if r.name != name))
    raise LookupError(f"No table has a row named {name!r}.")


def _compiled(function: Callable[..., Any], inputs: list[jax.Array]) -> Callable[[], Any]:
    jax.clear_caches()
    program = jax.jit(function).lower(*inputs).compile()
    return lambda: program(*inputs)


def main() -> None:
    print(describe_device())
    for name in sys.argv[1:] or WORK:
        gains = []
        for function, shapes in WORK[name]:
            inputs = [jnp.asarray(RNG.normal(size=shape), jnp.float32) for shape in shapes]
            ours = _compiled(function, inputs)
            with _without(name):
                other = _compiled(function, inputs)
            fast, slow = best_times([ours, other], 0.5)
            gains.append(f"{slow / fast:.1f}x at {shapes[0]}")
        print(f"{name}: {'; '.join(gains)}", flush=True)


if __name__ == "__main__":
    main()

"""Times inputs that have many variables, components or bins.

Run `python -m bench.variables [SECTION ...]`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxscore as js
from bench.timing import in_a_new_process, main, race, report


def _by_hand(loc: Any, factor: Any, y: Any) -> jax.Array:
    whitened = jax.scipy.linalg.solve_triangular(factor, (y - loc)[..., None], lower=True)[..., 0]
    logs = jnp.log(jnp.diagonal(factor, 0, -2, -1)) + np.log(2 * np.pi) / 2
    return (whitened**2 / 2 + logs).sum(-1).mean()


def _by_library(loc: Any, factor: Any, y: Any) -> jax.Array:
    return js.log_score(js.MultivariateNormal.from_cholesky(loc, factor), y).mean()


def log_score_of_a_factor(cases: int, dim: int) -> None:
    rng = np.random.default_rng(0)
    loc, y = rng.normal(size=(2, cases, dim))
    factor = np.tril(rng.normal(0, 0.2, (cases, dim, dim)), -1) + np.eye(dim)
    arrays = [jnp.asarray(a, np.float32) for a in (loc, factor, y)]
    calls = [
        partial(jax.jit(jax.value_and_grad(f, (0, 1))), *arrays) for f in (_by_library, _by_hand)
    ]
    ours, theirs = race(*calls, seconds=4)
    gap = max(jax.tree.leaves(jax.tree.map(lambda a, b: abs(a - b).max(), *(f() for f in calls))))
    note = f"{ours.best / theirs.best:.2f} times as long as solve_triangular; within {gap:.0e}"
    report(f"Log score and gradient, {cases:,} x {dim}, float32", ours, [theirs.best], note)


def _large(name: str) -> Any:
    normal = np.random.default_rng(0).normal
    if name == "energy score, 32 x 8 x 10,000":
        return js.energy_score(
            js.MultivariateEnsemble(normal(size=(32, 8, 10**4))), np.zeros(10**4)
        )
    if name == "MCRPS, 100 x 20 x 50":
        forecast = js.MultivariateEnsemble(normal(size=(100, 20, 50)))
        return js.mcrps(forecast, np.zeros(50), weight=js.weights.Uniform(-3, 3))
    if name == "energy score, 500 components":
        components = js.MultivariateNormal(normal(size=(500, 2)), np.eye(2))
        return js.energy_score(js.Mixture(np.ones(500), components), [0, 0])
    return js.crps(js.Histogram(np.arange(10.0**6 + 1), normal(size=10**6) ** 2), 1234.5)


def large_inputs() -> None:
    for name in (
        "energy score, 32 x 8 x 10,000",
        "MCRPS, 100 x 20 x 50",
        "energy score, 500 components",
        "CRPS, 1,000,000 bins",
    ):
        print(f"{name}: {in_a_new_process(_large, name)}", flush=True)


if __name__ == "__main__":
    sizes = (256, 24), (4096, 24), (64, 100)
    main(
        {
            "factor": [partial(log_score_of_a_factor, *size) for size in sizes],
            "large": [large_inputs],
        }
    )

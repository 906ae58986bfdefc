"""Times training losses with their gradients, jitted and in float32.

Run `python -m bench.training [SECTION ...]`. The rivals are hand-written JAX and scoringrules.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scoringrules

import jaxscore as js
from bench import baseline, losses
from bench.timing import main, race, report

_MOST_NUMBERS = 2**29  # in the table of differences that a rival stores
_NODES = 10_000  # of the paper's estimator
_SLICES = (8, 32, 128)  # the estimator is timed on this many cases, and scaled up


def _fair(x: Any, y: Any) -> jax.Array:
    if x.ndim == 2:
        return js.crps(js.Ensemble(x), y, fair=True)
    return js.energy_score(js.MultivariateEnsemble(x), y, fair=True)


def _pairwise(x: Any, y: Any) -> jax.Array:
    """Return the fair energy score as it is usually written.

    The ones that are added to the diagonal keep its gradient finite.
    """
    count = x.shape[1]
    apart = jnp.sqrt(((x[:, :, None] - x[:, None]) ** 2).sum(-1) + jnp.eye(count))
    misses = jnp.linalg.norm(x - y[:, None], axis=-1).mean(1)
    return misses - (apart.sum((1, 2)) - count) / (2 * count * (count - 1))


def _peer(x: Any, y: Any) -> jax.Array:
    if x.ndim == 2:  # "pwm" is the fair score by sorting, which is faster with many members
        estimator = "fair" if x.shape[1] <= 4 else "pwm"
        return scoringrules.crps_ensemble(y, x, estimator=estimator, backend="jax")
    return scoringrules.es_ensemble(y, x, estimator="fair", backend="jax")


def _gap(ours: Callable[[], Any], theirs: Callable[[], Any]) -> str:
    pairs = zip(*(jax.device_get(jax.tree.leaves(call())) for call in (ours, theirs)), strict=True)
    gap = np.max([np.linalg.norm(np.float64(a) - b) / np.linalg.norm(a) for a, b in pairs])
    return "its gradient is NaN" if np.isnan(gap) else f"within {gap:.0e}"


def ensembles(shape: tuple[int, ...]) -> None:
    rng = np.random.default_rng(0)
    x, y = (jnp.asarray(rng.standard_normal(s, "float32")) for s in (shape, shape[:1] + shape[2:]))
    formulas = list(losses.crps(*shape).formulas) if len(shape) == 2 else [_pairwise]
    peers = [_peer] if x.size * shape[1] <= _MOST_NUMBERS else []
    calls = [partial(losses.with_gradient(score), x, y) for score in (_fair, *formulas, *peers)]
    ours, *others = race(*calls, seconds=3)
    by_hand = min(timing.best for timing in others[: len(formulas)])
    note = f"hand-written JAX, {_gap(*calls[:2])}"
    if peers:
        note += f"; scoringrules {others[-1].best / ours.best:.0f}x, {_gap(calls[0], calls[-1])}"
    name = "Fair CRPS" if len(shape) == 2 else "Fair energy score"
    report(f"{name}, {' x '.join(f'{n:,}' for n in shape)}", ours, [by_hand], note)


def daily_returns() -> None:
    rng = np.random.default_rng(0)
    cov = np.array([[6.4e-5, 9.6e-5], [9.6e-5, 4e-4]])
    y = jnp.asarray(rng.multivariate_normal([0, 0], cov, 2000), "float32")
    loc, covs = jnp.zeros_like(y), jnp.asarray(rng.uniform(0.5, 2, (2000, 1, 1)) * cov, "float32")
    z = jnp.asarray(rng.uniform(-0.3, 0.3, (_NODES, 2)), "float32")

    def score(parameters: Any, y: Any) -> jax.Array:
        return js.mcrps(js.MultivariateNormal(*parameters), y, weight=js.weights.Uniform(-0.3, 0.3))

    rivals = (partial(baseline.mcrps_and_gradient, loc[:n], covs[:n], z, y[:n]) for n in _SLICES)
    ours, *others = race(partial(losses.with_gradient(score), (loc, covs), y), *rivals, seconds=3)
    theirs = [timing.best * len(y) / n for timing, n in zip(others, _SLICES, strict=True)]
    note = f"the paper's estimator with {_NODES:,} nodes"
    report("MCRPS, 2,000 forecasts of daily returns in a wide box", ours, theirs, note)


if __name__ == "__main__":
    few = (2 * 10**6, 2), (10**6, 4), (500_000, 8), (250_000, 16), (50_000, 50)
    wide = (2000, 16, 24), (32, 8, 10**4), (256, 100, 64), (8, 50, 20_000), (4, 4, 10**6)
    main(
        {
            "crps": [partial(ensembles, shape) for shape in few],
            "energy": [partial(ensembles, shape) for shape in ((10_000, 50, 2), *wide)],
            "mcrps": [daily_returns],
        }
    )

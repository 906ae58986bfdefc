"""Losses with their gradients, jitted, in float32. `python -m bench.training [SECTION]`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scoringrules

import jaxscore as js
from bench import release
from bench.timing import main, race, report

Score = Callable[[Any, Any], jax.Array]

_MOST_NUMBERS = 2**29  # in the table of differences that a rival stores


def _fair(library: Any, x: Any, y: Any) -> jax.Array:
    if x.ndim == 2:
        return library.crps(library.Ensemble(x), y, fair=True)
    return library.energy_score(library.MultivariateEnsemble(x), y, fair=True)


def _pairwise(x: Any, y: Any) -> jax.Array:
    """The fair energy score as it is usually written. The ones keep the diagonal's slope finite."""
    count = x.shape[1]
    apart = jnp.sqrt(((x[:, :, None] - x[:, None]) ** 2).sum(-1) + jnp.eye(count))
    misses = jnp.linalg.norm(x - y[:, None], axis=-1).mean(1)
    return misses - (apart.sum((1, 2)) - count) / (2 * count * (count - 1))


def _peer(x: Any, y: Any) -> jax.Array:
    if x.ndim == 2:  # its sorted form of the fair score, which is the faster with many members
        estimator = "fair" if x.shape[1] <= 4 else "pwm"
        return scoringrules.crps_ensemble(y, x, estimator=estimator, backend="jax")
    return scoringrules.es_ensemble(y, x, estimator="fair", backend="jax")


def _with_gradient(score: Score, *inputs: Any) -> Callable[[], Any]:
    return partial(jax.jit(jax.value_and_grad(lambda *a: score(*a).mean())), *inputs)


def _gap(ours: Callable[[], Any], theirs: Callable[[], Any]) -> str:
    pairs = zip(*(jax.device_get(jax.tree.leaves(call())) for call in (ours, theirs)), strict=True)
    gap = np.max([np.linalg.norm(np.float64(a) - b) / np.linalg.norm(a) for a, b in pairs])
    return "its gradient is NaN" if np.isnan(gap) else f"within {gap:.0e}"


def ensembles(shape: tuple[int, ...], against_release: bool) -> None:
    rng = np.random.default_rng(0)
    x, y = (jnp.asarray(rng.standard_normal(s, "float32")) for s in (shape, shape[:1] + shape[2:]))
    rival = partial(_fair, release.imported()) if against_release else _pairwise
    scores = [partial(_fair, js), rival, *[_peer] * (x.size * shape[1] <= _MOST_NUMBERS)]
    calls = [_with_gradient(score, x, y) for score in scores]
    ours, theirs, *peer = race(*calls, seconds=3)
    note = f"{'the release' if against_release else 'the pairwise formula'}, {_gap(*calls[:2])}"
    if peer:
        note += f"; scoringrules {peer[0].best / ours.best:.0f}x, {_gap(calls[0], calls[2])}"
    name = "Fair CRPS" if len(shape) == 2 else "Fair energy score"
    report(f"{name}, {' x '.join(f'{n:,}' for n in shape)}", ours, [theirs.best], note)


def daily_returns() -> None:
    rng = np.random.default_rng(0)
    cov = np.array([[6.4e-5, 9.6e-5], [9.6e-5, 4e-4]])
    y = jnp.asarray(rng.multivariate_normal([0, 0], cov, 2000), "float32")
    parameters = jnp.zeros_like(y), jnp.asarray(rng.uniform(0.5, 2, (2000, 1, 1)) * cov, "float32")

    def score(library: Any, parameters: Any, y: Any) -> jax.Array:
        box = library.weights.Uniform(-0.3, 0.3)
        return library.mcrps(library.MultivariateNormal(*parameters), y, weight=box)

    calls = [_with_gradient(partial(score, a), parameters, y) for a in (js, release.imported())]
    ours, theirs = race(*calls, seconds=3)
    note = f"the release, {_gap(*calls)}"
    report("MCRPS, 2,000 forecasts of daily returns in a wide box", ours, [theirs.best], note)


if __name__ == "__main__":
    few = (2 * 10**6, 2), (10**6, 4), (500_000, 8), (250_000, 16), (50_000, 50)
    wide = (2000, 16, 24), (32, 8, 10**4), (256, 100, 64), (8, 50, 20_000), (4, 4, 10**6)
    main(
        {
            "crps": [partial(ensembles, shape, True) for shape in few],
            "energy": [
                partial(ensembles, (10_000, 50, 2), True),
                *(partial(ensembles, shape, False) for shape in wide),
            ],
            "mcrps": [daily_returns],
        }
    )

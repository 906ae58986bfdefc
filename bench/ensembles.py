"""Times the scores of ensembles against scoringrules and properscoring.

Run `python -m bench.ensembles [SECTION ...]`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxscore as js
from bench import peers
from bench.timing import in_a_new_process, main, race, report

NODES = 10_000
BOX = js.weights.Uniform(-4, 4)
SCORES: dict[str, Callable[[Any, Any], Any]] = {
    "crps": lambda x, y: js.crps(js.Ensemble(x), y),
    "energy": lambda x, y: js.energy_score(js.MultivariateEnsemble(x), y),
    "variogram": lambda x, y: js.variogram_score(js.MultivariateEnsemble(x), y),
    "mcrps": lambda x, y: js.mcrps(js.MultivariateEnsemble(x), y, weight=BOX),
    "lpm": lambda x, y: js.lpm_score(js.MultivariateEnsemble(x), y, weight=BOX),
}


class Work(NamedTuple):
    score: str
    shape: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.score}, {' x '.join(f'{n:,}' for n in self.shape)}"

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        return rng.normal(size=self.shape), rng.normal(size=(self.shape[0], *self.shape[2:]))

    def gradient(self) -> Callable[[Any, Any], Any]:
        return jax.jit(jax.value_and_grad(lambda x, y: SCORES[self.score](x, y).sum()))


WITH_PEERS = (
    Work("crps", (400_000, 11)),
    Work("crps", (100_000, 50)),
    Work("crps", (5000, 1000)),
    Work("energy", (10_000, 50, 2)),
    Work("energy", (10_000, 50, 10)),
    Work("energy", (128, 1000, 3)),
    Work("variogram", (10_000, 50, 10)),
)
MCRPS, LPM = (Work(score, (10_000, 50, 2)) for score in ("mcrps", "lpm"))


def against_peers(work: Work) -> None:
    """Time a score jitted and eagerly, against the fastest peer.

    Each library gets its input where it prefers it. The eager call checks and copies NumPy arrays.
    """
    x, y = work.data()
    score, rivals = SCORES[work.score], getattr(peers, work.score)(y, x)
    calls = partial(jax.jit(score), *jax.device_put((x, y))), partial(score, x, y)
    ours, eager, *others = race(*calls, *rivals.values(), seconds=12)
    best, name = min(zip((timing.best for timing in others), rivals, strict=True))
    gap = np.abs(calls[0]() - np.asarray(rivals[name]())).max()
    note = f"{name}; within {gap:.0e}; eager {eager.best * 1e3:.1f} ms, {best / eager.best:.1f}x"
    report(str(work), ours, [best], note)


@jax.jit
def _estimator(x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
    """Return the paper's estimator, in the fastest form found: one pass per member."""

    def one(case: tuple[jax.Array, jax.Array]) -> jax.Array:
        def below(point: jax.Array) -> jax.Array:
            return ((z[0] >= point[0]) & (z[1] >= point[1])).astype(z.dtype)

        return jnp.mean((sum(map(below, case[0])) / len(case[0]) - below(case[1])) ** 2)

    return jax.lax.map(one, (x, y))


def against_the_estimator() -> None:
    x, y = jax.device_put(MCRPS.data())
    z = jax.random.uniform(jax.random.key(0), (2, NODES), minval=-4, maxval=4)
    exact = partial(jax.jit(SCORES["mcrps"]), x, y)
    sampled = partial(_estimator, x[:500], y[:500], z)
    ours, theirs = race(exact, sampled, seconds=10)
    note = f"the estimator errs by up to {jnp.abs(sampled() / exact()[:500] - 1).max():.0%}"
    report(str(MCRPS), ours, [theirs.best * len(x) / 500], note)


def other_modes(work: Work) -> None:
    wide = jax.device_put(work.data())
    score, narrow = jax.jit(SCORES[work.score]), [a.astype("float32") for a in wide]
    calls = partial(score, *wide), partial(score, *narrow), partial(work.gradient(), *wide)
    times = (f"{timing.best * 1e3:.1f}" for timing in race(*calls, seconds=3))
    print("{}: {} ms; float32 {} ms; with its gradient {} ms".format(work, *times), flush=True)


def _with_gradient(work: Work) -> Any:
    return work.gradient()(*work.data())


def memory() -> None:
    large = (Work(score, (1, 20_000, 2)) for score in ("energy", "variogram", "mcrps", "lpm"))
    for work in (*WITH_PEERS, MCRPS, LPM, *large):
        print(f"{work}, with its gradient: {in_a_new_process(_with_gradient, work)}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(
        {
            "peers": [partial(against_peers, work) for work in WITH_PEERS],
            "estimator": [against_the_estimator],
            "modes": [partial(other_modes, work) for work in (*WITH_PEERS, MCRPS, LPM)],
            "memory": [memory],
        }
    )

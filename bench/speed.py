"""Times the scores and the bivariate normal CDF against the paper's estimator and peers.

Run `python -m bench.speed [SECTION ...]`. All the work is in float64.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyvinecopulib
from jaxtyping import Array
from scipy import special

import jaxscore as js
from bench import baseline, references
from bench.timing import Timing, in_a_new_process, main, race, report

jax.config.update("jax_enable_x64", True)

OBSERVATIONS, NODES = 200_000, 100_000
SLICES = (8, 16, 32, 128)  # the baseline is timed on each, and credited with its best
LEVELS = np.array([0.035, 0.082, 0.138, 0.203, 0.277, 0.363, 0.462, 0.579, 0.731])


class Scene(NamedTuple):
    name: str
    cov: np.ndarray
    box: float

    def forecast(self, *batch: int) -> js.MultivariateNormal:
        return js.MultivariateNormal(
            np.zeros((*batch, 2)), np.broadcast_to(self.cov, (*batch, 2, 2))
        )

    def weight(self) -> js.weights.Uniform:
        return js.weights.Uniform(-self.box, self.box)

    def observations(self, count: int) -> Array:
        return self.forecast().sample(jax.random.key(1), count)

    def nodes(self, count: int) -> Array:
        return jax.random.uniform(jax.random.key(2), (count, 2), minval=-self.box, maxval=self.box)


RUNNING = Scene("running example", np.array([[1, 0.5], [0.5, 1]]), 3.0)
RETURNS = Scene("daily returns in a wide box", np.array([[6.4e-5, 9.6e-5], [9.6e-5, 4e-4]]), 0.3)


def _against_slices(
    ours: Callable[[], Any],
    on_slice: Callable[[int], Callable[[], Any]],
    total: int,
    slices: tuple[int, ...] = SLICES,
) -> tuple[Timing, list[float]]:
    own, *others = race(ours, *map(on_slice, slices))
    return own, [timing.best * total / size for timing, size in zip(others, slices, strict=True)]


def _errors(ours: Any, theirs: Any, exact: Any) -> str:
    ours, theirs = (jnp.abs(value - exact).max() / jnp.abs(exact).max() for value in (ours, theirs))
    return f"error {ours:.0e} against {theirs:.0e}"


def _baseline_cdf(scene: Scene, z: Array) -> Array:
    return baseline.cdf(jnp.zeros(2), scene.cov, z)


def shared(scene: Scene) -> None:
    forecast = scene.forecast()
    h = scene.weight()
    y = scene.observations(OBSERVATIONS)
    z = scene.nodes(NODES)
    g, ours = _baseline_cdf(scene, z), partial(js.mcrps, forecast, y, weight=h)
    timings = _against_slices(ours, lambda n: partial(baseline.mcrps, g, z, y[:n]), len(y))
    exact = js.mcrps(forecast, y[:32], weight=h, rule=js.rules.Quadrature(256))
    theirs = baseline.mcrps(g, z, y[:32]) + jnp.all(z >= y[:32, None], -1).mean(1)
    report(
        f"MCRPS, one forecast, {len(y):,} observations; {scene.name}",
        *timings,
        _errors(ours()[:32], theirs, exact),
    )


def gradient(scene: Scene) -> None:
    forecast = scene.forecast(2000)
    h = scene.weight()
    y = scene.observations(2000)
    z = scene.nodes(10_000)

    @jax.jit
    @partial(jax.grad, has_aux=True)
    def ours(forecast: js.Forecast, y: Array) -> tuple[Array, Array]:
        scores = js.mcrps(forecast, y, weight=h)
        return scores.sum(), scores

    def on_slice(n: int) -> Callable[[], Any]:
        return partial(baseline.mcrps_and_gradient, forecast.loc[:n], forecast.cov[:n], z, y[:n])

    timings = _against_slices(partial(ours, forecast, y), on_slice, len(y), (2, 8, 32, 128))
    exact = js.mcrps(scene.forecast(), y[:32], weight=h, rule=js.rules.Quadrature(256))
    errors = _errors(ours(forecast, y)[1][:32], on_slice(32)()[0], exact)
    report(f"MCRPS and its gradient, {len(y):,} forecasts; {scene.name}", *timings, errors)


def level_sets(scene: Scene) -> None:
    forecast = scene.forecast()
    h = scene.weight()
    y = scene.observations(OBSERVATIONS)
    z = scene.nodes(NODES)
    inside = (_baseline_cdf(scene, z)[:, None] >= LEVELS).astype(float)
    score = partial(js.cdf_level_set_score, forecast, levels=LEVELS, weight=h)

    def on_slice(n: int) -> Callable[[], Any]:
        return partial(baseline.level_set_scores, inside, LEVELS, z, y[:n])

    timings = _against_slices(partial(score, y), on_slice, len(y))
    errors = _errors(score(y)[:32], on_slice(32)(), score(y[:32], rule=js.rules.Quadrature(1024)))
    report(f"CDF level sets, nine levels, {len(y):,} observations; {scene.name}", *timings, errors)


def cdf(rho: float) -> None:
    z = np.random.default_rng(0).normal(size=(10**6, 2))
    forecast = js.MultivariateNormal(np.zeros(2), np.array([[1, rho], [rho, 1]]))
    copula = pyvinecopulib.Bicop(
        family=pyvinecopulib.BicopFamily.gaussian, parameters=np.array([[rho]])
    )
    ours = partial(forecast.cdf, jnp.asarray(z))
    theirs = partial(copula.cdf, np.asfortranarray(special.ndtr(z)))
    own, peer = race(ours, theirs)
    exact = references.normal_cdf(*z.T, rho)
    report(
        f"Bivariate normal CDF, 1,000,000 points, rho = {rho}; pyvinecopulib",
        own,
        [peer.best],
        _errors(ours(), theirs(), exact),
    )


def nodes() -> None:
    forecast, y, z = RUNNING.forecast(), RUNNING.observations(OBSERVATIONS), RUNNING.nodes(NODES)
    g, rule = _baseline_cdf(RUNNING, z), js.rules.Nodes(z)
    ours = partial(js.mcrps, forecast, y, rule=rule, reduced=True)
    timings = _against_slices(ours, lambda n: partial(baseline.mcrps, g, z, y[:n]), len(y))
    gap = jnp.abs(ours()[:32] - baseline.mcrps(g, z, y[:32])).max()
    report(
        f"The paper's estimator, {NODES:,} nodes, {len(y):,} observations",
        *timings,
        f"they differ by {gap:.0e}",
    )


def _nodes_with_gradient() -> Any:
    y, rule = RUNNING.observations(OBSERVATIONS), js.rules.Nodes(RUNNING.nodes(NODES))
    gradient = jax.jit(jax.value_and_grad(lambda f, y, rule: js.mcrps(f, y, rule=rule).mean()))
    return gradient(RUNNING.forecast(), y, rule)


def memory() -> None:
    print(f"The same with its gradient\n    {in_a_new_process(_nodes_with_gradient)}")


def scaling() -> None:
    forecast, h = RUNNING.forecast(), RUNNING.weight()
    scores: dict[str, tuple[Callable[..., Array], int]] = {
        "MCRPS": (partial(js.mcrps, weight=h), OBSERVATIONS),
        "CDF level sets": (partial(js.cdf_level_set_score, levels=LEVELS, weight=h), OBSERVATIONS),
        "the paper's estimator": (
            partial(js.mcrps, rule=js.rules.Nodes(RUNNING.nodes(NODES))),
            2000,
        ),
    }
    print("Ten times the observations")
    for name, (score, count) in scores.items():
        few, many = race(
            *(partial(score, forecast, RUNNING.observations(n)) for n in (count, 10 * count))
        )
        print(f"    {name}, from {count:,}: {many.best / few.best:.1f} times the time", flush=True)


SECTIONS: dict[str, list[Callable[[], None]]] = {
    **{
        run.__name__: [partial(run, RUNNING), partial(run, RETURNS)]
        for run in (shared, gradient, level_sets)
    },
    "cdf": [partial(cdf, 0.5), partial(cdf, 0.95)],
    "nodes": [nodes, memory],
    "scaling": [scaling],
}

if __name__ == "__main__":
    main(SECTIONS)

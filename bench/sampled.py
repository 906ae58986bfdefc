"""The errors of the methods that sample, on strongly correlated forecasts.

Run `python -m bench.sampled [SECTION ...]`. Each figure is the largest over the scenes and over 16
observations from the forecast, relative to each score. Scores that can be zero or negative are
relative to the largest one instead. `tests/ray_oracle.py` defines the errors of the CDF level set.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import special, stats

import jaxscore as js
from bench.timing import main, race
from tests import ray_oracle
from tests.one_factor import Scene

jax.config.update("jax_enable_x64", True)

CORRELATIONS = 0.5, 0.9
BOX = js.weights.Uniform(-3, 3)
WEIGHTS = (BOX, stats.uniform(-3, 6)), (js.weights.Normal(0, 1), stats.norm())
Errors = Callable[[Scene, np.ndarray], Iterator[float]]


def _each(got: Any, exact: Any) -> float:
    return np.abs(got / exact - 1).max()


def _overall(got: Any, exact: Any) -> float:
    return np.abs(got - exact).max() / np.abs(exact).max()


def l2(order: int, scene: Scene, y: np.ndarray) -> Iterator[float]:
    for ours, theirs in WEIGHTS:
        got = js.lpm_score(scene.forecast(), y, order=order, weight=ours)
        yield _each(got, scene.l2_score(y, theirs, order))


def of_a_density(kernel: Any, scene: Scene, y: np.ndarray) -> Iterator[float]:
    """Check sampling in a box that holds all the mass against the closed form for h = 1."""
    score = partial(js.l2_score, scene.forecast(), y, kernel=kernel, reduced=True)
    yield _overall(score(weight=js.weights.Lebesgue(-9, 9)), score())


def lpm_set(scene: Scene, y: np.ndarray) -> Iterator[float]:
    got = js.lpm_level_set_score(scene.forecast(), y, level=0.05, weight=BOX)
    yield _overall(got, scene.level_set_score(y, 0.05, 3, 1, 19))


def density_set(scene: Scene, y: np.ndarray) -> Iterator[float]:
    """The score of a point outside the set is the level times the ellipsoid's volume."""
    dim, forecast = scene.dim, scene.forecast()
    level = np.exp(stats.multivariate_normal(cov=scene.matrix).logpdf(np.zeros(dim)) - dim / 2)
    volume = (np.pi * dim) ** (dim / 2) / special.gamma(dim / 2 + 1)
    volume *= np.sqrt(np.linalg.det(scene.matrix))
    yield _each(
        js.density_level_set_score(forecast, np.full(dim, 99.0), level=level), level * volume
    )


def energy(scene: Scene, y: np.ndarray) -> Iterator[float]:
    yield _each(js.energy_score(scene.forecast(), y), scene.energy_score(y))


def variogram(scene: Scene, y: np.ndarray) -> Iterator[float]:
    yield _each(js.variogram_score(scene.forecast(), y, order=0.5), scene.variogram_score(y))


def cdf(scene: Scene, y: np.ndarray) -> Iterator[float]:
    weights, table = scene.given_the_factor(y.ravel())
    exact = weights @ table.reshape(-1, *y.shape).prod(2)
    yield np.abs(scene.forecast().cdf(y) - exact).max()


def study(name: str, errors: Errors, families: tuple[str, ...], dims: tuple[int, ...]) -> None:
    for dim in dims:
        cells = []
        for family in families:
            scenes = [Scene(family, dim, rho) for rho in CORRELATIONS]
            worst = max(error for scene in scenes for error in errors(scene, scene.draws(4)))
            cells.append(f"{family} {worst:.2%}")
        print(f"{name}, {dim} variables: {', '.join(cells)}", flush=True)
        jax.clear_caches()


def cdf_set(family: str, dim: int, weight: str, count: int) -> None:
    """Print the errors of the rays in float32, at levels that each have their own random scene."""
    cells = []
    for seed, level in enumerate((0.5, 0.05, 0.001, 0.9)):
        scene = ray_oracle.Scene(family, dim, weight, level, seed)
        value, gradient = ray_oracle.largest_errors(scene, count, min(count, 4), np.float32)
        cells.append(f"{value:.2%} and {gradient:.2%} at {level}")
    print(
        f"CDF level set, {family}, {dim} variables, {weight} weight, {count} observations\n"
        f"    value and gradient: {'; '.join(cells)}",
        flush=True,
    )
    jax.clear_caches()


def cost_of_rays(family: str, dim: int) -> None:
    """Print the time per observation, from a call with four. The whole set counts as a fifth."""
    scene = ray_oracle.Scene(family, dim)
    inputs = jax.tree.map(np.float32, scene.inputs(4))
    (timing,) = race(partial(jax.jit(scene.score), inputs), seconds=0)
    print(
        f"CDF level set, {family}, {dim} variables: {timing.best / 5 * 1e3:,.0f} ms per "
        f"observation; first call {timing.first:.1f} s",
        flush=True,
    )


COSTS = [("clayton", 20), ("factor", 5), ("factor", 20), ("t", 20)]
CDF_SETS = {
    "cdf-set": [
        ("clayton", 6, "normal", 16),
        ("gumbel", 10, "normal", 4),
        ("independent", 20, "normal", 4),
        ("clayton", 20, "box", 4),
    ],
    "cdf-set-normal": [
        ("factor", 6, "normal", 1),
        ("mixture", 10, "normal", 1),
        ("factor", 20, "normal", 1),
        ("signed", 20, "box", 1),
    ],
    "cdf-set-t": [("t copula", 4, "box", 1), ("t", 10, "normal", 1), ("t", 20, "normal", 1)],
}
FEW, MANY, NORMAL = (3, 4, 5, 6, 8, 12), (3, 6, 12, 24, 48), ("normal",)
STUDIES = {
    "mcrps": ("MCRPS", partial(l2, 0), ("normal", "t", "copula"), (3, 6, 8, 10, 12, 24, 48)),
    "lpm": ("LPM score", partial(l2, 1), NORMAL, FEW),
    "lpm-t": ("LPM score", partial(l2, 1), ("t",), FEW[:4]),
    "quadratic": ("Quadratic score", partial(of_a_density, js.kernels.Dirac()), NORMAL, MANY),
    "gaussian": (
        "Gaussian-kernel score",
        partial(of_a_density, js.kernels.Gaussian(0.3)),
        NORMAL,
        MANY,
    ),
    "lpm-set": ("LPM level set", lpm_set, NORMAL, FEW),
    "density-set": ("Density level set", density_set, NORMAL, MANY),
    "energy": ("Energy score", energy, ("t",), MANY),
    "variogram": ("Variogram score", variogram, ("t",), MANY),
    "cdf": ("CDF, absolute", cdf, ("normal", "t"), MANY),
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*quasi-random")
    sections: dict[str, list[Callable[[], None]]]
    sections = {key: [partial(study, *arguments)] for key, arguments in STUDIES.items()}
    sections |= {key: [partial(cdf_set, *row) for row in rows] for key, rows in CDF_SETS.items()}
    main(sections | {"cdf-set-cost": [partial(cost_of_rays, *row) for row in COSTS]})

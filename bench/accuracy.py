"""Measures the numerical errors that the manual states.

Run `python -m bench.accuracy [SECTION ...]`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import stats

import jaxscore as js
from bench.timing import main
from tests import copula_scenes, scenes

jax.config.update("jax_enable_x64", True)

FORECAST = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
BOX = js.weights.Uniform(-3, 3)


def hard_cases(count: int) -> None:
    print("Worst error as a share of the error allowed, float64 / float32")
    for name in scenes.SCORES:
        cells = []
        for components, cases in ((1, count), (3, count // 5)):
            errors = [
                item
                for weight in ("uniform", "normal")
                for seed in range(cases)
                for item in scenes.errors(name, scenes.scene(seed, weight, components)).items()
            ]
            double, single = (
                np.max([error for (dtype, _), error in errors if dtype == wanted])
                for wanted in ("float64", "float32")
            )
            cells.append(
                f"{components} component(s), {2 * cases} cases: {double:.1g} / {single:.1g}"
            )
        print(f"  {name:18} {'; '.join(cells)}", flush=True)
        jax.clear_caches()


def _compare(name: str, got: Any, exact: Any) -> None:
    print(f"  {name:58} {np.abs(got - exact).max() / np.abs(exact).max():.0e}", flush=True)


def user_functions() -> None:
    print("Largest error over up to 20 observations, relative to the largest score")
    y, line = FORECAST.sample(jax.random.key(0), 20), js.Normal(0, 1)
    level_set: dict[str, Any] = {"level": 0.05, "weight": BOX}
    twins: dict[str, tuple[Callable[[Array], Array], Any]] = {
        "smooth": (lambda u: jnp.exp(-2 * u**2) / np.sqrt(np.pi / 2), js.kernels.Gaussian(0.5)),
        "with a kink": (lambda u: jnp.maximum(u, 0), js.kernels.Ramp(1)),
        "with a jump": (lambda u: jnp.where(u >= 0, 1.0, 0.0), js.kernels.Heaviside()),
    }
    for name, (fn, twin) in twins.items():

        def in_the_plane(u: Array, fn: Callable[[Array], Array] = fn) -> Array:
            return fn(u).prod(-1)

        for dim, forecast, points, custom in (
            (1, line, y[:, 0], fn),
            (2, FORECAST, y, in_the_plane),
        ):
            kernels = js.kernels.Custom(custom), twin
            l2 = (js.l2_score(forecast, points, kernel=k, weight=BOX) for k in kernels)
            _compare(f"Custom {name}, d = {dim}, L2 score", *l2)
            points = points[: 20 if dim == 1 else 1]  # each takes seconds in the plane
            sets = (js.level_set_score(forecast, points, kernel=k, **level_set) for k in kernels)
            _compare(f"Custom {name}, d = {dim}, level set", *sets)

    def in_cdf_set(z: Array) -> Array:
        return FORECAST.cdf(z) >= 0.05

    def in_density_set(z: Array) -> Array:
        return FORECAST.log_prob(z) >= np.log(0.05)

    for score, contains in (
        (js.cdf_level_set_score, in_cdf_set),
        (js.density_level_set_score, in_density_set),
    ):
        pair = (score(one, y, **level_set) for one in (js.Region(contains), FORECAST))
        _compare(f"Region, {score.__name__}", *pair)
    weights = (
        js.weights.Density(js.MultivariateNormal([0, 0], np.diag([1, 4]))),
        js.weights.Normal(0, [1, 2]),
    )
    _compare("Density, mcrps", *(js.mcrps(FORECAST, y, weight=h) for h in weights))
    for score in (js.cdf_level_set_score, js.density_level_set_score):
        _compare(
            f"Density, {score.__name__}",
            *(score(FORECAST, y, level=0.05, weight=h) for h in weights),
        )


def copula_cases(count: int) -> None:
    print(f"t and copula forecasts, {count} cases a row: worst error as a share of that allowed")
    rows = [("elliptical", "t"), *((c, m) for c in copula_scenes.COPULAS for m in ("normal", "t"))]
    for copula, margin in rows:
        cases = [
            copula_scenes.scene(seed, copula, margin, ("uniform", "normal")[seed % 2])
            for seed in range(count)
        ]
        worst = {
            name: np.max([copula_scenes.errors(name, case) for case in cases])
            for name in copula_scenes.SCORES
        }
        print(
            f"  {copula}, {margin}:", *(f"{name} {e:.1g};" for name, e in worst.items()), flush=True
        )
        jax.clear_caches()


def ensembles_in_many_variables() -> None:
    print("Level sets of one member at the origin, whose volumes are known; relative error")
    for dim in (3, 5):
        one, origin = js.MultivariateEnsemble(np.zeros((1, dim))), np.zeros(dim)
        moments = stats.gamma(dim).cdf(np.log(100) * np.array([1, 2])) / [1, 2**dim]
        got = js.lpm_level_set_score(one, origin, level=0.01, weight=js.weights.Uniform(0, 1))
        _compare(f"LPM, d = {dim}", got, 0.01 * moments[0] - moments[1])
        level = stats.norm.pdf(2) / (2 * np.pi) ** ((dim - 1) / 2)  # a ball of radius 2
        volume = {3: 4 / 3 * np.pi, 5: 8 / 15 * np.pi**2}[dim] * 2**dim
        got = js.level_set_score(one, origin, level=level, kernel=js.kernels.Gaussian(1))
        _compare(f"Gaussian kernel, d = {dim}", got, level * volume - stats.chi(dim).cdf(2))


if __name__ == "__main__":
    main(
        {
            "user": [user_functions],
            "ensembles": [ensembles_in_many_variables],
            "normals": [partial(hard_cases, 120)],
            "copulas": [partial(copula_cases, 12)],
        }
    )

"""Times gradients, the t distribution and fits, in float64.

Run `python -m bench.fitting [SECTION ...]`.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyvinecopulib
from jaxtyping import Array
from scipy import optimize, special

import jaxscore as js
from bench import baseline
from bench.timing import main, race, report

jax.config.update("jax_enable_x64", True)

KEY = jax.random.key(0)
BOX = js.weights.Uniform(-3, 3)
COV = np.array([[1, 0.5], [0.5, 1]])


def _normal(*batch: int, dim: int = 2) -> js.Forecast:
    cov = np.broadcast_to((1 + np.eye(dim)) / 2, (*batch, dim, dim))
    return js.MultivariateNormal(np.zeros((*batch, dim)), cov)


def _joint(copula: Any, *batch: int) -> js.Forecast:
    return js.Joint(copula, [js.Normal(np.zeros(batch), 1.0)] * 2)


def _gradient_cases() -> list[tuple[str, Callable[..., Array], js.Forecast, int]]:
    mcrps, lpm = partial(js.mcrps, weight=BOX), partial(js.lpm_score, weight=BOX)
    quadratic = partial(js.quadratic_score, weight=BOX)
    cdf_set = partial(js.cdf_level_set_score, level=0.05, weight=BOX)
    lpm_set = partial(js.lpm_level_set_score, level=0.05, weight=BOX)
    density_band = partial(js.density_level_set_score, level=0.05, band=0.02, weight=BOX)
    members = np.random.default_rng(0).normal(size=(1000, 50, 2))
    mixture = js.Mixture(np.ones((200, 2)), js.MultivariateNormal(members[:200, :2], COV))
    t = js.MultivariateStudentT(np.full(100, 4.5), np.zeros((100, 2)), COV)
    clayton = js.copulas.Clayton(np.full(500, 2.0))
    return [
        ("CRPS, normal", js.crps, js.Normal(np.zeros(10**5), np.ones(10**5)), 10**5),
        ("CRPS, t", js.crps, js.StudentT(np.full(10**5, 4.5), np.zeros(10**5), 1), 10**5),
        ("Log score, t copula", js.log_score, _joint(js.copulas.StudentT(0.5, 4.5)), 10**4),
        ("MCRPS, normal", mcrps, _normal(2000), 2000),
        ("MCRPS, one normal", mcrps, _normal(), 10**5),
        ("MCRPS, ensemble of 50", mcrps, js.MultivariateEnsemble(members), 1000),
        ("MCRPS, mixture of two", mcrps, mixture, 200),
        ("MCRPS, t", mcrps, t, 100),
        ("MCRPS, Clayton", mcrps, _joint(clayton, 500), 500),
        ("MCRPS, one normal, d = 5", mcrps, _normal(dim=5), 200),
        ("MCRPS, normal, d = 5", mcrps, _normal(50, dim=5), 50),
        ("LPM, one normal, d = 5", lpm, _normal(dim=5), 50),
        ("Quadratic, normal", quadratic, _normal(2000), 2000),
        ("LPM, normal", lpm, _normal(2000), 2000),
        ("LPM, one Clayton", lpm, _joint(js.copulas.Clayton(2.0)), 2000),
        ("CDF level set, normal", cdf_set, _normal(1000), 1000),
        ("CDF level set, one normal", cdf_set, _normal(), 10**5),
        ("CDF level set, Clayton", cdf_set, _joint(clayton, 500), 500),
        ("CDF level set, t", cdf_set, t, 100),
        ("LPM level set, one normal", lpm_set, _normal(), 10**5),
        ("CDF band, one normal", partial(cdf_set, band=0.02), _normal(), 2000),
        ("CDF band, normal", partial(cdf_set, band=0.02), _normal(16), 16),
        ("Density band, one normal", density_band, _normal(), 2000),
        ("CDF band, one normal, d = 3", partial(cdf_set, band=0.02), _normal(dim=3), 200),
    ]


def gradients() -> None:
    print("Value and gradient against the value alone; a forecast an observation unless 'one'")
    for name, score, forecast, count in _gradient_cases():
        y = jax.random.normal(KEY, (count, *forecast.event_shape))

        def loss(forecast: js.Forecast, y: Array, score: Any = score) -> Array:
            return score(forecast, y).mean()

        calls = (partial(jax.jit(fn), forecast, y) for fn in (loss, jax.value_and_grad(loss)))
        value, both = race(*calls, seconds=2)
        print(
            f"    {name}, {count:,}: {both.best * 1e3:,.1f} ms against {value.best * 1e3:,.1f} ms: "
            f"{both.best / value.best:.1f} times; first call {both.first:.1f} s",
            flush=True,
        )


def student() -> None:
    x = np.random.default_rng(0).standard_t(4.5, 10**6)
    ours = partial(js.StudentT(4.5, 0, 1).cdf, jnp.asarray(x))
    theirs = partial(special.stdtr, 4.5, x)
    own, peer = race(ours, theirs, seconds=8)
    gap = np.abs(ours() / theirs() - 1).max()
    report("t CDF, 1,000,000 points; SciPy", own, [peer.best], f"relative difference {gap:.0e}")


def _exact_t_copula(u: np.ndarray, rho: float, df: float) -> np.ndarray:
    """Return the t copula, by integrating its conditional CDF over the smaller argument's log."""
    nodes, weights = special.roots_legendre(400)
    s = u.min(1, keepdims=True) * np.exp(-20 * (nodes + 1))
    a, b = special.stdtrit(df, s), special.stdtrit(df, u.max(1, keepdims=True))
    given = (b - rho * a) * np.sqrt((df + 1) / (df + a * a) / (1 - rho**2))
    return 20 * (s * special.stdtr(df + 1, given)) @ weights


def copula() -> None:
    u = np.random.default_rng(0).uniform(size=(10**5, 2))
    peer = pyvinecopulib.Bicop(
        family=pyvinecopulib.BicopFamily.student, parameters=np.array([[0.5], [4.5]])
    )
    ours = partial(js.copulas.StudentT(0.5, 4.5).cdf, jnp.asarray(u))
    theirs = partial(peer.cdf, np.asfortranarray(u))
    own, other = race(ours, theirs, seconds=8)
    exact = _exact_t_copula(u[:5000], 0.5, 4.5)
    errors = [np.abs(call()[:5000] - exact).max() for call in (ours, theirs)]
    note = f"error {errors[0]:.0e} against {errors[1]:.0e}"
    report("t copula CDF, 100,000 points, df = 4.5; pyvinecopulib", own, [other.best], note)


def fit() -> None:
    level, y = 0.01, _normal().sample(KEY, 2000)
    z = jax.random.uniform(jax.random.key(1), (10**4, 2), minval=-3, maxval=3)
    start = _joint(js.copulas.Gaussian(0.0))
    score = partial(js.cdf_level_set_score, level=level, weight=BOX)

    def ours() -> Any:
        return js.fit(start, y, score=score, free=["copula"])

    def search(size: int) -> Any:
        def loss(rho: float) -> float:
            return float(baseline.mean_level_set_score(rho, level, z, y.reshape(-1, size, 2)))

        return optimize.minimize_scalar(loss, bounds=(-0.99, 0.99), method="bounded")

    own, *others = race(ours, *(partial(search, size) for size in (8, 16, 40, 2000)), seconds=8)
    fitted, found = ours(), search(16)
    excess = score(_joint(js.copulas.Gaussian(found.x)), y).mean() - fitted.loss
    report(
        "A Gaussian copula by the 1% CDF level set, 2,000 observations; SciPy's bounded search",
        own,
        [timing.best for timing in others],
        f"rho {fitted.forecast.copula.rho:.4f} in {fitted.steps} gradients against {found.x:.4f} "
        f"in {found.nfev} values, whose exact score is worse by {excess:.0e}",
    )


def fit_in_five_variables() -> None:
    """Fit three samples. Their ranks are used, as is usual for a copula."""
    margins = [js.Normal(0.0, 1.0)] * 5
    truth, start = (js.Joint(js.copulas.Clayton(theta), margins) for theta in (2.0, 0.7))
    score = partial(js.cdf_level_set_score, level=0.05, weight=BOX)
    print("Clayton(2) in five variables by the 5% CDF level set, 2,000 observations")
    for seed in range(3):
        y = special.ndtri(js.copulas.pseudo_observations(truth.sample(jax.random.key(seed), 2000)))
        began = time.perf_counter()
        fitted = jax.block_until_ready(js.fit(start, y, score=score, free=["copula"]))
        print(
            f"    theta {fitted.forecast.copula.theta:.3f} in {fitted.steps} gradients and "
            f"{time.perf_counter() - began:.1f} s{'' if seed else ', with compilation'}",
            flush=True,
        )


if __name__ == "__main__":
    main({run.__name__: [run] for run in (student, copula, fit, fit_in_five_variables, gradients)})

"""The Joe, Galambos and BB1 copulas against mpmath, and a user's own against a built-in one."""

from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxscore as js
from tests.helpers import BOX, OwnClayton, assert_slope_matches_differences, release

pytestmark = pytest.mark.slow

FORMULAS = {
    "Joe": lambda u, v, t: 1 - ((1 - u) ** t + (1 - v) ** t - ((1 - u) * (1 - v)) ** t) ** (1 / t),
    "Galambos": lambda u, v, t: (
        u * v * mp.exp(((-mp.log(u)) ** -t + (-mp.log(v)) ** -t) ** (-1 / t))
    ),
    "BB1": lambda u, v, t, d: (1 + ((u**-t - 1) ** d + (v**-t - 1) ** d) ** (1 / d)) ** (-1 / t),
}
PARAMETERS = {"Joe": [[1, 1.3, 9]], "Galambos": [[0.05, 1, 8]], "BB1": [[1e-4, 2, 0.7], [2, 1, 5]]}
POINTS = np.array([[0.3, 0.6], [0.5, 0.5], [1e-9, 1e-7], [1 - 1e-6, 1 - 1e-8], [1e-5, 0.999]])


@pytest.mark.parametrize("name", FORMULAS)
def test_the_cdf_its_rotations_and_the_density(name):
    parameters = np.array(PARAMETERS[name], float)
    copula = getattr(js.copulas, name)(*parameters[..., None])
    turned = [js.copulas.Rotated(copula, degrees).cdf(POINTS[None]) for degrees in (0, 90, 180)]
    logs = copula.log_prob(POINTS[None])
    with mp.workdps(400):
        for (i, own), (j, point) in (
            (a, b) for a in enumerate(parameters.T) for b in enumerate(POINTS)
        ):
            cdf = lambda u, v, own=own: FORMULAS[name](u, v, *map(mp.mpf, own))  # noqa: E731
            u, v = map(mp.mpf, point)
            wanted = cdf(u, v), v - cdf(1 - u, v), u + v - 1 + cdf(1 - u, 1 - v)
            np.testing.assert_allclose(
                [a[i, j] for a in turned], np.array(wanted, float), rtol=1e-6
            )
            np.testing.assert_allclose(
                logs[i, j], float(mp.log(mp.diff(cdf, (u, v), (1, 1)))), 1e-7, 1e-9
            )


@pytest.mark.release
@pytest.mark.parametrize(
    "make", [js.copulas.Joe, js.copulas.Galambos, partial(js.copulas.BB1, 0.8)]
)
def test_draws_and_gradients(make):
    draws = np.asarray(make(2.0).sample(jax.random.key(0), 40_000))
    points = np.array([[0.3, 0.6], [0.9, 0.9], [0.1, 0.1], [1, 0.4]])
    np.testing.assert_allclose(
        (draws[:, None] <= points).all(2).mean(0), make(2.0).cdf(points), atol=0.008
    )

    @jax.jit
    def total(theta):
        forecast = js.Joint(make(theta), [js.Normal(0, 1)] * 2)
        y = jnp.array([[0.3, -0.5], [9, -9]], theta.dtype)
        return (js.mcrps(forecast, y, weight=BOX) + js.log_score(forecast, y) / 1000).sum()

    assert_slope_matches_differences(total, np.float64(2))
    np.testing.assert_allclose(
        jax.grad(total)(np.float32(2)), jax.grad(total)(np.float64(2)), rtol=1e-3
    )
    assert_slope_matches_differences(lambda t: make(t).sample(jax.random.key(0), 5).sum(), 2.0)


@pytest.mark.parametrize(
    "score",
    [
        js.log_score,
        release(partial(js.mcrps, weight=BOX, upper=True)),
        release(partial(js.cdf_level_set_score, level=0.1, weight=BOX)),
        release(js.energy_score),
    ],
)
def test_a_cdf_suffices(score):
    def total(family, theta):
        degrees = 0 if score is js.energy_score else 90  # only then are the draws the same
        forecast = js.Joint(js.copulas.Rotated(family(theta), degrees), [js.Normal(0, 1)] * 2)
        return score(forecast, np.array([[0.3, -0.5], [1, 2]])).sum()

    ours, built_in = (
        jax.value_and_grad(partial(total, family))(np.array([0.5, 3]))
        for family in (OwnClayton, js.copulas.Clayton)
    )
    np.testing.assert_allclose(np.hstack(ours), np.hstack(built_in), rtol=1e-4)


@pytest.mark.release
def test_a_copula_of_your_own_is_fitted():
    u = OwnClayton(2.0).sample(jax.random.key(0), 3000)
    result = js.fit(OwnClayton(1.0), u, score=lambda copula, u: -copula.log_prob(u))
    assert result.converged
    np.testing.assert_allclose(result.forecast.power, 2, rtol=0.08)

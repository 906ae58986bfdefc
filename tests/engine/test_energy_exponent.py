"""The energy score's `exponent`, for ensembles, draws and the functions built on the score."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import integrate, special, stats

import jaxscore as js
import jaxscore.xarray
from jaxscore.runtime.platforms import tracing_for
from tests.helpers import assert_slope_matches_differences, exhaustive, release

RNG = np.random.default_rng(3)
DRAWN = 5e-3  # the error that the manual states for an energy score from fixed draws


def _powers(a, b, exponent):
    """Return ‖a − b‖^β, whose gradient is taken as zero at a tie."""
    squares = ((a - b) ** 2).sum(-1)
    return jnp.where(squares > 0, jnp.where(squares > 0, squares, 1.0) ** (exponent / 2), 0.0)


def _plain(x, w, y, exponent, fair=False):
    p = w / w.sum()
    spread = p @ _powers(x[:, None], x[None], exponent) @ p / (1 - p @ p if fair else 1)
    return p @ _powers(x, y[None], exponent) - spread / 2


@pytest.mark.parametrize(
    ("exponent", "dim", "observations", "accelerator"),
    [
        (0.4, 3, 1, False),
        release(1.7, 20, 1, False),
        release(0.4, 3, 2, False),
        release(0.4, 3, 1, True),
        exhaustive(1.5, 1, 2, True),
    ],
)
def test_weighted_fair_ensembles_with_ties_and_a_missing_member(
    exponent, dim, observations, accelerator
):
    x, w, y = (
        RNG.normal(size=(7, dim)),
        RNG.uniform(0.2, 1, 7),
        RNG.normal(size=(observations, dim)),
    )
    x[1], y[0], x[6, 0] = x[0], x[2], np.nan

    def ours(x, w, y):
        forecast = js.MultivariateEnsemble(x, w, omit_nan=True)
        return js.energy_score(forecast, y, exponent=exponent, fair=True).sum()

    def plain(x, w, y):
        return sum(_plain(x[:6], w[:6], one, exponent, fair=True) for one in y)

    with tracing_for(accelerator=accelerator):
        got, wanted = (jax.jit(jax.value_and_grad(fn, (0, 1, 2)))(x, w, y) for fn in (ours, plain))
    for a, b in zip(*map(jax.tree.leaves, (got, wanted)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-13, equal_nan=False)


@pytest.mark.release
@pytest.mark.parametrize("observations", [1, 2])
@pytest.mark.parametrize("exponent", [0.1, 1.5])
def test_float32_with_ties_under_a_weight_and_at_extreme_scales(exponent, observations):
    x = RNG.normal(size=(9, 2)).astype(np.float32)
    y = np.tile(np.float32([-1, -2]), (observations, 1))
    x[:3], x[4] = -5 * x[:3] ** 2, x[5]
    score, ones = partial(js.energy_score, exponent=exponent), np.ones(9)
    got = score(js.MultivariateEnsemble(x), y, weight=js.weights.Uniform(0.1, 3.1))
    clipped = [np.clip(a.astype(float), 0.1, 3.1) / 3 for a in (x, y[0])]
    np.testing.assert_allclose(got, _plain(clipped[0], ones, clipped[1], exponent), rtol=1e-5)
    wanted = _plain(x.astype(float), ones, y[0].astype(float), exponent)
    for unit in (2.0**-75, 2.0**78):
        got = score(js.MultivariateEnsemble(unit * x), unit * y)
        np.testing.assert_allclose(got, unit**exponent * wanted, rtol=2e-5)


@pytest.mark.release
def test_second_derivatives_of_an_ensemble():
    x, y = RNG.normal(size=(2, 4, 2))

    def slope(x):
        score = partial(js.energy_score, y=y[0], exponent=1.3)
        return jnp.vdot(jax.grad(lambda x: score(js.MultivariateEnsemble(x)))(x), y)

    assert_slope_matches_differences(jax.jit(slope), x)


def test_one_variable():
    x = RNG.normal(size=5)
    got = js.energy_score(js.Ensemble(x), 0.3, exponent=0.5)
    np.testing.assert_allclose(got, _plain(x[:, None], np.ones(5), np.array([0.3]), 0.5))
    moment = 2**0.25 * special.gamma(0.75) / np.pi**0.5  # E √|Z|
    got = js.energy_score(js.Normal(1, 4), 1, exponent=0.5)
    np.testing.assert_allclose(got, 2 * moment * (1 - 2**0.25 / 2), rtol=1e-8)


def _cauchy_score(y, exponent):
    """Return the score of a standard Cauchy. The formula extends analytically beyond β = 1."""
    from_y = (1 + y * y) ** (exponent / 2) * np.cos(exponent * np.arctan(y))
    return (from_y - 2**exponent / 2) / np.cos(np.pi * exponent / 2)


@pytest.mark.release
@pytest.mark.parametrize(("exponent", "rtol"), [(0.5, DRAWN), (1.2, 0.02)])
def test_a_cauchy_forecast_needs_only_half_the_moment(exponent, rtol):
    got = js.energy_score(js.StudentT(1, 0, 1), [0, 2], exponent=exponent)
    np.testing.assert_allclose(got, _cauchy_score(np.array([0, 2]), exponent), rtol=rtol)


@pytest.mark.release
def test_draws_in_one_variable_and_their_gradient():
    def exact(loc):
        from_y = integrate.quad(lambda z: abs(z) ** 1.5 * stats.expon.pdf(z - loc), loc, 60)[0]
        return from_y - special.gamma(2.5) / 2  # |X − X′| is exponential too

    def ours(loc, exponent=1.5):
        return js.energy_score(js.Exponential(1.0), -loc, exponent=exponent)

    value, slope = jax.value_and_grad(ours)(-0.7)
    np.testing.assert_allclose(value, exact(-0.7), rtol=DRAWN)
    np.testing.assert_allclose(slope, (exact(-0.699) - exact(-0.701)) / 2e-3, rtol=DRAWN)
    with pytest.raises(TypeError, match=r"exponent below 0\.5"):
        jax.grad(ours)(-0.7, 0.2)


def test_tails_that_are_too_heavy():
    with pytest.raises(ValueError, match=r"df > 0\.75"):
        js.energy_score(js.StudentT(0.7, 0, 1), 0, exponent=1.5)


@pytest.mark.parametrize("exponent", [0, -1, 2, 2.5, np.nan, True, "1", np.ones(2)])
def test_a_bad_exponent(exponent):
    with pytest.raises((ValueError, TypeError), match="exponent must"):
        js.energy_score(js.Ensemble([0, 1]), 0, exponent=exponent)


@pytest.mark.release
def test_the_functions_built_on_the_score():
    x, y, score = (
        RNG.normal(size=(6, 2)),
        RNG.normal(size=2),
        partial(js.energy_score, exponent=0.6),
    )
    forecast, ones = js.MultivariateEnsemble(x), np.ones(6)

    def emphasis(z):
        return jax.nn.sigmoid(z[..., 0])

    e, at_y = emphasis(x), emphasis(y)
    got = js.outcome_weighted(score, forecast, y, emphasis=emphasis)
    np.testing.assert_allclose(got, at_y * _plain(x, e, y, 0.6))
    wanted = (e @ _powers(x, y, 0.6) * at_y - e @ _powers(x[:, None], x, 0.6) @ e / 12) / 6
    wanted += (e @ _powers(x, 0, 0.6) / 6 - _powers(y, 0, 0.6) * at_y) * (e.mean() - at_y)
    np.testing.assert_allclose(
        js.vertically_rescaled(score, forecast, y, emphasis=emphasis), wanted
    )
    labelled = xr.DataArray(x, dims=["member", "site"]), xr.DataArray(y, dims="site")
    got = jaxscore.xarray.score(score, *labelled, member_dim="member", variable_dim="site")
    np.testing.assert_allclose(got, _plain(x, ones, y, 0.6))

"""What a model's loss needs, by every path: against the definitions, written out plainly."""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scoringrules
import xarray as xr
from scipy import stats

import jaxscore as js
from jaxscore.runtime.platforms import tracing_for
from tests.helpers import BOX, COV, assert_slope_matches_differences, release

pytestmark = pytest.mark.slow


def _data(cases, count, dim, seed=3):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(1, 2, (cases, count, dim)), rng.normal(size=(cases, dim))
    return x, rng.uniform(0.1, 1, (cases, count)), y, rng.uniform(0.2, 3, (cases, dim))


def _energy(x, w, y, v, fair):
    """Differentiable, with no slope from a distance of zero."""

    def norm(gaps):
        squares = jnp.einsum("t...d,td->t...", gaps**2, v)
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1.0)), 0.0)

    w = w / w.sum(1, keepdims=True)
    pairs = jnp.einsum("ti,tj,tij->t", w, w, norm(x[:, :, None] - x[:, None])) / 2
    return (w * norm(x - y[:, None])).sum(1) - pairs * (1 - fair + fair / (1 - (w**2).sum(1)))


def _ours(x, w, y, v, fair, omit_nan=False):
    if x.shape[2] == 1:
        return js.crps(js.Ensemble(x[..., 0], w, omit_nan), y[:, 0], fair=fair)
    forecast = js.MultivariateEnsemble(x, w, omit_nan)
    return js.energy_score(forecast, y, variable_weights=v, fair=fair)


def _with_slopes(score, argnums):
    def total(*inputs):
        values = score(*inputs)
        return jnp.nansum(values * jnp.arange(1, len(values) + 1, dtype=values.dtype)), values

    both = jax.jit(jax.value_and_grad(total, argnums, has_aux=True))
    return lambda *inputs: (lambda result: (result[0][1], *result[1]))(both(*inputs))


def _device(accelerator):
    return tracing_for(accelerator=True) if accelerator else nullcontext()


@pytest.mark.parametrize(
    ("cases", "count", "dim", "weighted", "accelerator"),
    [
        (2050, 3, 1, False, False),
        (4, 5, 1, True, False),
        (4, 70, 1, False, False),
        (4, 37, 1, True, False),
        release(4, 261, 1, False, False),
        release(2, 2100, 1, False, False),
        (4, 3, 40, False, False),
        release(4, 19, 7, True, False),
        release(4, 520, 1, True, False),
        (2700, 5, 2, False, False),
        release(2700, 5, 3, True, False),
        (4, 5, 20, False, False),
        (4, 11, 20, True, False),
        (4, 5, 1, False, True),
        (4, 5, 1, True, True),
        release(2, 2100, 1, False, True),
        (4, 5, 3, True, True),
        (4, 5, 20, True, True),
    ],
)
def test_ties_near_duplicates_and_bad_cases(cases, count, dim, weighted, accelerator):
    plain, w, y, v = _data(cases, count, dim)
    w, v = (w, v ** (dim > 1)) if weighted else (np.ones_like(w), np.ones_like(v))
    tied = plain.copy()
    tied[0, 1], tied[1, 0], tied[1, 2] = tied[0, 0], y[1], tied[1, 1] * (1 + 1e-11)
    given = (w, v) if weighted else (None, None)
    ours = _with_slopes(lambda x, y: _ours(x, given[0], y, given[1], 0.95), (0, 1))
    exact = _with_slopes(lambda x, y: _energy(x, w, y, v, 0.95), (0, 1))
    with _device(accelerator):
        for x in (plain, tied):
            wanted = exact(x, y)
            np.testing.assert_allclose(_ours(x, given[0], y, given[1], 0.95), wanted[0], atol=1e-12)
            for got, one in zip(ours(x, y), wanted, strict=True):
                np.testing.assert_allclose(got, one, rtol=1e-9, atol=1e-11)
            for bad in (np.nan, np.inf):
                spoiled = x.copy()
                spoiled[-1, 1, 0] = bad
                values, *slopes = ours(spoiled, y)
                assert np.isnan(values[-1])
                assert not any(slope[-1].any() for slope in slopes)
                np.testing.assert_allclose(slopes[0][:-1], wanted[1][:-1], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("count", "dim", "accelerator"),
    [(5, 1, False), (5, 3, False), (5, 20, False), release(70, 1, False), (5, 3, True)],
)
def test_slopes_in_the_weights_with_an_omitted_member(count, dim, accelerator):
    x, w, y, v = _data(3, count, dim)
    wanted = _with_slopes(partial(_energy, fair=1), (0, 1, 3))(
        x[:, 1:], w[:, 1:], y, v ** (dim > 1)
    )
    x[:, 0, -1] = np.nan
    score = partial(_ours, fair=True, omit_nan=True)
    with _device(accelerator):
        values, in_x, in_w, in_v = _with_slopes(score, (0, 1, 3))(x, w, y, v)
        alone = _with_slopes(score, (0,))(x, w, y, v)[1]
    got = [values, in_x[:, 1:], in_w[:, 1:], in_v][: 3 + (dim > 1)]
    for one, other in zip([alone[:, 1:], *got], [wanted[1], *wanted], strict=False):
        np.testing.assert_allclose(one, other, atol=1e-11)
    assert not np.any([in_x[:, 0], alone[:, 0]])


@pytest.mark.parametrize("gap", [1e-1, 1e-2, 1e-4])
def test_near_duplicates_in_float32_far_from_zero(gap):
    x, w, y, v = _data(3, 9, 300)
    x[:, 1] = x[:, 0] + gap * x[:, 1]
    x, y = np.float32(x + 280), np.float32(y + 280)
    wanted = _with_slopes(partial(_energy, fair=1), (0,))(np.float64(x), w**0, np.float64(y), v)
    for unit in (1, 2.0**-90, 2.0**90):
        values, slopes = _IN_FLOAT32(np.float32(unit) * x, np.float32(unit) * y, v)
        np.testing.assert_allclose(values / unit, wanted[0], rtol=1e-5)
        np.testing.assert_allclose(slopes, wanted[1], atol=1e-5 * np.abs(wanted[1]).max())


_IN_FLOAT32 = _with_slopes(lambda x, y, v: _ours(x, None, y, v, True), (0,))


@pytest.mark.parametrize("dim", [3, 20])
def test_a_masked_variable_may_hold_anything(dim):
    x, w, y, v = _data(4, 5, dim)
    v[:2, 0], v[3] = 0, 0
    # JAX may read NumPy's memory later, so it must finish before the arrays change.
    wanted = jax.device_get(_with_slopes(partial(_energy, fair=0), (0,))(x, w, y, v))
    x[0, :, 0], y[0, 0], x[1, 2, 0], y[3] = np.nan, np.nan, 1e300, np.nan
    got = _with_slopes(partial(_ours, fair=False), (0,))(x, w, y, v)
    for one, other in zip(got, wanted, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-12)


def test_variable_weights_of_one_forecast_and_of_draws():
    x, w, y, v = _data(4, 5, 2)
    shared = js.energy_score(
        js.MultivariateEnsemble(x[0], w[0]), y, variable_weights=v[0], fair=0.5
    )
    np.testing.assert_allclose(shared, _energy(x[[0] * 4], w[[0] * 4], y, v[[0] * 4], 0.5))
    y[:, 1] = np.nan
    first = js.energy_score(js.MultivariateNormal([0, 0], COV), y, variable_weights=[4, 0])
    np.testing.assert_allclose(first, 2 * scoringrules.crps_normal(y[:, 0], 0, 1), rtol=2e-3)


@pytest.mark.parametrize("rule", [None, js.rules.Nodes(_data(1, 30, 2)[0][0])])
def test_a_fraction_mixes_the_fair_and_the_plain_score(rule):
    x, w, y, _ = _data(3, 4, 2)
    score = partial(js.mcrps, js.MultivariateEnsemble(x, w), y, weight=BOX, rule=rule)
    np.testing.assert_allclose(score(fair=0.3), 0.3 * score(fair=True) + 0.7 * score())


@pytest.mark.parametrize(("shared", "accelerator"), [(False, False), (False, True), (True, False)])
def test_the_fair_variogram_score(shared, accelerator):
    x, w, y, _ = _data(3, 5, 4)
    x, w, table = x[: 1 if shared else 3], w[: 1 if shared else 3], _data(1, 4, 4)[0][0] ** 2

    def exact(x, w, y, table):
        w, off = w / w.sum(1, keepdims=True), 1 - np.eye(4)
        own, seen = ((a[..., None] - a[..., None, :]) ** 2 for a in (x, y))
        own, seen = (own + 1 - off[None, None]) ** 0.25, (seen + 1 - off[None]) ** 0.25
        pairs = w[:, :, None] * w[:, None] * (1 - np.eye(5))[None]
        square = jnp.einsum(
            "tab,taij,tbij->tij", pairs / pairs.sum((1, 2), keepdims=True), own, own
        )
        mean = jnp.einsum("ta,taij->tij", w, own)
        terms = 0.8 * square + 0.2 * mean**2 - 2 * mean * seen + seen**2
        return ((table * off)[None] * terms).sum((1, 2))

    def ours(x, w, y, table):
        return js.variogram_score(js.MultivariateEnsemble(x, w), y, pair_weights=table, fair=0.8)

    wanted = _with_slopes(exact, (0, 1, 2, 3))(x, w, y, table)
    with _device(accelerator):
        got = _with_slopes(ours, (0, 1, 2, 3))(x, w, y, table)
    for one, other in zip(got, wanted, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-11)


def test_the_fair_variogram_score_agrees_with_scoringrules():
    x, _, y, _ = _data(3, 5, 4)
    np.testing.assert_allclose(
        js.variogram_score(js.MultivariateEnsemble(x), y, fair=True),
        scoringrules.vs_ensemble(y, x, p=0.5, estimator="fair", backend="numpy"),
    )


def test_the_member_axis():
    x, w, y, _ = _data(4, 4, 2)
    forecast = js.MultivariateEnsemble(x.swapaxes(0, 1), w.T, axis=0)
    np.testing.assert_array_equal(forecast.members, x)
    np.testing.assert_allclose(forecast.weights, w / w.sum(1, keepdims=True))
    np.testing.assert_array_equal(js.Ensemble(x.tolist(), w[0], axis=-2).members, x.swapaxes(1, 2))
    frame, seen = pd.DataFrame(x[..., 0].T, columns=list("abcd")), pd.Series(y[:, 0], list("abcd"))
    wanted = js.crps(js.Ensemble(x[..., 0]), y[:, 0])
    for members in (frame, xr.DataArray(frame, dims=["member", "day"])):
        np.testing.assert_allclose(js.crps(js.Ensemble(members, axis=0), seen), wanted)
        with pytest.raises(ValueError, match="indexes"):
            js.crps(js.Ensemble(members, axis=0), seen[::-1])


@pytest.mark.parametrize("dim", [1, 2, release(20)])
def test_thresholds_that_differ_by_case(dim):
    x, w, y, v = _data(5, 4, dim)
    low = np.log(v)

    def ours(x, low):
        if dim == 1:
            h = js.weights.Lebesgue(low=low[:, 0])
            return js.crps(js.Ensemble(x[..., 0], w), y[:, 0], weight=h, fair=True)
        h = js.weights.Lebesgue(low=low)
        return js.energy_score(js.MultivariateEnsemble(x, w), y, weight=h, fair=True)

    def exact(x, low):
        return _energy(jnp.maximum(x, low[:, None]), w, jnp.maximum(y, low), v**0, 1)

    wanted = _with_slopes(exact, (0, 1))(x, low)
    np.testing.assert_allclose(ours(x, low), wanted[0], atol=1e-13)
    low[-1] = np.nan
    for one, other in zip(_with_slopes(ours, (0, 1))(x, low), wanted, strict=True):
        np.testing.assert_allclose(one[:-1], other[:-1], atol=1e-12)
        assert np.isnan(one[-1]) if one.ndim == 1 else not one[-1].any()


@pytest.mark.release
def test_a_weight_for_each_case_of_other_scores():
    low, y = np.array([-1.0, 0.4, 2.0]), np.array([[0.3], [1.0]])
    got = js.crps(js.Normal(0, 1), y, weight=js.weights.Lebesgue(low=low[None]))
    z = low[:, None] + np.arange(0.5, 1e5)[None] / 1e4
    wanted = ((stats.norm.cdf(z) - (z >= y[..., None])) ** 2).sum(-1) / 1e4
    np.testing.assert_allclose(got, wanted, rtol=1e-5)

    def mcrps(loc, y):
        return js.mcrps(js.MultivariateNormal([0, 0], COV), y, weight=js.weights.Normal(loc, 2))

    loc, y = _data(3, 2, 2)[0].swapaxes(0, 1)
    np.testing.assert_allclose(mcrps(loc, y), list(map(mcrps, loc, y)), rtol=1e-10)
    assert_slope_matches_differences(jax.jit(lambda loc: mcrps(loc, y).sum()), loc)


def test_bfloat16_members_are_summed_in_float32():
    x, _, y, _ = _data(3, 60, 400)
    x, y = jnp.asarray(x + 10, jnp.bfloat16), jnp.asarray(y + 10, jnp.bfloat16)
    for dim in (1, 400):
        narrow = x[..., :dim], y[:, :dim]
        got = _with_slopes(lambda x, y: _ours(x, None, y, None, True), (0,))(*narrow)
        wide = [np.float64(a) for a in narrow]
        wanted = _energy(wide[0], np.ones((3, 60)), wide[1], np.ones((3, dim)), 1)
        assert {a.dtype for a in got} == {jnp.dtype(jnp.bfloat16)}
        np.testing.assert_allclose(np.float64(got[0]), wanted, rtol=2**-8)


@pytest.mark.parametrize("low", [-np.inf, 280.1, np.linspace(279, 281, 3000)])
def test_float32_members_beside_float64_observations_keep_every_digit(low):
    """They are sorted in float32, which is exact only if no weight has moved them."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(280, 1, (3000, 5)).astype("float32"), rng.normal(280, 1, 3000)
    x[7, 2] = np.nan
    got = js.crps(js.Ensemble(x), y, weight=js.weights.Lebesgue(low=low), fair=True)
    x, y = np.maximum(np.float64(x), np.asarray(low)[..., None]), np.maximum(y, low)
    wanted = np.abs(x - y[:, None]).mean(1) - np.abs(x[..., None] - x[:, None]).sum((1, 2)) / 40
    np.testing.assert_allclose(got, wanted, rtol=0, atol=1e-12)


def test_large_ensembles_from_the_host():
    x, _, y, _ = _data(5, 300, 1)
    x = x[..., 0].round(1)
    x[3, 7] = np.nan
    wanted = scoringrules.twcrps_ensemble(y[:, 0], x, a=0.3, estimator="fair", backend="numpy")
    forecast, h = js.Ensemble(x), js.weights.Lebesgue(low=0.3)
    np.testing.assert_allclose(js.crps(forecast, y[:, 0], weight=h, fair=True), wanted)
    np.testing.assert_array_equal(forecast.members, x)


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.release
def test_many_normals_in_a_wide_box(reduced):
    rng = np.random.default_rng(0)
    sd, rho = rng.uniform(0.005, 0.03, (1024, 2)), rng.uniform(-0.95, 0.95, (1024, 1, 1))
    sd[-1] = 0.2  # which the box cuts off
    cov = sd[:, None] * sd[..., None] * (np.eye(2) + rho * (1 - np.eye(2)))
    loc, y = 0.3 * sd * rng.normal(size=(1024, 2)), 2 * sd * rng.normal(size=(1024, 2))
    y[:3] = [[0.5, 0], [-0.5, -0.4], [0.01, -0.9]]
    h = js.weights.Uniform([-0.3, -0.25], [0.3, 0.4])

    def score(loc, cov, y, rule=None):
        return js.mcrps(js.MultivariateNormal(loc, cov), y, weight=h, reduced=reduced, rule=rule)

    some = np.r_[:12, -2:0]
    got = jax.jit(jax.value_and_grad(lambda *a: score(*a)[some].sum(), (0, 1)))(loc, cov, y)
    fine = partial(score, rule=js.rules.Quadrature(512))
    wanted = jax.value_and_grad(lambda *a: fine(*a).sum(), (0, 1))(loc[some], cov[some], y[some])
    np.testing.assert_allclose(got[0], wanted[0], rtol=1e-7)
    for one, other in zip(got[1], wanted[1], strict=True):
        np.testing.assert_allclose(one[some], other, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: js.crps(js.Ensemble(x), 0, fair=1.5), "between 0 and 1"),
        (lambda x: js.crps(js.Ensemble(x), 0, fair=jnp.array(0.5)), "Python number"),
        (lambda x: js.crps(js.Normal(0, 1), 0, fair=0.5), "for ensembles"),
        (lambda x: js.Ensemble(x, axis=2), "no member axis 2"),
        (lambda x: js.MultivariateEnsemble(x, axis=1), "the variables'"),
        (lambda x: js.Ensemble(x, x.T, axis=0), "laid out"),
        (lambda x: js.energy_score(js.MultivariateEnsemble(x), x[0], variable_weights=-1), "non-n"),
        (
            lambda x: js.energy_score(js.MultivariateEnsemble(x), x[0], variable_weights=[1, 2]),
            "broadcast with y",
        ),
        (lambda x: js.weights.Lebesgue(low=[[0], [-np.inf]]), "all cases or for none"),
        (
            lambda x: js.crps(js.Ensemble(x), 0, weight=js.weights.Lebesgue([0, -np.inf])),
            "all cases or for none",
        ),
        (lambda x: js.crps(js.Ensemble(x), 0, weight=js.weights.Lebesgue(x[0])), "not broadcast"),
        (
            lambda x: js.combine(
                [js.Normal(0, 1)],
                x[0],
                kernel=js.kernels.Heaviside(),
                weight=js.weights.Lebesgue(x),
            ),
            "value per case",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones((2, 3)))

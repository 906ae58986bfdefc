"""Fitting: recovery, units, honesty, transformations, and training networks."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxscore as js
from jaxscore.copulas import Clayton, Frank, Gaussian, Gumbel, Rotated, StudentT
from jaxscore.fitting.steps import with_standard_promotion
from tests.helpers import exhaustive

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
MARGINS = [js.Normal(0, 1)] * 2
WIDE = js.weights.Uniform(-4, 4)
MCRPS = partial(js.mcrps, weight=WIDE)
SCORES = {
    "mcrps": MCRPS,
    "level set": partial(js.cdf_level_set_score, level=0.05, weight=WIDE),
    "log": js.log_score,
}
COPULAS = {
    "Gaussian": (Gaussian(0.6), Gaussian(0)),
    "StudentT": (StudentT(0.6, 4), StudentT(0, 4)),
    "Clayton": (Clayton(1.5), Clayton(0)),
    "Gumbel": (Gumbel(2), Gumbel(1)),
    "Frank": (Frank(-4), Frank(0)),
    "Rotated": (Rotated(Gumbel(2), 180), Rotated(Gumbel(4), 180)),
}
_ROUTINE = {("Clayton", "level set"), ("Gumbel", "mcrps"), ("Frank", "log"), ("StudentT", "log")}
Y = stats.t.rvs(4, 3, 2, size=2001, random_state=0)


@pytest.mark.parametrize(
    ("family", "score"),
    [(f, s) if (f, s) in _ROUTINE else exhaustive(f, s) for f in COPULAS for s in SCORES],
)
def test_a_copula_is_recovered(family, score):
    true, start = COPULAS[family]
    # Ranks put the margins exactly where the forecast has them, which removes most of the noise.
    y = stats.norm.ppf((stats.rankdata(true.sample(KEY, 40_000), axis=0) - 0.5) / 40_000)
    free = ["copula.rho" if family == "StudentT" else "copula"]
    result = js.fit(js.Joint(start, MARGINS), y, score=SCORES[score], free=free)
    assert result.converged
    assert result.forecast.margins[0].scale == 1
    np.testing.assert_allclose(
        jax.tree.leaves(result.forecast.copula), jax.tree.leaves(true), rtol=0.05
    )


@pytest.mark.release
def test_a_mixture_is_recovered_by_mcrps():
    cov = np.array([[[0.5, 0.2], [0.2, 0.4]], [[0.6, -0.2], [-0.2, 0.5]]])
    true = js.Mixture([0.3, 0.7], js.MultivariateNormal([[-1.5, -1], [1, 1]], cov))
    start = js.Mixture([1, 1], js.MultivariateNormal([[-0.5, 0], [0.5, 0]], [np.eye(2)] * 2))
    result = js.fit(start, true.sample(KEY, 20_000), score=MCRPS)
    assert result.converged
    for got, wanted in zip(*map(jax.tree.leaves, (result.forecast, true)), strict=True):
        np.testing.assert_allclose(got, wanted, atol=0.05)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize("start_in_units", [True, False])
def test_the_likelihood_fit_is_scipy_s_in_any_units(unit, start_in_units):
    start = js.StudentT(10.0, 0.0, float(unit if start_in_units else 1))
    result = js.fit(start, unit * Y, score=js.log_score)
    got = np.array(jax.tree.leaves(result.forecast)) / [1, unit, unit]
    assert result.converged
    np.testing.assert_allclose(got, stats.t.fit(Y), rtol=2e-4)
    np.testing.assert_allclose(result.loss, -stats.t.logpdf(Y, *got).mean() + np.log(unit))


@pytest.mark.release
def test_the_1_per_cent_level_set_of_returns_in_float32():
    def fit(y, unit):
        start = js.Joint(Gaussian(0.1), [js.Normal(0, 0.01 * unit), js.Normal(0, 0.02 * unit)])
        box = js.weights.Lebesgue(-0.3 * unit, 0.3 * unit)
        score = partial(js.cdf_level_set_score, level=0.01, weight=box)
        return js.fit(start, y * unit, score=score, free=["copula.rho"])

    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1e-4, 1.2e-4], [1.2e-4, 4e-4]], 2000)
    with jax.enable_x64(False):
        concrete = fit(y, 1.0)
        traced = jax.jit(jax.vmap(fit, (None, 0)))(y, np.array([1e-4, 1, 1e4]))
    assert concrete.forecast.copula.rho.dtype == traced.loss.dtype == np.float32
    assert concrete.converged
    assert traced.converged.all()
    assert abs(concrete.forecast.copula.rho - 0.6) < 0.2
    np.testing.assert_allclose(traced.forecast.copula.rho, concrete.forecast.copula.rho, atol=1e-3)


def test_an_optimum_on_the_boundary():
    u = Gaussian(-0.3).sample(KEY, 500)
    result = js.fit(Clayton(1), u, score=lambda copula, u: -copula.log_prob(u))
    assert result.converged
    assert 0 <= result.forecast.theta < 1e-8


@pytest.mark.parametrize("count", [2000, 2001])
def test_a_loss_with_kinks(count):
    result = js.fit(js.Ensemble([0, 1, 2, 3]), Y[:count], score=js.crps)
    best = js.Ensemble(np.quantile(Y[:count], np.arange(1, 8, 2) / 8, method="inverted_cdf"))
    assert result.converged
    np.testing.assert_allclose(result.loss, js.crps(best, Y[:count]).mean(), rtol=1e-6)


def test_a_correlation_matrix_stays_one():
    matrix = np.array([[1, 0.8, -0.3], [0.8, 1, 0.1], [-0.3, 0.1, 1]])
    y = np.random.default_rng(0).multivariate_normal(np.zeros(3), matrix, 5000)
    start = js.Joint(Gaussian.from_correlation(np.eye(3)), [js.Normal(0, 1)] * 3)
    result = js.fit(start, y, score=js.log_score)
    np.testing.assert_allclose(result.forecast.copula.matrix, np.corrcoef(y.T), atol=1e-5)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_another_optimiser(optimizer):
    result = js.fit(js.Normal(0, 1e4), 1e4 * Y, score=js.log_score, optimizer=optimizer)
    assert result.converged
    np.testing.assert_allclose(
        jax.tree.leaves(result.forecast), [1e4 * Y.mean(), 1e4 * Y.std()], rtol=1e-3
    )


@pytest.mark.parametrize(
    "options",
    [
        {"max_steps": 3},
        {"optimizer": optax.sgd(1e-7)},
        {"y": np.ones(5)},
        {"score": partial(js.cdf_level_set_score, level=0.5, weight=js.weights.Uniform(50, 60))},
        {
            "score": lambda forecast, y: jnp.where(
                forecast.loc < 1, js.log_score(forecast, y), jnp.nan
            )
        },
    ],
    ids=["too few steps", "a crawl", "no minimum", "a flat loss", "a wall of NaN"],
)
def test_it_says_when_it_has_not_converged(options):
    result = js.fit(js.Normal(0, 1), **{"y": Y, "score": js.log_score} | options)
    assert not result.converged
    assert np.isfinite(result.loss)


def test_a_runaway_fit_stops_at_a_forecast_that_float32_can_hold():
    u = np.linspace(0.1, 0.9, 5, dtype=np.float32)[:, None].repeat(2, 1)
    result = js.fit(Gaussian(0.5), u, score=lambda copula, u: -copula.log_prob(u))
    assert not result.converged
    assert 0.999 < result.forecast.rho < 1


def test_missing_observations():
    y = np.append(Y[:-1], np.nan)
    with pytest.raises(ValueError, match="omit_nan=True"):
        js.fit(js.Normal(0, 1), y, score=js.log_score)
    result = js.fit(js.Normal(0, 1), y, score=js.log_score, omit_nan=True)
    np.testing.assert_allclose(result.forecast.loc, np.nanmean(y), rtol=1e-5)
    traced = jax.jit(lambda y: js.fit(js.Normal(0, 1), y, score=js.log_score))(y)
    assert np.isnan(traced.loss)
    assert not traced.converged


@pytest.mark.parametrize("used_before", [False, True])
def test_what_a_score_closes_over_still_serves_float32(used_before):
    box, shares = js.weights.Uniform(-20, 20), np.linspace(1, 2, 9)

    def score(forecast, y):
        return js.crps(forecast, y, weight=box) * shares

    before, after = (jax.jit(lambda forecast: score(forecast, Y[:9]).mean()) for _ in range(2))
    with jax.enable_x64(False):
        if used_before:
            before(js.Normal(0, 1))
        result = js.fit(js.Normal(0, 1), Y[:9], score=score)
        np.testing.assert_allclose(after(result.forecast), result.loss, rtol=1e-5)
    assert result.converged


def test_bad_requests():
    start = js.Joint(Clayton(1), MARGINS)
    with pytest.raises(ValueError, match=r"'copula\.rho'.*copula\.theta, margins\.0\.loc"):
        js.fit(start, [[0, 0]], score=js.log_score, free=["copula.rho"])
    with pytest.raises(TypeError, match="band="):
        js.fit(start, [[0, 0]], score=partial(js.density_level_set_score, level=0.1))
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.grad(lambda y: js.fit(js.Normal(0, 1), y, score=js.log_score).loss)(Y)


def _conditional_data(count, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (count, 1))
    rho, noise = 0.8 * x[:, 0], rng.normal(size=(2, count))
    second = rho * noise[0] + np.sqrt(1 - rho**2) * noise[1]
    y = np.hstack([1.5 * x, np.cos(3 * x)]) + (0.5 + 0.2 * x) * np.stack([noise[0], second], 1)
    return x.astype(np.float32), y.astype(np.float32)


def _as_normal(out):
    scale, rho = jnp.exp(out[:, 2:4]), jnp.tanh(out[:, 4])[:, None, None]
    correlation = jnp.where(jnp.eye(2, dtype=bool)[None], 1.0, rho)
    return js.MultivariateNormal(out[:, :2], correlation * scale[:, None] * scale[..., None])


def _as_ensemble(out):
    return js.MultivariateEnsemble(out.reshape(len(out), -1, 2))


@pytest.mark.parametrize(("head", "outputs"), [(_as_normal, 5), (_as_ensemble, 24)])
@pytest.mark.release
def test_a_network_learns_with_mcrps_as_its_loss(head, outputs):
    rng, optimizer = np.random.default_rng(0), optax.adam(0.02)
    shapes = {"in": (1, 16), "bias": (1, 16), "out": (16, outputs), "offset": (1, outputs)}
    start = {
        name: rng.normal(0, 0.1 if name[0] == "o" else 1, shape).astype(np.float32)
        for name, shape in shapes.items()
    }

    def loss(w, x, y):
        return MCRPS(head(jnp.tanh(x @ w["in"] + w["bias"]) @ w["out"] + w["offset"]), y).mean()

    @jax.jit
    def step(w, state, x, y):
        value, slope = jax.value_and_grad(loss)(w, x, y)
        change, state = with_standard_promotion(optimizer.update)(slope, state)
        return optax.apply_updates(w, change), state, value

    with jax.enable_x64(False):
        w, state, held_out = (
            start,
            optimizer.init(start),
            [_conditional_data(64, 1000 + k) for k in range(16)],
        )
        for seed in range(300):
            w, state, value = step(w, state, *_conditional_data(64, seed))
            assert np.isfinite(value)
        learned = np.mean([step(w, state, *batch)[2] for batch in held_out])
    assert value.dtype == np.float32
    past, y = _conditional_data(500, 1)[1], np.concatenate([batch[1] for batch in held_out])
    assert learned < 0.7 * MCRPS(js.MultivariateEnsemble(past), y).mean()


@pytest.mark.parametrize("unit", [1e-3, 1, 100])
def test_equal_members_part_and_reach_the_quantiles(unit):
    y = unit * np.random.default_rng(3).gumbel(size=300)
    best = js.Ensemble(np.quantile(y, [1 / 6, 1 / 2, 5 / 6], method="inverted_cdf"))
    result = js.fit(js.Ensemble(np.zeros(3)), y, score=js.crps)
    assert result.converged
    np.testing.assert_allclose(result.loss, js.crps(best, y).mean(), rtol=1e-6)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)])
def test_equal_components_part(optimizer):
    rng = np.random.default_rng(4)
    y = np.concatenate([rng.normal(-3, 0.5, 100), rng.normal(3, 1, 200)])
    start = js.Mixture([1, 1], js.Normal([0.0, 0.0], [1.0, 1.0]))
    found = js.fit(start, y, score=js.log_score, optimizer=optimizer, max_steps=3000).forecast
    np.testing.assert_allclose(np.sort(found.weights), [1 / 3, 2 / 3], atol=2e-3)
    means = [y[:100].mean(), y[100:].mean()]
    np.testing.assert_allclose(np.sort(found.components.loc), means, atol=5e-3)


def test_lookahead():
    y = np.array([1.0, 2, 6])
    optimizer = optax.lookahead(optax.adam(0.05), 5, 0.5)
    result = js.fit(js.Normal(0, 1), y, score=js.log_score, optimizer=optimizer)
    assert result.converged
    np.testing.assert_allclose(jax.tree.leaves(result.forecast), [y.mean(), y.std()], rtol=1e-3)


def _negative_log_likelihood(copula, u):
    return -copula.log_prob(u)


@pytest.mark.release
def test_ranks_that_reach_one_are_refused_where_the_density_is_singular():
    x = np.asarray(js.copulas.Gumbel(2).sample(jax.random.key(0), 400))
    u = js.copulas.pseudo_observations(x)
    fit = partial(js.fit, score=_negative_log_likelihood)
    assert abs(fit(js.copulas.Gumbel(1), u).forecast.theta - 2) < 0.2
    over_n = np.round(u * 401) / 400
    for start in (js.copulas.Gumbel(1), js.copulas.Gaussian(0)):
        with pytest.raises(ValueError, match="pseudo_observations"):
            fit(start, over_n)
    traced = jax.jit(fit)(js.copulas.Gumbel(1), over_n)
    assert np.isnan(traced.loss)
    assert not traced.converged
    assert fit(js.copulas.Frank(1), over_n).converged  # its density is bounded


@pytest.mark.release
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.contrib.sophia(0.02, weight_decay=0),
        optax.contrib.sam(optax.adam(0.02), optax.sgd(0.01)),
        optax.contrib.sam(optax.adam(0.02), optax.sgd(0.01), opaque_mode=True),
    ],
    ids=["sophia", "sam", "opaque sam"],
)
def test_optimisers_that_ask_for_more_than_a_gradient(optimizer):
    y = np.array([1.0, 2, 6])
    found = js.fit(js.Normal(0, 1), y, score=js.log_score, optimizer=optimizer, max_steps=5000)
    np.testing.assert_allclose(jax.tree.leaves(found.forecast), [y.mean(), y.std()], rtol=0.01)

"""The tuned ensemble scores, against their definitions and scoringrules."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scoringrules
from scipy import special, stats

import jaxscore as js
from tests.helpers import BOX, COV, assert_slope_matches_differences, exhaustive, running_example

pytestmark = pytest.mark.slow

Y = np.array([0.2743836, 0.8146400])
MEMBERS = np.array(
    [
        [0.79546742, 0.02461368],
        [0.4777960, 0.7584595],
        [0.2164079, 0.3181810],
        [0.5409873, 0.1319422],
    ]
)


def _data(cases, count, dim, seed=0):
    """With duplicate members and a member equal to y."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(cases, count, dim)), rng.normal(size=(cases, dim))
    x[:, -1], x[::2, count // 2] = x[:, 0], y[::2]
    return x, rng.uniform(0.1, 1, (cases, count)), y


def _energy(x, w, y, fair=False):
    """The score and its slopes in the members."""
    w = w / w.sum(1, keepdims=True)
    distinct = 1 - fair * (w**2).sum(1)

    def pulls(offsets):
        length = np.linalg.norm(offsets, axis=-1)
        return length, offsets / np.where(length > 0, length, 1)[..., None]

    (miss, outward), (apart, spread) = pulls(x - y[:, None]), pulls(x[:, :, None] - x[:, None])
    value = (w * miss).sum(1) - np.einsum("ti,tj,tij->t", w, w, apart) / (2 * distinct)
    return value, w[..., None] * (outward - np.einsum("tj,tijd,t->tid", w, spread, 1 / distinct))


def _variogram(x, w, y, order=0.5, pair_weights=1):
    own, observed = (np.abs(a[..., None] - a[..., None, :]) ** order for a in (x, y))
    mean = np.einsum("tn,tnij->tij", w / w.sum(1, keepdims=True), own)
    return (pair_weights * (mean - observed) ** 2).sum((1, 2))


def _score(x, w, y, omit_nan=False, **options):
    if x.shape[-1] == 1:
        return js.crps(js.Ensemble(x[..., 0], w, omit_nan), y[..., 0], **options)
    return js.energy_score(js.MultivariateEnsemble(x, w, omit_nan), y, **options)


def test_the_published_values():
    """From the tests of scoringrules."""
    for weights, wanted in ((None, (0.3949793, 0.3274585)), ([1, 2, 3, 4], (0.4074382, 0.333501))):
        forecast = js.MultivariateEnsemble(MEMBERS, weights)
        got = [js.energy_score(forecast, Y, fair=fair) for fair in (False, True)]
        np.testing.assert_allclose(got, wanted, atol=1e-7)
    got = [js.variogram_score(js.MultivariateEnsemble(MEMBERS), Y, order=p) for p in (0.5, 1)]
    np.testing.assert_allclose(got, [0.04114727, 0.04480374], atol=1e-7)


@pytest.mark.parametrize(
    ("count", "dim", "weighted", "fair"),
    [
        (1, 1, False, False),
        (2, 2, False, True),
        (11, 1, False, True),
        (12, 1, True, False),
        (7, 7, True, True),
        (150, 1, True, True),
        (131, 1, False, False),
        exhaustive(64, 1, False, False),
        exhaustive(100, 1, False, True),
        exhaustive(101, 3, False, False),
    ],
)
def test_values_and_slopes_with_ties(count, dim, weighted, fair):
    x, w, y = _data(7, count, dim)
    wanted, slopes = _energy(x, w if weighted else np.ones_like(w), y, fair)
    score = partial(_score, w=w if weighted else None, y=y, fair=fair)
    np.testing.assert_allclose(score(x), wanted, atol=1e-13)
    np.testing.assert_allclose(jax.grad(lambda x: score(x).sum())(x), slopes, atol=1e-13)


@pytest.mark.parametrize(("count", "dim"), [(6, 1), (140, 1), (6, 2)])
def test_thresholds_missing_members_and_bad_cases(count, dim):
    x, w, y = _data(8, count, dim)
    x[:, -1] += 0.1
    x[:, count // 2] -= 0.1
    kept = np.where(np.arange(count) == 1, 0, w)[4:]
    wanted = _energy(stats.norm.cdf(x[4:], 0.3, 2), kept, stats.norm.cdf(y[4:], 0.3, 2))[0]
    x[:, 1, 0], x[0], x[1, 0], w[2, 0], y[3] = np.nan, np.nan, np.inf, -1, np.nan

    @jax.jit
    @partial(jax.value_and_grad, has_aux=True)
    def loss(point):
        *inputs, loc = point
        values = _score(*inputs, omit_nan=True, weight=js.weights.Normal(loc, 2))
        return jnp.nansum(values), values

    (_, values), slopes = loss((x, w, y, 0.3))
    np.testing.assert_allclose(values, np.r_[[np.nan] * 4, wanted], atol=1e-13)
    assert not any(np.any(slope[:4]) for slope in slopes[:3])
    assert_slope_matches_differences(
        lambda p: loss(p)[0][0], (x, w, y, 0.3), slope=slopes, step=1e-7
    )


def test_a_threshold_does_not_hide_a_bad_member():
    x = np.array([[1, 3, 0], [1, 3, -np.inf], [np.nan, 3, 0], [1, 3, np.inf]])
    score = jax.jit(
        lambda x: js.crps(js.Ensemble(x), 2, weight=js.weights.Lebesgue(2, 4), upper=True)
    )
    np.testing.assert_allclose(score(x), [1 / 9, np.nan, np.nan, np.nan])


def test_agreement_with_scoringrules():
    x, w, y = _data(70, 5, 5)
    w /= w.sum(1, keepdims=True)
    table = np.random.default_rng(1).uniform(size=(5, 5))
    one, many = js.Ensemble(x[..., 0]), js.MultivariateEnsemble(x)
    weighted, above = js.MultivariateEnsemble(x, w), js.weights.Lebesgue(low=0.2)

    def peer(name, *inputs, **options):
        return getattr(scoringrules, f"{name}_ensemble")(*inputs, backend="numpy", **options)

    for got, wanted in (
        (js.crps(one, y[:, 0]), peer("crps", y[:, 0], x[..., 0])),
        (js.crps(one, y[:, 0], fair=True), peer("crps", y[:, 0], x[..., 0], estimator="fair")),
        (js.crps(one, y[:, 0], weight=above), peer("twcrps", y[:, 0], x[..., 0], a=0.2)),
        (js.energy_score(weighted, y), peer("es", y, x, ens_w=w)),
        (js.energy_score(many, y, fair=True), peer("es", y, x, estimator="fair")),
        (js.energy_score(many, y, weight=above), peer("twes", y, x, partial(np.maximum, 0.2))),
        (js.variogram_score(weighted, y), peer("vs", y, x, ens_w=w)),
        (
            js.variogram_score(many, y, order=1.3, pair_weights=table),
            peer("vs", y, x, table, p=1.3),
        ),
    ):
        np.testing.assert_allclose(got, wanted, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize(
    ("cases", "dim", "order"), [(3, 3, 0.5), (65, 4, 1), exhaustive(65, 2, 1.5)]
)
def test_the_variogram_s_slopes(cases, dim, order):
    x, w, y = _data(cases, 27, dim)

    def score(point):
        return js.variogram_score(js.MultivariateEnsemble(*point[:2]), point[2], order=order)

    np.testing.assert_allclose(score((x, w, y)), _variogram(x, w, y, order), rtol=1e-11)
    slope = jax.jit(jax.grad(lambda point: score(point).sum()))
    assert_slope_matches_differences(
        lambda p: score(p).sum(), (x, w, y), slope=slope((x, w, y)), step=1e-8
    )
    assert all(np.isfinite(leaf).all() for leaf in slope((x.round(), w, y.round())))


def test_one_ensemble_against_many_observations():
    x, w, y = _data(3, 3, 3)
    forecast, tiled = js.MultivariateEnsemble(x[0], w[0]), (x[[0] * 3], w[[0] * 3], y)
    np.testing.assert_allclose(js.energy_score(forecast, y, fair=True), _energy(*tiled, True)[0])
    np.testing.assert_allclose(js.variogram_score(forecast, y), _variogram(*tiled), rtol=1e-11)


def test_second_derivatives():
    def plain(x):
        apart = ((x[:, None] - x[None]) ** 2).sum(-1) + np.eye(4)
        return jnp.linalg.norm(x - Y[None], axis=1).mean() - (jnp.sqrt(apart).sum() - 4) / 32

    ours = jax.jit(jax.hessian(lambda x: js.energy_score(js.MultivariateEnsemble(x), Y) ** 2))
    np.testing.assert_allclose(
        ours(MEMBERS), jax.jit(jax.hessian(lambda x: plain(x) ** 2))(MEMBERS), atol=1e-12
    )


@pytest.mark.parametrize(("count", "dim"), [(20, 1), (140, 1), (20, 3)])
def test_float32_with_a_spread_tiny_beside_the_mean(count, dim):
    x, w, y = _data(64, count, dim)
    means = np.array([1e4, 280, -3e3])[:dim]
    x, y = np.float32(means + 0.01 * x), np.float32(means + 0.01 * y)
    exact = np.float64(x), np.ones_like(w), np.float64(y)
    assert _score(x, None, y).dtype == np.float32
    np.testing.assert_allclose(_score(x, None, y), _energy(*exact)[0], rtol=1e-5)
    if dim > 1:
        for unit in (2.0**-100, 2.0**100):
            np.testing.assert_allclose(
                _score(unit * x, None, unit * y), unit * _energy(*exact)[0], rtol=1e-5
            )
        for order in (0.5, 1.5):
            got = js.variogram_score(js.MultivariateEnsemble(x), y, order=order)
            np.testing.assert_allclose(got, _variogram(*exact, order), rtol=2e-5)


@pytest.mark.parametrize("score", [js.energy_score, js.variogram_score])
def test_twenty_thousand_members_need_little_memory_with_the_gradient(score):
    slope = jax.jit(jax.grad(lambda x: score(js.MultivariateEnsemble(x), Y)))
    assert slope.lower(np.zeros((20_000, 2))).compile().memory_analysis().temp_size_in_bytes < 2**25


def _normal_distance(offset, scale, dim):
    """E‖N(offset, scale² I)‖, the mean of a noncentral chi."""
    mean = np.sqrt(2) * special.poch(dim / 2, 0.5)
    return scale * mean * special.hyp1f1(-0.5, dim / 2, -(offset**2).sum(-1) / (2 * scale**2))


@pytest.mark.parametrize(("dim", "rtol"), [(2, 1e-3), exhaustive(10, 3e-3)])
def test_the_energy_score_of_a_normal(dim, rtol):
    y = np.random.default_rng(0).normal(size=(3, dim))

    def exact(scale):
        return _normal_distance(y, scale, dim) - _normal_distance(0 * y, 2**0.5 * scale, dim) / 2

    def ours(scale):
        return js.energy_score(js.MultivariateNormal(np.zeros(dim), scale**2 * np.eye(dim)), y)

    value, slope = jax.jvp(ours, (1.3,), (1.0,))
    np.testing.assert_allclose(value, exact(1.3), rtol=rtol)
    np.testing.assert_allclose(slope, (exact(1.3001) - exact(1.2999)) / 2e-4, atol=rtol)


def test_draws_of_a_pool_with_members_and_of_a_heavy_tail():
    pool = js.Mixture(
        [3, 7], [js.MultivariateEnsemble(MEMBERS), js.MultivariateNormal([0, 0], np.eye(2))]
    )
    apart = np.linalg.norm(MEMBERS - MEMBERS[:, None], axis=-1).mean()
    pairs = 0.09 * apart + 0.42 * _normal_distance(MEMBERS, 1, 2).mean() + 0.49 * np.sqrt(np.pi)
    miss = 0.3 * np.linalg.norm(MEMBERS - Y, axis=1).mean() + 0.7 * _normal_distance(Y, 1, 2)
    np.testing.assert_allclose(js.energy_score(pool, Y), miss - pairs / 2, rtol=1e-3)
    heavy, rule = js.StudentT(1.5, 0, 1), js.rules.Sobol(jax.random.key(0), 2**14)
    np.testing.assert_allclose(js.energy_score(heavy, 1, rule=rule), js.crps(heavy, 1), rtol=2e-3)
    expected = 2**0.25 * special.gamma(0.75) / np.sqrt(np.pi)  # X₁ − X₂ is standard normal
    np.testing.assert_allclose(
        js.variogram_score(running_example(), [0, 4]), 2 * (expected - 2) ** 2, rtol=1e-3
    )


def test_projected_quantiles():
    directions, levels = np.array([[3, 4], [-1, 0.2]]), np.array([0.05, 0.7])
    units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    spread = np.sqrt(np.einsum("ki,ij,kj->k", units, COV, units))[:, None]
    miss = (units @ Y)[:, None] - spread * stats.t.ppf(levels, 5)
    margins = [js.StudentT(5, 0, 1)] * 2
    for forecast, atol in (
        (js.MultivariateStudentT(5, [0, 0], COV), 1e-10),
        (js.Joint(js.copulas.StudentT(0.5, 5), margins), 1e-3),
    ):
        got = js.projected_quantile_score(forecast, Y, levels=levels, directions=directions)
        np.testing.assert_allclose(got, (levels - (miss < 0)) * miss, atol=atol)


def test_the_mean_projected_score_is_proportional_to_the_energy_score():
    forecast, angles = js.MultivariateEnsemble(MEMBERS), np.arange(720) * np.pi / 360
    options = {
        "levels": (np.arange(4) + 0.5) / 4,
        "directions": np.c_[np.cos(angles), np.sin(angles)],
    }
    score = partial(js.projected_quantile_score, y=Y, **options)
    np.testing.assert_allclose(score(forecast).mean(), 0.3949793 / np.pi, rtol=1e-5)
    assert_slope_matches_differences(lambda f: score(f).mean(), forecast, step=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: js.variogram_score(js.Ensemble([1, 2]), 1), "two or more variables"),
        (lambda f: js.variogram_score(f, Y, order=0), "positive"),
        (lambda f: js.variogram_score(f, Y, pair_weights=-np.eye(2)), "non-negative"),
        (lambda f: js.variogram_score(f, Y, pair_weights=np.ones(2)), r"\(2, 2\)"),
        (lambda f: js.variogram_score(js.MultivariateStudentT(1, Y, COV), Y, order=1), "df > 1"),
        (lambda f: js.energy_score(js.MultivariateEnsemble(MEMBERS.T), Y), "4 variable"),
        (lambda f: js.energy_score(running_example(), Y, fair=True), "for ensembles"),
        (lambda f: js.energy_score(f, Y, rule=js.rules.Quadrature(8)), "MonteCarlo"),
        (lambda f: js.energy_score(f, Y, rule=BOX), "MonteCarlo"),
        (lambda f: js.projected_quantile_score(f, Y, level=0.5, directions=[0, 0]), "not zero"),
        (lambda f: js.projected_quantile_score(f, Y, level=0.5, directions=[1]), r"\(K, 2\)"),
        (lambda f: js.projected_quantile_score(f, Y, level=1, directions=Y), "between 0 and 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(js.MultivariateEnsemble(MEMBERS))


@pytest.mark.parametrize(
    ("score", "count", "repeats"),
    [
        ("energy", 3, 1),
        ("energy", 3, 2),
        ("crps", 3, 1),
        ("crps", 3, 2),
        ("crps", 130, 1),
        ("mcrps", 3, 1),
        ("nodes", 3, 1),
    ],
)
def test_fair_scores_in_float32_when_one_member_has_nearly_all_the_weight(score, count, repeats):
    members = np.resize(np.float32([[0, 0], [3, 4], [2, -2]]), (count, 2))
    members += np.float32(np.arange(count) // 3 / 7)[:, None]
    weights, y = np.float32([1e8] + [1] * (count - 1)), np.ones((repeats, 2), np.float32)
    z = np.random.default_rng(0).uniform(-3, 5, (50, 2))
    x, w = np.float64(members), np.float64(weights) / weights.sum(dtype=float)

    def k(a, b):
        """The score is E k(X, X′) − 2 E k(X, y) + k(y, y)."""
        if score in ("energy", "crps"):
            return -np.linalg.norm((a - b)[..., : 1 + (score == "energy")], axis=-1) / 2
        top = np.maximum(a, b)
        return (z >= top[..., None, :]).all(-1).mean(-1) if score == "nodes" else (5 - top).prod(-1)

    def definition(x):
        pairs, one = np.outer(w, w) * (1 - np.eye(count)), np.ones(2)
        return (
            (pairs * k(x[:, None], x[None])).sum() / pairs.sum() - 2 * w @ k(x, one) + k(one, one)
        )

    def ours(members):
        if score == "crps":
            return js.crps(js.Ensemble(members[:, 0], weights), y[:, 0], fair=True)[0]
        forecast = js.MultivariateEnsemble(members, weights)
        if score == "energy":
            return js.energy_score(forecast, y, fair=True)[0]
        rule = js.rules.Nodes(z) if score == "nodes" else None
        return js.mcrps(forecast, y, fair=True, weight=js.weights.Lebesgue(high=5), rule=rule)[0]

    np.testing.assert_allclose(ours(members), definition(x), rtol=1e-5)
    if count > 3:
        step = 1e-5 * np.outer(np.arange(count) == 0, [1, 0])
        wanted = (definition(x + step) - definition(x - step)) / 2e-5
        np.testing.assert_allclose(jax.grad(ours)(members)[0, 0], wanted, rtol=1e-4)


@pytest.mark.parametrize("upper", [False, True])
def test_the_fair_crps_of_unequal_members_is_the_same_by_every_method(upper):
    x, w, y = np.array([0, 3, 2.0]), np.array([5, 1, 1]) / 7, np.array([1.0, -1.0])
    wanted = _energy(np.tile(x[:, None], (2, 1, 1)), np.tile(w, (2, 1)), y[:, None], True)[0]
    score = partial(js.crps, js.Ensemble(x, w), fair=True, upper=upper)
    np.testing.assert_allclose([score(y[0]), *score(y)], wanted[[0, 0, 1]])
    midpoints = js.rules.Nodes(np.arange(-1.5, 4))
    np.testing.assert_allclose(6 * score(y, rule=midpoints), wanted)
    np.testing.assert_allclose(
        js.energy_score(js.MultivariateEnsemble(x[:, None], w), y[:, None], fair=True), wanted
    )

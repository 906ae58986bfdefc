"""Pools of forecasts, against the score of the pooled mixture and independent solvers."""

import chex
import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxscore as js
from jaxscore.fitting import simplex
from tests.helpers import BOX, COV, Logistic, exhaustive

pytestmark = pytest.mark.slow

T = 12
RNG = np.random.default_rng(0)
Y, Y2, Y3 = RNG.normal(size=T), RNG.normal(size=(T, 2)), RNG.normal(size=(T, 3))
STEP, DIRAC = js.kernels.Heaviside(), js.kernels.Dirac()
LOC = Y + RNG.normal(size=(4, T))
NORMALS = [js.Normal(loc, scale) for loc, scale in zip(LOC, [0.5, 1.0, 0.7, 2.0], strict=True)]
BINS = js.Histogram(np.linspace(-3, 3, T), RNG.uniform(size=(T, T - 1)))
SMOOTH = [NORMALS[0], js.StudentT(4, LOC[1], 1), BINS, NORMALS[2]]
MEMBERS = [js.Ensemble(Y[:, None] + RNG.normal(size=(T, 5))) for _ in range(2)]
PLANE = [js.MultivariateNormal(Y2 + RNG.normal(size=(T, 2)), s * COV) for s in (0.5, 1)]
CLOUD = js.MultivariateEnsemble(Y2[:, None] + RNG.normal(size=(T, 4, 2)))
CLAYTON = js.Joint(js.copulas.Clayton(1), [js.Normal(Y2[:, 0], 2), js.Normal(0, 1)])
SPACE = [js.MultivariateNormal(Y3 + RNG.normal(size=(T, 3)), s * np.eye(3)) for s in (0.5, 1)]
CLOUD3 = js.MultivariateEnsemble(Y3[:, None] + RNG.normal(size=(T, 4, 3)))
SOBOL = js.rules.Sobol(jax.random.key(0), 256)


def _assert_optimal(weights, gram, linear, tolerance=1e-10):
    weights, gram, linear = map(np.asarray, (weights, gram, linear))
    slope = 2 * gram @ weights + linear
    excess = (slope - weights @ slope) / (
        weights @ np.abs(gram) @ weights + np.abs(linear) @ weights
    )
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1, abs=1e-14)
    assert excess.min() > -tolerance
    assert np.abs(excess[weights > 0]).max() < tolerance


@pytest.mark.release
@pytest.mark.parametrize(
    ("experts", "y", "options", "rtol"),
    [
        (NORMALS, Y, {"kernel": STEP}, 1e-12),
        (NORMALS, Y, {"kernel": DIRAC}, 1e-12),
        (SMOOTH, Y, {"kernel": STEP}, 1e-8),
        (SMOOTH, Y, {"kernel": DIRAC, "weight": BOX}, 1e-8),
        (
            [MEMBERS[0], NORMALS[0], MEMBERS[1]],
            Y,
            {"kernel": STEP, "weight": BOX, "reduced": True},
            1e-7,
        ),
        (
            [*PLANE, CLOUD],
            Y2,
            {"kernel": js.kernels.Heaviside(True), "weight": BOX, "rule": SOBOL},
            1e-12,
        ),
        exhaustive(
            SMOOTH,
            Y,
            {"kernel": js.kernels.Ramp(1), "weight": js.weights.Normal(0, 2), "reduced": True},
            1e-7,
        ),
        exhaustive([*MEMBERS, BINS], Y, {"kernel": js.kernels.Gaussian(0.5)}, 1e-7),
        exhaustive(
            [js.Mixture([1, 1], [MEMBERS[0], BINS]), Logistic(0.0, 1.0)],
            Y,
            {"kernel": STEP, "weight": BOX, "reduced": True},
            1e-6,
        ),
        exhaustive(SMOOTH, Y, {"kernel": DIRAC, "weight": BOX, "rule": SOBOL}, 1e-12),
        exhaustive(NORMALS, Y, {"kernel": js.kernels.Custom(jax.nn.sigmoid), "weight": BOX}, 1e-7),
        exhaustive([*PLANE, CLAYTON], Y2, {"kernel": STEP, "weight": BOX}, 1e-6),
        exhaustive([*PLANE, CLAYTON], Y2, {"kernel": js.kernels.Ramp(1), "weight": BOX}, 1e-6),
        exhaustive(
            [*PLANE, CLOUD],
            Y2,
            {"kernel": STEP, "weight": js.weights.Density(js.MultivariateNormal([0, 0], COV))},
            1e-6,
        ),
        exhaustive([*SPACE, CLOUD3], Y3, {"kernel": STEP, "weight": BOX, "reduced": True}, 2e-3),
        exhaustive(SPACE, Y3, {"kernel": DIRAC}, 1e-12),
    ],
)
def test_the_quadratic_is_the_pool_s_mean_score(experts, y, options, rtol):
    result = js.combine(experts, y, **options)
    assert result.converged
    _assert_optimal(result.weights, result.gram, result.linear)
    assert result.linear.any() == options.get("reduced", options["kernel"] is DIRAC)
    other = np.random.default_rng(1).dirichlet(np.ones(len(experts)))
    for pool in (result.pool(experts), js.Mixture(other, experts)):
        quadratic = pool.weights @ result.gram @ pool.weights + result.linear @ pool.weights
        np.testing.assert_allclose(quadratic, js.l2_score(pool, y, **options).mean(), rtol=rtol)


def test_the_reduced_terms_are_the_paper_s():
    result = js.combine(NORMALS, Y, kernel=DIRAC)
    scale = np.array([0.5, 1.0, 0.7, 2.0])[:, None]
    both = np.hypot(scale[:, None], scale[None])
    np.testing.assert_allclose(result.gram, stats.norm.pdf(LOC[:, None], LOC[None], both).mean(-1))
    np.testing.assert_allclose(result.linear, -2 * stats.norm.pdf(Y, LOC, scale).mean(-1))


def _residuals(kind, rng, count=40):
    points = rng.normal(size=(count, 60)) + rng.normal(size=60) * rng.uniform(0, 0.5)
    if kind == "few dimensions":
        points[:, 4:] = 0
        points[:, 0] = 1 + points[:, 0] ** 2
    elif kind == "redundant":
        points[10:] = rng.dirichlet(np.full(10, 0.2), count - 10) @ points[:10]
    elif kind == "nearly equal":
        points[20:] = points[:20] + 10 ** rng.uniform(-12, -4) * rng.normal(size=(20, 60))
    elif kind == "smooth":
        z = np.linspace(-4, 4, 60)
        points = stats.norm.cdf(z, *rng.uniform([[-1], [0.5]], 1.5, (2, count))[..., None])
        points -= stats.t.cdf(z, 3)
    elif kind == "uneven":
        points *= 10 ** rng.uniform(0, 5, (count, 1))
    return points


@pytest.mark.parametrize(
    "kind", ["full", "few dimensions", "redundant", "nearly equal", "smooth", "uneven"]
)
def test_the_solver_matches_non_negative_least_squares(kind):
    """The nearest point of a polytope is the NNLS solution with a row of ones, normalised."""
    rng = np.random.default_rng(2)
    points = np.stack([_residuals(kind, rng) for _ in range(50)])
    grams = points @ points.mT
    solutions, converged = _solve(grams, np.zeros((50, 40)))
    assert converged.all()
    for weights, one, gram in zip(np.asarray(solutions), points, grams, strict=True):
        rival = optimize.nnls(np.vstack([one.T, np.ones(40)]), np.eye(61)[-1], maxiter=10**4)[0]
        _assert_optimal(weights, gram, np.zeros(40))
        np.testing.assert_allclose(weights @ one, rival @ one / rival.sum(), atol=1e-6)


_solve = jax.jit(jax.vmap(simplex.minimise))


def test_a_linear_term_outside_the_matrix_s_range_and_slight_indefiniteness():
    rng = np.random.default_rng(3)
    points, noise = rng.normal(size=(50, 40, 3)), 1e-9 * rng.normal(size=(50, 40, 40))
    for grams, linear in (
        (points @ points.mT, rng.normal(size=(50, 40))),
        (points @ points.mT + 1 + noise + noise.mT, np.zeros((50, 40))),
    ):
        solutions, converged = _solve(grams, linear)
        assert converged.all()
        for case in zip(solutions, grams, linear, strict=True):
            _assert_optimal(*case)


def test_duplicates_share_their_weight_and_units_do_not_matter():
    base = js.combine(NORMALS[:3], Y, kernel=STEP).weights
    assert base[0] > 0
    for unit in (1e-9, 1e9):
        scaled = [js.Normal(unit * (n.loc + 1e3), unit * n.scale) for n in NORMALS[:3]]
        weights = js.combine([*scaled, scaled[0]], unit * (Y + 1e3), kernel=STEP).weights
        np.testing.assert_allclose(weights, [base[0] / 2, *base[1:], base[0] / 2], atol=1e-10)


def test_a_float32_caller_gets_the_float64_weights_and_a_trace_gets_near():
    exact = js.combine(NORMALS, Y, kernel=STEP)
    with jax.enable_x64(False):
        experts = [js.Normal(loc, float(n.scale)) for loc, n in zip(LOC, NORMALS, strict=True)]
        result = js.combine(experts, Y, kernel=STEP)
        traced = jax.jit(lambda e, y: js.combine(e, y, kernel=STEP))(experts, Y)
        with pytest.raises(TypeError, match="stop_gradient"):
            jax.grad(lambda y: js.combine(experts, y, kernel=STEP).weights[0])(Y)
    assert result.weights.dtype == np.float32
    np.testing.assert_allclose(result.weights, exact.weights, atol=2e-7)
    np.testing.assert_allclose(traced.weights, exact.weights, atol=1e-5)


@pytest.mark.parametrize("rule", [js.rules.MonteCarlo, js.rules.Sobol])
def test_a_float32_caller_s_pool_is_fitted_on_the_nodes_that_score_it(rule):
    with jax.enable_x64(False):
        options = {"kernel": STEP, "weight": BOX, "rule": rule(jax.random.key(0), 32)}
        experts = [js.Normal(LOC[0], 0.5), js.Normal(LOC[1], 1.0)]
        result = js.combine(experts, Y, **options)
        score = js.l2_score(result.pool(experts), Y, **options).mean()
        np.testing.assert_allclose(result.weights @ result.gram @ result.weights, score, rtol=1e-5)


def test_pooling_by_name():
    result = js.combine(dict(zip("abcd", NORMALS, strict=True)), Y, kernel=STEP)
    pool = result.pool({name: js.Normal(i, 1) for i, name in enumerate("dcba")})
    assert [float(one.loc) for one in pool.components] == [3, 2, 1, 0]
    with pytest.raises(ValueError, match="The experts are"):
        result.pool({"a": NORMALS[0]})


def _normals(periods):
    return [js.Normal(loc[periods], n.scale) for loc, n in zip(LOC, NORMALS, strict=True)]


def test_rolling_weights_are_those_of_each_published_window():
    late = np.r_[Y[:-3], [np.nan] * 3]
    rolling = js.rolling_combine(NORMALS, late, window=4, delay=2, kernel=STEP)
    assert rolling.converged.all()
    for i in range(T - 6):
        alone = js.combine(_normals(slice(i, i + 4)), Y[i : i + 4], kernel=STEP)
        np.testing.assert_allclose(rolling.weights[i], alone.weights, atol=1e-12)
    chex.assert_trees_all_equal(rolling.forecast.components, tuple(_normals(slice(6, None))))
    changed = js.rolling_combine(NORMALS, np.r_[Y[:6], 1e6 * Y[6:]], window=4, delay=2, kernel=STEP)
    np.testing.assert_array_equal(changed.weights[:3], rolling.weights[:3])
    assert not np.array_equal(changed.weights[3], rolling.weights[3])


def test_rolling_over_many_blocks_with_gaps():
    rng = np.random.default_rng(4)
    y, members = rng.normal(size=300), rng.normal(size=(2, 300, 1))
    y[100:107], members[0, 200] = np.nan, np.nan
    experts = [js.Ensemble(one) for one in members]
    rolling = js.rolling_combine(experts, y, window=7, kernel=STEP, omit_nan=True)
    a, b = np.abs(members[..., 0] - y)
    apart = np.abs(members[0] - members[1])[:, 0] + 0 * y
    sums = [np.convolve(np.nan_to_num(v), np.ones(7), "valid")[:-1] for v in (b - a, apart)]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(rolling.weights[:, 0], (1 + sums[0] / sums[1]) / 2, atol=1e-12)
    with pytest.raises(ValueError, match=r"omit_nan.*index 100"):
        js.rolling_combine(experts, y, window=7, kernel=STEP)


def test_shared_edges_as_long_as_the_series_are_not_taken_for_periods():
    kept = js.rolling_combine([BINS, BINS], Y, window=4, kernel=STEP).forecast.components[0]
    assert (kept.edges.shape, kept.probs.shape) == ((T,), (T - 4, T - 1))


@pytest.mark.parametrize(
    ("experts", "y", "message"),
    [
        ([], Y, "empty"),
        (NORMALS[0], Y, "list or dict"),
        (NORMALS, Y[1:], r"Forecast 0 has batch shape \(12,\)"),
        (NORMALS, Y[:, None], "each of T"),
        ([NORMALS[0], PLANE[0]], Y, "event shape"),
        (NORMALS, np.r_[Y[1:], np.nan], "omit_nan"),
        (PLANE, Y2, "diverges"),
    ],
)
def test_bad_input_is_named(experts, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.combine(experts, y, kernel=STEP)

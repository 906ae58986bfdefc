"""The centred MCRPS against its definition, the sum over subsets, SciPy and finite differences."""

from functools import partial
from itertools import combinations, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import jaxscore as js
import jaxscore.xarray
from jaxscore.runtime.platforms import tracing_for

LOC, SCALE = np.array([0.3, -0.2, 0.0]), np.array([1.0, 2.0, 0.7])
WEIGHT = js.weights.Normal(LOC, SCALE)
RNG = np.random.default_rng(28)
X, Y, P = RNG.normal(size=(4, 5, 3)), RNG.normal(size=(4, 3)), RNG.uniform(0.1, 1, (4, 5))


def by_definition(x, y, probs=None, *, loc=LOC, scale=SCALE, gamma=None, fair=0, reduced=False):
    """The score of one ensemble, in long double so that a sharp forecast keeps its digits."""
    a = special.erf((np.vstack([x, y]) - loc) / scale / 2**0.5).astype(np.longdouble) / 2
    gamma = 8 / len(y) if gamma is None else gamma
    overlap = (abs(a[:, None]) + abs(a) - abs(a[:, None] - a)) / 2
    k = np.expm1(np.log1p(gamma * overlap).sum(2)) / gamma if gamma else overlap.sum(2)
    p = (np.ones(len(x)) if probs is None else probs).astype(np.longdouble)
    p = p / p.sum()
    pairs = np.outer(p, p)
    different = pairs - np.diag(p**2)
    pairs = (1 - fair) * pairs + (fair * different / different.sum() if fair else 0)
    return float((pairs * k[:-1, :-1]).sum() - 2 * p @ k[:-1, -1] + (not reduced) * k[-1, -1])


def by_subsets(orthant_probability, y, gamma, breaks, order):
    """Integrate each subset's MCRPS in the coordinates u = H(z), by Gauss-Legendre panels."""
    t, w = np.polynomial.legendre.leggauss(order)
    axes = []
    for j in range(3):
        edges = np.unique(np.r_[0, 0.5, 1, special.ndtr((breaks[:, j] - LOC[j]) / SCALE[j])])
        half = np.diff(edges)[:, None] / 2
        u = (edges[:-1, None] + half * (1 + t)).ravel()
        axes.append((LOC[j] + SCALE[j] * special.ndtri(u), (half * w).ravel()))
    total = 0.0
    for subset in (list(s) for size in (1, 2, 3) for s in combinations(range(3), size)):
        z, mass = (np.array([*product(*(axes[j][k] for j in subset))]) for k in (0, 1))
        side = np.sign(z - LOC[subset])
        observed = (side * (y[subset] - z) >= 0).all(1)
        error = orthant_probability(subset, z, side) - observed
        total += gamma ** (len(subset) - 1) * mass.prod(1) @ error**2
    return total


def check_gradient(score, reference, inputs, rtol):
    """Compare each input's gradient with central differences along a random direction."""
    gradients = jax.jit(jax.grad(lambda a: score(*a).sum()))(inputs)
    for i, gradient in enumerate(gradients):
        direction = np.random.default_rng(i).normal(size=np.shape(inputs[i]))
        ends = ([*inputs[:i], inputs[i] + s * direction, *inputs[i + 1 :]] for s in (1e-6, -1e-6))
        rise = np.subtract(*(np.sum(reference(*end)) for end in ends))
        np.testing.assert_allclose(np.vdot(gradient, direction), rise / 2e-6, rtol=rtol, atol=1e-8)


@jax.jit
def of_ensembles(x, y, probs, gamma):
    return js.centred_mcrps(js.MultivariateEnsemble(x, probs), y, weight=WEIGHT, interaction=gamma)


@pytest.mark.parametrize("gamma", [0.0, 0.7, 5.0])
def test_an_ensemble_against_the_sum_over_subsets(gamma):
    def probability(subset, z, side):
        inside = (side[:, None] * (X[0][:, subset] - z[:, None]) >= 0).all(2)
        return inside @ P[0] / P[0].sum()

    wanted = by_subsets(probability, Y[0], gamma, np.vstack([X[0], Y[0]]), order=1)
    np.testing.assert_allclose(of_ensembles(X, Y, P, gamma)[0], wanted, rtol=1e-12)


@pytest.mark.slow
def test_a_normal_against_the_sum_over_subsets():
    mean, loading, own = np.array([0.5, 0.1, -0.3]), np.array([0.8, -1.2, 0.4]), 0.6
    factor, weights = np.polynomial.hermite_e.hermegauss(40)

    def probability(subset, z, side):
        given = mean[subset] + factor[:, None, None] * loading[subset]
        return weights @ special.ndtr(side * (given - z) / own).prod(2) / weights.sum()

    breaks = np.vstack([Y[0], LOC + 1.7 * SCALE, LOC - 1.7 * SCALE])
    forecast = js.MultivariateNormal(mean, np.outer(loading, loading) + own**2 * np.eye(3))
    got = js.centred_mcrps(forecast, Y[0], weight=WEIGHT)
    np.testing.assert_allclose(got, by_subsets(probability, Y[0], 8 / 3, breaks, 8), rtol=1e-3)


@pytest.mark.release
def test_its_mean_under_the_weight_is_scipys_centred_discrepancy():
    points, (t, w) = RNG.uniform(size=(4, 2)), np.polynomial.legendre.leggauss(2)
    edges = np.sort(np.vstack([points, [0, 0], [0.5, 0.5], [1, 1]]), 0).T
    half = np.diff(edges)[..., None] / 2
    nodes, masses = (a.reshape(2, -1) for a in (edges[:, :-1, None] + half * (1 + t), half * w))
    y, mass = np.array([*product(*nodes)]), np.outer(*masses).ravel()
    options = {"weight": js.weights.Uniform(0, 1), "interaction": 1, "reduced": True}
    mean = mass @ js.centred_mcrps(js.MultivariateEnsemble(points), y, **options)
    np.testing.assert_allclose(mean + (13 / 12) ** 2 - 1, stats.qmc.discrepancy(points), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "dim", "observations", "options", "accelerator"),
    [
        (5, 3, 1, {"fair": 0.9}, False),
        (19, 70, 1, {"fair": 1, "reduced": True}, False),
        (6, 7, 2, {"fair": 0.5}, False),
        (6, 2, 2, {"reduced": True}, True),
        (4, 9, 1, {}, True),
    ],
)
def test_values_and_gradients_of_ensembles(count, dim, observations, options, accelerator):
    rng = np.random.default_rng(count)
    x, y = rng.standard_t(3, (2, count, dim)), rng.normal(size=(observations, 2, dim))
    inputs = [x, y, rng.uniform(0.1, 1, (2, count)), rng.normal(size=dim), rng.uniform(1, 2, dim)]

    def score(x, y, probs, loc, scale):
        weight = js.weights.Normal(loc, scale)
        return js.centred_mcrps(js.MultivariateEnsemble(x, probs), y, weight=weight, **options)

    def reference(x, y, probs, loc, scale):
        one = partial(by_definition, loc=loc, scale=scale, **options)
        return [list(map(one, x, row, probs)) for row in y]

    with tracing_for(accelerator=accelerator):
        np.testing.assert_allclose(score(*inputs), reference(*inputs), rtol=1e-11)
        check_gradient(score, reference, inputs, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [100_000, 1, 2, 17, 1000])
def test_float32_keeps_its_digits(dim):
    """The cases go from wide to very sharp, and the interaction from none to large."""
    rng = np.random.default_rng(dim)
    y = (100 + rng.normal(size=(3, dim))).astype("float32")
    spread = np.array([1, 1e-2, 1e-4])[:, None, None]
    x = (y[:, None] + spread * rng.normal(size=(3, 4, dim))).astype("float32")
    for gamma in (0, 1e-9 / dim, 1e-3 / dim, 8 / dim, 40 / dim):
        forecast, weight = js.MultivariateEnsemble(x), js.weights.Normal(100, 1)
        got = js.centred_mcrps(forecast, y, weight=weight, interaction=gamma)
        one = partial(by_definition, loc=100, scale=1, gamma=gamma)
        assert got.dtype == "float32"
        np.testing.assert_allclose(got, list(map(one, np.float64(x), np.float64(y))), rtol=2e-5)


@pytest.mark.slow
def test_bad_cases_and_omitted_members():
    x, y = X.copy(), Y.copy()
    x[0, 1, 2], x[1, 0, 0], y[2, 1] = np.nan, np.inf, np.nan

    def total(x, y):
        forecast = js.MultivariateEnsemble(x, omit_nan=True)
        scores = js.centred_mcrps(forecast, y, weight=WEIGHT, fair=True)
        return jnp.nansum(scores), scores

    (in_x, in_y), scores = jax.jit(jax.grad(total, (0, 1), has_aux=True))(x, y)
    first, last = (
        by_definition(np.delete(X[0], 1, 0), Y[0], fair=1),
        by_definition(X[3], Y[3], fair=1),
    )
    np.testing.assert_allclose(scores, [first, np.nan, np.nan, last], rtol=1e-12)
    in_x, in_y = np.asarray(in_x), np.asarray(in_y)
    assert not np.r_[in_x[1:3].ravel(), in_y[1:3].ravel(), in_x[0, 1]].any()
    assert np.isfinite(in_x).all()
    assert in_x[3].any()


def test_a_bad_traced_value_gives_nan():
    x = X.copy()
    x[1, 2, 0] = np.nan
    assert np.isnan(of_ensembles(x, Y, P, 1.0)).tolist() == [False, True, False, False]
    assert np.isnan(of_ensembles(X, Y, P, -1.0)).all()


@pytest.mark.release
def test_members_that_all_start_at_the_median_have_a_gradient():
    def loss(x):
        return js.centred_mcrps(js.MultivariateEnsemble(x), Y[0], weight=WEIGHT, interaction=0)

    wanted = np.sign(LOC - Y[0]) * stats.norm.pdf(0) / SCALE / 5
    np.testing.assert_allclose(jax.grad(loss)(np.tile(LOC, (5, 1))), np.tile(wanted, (5, 1)))


@pytest.mark.release
def test_one_variable_is_the_weighted_crps():
    forecast, box = js.Normal(0.2, 1.3), js.weights.Uniform(-2, 4)
    wanted = js.crps(forecast, Y[:, 0], weight=box)
    np.testing.assert_array_equal(js.centred_mcrps(forecast, Y[:, 0], weight=box), wanted)
    reduced = js.centred_mcrps(forecast, Y[:, 0], weight=box, reduced=True)
    np.testing.assert_allclose(reduced + abs(Y[:, 0].clip(-2, 4) - 1) / 6, wanted, rtol=1e-3)


@pytest.mark.release
def test_gradients_of_draws():
    """With no interaction the score is a sum of exact CRPS, which no draws are shared with."""

    def forecast(logit, loc, scale, members):
        t = js.MultivariateStudentT(4, loc, scale**2 * (np.eye(3) + 0.5))
        probs = jax.nn.softmax(jnp.append(logit, 0))
        return js.Mixture(probs, [t, js.MultivariateEnsemble(members)])

    def of_key(key, y, *parameters, interaction):
        options = {"interaction": interaction, "rule": js.rules.Sobol(key, 2**16)}
        return js.centred_mcrps(forecast(*parameters), y, weight=WEIGHT, **options)

    def score(*inputs):  # enough draws to measure a small directional derivative to 1%
        each = jax.checkpoint(lambda key: of_key(key, *inputs, interaction=0.0))
        return jax.lax.map(each, jax.random.split(jax.random.key(0), 32)).mean(0)

    @jax.jit
    def margins(y, *parameters):
        whole, weights = forecast(*parameters), map(js.weights.Normal, LOC, SCALE)
        return sum(js.crps(js.marginal(whole, j), y[:, j], weight=h) for j, h in enumerate(weights))

    inputs = [Y, np.array(0.4), LOC, np.array(0.8), X[0]]
    np.testing.assert_allclose(score(*inputs), margins(*inputs), rtol=1e-3)
    check_gradient(score, margins, inputs, rtol=0.01)
    interacting = jax.jit(partial(of_key, jax.random.key(0), interaction=3.0))
    check_gradient(interacting, interacting, inputs, rtol=1e-4)


@pytest.mark.release
def test_labelled_arrays_and_a_weight_per_case():
    members, y = xr.DataArray(X, dims=["day", "m", "site"]), xr.DataArray(Y, dims=["day", "site"])
    score = partial(js.centred_mcrps, weight=WEIGHT)
    got = jaxscore.xarray.score(score, members, y, member_dim="m", variable_dim="site")
    np.testing.assert_allclose(got, list(map(by_definition, X, Y)), rtol=1e-12)
    got = js.centred_mcrps(js.MultivariateEnsemble(X), Y, weight=js.weights.Normal(X[:, 0], SCALE))
    wanted = [by_definition(x, y, loc=x[0]) for x, y in zip(X, Y, strict=True)]
    np.testing.assert_allclose(got, wanted, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weight": None}, TypeError, "product of probability densities"),
        ({"weight": js.weights.Lebesgue(0, 2)}, ValueError, "product of probability densities"),
        ({"interaction": -1}, ValueError, "interaction must be finite and at least 0"),
        ({"interaction": [1, 2, 3]}, ValueError, "interaction must be one number"),
        ({"rule": js.rules.Nodes(Y)}, TypeError, "draws from the forecast"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        js.centred_mcrps(js.MultivariateEnsemble(X), Y, **{"weight": WEIGHT} | options)


def test_derivatives_that_would_mislead_raise_errors():
    def of_normal(loc):
        return js.centred_mcrps(js.MultivariateNormal(loc, np.eye(3)), Y[0], weight=WEIGHT)

    with pytest.raises(TypeError, match="cannot be trained"):
        jax.eval_shape(jax.jacfwd(partial(of_ensembles, X, Y, P)), 1.0)
    with pytest.raises(TypeError, match="second derivative"):
        jax.eval_shape(jax.hessian(of_normal), LOC)


def test_an_interaction_that_may_overflow_gives_a_warning():
    def score(x):
        options = {"weight": js.weights.Normal(0, 1), "interaction": 1}
        return js.centred_mcrps(js.MultivariateEnsemble(x), x[0], **options)

    with pytest.warns(UserWarning, match="can overflow float32"):
        jax.eval_shape(score, np.zeros((2, 1000), "float32"))


@pytest.mark.parametrize("family", [js.weights.Normal, js.weights.Uniform])
def test_a_weight_may_mix_a_python_number_with_a_traced_float32(family):
    def score(second):
        return js.centred_mcrps(js.MultivariateEnsemble(X), Y, weight=family(-1, second))

    np.testing.assert_allclose(jax.jit(score)(np.float32(2)), score(2), rtol=1e-12)

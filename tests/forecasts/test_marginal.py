"""Margins of multivariate forecasts, and forecasts from a Cholesky factor."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests.helpers import BOX, assert_slope_matches_differences

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
LOC, Y = RNG.normal(size=(2, 3, 7))
FACTOR = np.tril(RNG.normal(0, 0.4, (3, 7, 7)), -1) + np.diag(RNG.uniform(0.5, 1.5, 7))
COV = FACTOR @ FACTOR.mT
MEMBERS, WEIGHTS = RNG.normal(size=(3, 5, 7)), RNG.uniform(size=(3, 5))
PAIRS = np.array([[0, 1], [5, 2], [-1, 3], [2, 5]])
SCALE = np.sqrt(COV.diagonal(0, 1, 2))
CORRELATION = COV / SCALE[..., None] / SCALE[:, None]


def _block(matrix, chosen):
    return matrix[:, chosen][:, :, chosen]


def _t_joint(chosen):
    copula = js.copulas.StudentT.from_correlation(_block(CORRELATION, chosen), [4, 5, 6])
    return js.Joint(copula, [js.Normal(LOC[:, j], 1 + j % 7 / 7) for j in chosen])


FAMILIES = {
    "normal": lambda v: js.MultivariateNormal(LOC[:, v], _block(COV, v)),
    "t": lambda v: js.MultivariateStudentT([3, 4, 5], LOC[:, v], _block(COV, v)),
    "ensemble": lambda v: js.MultivariateEnsemble(MEMBERS[..., v], WEIGHTS),
    "stacked": lambda v: js.Mixture(
        WEIGHTS, js.MultivariateStudentT(4, MEMBERS[..., v], _block(COV, v)[0])
    ),
    "listed": lambda v: js.Mixture([1, 2], [FAMILIES["normal"](v), FAMILIES["ensemble"](v)]),
    "joint": _t_joint,
}
WHOLE = {name: make(np.arange(7)) for name, make in FAMILIES.items()} | {
    "normal factor": js.MultivariateNormal.from_cholesky(LOC, FACTOR),
    "t factor": js.MultivariateStudentT.from_cholesky([3, 4, 5], LOC, FACTOR),
}


@pytest.mark.parametrize("name", WHOLE)
def test_a_margin_is_the_forecast_of_those_variables(name):
    whole, make = WHOLE[name], FAMILIES[name.split()[0]]
    wanted = np.stack([make(pair).cdf(Y[:, pair]) for pair in PAIRS], -1)
    pairs = js.marginal(whole, PAIRS)
    assert (pairs.batch_shape, pairs.event_shape) == ((3, 4), (2,))
    np.testing.assert_allclose(pairs.cdf(Y[:, PAIRS]), wanted, atol=1e-12)
    np.testing.assert_allclose(
        js.marginal(whole, [5, 2]).cdf(Y[:, [5, 2]]), wanted[:, 1], atol=1e-12
    )
    alone = make(PAIRS[1]).cdf(np.stack([Y[:, 5], np.full(3, np.inf)], -1))
    np.testing.assert_allclose(js.marginal(whole, 5).cdf(Y[:, 5]), alone, atol=1e-8)
    assert js.marginal(whole, [5]).event_shape == (1,)
    assert js.marginal(whole, [[5], [1]]).batch_shape == (3, 2)


def test_a_rotated_copula_s_variables_can_be_swapped():
    margins = [js.Normal(0, 1), js.Normal(1, 2)]
    joint = js.Joint(js.copulas.Rotated(js.copulas.Clayton(2), 90), margins)
    np.testing.assert_allclose(js.marginal(joint, [1, 0]).cdf([0.2, -0.3]), joint.cdf([-0.3, 0.2]))
    with pytest.raises(ValueError, match="one order"):
        js.marginal(joint, [[0, 1], [1, 0]])


def test_an_omitted_member_is_left_out_of_every_margin():
    forecast = js.MultivariateEnsemble([[0, 0], [1, np.nan]], omit_nan=True)
    assert js.marginal(forecast, 0).cdf(0.5) == 1


@pytest.mark.parametrize(
    ("forecast", "variables", "message"),
    [
        (js.Normal(0, 1), 0, "multivariate forecast"),
        (WHOLE["normal"], 7, "below 7"),
        (WHOLE["normal"], [[0, 1], [6, -1]], "not repeat"),
        (WHOLE["normal"], [0.0, 1.0], "integers"),
        (WHOLE["normal"], [True, False], "integers"),
        (
            js.Joint(js.copulas.Independence(), [js.Normal(0, 1), js.StudentT(3, 0, 1)]),
            [[0, 1]],
            "one family",
        ),
    ],
)
def test_bad_variables_are_named(forecast, variables, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.marginal(forecast, variables)


def test_gradients_through_traced_pairs_of_a_factor():
    def loss(point, pairs):
        forecast = js.MultivariateNormal.from_cholesky(point[0], jnp.tril(point[1]))
        return js.mcrps(js.marginal(forecast, pairs), jnp.asarray(Y)[:, pairs], weight=BOX).mean()

    both = jax.jit(jax.value_and_grad(loss))
    slope = both((LOC, FACTOR), PAIRS)[1]
    assert_slope_matches_differences(lambda p: both(p, PAIRS)[0], (LOC, FACTOR), slope=slope)
    assert np.isnan(both((LOC, FACTOR), PAIRS + 2)[0])


@pytest.mark.parametrize("dim", [2, 7])
def test_the_density_from_a_factor(dim):
    loc, factor, y = LOC[:, :dim], FACTOR[:, :dim, :dim] * np.resize([1, -1], dim), Y[:, :dim]
    normal = js.MultivariateNormal.from_cholesky(loc, factor)
    student = js.MultivariateStudentT.from_cholesky(4, loc, factor)
    np.testing.assert_allclose([normal.cov, student.scale_matrix], [factor @ factor.mT] * 2)
    cases = list(zip(y, loc, factor @ factor.mT, strict=True))
    wanted = [-stats.multivariate_normal.logpdf(*case) for case in cases]
    np.testing.assert_allclose(js.log_score(pickle.loads(pickle.dumps(normal)), y), wanted)
    wanted = [-stats.multivariate_t.logpdf(*case, df=4) for case in cases]
    np.testing.assert_allclose(js.log_score(student, y), wanted)
    np.testing.assert_allclose(normal.cdf(y), js.MultivariateNormal(loc, normal.cov).cdf(y))


def test_a_factor_whose_square_is_singular_in_float32():
    from numpyro import distributions

    raw = np.random.default_rng(1).normal(size=(50, 24, 24))
    factor = np.float32(np.tril(raw, -1) + np.eye(24) * np.log1p(np.exp(raw)))
    loc, y = np.zeros((2, 50, 24), np.float32) + np.float32([0, 0.1])[:, None, None]
    assert np.isnan(jnp.linalg.cholesky(factor @ factor.mT)).any()
    whitened = np.linalg.solve(np.float64(factor), np.float64(y)[..., None])
    wanted = (whitened**2).sum((1, 2)) / 2 + np.log(
        np.sqrt(2 * np.pi) * factor.diagonal(0, 1, 2)
    ).sum(1)
    with jax.numpy_rank_promotion("allow"):
        forecast = js.as_forecast(distributions.MultivariateNormal(loc, scale_tril=factor))
    np.testing.assert_allclose(js.log_score(forecast, y), wanted, rtol=1e-3)


def test_a_bad_factor_is_an_error_or_spoils_its_own_case():
    def loss(factor):
        scores = js.log_score(js.MultivariateNormal.from_cholesky(LOC, factor), Y)
        return jnp.nansum(scores), scores

    factor = np.stack([FACTOR[0], FACTOR[1].T, FACTOR[2] * (np.arange(7) > 0)])
    with pytest.raises(ValueError, match=r"lower triangular.*index 1"):
        loss(factor)
    slope, scores = jax.jit(jax.grad(loss, has_aux=True))(factor)
    np.testing.assert_array_equal(np.isnan(scores), [False, True, True])
    assert not slope[1:].any()
    assert not np.triu(slope[0], 1).any()


def test_a_factor_can_be_fitted():
    y = RNG.multivariate_normal(LOC[0, :2], COV[0, :2, :2], 200)
    start = js.MultivariateNormal.from_cholesky(np.zeros(2), np.eye(2))
    found = js.fit(start, y, score=js.log_score).forecast
    np.testing.assert_allclose(found.factor, np.linalg.cholesky(np.cov(y.T, ddof=0)), atol=1e-5)

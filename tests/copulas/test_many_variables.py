"""Archimedean copulas of three or more variables, against mpmath and SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from jaxscore.copulas import BB1, Clayton, Frank, Gumbel, Joe, Rotated
from jaxscore.copulas._law import copula_law
from tests.copulas import archimedean_oracle as oracle
from tests.helpers import exhaustive, release

KEY = jax.random.key(0)
# Independence, and weak, moderate and strong dependence. Each is exact in float32.
THETAS = {
    Clayton: (0.0, 2.0**-10, 2.0, 30.0),
    Gumbel: (1.0, 1 + 2.0**-10, 2.0, 30.0),
    Frank: (0.0, 2.0**-10, 5.0, 60.0),
    Joe: (1.0, 1 + 2.0**-10, 2.0, 30.0),
}


def _points(dim):
    """Return a point in the middle and one near each corner, with three distinct values each."""
    values = [[0.3, 0.6, 0.9], [1e-4, 0.01, 0.7], [0.999, 0.9999, 0.99999]]
    return np.repeat(np.float32(values), [1, 1, dim - 2], 1)


def _assert_matches(fn, reference, family, u, dtype, tolerance, floor=1e-30):
    """Compare values, and derivatives in θ, to a relative error."""
    with_gradient = jax.jit(
        lambda t: jax.jvp(lambda t: fn(family(t), u.astype(dtype)), (t,), (t**0,))
    )
    # With many variables, the density's derivative at independence overflows near a corner.
    overflows = reference is oracle.log_density and u.shape[1] > 10
    for theta in THETAS[family][overflows:]:
        value, gradient = np.array(with_gradient(dtype(theta)))
        expected, slope = np.transpose(
            [oracle.with_gradient(reference, family.__name__, theta, point) for point in u]
        )
        size = abs(expected) + floor
        np.testing.assert_array_less(abs(value - expected), tolerance * size)
        size = abs(slope) + size / (1 + theta)
        np.testing.assert_array_less(abs(gradient - slope), 30 * tolerance * size)


@pytest.mark.parametrize("family", THETAS)
@pytest.mark.parametrize(
    ("dim", "dtype", "tolerance"),
    [(3, np.float64, 1e-11), release(7, np.float32, 1e-4), exhaustive(100, np.float64, 1e-10)],
)
def test_the_cdf_and_the_density(family, dim, dtype, tolerance):
    u = _points(dim)
    _assert_matches(lambda c, u: c.cdf(u), oracle.cdf, family, u, dtype, tolerance)
    _assert_matches(lambda c, u: c.log_prob(u), oracle.log_density, family, u, dtype, tolerance, 1)


@pytest.mark.parametrize(
    ("family", "dim", "dtype", "tolerance", "floor"),
    [
        (Clayton, 3, np.float64, 1e-7, 1e-30),
        release(Frank, 3, np.float32, 1e-4, 1e-30),
        release(Joe, 7, np.float64, 1e-7, 1e-30),
        release(Gumbel, 12, np.float64, 1e-11, 1),
        *(exhaustive(family, 100, np.float64, 1e-5, 1e-30) for family in (Clayton, Frank, Joe)),
    ],
)
def test_the_rotated_cdf(family, dim, dtype, tolerance, floor):
    def cdf(copula, u):
        return Rotated(copula, 180).cdf(u)

    _assert_matches(cdf, oracle.rotated_cdf, family, _points(dim), dtype, tolerance, floor)


@pytest.mark.parametrize("family", [Gumbel, release(Frank), release(Joe)])
def test_a_draws_radius_has_the_rank_of_its_uniform_numbers(family):
    u = np.array([[0.2, 0.9, 0.5, 0.6], [1e-3, 0.01, 0.3, 0.02], [0.99, 0.95, 0.999, 0.9]])
    draw = jax.jit(lambda theta: copula_law(family(theta), 4)[0].from_uniform(jnp.asarray(u)))
    np.testing.assert_allclose(draw(THETAS[family][0]), u, rtol=1e-6)
    for theta in THETAS[family][1:]:
        ranks = [oracle.kendall_function(family.__name__, theta, a) for a in np.array(draw(theta))]
        expected = stats.gamma.sf(-np.log(u).sum(1), 4)
        np.testing.assert_allclose(stats.norm.ppf(ranks), stats.norm.ppf(expected), atol=1e-5)


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        (Clayton, np.float32),
        release(Gumbel, np.float32),
        exhaustive(Frank, np.float32),
        release(Joe, np.float32),
    ],
)
def test_draws_of_a_hundred_variables_follow_the_cdf(family, dtype):
    copula = family(np.array(THETAS[family], dtype))
    draws = np.asarray(copula.sample(KEY, 4000, dim=100))
    assert (draws.shape, draws.dtype) == ((4000, 4, 100), dtype)
    for case, theta in enumerate(THETAS[family]):
        assert stats.kstest(draws[:, case, 57], "uniform").pvalue > 1e-3
        u = np.repeat([0.6, 0.8, 0.995], [1, 1, 98])
        expected = oracle.with_gradient(oracle.cdf, family.__name__, theta, u)[0]
        assert abs((draws[:, case] <= u).all(1).mean() - expected) < 0.025


@pytest.mark.parametrize(
    "family", [release(Clayton), exhaustive(Frank), release(Gumbel), exhaustive(Joe)]
)
def test_the_draws_have_the_gradient_of_their_finite_differences(family):
    def moment(theta):
        return Rotated(family(theta), 180).sample(KEY, 64, dim=3).prod(1).mean()

    both = jax.jit(jax.value_and_grad(moment))
    for theta in THETAS[family]:
        (value, gradient), (further, _) = both(theta), both(theta + 1e-7)
        np.testing.assert_allclose(gradient, (further - value) / 1e-7, rtol=1e-3, atol=1e-7)


@pytest.mark.release
def test_a_joints_scores_agree_with_its_draws():
    margins, y = [js.Normal(0.0, 1.0)] * 3, np.array([0.3, -0.4, 0.1])
    joint = js.Joint(Joe(2.0), margins)
    draws = np.asarray(joint.sample(KEY, 100_000))
    first, second = np.split(draws, 2)
    distance = partial(np.linalg.norm, axis=-1)
    energy = distance(draws - y).mean() - distance(first - second).mean() / 2
    np.testing.assert_allclose(js.energy_score(joint, y), energy, atol=0.01)
    upper = js.convolve(joint, y[None], kernel=js.kernels.Heaviside(upper=True))
    np.testing.assert_allclose(upper, (draws > y).all(1).mean(), atol=0.005)
    expected = oracle.with_gradient(oracle.log_density, "Joe", 2, stats.norm.cdf(y))[0]
    np.testing.assert_allclose(-js.log_score(joint, y), expected + stats.norm.logpdf(y).sum())


def test_a_margin_is_the_cdf_with_the_other_variables_at_infinity():
    joint = js.Joint(Rotated(Clayton(2.0), 180), [js.Normal(float(j), 1.0) for j in range(4)])
    whole = joint.cdf([0.3, np.inf, np.inf, 2.5])
    np.testing.assert_allclose(js.marginal(joint, [3, 0]).cdf([2.5, 0.3]), whole, rtol=1e-7)
    assert js.marginal(joint, [[0, 1, 2], [3, 1, 0]]).batch_shape == (2,)


@pytest.mark.release
def test_a_fit_finds_theta_and_stops_at_independence():
    margins = [js.Normal(0.0, 1.0)] * 6
    start = js.Joint(Frank(1.0), margins)
    fit = partial(js.fit, start, score=js.log_score, free=["copula"])
    y = np.array(js.Joint(Frank(5.0), margins).sample(KEY, 1000))
    assert abs(fit(y).forecast.copula.theta - 5) < 0.3
    result = fit(y * [1, -1, 1, -1, 1, -1])
    assert result.converged
    assert 0 <= result.forecast.copula.theta < 1e-6


def test_the_program_does_not_grow_with_the_number_of_variables():
    def size(family, dim):
        def everything(theta):
            copula = family(theta)
            draws = copula.sample(KEY, 2, dim=dim)
            return copula.log_prob(draws) + Rotated(copula, 180).cdf(draws)

        return str(jax.make_jaxpr(everything)(2.0)).count(" = ")

    assert size(Joe, 100) <= 1.05 * size(Joe, 8)


@pytest.mark.release
def test_a_parameter_must_be_valid_in_its_dimension():
    negative, u = Frank(-1.0), np.full(3, 0.5)
    for call in (
        lambda: js.Joint(negative, [js.Normal(0, 1)] * 3),
        lambda: Rotated(negative, 180).cdf(u),
        lambda: negative.sample(KEY, dim=3),
    ):
        with pytest.raises(ValueError, match="3 variables has no negative dependence"):
            call()
    value, pull_back = jax.vjp(lambda theta: Frank(theta).cdf(u), jnp.array([-1.0, 1.0]))
    assert np.isnan(value).tolist() == [True, False]
    assert (pull_back(jnp.ones(2))[0] == 0).tolist() == [True, False]


def test_what_cannot_join_many_variables_says_so():
    for copula in (Rotated(Clayton(2), 90), BB1(1, 2)):
        with pytest.raises(ValueError, match="joins 2 variables, but there are 3 margins"):
            js.Joint(copula, [js.Normal(0, 1)] * 3)
        with pytest.raises(ValueError, match="joins 2 variables, but dim is 3"):
            copula.sample(KEY, dim=3)
    with pytest.raises(ValueError, match="more than 12 variables"):
        Rotated(Gumbel(2), 180).cdf(np.full(13, 0.5))

"""Outlines, membership and probabilities of level sets."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from jaxscore.level_sets import boundary, contains, level_for
from tests.helpers import COV, exhaustive, running_example

DENSITY, CDF, LPM = js.kernels.Dirac(), js.kernels.Heaviside(), js.kernels.Ramp(1)
PROBABILITIES = np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999])


def _area(curve):
    """Positive if the inside is on the left."""
    x, y = (curve - curve[0]).T
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


@pytest.mark.parametrize(
    ("rho", "unit", "ratio"), [(0.5, 1, 0.1), (-0.9999, 1e-4, 0.9999), (0, 1e5, 1e-30)]
)
def test_a_normal_s_density_set_is_its_ellipse(rho, unit, ratio):
    loc, cov = np.array([7.0, -2]) * unit, np.array([[1, 3 * rho], [3 * rho, 9]]) * unit**2
    root = np.sqrt(np.linalg.det(cov))
    forecast, level = js.MultivariateNormal(loc, cov), ratio / (2 * np.pi * root)
    (curve,) = boundary(forecast, level=level, kernel=DENSITY)
    np.testing.assert_array_equal(curve[0], curve[-1])
    np.testing.assert_allclose(stats.multivariate_normal(loc, cov).pdf(curve), level, rtol=1e-9)
    np.testing.assert_allclose(_area(curve), -2 * np.pi * np.log(ratio) * root, rtol=1e-4)
    assert boundary(forecast, level=1.01 * level / ratio, kernel=DENSITY) == []


def test_a_mixture_has_an_island_for_each_peak_however_small():
    loc, variance = np.array([[0.0, 0], [300, 40]]), np.array([1, 1e-4])
    forecast = js.Mixture([1, 1], js.MultivariateNormal(loc, variance[:, None, None] * np.eye(2)))
    areas = sorted(map(_area, boundary(forecast, level=0.01, kernel=DENSITY)))
    wanted = -2 * np.pi * variance * np.log(0.01 * 4 * np.pi * variance)
    np.testing.assert_allclose(areas, sorted(wanted), rtol=0.005)


@pytest.mark.parametrize("level", [1e-9, 0.3, 0.9999])
def test_a_cdf_set_s_curve_is_found_wherever_it_lies(level):
    forecast = js.Joint(js.copulas.Clayton(2), [js.Normal(50, 2), js.Normal(0, 1)])
    (curve,) = boundary(forecast, level=level, kernel=CDF)
    u, v = stats.norm.cdf(curve, [50, 0], [2, 1]).T
    np.testing.assert_allclose((u**-2 + v**-2 - 1) ** -0.5, level, rtol=1e-9)
    np.testing.assert_allclose([u[0], v[-1]], level, rtol=1e-5)  # from one asymptote to the other
    assert (np.diff(curve[:, 0]) >= -1e-9).all()


def test_a_partial_moment_s_curve_in_a_given_window():
    forecast = js.MultivariateNormal([0, 0], np.eye(2))
    (curve,) = boundary(forecast, level=2, kernel=LPM, low=-3, high=[4, 5])
    moments = curve * stats.norm.cdf(curve) + stats.norm.pdf(curve)
    np.testing.assert_allclose(moments.prod(1), 2, rtol=1e-10)
    assert (curve[0, 1], curve[-1, 0]) == (5, 4)


@pytest.mark.parametrize("sign", [1, exhaustive(-1)])
def test_an_ensemble_s_set_is_its_staircase(sign):
    forecast = js.MultivariateEnsemble(sign * np.array([[0, 2], [1, 1], [2, 0]]))
    kernel = js.kernels.Heaviside(upper=sign < 0)
    (curve,) = boundary(forecast, level=2 / 3, kernel=kernel, low=-3, high=3)
    outline = np.concatenate([sign * curve, [[3, 3]], sign * curve[:1]])
    np.testing.assert_allclose(_area(outline), 3, rtol=1e-12)
    z = sign * np.array([[1, 2], [2, 1], [1.9, 1.9]])
    assert contains(forecast, z, level=2 / 3, kernel=kernel).tolist() == [True, True, False]
    assert level_for(forecast, probability=0.5, kernel=kernel) == 1 / 3


def test_points_and_levels_broadcast_with_the_batch():
    rng = np.random.default_rng(0)
    loc, z, level = rng.normal(size=(9, 2)), rng.normal(size=(9, 2)), np.array([[0.01], [0.05]])
    forecast, level = js.MultivariateNormal(loc, COV), np.tile(level, 9)
    wanted = stats.multivariate_normal(cov=COV).pdf(z - loc) >= level
    assert 0 < wanted.mean() < 1
    np.testing.assert_array_equal(contains(forecast, z, level=level, kernel=DENSITY), wanted)
    z[wanted[0].argmax()] = np.nan
    with pytest.raises(ValueError, match="neither in nor out"):
        contains(forecast, z, level=level, kernel=DENSITY)
    traced = jax.jit(lambda z: contains(forecast, z, level=level, kernel=DENSITY))(z)
    np.testing.assert_array_equal(traced, wanted & ~np.isnan(z[:, 0]))


def test_the_density_level_of_a_normal_or_t_is_exact():
    cov = np.array([[4, 1, 0], [1, 2, -1], [0, -1, 3]])
    unit = np.linalg.cholesky(cov)[:, 0]
    got = level_for(
        js.MultivariateNormal([1, 2, 3], cov), probability=PROBABILITIES, kernel=DENSITY
    )
    points = np.outer(stats.chi.ppf(PROBABILITIES, 3), unit)
    np.testing.assert_allclose(got, stats.multivariate_normal(cov=cov).pdf(points), rtol=1e-10)
    df = np.array([0.7, 4, 300, 1e6, 1e9, np.inf])
    forecast = js.MultivariateStudentT(df[:, None], [1, 2, 3], cov)
    table = level_for(forecast, probability=PROBABILITIES[None], kernel=DENSITY)
    for freedom, row in zip(df[:4], table, strict=False):
        points = np.outer(np.sqrt(3 * stats.f.ppf(PROBABILITIES, 3, freedom)), unit)
        wanted = stats.multivariate_t(shape=cov, df=freedom).pdf(points)
        np.testing.assert_allclose(row, wanted, rtol=1e-7)
    np.testing.assert_allclose(table[4:], [got, got], rtol=1e-7)


def test_the_density_level_of_a_nearly_normal_t_in_float32():
    probability, unit = np.float32([0.01, 0.5, 0.99]), np.eye(20, dtype="float32")
    forecast = js.MultivariateStudentT(np.float32(1e4), 0 * unit[0], unit)
    got = level_for(forecast, probability=probability, kernel=DENSITY)
    points = np.outer(np.sqrt(20 * stats.f.ppf(np.float64(probability), 20, 1e4)), unit[0])
    np.testing.assert_allclose(got, stats.multivariate_t(shape=unit, df=1e4).pdf(points), rtol=1e-4)


def _assert_holds(held):
    error = np.abs(held - PROBABILITIES)
    assert (error <= np.minimum(5e-4, 0.01 * np.minimum(PROBABILITIES, 1 - PROBABILITIES))).all()


@pytest.mark.parametrize(
    ("copula", "kendall"),
    [
        (js.copulas.Clayton(2), lambda t: t + t * (1 - t**2) / 2),
        exhaustive(js.copulas.Gumbel(2), lambda t: t - t * np.log(t) / 2),
        exhaustive(js.copulas.Independence(), lambda t: t - t * np.log(t)),
    ],
)
def test_a_cdf_level_is_a_quantile_of_kendall_s_distribution(copula, kendall):
    forecast = js.Joint(copula, [js.Normal(50, 2), js.Normal(0, 1)])
    _assert_holds(1 - kendall(level_for(forecast, probability=PROBABILITIES, kernel=CDF)))


def test_the_highest_density_region_of_a_mixture():
    forecast = js.Mixture([1, 3], js.MultivariateNormal([[0, 0], [30, 0]], np.eye(2)))
    levels = np.asarray(level_for(forecast, probability=PROBABILITIES, kernel=DENSITY))
    _assert_holds(np.maximum([[0.25], [0.75]] - 2 * np.pi * levels, 0).sum(0))


@pytest.mark.exhaustive
def test_a_partial_moment_s_level():
    def moment(x):
        return x * stats.norm.cdf(x) + stats.norm.pdf(x)

    x = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    line = np.linspace(-12, 200, 200_001)
    forecast = js.MultivariateNormal([0, 0], np.eye(2))
    levels = np.asarray(level_for(forecast, probability=PROBABILITIES, kernel=LPM))
    _assert_holds(stats.norm.sf(np.interp(levels[:, None] / moment(x), moment(line), line)).mean(1))


def test_the_default_window_finds_a_heavy_tailed_mixture_with_distant_atoms():
    atoms = js.MultivariateEnsemble([[10.0, 10.0], [12.0, 12.0]])
    forecast = js.Mixture([0.5, 0.5], [js.MultivariateStudentT(3, [0.0, 0.0], COV), atoms])
    (curve,) = boundary(forecast, level=0.3, kernel=CDF, size=32)
    # Far along either arm, the t's margin alone supplies the level, with a weight of one half.
    np.testing.assert_allclose([curve[0, 0], curve[-1, 1]], stats.t.ppf(0.6, 3), atol=0.005)


def test_a_weighted_ensemble_s_level_is_exact():
    forecast = js.MultivariateEnsemble([[0, 0], [1, 1], [2, 2]], [0.5, 0.3, 0.2])
    got = level_for(forecast, probability=[0.1, 0.2, 0.21, 0.5, 0.9], kernel=CDF)
    np.testing.assert_allclose(got, [1, 1, 0.8, 0.8, 0.5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: boundary(js.Normal(0, 1), level=0.1, kernel=DENSITY), "two variables"),
        (lambda f: boundary(js.MultivariateNormal([[0, 0]], COV), level=1, kernel=LPM), "one case"),
        (lambda f: boundary(f, level=[0.1, 0.2], kernel=DENSITY), "one number"),
        (lambda f: boundary(f, level=1, kernel=CDF), "strictly between"),
        (lambda f: boundary(f, level=0.1, kernel=DENSITY, low=1, high=0), "below high"),
        (lambda f: contains(f, [1, 2, 3], level=0.1, kernel=DENSITY), r"\(\.\.\., 2\)"),
        (lambda f: level_for(f, probability=95, kernel=DENSITY), "strictly between"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(running_example())


def test_a_level_refuses_its_derivative():
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda s: level_for(js.Normal(0, s), probability=0.5, kernel=DENSITY))(1.0)

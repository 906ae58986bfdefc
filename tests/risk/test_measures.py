"""ΔCoVaR, CoES and MES, against SciPy's quadrature and sums over members."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxscore as js
from tests.helpers import assert_slope_matches_differences, release
from tests.risk.oracle import clayton_cdf

pytestmark = pytest.mark.slow


@pytest.mark.release
def test_a_normal_s_mes_at_any_correlation():
    rho = np.array([-0.9999, -0.6, 0, 0.5, 0.99, 0.9999])
    joint = js.Joint(js.copulas.Gaussian(rho), [js.Normal(1, 2), js.Normal(-5, 0.1)])
    result = js.risk.measures(joint, level=0.01, distress=0.05)
    shortfall = -stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05
    np.testing.assert_allclose(result.mes, 1 + 2 * rho * shortfall, rtol=1e-7)
    np.testing.assert_allclose(result.var, stats.norm.ppf(0.05, -5, 0.1))
    np.testing.assert_allclose(result.delta_covar[2], 0, atol=1e-12)
    np.testing.assert_allclose(result.coes[2], 1 - 200 * stats.norm.pdf(stats.norm.ppf(0.01)))


@pytest.mark.parametrize(
    ("margin", "quantile"),
    [
        release(js.StudentT(1.5, 0.1, 2.0), stats.t(1.5, 0.1, 2).ppf),
        release(js.Gamma(0.7, 2.0), stats.gamma(0.7, scale=2).ppf),
        release(
            js.Censored(js.Normal(2.5, 1.0), 0.0, 3.0),
            lambda u: np.clip(stats.norm.ppf(u, 2.5), 0, 3),
        ),
        release(
            js.Histogram([-3, -1, 1, 3], [1, 0, 9]),
            lambda u: -3 + 20 * u if u < 0.1 else 1 + (u - 0.1) / 0.45,
        ),
        (
            js.Ensemble([4, -2, 0.5, -7], [30, 2, 17, 1]),
            lambda u: [-7, -2, 0.5, 4][np.searchsorted([0.02, 0.06, 0.4], u)],
        ),
    ],
    ids=["t", "gamma", "censored", "histogram", "ensemble"],
)
def test_each_is_a_mean_of_quantiles_given_distress(margin, quantile):
    def covar(p, v=0.1):
        return quantile(((p * v) ** -2 - v**-2 + 1) ** -0.5)

    def mean_up_to(level):
        steps = (
            clayton_cdf(
                np.array([stats.norm.cdf(-2.5), 0.02, 0.06, 0.1, 0.4, stats.norm.cdf(0.5)]), 0.1
            )
            / 0.1
        )
        edges = [0, *steps[steps < level], level]
        return sum(integrate.quad(covar, a, b, epsabs=1e-11)[0] for a, b in pairwise(edges)) / level

    joint = js.Joint(js.copulas.Clayton(2.0), [margin, js.Normal(0.0, 1.0)])
    result = js.risk.measures(joint, level=0.3, distress=0.1)
    expected = [covar(0.3), covar(0.3) - covar(0.3, 0.5), mean_up_to(0.3), mean_up_to(1)]
    np.testing.assert_allclose(jax.tree.leaves(result)[1:], expected, rtol=1e-6)


@pytest.mark.release
@pytest.mark.parametrize(
    "margin", [js.StudentT(3.0, 0.1, 2.0), js.Censored(js.Normal(2.5, 1.0), 0.0, 3.0)]
)
def test_slopes_in_every_input(margin):
    def total(p):
        result = js.risk.measures(p[0], level=p[1], distress=p[2])
        return sum(k * value for k, value in enumerate(jax.tree.leaves(result), 1))

    copula = js.copulas.Rotated(js.copulas.Gumbel(1.7), 180)
    assert_slope_matches_differences(
        jax.jit(total), (js.Joint(copula, [margin, js.Normal(0.0, 1.0)]), 0.3, 0.1)
    )


def test_an_infinite_mean_is_an_error():
    with pytest.raises(ValueError, match=r"too heavy.*df > 1"):
        js.risk.measures(js.MultivariateStudentT(1, [0, 0], np.eye(2)), level=0.1)


@pytest.mark.parametrize("level", [0.004, 0.31])
def test_the_level_set_of_a_copula_between_long_ensembles(level):
    rng = np.random.default_rng(0)
    x, z, y = rng.normal(size=301), rng.normal(size=170), np.array([[-2.2, 0.3], [0.1, -3.5]])
    joint = js.Joint(js.copulas.Clayton(0.4), [js.Ensemble(x), js.Ensemble(z)])
    inside = (
        clayton_cdf(np.arange(1, 302)[:, None] / 301, np.arange(1, 171) / 170, theta=0.4) >= level
    )

    def area(corner):
        a, b = (
            np.diff(np.clip(np.r_[np.sort(v), 4], c, 4))
            for v, c in zip((x, z), corner, strict=True)
        )
        return a @ inside @ b / 64

    got = js.cdf_level_set_score(joint, y, level=level, weight=js.weights.Uniform(-4, 4))
    np.testing.assert_allclose(got, [level * area((-4, -4)) - area(one) for one in y], rtol=1e-10)

"""The CRPS of bounded counts and of large mixtures, against sums and integrals in SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests import oracle
from tests.helpers import release

pytestmark = pytest.mark.slow

COUNTS = {
    "Poisson": (js.Poisson, stats.poisson),
    "negative binomial": (
        lambda mean: js.NegativeBinomial(mean=mean, concentration=0.4),
        lambda mean: stats.nbinom(0.4, 0.4 / (0.4 + mean)),
    ),
    "binomial": (
        lambda mean: js.Binomial(900, mean / 901),
        lambda mean: stats.binom(900, mean / 901),
    ),
}
# The mean, the two ends and y.
SCENES = np.array(
    [
        [3, 1, np.inf, 2],
        [1e-6, 1, np.inf, 1],
        [2, 150.5, np.inf, 149.2],
        [800, -np.inf, 700, 704],
        [20, 2.5, 24.5, -3],
        [20, 17, 17.5, 30],
        [899, 1, np.inf, 890.5],
    ]
)


def _by_summing(law, low, high, y, truncated):
    counts = np.arange(150_000.0)
    logs = law.logpmf(counts)
    logs = np.where((counts >= low) & (counts <= high), logs, -np.inf) if truncated else logs
    masses, points = np.exp(logs - logs.max()), np.clip(counts, low, high)
    masses /= masses.sum()
    below, above = masses.cumsum()[:-1], masses[::-1].cumsum()[::-1][1:]
    cut = np.clip(y, points[:-1], points[1:])
    inside = below**2 @ (cut - points[:-1]) + above**2 @ (points[1:] - cut)
    return inside + max(points[0] - y, y - points[-1], 0)


@pytest.mark.parametrize(
    ("name", "wrapper"),
    [
        ("Poisson", js.Truncated),
        release("Poisson", js.Censored),
        release("binomial", js.Truncated),
        release("negative binomial", js.Truncated),
    ],
)
def test_the_crps_of_a_bounded_count(name, wrapper):
    family, law = COUNTS[name]
    score = jax.jit(lambda mean, low, high, y: js.crps(wrapper(family(mean), low, high), y))
    for mean, *rest in SCENES:
        # This negative binomial is too wide to list at a large mean, so neighbours are grouped.
        grouped = name == "negative binomial" and mean > 30 and np.isinf(rest[1])
        wanted = _by_summing(law(mean), *rest, wrapper is js.Truncated)
        got = score(mean, *rest)
        np.testing.assert_allclose(got, wanted, rtol=1e-3 if grouped else 1e-9, atol=1e-25)


@pytest.mark.release
def test_a_wide_count_changes_no_other_case_of_its_batch():
    def score(rate):
        return js.crps(js.Truncated(js.Poisson(rate), 1), np.array([9100, 1e6]))

    rates = np.array([9000, 1e6])
    wanted = _by_summing(stats.poisson(9000), 1, np.inf, 9100, True)
    np.testing.assert_allclose(score(rates)[0], wanted, rtol=1e-9)
    np.testing.assert_allclose(score(rates)[1], js.crps(js.Poisson(1e6), 1e6), rtol=2e-3)
    assert np.isfinite(jax.grad(lambda rates: score(rates).sum())(rates)).all()


@pytest.mark.release
def test_the_gradient_of_a_truncated_count():
    both = jax.jit(jax.grad(lambda a: js.crps(js.Truncated(js.Poisson(a[0]), 1), a[1])))
    for point in np.array([[3, 2.5], [700, 650.2]]):
        above, below = (
            [_by_summing(stats.poisson(a), 1, np.inf, y, True) for a, y in point + step * np.eye(2)]
            for step in (1e-4, -1e-4)
        )
        np.testing.assert_allclose(both(point), np.subtract(above, below) / 2e-4, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (js.Logistic, stats.logistic),
        release(js.Laplace, stats.laplace),
        release(lambda loc, scale: js.Gamma(0.7, scale, loc), lambda *a: stats.gamma(0.7, *a)),
        release(
            lambda loc, scale: js.GeneralizedExtremeValue(0.2, loc, scale),
            lambda *a: stats.genextreme(-0.2, *a),
        ),
    ],
)
def test_the_crps_of_many_components_of_very_different_scales(family, law):
    rng = np.random.default_rng(4)
    probs, loc, scale = (
        rng.dirichlet(np.ones(30)),
        3 * rng.normal(size=30),
        10 ** rng.uniform(-3, 1, 30),
    )
    parts, tails = law(loc, scale), np.geomspace(1e-13, 0.5, 40)[:, None]
    z, dz = oracle.panels(np.unique([*parts.ppf(tails).ravel(), *parts.isf(tails).ravel(), 0.4]))
    wanted = (parts.cdf(z[:, None]) @ probs - (z >= 0.4)) ** 2 @ dz
    np.testing.assert_allclose(
        js.crps(js.Mixture(probs, family(loc, scale)), 0.4), wanted, rtol=1e-6
    )

"""The methods against brute force. These references share no code with the library."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxscore as js
from tests import cdf_oracle, oracle
from tests.helpers import BOX, COV, computed_by

RNG = np.random.default_rng(0)
MEMBERS, Y = RNG.normal(size=(4, 7)), RNG.normal(0, 0.5, 7)
STEP = js.kernels.Heaviside()
LINE, PLANE = js.Normal(0.2, 1.1), js.MultivariateNormal([0.2, -0.1], COV)
POINTS, BINS = js.Ensemble(MEMBERS[:, 0]), js.Histogram([-4, -1, 0.5, 2], [1, 3, 2])
CLOUD = js.MultivariateEnsemble(MEMBERS[:, :2])
SEVEN = js.MultivariateNormal(np.zeros(7), np.eye(7))
KERNELS = {"Heaviside": STEP, "Dirac": js.kernels.Dirac(), "Ramp": js.kernels.Ramp(1)}


def _case(forecast, *, kernel="Heaviside", count=1, rtol=1e-6, **levels):
    """A score under the box, and the CDF oracle's value."""
    y = Y[: forecast.event_shape[0]] if forecast.event_shape else Y[0]
    score, brute = (
        (js.level_set_score, cdf_oracle.level_set_score)
        if levels
        else (js.l2_score, cdf_oracle.l2_score)
    )
    return (
        lambda: score(
            forecast, np.stack([y] * count), kernel=KERNELS[kernel], weight=BOX, **levels
        )[0],
        lambda: brute(forecast, y, kernel, *levels.values()),
        3e-3 if levels else rtol,
    )


def _energy(x, y):
    return np.linalg.norm(x - y, axis=1).mean() - np.linalg.norm(x[:, None] - x, axis=2).mean() / 2


def _variogram(x, y):
    own, observed = np.abs(x[:, None] - x[..., None]) ** 0.5, np.abs(y - y[:, None]) ** 0.5
    return ((own.mean(0) - observed) ** 2).sum()


def _of_independent_normals(y, order):
    z, dz = oracle.panels(np.append(np.linspace(-3, 3, 7), y))
    g = z * stats.norm.cdf(z) + stats.norm.pdf(z) if order else stats.norm.cdf(z)
    w = (z >= y[:, None]) * (z - y[:, None]) ** order
    own, shared, observed = ((a @ dz / 6).prod() for a in (g**2 + 0 * w, g * w, w**2))
    return own - 2 * shared + observed


def _on_nodes(z, level=None):
    cdf, step = stats.norm.cdf(z).prod(1), (z >= Y[: z.shape[1]]).all(1)
    return ((cdf - step) ** 2 if level is None else (level - step) * (cdf >= level)).mean()


def _ball(dim, level):
    """A standard normal's density set under h = 1, with y inside it."""
    radius = np.sqrt(-2 * np.log(level * (2 * np.pi) ** (dim / 2)))
    return level * (radius * np.sqrt(np.pi)) ** dim / special.gamma(dim / 2 + 1) - 1


def _crps_by_its_integral(law, y):
    z, dz = oracle.panels(np.append(np.sinh(np.linspace(-9, 9, 80)), y))
    return (law.cdf(z) - (z >= y)) ** 2 @ dz


def _lpm_set_of_one_member(level):
    """Π (z − x) ≥ level in three variables, under h = 1 on the unit cube above x = y."""
    t, dt = oracle.panels(np.geomspace(level, 1, 9))
    return (level - t) * np.log(t) ** 2 / 2 @ dt


class _Gumbel(js.Forecast):
    loc: jax.Array

    def cdf(self, z):
        return jax.numpy.exp(-jax.numpy.exp(self.loc - z))


NODES = RNG.uniform(-3, 3, (50, 7))
MANY_NODES = stats.qmc.Sobol(3, rng=1).random_base2(19) * 6 - 3
CUBE = js.Joint(js.copulas.Independence(), [js.Uniform(-3, 3)] * 3)
THREE = js.MultivariateNormal(np.zeros(3), np.eye(3))
POOL = js.Mixture([1, 2], [LINE, POINTS])
CASES = {
    "ranks of members": _case(POINTS),
    "masses above pairs": _case(CLOUD),
    "substitution": (
        lambda: js.log_score(
            js.MultivariateNormal.from_cholesky([0, 0], np.linalg.cholesky(COV)), Y[:2]
        ),
        lambda: -stats.multivariate_normal([0, 0], COV).logpdf(Y[:2]),
        1e-12,
    ),
    "each pair once": (
        lambda: [
            score(js.MultivariateEnsemble(MEMBERS), Y)
            for score in (js.energy_score, js.variogram_score)
        ],
        lambda: [_energy(MEMBERS, Y), _variogram(MEMBERS, Y)],
        1e-12,
    ),
    "density": (lambda: js.log_score(SEVEN, Y), lambda: -stats.norm.logpdf(Y).sum(), 1e-12),
    "ends of an interval": (
        lambda: js.interval_score(LINE, 0.3, probability=0.8),
        lambda: np.ptp(stats.norm(0.2, 1.1).interval(0.8)),
        1e-12,
    ),
    "projections": (
        lambda: js.projected_quantile_score(SEVEN, Y, level=0.9, directions=np.ones(7)),
        lambda: 0.1 * (stats.norm.ppf(0.9) - Y.sum() / 7**0.5),
        1e-12,
    ),
    "distances of members": (
        lambda: js.energy_score(js.MultivariateEnsemble(MEMBERS), [Y, Y])[0],
        lambda: _energy(MEMBERS, Y),
        1e-12,
    ),
    "distances of draws": (
        lambda: js.energy_score(SEVEN, np.zeros(7), weight=js.weights.Lebesgue(-99, 99)),
        lambda: stats.chi.mean(7) * (1 - 0.5**0.5),
        2e-3,
    ),
    "table of differences": (
        lambda: js.variogram_score(js.MultivariateEnsemble(MEMBERS), [Y, Y])[0],
        lambda: _variogram(MEMBERS, Y),
        1e-12,
    ),
    "counts of members": (
        lambda: js.brier_score(js.Ensemble(MEMBERS.T), Y, threshold=0),
        lambda: ((MEMBERS <= 0).mean(0) - (Y <= 0)) ** 2,
        1e-12,
    ),
    "moments": (lambda: js.dawid_sebastiani_score(SEVEN, Y), lambda: Y @ Y, 1e-12),
    "CDF": (lambda: js.brier_score(LINE, 1, threshold=0.2), lambda: 0.25, 1e-12),
    "CDF's two ends": (lambda: js.calibration.pit(BINS, -1), lambda: 1 / 6, 1e-12),
    "pooled members": (lambda: js.calibration.pit(CLOUD, [9, 9]), lambda: 0.9, 1e-12),
    "Mahalanobis distance": (
        lambda: js.calibration.pit(SEVEN, Y, kernel=KERNELS["Dirac"]),
        lambda: stats.chi2.sf(Y @ Y, 7),
        1e-12,
    ),
    "Kendall's function": (
        lambda: js.calibration.pit(js.Joint(js.copulas.Independence(), [LINE] * 2), [0.2, 0.2]),
        lambda: (1 + np.log(4)) / 4,
        1e-6,
    ),
    "draws of g": (
        lambda: js.calibration.pit(js.Laplace(0, 1), 2, kernel=KERNELS["Dirac"]),
        lambda: np.exp(-2),
        1e-4,
    ),
    "nodes": (
        lambda: js.mcrps(SEVEN, Y, rule=js.rules.Nodes(NODES)),
        lambda: _on_nodes(NODES),
        1e-9,
    ),
    "rays": (
        lambda: js.cdf_level_set_score(THREE, Y[:3], level=0.05, weight=BOX),
        lambda: _on_nodes(MANY_NODES, 0.05),
        5e-3,
    ),
    "default nodes": (
        lambda: js.cdf_level_set_score(THREE, Y[:3], level=0.05, weight=js.weights.Density(CUBE)),
        lambda: _on_nodes(MANY_NODES, 0.05),
        5e-3,
    ),
    "mean over members": (
        lambda: js.divergence(LINE, POINTS, kernel=STEP, weight=BOX),
        lambda: np.mean(
            [
                cdf_oracle.l2_score(LINE, y, "Heaviside")
                - cdf_oracle.l2_score(POINTS, y, "Heaviside")
                for y in MEMBERS[:, 0]
            ]
        ),
        1e-6,
    ),
    "parts of a pool": _case(POOL),
    "the family's CRPS": (
        lambda: js.crps(js.StudentT(4, 0, 1), 0.7),
        lambda: _crps_by_its_integral(stats.t(4), 0.7),
        1e-9,
    ),
    "closed forms": (
        lambda: js.crps(LINE, 0.7),
        lambda: _crps_by_its_integral(stats.norm(0.2, 1.1), 0.7),
        1e-9,
    ),
    "bins": _case(BINS),
    "pairs of members": _case(CLOUD, kernel="Ramp"),
    "moments of draws": (
        lambda: js.lpm_score(THREE, Y[:3], weight=BOX),
        lambda: _of_independent_normals(Y[:3], 1),
        2e-3,
    ),
    "pairs of draws": (
        lambda: js.mcrps(SEVEN, Y, weight=BOX),
        lambda: _of_independent_normals(Y, 0),
        2e-3,
    ),
    "lattice": _case(js.Joint(js.copulas.Clayton(2.0), [POINTS, js.Ensemble(MEMBERS[:, 1])])),
    "orthants": _case(LINE, count=200),
    "between quantiles": (
        lambda: js.crps(_Gumbel(0.2), 0.7),
        lambda: _crps_by_its_integral(stats.gumbel_r(0.2), 0.7),
        1e-7,
    ),
    "wide box": (
        lambda: js.mcrps(js.MultivariateNormal(np.zeros((1024, 2)), COV / 5), Y[:2], weight=BOX)[0],
        lambda: cdf_oracle.l2_score(js.MultivariateNormal([0, 0], COV / 5), Y[:2], "Heaviside"),
        1e-6,
    ),
    "tiles": _case(LINE),
    "quantile": _case(LINE, level=0.3),
    "staircase": _case(CLOUD, level=0.3),
    "lattice of levels": _case(CLOUD, level=0.3, band=0.1),
    "sampled columns": (
        lambda: js.lpm_level_set_score(
            js.MultivariateEnsemble(np.zeros((1, 3))),
            np.zeros(3),
            level=0.1,
            weight=js.weights.Lebesgue(0, 1),
        ),
        lambda: _lpm_set_of_one_member(0.1),
        1e-5,
    ),
    "draws from g": (
        lambda: js.density_level_set_score(SEVEN, Y, level=1e-4),
        lambda: _ball(7, 1e-4),
        0.01,
    ),
    "curve": _case(PLANE, level=0.1),
    "band": _case(LINE, kernel="Ramp", level=0.3, band=0.1),
    "columns": _case(LINE, kernel="Dirac", level=0.2),
    "ellipse": _case(PLANE, kernel="Dirac", level=0.05),
    "scan": _case(
        js.Mixture([1, 1], js.MultivariateNormal(MEMBERS[:2, :2], [COV, COV])),
        kernel="Dirac",
        level=0.02,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_method_against_brute_force(name, caplog):
    score, reference, rtol = CASES[name]
    np.testing.assert_allclose(computed_by(name, score, caplog), reference(), rtol=rtol)

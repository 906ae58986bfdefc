"""Slopes of the scores that are means over draws, where a draw's own slope would mislead."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.signal import fftconvolve

import jaxscore as js
from tests import oracle
from tests.helpers import BOX, COV, exhaustive

pytestmark = pytest.mark.slow

Y = np.array([0.3, -0.2])
EDGES = np.array([-3.0, -1, 1, 3])


def _differences(fn, point, step=1e-4):
    """One-sided, since a probability may be zero."""
    steps = step * np.eye(len(point))
    return np.array([4 * fn(point + h) - fn(point + 2 * h) - 3 * fn(point) for h in steps]) / (
        2 * step
    )


def _bins(t):
    return js.Histogram(EDGES + t[2], jnp.stack([t[0], t[1], 1 - t[0] - t[1]]))


def _bins_cdf(t, x):
    return np.interp(x, EDGES + t[2], [0, t[0], t[0] + t[1], 1])


def _bumps(t):
    return js.Mixture(
        jnp.stack([t[0], t[1], 1 - t[0] - t[1]]), js.Normal(t[2] + EDGES[:3] + 1, 0.3)
    )


def _bumps_cdf(t, x):
    return special.ndtr((x[:, None] - t[2] - EDGES[:3] - 1) / 0.3) @ [t[0], t[1], 1 - t[0] - t[1]]


def _bump_and_members(t):
    parts = [js.Normal(t[2] - 2, 0.3), js.Ensemble([2.0, 2.5])]
    return js.Mixture(jnp.stack([t[0], 1 - t[0]]), parts)


def _bump_and_members_cdf(t, x):
    steps = (np.clip(x[:, None] - [2.0, 2.5], -0.02, 0.02) / 0.04 + 0.5).mean(1)
    return t[0] * special.ndtr((x - t[2] + 2) / 0.3) + (1 - t[0]) * steps


MARGINS = {
    "bins": (_bins, _bins_cdf),
    "bumps": (_bumps, _bumps_cdf),
    "members": (_bump_and_members, _bump_and_members_cdf),
}
POINT = np.array([0.3, 0.0, 0.013, 0.4])  # two probabilities, a shift, and the copula's rho
GRID = np.linspace(-6, 6, 301)
MIDDLES = (GRID[1:] + GRID[:-1]) / 2


def _cells(cdf, t):
    """The mass of each cell of the grid, with a normal first margin."""
    scores = special.ndtri(np.clip(cdf(t, GRID), 1e-300, 1 - 1e-16))
    return np.diff(np.diff(oracle.bivariate_cdf(GRID[:, None], scores[None], t[3]), axis=0))


def _energy(mass):

    lags = np.arange(1 - len(mass), len(mass)) * (GRID[1] - GRID[0])
    spread = (fftconvolve(mass, mass[::-1, ::-1]) * np.hypot(*np.ix_(lags, lags))).sum()
    return (mass * np.hypot(*np.ix_(MIDDLES - Y[0], MIDDLES - Y[1]))).sum() - spread / 2


def _variogram(mass):
    return 2 * ((mass * np.abs(MIDDLES[:, None] - MIDDLES) ** 0.5).sum() - 0.5**0.5) ** 2


def _projected(mass):
    along = np.add.outer(MIDDLES, MIDDLES).ravel()
    sums = np.linspace(2 * MIDDLES[0], 2 * MIDDLES[-1], 2 * len(mass) - 1)
    shares = np.bincount(
        np.round((along - sums[0]) / (GRID[1] - GRID[0])).astype(int), mass.ravel()
    )
    quantile = np.interp(0.6, shares.cumsum() - shares / 2, sums)
    return 0.4 * (quantile - Y.sum()) / 2**0.5


def _bell(u):
    return jnp.exp(-(u**2).sum(-1) / 8)


SCORES = {
    "energy": (lambda f: js.energy_score(f, Y), _energy),
    "variogram": (lambda f: js.variogram_score(f, Y), _variogram),
    "projected": (
        lambda f: js.projected_quantile_score(f, Y, level=0.6, directions=[1, 1]),
        _projected,
    ),
    "custom": (
        lambda f: js.convolve(f, [[0, 2]], kernel=js.kernels.Custom(_bell))[0],
        lambda mass: (mass * np.exp(-np.add.outer(MIDDLES**2, (MIDDLES - 2) ** 2) / 8)).sum(),
    ),
}


@pytest.mark.release
@pytest.mark.parametrize(
    ("score", "margin"),
    [
        (score, margin) if margin == "bins" or score == "variogram" else exhaustive(score, margin)
        for score in SCORES
        for margin in MARGINS
    ],
)
def test_a_margin_with_a_gap(score, margin):
    (ours, reference), (family, cdf) = SCORES[score], MARGINS[margin]

    def loss(t):
        return ours(js.Joint(js.copulas.Gaussian(t[3]), [js.Normal(0, 1), family(t)]))

    value, slopes = jax.jit(jax.value_and_grad(loss))(POINT)
    np.testing.assert_allclose(value, reference(_cells(cdf, POINT)), rtol=5e-3)
    wanted = _differences(lambda t: reference(_cells(cdf, t)), POINT)
    np.testing.assert_allclose(slopes, wanted, rtol=0, atol=0.03 * np.abs(wanted).max())


def test_the_energy_score_of_a_histogram_with_an_empty_bin():
    def loss(p):
        margins = [js.Histogram(EDGES, jnp.stack([p, 0, 1 - p])), js.Normal(0, 1)]
        return js.energy_score(js.Joint(js.copulas.Independence(), margins), Y)

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(0.3), -0.586, rtol=5e-3)


@pytest.mark.release
def test_draws_in_one_variable_have_the_slopes_of_the_crps():
    def slopes(rule):
        return jax.jit(jax.grad(lambda t: js.energy_score(_bins(t), 0.3, rule=rule)))(POINT)

    np.testing.assert_allclose(
        slopes(js.rules.Sobol(jax.random.key(0), 8192)), slopes(None), atol=0.02
    )


@pytest.mark.release
def test_mcrps_in_three_variables_with_a_gap():
    """Between independent margins, each term of the score is a product over the variables."""
    y = np.array([0.3, -0.2, 0.1])

    def reference(t):
        z, dz = oracle.panels(np.clip([*(EDGES + t[2]), *np.linspace(-3, 3, 7), *y], -3, 3))
        cdf, step = np.stack([special.ndtr(z), special.ndtr(z), _bins_cdf(t, z)]), z >= y[:, None]
        own, shared, observed = ((a @ dz / 6).prod() for a in (cdf**2, cdf * step, step))
        return own - 2 * shared + observed

    def loss(t, score=js.mcrps):
        margins = [js.Normal(0, 1), js.Normal(0, 1), _bins(t)]
        return score(js.Joint(js.copulas.Independence(), margins), y, weight=BOX)

    wanted = _differences(reference, POINT)
    np.testing.assert_allclose(
        jax.jit(jax.grad(loss))(POINT), wanted, atol=0.02 * abs(wanted).max()
    )
    with pytest.raises(TypeError, match="jump between bins"):
        jax.eval_shape(jax.grad(lambda t: loss(t, js.quadratic_score)), POINT)


def test_nodes_drawn_from_a_weight_with_a_gap():
    def loss(t, rule):
        weight, kernel = js.weights.Density(_bins(t)), js.kernels.Gaussian(1)
        return js.l2_score(js.Normal(0, 1), 1.5, kernel=kernel, weight=weight, rule=rule)

    slopes = jax.jit(jax.grad(loss))
    wanted = slopes(POINT, None)
    got = slopes(POINT, js.rules.Sobol(jax.random.key(0), 8192))
    np.testing.assert_allclose(got, wanted, atol=0.02 * np.abs(wanted).max())


@pytest.mark.parametrize(
    ("df", "order", "rule", "atol"),
    [
        (None, 0.5, None, 1e-7),
        (None, 3, None, 1e-7),
        (None, 0.5, js.rules.Sobol(jax.random.key(0), 8192), 0.01),
        (6, 0.3, None, 0.01),
    ],
)
def test_the_variogram_score_wherever_the_cusp_falls(df, order, rule, atol):
    difference = stats.norm if df is None else stats.t(df)  # of the two variables, less m

    def reference(m):
        def folded(x):
            return x**order * (difference.pdf(x - m) + difference.pdf(x + m))

        ends = [0, 1e-3, abs(m) + 1, np.inf]
        parts = (integrate.quad(folded, a, b, epsabs=1e-13)[0] for a, b in itertools.pairwise(ends))
        return 2 * (sum(parts) - 3**order) ** 2

    def loss(m):
        arguments = jnp.stack([m, 0]), COV
        forecast = (
            js.MultivariateStudentT(df, *arguments) if df else js.MultivariateNormal(*arguments)
        )
        return js.variogram_score(forecast, [2, -1], order=order, rule=rule)

    means = np.array([-9, -0.7, 0, 0.2, 1.1, 7.9])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(means)
    np.testing.assert_allclose(values, list(map(reference, means)), rtol=atol / 5)
    wanted = [(reference(m + 1e-4) - reference(m - 1e-4)) / 2e-4 for m in means]
    np.testing.assert_allclose(slopes, wanted, rtol=atol, atol=atol)

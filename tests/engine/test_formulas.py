"""Every row of every table of methods, on a call that chooses it, against its `formula.py`.

A new method needs an entry in `CASES`: the call, the formula's value, and a relative tolerance.
"""

import importlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from jaxscore.engine.centred import formula as centred
from jaxscore.engine.distances import formula as distances
from jaxscore.engine.l2 import formula as l2
from jaxscore.engine.level_sets import formula as level_sets
from jaxscore.engine.pit import formula as pit
from jaxscore.engine.pointwise import formula as pointwise
from jaxscore.engine.problem import Method
from jaxscore.runtime.platforms import tracing_for
from tests import oracle
from tests.helpers import BOX, COV, Logistic, computed_by

FOLDERS = "l2", "centred", "level_sets", "distances", "pointwise", "pit"
ROWS = {
    (folder, row.name)
    for folder in FOLDERS
    for table in vars(importlib.import_module(f"jaxscore.engine.{folder}.methods")).values()
    if type(table) is tuple and isinstance(table[0], Method)
    for row in table
}
RNG = np.random.default_rng(5)
X, Y = RNG.normal(size=(150, 70)).clip(-2.9, 2.9), RNG.normal(0, 0.5, 70)
STEP, RAMP, DIRAC = js.kernels.Heaviside(), js.kernels.Ramp(1), js.kernels.Dirac()
LINE, PLANE = js.Normal(0.2, 1.1), js.MultivariateNormal([0.2, -0.1], COV)
SPACE = js.MultivariateNormal(np.zeros(3), np.eye(3))
NINE = js.MultivariateNormal(np.zeros(9), np.eye(9))
INDEPENDENT = js.Joint(js.copulas.Independence(), [js.Normal(0, 1)] * 3)
POINTS, CLOUD = js.Ensemble(X[:5, 0]), js.MultivariateEnsemble(X[:5, :2])
JOINED = js.Joint(js.copulas.Clayton(2.0), [POINTS, js.Ensemble(X[:5, 1])])
NORMALS = stats.norm.ppf(stats.qmc.Sobol(3, rng=2).random_base2(11))
NODES = RNG.uniform(-3, 3, (60, 2))


def _y(forecast):
    return Y[: forecast.event_shape[0]] if forecast.event_shape else Y[0]


def _g(forecast, kernel):
    # The library's own g would be sampled, and slow.
    if (forecast is SPACE or forecast is NINE) and kernel is not DIRAC:
        cdf, pdf = stats.norm.cdf, stats.norm.pdf
        return lambda z: (z * cdf(z) + pdf(z) if kernel is RAMP else cdf(z)).prod(1)
    return lambda z: js.convolve(forecast, z if forecast.event_shape else z[:, 0], kernel=kernel)


def _w(kernel):
    return lambda u: jnp.prod(jnp.where(u >= 0, u if kernel is RAMP else 1.0, 0.0), 1)


def _nodes(forecast, has_jumps=False, reach=3):
    """Nodes in a box, whose masses sum to 1. For h = 1, multiply them by the box's volume."""
    dim = np.size(_y(forecast))
    if dim > 2:
        z = reach * (2 * stats.qmc.Sobol(dim, rng=1).random_base2(18) - 1)
        return z, np.full(len(z), 1 / len(z))
    even = np.linspace(-reach, reach, (20_000, 100)[dim - 1] if has_jumps else 4 * reach + 1)
    axes = [oracle.panels(np.r_[even, Y[j], X[: 150 if dim == 1 else 5, j]]) for j in range(dim)]
    z, dz = (np.stack(np.meshgrid(*part), -1).reshape(-1, dim) for part in zip(*axes, strict=True))
    return z, dz.prod(1) / (2 * reach) ** dim


def _l2(forecast, kernel=STEP, *, count=None, rtol=1e-6, batch=None):
    y = _y(forecast)

    def formula():
        g, nodes = _g(forecast, kernel), _nodes(forecast)
        if kernel is STEP:
            return l2.mcrps(g, jnp.atleast_1d(y), *map(jnp.asarray, nodes))
        return l2.l2_score(g, _w(kernel), jnp.atleast_1d(y), *nodes, reduced=False)

    observed = y if count is None else np.stack([y] * count)
    score = jax.jit(partial(js.l2_score, kernel=kernel, weight=BOX))
    return lambda: score(batch or forecast, observed).ravel()[0], formula, rtol


def _crps(forecast):
    def formula():
        nodes = map(jnp.asarray, _nodes(forecast, reach=60))
        return 120 * l2.mcrps(_g(forecast, STEP), Y[:1], *nodes)

    return lambda: js.crps(forecast, Y[0]), formula, 1e-6


def _level_set(forecast, kernel, level, band=None, rtol=3e-3, count=None, shift=0):
    y = _y(forecast) + shift

    def formula():
        g, (z, mass), at = _g(forecast, kernel), _nodes(forecast, has_jumps=True), np.atleast_1d(y)
        if kernel is DIRAC:
            height = partial(jnp.full_like, fill_value=6.0 ** -len(at), shape=1)
            return level_sets.density_level_set_score(g, height, at, level, z, mass)
        values, steps = g(z), np.linspace(-1, 1, 81)[1::2] * band if band else [0]
        score = partial(level_sets.level_set_score, lambda _: values, _w(kernel), at)
        return np.mean([score(level + step, z, mass) for step in steps])

    options = {"kernel": kernel, "level": level, "band": band, "weight": BOX}
    observed = np.tile(y, (count, 1)) if count else y
    return lambda: js.level_set_score(forecast, observed, **options), formula, rtol


def _distance(name, count, dim, *, cases=1, observations=1, **options):
    x, y, probs = X[:count, :dim], Y[:dim], np.full(count, 1 / count)
    forecast = js.MultivariateEnsemble(np.stack([x] * cases)[:, None])
    observed = np.broadcast_to(y, (1, observations, dim))
    order = {"order": 0.5} if name == "variogram" else {}

    def formula():
        plain = partial(getattr(distances, f"{name}_score"), y=y, **order)
        if not options:
            return plain(x, probs)
        # Leaving out one member at a time removes a bias of order 1 / count exactly.
        rest = [plain(np.delete(x, i, 0), probs[1:] * count / (count - 1)) for i in range(count)]
        return count * plain(x, probs) - (count - 1) * np.mean(rest)

    score = getattr(js, f"{name}_score")
    return lambda: score(forecast, observed, **options)[0, 0], formula, 1e-10


def _centred(forecast, x, observations=1, rtol=1e-10):
    y, probs = np.tile(Y[:3], (observations, 1)), jnp.full(len(x), 1 / len(x))
    score = partial(js.centred_mcrps, forecast, y, weight=BOX, interaction=2.0)
    formula = partial(centred.centred_mcrps, x.clip(-3, 3) / 6, probs, Y[:3] / 6, 2.0)
    return lambda: score()[0], formula, rtol


def _draws(forecast, count):
    return forecast.sample(jax.random.key(3), count), jnp.full(count, 1 / count)


def _pit(forecast, kernel, rtol=0.02):
    y = _y(forecast)

    def formula():
        x, probs = _draws(forecast, 200_000)
        return pit.pit_ends(_g(forecast, kernel), x.reshape(len(x), -1), probs, jnp.atleast_1d(y))

    return lambda: js.calibration.pit(forecast, y, kernel=kernel), lambda: formula().mean(), rtol


def _pooled_pit(x, y):
    def formula():
        pool = np.vstack([x.reshape(len(x), -1), np.atleast_1d(y)])
        probs = jnp.full(len(pool), 1 / len(pool))
        return pit.pit_ends(
            lambda z: (pool <= z[:, None]).all(2).sum(1), pool, probs, pool[-1]
        ).mean()

    forecast = js.Ensemble(x) if x.ndim == 1 else js.MultivariateEnsemble(x)
    return lambda: js.calibration.pit(forecast, y), formula, 1e-12


def _log_score(dim):
    cov = 0.6 * np.eye(dim) + 0.4
    forecast = js.MultivariateNormal.from_cholesky(np.zeros(dim), np.linalg.cholesky(cov))
    density = stats.multivariate_normal(np.zeros(dim), cov).pdf
    return (
        lambda: js.log_score(forecast, Y[:dim]),
        lambda: pointwise.log_score(density, Y[:dim]),
        1e-12,
    )


def _brier(forecast):
    y, threshold = jnp.asarray(Y[0]), jnp.asarray(0.1)
    formula = partial(pointwise.brier_score, forecast.cdf, y, threshold)
    return lambda: js.brier_score(forecast, y, threshold=threshold), formula, 1e-12


def _quantile_scores(levels, y=Y[0]):
    quantiles = stats.norm(0.2, 1.1).ppf(levels)
    return pointwise.quantile_score(*map(jnp.asarray, (quantiles, y, levels)))


def _on_nodes(formula, *level):
    return lambda: formula(_g(PLANE, STEP), _w(STEP), Y[:2], *level, NODES, np.full(60, 1 / 60))


def _on_an_accelerator(case):
    def score():
        with tracing_for(accelerator=True):
            return case[0]()

    return score, *case[1:]


CASES = {
    "l2": {
        "sorting network": _l2(POINTS, batch=js.Ensemble(np.tile(X[:5, 0], (2048, 1)))),
        "sorted gaps": _l2(js.Ensemble(X[:, 0])),
        "ranks of members": _l2(js.Ensemble(X[:40, 0])),
        "table of signs": _on_an_accelerator(_l2(js.Ensemble(X[:40, 0]))),
        "masses above pairs": _l2(CLOUD),
        "masses above members": _on_an_accelerator(_l2(CLOUD)),
        "nodes": (
            lambda: js.mcrps(PLANE, Y[:2], rule=js.rules.Nodes(NODES)),
            _on_nodes(partial(l2.l2_score, reduced=False)),
            1e-9,
        ),
        "default nodes": (
            lambda: js.mcrps(SPACE, Y[:3], weight=js.weights.Density(SPACE)),
            lambda: l2.mcrps(_g(SPACE, STEP), Y[:3], *_draws(SPACE, 200_000)),
            0.01,
        ),
        "mean over members": (
            lambda: js.divergence(LINE, POINTS, kernel=STEP, weight=BOX),
            lambda: l2.divergence(_g(LINE, STEP), _g(POINTS, STEP), *_nodes(LINE)),
            1e-6,
        ),
        "parts of a pool": _l2(js.Mixture([1, 2], [LINE, POINTS])),
        "the family's CRPS": _crps(js.Logistic(0.2, 1.1)),
        "closed forms": _crps(LINE),
        "bins": _l2(js.Histogram([-4, -1, 0.5, 2], [1, 3, 2])),
        "pairs of members": _l2(CLOUD, RAMP),
        "moments of draws": _l2(SPACE, RAMP, rtol=0.01),
        "pairs of draws": _l2(SPACE, rtol=0.01),
        "lattice": _l2(JOINED),
        "orthants": _l2(LINE, count=200),
        "between quantiles": _crps(Logistic(0.2, 1.1)),
        "wide box": _l2(
            js.MultivariateNormal([0, 0], COV / 5),
            batch=js.MultivariateNormal(np.zeros((1024, 2)), COV / 5),
        ),
        "tiles": _l2(PLANE),
    },
    "centred": {
        "signs of pairs": _centred(js.MultivariateEnsemble(X[:6, :3]), X[:6, :3]),
        "members' kernel": _centred(js.MultivariateEnsemble(X[:6, :3]), X[:6, :3], 2),
        "kernel of draws": _centred(SPACE, NORMALS, rtol=0.003),
    },
    "level_sets": {
        "nodes": (
            lambda: js.cdf_level_set_score(PLANE, Y[:2], level=0.2, rule=js.rules.Nodes(NODES)),
            _on_nodes(level_sets.level_set_score, 0.2),
            1e-9,
        ),
        "shared rays": _level_set(INDEPENDENT, STEP, 0.05, rtol=0.01, count=16),
        "rays": _level_set(INDEPENDENT, STEP, 0.05, rtol=0.01),
        "LPM rays": _level_set(NINE, RAMP, 1.0, rtol=0.02, shift=-3),
        "default nodes": _level_set(INDEPENDENT, STEP, 0.05, band=0.02, rtol=0.01),
        "mean over members": (
            lambda: js.divergence(LINE, POINTS, kernel=STEP, weight=BOX, level=0.3),
            lambda: level_sets.divergence(
                _g(LINE, STEP), _g(POINTS, STEP), 0.3, *_nodes(LINE, True)
            ),
            3e-3,
        ),
        "quantile": _level_set(LINE, STEP, 0.3),
        "staircase": _level_set(CLOUD, STEP, 0.3),
        "lattice of levels": _level_set(CLOUD, STEP, 0.3, band=0.2),
        "sampled columns": _level_set(js.MultivariateEnsemble(X[:5, :3]), RAMP, 0.5, rtol=0.01),
        "draws from g": _level_set(SPACE, DIRAC, 0.01, rtol=0.01),
        "curve": _level_set(PLANE, STEP, 0.1),
        "band": _level_set(LINE, RAMP, 0.3, band=0.1),
        "columns": _level_set(LINE, DIRAC, 0.2),
        "ellipse": _level_set(PLANE, DIRAC, 0.05),
        "scan": _level_set(js.MultivariateStudentT(5, [0, 0], COV), DIRAC, 0.02),
    },
    "distances": {
        "fused pairs": _on_an_accelerator(_distance("energy", 6, 3)),
        "Gram matrix": _distance("energy", 6, 20),
        "neighbours": _distance("energy", 3, 20),
        "each pair once": _distance("energy", 6, 3),
        "unit vectors": (
            lambda: js.energy_score(js.MultivariateEnsemble(np.tile(X[:, :17], (14, 1))), Y[:17]),
            lambda: distances.energy_score(X[:, :17], jnp.full(150, 1 / 150), Y[:17]),
            1e-10,
        ),
        "distances of members": _distance("energy", 6, 3, observations=2),
        "stacked distances of members": _on_an_accelerator(
            _distance("energy", 6, 3, observations=2)
        ),
        "powers of distances": (
            lambda: js.energy_score(CLOUD, Y[:2], exponent=0.7),
            lambda: distances.energy_score(X[:5, :2], jnp.full(5, 0.2), Y[:2], 0.7),
            1e-10,
        ),
        "integral for normals": (
            lambda: js.energy_score(SPACE, Y[:3]),
            lambda: distances.energy_score(NORMALS, jnp.full(2048, 1 / 2048), Y[:3]),
            0.003,
        ),
        "distances of draws": (
            lambda: js.energy_score(SPACE, Y[:3], weight=js.weights.Lebesgue(-99, 99)),
            lambda: distances.energy_score(NORMALS, jnp.full(2048, 1 / 2048), Y[:3]),
            0.003,
        ),
        "table of pairs": _on_an_accelerator(_distance("variogram", 6, 5)),
        "fair shifts": _distance("variogram", 6, 5, fair=True),
        "rows of pairs": _distance("variogram", 30, 5, cases=64),
        "shifts with gradient": _distance("variogram", 6, 70),
        "table of differences": _distance("variogram", 6, 5, observations=2),
    },
    "pointwise": {
        "substitution": _log_score(3),
        "triangular solves": _log_score(13),
        "Woodbury": (
            lambda: js.log_score(js.LowRankNormal(np.zeros(5), X[:5, :2], 1), Y[:5]),
            lambda: pointwise.log_score(
                stats.multivariate_normal(cov=X[:5, :2] @ X[:5, :2].T + np.eye(5)).pdf, Y[:5]
            ),
            1e-12,
        ),
        "density": (
            lambda: js.log_score(LINE, 0.7),
            lambda: pointwise.log_score(stats.norm(0.2, 1.1).pdf, 0.7),
            1e-12,
        ),
        "counts of members": _brier(POINTS),
        "CDF": _brier(LINE),
        "quantiles": (
            lambda: js.weighted_interval_score(LINE, Y[0], levels=[0.1, 0.6, 0.7]),
            lambda: 2 * _quantile_scores([0.1, 0.6, 0.7]).mean(),
            1e-12,
        ),
        "parts of the quantile scores": (
            lambda: sum(js.weighted_interval_score(LINE, Y[0], levels=[0.1, 0.6, 0.7], parts=True)),
            lambda: 2 * _quantile_scores([0.1, 0.6, 0.7]).mean(),
            1e-12,
        ),
        "ends of an interval": (
            lambda: js.interval_score(LINE, 2.5, probability=0.8),
            lambda: _quantile_scores([0.1, 0.9], 2.5).sum() / 0.1,
            1e-12,
        ),
        "coverage of an interval": (
            lambda: js.calibration.coverage(LINE, Y * 4, probability=0.8),
            lambda: 1.0 * (abs(Y * 4 - 0.2) <= 1.1 * stats.norm.ppf(0.9)),
            0,
        ),
        "projections": (
            lambda: js.projected_quantile_score(
                js.MultivariateNormal([0.2, 5], 1.21 * COV), Y[:2], level=0.9, directions=[3, 0]
            ),
            lambda: _quantile_scores(0.9),
            1e-12,
        ),
        "moments": (
            lambda: js.dawid_sebastiani_score(CLOUD, Y[:2]),
            lambda: pointwise.dawid_sebastiani_score(X[:5, :2].mean(0), np.cov(X[:5, :2].T), Y[:2]),
            1e-12,
        ),
        "spread and error": (
            lambda: jax.tree.leaves(js.calibration.spread_skill(LINE, Y))[:2],
            lambda: [1.1, np.mean((Y - 0.2) ** 2) ** 0.5],
            1e-12,
        ),
    },
    "pit": {
        "ranks by counting": _pooled_pit(X[:9, 0], Y[0]),
        "pooled members": _pooled_pit(X[:9, :2], Y[:2]),
        "CDF's two ends": _pit(LINE, STEP),
        "Mahalanobis distance": _pit(PLANE, DIRAC),
        "Kendall's function": _pit(PLANE, STEP),
        "draws of g": _pit(js.Laplace(1, 1), DIRAC),
    },
}


def test_every_row_has_a_case():
    assert {(folder, name) for folder in CASES for name in CASES[folder]} == ROWS


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "name"), sorted(ROWS))
def test_a_method_against_its_formula(folder, name, caplog):
    score, formula, rtol = CASES[folder][name]
    np.testing.assert_allclose(computed_by(name, score, caplog), formula(), rtol=rtol)


def test_a_root_that_is_hit_exactly():
    """An ensemble's partial moment is linear along a column, so interpolation lands on its root."""
    score, formula, _ = _level_set(js.MultivariateEnsemble(X[:5, :3]), RAMP, 1.0)
    np.testing.assert_allclose(score(), formula(), atol=1e-4)


def test_rows_of_pairs_with_weights_and_a_missing_member(caplog):
    x, y, probs = np.tile(X[:31, :4], (64, 1, 1)), Y[:4], RNG.dirichlet(np.ones(30))
    x[:, 30] = np.nan
    forecast = js.MultivariateEnsemble(x, np.append(probs, 1), omit_nan=True)
    got = computed_by("rows of pairs", partial(js.variogram_score, forecast, y), caplog)
    np.testing.assert_allclose(got, distances.variogram_score(x[0, :30], probs, y, 0.5), rtol=1e-10)

"""Every forecast with every kernel, against brute force and finite differences.

A new family adds a line to `FORECASTS`, and its CDF to `tests/cdf_oracle.py`.
"""

from functools import partial

import chex
import jax
import numpy as np
import pytest

import jaxscore as js
from tests import cdf_oracle
from tests.helpers import BOX, COV, Logistic, assert_slope_matches_differences

CASES = 2
RNG = np.random.default_rng(0)


def _draw(*shape):
    return RNG.normal(0, 0.7, (CASES, *shape))


def _positive(*shape):
    return RNG.uniform(0.5, 1.5, (CASES, *shape))


def _margins():
    return [js.Normal(_draw(), _positive()), js.Normal(_draw(), _positive())]


def _df():
    return 4 + _positive()


FORECASTS = {
    "Normal": js.Normal(_draw(), _positive()),
    "MultivariateNormal": js.MultivariateNormal(_draw(2), _positive(1, 1) * COV),
    "Ensemble": js.Ensemble(_draw(4), _positive(4)),
    "MultivariateEnsemble": js.MultivariateEnsemble(_draw(4, 2), _positive(4)),
    "Histogram": js.Histogram(_positive(5).cumsum(1) - 3, _positive(4)),
    "Mixture": js.Mixture(
        _positive(2), js.MultivariateNormal(_draw(2, 2), _positive(2, 1, 1) * COV)
    ),
    "StudentT": js.StudentT(_df(), _draw(), _positive()),
    "MultivariateStudentT": js.MultivariateStudentT(_df(), _draw(2), _positive(1, 1) * COV),
    "Gaussian": js.Joint(
        js.copulas.Gaussian(_positive() / 2), [js.StudentT(_df(), _draw(), 1), js.Normal(0, 1)]
    ),
    "t copula": js.Joint(js.copulas.StudentT(_positive() / 2, _df()), _margins()),
    "Clayton": js.Joint(js.copulas.Clayton(_positive()), _margins()),
    "Gumbel": js.Joint(js.copulas.Gumbel(1 + _positive()), _margins()),
    "Frank": js.Joint(js.copulas.Frank(-3 * _positive()), _margins()),
    "Independence": js.Joint(
        js.copulas.Independence(),
        [js.Histogram(_positive(4).cumsum(1) - 2, _positive(3)), js.Normal(_draw(), 1)],
    ),
    "Rotated": js.Joint(js.copulas.Rotated(js.copulas.Clayton(_positive()), 180), _margins()),
    "Mixed": js.Mixture(
        _positive(2),
        [
            js.Joint(js.copulas.Clayton(_positive()), _margins()),
            js.MultivariateNormal(_draw(2), [COV, COV]),
        ],
    ),
    "Subclass": Logistic(_draw(), _positive()),
}
KERNELS = ("Dirac", "Heaviside", "Ramp", "Gaussian", "Custom")
WITHOUT_DENSITY = ("Ensemble", "MultivariateEnsemble")


def _kernel(name, forecast):
    def cauchy(u):
        return (0.5 / (1 + u**2)).prod(-1) if forecast.event_shape else 0.5 / (1 + u**2)

    return {
        "Dirac": js.kernels.Dirac(),
        "Heaviside": js.kernels.Heaviside(),
        "Ramp": js.kernels.Ramp(1),
        "Gaussian": js.kernels.Gaussian(cdf_oracle.BANDWIDTH),
        "Custom": js.kernels.Custom(cauchy),
    }[name]


def _lowers_for_accelerators(fn, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda leaves: jax.tree.leaves(fn(*structure.unflatten(leaves))))
    return jax.export.export(flat, platforms=("cuda", "tpu"))(leaves).platforms == ("cuda", "tpu")


def _matrix(routine, always=()):
    """`make test` runs the routine pairs, and every family with the kernels in `always`."""

    def mark(family, kernel):
        if family == "Normal":
            return []
        chosen = kernel in (*always, *routine.get(family, ()))
        return [pytest.mark.slow if chosen else pytest.mark.exhaustive]

    pairs = [pytest.param(f, k, marks=mark(f, k)) for f in FORECASTS for k in KERNELS]
    return pytest.mark.parametrize(("family", "kernel"), pairs)


def _case(family, kernel):
    forecast = FORECASTS[family]
    y = np.random.default_rng(1).normal(size=(CASES, *forecast.event_shape))
    options = {"kernel": _kernel(kernel, forecast), "weight": BOX}
    if kernel == "Custom" and forecast.event_shape:  # its g is costly
        options["rule"] = js.rules.Quadrature(8)
    return forecast, y, options


def _assert_true_slopes(score, forecast, y, rtol):
    """One compiled function gives the values, the slopes and their finite differences."""
    mapped = jax.jit(jax.vmap(jax.value_and_grad(score, (0, 1))))
    point = jax.tree.map(lambda leaf: np.broadcast_to(leaf, leaf.shape or CASES), (forecast, y))
    values, slopes = mapped(*point)
    assert_slope_matches_differences(lambda p: mapped(*p)[0].sum(), point, slope=slopes, rtol=rtol)
    assert _lowers_for_accelerators(mapped, *point)
    return values


def _by_brute_force(score, forecast, y, *options):
    """Of the last case."""
    last = jax.tree.map(lambda leaf: np.asarray(leaf)[-1] if leaf.shape else float(leaf), forecast)
    return score(last, y[-1], *options)


def _refuses_dirac(family, kernel, score):
    if kernel == "Dirac" and family in WITHOUT_DENSITY:
        with pytest.raises(TypeError, match=r"no density.*kernels\.Gaussian"):
            score()
        return True
    return False


@_matrix(
    {
        "MultivariateNormal": ["Gaussian"],
        "Ensemble": KERNELS,
        "MultivariateEnsemble": KERNELS,
        "Histogram": KERNELS,
        "StudentT": ["Ramp", "Gaussian"],
        "Subclass": ["Ramp"],
    },
    always=["Heaviside"],
)
def test_l2_scores(family, kernel):
    forecast, y, options = _case(family, kernel)
    options.pop("rule", None)
    score = partial(js.l2_score, **options)
    if not _refuses_dirac(family, kernel, lambda: score(forecast, y)):
        values = _assert_true_slopes(score, forecast, y, 1e-5)
        wanted = _by_brute_force(cdf_oracle.l2_score, forecast, y, kernel)
        np.testing.assert_allclose(values[-1], wanted, rtol=1e-6 if kernel == "Heaviside" else 1e-3)
        if not forecast.event_shape:
            chex.assert_trees_all_close(values, score(forecast, y), rtol=1e-10)


@_matrix(
    {
        "MultivariateNormal": ["Dirac", "Gaussian"],
        "Ensemble": KERNELS,
        "MultivariateEnsemble": KERNELS[:3],
        "Histogram": KERNELS,
        "Mixture": ["Dirac"],
        "StudentT": ["Heaviside"],
        "Rotated": ["Heaviside"],
    }
)
def test_level_set_scores(family, kernel):
    forecast, y, options = _case(family, kernel)
    score = partial(js.level_set_score, level=0.05, **options)
    if _refuses_dirac(family, kernel, lambda: score(forecast, y)):
        return
    if kernel not in ("Heaviside", "Ramp") or (kernel == "Heaviside" and family in WITHOUT_DENSITY):
        with pytest.raises(TypeError, match="band="):
            jax.grad(lambda forecast: score(forecast, y).sum())(forecast)
        values = score(forecast, y)
        assert _lowers_for_accelerators(score, forecast, y)
    else:
        values = _assert_true_slopes(score, forecast, y, 1e-4)
    wanted = _by_brute_force(cdf_oracle.level_set_score, forecast, y, kernel, 0.05)
    np.testing.assert_allclose(values[-1], wanted, rtol=0.01, atol=2e-4)


@pytest.mark.release
@_matrix(
    {
        "MultivariateNormal": ["Heaviside"],
        "Ensemble": ["Heaviside"],
        "MultivariateEnsemble": ["Heaviside"],
        "Histogram": ["Dirac"],
    }
)
def test_bands(family, kernel):
    forecast, y, options = _case(family, kernel)
    options |= {"level": 0.1, "band": 0.07}
    score = partial(js.level_set_score, **options)
    if not _refuses_dirac(family, kernel, lambda: score(forecast, y)):
        values = _assert_true_slopes(score, forecast, y, 1e-2 if "rule" in options else 1e-3)
        wanted = _by_brute_force(cdf_oracle.level_set_score, forecast, y, kernel, 0.1, 0.07)
        np.testing.assert_allclose(values[-1], wanted, rtol=0.01, atol=2e-4)

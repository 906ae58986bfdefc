"""Gradients that were derived by hand, against the definitions and finite differences."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from scipy import stats

import jaxscore as js
from jaxscore.runtime import platforms
from jaxscore.runtime.platforms import tracing_for
from tests.helpers import BOX, assert_slope_matches_differences, release

pytestmark = pytest.mark.slow


def _data(cases, count, dim):
    rng = np.random.default_rng(count + dim)
    x, y = rng.normal(0.3, 1.5, (cases, count, dim)), rng.normal(size=(cases, dim))
    return x, rng.uniform(0.1, 1, (cases, count)), y


def _check(ours, definition, point, spoiled):
    """Compare values and gradients, and check that a bad last case changes no other."""
    both = jax.jit(jax.value_and_grad(lambda a: jnp.nansum(ours(*a))))
    alone, wanted = jax.jit(ours), definition(*point)
    value, gradients = both(point)
    np.testing.assert_allclose(alone(*point), wanted, rtol=1e-10)
    np.testing.assert_allclose(value, wanted.sum(), rtol=1e-10)
    assert_slope_matches_differences(
        lambda a: definition(*map(np.asarray, a)).sum(), point, slope=gradients, step=1e-7
    )
    for first in spoiled:
        value, got = both((first, *point[1:]))
        assert np.isnan(alone(first, *point[1:])[-1])
        np.testing.assert_allclose(value, wanted[:-1].sum(), rtol=1e-10)
        np.testing.assert_allclose(got[0][:-1], gradients[0][:-1], rtol=1e-9, atol=1e-14)
        assert not got[0][-1].any()
        assert all(np.isfinite(one).all() for one in got)


def _with_entry(array, place, value):
    array = array.copy()
    array[place] = value
    return array


def _bad_members(x):
    return [_with_entry(x, (-1, 1, 0), bad) for bad in (np.nan, np.inf, -np.inf)]


@pytest.mark.parametrize(
    ("count", "dim", "fair", "upper", "accelerator"),
    [
        (19, 3, 0.7, False, False),
        release(4, 9, 1, True, False),
        release(5, 6, 0, True, True),
        release(2, 2, 1, False, False),
    ],
)
def test_the_mcrps_in_members_weights_observations_and_box(count, dim, fair, upper, accelerator):
    def ours(x, w, y, ends):
        forecast, h = js.MultivariateEnsemble(x, w), js.weights.Uniform(*ends)
        return js.mcrps(forecast, y, weight=h, fair=fair, upper=upper)

    def definition(x, w, y, ends):
        a, b = (
            np.clip((z - ends[1 - upper]) / np.diff(ends) * (2 * upper - 1), 0, 1) for z in (x, y)
        )
        p, table = w / w.sum(1, keepdims=True), np.minimum(a[:, None], a[:, :, None]).prod(-1)
        pairs = p[:, None] * p[..., None]
        distinct = pairs * (1 - np.eye(count))
        pairs = (1 - fair) * pairs + fair * distinct / distinct.sum((1, 2), keepdims=True)
        with_y = (p * np.minimum(a, b[:, None]).prod(-1)).sum(1)
        return (pairs * table).sum((1, 2)) - 2 * with_y + b.prod(-1)

    x, w, y = _data(5, count, dim)
    with tracing_for(accelerator=True) if accelerator else nullcontext():
        _check(ours, definition, (x, w, y, np.array([-2.0, 2.5])), _bad_members(x))


def test_tied_members_share_the_gradient_of_the_mcrps():
    x, _, y = _data(3, 4, 2)
    x[:, 1], x[:, 2, 0] = x[:, 0], y[:, 0]

    def total(x):
        return js.mcrps(js.MultivariateEnsemble(x), y, weight=BOX).sum()

    # Along one axis, a central difference is the mean of the derivatives on the two sides.
    steps = 1e-7 * np.eye(x.size).reshape(-1, *x.shape)
    wanted = [(total(x + step) - total(x - step)) / 2e-7 for step in steps]
    np.testing.assert_allclose(jax.grad(total)(x).ravel(), wanted, atol=1e-8)


@pytest.mark.parametrize(
    ("count", "dim", "order"),
    [(5, 4, 0.5), release(35, 7, 1.4), release(3, 2, 2), release(2, 67, 1)],
)
def test_the_variogram_score_in_members_weights_observations_and_pair_weights(count, dim, order):
    def ours(x, w, y, table):
        forecast = js.MultivariateEnsemble(x, w)
        return js.variogram_score(forecast, y, order=order, pair_weights=table)

    def definition(x, w, y, table):
        own, seen = (np.abs(a[..., None] - a[..., None, :]) ** order for a in (x, y))
        mean = np.einsum("tn,tnij->tij", w / w.sum(1, keepdims=True), own)
        return (table * (mean - seen) ** 2).sum((1, 2))

    x, w, y = _data(3, count, dim)
    _check(ours, definition, (x, w, y, _data(dim, dim, 1)[1]), _bad_members(x))


@pytest.mark.parametrize("dim", [release(1), 4, 13, release(40)])
def test_the_log_score_of_normals_with_a_factor_each(dim):
    def ours(factor, loc, y):
        return js.log_score(js.MultivariateNormal.from_cholesky(loc, factor), y)

    def definition(factor, loc, y):
        laws = (stats.multivariate_normal(loc, a @ a.T) for a in factor)
        return np.array([-law.logpdf(one) for law, one in zip(laws, y, strict=True)])

    x, _, y = _data(3, dim, dim)
    factor, loc = np.tril(x) / (4 * dim) + np.diag((-1.0) ** np.arange(dim)), y[0] / 2
    _check(
        lambda a, *rest: ours(jnp.tril(a), *rest),
        lambda a, *rest: definition(np.tril(a), *rest),
        (factor, loc, y),
        [],
    )
    faults = [((-1, -1, 0), np.nan), ((-1, -1, 0), np.inf), ((-1, 0, 0), 0), ((-1, -1, -1), np.inf)]
    both = jax.jit(jax.value_and_grad(lambda a, y: jnp.nansum(ours(a, loc, y))))
    y[-1] = loc  # so that the solution is zero, and cannot show a fault by its size
    for place, value in faults + [((-1, 0, -1), 1e-9)] * (dim > 1):
        total, gradient = both(_with_entry(factor, place, value), y)
        np.testing.assert_allclose(total, definition(factor, loc, y)[:-1].sum())
        assert not gradient[-1].any()


@pytest.mark.parametrize("count", [3, release(41)])
def test_the_crps_of_a_normal_mixture(count):
    def ours(x, w, y):
        return js.crps(js.Mixture(w, js.Normal(x[..., 0], jnp.exp(x[..., 1]))), y[:, 0])

    def definition(x, w, y):
        p, loc, scale = w / w.sum(1, keepdims=True), x[..., 0], np.exp(x[..., 1])
        both = np.hypot(scale[:, None], scale[..., None])
        pairs = stats.foldnorm.mean(np.abs(loc[:, None] - loc[..., None]) / both, scale=both)
        misses = stats.foldnorm.mean(np.abs(loc - y[:, :1]) / scale, scale=scale)
        return (p * misses).sum(1) - np.einsum("ti,tj,tij->t", p, p, pairs) / 2

    x, w, y = _data(3, count, 2)
    _check(ours, definition, (x, w, y), _bad_members(x))


def test_the_quantile_score_in_all_its_arguments():
    def definition(quantile, y, level):
        return np.maximum(level * (y - quantile), (level - 1) * (y - quantile)).sum((1, 2))

    def ours(quantile, y, level):
        scores = js.quantile_score(quantile, y, level=level)
        return scores.sum((1, 2))

    x, _, y = _data(3, 4, 2)
    _check(ours, definition, (x, y[:, None], np.array([[[0.1, 0.8]]])), [])
    quantile, level = np.array([np.nan, np.inf, 1, 1, 1]), np.array([0.5, 0.5, 1, np.nan, 0.25])
    score = jax.jit(lambda quantile, y, level: js.quantile_score(quantile, y, level=level))
    np.testing.assert_array_equal(score(quantile, 3.0, level), [np.nan] * 4 + [0.5])
    got = jax.grad(lambda *a: jnp.nansum(score(*a)), (0, 1, 2))(quantile, 3.0, level)
    np.testing.assert_array_equal(np.hstack(got), [0, 0, 0, 0, -0.25, 0.25, 0, 0, 0, 0, 2])


@pytest.mark.parametrize("dim", [2, release(20)])
def test_the_energy_score_of_tiny_offsets_beside_a_huge_constant_variable(dim):
    x, _, y = _data(3, 5, dim)
    x[0], x[1], y[1] = y[0], 1e-25 * x[1], 1e-25 * y[1]
    x, y = np.float32(x), np.float32(y)
    x[..., 0] = y[:, 0] = 1e30
    gaps = np.float64(x) - y[:, None]
    pairs = np.linalg.norm(gaps[:, None] - gaps[:, :, None], axis=-1).sum((1, 2))
    wanted = np.linalg.norm(gaps, axis=-1).mean(1) - pairs / 40
    score = jax.jit(lambda x: LOSSES["energy"](x, y))
    for got in (score(x), jax.vjp(score, x)[0]):
        np.testing.assert_allclose(got, wanted, rtol=1e-5)


LOSSES = {
    "CRPS": lambda x, y: js.crps(js.Ensemble(x[..., 0]), y[:, 0], fair=True),
    "weighted CRPS": lambda x, y: js.crps(js.Ensemble(x[..., 0], x[..., 1] ** 2, True), y[:, 0]),
    "energy": lambda x, y: js.energy_score(js.MultivariateEnsemble(x), y, fair=True),
    "variogram": lambda x, y: js.variogram_score(js.MultivariateEnsemble(x), y),
    "MCRPS": lambda x, y: js.mcrps(js.MultivariateEnsemble(x), y, weight=BOX),
}


@pytest.mark.parametrize(
    ("name", "dim"),
    [("CRPS", 2), *(release(name, 3) for name in LOSSES if name != "CRPS"), release("energy", 20)],
)
def test_an_export_with_a_symbolic_batch_in_overlapping_blocks(name, dim, monkeypatch):
    def both(x, y):
        return LOSSES[name](x, y), jax.grad(lambda x: (LOSSES[name](x, y) ** 2).sum())(x)

    x, _, y = _data(37, 5, dim)
    wanted, (cases,) = jax.jit(both)(x, y), jax.export.symbolic_shape("cases")
    monkeypatch.setattr(platforms, "_CPU_BLOCK", 0.05 if name == "CRPS" else 50)
    forms = (jax.ShapeDtypeStruct((cases, *a.shape[1:]), float) for a in (x, y))
    exported = jax.export.export(jax.jit(both), platforms=["cpu", "cuda"])(*forms)
    for count in (1, 37):
        for got, one in zip(exported.call(x[:count], y[:count]), wanted, strict=True):
            np.testing.assert_allclose(got, one[:count], rtol=1e-10, atol=1e-14)


def test_the_float32_crps_of_more_members_than_a_squared_count_can_hold():
    x = np.random.default_rng(0).standard_normal(50_000, "float32")
    ordered = np.sort(np.float64(x))
    wanted = np.abs(ordered).mean() - ordered @ np.arange(1 - len(x), len(x), 2) / len(x) ** 2
    with jax.enable_x64(False):
        score = jax.jit(lambda x: js.crps(js.Ensemble(x), 0.0))
        np.testing.assert_allclose([score(x), jax.value_and_grad(score)(x)[0]], wanted, rtol=1e-4)


def test_the_gradient_of_a_margin_multiplies_at_full_precision():
    def precisions(jaxpr):
        for step in jaxpr.eqns:
            if step.primitive.name == "dot_general":
                yield step.params["precision"]
            for inner in jaxprs_in_params(step.params):
                yield from precisions(inner)

    def loss(factor):
        forecast = js.MultivariateNormal.from_cholesky(np.zeros(4), jnp.tril(factor))
        return js.log_score(js.marginal(forecast, [0, 3]), [0.3, 1])

    factor = np.eye(4) + _data(1, 4, 4)[0][0] / 9
    assert set(precisions(jax.make_jaxpr(jax.grad(loss))(factor))) == {
        (jax.lax.Precision.HIGHEST,) * 2
    }
    assert_slope_matches_differences(jax.jit(loss), factor)

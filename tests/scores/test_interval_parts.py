"""The weighted interval score's parts, the levels 0 and 1, and quantiles that cross."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscore as js

RNG = np.random.default_rng(0)
Q, Y = np.sort(RNG.normal(size=(30, 5))), 2 * RNG.normal(size=30)
parts_of = partial(js.weighted_interval_score, parts=True)


def _score(q, levels, y):
    error = y[..., None] - q
    return 2 * np.maximum(levels * error, (levels - 1) * error).mean(-1)


@pytest.mark.parametrize("levels", [[0.025, 0.3, 0.5, 0.7, 0.975], [0, 0.1, 0.5, 0.9, 1]])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 1e-6)])
def test_symmetric_levels_give_the_parts_of_the_interval_scores(levels, dtype, rtol):
    q, y = (1000 + Q).astype(dtype), (1000 + Y).astype(dtype)
    parts = parts_of(js.Quantiles(q, levels), y)
    error, weights = y[:, None] - q, np.array([1, 1, 0.5]) / 2.5
    over, under = np.maximum(-error[:, :3], 0), np.maximum(error[:, :1:-1], 0)
    widths = (q[:, :1:-1] - q[:, :3]) * np.array(levels[:3])
    np.testing.assert_allclose(parts, np.stack([over, under, widths]) @ weights, rtol=rtol)
    assert parts.dispersion.dtype == dtype


@pytest.mark.parametrize("seed", range(4))
def test_the_dispersion_is_the_least_score_at_any_levels(seed):
    levels = np.sort(np.random.default_rng(seed).random(5)) ** (1 + seed)
    scores = _score(Q[:, None], levels, Q)
    least, best = scores.min(1), Q[np.arange(30), scores.argmin(1)]
    rest = _score(Q, levels, Y) - least
    expected = rest * (best > Y), rest * (best < Y), least
    np.testing.assert_allclose(parts_of(js.Quantiles(Q, levels), Y), expected, atol=1e-14)


def test_crossing_quantiles_under_jit_and_grad():
    levels, raw = np.array([0, 0.2, 0.3, 0.9, 1]), RNG.permuted(Q, axis=1)
    assert jax.tree.structure(js.Quantiles(raw, levels, sort=True)) == jax.tree.structure(
        js.Quantiles(Q, levels)
    )
    for given in (raw, raw.tolist()):
        np.testing.assert_array_equal(js.Quantiles(given, levels, sort=True).values, Q)

    @jax.jit
    def means(values):
        parts = parts_of(js.Quantiles(values, levels, sort=True), Y)
        return jnp.nansum(jnp.stack(parts), 1)

    np.testing.assert_allclose(means(raw).sum(), _score(Q, levels, Y).sum())
    raw[0, 1], step = np.nan, 1e-7 * RNG.normal(size=raw.shape)
    gradient = np.asarray(jax.jacrev(means)(raw))
    difference = (means(raw + step) - means(raw - step)) / 2
    np.testing.assert_allclose((gradient * step[None]).sum((1, 2)), difference, rtol=1e-6)
    assert not gradient[:, 0].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "quantile"),
    [
        (lambda s: js.Normal(0.0, s), stats.norm.ppf),
        (lambda s: js.Gamma(2.0, s), stats.gamma(2).ppf),
        (lambda s: js.Uniform(0.0, s), stats.uniform.ppf),
        (lambda s: js.Mixture([0.5, 0.5], [js.Normal(0.0, s)] * 2), stats.norm.ppf),
        (
            lambda s: js.Ensemble(s * jnp.array([2, -9, 1, 9.0]), weights=[1, 0, 1, 0]),
            lambda p: np.where(p > 0.5, 2.0, 1.0),
        ),
    ],
)
def test_the_ends_of_any_forecast_with_levels_in_any_order(make, quantile):
    levels = np.array([0.7, 1, 0.2, 0, 0.2])

    def expected(scale):
        return _score(scale * np.clip(quantile(levels), -1e9, 1e9), levels, Y).sum()

    def both(scale):
        whole = js.weighted_interval_score(make(scale), Y, levels=levels)
        return jnp.stack([whole, sum(parts_of(make(scale), Y, levels=levels))]).sum(1)

    np.testing.assert_allclose(both(1.3), expected(1.3), rtol=1e-9)
    difference = (expected(1.3 + 1e-6) - expected(1.3 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacrev(both)(1.3), difference, rtol=1e-6)


def test_levels_beyond_the_ends():
    with pytest.raises(ValueError, match="between 0 and 1"):
        js.Quantiles([1, 2], [0.5, 1.01])
    with pytest.raises(ValueError, match="between 0 and 1"):
        js.weighted_interval_score(js.Normal(0, 1), 0, levels=[-0.1])
    traced = jax.jit(lambda levels: parts_of(js.Quantiles([1, 2], levels), 0))
    assert np.isnan(traced(np.array([0.5, 1.01]))).all()

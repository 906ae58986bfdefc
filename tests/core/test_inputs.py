"""Shapes, types and errors."""

import subprocess
import sys
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxscore as js
from jaxscore.forecasts.discrete import point_mass
from tests.helpers import BOX, COV, running_example

ONE, TWO, Y = js.Normal(0, 1), running_example(), [0.3, -0.8]
THREE = js.MultivariateNormal(np.zeros(3), np.eye(3))
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("batch", "cases"),
    [
        ((), ()),
        ((3,), (3,)),
        ((2, 3), (3,)),
        ((3, 1), (1, 3)),
        ((1, 3), (2, 1)),
        ((2, 1, 3), (1, 4, 3)),
        ((0,), (0,)),
        ((), (0,)),
    ],
)
def test_batches_broadcast(batch, cases):
    rng = np.random.default_rng(0)
    members, y = rng.normal(size=(*batch, 3)), rng.normal(size=cases)
    spread = np.abs(members[..., None] - members[..., None, :]).mean((-1, -2)) / 2
    got = js.crps(js.Ensemble(members), y)
    chex.assert_shape(got, np.broadcast_shapes(batch, cases))
    np.testing.assert_allclose(got, np.abs(members - y[..., None]).mean(-1) - spread)


def test_level_broadcasts_and_levels_adds_an_axis():
    forecast, y, levels = (
        js.Normal([0, 1, 2], 1),
        np.array([0.5, 0.1, 3]),
        np.array([0.1, 0.5, 0.9]),
    )
    quantile = np.asarray(forecast.loc)[:, None] + stats.norm.ppf(levels)[None]
    table = np.asarray((levels[None] - (y[:, None] < quantile)) * (y[:, None] - quantile))

    def score(**level):
        return js.cdf_level_set_score(forecast, y, reduced=False, **level)

    np.testing.assert_allclose(score(levels=levels), table)
    np.testing.assert_allclose(score(level=levels), np.diag(table))
    np.testing.assert_allclose(score(level=np.tile(levels[:, None], 3)), table.T)
    traced = jax.jit(lambda levels: score(levels=levels))(np.array([0.1, 1.5, 0.9]))
    np.testing.assert_allclose(traced, table * [1, np.nan, 1])


def test_lists_integers_pandas_and_masked_arrays():
    frame = pd.DataFrame({"a": [1, 0], "b": [3, 4]})
    np.testing.assert_array_equal(js.crps(js.Ensemble(frame), pd.Series([2, 2])), [0.5, 1])
    for missing in (pd.Series([2, None], dtype="Int64"), np.ma.array([2, 9], mask=[0, 1])):
        np.testing.assert_array_equal(js.crps(js.Ensemble(frame), missing), [0.5, np.nan])


@pytest.mark.parametrize(
    ("loc", "y", "dtype"),
    [
        (np.float32(0), 1.0, "float32"),
        (0.0, np.float32(1), "float32"),
        ([0, 1], np.ones(2, "float32"), "float32"),
        (np.float32(0), np.int64(1), "float32"),
        (np.float32(0), np.float64(1), "float64"),
        (0, 1, "float64"),
        (jnp.bfloat16(0), 1.0, "bfloat16"),
    ],
)
def test_the_type_follows_the_forecast_and_y_alone(loc, y, dtype):
    forecast, weight = js.Normal(loc, 1.0), js.weights.Uniform(np.float64(-3), np.float64(3))
    assert js.crps(forecast, y).dtype == dtype
    assert js.cdf_level_set_score(forecast, y, level=np.float64(0.5), weight=weight).dtype == dtype


def test_jax_s_default_precision_far_from_zero():
    with jax.enable_x64(False):
        forecast = js.MultivariateNormal([1e6, -1e6], COV)
        weight = js.weights.Uniform([1e6 - 3, -1e6 - 3], [1e6 + 3, -1e6 + 3])
        got = js.mcrps(forecast, [1e6 + 0.25, -1e6 - 0.75], weight=weight)
    assert got.dtype == np.float32
    np.testing.assert_allclose(got, js.mcrps(TWO, [0.25, -0.75], weight=BOX), rtol=1e-5)


def test_a_second_call_does_not_trace_again():
    traces = []

    def bump(u):
        traces.append(u.shape)
        return jnp.exp(-(u**2))

    def call(x):
        options = {"kernel": js.kernels.Custom(bump), "weight": js.weights.Uniform(-3 * x, 3)}
        js.l2_score(js.Ensemble([0, x]), x, **options)
        js.level_set_score(js.Ensemble([0, x]), x, level=x / 4, **options)
        return len(traces)

    assert call(1.0) == call(2.0) > 0


def test_a_bad_traced_weight_or_bandwidth_gives_nan():
    def score(low, bandwidth):
        options = {"kernel": js.kernels.Gaussian(bandwidth), "weight": js.weights.Uniform(low, 3)}
        return js.l2_score(ONE, 0.5, **options)

    values = jax.vmap(score)(jnp.array([-3.0, 4, -jnp.inf, -3]), jnp.array([1.0, 1, 1, 0]))
    np.testing.assert_array_equal(np.isnan(values), [False, True, True, True])


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    check = (
        "import sys, jax, jaxscore; assert not jax.config.jax_enable_x64; "
        "assert not {'pandas', 'rich', 'matplotlib', 'scipy.stats'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.Normal(0, [1, -1]), "scale must be positive.*index 1"),
        (lambda: js.Normal(np.nan, 1), "loc must be finite"),
        (lambda: js.Normal([0, 1], [1, 1, 1]), "do not broadcast"),
        (lambda: js.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: js.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: js.MultivariateNormal([0, 0, 0], 1.9 * np.eye(3) - 0.9), "positive definite"),
        (lambda: js.MultivariateNormal([0, 0], np.eye(3)), r"must end in \(2, 2\)"),
        (lambda: js.Ensemble(1.0), r"\(\.\.\., N\)"),
        (lambda: js.MultivariateEnsemble([1, 2]), r"\(\.\.\., N, d\)"),
        (lambda: js.Ensemble([1, np.inf]), "not be infinite"),
        (lambda: js.Ensemble([1, 2], [0, 0]), "not all zero"),
        (lambda: js.Ensemble([1, 2], [1, 1, 1]), "2 members"),
        (lambda: js.Histogram([0, 2, 1], [1, 1]), "edges must increase"),
        (lambda: js.Histogram([0, 1, 1], [1, 1]), "zero width"),
        (lambda: js.Histogram([0, 1], [1, 1]), "one more entry"),
        (lambda: js.Mixture([1, 1], [ONE]), "2 weights but 1 comp"),
        (lambda: js.Mixture([1, 1], [ONE, TWO]), "one event shape"),
        (lambda: ONE.quantile(1.5), "between 0 and 1"),
        (lambda: js.weights.Uniform(3, -3), "below high"),
        (lambda: js.weights.Uniform(0, np.inf), "Lebesgue"),
        (lambda: js.weights.Normal(0, 0), "scale must be positive"),
        (lambda: js.weights.Density(js.Normal([0, 1], 1)), "one distribution"),
        (lambda: js.kernels.Gaussian(-1), "bandwidth must be positive"),
        (lambda: js.kernels.Ramp(-1), "at least 0"),
        (lambda: js.crps(js.Normal([0, 1], 1), np.zeros((2, 1))), "into a table"),
        (lambda: js.quantile_score([0, 1], np.zeros((2, 1)), level=0.5), "into a table"),
        (lambda: js.crps(ONE, np.inf), "must be finite"),
        (lambda: js.crps(TWO, Y), "js.mcrps"),
        (lambda: js.mcrps(TWO, [1, 2, 3], weight=BOX), r"\(\.\.\., 2\)"),
        (lambda: js.mcrps(TWO, Y, weight=js.weights.Uniform([0, 0, 0], 1)), "3 values"),
        (lambda: js.mcrps(TWO, Y), "diverges.*js.weights.Uniform"),
        (lambda: js.crps(ONE, 0, reduced=True), "diverges.*reduced=False"),
        (lambda: js.lpm_score(ONE, 0), "diverges"),
        (lambda: js.cdf_level_set_score(ONE, 0, level=0.5), "diverges"),
        (lambda: js.l2_score(ONE, 0, kernel=js.kernels.Custom(jnp.exp)), "finite mass"),
        (
            lambda: js.l2_score(TWO, Y, kernel=js.kernels.Custom(jnp.exp), weight=BOX),
            r"map \(\.\.\., d\)",
        ),
        (lambda: js.crps(ONE, 0, rule=js.rules.MonteCarlo(KEY, 10)), "finite mass"),
        (lambda: js.mcrps(TWO, Y, rule=js.rules.Nodes([1, 2])), r"\(M, 2\)"),
        (lambda: js.quadratic_score(ONE, 0, rule=js.rules.Nodes([1, 2])), r"h\(y\)"),
        (lambda: js.quadratic_score(ONE, 0, reduced=False), "no unreduced"),
        (
            lambda: js.quadratic_score(THREE, [0, 0, 0], weight=BOX, rule=js.rules.Quadrature(8)),
            "js.rules.Sobol",
        ),
        (lambda: js.crps(ONE, 0, fair=True), "for ensembles"),
        (lambda: js.crps(js.Ensemble([1]), 0, fair=True), "two or more"),
        (lambda: js.cdf_level_set_score(ONE, 0, level=1, weight=BOX), "strictly between"),
        (lambda: js.density_level_set_score(ONE, 0, level=0), "be positive"),
        (
            lambda: js.lpm_level_set_score(ONE, 0, level=1, weight=BOX, reduced=False),
            "Only the Heaviside",
        ),
        (lambda: js.density_level_set_score(ONE, 0, levels=0.1), r"\(L,\)"),
        (lambda: js.density_level_set_score(js.Region(lambda z: z > 0), 0, level=1), "Lebesgue"),
        (lambda: js.divergence(ONE, TWO, kernel=js.kernels.Dirac()), "event shape"),
        (lambda: js.convolve(TWO, Y, kernel=js.kernels.Dirac()), r"\(M, 2\)"),
    ],
)
def test_bad_values_and_shapes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.crps(np.zeros(3), ONE), "must be a forecast"),
        (lambda: js.crps(ONE, "1"), "real numbers"),
        (lambda: js.crps(ONE, None), "real numbers"),
        (lambda: js.crps(ONE, 1j), "real numbers"),
        (lambda: js.Ensemble([[1, 2], [3]]), "rectangular"),
        (lambda: js.l2_score(ONE, 0, kernel=js.kernels.Dirac), "the class Dirac"),
        (lambda: js.crps(ONE, 0, weight=ONE), "must be a weight"),
        (lambda: js.crps(ONE, 0, rule="sobol"), "a rule such as"),
        (lambda: js.kernels.Ramp(1.5), "integer"),
        (lambda: js.rules.Sobol(0, 16), "JAX key"),
        (lambda: js.density_level_set_score(ONE, 0), "exactly one"),
        (lambda: js.log_score(js.Ensemble([1, 2]), 0), "no density"),
        (lambda: js.Mixture([1], [TWO]).quantile(0.5), "univariate"),
        (
            lambda: js.density_level_set_score(js.Region(lambda z: z), 0, level=1, weight=BOX),
            "booleans",
        ),
    ],
)
def test_wrong_types(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_shapes_of_any_ranks_broadcast_when_one_input_holds_every_case():
    quantiles, y, level = (
        np.arange(6.0).reshape(2, 3),
        np.array([[1.0], [9]]),
        np.array([1, 5, 9]) / 10,
    )
    wanted = (level - (y < quantiles)) * (y - quantiles)
    np.testing.assert_allclose(js.quantile_score(quantiles, y, level=level), wanted)
    with pytest.raises(ValueError, match="table"):
        js.quantile_score(0, y, level=level)


@pytest.mark.parametrize(("dtype", "count"), [(np.float16, 40000), (np.float32, 3e38)])
def test_counts_whose_sum_overflows_are_normalised(dtype, count):
    counts, y = np.full(2, count, dtype), dtype(1)
    score = js.crps(js.Histogram(dtype([0, 1, 2]), counts), y)
    assert score.dtype == dtype
    np.testing.assert_allclose(score, 1 / 6, rtol=1e-3)
    assert js.crps(js.Ensemble(dtype([0, 2]), counts), y) == 0.5


def test_an_omitted_member_s_weight_may_be_nan():
    def score(members, weights):
        return js.crps(js.Ensemble(members, weights, omit_nan=True), 2)

    members, weights = (
        np.array([[1, np.nan, 4], [np.nan] * 3]),
        np.array([[1, np.nan, 1], [np.nan] * 3]),
    )
    for run in (score, jax.jit(score)):
        np.testing.assert_array_equal(run(members, weights), [0.75, np.nan])
        np.testing.assert_array_equal(run(members, weights[0]), [0.75, np.nan])
    slopes = jax.grad(score, (0, 1))(members[0], weights[0])
    np.testing.assert_allclose(slopes, [[-0.25, 0, 0.25], [-0.25, 0, 0.25]])
    with pytest.raises(ValueError, match="weights must be finite"):
        score([[1, np.nan, 4], [1, 2, 4]], weights[0])


def test_ensembles_of_one_along_an_axis_that_y_lacks_get_a_warning():
    members, y = np.ones((4, 5, 5, 1)), np.zeros((5, 5))
    with pytest.warns(UserWarning, match="member axis") as caught:
        js.crps(js.Ensemble(members), y)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(js.crps(js.Ensemble(members), y[None]), 1)


def test_the_suite_enforces_shape_annotations():
    with pytest.raises(AssertionError, match=r"y of .*point_mass is float64\[2,2\]"):
        point_mass(jnp.eye(2))

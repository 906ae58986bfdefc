"""CoVaR, its rolling fits and their backtest."""

from functools import cache, partial

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxscore as js
from tests import markets
from tests.helpers import assert_slope_matches_differences, exhaustive, release

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*joint events")]

WINDOW = 300
MARKET, STOCK = markets.garch_pair(WINDOW + 80, seed=4)
BOX = js.weights.Uniform(-0.3, 0.3)


def _normal_covar(rho, level, distress):
    law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    return optimize.brentq(
        lambda x: law.cdf([x, stats.norm.ppf(distress)]) - level * distress, -8, 8, xtol=1e-13
    )


def test_covar_of_normals_with_separate_levels():
    rho, level, distress = np.array(
        [[-0.8, 0, 0.5, 0.99], [0.1, 0.3, 0.001, 0.05], [0.1, 0.5, 0.02, 0.9]]
    )
    joint = js.Joint(js.copulas.Gaussian(rho), [js.Normal(1, 2), js.Normal(-5, 0.1)])
    expected = 1 + 2 * np.vectorize(_normal_covar)(rho, level, distress)
    np.testing.assert_allclose(
        js.risk.covar(joint, level=level, distress=distress), expected, rtol=1e-8
    )
    same = js.MultivariateNormal([1, -5], [[[4, 0.2 * r], [0.2 * r, 0.01]] for r in rho])
    np.testing.assert_allclose(
        js.risk.covar(same, level=level, distress=distress), expected, rtol=1e-8
    )


def test_covar_and_its_slopes_for_clayton_between_t_margins():
    joint = js.Joint(js.copulas.Clayton(2.0), [js.StudentT(4.0, 0.1, 2.0), js.Normal(0.0, 1.0)])
    both = jax.jit(jax.value_and_grad(lambda p: js.risk.covar(p[0], level=p[1], distress=p[2])))
    value, slope = both((joint, 0.05, 0.2))
    assert value == pytest.approx(
        stats.t.ppf((0.01**-2 - 0.2**-2 + 1) ** -0.5, 4, 0.1, 2), rel=1e-10
    )
    assert_slope_matches_differences(lambda p: both(p)[0], (joint, 0.05, 0.2), slope=slope)
    value, slope = both((joint, 1.5, 0.2))
    assert np.isnan(value)
    assert not np.any(jax.tree.leaves(slope))


def test_covar_conditions_on_the_whole_atom_at_the_quantile():
    joint = js.Joint(js.copulas.Clayton(2), [js.Histogram([0, 1], [1]), js.Ensemble([1, 2, 3, 4])])
    assert js.risk.covar(joint, level=0.1) == pytest.approx((0.025**-2 - 0.25**-2 + 1) ** -0.5)


@cache
def _rolling(method, **options):
    return js.risk.rolling_covar(MARKET, STOCK, window=WINDOW, method=method, **options)


@pytest.mark.release
@pytest.mark.parametrize("method", ["likelihood", "level_set"])
@pytest.mark.parametrize("day", [WINDOW, WINDOW + 37])
def test_no_forecast_uses_its_own_day_or_a_later_one(method, day):
    changed = np.stack([MARKET, STOCK])
    changed[:, day:] = -8 * changed[::-1, day:]
    before, after = _rolling(method), js.risk.rolling_covar(*changed, window=WINDOW, method=method)
    for old, new in zip(
        *(jax.tree.leaves((r.covar, r.var, r.forecast)) for r in (before, after)), strict=True
    ):
        np.testing.assert_array_equal(old[: day - WINDOW + 1], new[: day - WINDOW + 1])
    assert before.covar[day - WINDOW + 1] != after.covar[day - WINDOW + 1]
    shorter = js.risk.rolling_covar(MARKET[:day], STOCK[:day], window=WINDOW, method=method)
    assert shorter.next.covar == before.covar[day - WINDOW]


@pytest.mark.release
def test_rolling_covar_is_the_quantile_of_its_forecast_in_any_units():
    result = _rolling("level_set", level=0.2, distress=0.05)
    market, stock = (stats.t(*jax.tree.leaves(m)) for m in result.forecast.margins)
    np.testing.assert_allclose(stock.cdf(result.var), 0.05, rtol=1e-10)
    expected = [_normal_covar(rho, 0.2, 0.05) for rho in result.copula.rho[:5]]
    np.testing.assert_allclose(stats.norm.ppf(market.cdf(result.covar))[:5], expected, rtol=1e-8)
    scaled = js.risk.rolling_covar(
        100 * MARKET, 1e-3 * STOCK, window=WINDOW, level=0.2, distress=0.05
    )
    chex.assert_trees_all_close(
        (scaled.covar / 100, scaled.var * 1e3), (result.covar, result.var), rtol=1e-6
    )


def _general_fit(start, score, i):
    """`js.fit` between margins that the tests' own recursion gives."""
    y, margins = np.stack([MARKET, STOCK], 1)[i : i + WINDOW], []
    for series in y.T:
        mu, *rest, df = markets.parameters(js.risk.fit_garch(series))
        margins.append(js.StudentT(df, mu, markets.scales(series, mu, *rest, df)[:-1]))
    return js.fit(js.Joint(start, margins), y, score=score, free=["copula"]), y


_COPULAS = js.copulas
_NARROW = js.weights.Uniform([-0.025, -0.06], [0.004, 0.0])


@pytest.mark.release
@pytest.mark.parametrize(
    ("start", "weight"),
    [
        (_COPULAS.Gaussian(0.5), None),
        (_COPULAS.Gaussian(0.5), BOX),
        (_COPULAS.Gaussian(0.5), _NARROW),
        exhaustive(_COPULAS.Gaussian(0.5), js.weights.Normal(0, [0.02, 0.03])),
        exhaustive(_COPULAS.Gaussian(0.5), js.weights.Lebesgue(high=0.1)),
        *(
            exhaustive(copula, weight)
            for copula in (
                _COPULAS.Clayton(1.0),
                _COPULAS.Gumbel(1.5),
                _COPULAS.Frank(3.0),
                _COPULAS.Rotated(_COPULAS.Gumbel(1.5), 180),
                _COPULAS.StudentT(0.5, 6.0),
            )
            for weight in (None, BOX)
        ),
    ],
)
def test_the_fast_path_finds_what_the_general_fit_finds(start, weight):
    method = "likelihood" if weight is None else "level_set"
    result = _rolling(method, level=0.2, copula=start, weight=weight)
    assert result.converged.all()
    score = js.log_score if weight is None else _level_set_score(weight)
    for i in (0, 70):
        general, y = _general_fit(start, score, i)
        fast = jax.tree.map(lambda leaf, i=i: leaf[i], result.copula)
        if isinstance(start, _COPULAS.StudentT):  # its df is barely determined, and is bounded here
            losses = [score(js.Joint(c, general.forecast.margins), y).mean() for c in (fast, start)]
            assert losses[0] - general.loss < 0.02 * (losses[1] - general.loss)
        else:
            assert general.converged
            chex.assert_trees_all_close(fast, general.forecast.copula, rtol=3e-4)


@pytest.mark.parametrize("method", ["likelihood", "level_set"])
@pytest.mark.parametrize("errors", [release("empirical"), exhaustive("skew_t")])
def test_the_tail_model_finds_what_the_general_fit_finds(errors, method):
    start, options = _COPULAS.Rotated(_COPULAS.Gumbel(1.5), 180), {"volatility": "gjr"}
    result = _rolling(method, level=0.2, copula=start, weight=BOX, errors=errors, **options)
    assert result.converged.all()
    margins, days = [], []
    for series in (MARKET[70 : 70 + WINDOW], STOCK[70 : 70 + WINDOW]):
        fit = js.risk.fit_garch(series, errors="skew_t", **options)
        sd = markets.gjr_deviations(series, **jax.tree.map(float, vars(fit)))
        last, ratio = fit.forecast, sd[:-1] / sd[-1]
        margins.append(
            js.SkewStudentT(
                last.df, last.skew, fit.mu + (last.loc - fit.mu) * ratio, last.scale * ratio
            )
        )
        ranks = stats.rankdata((series - fit.mu) / ratio) / (WINDOW + 1)
        if method == "level_set":  # each rank is spread over its cell
            ranks = ((WINDOW + 1) * ranks - (np.arange(8)[:, None] + 0.5) / 8) / WINDOW
        days.append(margins[-1].quantile(ranks) if errors == "empirical" else series)
    score = js.log_score if method == "likelihood" else _level_set_score(BOX)
    general = js.fit(js.Joint(start, margins), np.stack(days, -1), score=score, free=["copula"])
    assert result.copula.copula.theta[70] == pytest.approx(
        float(general.forecast.copula.copula.theta), rel=0.02 if days[0].ndim > 1 else 1e-3
    )
    shorter = js.risk.rolling_covar(
        MARKET[:370],
        STOCK[:370],
        window=WINDOW,
        method=method,
        level=0.2,
        copula=start,
        weight=BOX,
        errors=errors,
        **options,
    )
    assert shorter.next.covar == result.covar[70]


@cache
def _level_set_score(weight):
    return partial(js.cdf_level_set_score, level=0.04, weight=weight)


@pytest.mark.release
def test_both_methods_recover_a_known_model_and_cover_as_it_does():
    returns, scores = markets.garch_pair(6000, seed=1), markets.normal_scores(6000, 0.6, 1)[2000:]
    true = (scores < [_normal_covar(0.6, 0.1, 0.1), stats.norm.ppf(0.1)]).all(1).sum()
    for method, margin in (("likelihood", 0.02), ("level_set", 0.07)):
        result = js.risk.rolling_covar(*returns, window=2000, method=method)
        assert result.converged.all()
        assert result.copula.rho.mean() == pytest.approx(0.6, abs=margin)
        breaches = ((returns[1, 2000:] < result.var) & (returns[0, 2000:] < result.covar)).sum()
        assert abs(int(breaches) - true) <= np.sqrt(40)  # one standard error of 1% of 4,000 days


@pytest.mark.release
def test_a_level_set_of_ranks_does_not_weaken_the_dependence():
    """With five joint events a window, one point for each rank would."""
    truth = _COPULAS.Rotated(_COPULAS.Gumbel(1.8), 180)
    returns = stats.t.ppf(truth.sample(jax.random.key(0), 8000), 6).T
    options = {"copula": truth, "errors": "empirical", "volatility": "gjr"}
    theta = js.risk.rolling_covar(*returns, window=500, **options).copula.copula.theta
    assert 1.55 < np.median(theta) < 2.2


def test_the_backtest_s_figures():
    results = {"tail": _rolling("level_set", weight=BOX), "usual": _rolling("likelihood")}
    table = js.risk.backtest(results, MARKET, STOCK)
    frame, y = table.to_pandas(), np.stack([MARKET, STOCK], 1)[WINDOW:]
    scores = {}
    for name, result in results.items():
        covar, distress = np.asarray(result.covar), y[:, 1] < np.asarray(result.var)
        breaches = (distress & (y[:, 0] < covar)).sum()
        assert frame.coverage[name] == breaches / 80
        assert frame.coverage_pvalue[name] == pytest.approx(
            stats.binomtest(breaches, 80, 0.01).pvalue
        )
        scores["quantile", name] = ((0.1 - (y[:, 0] < covar)) * (y[:, 0] - covar))[distress]
        scores["level_set", name] = js.cdf_level_set_score(
            result.forecast, y, level=0.01, weight=BOX
        )
    for score in ("quantile", "level_set"):
        tail, usual = scores[score, "tail"], scores[score, "usual"]
        expected = [
            tail.mean(),
            (tail - usual).mean(),
            stats.ttest_rel(tail, usual, alternative="less").pvalue,
        ]
        row = frame.loc["tail", [f"{score}_{part}" for part in ("score", "difference", "pvalue")]]
        np.testing.assert_allclose(row.astype(float), expected, rtol=1e-6)
    assert "against usual" in " ".join(str(table).split())
    assert str(js.risk.backtest(results, *y.T)) == str(table)
    with pytest.raises(ValueError, match="380 returns that were fitted"):
        js.risk.backtest(results, MARKET[1:], STOCK[1:])
    with pytest.raises(ValueError, match="same level"):
        js.risk.backtest(
            {**results, 3: _rolling("level_set", level=0.2, distress=0.05)}, MARKET, STOCK
        )


def test_a_weight_that_misses_the_level_curve_does_not_converge():
    assert not _rolling("level_set", weight=js.weights.Uniform(1, 2)).converged.any()


def test_a_series_against_itself_ends_at_the_strongest_dependence():
    result = js.risk.rolling_covar(MARKET, MARKET, window=WINDOW, method="likelihood")
    np.testing.assert_allclose(result.copula.rho, 0.9999)
    assert result.at_bound.all()
    assert result.next.at_bound
    assert not _rolling("likelihood").at_bound.any()
    crashes = np.where(np.arange(len(MARKET)) % 60, MARKET, -0.2)
    with pytest.warns(UserWarning, match=r"fit\(s\) ended at a bound.*only 0.75 joint events"):
        js.risk.rolling_covar(crashes, crashes, window=WINDOW, level=0.05)


@pytest.mark.parametrize("method", [exhaustive("likelihood"), exhaustive("level_set")])
def test_traced_in_float32_and_on_the_accelerator_path(method, monkeypatch):
    exact = _rolling(method, level=0.2)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    with jax.enable_x64(False):
        fn = jax.jit(
            lambda a, b: js.risk.rolling_covar(a, b, window=WINDOW, level=0.2, method=method).covar
        )
        np.testing.assert_allclose(fn(MARKET, STOCK), exact.covar, rtol=5e-3)
        assert jax.export.export(fn, platforms=("cuda", "tpu"))(MARKET, STOCK).platforms[1] == "tpu"
    jax.clear_caches()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stock": STOCK[1:]}, "same days"),
        ({"market": pd.Series(MARKET), "stock": pd.Series(STOCK)[::-1]}, "indexes"),
        ({"method": "ml"}, "level_set"),
        ({"level": 10}, "between 0 and 1"),
        ({"distress": [0.1, 0.2]}, "one number"),
        ({"copula": js.copulas.Clayton}, r"Clayton\(1\)"),
        ({"weight": js.weights.Lebesgue()}, "diverges"),
        ({"stock": np.r_[np.zeros(WINDOW), STOCK[WINDOW:]]}, "constant over the first window"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.risk.rolling_covar(**{"market": MARKET, "stock": STOCK, "window": WINDOW} | changes)

"""GARCH fits, against a published benchmark, arch and an independent likelihood."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxscore as js
from jaxscore.io import read_prices
from jaxscore.risk._garch_likelihood import loss_derivatives
from jaxscore.risk._garch_model import Model
from tests import markets
from tests.helpers import SHARED, exhaustive, needs_shared, release
from tests.markets import arch_loglik, loglik, parameters

pytestmark = pytest.mark.slow

WINDOW = 300
RETURNS = markets.garch_pair(620)[0]


def _arch_returns():
    from arch.data import sp500

    return np.log(sp500.load()["Adj Close"]).diff().dropna()


@needs_shared
def test_the_published_dem_gbp_estimates():
    """Fiorentini, Calzolari and Panattoni (1996)."""
    returns = np.loadtxt(SHARED / "garch" / "dem2gbp.csv", skiprows=1)
    fit = js.risk.fit_garch(returns, errors="normal")
    published = [-0.00619041, 0.0107613, 0.153134, 0.805974, np.inf]
    np.testing.assert_allclose(parameters(fit), published, rtol=2e-5)
    assert fit.loglik == pytest.approx(-1106.61, abs=0.005)
    assert fit.converged
    assert isinstance(fit.forecast, js.Normal)


@pytest.mark.parametrize(
    ("model", "point"),
    [
        (("garch", "normal"), []),
        (("garch", "t"), [0.2]),
        (("gjr", "skew_t"), [0.05, 0.2, -0.3]),
    ],
)
def test_the_likelihood_s_derivatives_match_differences(model, point):
    z, size = (RETURNS[:50] - RETURNS[:50].mean()) / RETURNS[:50].std(), 4 + len(point)
    steps = 1e-6 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    points = np.array([0.1, 0.1, 0.15, 0.8, *point])[None] + steps
    days = np.tile(z[:, None], len(points))
    read = jax.jit(loss_derivatives, static_argnums=2)(days, points, Model.named(*model))
    for slope, values in ((read.gradient, read.value), (read.hessian, read.gradient)):
        differences = (values[1 : size + 1] - values[size + 1 :]) / 2e-6
        np.testing.assert_allclose(slope[0], differences, rtol=1e-6, atol=1e-8)


@pytest.mark.release
def test_gjr_with_skew_t_errors_gives_back_its_parameters():
    truth = {
        "mu": 0.03,
        "omega": 0.03,
        "alpha": 0.03,
        "beta": 0.87,
        "df": 7,
        "gamma": 0.14,
        "skew": 0.8,
    }
    returns = markets.gjr_returns(40_000, **truth)
    fit = js.risk.fit_garch(returns, volatility="gjr", errors="skew_t")
    found = {name: float(getattr(fit, name)) for name in truth}
    assert fit.converged
    assert (
        np.abs(np.subtract([*found.values()], [*truth.values()]))
        < [0.015, 0.005, 0.012, 0.012, 0.8, 0.02, 0.02]
    ).all()
    deviations = markets.gjr_deviations(returns, **found)
    errors = markets.SkewT(found["df"], found["skew"])
    residuals = (returns - found["mu"]) / deviations[:-1]
    assert fit.loglik == pytest.approx(
        (errors.logpdf(residuals) - np.log(deviations[:-1])).sum(), abs=1e-6
    )
    p = np.array([0.01, 0.5, 0.9])
    np.testing.assert_allclose(
        fit.forecast.quantile(p), found["mu"] + deviations[-1] * errors.ppf(p), rtol=1e-9
    )
    filtered = js.risk.fit_garch(returns, volatility="gjr", errors="empirical").forecast
    np.testing.assert_allclose(
        filtered.members, found["mu"] + deviations[-1] * np.sort(residuals), atol=1e-6
    )


@pytest.mark.parametrize(
    ("volatility", "errors"),
    [
        release("gjr", "skew_t"),
        exhaustive("gjr", "t"),
        exhaustive("gjr", "normal"),
        exhaustive("garch", "skew_t"),
    ],
)
def test_asymmetric_models_are_no_worse_than_arch(volatility, errors):
    from arch import arch_model

    returns = 100 * _arch_returns().loc["2003":"2009"].to_numpy()
    rolling = js.risk.rolling_garch(returns, window=1000, volatility=volatility, errors=errors)
    assert rolling.converged.all()
    for i in range(7, len(rolling.loglik), 48):
        days = returns[i : i + 1000]
        model = arch_model(days, o=int(volatility == "gjr"), dist=errors.replace("_", ""))
        assert rolling.loglik[i] > model.fit(disp="off", backcast=days.var()).loglikelihood - 0.05


def test_a_fit_is_a_maximum_and_forecasts_the_next_day():
    returns = RETURNS[:WINDOW]
    fit = js.risk.fit_garch(returns)
    best = np.array(parameters(fit))
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(returns, *best), abs=1e-8)
    search = optimize.minimize(
        lambda x: -loglik(returns, *best * x), np.ones(5), method="Nelder-Mead"
    )
    assert -search.fun < fit.loglik + 1e-7
    expected = [best[4], best[0], markets.scales(returns, *best)[-1]]
    np.testing.assert_allclose(jax.tree.leaves(fit.forecast), expected, rtol=1e-10)


@pytest.mark.parametrize("unit", [100, 1e-8, 1e8])
def test_results_do_not_depend_on_units(unit):
    base, scaled = (js.risk.fit_garch(u * RETURNS[:WINDOW]) for u in (1, unit))
    factors = np.array([unit, unit**2, 1, 1, 1])
    np.testing.assert_allclose(parameters(scaled), factors * parameters(base), rtol=1e-8)
    assert scaled.loglik == pytest.approx(float(base.loglik) - WINDOW * np.log(unit), abs=1e-7)


def test_each_rolling_entry_is_the_fit_to_its_own_window():
    rolling = js.risk.rolling_garch(pd.Series(RETURNS), window=WINDOW)
    assert rolling.forecast.batch_shape == (len(RETURNS) - WINDOW,)
    assert rolling.converged.all()
    for i in (0, 1, 255, 256, 319):
        alone = js.risk.fit_garch(RETURNS[i : i + WINDOW])
        np.testing.assert_allclose(parameters(rolling, i), parameters(alone), rtol=1e-4, atol=1e-9)
        assert rolling.forecast.scale[i] == pytest.approx(float(alone.forecast.scale), rel=1e-5)
    last = js.risk.fit_garch(RETURNS[-WINDOW:])
    assert rolling.next.loglik == pytest.approx(float(last.loglik), abs=1e-8)
    assert js.risk.rolling_garch(RETURNS[:WINDOW], window=WINDOW).alpha.shape == (0,)


def _troubled(kind):
    returns = RETURNS[:WINDOW].copy()
    if kind == "crash":
        returns[150] = -0.6
    elif kind == "crash on the last day":
        returns[-1] = -0.6
    elif kind == "zeros":
        returns[100:125] = 0
    elif kind == "growing":
        returns *= np.exp(np.arange(WINDOW) / 50)
    elif kind == "independent":
        returns = np.random.default_rng(3).uniform(-1, 1, WINDOW)
    return returns


@pytest.mark.parametrize(
    "kind", ["crash", "crash on the last day", "zeros", "growing", "independent"]
)
def test_troubled_windows_converge_within_the_constraints(kind):
    returns = _troubled(kind)
    fit = js.risk.fit_garch(returns)
    assert fit.converged
    assert min(fit.alpha, fit.beta) >= 0
    assert fit.alpha + fit.beta == 1 if kind == "growing" else fit.alpha + fit.beta <= 1
    assert fit.loglik == pytest.approx(loglik(returns, *parameters(fit)), abs=1e-7)
    assert fit.loglik > arch_loglik(returns, "t") - 0.05


@pytest.mark.release
def test_windows_that_a_halt_has_emptied_say_so():
    halted = np.r_[RETURNS[:WINDOW], np.zeros(WINDOW + 5), RETURNS[WINDOW:]]
    rolling = js.risk.rolling_garch(halted, window=WINDOW)
    constant = np.arange(len(rolling.loglik)) // 6 == WINDOW // 6
    np.testing.assert_array_equal(np.isnan(rolling.loglik), constant)
    assert not rolling.converged[60:306].any()
    assert rolling.converged[:3].all()
    assert rolling.next.converged


@pytest.mark.release
def test_rolling_fits_through_2008_are_no_worse_than_arch():
    returns = _arch_returns().loc["2000-06":"2009"].to_numpy()
    rolling = js.risk.rolling_garch(returns, window=2000)
    assert rolling.converged.all()
    for i in range(7, len(rolling.loglik), 24):
        assert rolling.loglik[i] > arch_loglik(returns[i : i + 2000], "t") - 0.05


@needs_shared
@pytest.mark.parametrize("errors", [exhaustive("t"), exhaustive("normal")])
@pytest.mark.parametrize("name", ["AA", "MCD", "MRK", "spx_stooq"])
def test_real_stocks_are_no_worse_than_arch(name, errors):
    returns = np.diff(np.log(read_prices(SHARED / "prices" / f"{name}.csv")[name].to_numpy()))
    assert js.risk.fit_garch(returns, errors=errors).loglik > arch_loglik(returns, errors) - 0.05
    for window in (250, 500, 1000, 2000):
        rolling = js.risk.rolling_garch(returns, window=window, errors=errors)
        assert rolling.converged.all()
        for i in range(15, len(rolling.loglik), 96):
            assert rolling.loglik[i] > arch_loglik(returns[i : i + window], errors) - 0.05


def test_a_float32_caller_gets_the_float64_fit_rounded():
    exact = js.risk.fit_garch(RETURNS[:WINDOW])
    with jax.enable_x64(False):
        fit = js.risk.fit_garch(RETURNS[:WINDOW])
        assert not jax.enable_x64.value
    assert fit.alpha.dtype == fit.forecast.scale.dtype == np.float32
    np.testing.assert_array_equal(parameters(fit), np.float32(parameters(exact)))


@pytest.mark.release
def test_traced_in_float32_a_bad_series_is_nan_alone():
    exact = js.risk.fit_garch(RETURNS[:WINDOW])
    batch = np.stack([RETURNS[:WINDOW], np.r_[np.nan, RETURNS[1:WINDOW]]])
    with jax.enable_x64(False):
        fits = jax.jit(jax.vmap(js.risk.fit_garch))(batch)
        with pytest.raises(TypeError, match="stop_gradient"):
            jax.grad(lambda r: js.risk.fit_garch(r).alpha)(batch[0])
    assert fits.converged.tolist() == [True, False]
    np.testing.assert_allclose(parameters(fits, 0), parameters(exact), rtol=5e-3)
    assert np.isnan(fits.loglik[1])


@pytest.mark.parametrize(
    ("returns", "options", "message"),
    [
        (np.full(400, 0.1), {}, "constant"),
        (np.r_[RETURNS, np.nan], {}, "finite.*index 620"),
        (RETURNS[:, None], {}, r"shape \(n,\)"),
        (RETURNS[:299], {}, "300 days .* there are 299"),
        (RETURNS, {"window": 3}, "at least 20"),
        (RETURNS, {"volatility": "egarch"}, '"garch" or "gjr"'),
        (RETURNS, {"errors": "skew"}, '"t", "normal", "skew_t", "empirical" or "pareto"'),
    ],
)
def test_bad_input_is_named(returns, options, message):
    with pytest.raises(ValueError, match=message):
        js.risk.rolling_garch(returns, **{"window": WINDOW} | options)

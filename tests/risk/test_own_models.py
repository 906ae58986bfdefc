"""`rolling_covar` with a user's margins and copulas, with `standardize`, and at far levels."""

import pickle
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests import markets
from tests.helpers import Logistic, OwnClayton, exhaustive

pytestmark = pytest.mark.slow

WINDOW = 300
RETURNS = markets.garch_pair(WINDOW + 80, seed=4)
SCALES = np.array(
    [
        markets.scales(r, 3e-4, w, 0.09, 0.87, 6.0)
        for r, w in zip(RETURNS, (4e-6, 1.6e-5), strict=True)
    ]
)
BOX = js.weights.Uniform(-0.3, 0.3)
rolling = partial(js.risk.rolling_covar, *RETURNS, window=WINDOW, level=0.2)


class Farlie(js.copulas.Copula):
    """It is a copula only for θ from −1 to 1, which it does not declare."""

    theta: float

    def cdf(self, u):
        return u.prod(-1) * (1 + self.theta * (1 - u).prod(-1))


def _margins(days=slice(None)):
    return [js.StudentT(6.0, 3e-4, SCALES[0, days]), Logistic(0.0, 0.7 * SCALES[1, days])]


def _general_fit(start, margins, score, first):
    y = RETURNS.T[first : first + WINDOW]
    return js.fit(js.Joint(start, margins), y, score=score, free=["copula"]).forecast.copula


def _level_set_score(weight, divisor=1.0):
    return lambda *case: js.cdf_level_set_score(*case, level=0.04, weight=weight) / divisor


def test_own_margins_by_likelihood():
    margins = [js.Normal(0.0, scale) for scale in SCALES]
    result = rolling(margins=margins, method="likelihood")
    x, y = (RETURNS / SCALES[:, :-1])[:, -WINDOW:]
    roots = np.roots([-1, np.mean(x * y), 1 - np.mean(x * x + y * y), np.mean(x * y)])
    assert result.next.copula.rho == pytest.approx(roots[np.isreal(roots)].real.item(), abs=1e-6)
    np.testing.assert_allclose(result.var, stats.norm.ppf(0.2) * SCALES[1, WINDOW:-1])
    np.testing.assert_allclose(result.next.var, stats.norm.ppf(0.2) * SCALES[1, -1])
    np.testing.assert_allclose(result.forecast.margins[0].scale, SCALES[0, WINDOW:-1])
    assert result.converged.all()
    assert (result.forecast.batch_shape, result.next.forecast.batch_shape) == ((80,), ())


@pytest.mark.release
@pytest.mark.parametrize(
    ("start", "weight", "standardize"),
    [
        (js.copulas.Gaussian(0.5), BOX, True),
        exhaustive(js.copulas.Gaussian(0.5), js.weights.Normal(0, [0.02, 0.03]), False),
        exhaustive(js.copulas.Gumbel(1.5), js.weights.Uniform([-0.025, -0.06], [0.004, 0]), False),
        exhaustive(js.copulas.Rotated(OwnClayton(1.0), 180), BOX, False),
        exhaustive(OwnClayton(1.0), None, False),
    ],
)
def test_own_margins_give_what_the_general_fit_gives(start, weight, standardize):
    method = "likelihood" if weight is None else "level_set"
    options = {"copula": start, "weight": weight, "standardize": standardize, "method": method}
    result = rolling(margins=_margins(), **options)
    assert result.converged.all()
    days = slice(70, 70 + WINDOW)
    divisor = SCALES[:, days].prod(0) * 1e4 if standardize else 1.0
    score = js.log_score if weight is None else _level_set_score(weight, divisor)
    general = jax.tree.leaves(_general_fit(start, _margins(days), score, 70))
    chex.assert_trees_all_close([a[70] for a in jax.tree.leaves(result.copula)], general, rtol=1e-3)
    np.testing.assert_allclose(js.risk.covar(result.forecast, level=0.2), result.covar)


@pytest.mark.exhaustive
def test_standardize_with_garch_margins():
    result, margins = rolling(weight=BOX, standardize=True), []
    for series in RETURNS[:, :WINDOW]:
        mu, *rest, df = markets.parameters(js.risk.fit_garch(series))
        margins.append(js.StudentT(df, mu, markets.scales(series, mu, *rest, df)[:-1]))
    score = _level_set_score(BOX, margins[0].scale * margins[1].scale * 1e4)
    expected = float(_general_fit(js.copulas.Gaussian(0.5), margins, score, 0).rho)
    assert result.copula.rho[0] == pytest.approx(expected, rel=3e-4)
    assert rolling(weight=BOX).copula.rho[0] != pytest.approx(expected, rel=3e-3)


@pytest.mark.release
@pytest.mark.parametrize("method", [exhaustive("level_set"), "likelihood"])
def test_a_subclass_gives_what_the_built_in_family_gives(method):
    own = pickle.loads(pickle.dumps(rolling(copula=OwnClayton(3.0), method=method)))
    built_in = rolling(copula=js.copulas.Clayton(1.0), method=method)
    assert own.converged.all()
    assert not own.at_bound.any()
    np.testing.assert_allclose(own.copula.power, built_in.copula.theta, rtol=1e-4)
    np.testing.assert_allclose(own.covar, built_in.covar, rtol=1e-5)
    assert own.next.covar == pytest.approx(float(built_in.next.covar), rel=1e-5)


@pytest.mark.release
def test_a_search_that_leaves_the_valid_copulas_does_not_converge():
    """Between equal series the likelihood rises until a density is negative."""
    margins = [js.Normal(0.0, SCALES[0])] * 2
    options = {"window": WINDOW, "method": "likelihood", "margins": margins, "copula": Farlie(0.0)}
    assert not js.risk.rolling_covar(RETURNS[0], RETURNS[0], **options).converged.any()


@pytest.mark.exhaustive
def test_a_day_without_a_margin_spoils_only_its_own_windows():
    def fit(scale):
        return rolling(margins=[js.Normal(0.0, scale), js.Normal(0.0, SCALES[1])])

    fit = jax.jit(fit)
    whole, gapped = fit(SCALES[0]), fit(np.where(np.arange(381) == 9, np.nan, SCALES[0]))
    assert np.isfinite(whole.covar).all()
    assert np.isnan(gapped.covar[:10]).all()
    assert not gapped.converged[:10].any()
    np.testing.assert_array_equal(gapped.covar[10:], whole.covar[10:])
    changed = fit(np.where(np.arange(381) > 350, 3 * SCALES[0], SCALES[0]))
    np.testing.assert_array_equal(changed.covar[:51], whole.covar[:51])


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["likelihood", "level_set"])
def test_an_ensemble_of_quantiles_gives_what_its_distribution_gives(method):
    truth = js.copulas.Clayton(2.0)
    returns = stats.norm.ppf(truth.sample(jax.random.key(0), 6000)).T
    members = np.tile(stats.norm.ppf(np.arange(1, 101) / 101), (6001, 1))
    options = {"window": 6000, "level": 0.3, "copula": truth, "method": method}
    found, exact = (
        js.risk.rolling_covar(*returns, margins=[margin] * 2, **options).next
        for margin in (js.Ensemble(members), js.Normal(0.0, np.ones(6001)))
    )
    assert found.converged
    assert found.copula.theta == pytest.approx(float(exact.copula.theta), rel=0.05)


@pytest.mark.release
def test_a_user_s_arrays_still_serve_in_float32_afterwards():
    offset = np.array([0.0, 0.0])

    class Shifted(OwnClayton):
        def cdf(self, u):
            return OwnClayton.cdf(self, u + jnp.broadcast_to(offset, u.shape))

    with jax.enable_x64(False):
        margins = [js.Normal(0.0, scale) for scale in SCALES]
        result = rolling(margins=margins, copula=Shifted(1.0), method="likelihood")
        assert result.covar.dtype == np.float32
        assert result.converged.all()
        assert jax.jit(Shifted(1.0).cdf)(jnp.array([0.5, 0.5])) == pytest.approx(1 / 3)


@pytest.mark.exhaustive
def test_composite_margins_keep_their_days():
    def margins(days):
        first, second = SCALES[:, days, None]
        regimes = js.Mixture([0.9, 0.1], js.Normal(0.0, first * np.array([[1.0, 3.0]])))
        return [regimes, js.Histogram(second * np.array([[-3.0, -1, 1, 3]]), [0.2, 0.6, 0.2])]

    regimes, bins = margins(slice(None))
    result = rolling(margins=[regimes, bins], weight=BOX)  # Some returns lie outside the histogram.
    assert result.converged.all()
    start, score = js.copulas.Gaussian(0.5), _level_set_score(BOX)
    general = _general_fit(start, margins(slice(80, -1)), score, 80)
    assert result.next.copula.rho == pytest.approx(float(general.rho), abs=0.01)
    np.testing.assert_allclose(result.var, -SCALES[1, WINDOW:-1])
    expected = js.risk.covar(js.Joint(result.next.copula, [regimes, bins]), level=0.2)[-1]
    assert js.risk.covar(result.next.forecast, level=0.2) == pytest.approx(float(expected))
    assert js.risk.backtest({"own": result}, *RETURNS).to_pandas().days["own"] == 80


def test_a_level_beyond_the_window_gives_a_warning():
    margins = [js.Normal(0.0, scale) for scale in SCALES]
    with pytest.warns(UserWarning, match="beyond what a window of 300 days.* 0.03 joint events"):
        jax.eval_shape(partial(rolling, margins=margins, method="likelihood", level=0.01))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margins": _margins(slice(-1))}, r"market's margin must have batch shape \(381,\)"),
        ({"margins": _margins()[0]}, "pair of forecasts"),
        ({"margins": _margins() * 2}, "there are 4"),
        ({"margins": [js.MultivariateNormal([0, 0], np.eye(2))] * 2}, "univariate"),
        ({"margins": _margins(), "errors": "pareto"}, "leave out volatility and errors"),
        ({"copula": OwnClayton(-1.0)}, 'given -1.0, which is not "positive"'),
        ({"copula": OwnClayton(np.ones(3))}, "single copula"),
        ({"standardize": "yes"}, "True or False"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rolling(**options)

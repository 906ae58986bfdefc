"""Fits of bare copulas, standard errors on ranks, and the choice among families."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats

import jaxscore as js
from jaxscore.copulas import Clayton, Frank, Gumbel, Rotated, _ranks, pseudo_observations

KEY = jax.random.key(0)
CLAYTON = pv.Bicop(pv.BicopFamily.clayton, 0, np.array([[2.0]]))
U = np.asarray(pseudo_observations(CLAYTON.sample(1000, seeds=[1])))


def _peer_fit(u, *names):
    families = [getattr(pv.BicopFamily, name) for name in names]
    return pv.Bicop.from_data(u, controls=pv.FitControlsBicop(families, preselect_families=False))


def test_a_resample_is_ranked_as_if_its_rows_were_copied():
    rng = np.random.default_rng(0)
    x, counts = rng.integers(0, 9, (30, 2)).astype(float), rng.multinomial(30, [1 / 30] * 30)
    x[counts.argmax(), 1] = np.nan
    copied = np.repeat(x, counts, 0)
    expected = stats.rankdata(copied, axis=0, nan_policy="omit") / ((copied == copied).sum(0) + 1)
    ranked = np.asarray(jax.jit(_ranks.ranked)(x, counts.astype(float)))
    np.testing.assert_allclose(np.repeat(ranked, counts, 0), expected)


@pytest.mark.release
def test_standard_errors_on_ranks_include_their_noise():
    """Over repeated samples of 1,000, the estimate's standard deviation is 0.127."""
    fit = partial(js.fit, Clayton(1.0), score=js.log_score, resamples=200, key=KEY)
    samples = [CLAYTON.sample(1000, seeds=[seed]) for seed in range(1, 5)]
    results = [fit(stats.norm.ppf(sample), ranks=True) for sample in samples]
    assert abs(np.mean([result.standard_error.theta for result in results]) / 0.127 - 1) < 0.15
    expected = _peer_fit(U, "clayton").parameters.item()
    np.testing.assert_allclose(results[0].forecast.theta, expected, rtol=1e-3)
    assert results[0].resampled.theta.shape == (200,)
    with pytest.warns(UserWarning, match="ranks=True"):
        assert fit(U).standard_error.theta < 0.11
    with warnings.catch_warnings(action="error"):
        fit(samples[0])


@pytest.mark.release
def test_a_bare_copula_is_a_forecast_with_uniform_margins():
    def score(forecast, u):
        return js.energy_score(forecast, u, rule=js.rules.Sobol(KEY, 64))

    joint = js.Joint(Clayton(1.0), [js.Uniform(0.0, 1.0)] * 3)
    u = Clayton(2.0).sample(KEY, 200, dim=3)
    expected = js.fit(joint, u, score=score, free=["copula"]).forecast.copula.theta
    np.testing.assert_allclose(js.fit(joint.copula, u, score=score).forecast.theta, expected)


def test_bad_data_for_a_copula():
    with pytest.raises(ValueError, match="Pass ranks=True"):
        js.fit(Clayton(1.0), 3 * U, score=js.log_score)
    with pytest.raises(ValueError, match=r"shape \(T, d\)"):
        js.fit(Clayton(1.0), U[0], score=js.log_score, ranks=True)
    with pytest.raises(TypeError, match="for fitting a copula"):
        js.fit(js.Normal(0, 1), U, score=js.log_score, ranks=True)
    with pytest.raises(ValueError, match="no negative dependence"):
        js.select_copula(np.c_[U, U], families=[Frank(-1.0)])
    with pytest.raises(ValueError, match="pseudo_observations"):
        js.select_copula(3 * U)
    with pytest.raises(ValueError, match="must be one of"):
        js.select_copula(U, families=["claxton"])
    with pytest.raises(ValueError, match="repeats a name"):
        js.select_copula(U, families=["clayton", Clayton])


@pytest.mark.release
def test_selection_by_aic_and_by_a_held_out_score():
    u = np.c_[1 - U[:, 0], U[:, 1]]
    families = ["independence", Clayton, Rotated(Clayton(1), 270), Rotated(Clayton(1), 90)]
    peer, chosen = _peer_fit(u, "clayton"), js.select_copula(u, families=families)
    table = chosen.table.to_pandas()
    assert (table.index[0], chosen.best.degrees) == ("Clayton 90", peer.rotation)
    np.testing.assert_allclose(table.aic.iloc[0], peer.aic(u), atol=1e-3)
    assert table.aic["Independence"] == 0
    assert "Clayton 270" in str(chosen)

    chosen = js.select_copula(U, families={"only": Clayton}, score=js.log_score)
    blocks = np.split(np.arange(1000), 5)
    total = sum(_peer_fit(np.delete(U, b, 0), "clayton").loglik(U[b]) for b in blocks)
    np.testing.assert_allclose(chosen.table.to_pandas().score["only"], -total / 1000, atol=1e-4)


@pytest.mark.exhaustive
def test_the_default_families_match_pyvinecopulib():
    names = "indep", "gaussian", "student", "frank", "clayton", "gumbel", "joe", "bb1"
    for name, turn, theta in [
        ("gumbel", 270, [2.0]),
        ("student", 0, [0.5, 4]),
        ("bb1", 180, [1.0, 1.5]),
    ]:
        truth = pv.Bicop(getattr(pv.BicopFamily, name), turn, np.array(theta)[:, None])
        u = np.asarray(pseudo_observations(truth.sample(1000, seeds=[2])))
        peer, table = _peer_fit(u, *names), js.select_copula(u).table.to_pandas()
        np.testing.assert_allclose(table.aic.iloc[0], peer.aic(u), atol=0.02)
        assert table.index[0].lower().startswith(peer.family.name)


@pytest.mark.exhaustive
def test_selection_in_four_variables():
    u = Rotated(Gumbel(2.0), 180).sample(KEY, 500, dim=4)
    table = js.select_copula(u, families=["gaussian", "gumbel", Rotated(Gumbel(1), 180)]).table
    assert table.to_pandas().parameters.to_dict() == {"Gumbel 180": 1, "Gaussian": 6, "Gumbel": 1}
    assert table.to_pandas().index[0] == "Gumbel 180"

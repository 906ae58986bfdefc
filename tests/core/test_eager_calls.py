"""Calls outside `jit`: new lengths compile nothing, and padding changes no result."""

import jax
import numpy as np
import pytest
from jax import monitoring

import jaxscore as js
from jaxscore.core import host
from jaxscore.runtime import eager, effort
from tests.helpers import BOX, Logistic

RNG = np.random.default_rng(0)
COMPILATIONS = []
monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: COMPILATIONS.append(event) if "jaxpr_to_mlir" in event else None
)

CALLS = {
    "ensemble": lambda x, y: js.crps(js.Ensemble(x, x**2), y, weight=BOX),
    "t": lambda x, y: js.crps(js.StudentT(2 + x[:, 0] ** 2, x[:, 1], 1), y),
    "counts": lambda x, y: js.log_score(js.Normal(x[:, 0], 2.0), y.astype(int)),
    "levels": lambda x, y: js.cdf_level_set_score(
        js.Ensemble(x), y, level=1 / (2 + y**2), weight=BOX
    ),
    "table": lambda x, y: js.crps(js.Normal(np.array([[0.0], [1.0]]), 1), y[None]),
    "cdf": lambda x, y: js.Histogram(np.sort(x), x[:, 1:] ** 2).cdf(y),
    "quantile score": lambda x, y: js.quantile_score(x[:, 0], y, level=0.3),
    "subclass": lambda x, y: js.log_score(Logistic(0.0, 1.0), y),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_length_close_to_one_seen_compiles_nothing(name):
    x, y = RNG.normal(size=(384, 5)), RNG.normal(size=384)
    COMPILATIONS.clear()
    whole = np.asarray(CALLS[name](x, y))
    assert COMPILATIONS
    COMPILATIONS.clear()
    for count in (257, 300, 383):
        part = CALLS[name](x[:count], y[:count])
        assert isinstance(part, jax.Array)
        np.testing.assert_array_equal(part, whole[..., :count])
    assert not COMPILATIONS


def test_a_large_batch_is_scored_in_chunks(monkeypatch):
    monkeypatch.setattr(eager, "_MOST_COPIED", 100)
    x, y = RNG.normal(size=(1003, 2, 2)), RNG.normal(size=(1003, 1))
    wanted = np.abs(x - y[..., None]).mean(-1) - np.abs(x[..., 0] - x[..., 1]) / 4
    np.testing.assert_allclose(js.crps(js.Ensemble(x), y), wanted)
    COMPILATIONS.clear()
    np.testing.assert_allclose(js.crps(js.Ensemble(x[:700]), y[:700]), wanted[:700])
    assert not COMPILATIONS


def test_padding_keeps_weak_types_and_a_copy_of_the_input():
    loc = np.zeros(5, np.float32)
    forecast = js.Normal(loc, [1, 2, 3, 4, 5])
    loc += 1
    score = js.crps(forecast, [0.0] * 5)
    assert score.dtype == np.float32
    np.testing.assert_allclose(score, np.arange(1, 6) * (2**0.5 - 1) / np.pi**0.5, rtol=1e-6)


def test_an_option_that_xla_lacks_does_not_break_a_call(monkeypatch):
    attempts = []
    at_level = effort._at_level.__wrapped__  # which does not cache the made-up option
    monkeypatch.setattr(effort, "_OPTIONS", {"xla_made_up_option": True})
    monkeypatch.setattr(effort, "_at_level", lambda *a: attempts.append(a) or at_level(*a))
    program = jax.jit(lambda power, x: x**power, static_argnums=0)
    for _ in range(2):
        assert effort.run_with_tiered_compilation(program, 2, np.float64(3)) == 9
    assert len(attempts) == 1


def test_a_job_that_runs_often_is_compiled_again(monkeypatch):
    monkeypatch.setattr(effort, "_MOST_BEFORE_RECOMPILING", 15)
    program = jax.jit(lambda power, x: x**power, static_argnums=0)
    compiled = []
    for _ in range(4):
        COMPILATIONS.clear()
        effort.run_with_tiered_compilation(program, 2, np.ones(10))
        compiled.append(bool(COMPILATIONS))
    assert compiled == [True, False, True, False]


@pytest.mark.parametrize("rows", [3, 1000])
def test_a_copy_in_pieces_is_whole_and_finds_nan_in_any_piece(monkeypatch, rows):
    monkeypatch.setattr(host, "_PIECE", 100)
    x = RNG.normal(size=(rows, 7))
    assert host.screened_copy(x)[1]
    np.testing.assert_array_equal(host.sorted_copy(x), np.sort(x))
    x[1, 0] = np.nan
    copy, finite = host.screened_copy(x)
    np.testing.assert_array_equal(copy, x)
    assert not finite

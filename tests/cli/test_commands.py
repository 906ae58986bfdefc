"""The simulation study and the demo, as a user runs them."""

import csv
import re
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxscore.cli import demo, main
from jaxscore.studies import returns

with (Path(__file__).parents[1] / "reference" / "simulation_tables.csv").open() as file:
    CELLS = list(csv.DictReader(file))
EXACT = np.array([float(cell["exact"]) for cell in CELLS]).reshape(5, 12, 10)
LEVELS = np.array([float(cell["level"] or "nan") for cell in CELLS]).reshape(5, 12, 10)[:, 0, :9]


def _rows(text, start, columns):
    lines = [line.split() for line in text.splitlines() if re.match(start, line)]
    return np.array([line[-columns:] for line in lines])


def _tables(text):
    levels = _rows(text, r"Level  ", 10)[:, :9].astype(float)
    return levels, _rows(text, "mean|variance|covariance", 10).astype(float).reshape(5, 12, 10)


@pytest.mark.release
def test_all_600_population_values(capsys, tmp_path):
    assert main(["study", "simulation", "--exact", "--plot", str(tmp_path / "a.png")]) == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    levels, cells = _tables(capsys.readouterr().out)
    np.testing.assert_array_equal(levels, LEVELS)
    np.testing.assert_allclose(cells, EXACT, rtol=0.005, atol=1)


@pytest.mark.release
def test_sampled_tables_and_repeats(capsys):
    assert main(["study", "simulation", "--repeats", "2", "--observations", "50000"]) == 0
    text = capsys.readouterr().out
    levels, cells = _tables(text)
    np.testing.assert_allclose(levels, LEVELS, rtol=0.04, atol=0.001)
    assert np.median(np.abs(cells / EXACT - 1)) < 0.04
    wins = _rows(text, r"Table \d ", 10).astype(int)
    assert wins.shape == (5, 10)
    assert wins.max() == 2
    assert wins.mean() > 1.7


def test_a_bad_option_is_an_error_without_a_traceback(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["study", "simulation", "--repeats", "0"])
    assert "--repeats: must be from 1" in capsys.readouterr().err


def test_the_demo_s_volatility_is_of_earlier_days():
    history = np.random.default_rng(0).normal(size=(25, 2))
    variances = returns.volatility(history, 0.9) ** 2
    np.testing.assert_allclose(variances[1:], 0.9 * variances[:-1] + 0.1 * history[:-1] ** 2)


@pytest.mark.release
@pytest.mark.parametrize("build", [returns.normal_model, returns.tail_model])
def test_no_covar_model_of_the_demo_sees_its_own_day(build):
    history = np.random.default_rng(0).normal(size=(305, 2)) @ np.array([[1, 1], [0, 1]])
    changed = history.copy()
    changed[302:] -= 5
    before, after = (build(a, 300).margins[0].quantile(0.001) for a in (history, changed))
    np.testing.assert_array_equal(before[:3], after[:3])
    assert after[3] < before[3]


@pytest.mark.release
def test_the_demo_shows_each_use(capsys, tmp_path):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):  # which optax needs
        demo.main(picture := tmp_path / "demo.png")
    text = capsys.readouterr().out
    scores = [*map(float, re.findall(r"(?:past|network) +(\d\.\d+)", text))]
    assert scores[2] < scores[0] < scores[1]
    assert re.search(r"Trained.*about right", text)
    assert re.search(r"RiskMetrics.*\d +rejected\nGJR.*not rejected", text)
    assert str(picture) in text
    assert picture.read_bytes().startswith(b"\x89PNG")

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


def test_no_demo_forecast_sees_its_own_day():
    history = np.random.default_rng(0).normal(size=(returns.WINDOW + 5, 2))
    changed = history.copy()
    changed[returns.WINDOW + 2 :] += 1
    for before, after in zip(
        *(returns.rivals(a).values() for a in (history, changed)), strict=True
    ):
        a, b = (jax.tree.leaves(forecast)[-1] for forecast in (before, after))
        np.testing.assert_array_equal(a[:3], b[:3])
        assert not np.array_equal(a[3], b[3])


@pytest.mark.release
def test_the_demo_s_fit_improves_the_held_out_score(capsys):
    with jax.enable_x64(False):
        demo.main()
    text = capsys.readouterr().out.replace("*", "")
    assert (_rows(text, "Independent|Correlated|Last|Weighted", 3).astype(float) > 0).sum() == 12
    before, after = _rows(text, "Before|After", 3).astype(float)
    assert after[0] < before[0]
    assert len(re.findall(r"(Gaussian|Clayton) +(likelihood|level set) +\S+ +yes", text)) == 4

"""The simulation study, as a user runs it."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from jaxscore.cli import main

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

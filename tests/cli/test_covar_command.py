"""`jaxscore covar`, as a user runs it."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxscore as js
from jaxscore.cli import main
from tests import markets
from tests.markets import SHARED, needs_shared

pytestmark = pytest.mark.slow

RETURNS = pd.DataFrame(
    markets.garch_pair(381, seed=4).T,
    pd.bdate_range("2020-01-01", periods=381, name="Date"),
    ["Index", "=Acme[b]"],
)
PRICES = 100 * np.exp(RETURNS.cumsum())
OPTIONS = ["--market", "index", "--window", "300"]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PRICES.to_csv("wide.csv")


@pytest.mark.release
def test_the_command_gives_what_the_library_gives(capsys):
    assert (
        main(
            ["covar", "wide.csv", *OPTIONS, "--box", "0.3", "--out", "daily.csv", "--plot", "a.svg"]
        )
        == 0
    )
    assert "=Acme[b]: CoVaR" in Path("a.svg").read_text(encoding="utf-8")
    printed, daily = capsys.readouterr(), pd.read_csv("daily.csv", parse_dates=["date"])
    assert printed.err == ""
    assert list(daily.date) == list(RETURNS.index[301:])
    assert set(daily.stock) == {"'=Acme[b]"}
    np.testing.assert_allclose(daily.stock_return, RETURNS.iloc[301:, 1], rtol=1e-9)
    for method in ("likelihood", "level_set"):
        result = js.risk.rolling_covar(
            *RETURNS.to_numpy()[1:].T,
            window=300,
            method=method,
            weight=js.weights.Uniform(-0.3, 0.3),
        )
        np.testing.assert_allclose(daily[f"covar_{method}"], result.covar, rtol=1e-6)
        assert re.search(
            rf"=Acme\[b\] +{method} +{result.next.var:#.4g} +{result.next.covar:#.4g}", printed.out
        )

    RETURNS.iloc[1:].to_csv("returns.csv")
    assert main(["covar", "returns.csv", *OPTIONS, "--box", "0.3", "--returns"]) == 0
    assert capsys.readouterr().out == printed.out.replace("log returns", "the file's returns")

    for name, series in PRICES.items():
        series[pd.Timestamp("2020-01-04" if name == "Index" else "2020-01-05")] = 100.0
        series.rename("Close").to_csv(f"{name}.csv")
    assert main(["covar", "=Acme[b].csv", "Index.csv", *OPTIONS, "--box", "0.3"]) == 0
    joined = capsys.readouterr()
    assert joined.out == printed.out
    assert "Dropped 2 of 383 dates" in joined.err


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (PRICES[:301], [], "Too few rows.* share 300"),
        (PRICES.assign(Flat=5.0), [], "Flat is constant"),
        (PRICES.assign(Oil=[1.0, 0.0] + [1.1] * 379), [], "line 3, column 'Oil'.* not positive"),
        (PRICES, ["--stocks", "IBM"], r"no column 'IBM'. The columns are: Index, =Acme\[b\]"),
        (PRICES, ["--stocks", "Index"], "is the market"),
        (PRICES[["Index"]], [], "no stock beside"),
        (PRICES, ["--box", "1e-4"], "units of the returns"),
        (PRICES, ["--out", "./in.csv"], "overwrite an input"),
        (PRICES, ["--out", "nowhere/out.csv"], "folder does not exist"),
        (PRICES, ["--out", "."], "not a folder"),
        (PRICES, ["--plot", "a.doc"], "must end in one of .png"),
        (PRICES, ["--plot", "nowhere/a.png"], "folder does not exist"),
        (PRICES, ["--plot", "a.png", "--out", "a.png"], "the same file"),
    ],
)
def test_an_error_is_one_line(frame, options, message, capsys):
    frame.to_csv("in.csv")
    assert main(["covar", "in.csv", *OPTIONS, *options]) == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    assert re.fullmatch(f"jaxscore: error: .*{message}.*\n", printed.err)


def test_a_missing_file(capsys):
    assert main(["covar", "absent.csv", *OPTIONS]) == 1
    assert capsys.readouterr().err == "jaxscore: error: absent.csv: No such file or directory.\n"


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupted(frame, path, **options):
        path.write_text("half")
        raise KeyboardInterrupt

    (tmp_path / "daily.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", interrupted)
    assert main(["covar", "wide.csv", *OPTIONS, "--box", "0.3", "--out", "daily.csv"]) == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["daily.csv", "wide.csv"]
    assert (tmp_path / "daily.csv").read_text() == "old"


@needs_shared
@pytest.mark.exhaustive
def test_the_paper_s_panel_agrees_with_an_independent_cross_check():
    panel = str(SHARED / "prices" / "paper_panel.csv")
    assert (
        main(["covar", panel, "--market=SP500", "--window=2000", "--box=0.3", "--out=o.csv"]) == 0
    )
    expected = {
        "AA": ([1.83, 1.47], [0.615, 0.793]),
        "MRK": ([1.87, 1.43], [0.547, 0.746]),
        "MCD": ([2.10, 1.47], [0.534, 0.755]),
    }
    for stock, days in pd.read_csv("o.csv").groupby("stock"):
        below = days.filter(regex="^covar").gt(days.market_return, axis=0)
        coverage = below.mul(days.stock_return < days["var"], axis=0).mean()
        np.testing.assert_allclose(100 * coverage, expected[stock][0], atol=0.15)
        np.testing.assert_allclose(days.filter(regex="^rho").mean(), expected[stock][1], atol=0.02)

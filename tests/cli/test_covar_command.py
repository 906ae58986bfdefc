"""`jaxscore covar`, as a user runs it."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxscore as js
from jaxscore.cli import main
from jaxscore.io.prices.returns import read_returns
from jaxscore.io.tables.source import Dialect
from tests import markets
from tests.helpers import SHARED, needs_shared

pytestmark = pytest.mark.slow

RETURNS = pd.DataFrame(
    markets.garch_pair(381, seed=4).T,
    pd.bdate_range("2020-01-01", periods=381, name="Date"),
    ["Index", "=Acme[b]"],
)
PRICES = 100 * np.exp(RETURNS.cumsum())
OPTIONS = ["--market", "index", "--window", "300"]


@pytest.fixture(autouse=True)
def _with_an_input_file(_in_a_new_folder):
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
    assert "Notice" not in re.sub(".*(at a bound|joint events).*", "", printed.err)
    assert printed.out.startswith("Verdict: ")
    assert max(map(len, printed.out.splitlines())) <= 80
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
        own, usual = (
            js.risk.measures(js.marginal(result.forecast, k), level=0.1) for k in ([0, 1], [1, 0])
        )
        added = daily[[f"{name}_{method}" for name in ("delta_covar", "coes", "mes")]]
        np.testing.assert_allclose(added.T, [own.delta_covar, own.coes, usual.mes], rtol=1e-5)
        assert re.search(
            rf"=Acme\[b\] +{method} +{result.next.var:#.4g} +{result.next.covar:#.4g}", printed.out
        )

    RETURNS.iloc[1:].to_csv("returns.csv")
    assert main(["covar", "returns.csv", *OPTIONS, "--box", "0.3", "--returns"]) == 0
    assert (
        capsys.readouterr().out.split()
        == " ".join(printed.out.split()).replace("log returns", "the file's returns").split()
    )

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


def test_a_halt_or_a_late_listing_touches_only_its_own_stock():
    prices = PRICES.assign(
        Halted=PRICES.iloc[:, 1], Late=PRICES.iloc[:, 1], Abroad=PRICES.iloc[:, 1]
    )
    prices.iloc[100:115, 2] = prices.iloc[:50, 3] = prices.iloc[7, 4] = np.nan
    prices.drop(prices.index[200:220]).to_csv("in.csv")
    pairs, notices = read_returns(["in.csv"], "Index", None, Dialect(), given=False)
    whole = pairs["=Acme[b]"]
    np.testing.assert_allclose(whole[:199], RETURNS[1:200], rtol=1e-8)
    np.testing.assert_array_equal(pairs["Halted"], whole.drop(prices.index[100:116]))
    np.testing.assert_array_equal(pairs["Late"], whole[50:])
    np.testing.assert_allclose(pairs["Abroad"].iloc[6], RETURNS[7:9].sum())
    for words in (
        "longest from 2020-05-20 to 2020-06-09",
        "1 pair(s) of returns span",
        "span the 29 days",
    ):
        assert any(words in notice for notice in notices), notices


@pytest.mark.release
def test_the_tail_model_for_each_stock_given_the_market(capsys):
    PRICES.assign(Short=PRICES.iloc[200:, 1]).to_csv("in.csv")
    options = [
        "--m",
        "index",
        "--window=300",
        "--di=0.2",
        "--model",
        "tail",
        "--direction",
        "stock",
    ]
    assert main(["covar", "in.csv", *options, "--out", "daily.csv"]) == 0
    assert "Short is left out" in capsys.readouterr().err
    daily, (market, stock) = pd.read_csv("daily.csv"), RETURNS.to_numpy()[1:].T
    copula, margins = (
        js.copulas.Rotated(js.copulas.Gumbel(2), 180),
        {"volatility": "gjr", "errors": "empirical"},
    )
    result = js.risk.rolling_covar(
        stock, market, window=300, distress=0.2, method="likelihood", copula=copula, **margins
    )
    np.testing.assert_allclose(daily.covar_likelihood, result.covar, rtol=1e-5)
    np.testing.assert_allclose(
        daily.mes_likelihood,
        js.risk.measures(result.forecast, level=0.1, distress=0.2).mes,
        rtol=1e-5,
    )
    np.testing.assert_allclose(
        daily.stock_skew, js.risk.rolling_garch(stock, window=300, **margins).skew, rtol=1e-5
    )
    np.testing.assert_array_equal(
        daily.breach_likelihood, (market[300:] < result.var) & (stock[300:] < result.covar)
    )


@needs_shared
@pytest.mark.exhaustive
@pytest.mark.parametrize("level", [0.1, 0.05])
def test_the_tail_model_holds_its_coverage_on_the_paper_s_panel(level):
    panel = str(SHARED / "prices" / "paper_panel.csv")
    options = ["--market=SP500", "--window=2000", "--model=tail", f"--level={level}", "--out=o.csv"]
    assert main(["covar", panel, *options]) == 0
    for _, hits in pd.read_csv("o.csv").groupby("stock").breach_likelihood:
        assert stats.binomtest(hits.sum(), len(hits), level**2).pvalue > 0.05


def test_a_missing_file(capsys):
    assert main(["covar", "absent.csv", *OPTIONS]) == 1
    assert capsys.readouterr().err == "jaxscore: error: absent.csv: No such file or directory.\n"


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupted(frame, path, **options):
        path.write_text("half")
        raise KeyboardInterrupt

    (tmp_path / "daily.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", interrupted)
    command = ["score", "wide.csv", "--obs", "Index", "--members", "=Acme[b]", "--out", "daily.csv"]
    assert main(command) == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["daily.csv", "wide.csv"]
    assert (tmp_path / "daily.csv").read_text() == "old"


@needs_shared
@pytest.mark.exhaustive
def test_the_paper_s_panel_agrees_with_an_independent_cross_check(capsys):
    panel = str(SHARED / "prices" / "paper_panel.csv")
    assert (
        main(["covar", panel, "--market=SP500", "--window=2000", "--box=0.3", "--out=o.csv"]) == 0
    )
    assert "--model tail" in capsys.readouterr().out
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

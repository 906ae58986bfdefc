"""`jaxscore covar` with `--last`, `--next`, `--brief` and `--model evt`."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxscore as js
from jaxscore.cli import covar, main
from jaxscore.cli.covar_brief import brief_fit_notices, first_notices, print_brief
from jaxscore.cli.covar_report import next_table
from jaxscore.risk._copula_ranges import Family
from jaxscore.risk._rolling_covar import METHODS, Design
from jaxscore.studies.covar import Stock, usable_pairs
from tests import markets
from tests.helpers import SHARED, needs_shared

MARKET, STOCK = markets.garch_pair(380, seed=4)
RETURNS = pd.DataFrame(
    {"M": MARKET, "Weak": markets.garch_pair(380, rho=0.2, seed=4)[1], "Z": STOCK, "=A": STOCK},
    pd.bdate_range("2020-01-01", periods=380, name="Date"),
)
COMMAND = ["covar", "in.csv", "--market=M", "--returns", "--window=300"]


@pytest.fixture(autouse=True)
def _with_an_input_file(_in_a_new_folder):
    RETURNS.to_csv("in.csv")


@pytest.mark.release
def test_the_last_days_are_those_of_the_full_run(capsys):
    command = [*COMMAND, "--model=evt", "--standardize", "--level=0.05"]
    assert main([*command, "--out=all.csv", "--next=a.csv"]) == 0
    full = capsys.readouterr()
    assert "beyond what a window of 300 days can support" in full.err
    assert re.search(r"^1= +=A .*\n1= +Z .*\n3 +Weak ", full.out, re.MULTILINE)
    assert "too few" in full.out
    assert main([*command, "--last=2", "--out=two.csv", "--next=b.csv"]) == 0
    short = capsys.readouterr().out
    assert short.startswith("Verdict: 2 day(s) have too few events")
    assert "p(" not in short
    every, two, first, second = (pd.read_csv(f"{name}.csv") for name in ("all", "two", "a", "b"))
    expected = every.groupby("stock").tail(2).reset_index(drop=True)
    pd.testing.assert_frame_equal(two, expected, rtol=1e-3, atol=1e-6)
    pd.testing.assert_frame_equal(second, first, rtol=1e-3, atol=1e-6)
    assert list(first.stock) == ["'=A", "Z", "Weak"]
    assert set(first.after) == {"2021-06-15"}

    copula = js.copulas.Rotated(js.copulas.Gumbel(2), 180)
    options = {"copula": copula, "volatility": "gjr", "errors": "pareto", "standardize": True}
    with pytest.warns(UserWarning, match="joint events"):
        result = js.risk.rolling_covar(MARKET, STOCK, window=300, level=0.05, **options)
    assert first.covar_level_set[1] == pytest.approx(float(result.next.covar), rel=1e-5)
    assert first["var"][1] == pytest.approx(float(result.next.var), rel=1e-5)


def _stock(name, delta, breaches, pvalue, converged=True):
    risks = {key: np.full(2, -0.01234) for key in ("var", "covar", "coes", "mes")}
    risks |= {"delta_covar": np.full(2, delta), "at_bound": np.zeros(2, bool)}
    risks["converged"] = np.array([True, converged])
    row = {"days": 1000, "breaches": breaches, "coverage_pvalue": pvalue}
    copulas, rows = {m: {} for m in METHODS}, {(m,): row for m in METHODS}
    return Stock(name, RETURNS[-1:], copulas, dict.fromkeys(METHODS, risks), {}, rows)


def test_the_brief_report_of_twenty_stocks(capsys):
    stocks = [_stock(f"S{i}", -0.001 * (i + 1), 10, 1.0, converged=i > 5) for i in range(17)]
    stocks += [_stock("Tied", -0.017, 25, 1e-4), _stock("Gone", np.nan, 10, 1.0)]
    stocks += [_stock("Top", -0.05, 10, 1.0)]
    design = Design(300, 0.1, 0.1, "level_set", Family(js.copulas.Gaussian), True, True)
    print_brief(stocks, design, False, "log returns", "Try another.")
    lines = capsys.readouterr().out.strip().splitlines()
    assert len(lines) <= 28
    assert max(map(len, lines)) <= 80
    assert re.match(r"Verdict: .* 1 of 20 .* 1\.07% of days.* Try another\.", " ".join(lines))
    rows = [line.split() for line in lines[-20:]]
    assert [row[:2] for row in rows[:4]] == [
        ["1", "Top"],
        ["2=", "S16"],
        ["2=", "Tied"],
        ["4", "S15"],
    ]
    assert (rows[2][-1], rows[-1][:2]) == ("rejected", ["-", "Gone"])
    assert list(next_table(stocks, "float64")["rank"].fillna(0)) == [1, 2, 2, *range(4, 20), 0]
    assert list(brief_fit_notices(stocks)) == [
        "The next day's fit did not converge for S0, S1, S2, S3 and 2 more."
    ]
    assert first_notices(list("abcdef"))[2:] == [
        "c",
        "There are 3 more notices. Leave out --brief to see them.",
    ]
    print_brief([_stock("A", -1.0, 2, 1e-5)], design._replace(level=0.01), False, "", "")
    assert "too few events" in capsys.readouterr().out


def test_a_stock_that_has_stopped_trading_does_not_stop_the_job():
    flat = RETURNS[["M", "Z"]].assign(Z=np.where(np.arange(380) < 200, STOCK, 0.0))
    pairs = {"Z": flat, "Weak": RETURNS[["M", "Weak"]][:-1], "=A": RETURNS[["M", "=A"]]}
    kept, notices = usable_pairs(pairs, 100, None, 1)
    assert list(kept) == ["Weak", "=A"]
    assert notices[0].startswith("Z is left out")
    assert notices[-1].startswith("Weak ends on 2021-06-14")
    assert list(usable_pairs(pairs, 100, None, None)[0]) == list(pairs)
    with pytest.raises(ValueError, match="constant on the last days"):
        usable_pairs({"Z": flat}, 100, None, 1)


def test_released_abbreviations_keep_their_meaning(monkeypatch):
    seen = []
    monkeypatch.setattr(covar, "run", seen.append)
    assert main([*COMMAND, "--l", "0.2", "--b=0.3", "--n", "--st", "Z", "--la", "5", "--br"]) == 0
    assert main([*COMMAND, "--le=0.2", "--bo", "0.3", "--no", "--sto", "Z", "--ne", "n.csv"]) == 0
    assert [(a.level, a.box, a.no_cache, a.stocks) for a in seen] == [(0.2, 0.3, True, ["Z"])] * 2
    assert [(a.last, a.brief, a.next) for a in seen] == [(5, True, None), (None, False, "n.csv")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--next=in.csv"], "overwrite an input"),
        (["--next=a.csv", "--out=./a.csv"], "--out and --next name the same file"),
        (["--next=nowhere/a.csv"], "folder does not exist"),
    ],
)
def test_next_is_checked_before_the_work(options, message, capsys):
    assert main([*COMMAND, *options]) == 1
    assert message in capsys.readouterr().err


@needs_shared
@pytest.mark.exhaustive
def test_the_evt_model_holds_its_coverage_on_the_paper_s_panel():
    panel = str(SHARED / "prices" / "paper_panel.csv")
    options = ["--market=SP500", "--window=2000", "--model=evt", "--out=o.csv"]
    assert main(["covar", panel, *options]) == 0
    for _, hits in pd.read_csv("o.csv").groupby("stock").breach_likelihood:
        assert stats.binomtest(hits.sum(), len(hits), 0.01).pvalue > 0.05

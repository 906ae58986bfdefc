"""`jaxscore covar`."""

import argparse
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxscore.cli import options, pictures
from jaxscore.cli.covar_report import daily_series, day_name, doubts, report
from jaxscore.cli.terminal import notify
from jaxscore.copulas._base import named_families
from jaxscore.core.progress import progress_bar
from jaxscore.risk._copula_ranges import Family
from jaxscore.risk._rolling_covar import Design
from jaxscore.risk._windows import FEWEST_DAYS
from jaxscore.studies.covar import Stock, study, total_steps
from jaxscore.weights import Uniform

_LONG_HALT = 20


def _copula_names() -> str:
    return ", ".join(dict.fromkeys(kind._names[0] for kind in named_families().values()))


def _family(text: str) -> Family:
    found = re.fullmatch(r"(.+?)(90|180|270)?", re.sub("[-_ :]", "", text.lower()))
    kind = found and named_families().get(found[1])
    if not found or not kind:
        raise argparse.ArgumentTypeError(f"must be one of {_copula_names()}, not {text}")
    return Family(kind, (int(found[2]),) if found[2] else ())


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "covar",
        help="forecast and backtest CoVaR from daily prices",
        description="Forecast the market's CoVaR, given each stock's distress, from a GARCH-copula "
        "model that is refitted every day. The copula is fitted by likelihood and by the CDF "
        "level-set score, and the two are backtested.",
    )
    add = parser.add_argument
    add("prices", nargs="+", metavar="PRICES", help="one wide file, or a file an asset")
    add("--market", required=True, metavar="NAME", help="a column, or a file without its suffix")
    add("--stocks", nargs="+", action="extend", metavar="NAME", help="default: every other column")
    days = options.integer_from(FEWEST_DAYS)
    add("--window", type=days, default=1000, metavar="DAYS", help="default: 1000")
    add("--level", type=options.probability, default=0.1, metavar="P", help="default: 0.1")
    add("--distress", type=options.probability, metavar="P", help="default: the level")
    add(
        "--copula",
        type=_family,
        default="gaussian",
        metavar="FAMILY",
        help=f"{_copula_names()}, or a rotation such as gumbel-180; default: gaussian",
    )
    add("--errors", choices=["t", "normal"], default="t", help="of the GARCH models; default: t")
    add(
        "--box",
        type=options.positive,
        metavar="B",
        help="weigh returns from -B to B; default: 25 standard deviations of the first window",
    )
    add("--returns", action="store_true", help="the files hold returns, not prices")
    add("--out", metavar="FILE", help="write the daily series as CSV")
    pictures.add_option(parser, "each CoVaR over time, with its breaches")
    options.add_computing(parser)
    options.add_dialect(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from jaxscore.io._output import check_output, write_csv
    from jaxscore.io._returns import read_returns

    if arguments.out is not None:
        check_output(arguments.out, arguments.prices)
    pictures.check(arguments, arguments.prices)
    returns, notices = read_returns(
        arguments.prices,
        arguments.market,
        arguments.stocks,
        options.dialect_of(arguments),
        given=arguments.returns,
    )
    _check(returns, arguments.window, arguments.box)
    notify([*notices, *_oddities(returns, arguments.box)])
    design = Design(
        arguments.window,
        arguments.level,
        arguments.distress or arguments.level,
        "level_set",
        arguments.copula,
        arguments.errors == "t",
        arguments.box is None,
    )
    stocks = analyse(returns, design, arguments.box, arguments.dtype)
    if arguments.out is not None:
        write_csv(daily_series(returns, stocks), arguments.out)
    units = "the file's returns" if arguments.returns else "log returns"
    report(returns, stocks, design, units)
    notify(doubts(stocks))
    if arguments.plot is not None:
        notify(pictures.draw_covar(arguments.plot, returns, stocks, units))


def _check(returns: Any, window: int, box: float | None) -> None:
    if len(returns) <= window:
        raise ValueError(
            f"Too few rows: a window of {window} days needs more returns than that, but the series "
            f"share {len(returns)}. Lower --window, or give more days."
        )
    for name, series in returns.items():
        # Prices that grow at a constant rate give returns that differ by rounding alone.
        if np.ptp(series.iloc[:window]) <= 1e-9 * series.iloc[:window].abs().max():
            where = " over the first window" if np.ptp(series) > 1e-9 * series.abs().max() else ""
            raise ValueError(f"{name} is constant{where}, so it has no variance to model.")
        if box is not None and (outside := (series.abs() > box).mean()) > 0.5:
            raise ValueError(
                f"{outside:.0%} of the returns of {name} lie outside --box {box:g}. Give it in the "
                "units of the returns, or leave it out."
            )


def _oddities(returns: Any, box: float | None) -> Iterator[str]:
    for name, series in returns.items():
        run = series.groupby((series.diff() != 0).cumsum()).transform("size")
        if run.max() >= _LONG_HALT:
            yield (
                f"{name} has {run.max():,} equal returns in a row from {day_name(run.idxmax())}, "
                "which distort the fits that include them."
            )
        if box is not None and (outside := (series.abs() > box).mean()) > 0.01:
            yield f"{outside:.0%} of the returns of {name} lie outside --box {box:g}."


def analyse(returns: Any, design: Design, box: float | None, dtype: str) -> list[Stock]:
    """The market is the first column."""
    (_, market), *stocks = ((name, series.to_numpy()) for name, series in returns.items())
    weight = None if box is None else Uniform(-box, box)
    steps = total_steps(len(returns), design.window, len(stocks))
    with progress_bar("Fitting and backtesting", steps) as advance:
        return list(study(market, dict(stocks), design, weight, dtype, advance))

"""`jaxscore covar`."""

import argparse
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxscore.cli import options, pictures
from jaxscore.cli.covar_report import daily_series, doubts, report
from jaxscore.cli.terminal import notify
from jaxscore.copulas._base import named_families
from jaxscore.core.progress import progress_bar
from jaxscore.core.text import day_name
from jaxscore.risk._copula_ranges import Family
from jaxscore.risk._garch_model import ERRORS, VOLATILITIES, Model
from jaxscore.risk._rolling_covar import Design
from jaxscore.risk._windows import FEWEST_DAYS
from jaxscore.studies.covar import study, total_steps
from jaxscore.weights import Uniform

_LONG_HALT = 20
_ADVICE = "Try --model tail: GJR volatility, empirical errors, and a copula with a dependent tail."
_MODELS = {"paper": ("garch", "t", "gaussian"), "tail": ("gjr", "empirical", "gumbel-180")}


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
        "--model",
        choices=list(_MODELS),
        default="paper",
        help="paper, the default, is GARCH, t errors and a Gaussian copula; tail is GJR, empirical "
        "errors and gumbel-180. The next three options override its parts",
    )
    add("--volatility", choices=VOLATILITIES)
    add("--errors", type=lambda text: text.replace("-", "_"), choices=ERRORS)
    add(
        "--copula",
        type=_family,
        metavar="FAMILY",
        help=f"{_copula_names()}, or a rotation such as gumbel-180",
    )
    add(
        "--direction",
        choices=["market", "stock"],
        default="market",
        help="whose risk to forecast, given the other's distress; default: market",
    )
    add(
        "--box",
        type=options.positive,
        metavar="B",
        help="weigh returns from -B to B; default: 25 standard deviations of the first window",
    )
    add("--returns", action="store_true", help="the files hold returns, not prices")
    add("--out", metavar="FILE", help="write the daily series as CSV, .xlsx or .parquet")
    options.add_missing(parser)
    pictures.add_option(parser, "the ranking, and each CoVaR with its breaches")
    options.add_computing(parser)
    group = options.add_dialect(parser)
    group.add_argument(
        "--timezone", metavar="ZONE", help="the market's, such as Europe/Paris, for stamps in UTC"
    )
    parser.abbreviations = {"--m": "--market", "--di": "--distress"}
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from jaxscore.io._output import check_output, write_table
    from jaxscore.io._returns import read_returns

    if arguments.out is not None:
        check_output(arguments.out, arguments.prices)
    pictures.check(arguments, arguments.prices)
    pairs, notices = read_returns(
        arguments.prices,
        arguments.market,
        arguments.stocks,
        options.dialect_of(arguments),
        given=arguments.returns,
        missing=arguments.missing,
    )
    pairs, short = _long_enough(pairs, arguments.window)
    for pair in pairs.values():
        _check(pair, arguments.window, arguments.box)
        notices += _oddities(pair, arguments.box)
    notify(dict.fromkeys([*notices, *short]))
    volatility, errors, copula = _MODELS[arguments.model]
    design = Design(
        arguments.window,
        arguments.level,
        arguments.distress or arguments.level,
        "level_set",
        arguments.copula or _family(copula),
        default_weight=arguments.box is None,
        **Model.named(arguments.volatility or volatility, arguments.errors or errors)._asdict(),
    )
    of_stock = arguments.direction == "stock"
    weight = None if arguments.box is None else Uniform(-arguments.box, arguments.box)
    with progress_bar("Fitting and backtesting", total_steps(pairs, design.window)) as advance:
        stocks = list(study(pairs, design, weight, of_stock, advance))
    if arguments.out is not None:
        write_table([daily_series(stocks, of_stock, arguments.dtype)], arguments.out)
    units = "the file's returns" if arguments.returns else "log returns"
    volatility, errors, copula = _MODELS["tail"]
    is_tail = design.model == Model.named(volatility, errors) and design.family == _family(copula)
    report(stocks, design, of_stock, units, "" if is_tail else _ADVICE)
    notify(doubts(stocks, design))
    if arguments.plot is not None:
        notify(pictures.draw_covar(arguments.plot, stocks, design, of_stock, units))


def _long_enough(pairs: Mapping[str, Any], window: int) -> tuple[dict[str, Any], list[str]]:
    """The stocks that can be tested, and a notice for each of the others."""
    kept = {name: pair for name, pair in pairs.items() if len(pair) > window}
    if not kept:
        raise ValueError(
            f"Too few rows: a window of {window} days needs more returns than that, but the series "
            f"share {max(map(len, pairs.values()))}. Lower --window, or give more days."
        )
    return kept, [
        f"{name} is left out: it shares {len(pair):,} returns with the market, too few."
        for name, pair in pairs.items()
        if name not in kept
    ]


def _check(returns: Any, window: int, box: float | None) -> None:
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

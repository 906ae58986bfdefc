"""The command `jaxscore covar`, which forecasts and backtests CoVaR from daily prices.

The conditional value at risk (CoVaR) is a quantile of one asset's return, given that another asset
is in distress.
"""

import argparse
import re
from collections.abc import Callable
from itertools import groupby

from jaxscore.cli import options
from jaxscore.cli.covar_brief import brief_fit_notices, first_notices, print_brief
from jaxscore.cli.terminal import notify
from jaxscore.copulas._base import named_families
from jaxscore.core.progress import progress_bar
from jaxscore.risk._copula_ranges import Family
from jaxscore.risk._garch_model import ERRORS, VOLATILITIES, Model
from jaxscore.risk._rolling_covar import Design
from jaxscore.risk._windows import FEWEST_DAYS
from jaxscore.studies.covar import study, total_steps, usable_pairs
from jaxscore.weights import Uniform

_ADVICE = "Try --model evt, or --model tail, which allow for joint crashes."
# Each model's volatility, errors and copula.
_MODELS = {
    "paper": ("garch", "t", "gaussian"),
    "tail": ("gjr", "empirical", "gumbel-180"),
    "evt": ("gjr", "pareto", "gumbel-180"),
}


def _copula_names() -> str:
    """Return the first name of each copula family, joined by commas."""
    families = named_families()
    return ", ".join(next(names) for _, names in groupby(families, families.get))


def _family(text: str) -> Family:
    """Parse a copula family and its optional rotation, such as gumbel-180."""
    found = re.fullmatch(r"(.+?)(90|180|270)?", re.sub("[-_ :]", "", text.lower()))
    kind = found and named_families().get(found[1])
    if not found or not kind:
        raise argparse.ArgumentTypeError(f"must be one of {_copula_names()}, not {text}")
    return Family(kind, (int(found[2]),) if found[2] else ())


def register(add_command: Callable[..., options.Parser]) -> None:
    """Declare the command and its options."""
    parser = add_command(
        "covar",
        help="forecast and backtest CoVaR from daily prices",
        description="Forecast the market's CoVaR, given each stock's distress, from a GARCH-copula "
        "model that is refitted every day. The copula is fitted by likelihood and by the CDF "
        "level-set score, and the two are backtested.",
    )
    add = parser.add_argument
    add("prices", nargs="+", metavar="PRICES", help="one wide file, or one file per asset")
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
        "errors and gumbel-180; evt is tail with Pareto errors. The next three options override "
        "its parts",
    )
    add("--volatility", choices=VOLATILITIES)
    add("--errors", type=lambda text: text.replace("-", "_"), choices=ERRORS)
    copulas = f"{_copula_names()}, or a rotation such as gumbel-180"
    add("--copula", type=_family, metavar="FAMILY", help=copulas)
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
    add(
        "--standardize",
        action="store_true",
        help="in the fit by level set, count every day equally instead of by its volatility",
    )
    add(
        "--last",
        type=options.integer_from(1),
        metavar="N",
        help="fit only the last N days and the next",
    )
    add("--brief", action="store_true", help="print only the verdict, the ranking and the warnings")
    add("--returns", action="store_true", help="the files hold returns, not prices")
    add("--out", metavar="FILE", help="write the daily series as CSV, .xlsx or .parquet")
    add("--next", metavar="FILE", help="write the next day's measures, with one row per stock")
    options.add_missing(parser)
    options.add_plot(parser, "the ranking, and each CoVaR with its breaches")
    options.add_computing(parser)
    add = options.add_dialect(parser)
    add("--timezone", metavar="ZONE", help="the market's, such as Europe/Paris, for stamps in UTC")
    parser.abbreviations = {
        "--m": "--market",
        "--di": "--distress",
        "--l": "--level",
        "--b": "--box",
        "--n": "--no-cache",
        "--st": "--stocks",
    }
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Read the prices, run the study, print the report, and write any files that were asked for."""
    from jaxscore.cli.covar_report import daily_table, fit_notices, next_table, print_report
    from jaxscore.io._output import write_table
    from jaxscore.io.prices.returns import read_returns

    options.check_outputs(
        arguments.prices, plot=arguments.plot, out=arguments.out, next=arguments.next
    )
    every_pair, notices = read_returns(
        arguments.prices,
        arguments.market,
        arguments.stocks,
        options.dialect_of(arguments),
        given=arguments.returns,
        missing=arguments.missing,
    )
    pairs, data_notices = usable_pairs(every_pair, arguments.window, arguments.box, arguments.last)
    notices = list(dict.fromkeys([*data_notices, *notices]))
    notify(first_notices(notices) if arguments.brief else notices)
    volatility, errors, copula = _MODELS[arguments.model]
    design = Design(
        arguments.window,
        arguments.level,
        arguments.distress or arguments.level,
        "level_set",
        arguments.copula or _family(copula),
        default_weight=arguments.box is None,
        **Model.named(arguments.volatility or volatility, arguments.errors or errors)._asdict(),
        standardize=arguments.standardize,
    )
    of_stock = arguments.direction == "stock"
    weight = None if arguments.box is None else Uniform(-arguments.box, arguments.box)
    steps = total_steps(pairs, design.window, arguments.last)
    with progress_bar("Fitting and backtesting", steps) as advance:
        stocks = list(study(pairs, design, weight, of_stock, arguments.last, advance))
    if arguments.out is not None:
        write_table([daily_table(stocks, of_stock, arguments.dtype)], arguments.out)
    if arguments.next is not None:
        write_table([next_table(stocks, arguments.dtype)], arguments.next)
    units = "the file's returns" if arguments.returns else "log returns"
    is_tail = design.asymmetric and design.empirical and design.family == _family("gumbel-180")
    report = stocks, design, of_stock, units, "" if is_tail else _ADVICE
    if arguments.brief:
        print_brief(*report)
        notify(brief_fit_notices(stocks))
    else:
        print_report(*report, is_cut=arguments.last is not None)
        notify(fit_notices(stocks, design))
    notify(filter(None, [design.overreach]))
    if arguments.plot is not None:
        from jaxscore.cli.pictures import draw_covar

        notify(draw_covar(arguments.plot, stocks, design, of_stock, units))

"""The command `jaxscore study survey`, which prints the paper's Table 6."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxscore.cli import options
from jaxscore.cli.terminal import notify, print_table, with_progress
from jaxscore.studies import survey as study

if TYPE_CHECKING:
    from jaxscore.io._survey import SurveyPanel

_TITLES = {"gdp": "GDP", "core_inflation": "Core inflation"}


def _round(text: str) -> str:
    """Parse the name of a survey round, such as 2021Q3."""
    if not (found := re.fullmatch(r"(\d{4})-?Q([1-4])", text.upper())):
        raise argparse.ArgumentTypeError(f"must be a round such as 2021Q3, not {text}")
    return f"{found[1]}Q{found[2]}"


def register(add_command: Callable[..., options.Parser]) -> None:
    """Declare the command and its options."""
    parser = add_command(
        "survey",
        help="the paper's Table 6",
        description="Pool the year-ahead forecasts of the ECB Survey of Professional Forecasters "
        "on a rolling window, and compare the pools with the simple average.",
    )
    add = parser.add_argument
    add("rounds", metavar="ROUNDS", help="the ECB's zip of individual rounds, or a folder of them")
    add(
        "--outcomes",
        nargs="+",
        action="extend",
        required=True,
        metavar="FILE",
        help="a folder or files named gdp, inflation and unemployment, or VARIABLE=FILE",
    )
    for name, least, default, meaning in (
        ("--window", 1, 48, "the rounds in each fit"),
        ("--delay", 0, 0, "the latest outcomes left out of a fit; 3 were unpublished at the time"),
        ("--max-missing", 0, 7, "keep the forecasters who miss at most this many rounds"),
        ("--horizon", 1, 4, "of the Diebold-Mariano tests, in rounds"),
    ):
        text = f"{meaning}; default: {default}"
        add(name, type=options.integer_from(least), default=default, metavar="N", help=text)
    text = "the width at which the open end bins are closed; default: 0.5"
    add("--end-width", type=options.positive, default=0.5, metavar="W", help=text)
    add("--first", type=_round, default="1999Q1", metavar="ROUND", help="default: 1999Q1")
    add("--last", type=_round, default="2021Q3", metavar="ROUND", help="default: 2021Q3")
    options.add_plot(parser, "the pools' weights over time")
    options.add_computing(parser)
    options.add_dialect(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Read the survey and its outcomes, fit the pools, and print the comparison."""
    from jaxscore.io._survey import read_ecb_spf
    from jaxscore.io.survey.outcomes import outcome_files

    files = outcome_files(arguments.outcomes)
    options.check_outputs([arguments.rounds, *files.values()], plot=arguments.plot)
    survey = read_ecb_spf(arguments.rounds, end_width=arguments.end_width)
    notices, variables = list(survey.notices), {}
    for name, file in files.items():
        title = _TITLES.get(name, name.capitalize())
        variables[title] = _read_variable(survey.panel(name), title, file, arguments, notices)
    notify(notices)
    settings = arguments.window, arguments.delay, arguments.horizon
    panels = study.pad_to_one_shape([variable.panel for variable in variables.values()])
    pools = [study.compare_pools(panel, *settings) for panel in with_progress(panels, "Pooling")]
    results = dict(zip(variables, pools, strict=True))
    _print_report(variables, results, arguments)
    if arguments.plot is not None:
        from jaxscore.cli.pictures import draw_pools

        draw_pools(arguments.plot, variables, results)


def _print_report(
    variables: dict[str, study.Variable],
    results: dict[str, study.PoolResults],
    arguments: argparse.Namespace,
) -> None:
    """Print the data that each variable uses, and then Table 6."""
    print_table(
        "The panels",
        ["Variable", "Forecasters", "Rounds", "Gaps filled", "Tested"],
        (
            [
                title,
                " ".join(map(str, one.forecasters)),
                f"{one.rounds[0]} to {one.rounds[-1]}",
                str(one.filled),
                str(results[title].weights.shape[1]),
            ]
            for title, one in variables.items()
        ),
        labels=3,
    )
    print_table(
        "Table 6: the pool's mean score less the simple average's, x 10^3; lower is better.\n"
        f"Window {arguments.window}, delay {arguments.delay}. "
        "* and + mark a gain that is significant at 5% and at 10%.",
        ["Variable", "Fitted by", *(f"Judged by {name}" for name in study.KERNELS)],
        (
            [title, fitted, *map(_marked_difference, result.difference[i], result.pvalue[i])]
            for title, result in results.items()
            for i, fitted in enumerate(study.KERNELS)
        ),
        labels=2,
    )
    if arguments.delay < 3:
        print("These fits use outcomes that were published later. --delay 3 leaves those out.")


def _marked_difference(difference: float, pvalue: float) -> str:
    """Return the difference in thousandths, marked * if significant at 5% and + if at 10%."""
    return f"{1e3 * difference:.2f}{'*' if pvalue < 0.05 else '+' if pvalue < 0.1 else ' '}"


def _read_variable(
    panel: "SurveyPanel", title: str, file: Path, arguments: argparse.Namespace, notices: list[str]
) -> study.Variable:
    """Read a variable's outcomes, and select the rounds and forecasters to study.

    Anything that the user should know about the data is appended to `notices`.
    """
    from jaxscore.io.survey.outcomes import read_outcomes

    y, remarks = read_outcomes(file, panel.targets, options.dialect_of(arguments))
    rounds = np.array(panel.rounds)
    wanted = (rounds >= arguments.first) & (rounds <= arguments.last)
    used = wanted & ~np.isnan(y) & panel.present.any(1)
    notices += remarks
    if (lacking := np.flatnonzero(wanted & ~used)).size:
        notices.append(
            f"{title}: left out {lacking.size} round(s) without an outcome or a forecast, such as "
            f"{rounds[lacking[0]]}, for {panel.targets[lacking[0]]}."
        )
    tested = used.sum() - arguments.window - arguments.delay
    if tested <= arguments.horizon:
        raise ValueError(
            f"{title} has {used.sum()} rounds with an outcome from {arguments.first} to "
            f"{arguments.last}, too few for the window, the delay and a test. Lower --window."
        )
    quarters = [4 * int(name[:4]) + int(name[5]) for name in rounds[used]]
    if absent := quarters[-1] - quarters[0] + 1 - len(quarters):
        notices.append(f"{title}: {absent} round(s) in between are absent; the windows skip them.")
    experts = study.regular_experts(np.asarray(panel.forecast.probs)[used], arguments.max_missing)
    if experts.kept.sum() < 2:
        raise ValueError(f"{title} has fewer than two regular forecasters. Raise --max-missing.")
    edges = np.asarray(panel.forecast.edges)[used, 0]
    if outside := int(((y[used] < edges[:, 0]) | (y[used] > edges[:, -1])).sum()):
        notices.append(f"{title}: {outside} outcome(s) lie beyond the closed end bins.")
    if outside > used.sum() / 2:
        raise ValueError(f"{file}: most outcomes lie beyond every bin. They must be in per cent.")
    average = np.ones(experts.kept.sum(), edges.dtype)
    arrays = study.Panel(edges, experts.probs, y[used].astype(edges.dtype), average)
    forecasters = np.array(panel.forecasters)[experts.kept]
    return study.Variable(arrays, rounds[used], forecasters, experts.filled)

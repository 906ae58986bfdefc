"""`jaxscore study survey`."""

import argparse
import re
from typing import Any, NamedTuple

import numpy as np

from jaxscore.cli import options, pictures
from jaxscore.cli.terminal import notify, print_table, with_progress
from jaxscore.studies import survey as study

_TITLES = {"gdp": "GDP", "core_inflation": "Core inflation"}


class _Studied(NamedTuple):
    panel: study.Panel
    rounds: np.ndarray
    forecasters: np.ndarray
    filled: int


def _round(text: str) -> str:
    if not (found := re.fullmatch(r"(\d{4})-?Q([1-4])", text.upper())):
        raise argparse.ArgumentTypeError(f"must be a round such as 2021Q3, not {text}")
    return f"{found[1]}Q{found[2]}"


def register(studies: Any) -> None:
    parser = studies.add_parser(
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
    add(
        "--end-width",
        type=options.positive,
        default=0.5,
        metavar="W",
        help="the width at which the open end bins are closed; default: 0.5",
    )
    add("--first", type=_round, default="1999Q1", metavar="ROUND", help="default: 1999Q1")
    add("--last", type=_round, default="2021Q3", metavar="ROUND", help="default: 2021Q3")
    pictures.add_option(parser, "the pools' weights over time")
    options.add_computing(parser)
    options.add_dialect(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from jaxscore.io._outcomes import outcome_files
    from jaxscore.io._survey import read_ecb_spf

    files = outcome_files(arguments.outcomes)
    pictures.check(arguments, [arguments.rounds, *files.values()])
    survey = read_ecb_spf(arguments.rounds, end_width=arguments.end_width)
    notices, studied = list(survey.notices), {}
    for variable, file in files.items():
        title = _TITLES.get(variable, variable.capitalize())
        studied[title] = _prepared(survey.panel(variable), title, file, arguments, notices)
    notify(notices)
    settings = arguments.window, arguments.delay, arguments.horizon
    alike = with_progress(study.of_one_shape([one.panel for one in studied.values()]), "Pooling")
    results = dict(zip(studied, [study.gaps(panel, *settings) for panel in alike], strict=True))
    _report(studied, results, arguments)
    if arguments.plot is not None:
        pictures.draw_pools(arguments.plot, studied, results)


def _report(
    studied: dict[str, _Studied], results: dict[str, study.Gaps], arguments: argparse.Namespace
) -> None:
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
            for title, one in studied.items()
        ),
        labels=3,
    )
    print_table(
        "Table 6: the pool's mean score less the simple average's, x 10^3; lower is better.\n"
        f"Window {arguments.window}, delay {arguments.delay}. "
        "* and + mark a gain that is significant at 5% and at 10%.",
        ["Variable", "Fitted by", *(f"Judged by {name}" for name in study.KERNELS)],
        (
            [title, fitted, *map(_marked, result.difference[i], result.pvalue[i])]
            for title, result in results.items()
            for i, fitted in enumerate(study.KERNELS)
        ),
        labels=2,
    )
    if arguments.delay < 3:
        print("These fits use outcomes that were published later. --delay 3 leaves those out.")


def _marked(difference: float, pvalue: float) -> str:
    return f"{1e3 * difference:.2f}{'*' if pvalue < 0.05 else '+' if pvalue < 0.1 else ' '}"


def _prepared(
    panel: Any, title: str, file: Any, arguments: argparse.Namespace, notices: list[str]
) -> _Studied:
    from jaxscore.io._outcomes import read_outcomes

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
    return _Studied(arrays, rounds[used], np.array(panel.forecasters)[experts.kept], experts.filled)

"""`jaxscore score`."""

import argparse
from functools import partial
from typing import Any

from jaxscore.cli import options, pictures
from jaxscore.cli.score_values import SCORES
from jaxscore.cli.terminal import notify

_EXAMPLES = """examples:
  jaxscore score rain.csv --obs rain --members 'rainfc.*'
  jaxscore score long.csv --obs observed --members first:last --case date \\
      --variable-dim station --select KSEA KPDX
  jaxscore score hub/model-output --obs-file hub/target-data/time-series.csv
  jaxscore score new.zarr old.zarr --obs-file analysis.nc --area-weights --plot scores.png"""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "score",
        help="score and compare forecasts in files",
        description="Mean scores of ensembles or quantiles, with their standard errors.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    several = partial(add, nargs="+", action="extend", default=[], metavar="NAME")
    add(
        "forecasts",
        nargs="+",
        metavar="FORECASTS",
        help="CSV, .xlsx, Parquet, .npz, NetCDF, Zarr, or folders",
    )
    add("--obs-file", metavar="FILE", help="observations, which are joined by their labels")
    several("--obs", help="the observation's column or array; one a variable")
    several(
        "--members",
        action="append",
        help="names, patterns ('m*') or ranges (m1:m9); once a variable",
    )
    several("--case", help="the columns that identify a case")
    add("--variable-dim", metavar="NAME", help="the column, dimension or axis that lists variables")
    several("--select", metavar="VALUE", help="the values of --variable-dim to use; default: all")
    add("--member-dim", metavar="NAME", help="the column, dimension or axis that lists members")
    several("--by", help="give the means for each value of these labels")
    several(
        "--cluster", help="the labels that dependent cases share; default in archives: the start"
    )
    add("--reference", metavar="MODEL", help="to compare with; default: a baseline, or the first")
    add("--area-weights", action="store_true", help="weigh cases by the cosine of their latitude")
    several("--scores", choices=SCORES, help=f"of {', '.join(SCORES)}; default: those that suit")
    several(
        "--threshold", type=options.finite, metavar="X", help="add the Brier score of exceeding X"
    )
    for end in ("low", "high"):
        several(
            f"--{end}", type=float, metavar="X", help=f"the weight's {end} end, or one a variable"
        )
    add("--uniform", action="store_true", help="h is a density between the ends, not 1")
    add("--order", type=options.positive, default=0.5, help="of the variogram score; default: 0.5")
    add("--fair", action="store_true", help="pair no member with itself")
    add("--omit-nan", action="store_true", help="score a case by the members that it has")
    options.add_missing(parser)
    add("--out", metavar="FILE", help="write a row a case, as CSV, .xlsx or .parquet")
    pictures.add_option(parser, "the calibration, and the scores by group")
    options.add_computing(parser)
    add = options.add_dialect(parser).add_argument
    add("--start", metavar="NAME", help="the label of the time that a lead is added to")
    add("--lead-unit", choices=["minutes", "hours", "days", "weeks", "months"])
    add("--ignore-units", action="store_true", help="take differently named units as the same")
    parser.abbreviations = {"--ob": "--obs", "--c": "--case", "--l": "--low"}
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from jaxscore.cli.score_report import reference_among, remarks, report
    from jaxscore.cli.score_tally import Tally
    from jaxscore.io._archive import Request
    from jaxscore.io._archive_files import models_in
    from jaxscore.io._ensemble_rows import Selection
    from jaxscore.io._forecasts import read_forecasts
    from jaxscore.io._output import check_output, write_table

    observed = [arguments.obs_file] if arguments.obs_file else []
    models = models_in(arguments.forecasts, [*observed, *filter(None, [arguments.out])])
    inputs = [*observed, *(path for files in models.values() for path in files)]
    if arguments.out is not None:
        check_output(arguments.out, inputs)
    pictures.check(arguments, inputs)
    selection = Selection(
        arguments.obs, *(getattr(arguments, name) for name in Selection._fields[1:])
    )
    others = (getattr(arguments, name) for name in Request._fields[2:])
    archive = read_forecasts(models, Request(selection, options.dialect_of(arguments), *others))
    tally = Tally(archive, arguments)
    if arguments.out is None:
        for _ in tally.frames():
            pass
    else:
        write_table(tally.frames(), arguments.out)
    reference = reference_among(list(tally.scored), arguments.reference)
    notify(dict.fromkeys([*archive.notices, *tally.notices, *remarks(tally)]))
    report(tally, reference)
    if arguments.plot is not None:
        pictures.draw_scores(arguments.plot, tally)

"""The command `jaxscore score`, which scores and compares the forecasts in files."""

import argparse
from collections.abc import Callable
from functools import partial

from jaxscore.cli import options
from jaxscore.cli.terminal import notify
from jaxscore.verification.options import SCORES, Options

_EXAMPLES = """examples:
  jaxscore score rain.csv --obs rain --members 'rainfc.*'
  jaxscore score long.csv --obs observed --members first:last --case date \\
      --variable-dim station --select KSEA KPDX
  jaxscore score hub/model-output --obs-file hub/target-data/time-series.csv
  jaxscore score new.zarr old.zarr --obs-file analysis.nc --area-weights --plot scores.png"""


def register(add_command: Callable[..., options.Parser]) -> None:
    """Declare the command and its options."""
    parser = add_command(
        "score",
        help="score and compare forecasts in files",
        description="Mean scores of ensembles or quantiles, with their standard errors.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    several = partial(add, nargs="+", action="extend", default=[], metavar="NAME")
    formats = "CSV, .xlsx, Parquet, .npz, NetCDF, Zarr, or folders"
    add("forecasts", nargs="+", metavar="FORECASTS", help=formats)
    add("--obs-file", metavar="FILE", help="observations, which are joined by their labels")
    several("--obs", help="the observation's column or array; one per variable")
    members = "names, patterns ('m*') or ranges (m1:m9); once per variable"
    several("--members", action="append", help=members)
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
            f"--{end}", type=float, metavar="X", help=f"the weight's {end} end, or one per variable"
        )
    add("--uniform", action="store_true", help="h is a density between the ends, not 1")
    add("--order", type=options.positive, default=0.5, help="of the variogram score; default: 0.5")
    add("--interaction", type=options.finite, metavar="X", help="of centred_mcrps; default: 8 / d")
    add("--fair", action="store_true", help="pair no member with itself")
    add("--omit-nan", action="store_true", help="score a case by the members that it has")
    options.add_missing(parser)
    add("--out", metavar="FILE", help="write one row per case, as CSV, .xlsx or .parquet")
    options.add_plot(parser, "the calibration, and the scores by group")
    options.add_computing(parser)
    add = options.add_dialect(parser)
    add("--start", metavar="NAME", help="the label of the time that a lead is added to")
    add("--lead-unit", choices=["minutes", "hours", "days", "weeks", "months"])
    add("--ignore-units", action="store_true", help="take differently named units as the same")
    parser.abbreviations = {
        "--ob": "--obs",
        "--c": "--case",
        "--l": "--low",
        "--i": "--ignore-units",
    }
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Score the forecasts, print the report, and write any files that were asked for."""
    from jaxscore.cli.score_report import print_report
    from jaxscore.io._output import write_table
    from jaxscore.io.archives.archive import Request
    from jaxscore.io.archives.archive_files import find_model_files
    from jaxscore.io.archives.ensemble_rows import Selection
    from jaxscore.io.archives.forecasts import read_forecasts
    from jaxscore.verification.alignment import case_table
    from jaxscore.verification.summary import choose_reference
    from jaxscore.verification.tally import Tally

    observed = [arguments.obs_file] if arguments.obs_file else []
    models = find_model_files(arguments.forecasts, [*observed, *filter(None, [arguments.out])])
    inputs = [*observed, *(path for files in models.values() for path in files)]
    options.check_outputs(inputs, arguments.plot, arguments.out)

    # The fields of these three records are named after the flags that set them.
    flag, dialect = partial(getattr, arguments), options.dialect_of(arguments)
    selection = Selection(arguments.obs, *map(flag, Selection._fields[1:]))
    request = Request(selection, dialect, *map(flag, Request._fields[2:]))
    scoring = Options(*map(flag, Options._fields))

    path = arguments.forecasts[0] if len(arguments.forecasts) == 1 else None
    tally = Tally(read_forecasts(models, request), scoring, dialect, path, bool(arguments.plot))
    if scoring.needs_observed_weight:
        tally.choose_weight(read_forecasts(models, request))
    if arguments.out is None:
        for _ in tally.score_pieces():
            pass
    else:
        write_table(map(case_table, tally.score_pieces()), arguments.out)
    reference = choose_reference(list(tally.scored), arguments.reference)
    notify(dict.fromkeys(tally.notices()))
    print_report(tally, reference)
    if arguments.plot is not None:
        from jaxscore.cli.pictures import draw_scores

        draw_scores(arguments.plot, tally)

"""The command `jaxscore score`, which scores and compares the forecasts in files."""

import argparse
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from inspect import signature

from jaxscore.cli import options
from jaxscore.cli.terminal import notify
from jaxscore.verification import verify
from jaxscore.verification._options import CHOICES, SCORES

_EXAMPLES = """examples:
  jaxscore score rain.csv --obs rain --members 'rainfc.*'
  jaxscore score long.csv --obs observed --members first:last --case date \\
      --variable-dim station --select KSEA KPDX
  jaxscore score hub/model-output --obs-file hub/target-data/time-series.csv
  jaxscore score new.zarr old.zarr --obs-file analysis.nc --area-weights --plot scores.png
  jaxscore score draws.csv --obs-file truth.csv --role draw=member --where target=deaths"""
_ROLES = (
    "say what a label is: model, case, start, lead, valid, variable, member, level, type, value, "
    "observation, version or description"
)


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
    pairs = partial(several, type=_pair)
    pairs("--role", metavar="LABEL=ROLE", help=_ROLES)
    pairs("--where", metavar="LABEL=VALUE", help="keep only these values, which may be patterns")
    pairs(
        "--join", metavar="THEIRS=OURS", help="pair a label of the observations with the forecasts'"
    )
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
    add("--transform", choices=CHOICES["transform"], help="score on this scale")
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
    add("--lead-unit", choices=CHOICES["lead_unit"], help="for a lead that states none")
    weekly = "how daily observations make up the week that ends at the valid time"
    add("--weekly", choices=CHOICES["weekly"], help=weekly)
    add("--ignore-units", action="store_true", help="take differently named units as the same")
    parser.abbreviations = {
        "--ob": "--obs",
        "--c": "--case",
        "--l": "--low",
        "--i": "--ignore-units",
        "--r": "--reference",
        "--t": "--threshold",
    }
    parser.set_defaults(run=run)


def _pair(text: str) -> tuple[str, str]:
    """Parse NAME=VALUE."""
    name, sign, value = text.partition("=")
    if not (name and sign):
        raise argparse.ArgumentTypeError(f"must have the form NAME=VALUE, not {text}")
    return name, value


def run(arguments: argparse.Namespace) -> None:
    """Pass the options to `verify`, whose keywords are named after them, and print its report."""
    keywords = {n: a for n, a in vars(arguments).items() if n in signature(verify).parameters}
    where = defaultdict[str, list[str]](list)
    for name, value in arguments.where:
        where[name].append(value)
    keywords |= {"roles": dict(arguments.role), "where": where, "join": dict(arguments.join)}
    report = verify(observations=arguments.obs_file, keep_cases=False, **keywords)
    notify(report.notices)
    print(report, flush=True)

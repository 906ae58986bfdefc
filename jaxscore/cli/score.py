"""`jaxscore score`."""

import argparse
import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxscore import weights
from jaxscore.cli import options
from jaxscore.cli.terminal import notify, print_table
from jaxscore.core.text import printable
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.scores.chunks import score_in_chunks
from jaxscore.scores.distances import energy_score, variogram_score
from jaxscore.scores.named import crps, lpm_score, mcrps
from jaxscore.scores.support import support_warning

_SCORES = ("crps", "energy", "variogram", "mcrps", "lpm", "fair_variogram")
_EXAMPLES = """examples:
  jaxscore score rain.csv --obs rain --members 'rainfc.*'
  jaxscore score wide.csv --obs T.obs --members 'T.*' --obs P.obs --members 'P.*'
  jaxscore score long.csv --obs observed --members first:last --case date \\
      --variable-dim station --select KSEA KPDX
  jaxscore score grid.nc --obs analysis --members forecast --by lead"""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "score",
        help="score ensemble forecasts in a file",
        description="Mean scores of the ensembles in a file, with their standard errors.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    several = partial(add, nargs="+", action="extend", default=[], metavar="NAME")
    add("file", metavar="FILE", help="CSV, .xlsx, Parquet, .npz or NetCDF")
    several("--obs", required=True, help="the observation's column or array; one a variable")
    several(
        "--members",
        action="append",
        required=True,
        help="names, patterns ('m*') or ranges (m1:m9); once a variable",
    )
    several("--case", help="the columns that identify a case")
    add("--variable-dim", metavar="NAME", help="the column, dimension or axis that lists variables")
    several("--select", metavar="VALUE", help="the values of --variable-dim to use; default: all")
    add("--member-dim", metavar="NAME", help="the column, dimension or axis that lists members")
    several("--by", help="give the means for each value of these columns")
    several(
        "--scores",
        choices=_SCORES,
        help=f"of {', '.join(_SCORES)}; default: crps, or energy and variogram",
    )
    for end in ("low", "high"):
        several(
            f"--{end}", type=float, metavar="X", help=f"the weight's {end} end, or one a variable"
        )
    add("--uniform", action="store_true", help="h is a density between the ends, not 1")
    add("--order", type=options.positive, default=0.5, help="of the variogram score; default: 0.5")
    add("--fair", action="store_true", help="pair no member with itself")
    add("--omit-nan", action="store_true", help="score a case by the members that it has")
    several("--missing", type=float, metavar="X", help="numbers that mark a missing value")
    add("--out", metavar="FILE", help="write a score a case as CSV")
    options.add_computing(parser)
    options.add_dialect(parser, dates=False)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from jaxscore.io._ensemble_cases import cases_of
    from jaxscore.io._ensemble_files import read_rows
    from jaxscore.io._ensemble_rows import Selection
    from jaxscore.io._output import check_output, write_csv

    if arguments.out is not None:
        check_output(arguments.out, [arguments.file])
    selection = Selection(
        arguments.obs, *(getattr(arguments, name) for name in Selection._fields[1:])
    )
    rows = read_rows(arguments.file, selection, options.dialect_of(arguments))
    fewest = 2 if arguments.fair or "fair_variogram" in arguments.scores else 1
    cases = cases_of(rows, arguments.file, arguments.missing, arguments.omit_nan, fewest)
    causes = Counter(cause for cause in cases.skipped if cause)
    skipped = [f"Skipped {count:,} case(s) with {cause}." for cause, count in causes.items()]
    if not len(cases.y):
        raise ValueError(" ".join(["No case can be scored.", *skipped]))
    total, count, dim = cases.members.shape
    names = list(dict.fromkeys(arguments.scores or (["crps"] if dim == 1 else _SCORES[1:3])))
    ends = _ends(arguments, dim, names)
    scores = {name: np.full(len(cases.skipped), np.nan) for name in names}
    for name in names:
        scores[name][cases.skipped == ""] = _scored(name, cases, ends, arguments)
    notify(dict.fromkeys([*cases.notices, *_remarks(arguments, names, ends, cases.y)]))
    if arguments.out is not None:
        labels = cases.labels.rename(columns=lambda c: f"{c}_" if c in (*names, "skipped") else c)
        write_csv(labels.assign(**scores, skipped=cases.skipped), arguments.out)
    shown = ", ".join(cases.variables[:6]) + (", ..." if dim > 6 else "")
    by = list(dict.fromkeys(rows.selection.by))
    print_table(
        f"{total:,} case(s) of {count:,} member(s) and {dim:,} variable(s): {printable(shown)}.\n"
        "Lower is better. The standard errors take the cases as independent.",
        [*by, "Score", "Mean", "s.e.", "Cases"],
        _means(cases.labels, by, scores),
        labels=len(by) + 1,
    )
    print("\n".join(map(printable, skipped)) or "Skipped no cases.")


def _ends(arguments: argparse.Namespace, dim: int, names: list[str]) -> np.ndarray:
    if not {len(arguments.low), len(arguments.high)} <= {0, 1, dim}:
        raise ValueError(f"--low and --high take one value, or one for each of {dim} variable(s).")
    if not arguments.high and {"mcrps", "lpm"} & set(names):
        raise ValueError("mcrps and lpm need a bounded weight: pass --high, above the data.")
    if arguments.uniform and not (arguments.low and arguments.high):
        raise ValueError("--uniform needs --low and --high.")
    if {"variogram", "fair_variogram"} & set(names) and dim == 1:
        raise ValueError("The variogram score needs two or more variables.")
    ends = arguments.low or [-math.inf], arguments.high or [math.inf]
    return np.stack([np.broadcast_to(end, dim) for end in ends])


def _weight(ends: np.ndarray, arguments: argparse.Namespace) -> Any:
    return (weights.Uniform if arguments.uniform else weights.Lebesgue)(*ends)


def _scored(name: str, cases: Any, ends: np.ndarray, arguments: argparse.Namespace) -> np.ndarray:
    omit_nan = bool(np.isnan(cases.members).any())
    if name == "crps":  # of several variables, the mean of theirs
        members = np.where(np.isnan(cases.members).any(2, keepdims=True), np.nan, cases.members)
        total = 0.0
        for own in np.unique(ends, axis=1).T:
            alike = (own == ends.T).all(1)
            score = partial(crps, weight=_weight(own, arguments), fair=arguments.fair)
            inputs = members[..., alike].swapaxes(1, 2), cases.y[:, alike]
            total += score_in_chunks(score, partial(Ensemble, omit_nan=omit_nan), *inputs).sum(1)
        return np.asarray(total / ends.shape[1])
    weighted: dict[str, Callable[..., Any]] = {
        "energy": energy_score,
        "mcrps": mcrps,
        "lpm": lpm_score,
    }
    score = partial(variogram_score, order=arguments.order, fair=name == "fair_variogram")
    if name in weighted:
        score = partial(weighted[name], weight=_weight(ends, arguments), fair=arguments.fair)
    return score_in_chunks(
        score, partial(MultivariateEnsemble, omit_nan=omit_nan), cases.members, cases.y
    )


def _remarks(
    arguments: argparse.Namespace, names: list[str], ends: np.ndarray, y: np.ndarray
) -> Iterator[str]:
    if "variogram" in names and (arguments.fair or arguments.low or arguments.high):
        yield "--fair, --low and --high do not apply to the variogram score."
    if "fair_variogram" in names and (arguments.low or arguments.high):
        yield "--low and --high do not apply to the fair variogram score."
    if "crps" in names and y.shape[1] > 1:
        yield "crps is the mean of each variable's own."
    if warning := support_warning(y, _weight(ends, arguments), y.shape[1:]):
        yield warning


def _means(labels: Any, by: list[str], scores: dict[str, np.ndarray]) -> Iterator[list[str]]:
    def rows(key: Any, places: Any) -> Iterator[list[str]]:
        for name, values in scores.items():
            own = values[places][~np.isnan(values[places])]
            mean = f"{own.mean():#.6g}" if len(own) else "-"
            error = f"{own.std(ddof=1) / math.sqrt(len(own)):#.3g}" if len(own) > 1 else "-"
            yield [*map(str, key), name, mean, error, f"{len(own):,}"]

    if by:
        for key, group in labels.groupby(by, sort=False, dropna=False):
            yield from rows(key, group.index.to_numpy())
    yield from rows(["(all)"] * len(by), slice(None))

"""Runs a verification from its inputs to its report."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd

from jaxscore.core.labels import is_data_array
from jaxscore.io._output import check_outputs, write_table
from jaxscore.io.archives.archive import Request, Source
from jaxscore.io.archives.archive_files import files_at, find_model_files
from jaxscore.io.archives.forecasts import read_forecasts
from jaxscore.io.tables.source import FilePath
from jaxscore.verification._alignment import case_table
from jaxscore.verification._options import Options
from jaxscore.verification._report import Report
from jaxscore.verification._summary import choose_reference, summarise, summary_table
from jaxscore.verification._tally import Tally
from jaxscore.verification._text import report_text


def run(
    forecasts: object,
    observations: object,
    request: Request,
    options: Options,
    reference: str | None,
    out: FilePath | None,
    plot: FilePath | None,
    keep_cases: bool,
) -> Report:
    """Read and score the archive, write any files that were asked for, and return the report."""
    observed = None
    if observations is not None:
        name = (
            os.fspath(observations)
            if isinstance(observations, str | os.PathLike)
            else "the observations"
        )
        observed = name, _source(observations, "observations")
    others = observed[1] if observed and isinstance(observed[1], Sequence) else []
    sources = _sources(forecasts, [*others, *filter(None, [out])])
    files = [path for own in sources.values() if isinstance(own, Sequence) for path in own]
    check_outputs([*others, *files], plot=plot, out=out)

    archive = read_forecasts(sources, observed, request)
    tally, tables = Tally(archive, options, count_ranks=plot is not None), list[pd.DataFrame]()

    def case_tables() -> Iterator[pd.DataFrame]:
        for models in tally.score_pieces():
            if out is not None or keep_cases or not tables:
                table = case_table(models) if out is not None or keep_cases else pd.DataFrame()
                tables.append(table if keep_cases else table.iloc[:0].copy())
                yield table
        choose_reference(list(tally.scored), reference)  # A wrong name must leave no file behind.

    if out is None:
        for _ in case_tables():
            pass
    else:
        write_table(case_tables(), out)
    reference = choose_reference(list(tally.scored), reference)
    notices = list(tally.notices())
    rows = [
        row
        for score, totals in tally.totals().items()
        for row in summarise(score, totals, archive.grouping, reference, notices)
    ]
    if plot is not None:
        from jaxscore.verification._picture import draw_scores

        draw_scores(plot, tally, rows)
    roles = [(side, *pair) for side, own in archive.roles.items() for pair in own.items()]
    skipped = [(*key, count) for key, count in tally.skipped.items()]
    return Report(
        cases=pd.concat(tables, ignore_index=True),
        summary=summary_table(rows, archive.grouping.by),
        notices=list(dict.fromkeys(notices)),
        roles=pd.DataFrame(roles, columns=["source", "label", "role"]),
        skipped=pd.DataFrame(skipped, columns=["model", "cause", "cases"]),
        text=report_text(tally, archive.roles, rows),
    )


def _paths(value: object) -> list[str] | None:
    """Return a path or a list of paths as a list, or None for anything else."""
    items = value if isinstance(value, list | tuple) else [value]
    paths = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    return paths if len(paths) == len(items) > 0 else None


def _source(value: object, name: str) -> Source:
    """Return the data of one model or of the observations, or raise an error that names it."""
    if paths := _paths(value):
        for path in paths:
            Path(path).stat()  # This raises an error if the path does not exist.
        return [file for path in paths for file in files_at(path)]
    if isinstance(value, pd.Series):
        return value.to_frame("value" if value.name is None else value.name)
    if isinstance(value, pd.DataFrame) or is_data_array(value):
        return value
    raise TypeError(
        f"{name} must be a path, a list of paths, a DataFrame or an xarray object, not "
        f"{type(value).__name__}. To pass several models, name them in a dict."
    )


def _sources(forecasts: object, others: Sequence[FilePath]) -> Mapping[str, Source]:
    """Return each model's data by its name. A search of a folder leaves out the `others`."""
    if paths := _paths(forecasts):
        return find_model_files(paths, others)
    if isinstance(forecasts, Mapping) and not is_data_array(forecasts) and forecasts:
        return {str(name): _source(own, f"forecasts[{name!r}]") for name, own in forecasts.items()}
    return {"forecasts": _source(forecasts, "forecasts")}

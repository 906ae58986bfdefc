"""Reading the published figures that the survey's forecasts are scored against."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxscore.io.survey.rounds import first_month
from jaxscore.io.tables.dated import date_column, sort_by_date
from jaxscore.io.tables.dates import dates
from jaxscore.io.tables.names import folded
from jaxscore.io.tables.numbers import is_numeric, numbers
from jaxscore.io.tables.source import Dialect, file_error
from jaxscore.io.tables.table import Table
from jaxscore.io.tables.table_reader import read_table

_WORDS = {
    "gdp": ("gdp", "growth"),
    "core_inflation": ("core",),
    "inflation": ("infl", "hicp"),
    "unemployment": ("unemp",),
}


def outcome_files(given: Sequence[str]) -> dict[str, Path]:
    """Return the file of outcomes for each variable.

    Each item of `given` is a folder, a file that is named after its variable, or `VARIABLE=FILE`.
    """
    files: dict[str, Path] = {}
    for text in given:
        label, _, rest = text.partition("=")
        named = {label: Path(rest)} if rest and not Path(text).exists() else None
        path = Path(rest if named else text)
        path.stat()
        inside = sorted(path.glob("[!.~]*")) if path.is_dir() else [path]
        for name, file in (named or {file.name: file for file in inside}).items():
            matching = (v for v, words in _WORDS.items() if any(w in folded(name) for w in words))
            variable = next(matching, None)
            if variable is None and not path.is_dir():
                advice = f"as in inflation={file}; the variables are {', '.join(_WORDS)}"
                raise file_error(str(file), f"name its variable, {advice}")
            if variable is not None and files.setdefault(variable, file) != file:
                raise file_error(str(file), f"{files[variable]} also holds {variable}; give one")
    if not files:
        raise ValueError(f"No file of outcomes is named after one of {', '.join(_WORDS)}.")
    return {variable: files[variable] for variable in _WORDS if variable in files}


def read_outcomes(
    path: Path, targets: Sequence[str], dialect: Dialect
) -> tuple[np.ndarray, list[str]]:
    """Return the figure for each target month or quarter, or NaN if it has none, and the notices.

    The file may date a figure by any day in its period.
    """
    table = read_table(path, dialect)
    if (dated := date_column(table)) is None:
        raise table.error(f"none of the columns holds dates: {', '.join(table.names[:20])}")
    values = numbers(table, [_value_column(table, dated)])
    present = np.flatnonzero(~np.isnan(values[:, 0]))
    series = sort_by_date(table, present, dates(table, dated), values, ["value"])[0]["value"]
    step = 3 if "Q" in targets[0].upper() else 1
    periods = (12 * series.index.year + series.index.month - 1) // step * step
    if periods.has_duplicates or (len(periods) > 2 and np.diff(periods).min() > step):
        raise table.error(f"there must be one figure per {'month' if step == 1 else 'quarter'}")
    return series.set_axis(periods).reindex(map(first_month, targets)).to_numpy(), table.notices


def _value_column(table: Table, dated: int) -> int:
    """Return the one numeric column besides the dates, preferring one named Value or OBS_VALUE."""
    columns = [j for j, name in enumerate(table.names) if name and j != dated]
    columns = [j for j in columns if is_numeric(table, j)]
    columns = [j for j in columns if folded(table.names[j]) in ("obsvalue", "value")] or columns
    if len(columns) != 1:
        raise table.error(f"there must be one column of figures, not {len(columns)}; name it Value")
    return columns[0]

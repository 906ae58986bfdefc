"""The published figures that survey forecasts are judged against."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxscore.io._dated import by_date, date_column
from jaxscore.io._dates import dates
from jaxscore.io._names import folded
from jaxscore.io._numbers import is_numeric, numbers
from jaxscore.io._source import Dialect, fault
from jaxscore.io._survey_rounds import first_month
from jaxscore.io._table import Table
from jaxscore.io._table_reader import read_table

_WORDS = {
    "gdp": ("gdp", "growth"),
    "core_inflation": ("core",),
    "inflation": ("infl", "hicp"),
    "unemployment": ("unemp",),
}


def outcome_files(given: Sequence[str]) -> dict[str, Path]:
    """By variable, from folders, files named after their variable, and `VARIABLE=FILE`."""
    files: dict[str, Path] = {}
    for text in given:
        label, _, rest = text.partition("=")
        named = {label: Path(rest)} if rest and not Path(text).exists() else None
        path = Path(rest if named else text)
        path.stat()
        inside = sorted(path.glob("[!.~]*")) if path.is_dir() else [path]
        for name, file in (named or {file.name: file for file in inside}).items():
            variable = next(
                (v for v, words in _WORDS.items() if any(w in folded(name) for w in words)), None
            )
            if variable is None and not path.is_dir():
                raise fault(
                    str(file),
                    f"name its variable, as in inflation={file}; one of {', '.join(_WORDS)}",
                )
            if variable is not None and files.setdefault(variable, file) != file:
                raise fault(str(file), f"{files[variable]} also holds {variable}; give one")
    if not files:
        raise ValueError(f"No file of outcomes is named after one of {', '.join(_WORDS)}.")
    return {variable: files[variable] for variable in _WORDS if variable in files}


def read_outcomes(
    path: Path, targets: Sequence[str], dialect: Dialect
) -> tuple[np.ndarray, list[str]]:
    """The figure for each target month or quarter, or NaN; any day in a period may date it."""
    table = read_table(path, dialect)
    if (dated := date_column(table)) is None:
        raise table.fault(f"none of the columns holds dates: {', '.join(table.names[:20])}")
    values = numbers(table, [_value_column(table, dated)])
    present = np.flatnonzero(~np.isnan(values[:, 0]))
    series = by_date(table, present, dates(table, dated), values, ["value"])[0]["value"]
    step = 3 if "Q" in targets[0].upper() else 1
    periods = (12 * series.index.year + series.index.month - 1) // step * step
    if periods.has_duplicates or (len(periods) > 2 and np.diff(periods).min() > step):
        raise table.fault(f"there must be one figure a {'month' if step == 1 else 'quarter'}")
    return series.set_axis(periods).reindex(map(first_month, targets)).to_numpy(), table.notices


def _value_column(table: Table, dated: int) -> int:
    columns = [
        j for j, name in enumerate(table.names) if name and j != dated and is_numeric(table, j)
    ]
    columns = [j for j in columns if folded(table.names[j]) in ("obsvalue", "value")] or columns
    if len(columns) != 1:
        raise table.fault(f"there must be one column of figures, not {len(columns)}; name it Value")
    return columns[0]

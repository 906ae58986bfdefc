"""One interface to the columns of a text table, a workbook or a Parquet file."""

import os
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.core.extras import imported
from jaxscore.io.tables.numbers import numbers
from jaxscore.io.tables.rows import require_cells
from jaxscore.io.tables.source import (
    MAX_BYTES,
    PARQUET,
    Dialect,
    FilePath,
    file_error,
    first_bytes,
    media_type,
    too_large,
)
from jaxscore.io.tables.table_reader import read_table


class Place(NamedTuple):
    """The position of each row in its file, for use in messages."""

    word: str  # "line" for text, "row" for Parquet, or "entry" for a grid
    numbers: np.ndarray


class Columns(NamedTuple):
    """A table's column names, with functions that read columns as numbers or as labels."""

    source: str
    names: list[str]
    numbers: Callable[[list[int]], np.ndarray]
    labels: Callable[[int], np.ndarray]
    place: Place
    notices: list[str]


def read_columns(path: FilePath, dialect: Dialect) -> Columns:
    """Return the columns of a text table, a workbook or a Parquet file."""
    if media_type(first_bytes(path)) == PARQUET:
        return _read_parquet(os.fspath(path))
    table = read_table(path, dialect)
    return Columns(
        table.source,
        table.names,
        lambda columns: numbers(table, columns),
        lambda column: table.text(column).astype(object),
        Place("line", table.lines),
        table.notices,
    )


def _read_parquet(source: str) -> Columns:
    """Return the columns of a Parquet file, including any named pandas index."""
    parquet, arrow = imported("pyarrow.parquet", "parquet"), imported("pyarrow", "parquet")
    if Path(source).stat().st_size > MAX_BYTES:
        raise too_large(source)
    try:
        with parquet.ParquetFile(source) as file:
            require_cells(file.metadata.num_rows * file.metadata.num_columns, source)
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            if sum(group.total_byte_size for group in groups) > 2 * MAX_BYTES:
                raise too_large(source, "unpacks to")
            table = file.read()
    except (arrow.ArrowException, OSError) as error:
        raise file_error(source, f"the Parquet file is damaged ({error})") from None
    # As floats, long integers with nulls among them would lose digits.
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if not isinstance(index, dict) or index["name"] in (None, *frame):
            continue  # An index is already a column, unless it is stored as a range.
        if len(steps := range(index["start"], index["stop"], index["step"])) == len(frame):
            frame.insert(0, str(index["name"]), steps)
    names = list(frame.columns)

    def floats(columns: list[int]) -> np.ndarray:
        return np.stack([as_float_array(frame.iloc[:, j], source, names[j]) for j in columns], 1)

    place = Place("row", np.arange(1, len(frame) + 1))
    return Columns(source, names, floats, lambda j: stripped(frame.iloc[:, j]), place, [])


def as_float_array(values: np.ndarray | pd.Series, source: str, name: str) -> np.ndarray:
    """Return the values as floats, or raise an error that names the column."""
    if values.dtype.kind not in "biufO":
        raise file_error(source, f"it holds {values.dtype}, not numbers", column=name)
    try:
        if isinstance(values, pd.Series):
            return values.to_numpy(float, na_value=np.nan)
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise file_error(source, "it does not hold one number per cell", column=name) from None


def stripped(values: np.ndarray | pd.Series) -> np.ndarray:
    """Return labels as trimmed text with composed accents. Numbers and times are unchanged."""
    values = np.asarray(values)
    if values.dtype.kind not in "OSU":
        return values
    codes, distinct = pd.factorize(values.ravel().astype(object))
    texts = (a.decode(errors="replace") if isinstance(a, bytes) else str(a) for a in distinct)
    texts = (unicodedata.normalize("NFC", text.strip()) for text in texts)
    return np.array([*texts, ""], object)[codes].reshape(values.shape)

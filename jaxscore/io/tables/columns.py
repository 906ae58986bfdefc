"""One interface to the columns of a text table, a workbook or a Parquet file."""

import os
import unicodedata
from collections.abc import Callable, Sequence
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
from jaxscore.io.tables.table import Table
from jaxscore.io.tables.table_reader import read_table


class Place(NamedTuple):
    """The position of each row in its file, for use in messages."""

    word: str  # "line" for text, or "row" for Parquet and DataFrames
    numbers: np.ndarray


class Columns(NamedTuple):
    """A table's column names, with functions that read columns as numbers or as labels."""

    source: str
    names: list[str]
    numbers: Callable[[list[int]], np.ndarray]
    labels: Callable[[int], tuple[np.ndarray, np.ndarray]]  # as `encoded` returns them
    place: Place
    notices: list[str]


def read_columns(path: FilePath, dialect: Dialect) -> Columns:
    """Return the columns of a text table, a workbook or a Parquet file."""
    if media_type(first_bytes(path)) == PARQUET:
        return _read_parquet(os.fspath(path))
    return table_columns(read_table(path, dialect))


def table_columns(table: Table) -> Columns:
    """Return the columns of a table of text."""
    return Columns(
        table.source,
        table.names,
        lambda columns: numbers(table, columns),
        lambda column: encoded(table.text(column).astype(object)),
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
    return frame_columns(frame, source)


def frame_columns(frame: pd.DataFrame, source: str) -> Columns:
    """Return the columns of a DataFrame. An index that has a name or holds times is one of them."""
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    if levels := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(levels)
    names = [unicodedata.normalize("NFC", str(name)) for name in frame.columns]

    def floats(columns: list[int]) -> np.ndarray:
        return np.stack([as_float_array(frame.iloc[:, j], source, names[j]) for j in columns], 1)

    place = Place("row", np.arange(1, len(frame) + 1))
    return Columns(source, names, floats, lambda j: encoded(frame.iloc[:, j]), place, [])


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


def without_codes(values: np.ndarray, missing: Sequence[float]) -> np.ndarray:
    """Return the values with NaN in place of the numbers that mark a missing value."""
    for code in missing:  # A float32 file holds the code after rounding.
        values = np.where((values == code) | (values == float(np.float32(code))), np.nan, values)
    return values


def encoded(array: np.ndarray | pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's index among the distinct labels, and those labels in order of appearance.

    Text is trimmed, its accents are composed, and missing text is empty. Numbers and times are
    unchanged.
    """
    if isinstance(array, pd.Series):
        codes, distinct = pd.factorize(array, use_na_sentinel=False)
        is_nullable = array.dtype.kind in "iu" and array.hasnans  # Floats would lose digits.
        values = np.asarray(distinct.astype(object) if is_nullable else distinct)
    else:
        flat = array.ravel().astype(object) if array.dtype.kind in "SUT" else array.ravel()
        flat = flat.astype(flat.dtype.newbyteorder("="), copy=False)
        codes, values = pd.factorize(flat, use_na_sentinel=False)
    if values.dtype == object and not (len(values) and hasattr(values[0], "calendar")):
        texts = (a.decode(errors="replace") if isinstance(a, bytes) else str(a) for a in values)
        texts = (unicodedata.normalize("NFC", text.strip()) for text in texts)
        merged, values = pd.factorize(np.where(pd.isna(values), "", np.array([*texts], object)))
        codes = merged[codes]
    return codes.astype(np.int32).reshape(array.shape), values


def stripped(values: np.ndarray) -> np.ndarray:
    """Return labels as trimmed text with composed accents. Numbers and times are unchanged."""
    codes, distinct = encoded(values)
    return distinct[codes]

"""A table's columns, from text, a workbook or Parquet."""

import os
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxscore.core.extras import imported
from jaxscore.io._numbers import numbers
from jaxscore.io._rows import require_cells
from jaxscore.io._source import MOST_BYTES, Dialect, FilePath, fault, too_large
from jaxscore.io._table_reader import read_table


class Place(NamedTuple):
    """Where rows lie in their file, for messages."""

    word: str  # "line" of a text, "row" of Parquet, or "entry" of a grid
    numbers: np.ndarray


class Columns(NamedTuple):
    source: str
    names: list[str]
    numbers: Callable[[list[int]], np.ndarray]
    labels: Callable[[int], np.ndarray]
    place: Place
    notices: list[str]


def first_bytes(path: FilePath) -> bytes:
    """Those that tell its format. A pipe, which can be read only once, gives none."""
    if not Path(path).is_file():
        return b""
    with open(path, "rb") as file:
        return file.read(8)


def read_columns(path: FilePath, dialect: Dialect) -> Columns:
    if first_bytes(path).startswith(b"PAR1"):
        return _of_parquet(os.fspath(path))
    table = read_table(path, dialect)
    return Columns(
        table.source,
        table.names,
        lambda columns: numbers(table, columns),
        lambda column: table.text(column).astype(object),
        Place("line", table.lines),
        table.notices,
    )


def _of_parquet(source: str) -> Columns:
    parquet, arrow = imported("pyarrow.parquet", "parquet"), imported("pyarrow", "parquet")
    if Path(source).stat().st_size > MOST_BYTES:
        raise too_large(source)
    try:
        with parquet.ParquetFile(source) as file:
            require_cells(file.metadata.num_rows * file.metadata.num_columns, source)
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            if sum(group.total_byte_size for group in groups) > 2 * MOST_BYTES:
                raise too_large(source, "unpacks to")
            table = file.read()
    except (arrow.ArrowException, OSError) as error:
        raise fault(source, f"the Parquet file is damaged ({error})") from None
    # As floats, long integers with nulls among them would lose digits.
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if not isinstance(index, dict) or index["name"] in (None, *frame):
            continue  # unless it is stored as a range, it is a column already
        if len(steps := range(index["start"], index["stop"], index["step"])) == len(frame):
            frame.insert(0, str(index["name"]), steps)
    names = list(frame.columns)

    def floats(columns: list[int]) -> np.ndarray:
        return np.stack([floats_in(frame.iloc[:, j], source, names[j]) for j in columns], 1)

    place = Place("row", np.arange(1, len(frame) + 1))
    return Columns(source, names, floats, lambda j: stripped(frame.iloc[:, j]), place, [])


def floats_in(values: Any, source: str, name: str) -> np.ndarray:
    if values.dtype.kind not in "biufO":
        raise fault(source, f"it holds {values.dtype}, not numbers", column=name)
    try:
        if isinstance(values, pd.Series):
            return values.to_numpy(float, na_value=np.nan)
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise fault(source, "it does not hold one number a cell", column=name) from None


def stripped(values: Any) -> np.ndarray:
    """Labels that are neither numbers nor NumPy's times, as trimmed text with composed accents."""
    values = np.asarray(values)
    if values.dtype.kind not in "OSU":
        return values
    codes, distinct = pd.factorize(values.ravel().astype(object))
    texts = (a.decode(errors="replace") if isinstance(a, bytes) else str(a) for a in distinct)
    texts = (unicodedata.normalize("NFC", text.strip()) for text in texts)
    return np.array([*texts, ""], object)[codes].reshape(values.shape)

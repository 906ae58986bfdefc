"""A fast reader for many text tables with one header, such as a model's files in a forecast hub.

Checking each file's form would take far longer than parsing it. So the general reader checks the
first lines of one file, and pandas then parses the rows of all the files in a single call.
"""

import csv
import io
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxscore.io.tables.clean_csv import USUAL_MISSING, float_precision
from jaxscore.io.tables.columns import Columns, Place, encoded, read_columns, table_columns
from jaxscore.io.tables.headers import is_note
from jaxscore.io.tables.rows import require_cells
from jaxscore.io.tables.source import MAX_BYTES, Dialect
from jaxscore.io.tables.table_reader import plain_head

_LEAST_BYTES, _BATCH_BYTES = 2**17, 2**26
_HEAD_LINES, _HEAD_BYTES = 200, 2**18

Plan: TypeAlias = Callable[[Columns], tuple[Collection[int], Collection[int]]]
"""Given the first rows, a plan returns the columns to read as numbers and as labels."""


class Batch(NamedTuple):
    """The rows of one or more files, one file after another."""

    columns: Columns
    files: Sequence[str]
    lengths: Sequence[int]  # the number of rows from each file
    head: Columns  # the first rows or all of them, as the plan saw them


def read_batches(paths: Sequence[Path], dialect: Dialect, plan: Plan) -> Iterator[Batch]:
    """Yield the rows of the files in order, several files at a time where that is possible."""
    for header, alike in groupby(paths, _header if dialect.is_usual else lambda _: b""):
        files = list(alike)
        sizes = np.array([path.stat().st_size for path in files])
        is_fast = header and sizes.sum() >= _LEAST_BYTES and sizes.max() <= MAX_BYTES
        numbers = (sizes.cumsum() - sizes) // _BATCH_BYTES
        for number in np.unique(numbers):
            own = [files[i] for i in np.flatnonzero(numbers == number)]
            if is_fast and (batch := _parsed(own, header, dialect, plan)):
                yield batch
                continue
            for columns in (read_columns(path, dialect) for path in own):
                yield Batch(columns, [columns.source], [len(columns.place.numbers)], columns)


def _header(path: Path) -> bytes:
    """Return the first line if it could be a header, or else nothing. A pipe is left unread."""
    if not path.is_file():
        return b""
    with open(path, "rb") as file:
        line = file.readline(_HEAD_BYTES)
    return line if re.fullmatch(rb"[^\0-\x08\r\n]+\r?\n", line) else b""


def _body(path: Path) -> bytes:
    with open(path, "rb") as file:
        file.readline()
        return file.read().rstrip(b"\r\n")


def _parsed(files: list[Path], header: bytes, dialect: Dialect, plan: Plan) -> Batch | None:
    """Return the files' rows, or None unless every line below the header is an ordinary row."""
    bodies = [_body(path) for path in files]
    data, source = b"\n".join(bodies), str(files[0])
    first = data[:_HEAD_BYTES].split(b"\n", _HEAD_LINES)[:-1]
    if len(first) < 2 or not all(bodies) or b"\0" in data:
        return None
    if (head := plain_head(header + b"\n".join(first), len(first), source, dialect)) is None:
        return None
    delimiter, width = head.delimiter, len(head.names)
    numeric, labels = map(list, plan(table_columns(head)))
    # Categories are quick for labels that repeat, but slow for others because pandas sorts them.
    types = {j: "category" if len(set(head.text(j))) < len(first) else "object" for j in labels}
    lengths = [body.count(b"\n") + 1 for body in bodies]
    require_cells(max(lengths) * width, source)
    last_lines = [body[body.rfind(b"\n") + 1 :].decode(errors="replace") for body in bodies]
    del bodies
    # pandas reads categories as numbers if it can, so that 1.10 is 1.1. A row of text prevents it.
    data += b"\n" + delimiter.join("x" * (j in labels) or "0" for j in range(width)).encode()
    try:
        if any(is_note(cells, numeric) for cells in csv.reader(last_lines, delimiter=delimiter)):
            return None
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                io.BytesIO(data),
                sep=delimiter,
                header=None,
                dtype=types,
                na_values=dict.fromkeys(numeric, USUAL_MISSING),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=f"{delimiter} ".encode() in data,
                float_precision=float_precision(data[:_HEAD_BYTES]),
            ).iloc[:-1]
    except (ValueError, OverflowError, csv.Error):
        return None
    if frame.shape != (sum(lengths), width) or any(
        t.kind not in "if" for t in frame.dtypes[numeric]
    ):
        return None
    blank = frame[frame[numeric[0]].isna()]
    if ((blank.notna() & (blank != "")).sum(axis=1) <= 1).any():  # an empty line, or a caption
        return None
    columns = Columns(
        source,
        head.names,
        lambda chosen: frame[chosen].to_numpy(float),
        lambda column: encoded(frame[column]),
        Place("line", np.hstack([np.arange(2, n + 2, dtype=np.int32) for n in lengths])),
        [],
    )
    return Batch(columns, list(map(str, files)), lengths, table_columns(head))

"""A fast reader for large text tables that a program wrote, which hands the parsing to pandas."""

import re
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

TEXT = np.dtypes.StringDType()
USUAL_MISSING = ("", "NA", "NaN", "nan", "null", "NULL", "N/A", ".")  # A longer list is slow.


class Clean(NamedTuple):
    """The columns of a table that pandas has parsed."""

    rows: int
    numbers: dict[int, np.ndarray]  # keyed by column number
    text: Callable[[int], np.ndarray]  # returns the cells of a column


def float_precision(sample: bytes) -> Literal["round_trip"] | None:
    """Return the option that chooses pandas' exact parser, if a number has many leading zeros.

    Its fast parser keeps 17 digits including those zeros, so it would lose significant ones.
    """
    return "round_trip" if re.search(rb"\D0\.0{6}\d*[1-9]", sample) else None


def read_clean(
    path: Path, delimiter: str, width: int, numeric: list[int], sample: bytes
) -> Clean | None:
    """Parse a table with one header line, or return None unless every line is an ordinary row.

    The columns in `numeric` must hold plain numbers. `sample` is the start of the file.
    """
    options: dict[str, object] = {"sep": delimiter, "header": 0, "names": range(width)}
    options |= {"keep_default_na": False, "skip_blank_lines": False, "compression": None}
    # Skipping spaces and naming types each slow the parser, so types are checked afterwards.
    options |= {"skipinitialspace": _has_spaces(path)}
    missing, precision = dict.fromkeys(numeric, USUAL_MISSING), float_precision(sample)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(path, na_values=missing, float_precision=precision, **options)
    except (ValueError, OverflowError):
        return None
    if any(dtype.kind not in "if" for dtype in frame.dtypes[numeric]):
        return None

    @cache
    def text(column: int) -> np.ndarray:
        cells = frame[column]
        if not pd.api.types.is_string_dtype(cells):  # Read as a number, 007 would become 7.
            cells = pd.read_csv(path, usecols=[column], dtype=object, **options)[column]
        return np.array(cells.fillna("").str.strip().tolist(), TEXT)

    blank = np.flatnonzero(frame[numeric[0]].isna())
    if blank.size and frame.iloc[blank].replace("", None).isna().all(axis=1).any():
        return None
    return Clean(len(frame), {column: frame[column].to_numpy(float) for column in numeric}, text)


def _has_spaces(path: Path) -> bool:
    """Return whether the file has a space anywhere below its header line."""
    with open(path, "rb") as file:
        file.readline()
        return any(b" " in block for block in iter(lambda: file.read(2**18), b""))

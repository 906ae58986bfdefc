"""The quick way through a large text table that a program wrote."""

import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

TEXT = np.dtypes.StringDType()
_MISSING = ("", "NA", "NaN", "nan", "null", "NULL", "N/A", ".")  # a longer list is slow


class Clean(NamedTuple):
    rows: int
    numbers: dict[int, np.ndarray]  # by column
    text: Callable[[int], np.ndarray]


def read_clean(
    path: Path, delimiter: str, width: int, numeric: list[int], *, is_tiny: bool
) -> Clean | None:
    """By pandas, below one line of headings. None unless every line is an ordinary row.

    Its quick parser keeps 17 digits, leading zeros among them, which will not do if `is_tiny`.
    """
    options: dict[str, Any] = {"sep": delimiter, "header": 0, "names": range(width)}
    options |= {"keep_default_na": False, "skip_blank_lines": False, "compression": None}
    # Skipping spaces and naming types each slow the parser, so types are checked afterwards.
    options |= {"skipinitialspace": _has_spaces(path)}
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                path,
                na_values=dict.fromkeys(numeric, _MISSING),
                float_precision="round_trip" if is_tiny else None,
                **options,
            )
    except (ValueError, OverflowError):
        return None
    if any(dtype.kind not in "if" for dtype in frame.dtypes[numeric]):
        return None

    @cache
    def text(column: int) -> np.ndarray:
        cells = frame[column]
        if not pd.api.types.is_string_dtype(cells):  # as numbers, 007 would become 7
            cells = pd.read_csv(path, usecols=[column], dtype=object, **options)[column]
        return np.array(cells.fillna("").str.strip().tolist(), TEXT)

    blank = np.flatnonzero(frame[numeric[0]].isna())
    if blank.size and frame.iloc[blank].replace("", None).isna().all(axis=1).any():
        return None
    return Clean(len(frame), {column: frame[column].to_numpy(float) for column in numeric}, text)


def _has_spaces(path: Path) -> bool:
    """Below the line of headings."""
    with open(path, "rb") as file:
        file.readline()
        return any(b" " in block for block in iter(lambda: file.read(2**18), b""))

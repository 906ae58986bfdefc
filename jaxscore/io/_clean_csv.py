"""The quick way through a large text table that a program wrote."""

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
    options |= {"skipinitialspace": True, "keep_default_na": False, "skip_blank_lines": False}
    options |= {"compression": None}
    try:
        frame = pd.read_csv(
            path,
            dtype=dict.fromkeys(range(width), str) | dict.fromkeys(numeric, float),
            na_values=dict.fromkeys(numeric, _MISSING),
            float_precision="round_trip" if is_tiny else None,
            **options,
        )
    except ValueError:
        return None

    @cache
    def text(column: int) -> np.ndarray:
        cells = frame[column]
        if column in numeric:
            cells = pd.read_csv(path, usecols=[column], dtype=object, **options)[column]
        return np.array(cells.fillna("").str.strip().tolist(), TEXT)

    blank = np.flatnonzero(frame[numeric[0]].isna())
    if blank.size and frame.iloc[blank].replace("", None).isna().all(axis=1).any():
        return None
    return Clean(len(frame), {column: frame[column].to_numpy() for column in numeric}, text)

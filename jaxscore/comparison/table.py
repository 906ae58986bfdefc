"""The table that comparisons and backtests return. It prints as text and converts to pandas."""

import html
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from jaxscore.core.text import aligned, pvalue_text, wrapped

RowLabels: TypeAlias = tuple[Hashable, ...]
"""The labels that identify a row, such as the name of a score and the name of a forecast."""


class Column(NamedTuple):
    """A column's key in each row, its printed heading, and the format of its numbers."""

    name: str
    heading: str
    form: str  # a format specification, such as ".4f"


class Section(NamedTuple):
    """A selection of a table's columns and rows, which is printed under its own title."""

    title: str
    columns: Sequence[Column]
    rows: Sequence[RowLabels] | None = None  # None prints every row


@dataclass(frozen=True, repr=False)
class Table:
    """A table of results. Printing rounds the numbers, and `to_pandas()` keeps every digit."""

    _title: str
    _index: Sequence[str]  # the name of each of a row's labels
    _columns: Sequence[Column]
    _rows: Mapping[RowLabels, Mapping[str, float | str]]  # each row's values, by column name
    _reference: Hashable = None  # the forecast that the others are compared with
    _sections: Sequence[Section] = ()  # by default all the columns are printed together

    def to_pandas(self) -> Any:
        """Convert the table to pandas.

        Returns:
            A DataFrame with the same rows and columns, indexed by the rows' labels.
        """
        import pandas as pd

        index = pd.MultiIndex.from_tuples(list(self._rows), names=list(self._index))
        return pd.DataFrame(
            list(self._rows.values()),
            index=index if len(self._index) > 1 else index.get_level_values(0),
            columns=[column.name for column in self._columns],
        )

    def __repr__(self) -> str:
        if not self._sections:
            return self._printed(Section(self._title, self._columns))
        return "\n\n".join([wrapped(self._title), *map(self._printed, self._sections)])

    def _printed(self, section: Section) -> str:
        header = [*map(str.capitalize, self._index), *(c.heading for c in section.columns)]
        rows = [
            [*map(str, labels), *(_cell(self._rows[labels][c.name], c) for c in section.columns)]
            for labels in section.rows or self._rows
        ]
        return f"{wrapped(section.title)}\n{aligned(header, rows, len(self._index))}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _cell(value: float | str, column: Column) -> str:
    """Return the text of one cell. A missing number is printed as a dash."""
    if isinstance(value, str):
        return value
    if column.name.endswith("pvalue"):
        return pvalue_text(value)
    return "-" if math.isnan(value) else format(value, column.form)

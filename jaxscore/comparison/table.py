"""Results that print as a table and convert to pandas."""

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxscore.core.text import aligned, pvalue_text, wrapped


class Column(NamedTuple):
    name: str
    heading: str
    form: str  # a format specification


class Section(NamedTuple):
    """Some of a table's columns, printed under their own title."""

    title: str
    columns: Sequence[Column]
    rows: Sequence[Any] | None = None  # their labels, if not all


@dataclass(frozen=True, repr=False)
class Table:
    """Labelled rows of figures. It prints itself, and `to_pandas()` gives every digit."""

    _title: str
    _index: Sequence[str]
    _columns: Sequence[Column]
    _rows: Mapping[Any, Mapping[str, Any]]  # by a tuple of labels
    _reference: Any = None
    _sections: Sequence[Section] = ()  # by default all the columns are printed together

    def to_pandas(self) -> Any:
        """A DataFrame with the same rows and columns."""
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
            [*map(str, labels), *(_figure(self._rows[labels][c.name], c) for c in section.columns)]
            for labels in section.rows or self._rows
        ]
        return f"{wrapped(section.title)}\n{aligned(header, rows, len(self._index))}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _figure(value: Any, column: Column) -> str:
    if isinstance(value, str):
        return value
    if column.name.endswith("pvalue"):
        return pvalue_text(value)
    return "-" if math.isnan(value) else format(value, column.form)

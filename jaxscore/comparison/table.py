"""Results that print as a table and convert to pandas."""

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxscore.core.text import aligned


class Column(NamedTuple):
    name: str
    heading: str
    form: str  # a format specification


@dataclass(frozen=True, repr=False)
class Table:
    """Labelled rows of figures. It prints itself, and `to_pandas()` gives every digit."""

    _title: str
    _index: Sequence[str]
    _columns: Sequence[Column]
    _rows: Mapping[Any, Mapping[str, Any]]  # by a tuple of labels
    _reference: Any = None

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
        header = [*(name.capitalize() for name in self._index), *(c.heading for c in self._columns)]
        rows = [
            [*map(str, labels), *(_figure(row[c.name], c.form) for c in self._columns)]
            for labels, row in self._rows.items()
        ]
        return f"{self._title}\n{aligned(header, rows, len(self._index))}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _figure(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)

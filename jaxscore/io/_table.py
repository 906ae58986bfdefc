"""A table's cells as text, and where each came from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxscore.io._clean_csv import Clean
from jaxscore.io._source import Dialect, fault

UNCALCULATED = "=?"  # stands for a formula with no stored value
_NO_STORED_VALUE = "a formula has no stored value; open the workbook in a spreadsheet, and save it"


@dataclass(frozen=True)
class Table:
    """Cells as text. `headers` has every row of headings, of which `names` is the main one."""

    source: str
    names: list[str]
    headers: list[list[str]]
    cells: np.ndarray  # (rows, columns); beside `clean`, only the first rows
    lines: np.ndarray
    delimiter: str
    dialect: Dialect
    notices: list[str]
    clean: Clean | None = None

    @property
    def parsed(self) -> dict[int, np.ndarray]:
        """The columns that are already numbers."""
        return self.clean.numbers if self.clean else {}

    def text(self, column: int) -> np.ndarray:
        cells = self.clean.text(column) if self.clean else self.cells[:, column]
        for row in [] if self.delimiter else np.flatnonzero(cells == UNCALCULATED)[:1]:
            raise self.fault(_NO_STORED_VALUE, row, column)
        return cells

    def part(self, rows: np.ndarray | slice, columns: Sequence[int]) -> "Table":
        cells = (
            np.stack([self.text(j) for j in columns], 1) if self.clean else self.cells[:, columns]
        )
        names, *headers = ([row[j] for j in columns] for row in (self.names, *self.headers))
        return replace(
            self,
            names=names,
            headers=headers,
            cells=cells[rows],
            lines=self.lines[rows],
            clean=None,
        )

    def fault(self, cause: str, row: int | None = None, column: int | None = None) -> ValueError:
        line = None if row is None else int(self.lines[row])
        return fault(self.source, cause, line, None if column is None else self.names[column])

"""A table whose cells are still text, with the line of the file that each row came from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxscore.io.tables.clean_csv import Clean
from jaxscore.io.tables.source import Dialect, file_error, quoted

UNCALCULATED = "=?"  # the placeholder for a formula with no stored value
_NO_STORED_VALUE = "a formula has no stored value; open the workbook in a spreadsheet, and save it"


@dataclass(frozen=True)
class Table:
    """A table's cells as text. `headers` holds every header row, and `names` is the main one."""

    source: str
    names: list[str]
    headers: list[list[str]]
    cells: np.ndarray  # shape (rows, columns), but only the first rows if `clean` is set
    lines: np.ndarray  # the line number of each row
    delimiter: str  # empty for a workbook
    dialect: Dialect
    notices: list[str]
    clean: Clean | None = None

    @property
    def parsed(self) -> dict[int, np.ndarray]:
        """The columns that the fast reader has already parsed as numbers, keyed by index."""
        return self.clean.numbers if self.clean else {}

    def text(self, column: int) -> np.ndarray:
        """Return a column's cells, or raise an error if one is a formula with no stored value."""
        cells = self.clean.text(column) if self.clean else self.cells[:, column]
        for row in [] if self.delimiter else np.flatnonzero(cells == UNCALCULATED)[:1]:
            raise self.error(_NO_STORED_VALUE, row, column)
        return cells

    def part(self, rows: np.ndarray | slice, columns: Sequence[int]) -> "Table":
        """Return a table with only these rows and columns."""
        stacked = np.stack([self.text(j) for j in columns], 1) if self.clean else None
        cells = (self.cells[:, columns] if stacked is None else stacked)[rows]
        names, *headers = ([row[j] for j in columns] for row in (self.names, *self.headers))
        lines = self.lines[rows]
        return replace(self, names=names, headers=headers, cells=cells, lines=lines, clean=None)

    def error(self, cause: str, row: int | None = None, column: int | None = None) -> ValueError:
        """Return an error that names the file, and the line and heading of the cell if given."""
        line = None if row is None else int(self.lines[row])
        return file_error(self.source, cause, line, None if column is None else self.names[column])

    def cell_error(self, column: int, cell: str, cause: str) -> ValueError:
        """Return an error that quotes `cell`, and points to its first occurrence in the column."""
        return self.error(f"{quoted(cell)} {cause}", self.text(column).tolist().index(cell), column)

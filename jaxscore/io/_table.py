"""The one table reader: it finds the header and the data among titles and notes."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

import numpy as np

from jaxscore.io._clean_csv import TEXT, Clean, read_clean
from jaxscore.io._dates import looks_like_date
from jaxscore.io._numbers import NO_STORED_VALUE, PLAIN, UNCALCULATED, is_missing, looks_like_number
from jaxscore.io._rows import Row, require_cells, rows_of
from jaxscore.io._sections import one_table
from jaxscore.io._source import MOST_BYTES, Dialect, FilePath, fault, quoted, read_bytes

_SAMPLE_CELLS, _CHUNK_CELLS = 200_000, 2**20
_LARGE = 2**21  # bytes, from which a clean text table is read the quick way
_FIRST_LINES = 24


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
            raise self.fault(NO_STORED_VALUE, row, column)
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


def folded(name: str) -> str:
    """A name without case, accents, spaces or punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if c.isalnum())


def find_name(wanted: str, names: Sequence[str], kind: str = "column", loosely: bool = True) -> int:
    """The exact name, or else the only one that differs in case or punctuation."""
    found = [i for i, name in enumerate(names) if name == wanted.strip()]
    if loosely and not found:
        found = [i for i, name in enumerate(names) if folded(name) == folded(wanted) != ""]
    if len(found) > 1:
        raise ValueError(f"More than one {kind} is named {wanted!r}; rename one of them.")
    if not found:
        shown = [name for name in names if name]
        if len(shown) > 60:
            near = get_close_matches(wanted, shown, 10)
            shown = [*dict.fromkeys([*near, *shown[:50]]), f"... ({len(shown):,} in all)"]
        raise ValueError(f"There is no {kind} {wanted!r}. The {kind}s are: {', '.join(shown)}.")
    return found[0]


def is_numeric(table: Table, column: int) -> bool:
    if column in table.parsed:
        return True
    cells = table.text(column) if table.clean else table.cells[:, column]
    present = (cell for cell in cells if not is_missing(cell))
    sample = list(islice(present, 50))
    return bool(sample) and 2 * sum(map(looks_like_number, sample)) >= len(sample)


def table_under(header: list[str], rows: list[Row], source: str, delimiter: str) -> Table:
    """For a format that marks its own header and rows."""
    width = max(len(header), *(len(cells) for _, cells in rows))
    cells = np.strings.strip(
        np.array([_fitted(row, width) for row in (header, *(c for _, c in rows))], TEXT)
    )
    names, body = cells[0, used := (cells != "").any(0)].tolist(), cells[1:, used]
    lines = np.array([line for line, _ in rows])
    return Table(source, names, [names], body, lines, delimiter, Dialect(), [])


def read_table(path: FilePath, dialect: Dialect) -> Table:
    source, is_usual = os.fspath(path), not any((dialect.encoding, dialect.decimal, dialect.sheet))
    large = is_usual and _LARGE < Path(path).stat().st_size <= MOST_BYTES
    return (large and _clean_table(source, dialect)) or _table(read_bytes(path), source, dialect)


def _clean_table(source: str, dialect: Dialect) -> Table | None:
    """If the file's start and end are plain rows under one line of headings, and the rest too."""
    with open(source, "rb") as file:
        first = b"".join([file.readline(_LARGE) for _ in range(_FIRST_LINES)])
        size = file.seek(-_LARGE, os.SEEK_END) + _LARGE
        last = (end := file.read())[end.rfind(b"\n", 0, -2) + 1 :]
    if b"\0" in first or first.count(b"\n") < _FIRST_LINES or 2 * len(first) > size:
        return None
    try:
        head = _table(first + last, source, dialect)
    except ValueError:
        return None
    delimiter, width = head.delimiter, len(head.names)
    whole = head.lines.tolist() == list(range(2, _FIRST_LINES + 2)) and not head.notices
    if not (
        whole
        and delimiter in (",", "\t")
        and first.partition(b"\n")[0].count(delimiter.encode()) + 1 == width
    ):
        return None
    if (np.strings.find(head.cells, ",") >= 0).any():  # which may be a decimal mark
        return None
    require_cells(size // len(first) * _FIRST_LINES * width, source)
    numeric = [j for j in range(width) if _is_plain(head.cells[:, j].tolist())]
    is_tiny = re.search(rb"\D0\.0{6}\d*[1-9]", first) is not None
    clean = numeric and read_clean(Path(source), delimiter, width, numeric, is_tiny=is_tiny)
    if not clean:
        return None
    return replace(head, cells=head.cells[:-1], lines=np.arange(2, clean.rows + 2), clean=clean)


def _is_plain(cells: list[str]) -> bool:
    given = [cell for cell in cells if not is_missing(cell)]
    return bool(given) and all(map(PLAIN.fullmatch, given))


def _table(data: bytes, source: str, dialect: Dialect) -> Table:
    notices = list[str]()
    rows, delimiter = rows_of(data, source, dialect.checked(), notices)
    rows = one_table(rows, dialect.sheet if delimiter else None, _is_value, source, notices)
    sample, size = [], 0
    for line, cells in rows:
        sample.append((line, [cell.strip() for cell in cells]))
        if len(sample) >= 300 or ((size := size + len(cells)) > _SAMPLE_CELLS and sample[20:]):
            break
    if not sample:
        raise fault(source, "the file is empty")
    values = _value_columns([cells for _, cells in sample])
    headers, main, start = _headers(sample, values, source)
    width = max(len(main), *(len(cells) for cells in headers))
    names, *headers = (
        [" ".join(c.split()) for c in _fitted(row, width)] for row in (main, *headers)
    )
    rows = chain(sample[start:], rows)
    if delimiter == " ":
        rows = _with_every_cell(rows, width, source)
    body, lines = _stored(rows, main, width, values, source, notices)
    if not len(body):
        raise fault(source, "there are no rows of data")
    used = [j for j, name in enumerate(names) if name or (body[:, j] != "").any()]
    if len(used) < width:
        names, *headers = ([row[j] for j in used] for row in (names, *headers))
        body = body[:, used]
    return Table(source, names, headers, body, lines, delimiter, dialect, notices)


def _with_every_cell(rows: Iterator[Row], width: int, source: str) -> Iterator[Row]:
    """Between blanks, an empty cell would move the rest into the wrong columns."""
    for line, cells in rows:
        if len(cells) < width and 2 * sum(map(_is_value, cells)) > len(cells):
            cause = (
                f"there are {len(cells)} cells but {width} headings; write NA for a missing value"
            )
            raise fault(source, cause, line)
        yield line, cells


def _fitted(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))


@lru_cache(4096)  # a file's first rows are looked at several times
def _is_value(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_date(cell)


def _value_columns(rows: list[list[str]]) -> list[int]:
    """The columns that mostly hold numbers or dates, in the rows that hold any."""
    balance: dict[int, int] = {}
    for cells in rows:
        kinds = {j: _is_value(cell) for j, cell in enumerate(cells) if not is_missing(cell)}
        if any(kinds.values()):
            for j, is_value in kinds.items():
                balance[j] = balance.get(j, 0) + (1 if is_value else -1)
    return sorted(j for j, total in balance.items() if total > 0)


def _kinds(cells: list[str], values: list[int]) -> list[bool]:
    """For each filled cell of a value column, whether it is a value."""
    present = (cells[j].strip() for j in values if j < len(cells))
    return [_is_value(cell) for cell in present if not is_missing(cell)]


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _headers(
    sample: list[Row], values: list[int], source: str
) -> tuple[list[list[str]], list[str], int]:
    """The rows of headings, the main one, and where the data start."""
    rows = [cells for _, cells in sample]
    usual = float(np.median([_filled(cells) for cells in rows]))

    def is_data(cells: list[str]) -> bool:
        kinds = _kinds(cells, values)
        return _filled(cells) >= min(usual, max(2, usual / 2)) and bool(kinds) and all(kinds)

    first = next((i for i, cells in enumerate(rows) if is_data(cells)), None)
    if first is None:
        raise fault(source, "no row of numbers was found")
    # Headings may be numbers too, such as members or tickers; but so is a row with one bad cell.
    above = [i for i in range(first) if not all(_kinds(rows[i], values))]
    if not above or max(_filled(rows[i]) for i in above) < min(_filled(rows[first]) - 1, usual / 2):
        raise fault(source, "there is no header; add a row of column names above", sample[first][0])

    def merit(i: int) -> tuple[int, bool, int]:
        names = [cell for cell in rows[i] if cell]
        return len(names), not any(_kinds(rows[i], values)), len(set(names))

    main = max(reversed(above), key=merit)
    start = next(i for i in range(main + 1, first + 1) if any(_kinds(rows[i], values)))
    if start < first and folded(rows[start][0]) in ("ticker", "price"):
        start = next(i for i in range(start + 1, first + 1) if any(_kinds(rows[i], values)))
    return [rows[i] for i in range(start) if i >= main or _filled(rows[i]) > 1], rows[main], start


def _stored(
    rows: Iterator[Row],
    header: list[str],
    width: int,
    values: list[int],
    source: str,
    notices: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The rows in compact arrays, without repeats of the header or notes below the data."""
    blocks, lines, overlong = [], [], {}
    while chunk := list(islice(rows, max(1, _CHUNK_CELLS // width))):
        for line, cells in chunk:
            if len(cells) > width and any(map(str.strip, cells[width:])):
                overlong[line] = len(cells)
        block = np.array(
            [cells if len(cells) == width else _fitted(cells, width) for _, cells in chunk], TEXT
        )
        block = np.strings.strip(block)
        fresh = ~(block == np.array(_fitted(header, width), TEXT)).all(1)
        blocks.append(block if fresh.all() else block[fresh])
        lines.append(np.array([line for line, _ in chunk])[fresh])
        require_cells(sum(map(len, blocks)) * width, source)
    table, numbers = np.concatenate(blocks), np.concatenate(lines)
    end = len(table)
    while end and _is_note(table[end - 1].tolist(), values):
        end -= 1
    if end < len(table):
        text = quoted(next(cell for cell in table[end].tolist() if cell))
        notices.append(
            f"{source}: skipped {len(table) - end:,} row(s) of notes from line {numbers[end]}, "
            f"starting {text}."
        )
    for line, count in overlong.items():
        if end and line <= numbers[end - 1]:
            raise fault(
                source,
                f"there are {count} cells but {width} headings; put quotation marks round a value "
                "that holds the delimiter",
                line,
            )
    return table[:end], numbers[:end]


def _is_note(cells: list[str], values: list[int]) -> bool:
    first = next(cell for cell in cells if cell) if any(cells) else ""
    if re.match(r"#|(grand )?(total|sum|summe|mean|average|source|note)s?\b", first, re.IGNORECASE):
        return not is_missing(first)
    kinds = _kinds(cells, values)
    if not kinds:  # a case whose values are all missing is still a case
        return sum(map(bool, cells)) < len(cells) / 2 and not is_missing(first)
    return not any(kinds) or (not kinds[0] and 2 * _filled(cells) <= len(cells))

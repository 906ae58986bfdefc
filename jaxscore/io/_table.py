"""The one table reader: it finds the header and the data among titles and notes."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain, islice

import numpy as np

from jaxscore.io._dates import looks_like_date
from jaxscore.io._numbers import is_missing, looks_like_number
from jaxscore.io._rows import Row, require_cells, rows_of
from jaxscore.io._source import Dialect, FilePath, fault, quoted, read_bytes

_TEXT = np.dtypes.StringDType()
_SAMPLE_CELLS, _CHUNK_CELLS = 200_000, 2**20


@dataclass(frozen=True)
class Table:
    """Cells as text. `headers` has every row of headings, of which `names` is the main one."""

    source: str
    names: list[str]
    headers: list[list[str]]
    cells: np.ndarray  # (rows, columns)
    lines: np.ndarray
    delimiter: str
    dialect: Dialect
    notices: list[str]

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
    present = (cell for cell in table.cells[:, column] if not is_missing(cell))
    sample = list(islice(present, 50))
    return bool(sample) and 2 * sum(map(looks_like_number, sample)) >= len(sample)


def table_under(header: list[str], rows: list[Row], source: str, delimiter: str) -> Table:
    """For a format that marks its own header and rows."""
    width = max(len(header), *(len(cells) for _, cells in rows))
    cells = np.strings.strip(
        np.array([_fitted(row, width) for row in (header, *(c for _, c in rows))], _TEXT)
    )
    names, body = cells[0, used := (cells != "").any(0)].tolist(), cells[1:, used]
    lines = np.array([line for line, _ in rows])
    return Table(source, names, [names], body, lines, delimiter, Dialect(), [])


def read_table(path: FilePath, dialect: Dialect) -> Table:
    source, notices = os.fspath(path), list[str]()
    rows, delimiter = rows_of(read_bytes(path), source, dialect.checked(), notices)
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
    body, lines = _stored(chain(sample[start:], rows), main, width, values, source, notices)
    if not len(body):
        raise fault(source, "there are no rows of data")
    used = [j for j, name in enumerate(names) if name or (body[:, j] != "").any()]
    if len(used) < width:
        names, *headers = ([row[j] for j in used] for row in (names, *headers))
        body = body[:, used]
    return Table(source, names, headers, body, lines, delimiter, dialect, notices)


def _fitted(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))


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
            [cells if len(cells) == width else _fitted(cells, width) for _, cells in chunk], _TEXT
        )
        block = np.strings.strip(block)
        fresh = ~(block == np.array(_fitted(header, width), _TEXT)).all(1)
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

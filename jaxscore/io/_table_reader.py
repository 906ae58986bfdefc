"""The one table reader: it finds the header and the data among titles and notes."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from jaxscore.io._clean_csv import TEXT, read_clean
from jaxscore.io._headers import find_headers, is_note, is_value, value_columns
from jaxscore.io._numbers import PLAIN, is_missing
from jaxscore.io._rows import require_cells, rows_of
from jaxscore.io._sections import one_table
from jaxscore.io._source import MOST_BYTES, Dialect, FilePath, Row, fault, quoted, read_bytes
from jaxscore.io._table import Table

_SAMPLE_CELLS, _CHUNK_CELLS = 200_000, 2**20
_LARGE = 2**21  # bytes, from which a clean text table is read the quick way
_FIRST_LINES = 24


def read_table(path: FilePath, dialect: Dialect) -> Table:
    source, is_usual = os.fspath(path), not any((dialect.encoding, dialect.decimal, dialect.sheet))
    large = is_usual and _LARGE < Path(path).stat().st_size <= MOST_BYTES
    return (large and _clean_table(source, dialect)) or _table(read_bytes(path), source, dialect)


def table_under(header: list[str], rows: list[Row], source: str, delimiter: str) -> Table:
    """For a format that marks its own header and rows."""
    width = max(len(header), *(len(cells) for _, cells in rows))
    cells = np.strings.strip(
        np.array([_fitted(row, width) for row in (header, *(c for _, c in rows))], TEXT)
    )
    names, body = cells[0, used := (cells != "").any(0)].tolist(), cells[1:, used]
    lines = np.array([line for line, _ in rows])
    return Table(source, names, [names], body, lines, delimiter, Dialect(), [])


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
    rows = one_table(rows, dialect.sheet if delimiter else None, is_value, source, notices)
    sample, size = [], 0
    for line, cells in rows:
        sample.append((line, [cell.strip() for cell in cells]))
        if len(sample) >= 300 or ((size := size + len(cells)) > _SAMPLE_CELLS and sample[20:]):
            break
    if not sample:
        raise fault(source, "the file is empty")
    values = value_columns([cells for _, cells in sample])
    headers, main, start = find_headers(sample, values, source)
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
        if len(cells) < width and 2 * sum(map(is_value, cells)) > len(cells):
            cause = (
                f"there are {len(cells)} cells but {width} headings; write NA for a missing value"
            )
            raise fault(source, cause, line)
        yield line, cells


def _fitted(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))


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
    while end and is_note(table[end - 1].tolist(), values):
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

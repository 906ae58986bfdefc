"""The reader of text tables and workbooks, which finds the header and the data among the notes."""

import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from jaxscore.io.tables.clean_csv import TEXT, read_clean
from jaxscore.io.tables.headers import find_headers, is_note, is_value, value_columns
from jaxscore.io.tables.numbers import PLAIN, is_missing
from jaxscore.io.tables.rows import read_rows, require_cells
from jaxscore.io.tables.sections import select_table
from jaxscore.io.tables.source import (
    MAX_BYTES,
    Dialect,
    FilePath,
    Row,
    file_error,
    quoted,
    read_bytes,
)
from jaxscore.io.tables.table import Table

_SAMPLE_CELLS, _CHUNK_CELLS = 200_000, 2**20
_LARGE = 2**21  # the size in bytes above which the fast reader is tried
_FIRST_LINES = 24


def read_table(path: FilePath, dialect: Dialect) -> Table:
    """Return the table in a text file or a workbook, using the fast reader where it applies."""
    source = os.fspath(path)
    large = dialect.is_usual and _LARGE < Path(path).stat().st_size <= MAX_BYTES
    return (large and _clean_table(source, dialect)) or table_in(read_bytes(path), source, dialect)


def table_from_rows(header: list[str], rows: list[Row], source: str, delimiter: str) -> Table:
    """Return a table from a header and rows that the caller has already told apart."""
    width = max(len(header), *(len(cells) for _, cells in rows))
    fitted = [_to_width(row, width) for row in (header, *(cells for _, cells in rows))]
    cells = np.strings.strip(np.array(fitted, TEXT))
    names, body = cells[0, used := (cells != "").any(0)].tolist(), cells[1:, used]
    lines = np.array([line for line, _ in rows])
    return Table(source, names, [names], body, lines, delimiter, Dialect(), [])


def plain_head(data: bytes, rows: int, source: str, dialect: Dialect) -> Table | None:
    """Return the table in a sample of a file's lines, or None if pandas could misread the file.

    The sample must be one header line and `rows` ordinary rows, delimited by commas or tabs.
    """
    try:
        head = table_in(data, source, dialect)
    except ValueError:
        return None
    is_whole = head.lines.tolist() == list(range(2, rows + 2)) and not head.notices
    if not is_whole or head.delimiter not in (",", "\t"):
        return None
    headings = data.partition(b"\n")[0].count(head.delimiter.encode()) + 1
    return head if headings == len(head.names) else None


def _clean_table(source: str, dialect: Dialect) -> Table | None:
    """Return the table from the fast reader, or None if the file is not simple enough for it.

    The general reader first checks that the file starts and ends with plain rows under one header
    line. The fast reader then checks the rest.
    """
    with open(source, "rb") as file:
        first = b"".join([file.readline(_LARGE) for _ in range(_FIRST_LINES)])
        size = file.seek(-_LARGE, os.SEEK_END) + _LARGE
        last = (end := file.read())[end.rfind(b"\n", 0, -2) + 1 :]
    if b"\0" in first or first.count(b"\n") < _FIRST_LINES or 2 * len(first) > size:
        return None
    if (head := plain_head(first + last, _FIRST_LINES, source, dialect)) is None:
        return None
    delimiter, width = head.delimiter, len(head.names)
    if (np.strings.find(head.cells, ",") >= 0).any():  # A comma in a cell may be a decimal mark.
        return None
    require_cells(size // len(first) * _FIRST_LINES * width, source)
    numeric = [j for j in range(width) if _is_plain(head.cells[:, j].tolist())]
    clean = numeric and read_clean(Path(source), delimiter, width, numeric, first)
    if not clean:
        return None
    return replace(head, cells=head.cells[:-1], lines=np.arange(2, clean.rows + 2), clean=clean)


def _is_plain(cells: list[str]) -> bool:
    """Return whether the cells are plain numbers, apart from some that may be missing."""
    given = [cell for cell in cells if not is_missing(cell)]
    return bool(given) and all(map(PLAIN.fullmatch, given))


def table_in(data: bytes, source: str, dialect: Dialect) -> Table:
    """Return the table in a file's bytes. This is the general reader."""
    notices = list[str]()
    rows, delimiter = read_rows(data, source, dialect.checked(), notices)
    rows = select_table(rows, dialect.sheet if delimiter else None, source, notices)
    sample, size = [], 0
    for line, cells in rows:
        sample.append((line, [cell.strip() for cell in cells]))
        if len(sample) >= 300 or ((size := size + len(cells)) > _SAMPLE_CELLS and sample[20:]):
            break
    if not sample:
        raise file_error(source, "the file is empty")
    values = value_columns([cells for _, cells in sample])
    headers, main, start = find_headers(sample, values, source)
    width = max(map(len, (main, *headers)))
    names, *headers = ([" ".join(c.split()) for c in _to_width(r, width)] for r in (main, *headers))
    rows = chain(sample[start:], rows)
    if delimiter == " ":
        rows = _with_every_cell(rows, width, source)
    body, lines = _body_arrays(rows, main, width, values, source, notices)
    if not len(body):
        raise file_error(source, "there are no rows of data")
    used = [j for j, name in enumerate(names) if name or (body[:, j] != "").any()]
    if len(used) < width:
        names, *headers = ([row[j] for j in used] for row in (names, *headers))
        body = body[:, used]
    return Table(source, names, headers, body, lines, delimiter, dialect, notices)


def _with_every_cell(rows: Iterator[Row], width: int, source: str) -> Iterator[Row]:
    """Yield rows that are delimited by spaces, and raise an error at one that is too short.

    With that delimiter, an empty cell would shift the cells after it into the wrong columns.
    """
    for line, cells in rows:
        if len(cells) < width and 2 * sum(map(is_value, cells)) > len(cells):
            counts = f"there are {len(cells)} cells but {width} headings"
            raise file_error(source, f"{counts}; write NA for a missing value", line)
        yield line, cells


def _to_width(cells: list[str], width: int) -> list[str]:
    """Return the cells, cut or padded to `width`."""
    return cells[:width] + [""] * (width - len(cells))


def _body_arrays(
    rows: Iterator[Row],
    header: list[str],
    width: int,
    values: list[int],
    source: str,
    notices: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells and line numbers as arrays, without repeated headers or final notes."""
    blocks, lines, overlong = [], [], {}
    while chunk := list(islice(rows, max(1, _CHUNK_CELLS // width))):
        for line, cells in chunk:
            if len(cells) > width and any(map(str.strip, cells[width:])):
                overlong[line] = len(cells)
        fitted = [cells if len(cells) == width else _to_width(cells, width) for _, cells in chunk]
        block = np.strings.strip(np.array(fitted, TEXT))
        fresh = ~(block == np.array(_to_width(header, width), TEXT)).all(1)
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
            advice = "put quotation marks around a value that holds the delimiter"
            raise file_error(
                source, f"there are {count} cells but {width} headings; {advice}", line
            )
    return table[:end], numbers[:end]

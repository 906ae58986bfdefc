"""Splitting a file's bytes into rows of text cells, each with its line number.

The delimiter is chosen here because `csv.Sniffer` and CleverCSV choose wrongly on ordinary files.
Both can take decimal commas for delimiters, and a title above the table can make the first fail and
the second split at spaces. The `csv` module does the splitting itself.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from jaxscore.io.tables.source import ZIP_TYPES, Dialect, Row, decoded, file_error, media_type

MAX_COLUMNS = 50_000
MAX_CELLS = 2**28
_DELIMITERS = "\t;|,"  # The comma comes last, because numbers and text also hold commas.
_SAMPLE_CHARACTERS = 2**21


def read_rows(
    data: bytes, source: str, dialect: Dialect, notices: list[str]
) -> tuple[Iterator[Row], str]:
    """Return the rows that are not empty, and the delimiter, which is "" for a workbook."""
    if media_type(data) in ZIP_TYPES:
        from jaxscore.io.tables.workbook import sheet_rows  # openpyxl is slow to import.

        rows, delimiter = sheet_rows(data, source, dialect.sheet, notices, MAX_CELLS // 16), ""
    else:
        text = decoded(data, source, dialect.encoding, notices)
        declared = re.match(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', text, re.IGNORECASE)
        delimiter = declared[1] if declared else _delimiter(text[:_SAMPLE_CHARACTERS])
        require_cells(text.count(delimiter) if delimiter != " " else 0, source)
        rows = _text_rows(text[declared.end() :] if declared else text, delimiter, source)
    return _within_limits(rows, source), delimiter


def require_cells(count: int, source: str) -> None:
    """Raise an error if `count` is over the limit on the number of cells."""
    if count > MAX_CELLS:
        raise file_error(source, f"there are more than the limit of {MAX_CELLS:,} cells; split it")


def _within_limits(rows: Iterator[Row], source: str) -> Iterator[Row]:
    for line, cells in rows:
        if len(cells) > MAX_COLUMNS:
            raise _too_wide(source, line)
        if any(map(str.strip, cells)):
            yield line, cells


def _too_wide(source: str, line: int) -> ValueError:
    return file_error(source, f"there are more than the limit of {MAX_COLUMNS:,} columns", line)


def _delimiter(sample: str) -> str:
    """Return the first delimiter that splits most lines into the same number of cells."""
    unquoted = re.sub(r'"[^"]*"', "q", sample)
    lines = list(islice((line for line in unquoted.splitlines() if re.search(r"\w", line)), 300))

    def agreement(delimiter: str) -> tuple[int, int]:
        """Return how many lines share the commonest count of it, and how many hold it at all."""
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        return max(counts.values(), default=0), counts.total()

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(agreed for agreed, _ in scores.values())
    widths = Counter(len(line.split()) for line in lines if "\t" not in line.strip())
    if widths and (usual := widths.most_common(1)[0])[0] > 1 and usual[1] > max(2 * best, 1):
        return " "
    if best == 0:
        return ","
    return next(d for d, (agreed, split) in scores.items() if agreed >= 0.6 * best or split > best)


def _text_rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    """Yield the rows of delimited text, whatever its line endings."""

    def lines() -> Iterator[str]:
        for number, found in enumerate(re.finditer(r"[^\r\n]*(?:\r*\n|\r|$)", text), start=1):
            line = found[0]
            if len(line) > MAX_COLUMNS and line.count(delimiter) > 4 * MAX_COLUMNS:
                raise _too_wide(source, number)  # Stop before memory is spent on the cells.
            # In a file delimited by spaces, NumPy starts the header with "#".
            yield line.strip().removeprefix("#").lstrip() + "\n" if delimiter == " " else line

    reader, line = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num - line > 20:  # A cell may span a few lines, but not a whole table.
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise file_error(
            source, "a quotation mark is left open, or a cell is too long", line
        ) from None

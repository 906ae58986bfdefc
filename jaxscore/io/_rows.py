"""From a file's bytes to rows of text, each with its line number."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from jaxscore.io._source import Dialect, Row, decoded, fault, refuse_other_formats
from jaxscore.io._workbook import sheet_rows

MOST_COLUMNS = 50_000
MOST_CELLS = 2**28
_DELIMITERS = "\t;|,"  # the comma comes last, because numbers and text also hold commas
_SAMPLE_CHARACTERS = 2**21


def rows_of(
    data: bytes, source: str, dialect: Dialect, notices: list[str]
) -> tuple[Iterator[Row], str]:
    """The rows that are not empty, and the delimiter, which for a workbook is empty."""
    refuse_other_formats(data, source)
    if data.startswith(b"PK"):
        rows, delimiter = sheet_rows(data, source, dialect.sheet, notices, MOST_CELLS // 16), ""
    else:
        text = decoded(data, source, dialect.encoding, notices)
        declared = re.match(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', text, re.IGNORECASE)
        delimiter = declared[1] if declared else _delimiter(text[:_SAMPLE_CHARACTERS])
        require_cells(text.count(delimiter) if delimiter != " " else 0, source)
        rows = _text_rows(text[declared.end() :] if declared else text, delimiter, source)
    return _within_limits(rows, source), delimiter


def require_cells(count: int, source: str) -> None:
    if count > MOST_CELLS:
        raise fault(source, f"there are more than the limit of {MOST_CELLS:,} cells; split it")


def _within_limits(rows: Iterator[Row], source: str) -> Iterator[Row]:
    for line, cells in rows:
        if len(cells) > MOST_COLUMNS:
            raise _too_wide(source, line)
        if any(map(str.strip, cells)):
            yield line, cells


def _too_wide(source: str, line: int) -> ValueError:
    return fault(source, f"there are more than the limit of {MOST_COLUMNS:,} columns", line)


def _delimiter(sample: str) -> str:
    """The first that splits most lines into the same number of cells."""
    unquoted = re.sub(r'"[^"]*"', "q", sample)
    lines = list(islice((line for line in unquoted.splitlines() if re.search(r"\w", line)), 300))

    def agreement(delimiter: str) -> tuple[int, int]:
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
    def lines() -> Iterator[str]:
        for number, found in enumerate(re.finditer(r"[^\r\n]*(?:\r*\n|\r|$)", text), start=1):
            line = found[0]
            if len(line) > MOST_COLUMNS and line.count(delimiter) > 4 * MOST_COLUMNS:
                raise _too_wide(source, number)  # before the cells are made
            # Among blanks, a leading # is NumPy's mark of the header.
            yield line.strip().removeprefix("#").lstrip() + "\n" if delimiter == " " else line

    reader, line = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num - line > 20:  # a cell may hold a few lines, but not a table
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise fault(
            source, "a quotation mark is never closed, or a cell is too long", line
        ) from None

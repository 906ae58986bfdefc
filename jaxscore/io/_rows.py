"""From a file's bytes to rows of text, each with its line number."""

import csv
import datetime
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, TypeAlias

from jaxscore.io._source import Dialect, decoded, fault, open_zip, option

Row: TypeAlias = tuple[int, list[str]]

MOST_COLUMNS = 50_000
MOST_CELLS = 2**28
_DELIMITERS = "\t;|,"  # the comma comes last, because numbers and text also hold commas
_SAMPLE_CHARACTERS = 2**21


def rows_of(
    data: bytes, source: str, dialect: Dialect, notices: list[str]
) -> tuple[Iterator[Row], str]:
    """The rows that are not empty, and the delimiter, which for a workbook is empty."""
    if data.startswith(b"PK"):
        rows, delimiter = _sheet_rows(data, source, dialect.sheet, notices), ""
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise fault(
            source, "an .xls or password-protected workbook cannot be read; save it as .xlsx"
        )
    else:
        text = decoded(data, source, dialect.encoding, notices)
        declared = re.match(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', text, re.IGNORECASE)
        delimiter = declared[1] if declared else _delimiter(text[:_SAMPLE_CHARACTERS])
        require_cells(text.count(delimiter), source)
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
    if best == 0:
        return ","
    return next(d for d, (agreed, split) in scores.items() if agreed >= 0.6 * best or split > best)


def _text_rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    def lines() -> Iterator[str]:
        for number, found in enumerate(re.finditer(r"[^\r\n]*(?:\r*\n|\r|$)", text), start=1):
            line = found[0]
            if len(line) > MOST_COLUMNS and line.count(delimiter) > 4 * MOST_COLUMNS:
                raise _too_wide(source, number)  # before the cells are made
            yield line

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


def _sheet_rows(data: bytes, source: str, name: str | None, notices: list[str]) -> Iterator[Row]:
    import openpyxl

    with open_zip(io.BytesIO(data), source) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise fault(
                source, "this archive is not an .xlsx workbook; unpack it or save it as CSV"
            )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # its parsers raise many kinds
        raise fault(source, f"the workbook cannot be opened ({error})") from None
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None and name not in sheets:
        raise fault(source, f"there is no sheet {name!r}; the sheets are {', '.join(sheets)}")
    if name is None:
        used = [title for title, sheet in sheets.items() if _has_table(sheet, source)] or [*sheets]
        name = used[0]
        if used[1:]:
            notices.append(
                f"{source}: read sheet {name!r}. For another, pass {option('sheet', used[1])}."
            )
    return _cells(sheets[name], source)


def _has_table(sheet: Any, source: str) -> bool:
    wide = [sum(map(bool, cells)) > 1 for _, cells in islice(_cells(sheet, source), 100)]
    return sum(wide) > 1


def _cells(sheet: Any, source: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # what a workbook declares can be wrong either way
    count = 0
    try:
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            if (count := count + len(values) + 1) > MOST_CELLS // 16:
                break
            yield line, [_text(value) for value in values]
        else:
            return
    except Exception as error:
        raise fault(source, f"the workbook is damaged ({error})") from None
    raise fault(source, f"the sheet has more than the limit of {MOST_CELLS // 16:,} cells")


def _text(value: Any) -> str:
    if isinstance(value, float):  # never in a form that could be taken for thousands
        text = repr(value)
        return text + "0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)
